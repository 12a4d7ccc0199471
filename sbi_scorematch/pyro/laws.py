"""Check that a site draws from the law that its `log_prob` states.

Pool equally many draws from two laws with the densities p and q. A draw x then came from the first with the chance
p(x) / (p(x) + q(x)), whether x is discrete, continuous or both, and whatever the supports. Those chances are
checked for a site's laws at two values of its parents, which is all that the likelihood asks of an observed site.
Noise is integrated over, so its density must have the right shape too, and is also compared with itself shifted.
"""

from __future__ import annotations

import copy
from contextlib import suppress
from types import MethodType
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily, TransformedDistribution, VonMises

from sbi_scorematch.pyro.examiner import MODEL_ERRORS, Examiner
from sbi_scorematch.pyro.families import families
from sbi_scorematch.pyro.probes import telling_rows
from sbi_scorematch.pyro.program import COVARIATES
from sbi_scorematch.pyro.statements import CENSORING, DISTRIBUTIONS, parts
from sbi_scorematch.pyro.structure import Structure

__all__ = ["check_laws"]

_NUM_PROBES = 30
_NUM_VALUES = 4000
_MIN_DRAWS = 500
_MAX_VALUES = 250_000
# Two laws tell most about each other where they overlap, so the second approaches the first by these steps.
_STEPS = [5.0**-k for k in range(7)]
_OVERLAP = 0.1
# By how much the chances may be off on average: against the sampler's known density, and against the draws.
_EXACT_SLACK = 2e-4
_DRAWN_SLACK = 2e-3
# Draws that look suspicious, by the first number of standard errors, are repeated until the second can tell.
_STAGES = ((1, 2.5), (30, 7.0))
# Far out in a wide prior even a sound sampler breaks down, so its draws must fail at several probes.
_STRIKES = 3


