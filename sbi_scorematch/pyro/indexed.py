"""Translate the random effects of a Pyro model, which the rows of its data plate index, into lme4's formulas.

The model is rewritten so that each effect is its prior's mean plus a deviation, which is a parameter of the row. The
fit then gives each deviation a formula such as `0 + (1 | group)`.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from sbi_scorematch.pyro.covariates import Covariate
from sbi_scorematch.pyro.examiner import Examiner, quoted
from sbi_scorematch.pyro.experiments import Experiments, Setting, Values, is_normal
from sbi_scorematch.pyro.families import families
from sbi_scorematch.pyro.groups import UNREACHED, Grouping, groupings
from sbi_scorematch.pyro.plates import row_axes, shared_plates
from sbi_scorematch.pyro.program import agree
from sbi_scorematch.pyro.spreads import (
    MAX_EFFECTS,
    Correlation,
    Spread,
    find_correlation,
    find_spread,
    is_scaled,
    is_slope,
)
from sbi_scorematch.pyro.statements import unwrapped
from sbi_scorematch.pyro.structure import Structure, element_names

__all__ = ["Indexed", "find_indexed", "refuse_scaled"]

REACH = 2.0  # The deviations' prior has this many times the typical spread.


@dataclass(frozen=True)
class Indexed:
    """A model with random effects.

    Attributes:
        examiner: Of the rewritten model.
        parameters: Its sites to estimate. Each deviation has its effect's name, and stands where its spread did.
        deviations: The sites among those that are deviations.
        formulas: Those of the deviations.
        columns: What the formulas read, each `(n,)`.
        aliases: The model's own names for the estimates of spreads and correlations.
        bounds: The range of each spread, as a standard deviation.
        distorted: The deterministic sites whose values the rewriting changes.
    """

    examiner: Examiner
    parameters: list[str]
    deviations: list[str]
    formulas: dict[str, str]
    columns: dict[str, np.ndarray]
    aliases: dict[str, str]
    bounds: dict[str, tuple[float, float]]
    distorted: set[str]


class _Slope(NamedTuple):
    """The number of an `effect` in its group, and the `name` and values `(n,)` of the `column` that it multiplies."""

    effect: int
    name: str
    column: np.ndarray


class _Effects(NamedTuple):
    """A site's effects, with a spread for each in a group. Correlated ones are an `intercept` and its `slopes`."""

    grouping: Grouping
    spreads: list[Spread]
    correlation: Correlation | None = None
    intercept: int = 0
    slopes: tuple[_Slope, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the deviations. Correlated effects add up to one."""
        return () if self.correlation or len(self.spreads) == 1 else (len(self.spreads),)


def find_indexed(examiner: Examiner, observed: list[str], named: list[str]) -> Indexed | None:
    """The model's random effects, if it has any. An effect that is `named` among the parameters is a fixed one."""
    trace = examiner.traces[0]
    if not any(trace[name].plates for name in observed) or len(around := shared_plates(trace, observed)) != 1:
        return None
    rows = row_axes(trace, observed, around[0], None)
    plain = Experiments(examiner, rows)
    found: dict[str, _Effects] = {}
    for name in reversed(plain.shared):  # Outer effects may reach the rows only as the means of nested ones.
        site = trace[name]
        if name in named or site.value.numel() < 2 or not site.value.is_floating_point():
            continue
        has_parents = plain.has_parents(name)
        if not (has_parents or _is_centred_on_zero(site.distribution)):
            continue
        normal = is_normal(site.distribution)
        experiments = Experiments(examiner, rows, [*found, name] if normal else list(found))
        options = list(groupings(experiments, name))
        readings = (_read(experiments, grouping) for grouping in options if normal)
        if effects := next(filter(None, readings), None):
            found[name] = effects
        elif options and (has_parents or (_has_unit_scale(site.distribution) and is_scaled(experiments, name))):
            raise _not_understood([name])
    return _translated(plain, dict(reversed(found.items())), named) if found else None


def refuse_scaled(examiner: Examiner, structure: Structure, exempt: Collection[str]) -> None:
    """Refuse parameters that are noise times an unknown spread, in a form that `find_indexed` does not read."""
    trace = examiner.traces[0]
    names = [n for n in structure.parameters if n not in exempt and _is_centred_on_zero(trace[n].distribution)]
    blocks = [[name] for name in names if trace[name].value.numel() > 1] + list(families(names).values())
    experiments = Experiments(examiner, structure.row_axes)
    for block in blocks:
        masks = {name: torch.ones_like(trace[name].value, dtype=torch.bool) for name in block}
        if find_spread(experiments, masks, experiments.tested):
            raise _not_understood(block)


def _not_understood(sites: list[str]) -> ValueError:
    return ValueError(
        f"Site {quoted(sites)} holds random effects in a form that is not understood. Put the rows in one plate, and "
        "let each index one group of a normal site: `Normal(mean, spread)`, or `mean + spread * z`. Compute each "
        "spread from one site that acts nowhere else. Correlated effects need an LKJ site, and must be an intercept "
        "and slopes of columns in `model_args`. Of nested plates, name the groups' with `plate=`. For fixed effects, "
        "give them a prior with no unknown spread, or list them in `parameters`."
    )


def _is_centred_on_zero(law: Any) -> bool:
    location = getattr(unwrapped(law), "loc", None)
    return isinstance(location, Tensor) and not location.any()


def _has_unit_scale(law: Any) -> bool:
    law = unwrapped(law)
    return bool((torch.as_tensor(law.scale if hasattr(law, "scale") else law.stddev) == 1).all())


def _read(experiments: Experiments, grouping: Grouping) -> _Effects | None:
    """The effects of this `grouping`, if formulas can express them."""
    if grouping.width > MAX_EFFECTS:
        return None
    correlation = find_correlation(experiments, grouping)
    draws = [correlation.without(values) if correlation else values for values in experiments.tested]
    spreads = []
    for marks in torch.eye(grouping.width, device="cpu"):
        mask = grouping.with_effects(draws[0], marks.expand(grouping.places.shape))[grouping.site].bool()
        if (spread := find_spread(experiments, {grouping.site: mask}, draws)) is None:
            return None
        spreads.append(spread)
    if correlation is None:
        return _Effects(grouping, spreads)
    columns = dict(_columns(experiments.examiner, len(grouping.groups)))
    for intercept in range(grouping.width):
        slopes = []
        for effect in (effect for effect in range(grouping.width) if effect != intercept):
            for name, column in columns.items():
                if is_slope(experiments, grouping, draws, spreads, intercept, effect, column):
                    slopes.append(_Slope(effect, name, column))
                    break
        if len(slopes) == grouping.width - 1:
            return _Effects(grouping, spreads, correlation, intercept, tuple(slopes))
    return None


def _columns(examiner: Examiner, size: int) -> Iterator[tuple[str, np.ndarray]]:
    """The names and values of the columns of the arguments that have `size` rows."""
    for name, array in examiner.program.arguments.arrays.items():
        if size in array.shape:
            everything = torch.ones(array.numel() // size, dtype=torch.bool, device="cpu")
            covariate = Covariate(name, array.shape.index(size), everything)
            yield from zip(covariate.names, covariate.take(array).double().numpy().T, strict=True)


def _translated(experiments: Experiments, found: Mapping[str, _Effects], named: list[str]) -> Indexed:
    examiner = experiments.examiner
    fixed = _typical_values(experiments, found)
    factors, columns = _factors(examiner, found)
    formulas: dict[str, str] = {}
    aliases: dict[str, str] = {}
    bounds: dict[str, tuple[float, float]] = {}
    for site, effects in found.items():
        factor = factors[site]
        slopes = "".join(f" + `{slope.name}`" for slope in effects.slopes)
        columns |= {slope.name: slope.column for slope in effects.slopes}
        for number, parameter in enumerate(element_names(site, effects.shape)):
            formulas[parameter] = f"0 + (1{slopes} | `{factor}`)"
            terms = {effects.intercept if effects.correlation else number: "1"}
            terms |= {slope.effect: slope.name for slope in effects.slopes}
            for effect, term in terms.items():
                name = f"{parameter}_{term}|{factor}_sigma"
                bounds[name] = effects.spreads[effect].bounds
                if alias := effects.spreads[effect].alias:
                    aliases[name] = alias
            for first, second in itertools.combinations(terms, 2):
                assert effects.correlation is not None
                name = f"{parameter}_{terms[first]},{terms[second]}|{factor}_corr"
                aliases[name] = effects.correlation.alias(first, second)
    order = []
    for name in named or experiments.shared:
        order += [site for site, one in found.items() if any(spread.element.site == name for spread in one.spreads)]
        if name not in fixed and name not in found:
            order.append(name)
    rewritten = _rewritten(experiments, found)
    parameters = list(dict.fromkeys([*order, *found]))
    distorted = _distorted_sites(experiments, found, rewritten)
    return Indexed(rewritten, parameters, list(found), formulas, columns, aliases, bounds, distorted)


def _rewritten(experiments: Experiments, found: Mapping[str, _Effects]) -> Examiner:
    program = experiments.examiner.program
    deviations = tuple(_Deviation.of(effects, experiments.draws[0]) for effects in found.values())
    return Examiner(replace(program, model=_Rewritten(program.model, deviations, _typical_values(experiments, found))))


def _distorted_sites(experiments: Experiments, found: Mapping[str, _Effects], rewritten: Examiner) -> set[str]:
    """Those that change with the spreads' stand-ins, or read correlated effects, of which only the sum is right."""
    others = {
        site: effects._replace(spreads=[spread._replace(quantile=0.8) for spread in effects.spreads])
        for site, effects in found.items()
    }
    one = rewritten.traces[0]
    other = _rewritten(experiments, others).draw(rewritten.values(0))
    changed = {name for name, site in one.items() if not agree(site.value, other[name].value)}
    for site, effects in found.items():
        if effects.correlation:
            changed |= experiments.examiner.children(site) | experiments.examiner.children(effects.correlation.site)
    return {name for name in changed if name in one and one[name].is_deterministic}


def _typical_values(experiments: Experiments, found: Mapping[str, _Effects]) -> Values:
    """Those at which the rewritten model holds the sites of the spreads and correlations."""
    values = experiments.draws[0]
    sites = []
    for effects in found.values():
        for spread in effects.spreads:
            values = spread.element.set(values, experiments.draws[spread.typical_draw][spread.element.site])
            sites.append(spread.element.site)
    for site in sites:
        if sites.count(site) != values[site].numel():
            raise ValueError(f"Site {site!r} holds spreads of random effects beside other parameters. Split it.")
    for effects in found.values():
        if effects.correlation:
            values = effects.correlation.without(values)
            sites.append(effects.correlation.site)
    return {site: values[site] for site in sites}


def _factors(examiner: Examiner, found: Mapping[str, _Effects]) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    """The name of each site's grouping factor, and the factors' labels `(n,)`. Sites with equal groups share one."""
    factors: dict[str, str] = {}
    labels: dict[str, np.ndarray] = {}
    for site, effects in found.items():
        groups = effects.grouping.groups.numpy()
        arguments = dict(_columns(examiner, len(groups)))
        same = [f for f, old in labels.items() if ((old == groups) | (np.minimum(old, groups) == UNREACHED)).all()]
        plates = [frame.name for frame in examiner.traces[0][site].plates if frame.size == len(effects.grouping.places)]
        names = [name + "_plate" if name in arguments else name for name in plates]
        names += [name for name, column in arguments.items() if (column == groups).all()]
        factor = factors[site] = next(iter([*same, *(name for name in names if name not in labels), f"{site}_groups"]))
        labels[factor] = np.maximum(labels.get(factor, groups), groups)
    return factors, {factor: groups.clip(min=0) for factor, groups in labels.items()}


class _Deviation(NamedTuple):
    """A parameter of the row that stands for a `site`'s effects.

    Attributes:
        site: The name of both.
        scale: That of its prior, `()` or `(q,)`.
        noise: The site's standard noise `(..., k)` for a unit of each of its k elements. It broadcasts over groups.
    """

    site: str
    scale: Tensor
    noise: Tensor

    @classmethod
    def of(cls, effects: _Effects, values: Values) -> _Deviation:
        grouping = effects.grouping
        like = values[grouping.site]
        typical = torch.tensor([spread.draws[spread.typical_draw] for spread in effects.spreads], device="cpu")
        units = (1 / typical).diag()
        scale = typical.abs()
        if effects.correlation:
            units = units[[effects.intercept]]
            variance = sum(typical[slope.effect] ** 2 * np.mean(slope.column**2) for slope in effects.slopes)
            scale = (typical[effects.intercept] ** 2 + variance).sqrt()
        parts = [grouping.with_effects(values, unit.expand(grouping.places.shape))[grouping.site] for unit in units]
        noise = torch.stack(parts, -1)
        for axis in range(like.ndim):  # The groups' plate is cut with the rows if each row is a group.
            if (noise == noise.narrow(axis, 0, 1)).all():
                noise = noise.narrow(axis, 0, 1)
        return cls(grouping.site, REACH * scale.reshape(effects.shape).to(like), noise)


@dataclass(frozen=True)
class _Rewritten:
    """The `model`, with `deviations` in place of its effects, and `fixed` values at the sites of their spreads."""

    model: Callable[..., Any]
    deviations: tuple[_Deviation, ...]
    fixed: Values

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        noise = {}
        for site, scale, units in self.deviations:
            deviation = pyro.sample(site, dist.Normal(torch.zeros_like(scale), scale).to_event())
            noise[site] = (units * deviation).sum(-1)
        with Setting(noise, self.fixed):
            return self.model(*args, **kwargs)