def check_laws(examiner: Examiner, structure: Structure, table: Tensor | None) -> None:
    """Refuse a site of the rows whose draws contradict its `log_prob`. The classes of torch and Pyro are trusted.

    Args:
        examiner: The examiner of the program that simulates.
        structure: The roles of its sites.
        table: Its covariates `(n, q)`, if it has any.
    """
    with examiner.running():
        trace = examiner.program.run({})
        names = [name for name in structure.row_axes if _needs_check(trace[name].distribution, trace[name].value)]
    stems = {name: stem for stem, members in families(names).items() for name in members}
    groups: dict[tuple[Any, ...], list[str]] = {}  # like steps of a series share the probes
    for name in names:
        groups.setdefault((stems.get(name, name), *map(type, parts(trace[name].distribution))), []).append(name)
    rows = [{}] if table is None else [{COVARIATES: table[i, None]} for i in telling_rows(table, _NUM_PROBES // 2)]
    for group in groups.values():
        size = trace[group[0]].value.numel()
        count = max(_NUM_VALUES // size, min(_MIN_DRAWS, _MAX_VALUES // size), 10)
        strikes = []
        for seed in range(min(_NUM_PROBES, max(2 * _STRIKES, _MAX_VALUES // (count * size)))):
            name = group[seed * 7919 % len(group)]
            with examiner.running(seed), suppress(*MODEL_ERRORS):  # a sampler may fail far out in a wide prior
                strikes.append(_strikes(examiner, structure, name, rows[seed % len(rows)], count))
            if sum(strikes) >= _STRIKES:
                raise ValueError(
                    f"Site {name!r} does not draw from the law that its `log_prob` states, and the estimate uses "
                    "only the draws. Make `log_prob` the normalised density that you mean, and give the class a "
                    "sampler of it: `sample`, and `rsample` if `has_rsample` is true, as Pyro then calls that. Or "
                    f"compute the value from standard noise, and observe a `Delta` of it. {CENSORING}"
                )
        if not strikes:
            raise ValueError(
                f"Site {group[0]!r} cannot be checked against its `log_prob`, as its class fails on a batch of "
                "draws. Give it an `expand` method, or let `sample` honour its `sample_shape`."
            )


def _is_stock(item: Any) -> bool:
    """Tell whether a class or method is torch's or Pyro's."""
    return str(getattr(item, "__module__", None)).partition(".")[0] in ("torch", "pyro")


def _has_stock_sampler(item: Any) -> bool:
    return all(_is_stock(getattr(item, name)) for name in ("__call__", "sample", "rsample") if hasattr(item, name))


def _needs_check(distribution: Any, value: Tensor) -> bool:
    if all(_is_stock(type(part)) and not isinstance(part, dist.Rejector) for part in parts(distribution)):
        return False
    try:
        distribution.log_prob(value)
    except NotImplementedError:  # it states no law
        return False
    return True


def _as_sampled(item: Any) -> Any:
    """Copy a distribution, giving each part that inherits a stock sampler the `log_prob` that goes with it."""
    if not isinstance(item, DISTRIBUTIONS) or not _has_stock_sampler(item):
        return item
    twin = copy.copy(item)
    stock: Any = next(filter(_is_stock, type(item).__mro__))
    vars(twin).update({key: _as_sampled(value) for key, value in vars(item).items()})
    if all(transform.bijective for transform in getattr(item, "transforms", ())):
        vars(twin)["log_prob"] = MethodType(stock.log_prob, twin)
    return twin


def _is_whole(values: Tensor) -> bool:
    return not values.is_floating_point() or bool((values == values.round()).all())


class _Law:
    """A site's distribution, expanded to `count` draws and moved by `shift`.

    Attributes:
        own: Draws `(count, *batch, *event)`, before the shift.
        pilot: Those draws after it, sorted for each element, `(elements, count)`.
        is_sound: Whether floating-point numbers resolve the law, with no overflow, underflow or coarse grid.
        support: The declared support, if it can be relied on.
    """

    def __init__(self, distribution: Any, count: int, shift: Any = 0) -> None:
        self.shape = torch.Size([count]) + distribution.batch_shape
        self.shift = shift
        try:
            self.stated = copy.copy(distribution).expand(self.shape)
        except MODEL_ERRORS:
            self.stated = dist.torch_distribution.ExpandedDistribution(distribution, self.shape)
        self.own = self.stated()
        self.pilot = x = self.flat(self.own + shift).flatten(1).T.contiguous().sort()[0]
        self.is_whole = _is_whole(x)
        self.support = None
        near_ends = ((x != 0) & (x.abs() < 1e-30)) | ((x < 1) & (x > 1 - 2e-7))
        edges = ~(x.abs() < (1e6 if self.is_whole else 1e15)) | near_ends
        repeated = ((x[:, 3:] == x[:, 1:-2]) & (x[:, 1:-2] != x[:, :-3])).sum(1).max()
        self.is_sound = bool(edges.double().mean() < 1e-3 and (self.is_whole or repeated <= 10))
        if not any(isinstance(p, TransformedDistribution | MixtureSameFamily | VonMises) for p in parts(distribution)):
            with suppress(NotImplementedError, AttributeError, ValueError):
                self.stated.support.check(self.own)
                self.support = self.stated.support

    def flat(self, x: Tensor) -> Tensor:
        """Lay out values as `(count, batch size, event size)` on the CPU."""
        return x.reshape(self.shape[0], self.shape[1:].numel(), -1).cpu()

    def log_prob(self, x: Tensor, usable: Tensor, distribution: Any) -> Tensor:
        """Return `(count, batch size)`, which is -inf outside the support and where `x` is not `usable`."""
        x = x - self.shift
        if self.support is not None:
            usable = usable & self.flat(self.support.check(x)).all(-1)
        mask = usable.reshape(self.shape + (1,) * (x.ndim - len(self.shape))).to(x.device)
        log_prob = self.flat(distribution.log_prob(torch.where(mask, x, self.own)))[..., 0].double()
        return log_prob.masked_fill(~usable, -torch.inf)


def _strikes(examiner: Examiner, structure: Structure, name: str, row: dict[str, Tensor], count: int) -> int:
    """Test a site at one draw from the prior, and return the weight of the evidence against it."""
    trace, other = (examiner.program.run(row) for _ in range(2))
    values = {n: site.value for n, site in trace.items() if not site.is_deterministic}
    parents = {n: other[n].value for n in values if n not in structure.observed}
    real = [n for n in parents if not (_is_whole(values[n]) and _is_whole(parents[n]))]
    distribution = trace[name].distribution
    first = _Law(distribution, count)

    def law_at(changes: dict[str, Tensor]) -> _Law:
        return _Law(examiner.program.run(row | values | changes)[name].distribution, count)

    def moved(step: float) -> _Law:
        return law_at(parents if step == 1 else {n: values[n].lerp(parents[n], step) for n in real})

    def shifted(step: float) -> _Law:
        shift = step * (first.own[0] - first.own[1])
        return _Law(distribution, count, (shift.round() if first.is_whole else shift).to(first.own))

    def rounding() -> float:
        """Measure how much `log_prob` changes with the last digits of the parents."""
        laws = [law_at({n: values[n] * (1 + k * 1e-6) for n in real}) for k in range(-2, 3)]
        log_probs = torch.stack([law.stated.log_prob(first.own) for law in laws])
        return float((log_probs.amax(0) - log_probs.amin(0)).nan_to_num(0.0, 0.0).mean())

    # A stock density holds on all of its support, and a stock sampler fills it. Others may end anywhere.
    is_filled = first.support is not None and any(
        _is_stock(p.log_prob) != _has_stock_sampler(p) for p in parts(distribution) if isinstance(p, DISTRIBUTIONS)
    )
    for second, in_range in [(moved, True), (shifted, not is_filled)][: 1 + (name in parents)]:
        for step in _STEPS:
            exact, drawn, overlap = _errors((first, second(step)), in_range)
            if max(exact, drawn) > 0 and max(exact, drawn) > (slack := rounding()):
                return _STRIKES if exact > slack else 1
            if overlap > _OVERLAP:
                break
    return 0


def _usable(x: Tensor, laws: tuple[_Law, _Law], in_range: bool) -> Tensor:
    """Mark the draws `(count, batch size)` at which the ratio of two densities means something."""
    flat = laws[0].flat(x)
    pilots = [law.pilot for law in laws]
    x = flat.flatten(1).T.contiguous()
    usable = x.isfinite()
    for pilot in pilots if in_range else ():  # beyond its support, a density's formula need not give -inf
        usable &= (pilot[:, :1] <= x) & (x <= pilot[:, -1:])
    if not all(law.is_whole for law in laws):  # a point mass cannot be compared with the other law's density
        counts = [torch.searchsorted(p, x, right=True) - torch.searchsorted(p, x) for p in pilots]
        usable &= (torch.maximum(*counts) < 3) | (torch.minimum(*counts) > 1)  # a shift can put a mass on one draw
    return usable.T.reshape(flat.shape).all(-1)


def _chances(laws: tuple[_Law, _Law], in_range: bool, draws: list[Tensor], densities: list[Any]) -> Tensor:
    """Return the chances `(k, 2)` that each law's draws came from the first law, and NaN for those not usable."""
    columns = []
    for index, x in enumerate(draws):
        usable = _usable(x, laws, in_range)
        log_probs = [law.log_prob(x, usable, density) for law, density in zip(laws, densities, strict=True)]
        # A draw that its own law calls impossible counts as wholly wrong.
        is_impossible = usable & (log_probs[index] == -torch.inf)
        columns.append((log_probs[0] - log_probs[1]).sigmoid().masked_fill(is_impossible, index).flatten())
    return torch.stack(columns, 1)


def _errors(laws: tuple[_Law, _Law], in_range: bool) -> tuple[float, float, float]:
    """Return the chances' excess error against the known densities and against the draws, and the laws' overlap."""
    if any(bool((law.pilot[:, 0] == law.pilot[:, -1]).all()) for law in laws):  # formulas break down at one point
        return 0.0, 0.0, 0.0
    stated = [law.stated for law in laws]
    chances = []
    values = []
    exact = drawn = 0.0
    for repeats, standard_errors in _STAGES:
        for _ in range(max(1, min(repeats, _MAX_VALUES // laws[0].shape.numel()))):
            draws = [law.stated() + law.shift for law in laws]
            chances.append(_chances(laws, in_range, draws, stated))
            values.append(torch.stack([laws[0].flat(x).flatten(0, 1)[:, :4] for x in draws], 1))
        with suppress(NotImplementedError):  # the stock class has no density
            known = _chances(laws, in_range, draws, [_as_sampled(distribution) for distribution in stated])
            exact = float((chances[-1] - known).abs().nan_to_num().mean()) - _EXACT_SLACK
        chance = torch.cat(chances)
        kept = ~chance.isnan()
        variance = float((chance * (1 - chance)).nansum())
        if not (kept.any() and all(law.is_sound for law in laws)):
            break
        residuals = torch.stack([1 - chance[:, 0], -chance[:, 1]], 1)[kept]
        # Sum them over every range of chances and of values. A chance's last digits would betray the draw's law.
        keys = [chance[kept].round(decimals=3), *torch.cat(values)[kept].T]
        sums = [residuals[key.argsort(stable=True)].cumsum(0) for key in keys]
        largest = max(float(s.max().clamp(min=0) - s.min().clamp(max=0)) for s in sums)
        drawn = (largest - standard_errors * variance**0.5) / chance.numel() - _DRAWN_SLACK
        if drawn <= 0:
            break
    return exact, drawn, variance / chance.numel()
