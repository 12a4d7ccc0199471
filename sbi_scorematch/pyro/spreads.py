"""Find the spreads and correlations of random effects, however a Pyro model writes them.

A number that the model computes is the spread of some standard noise if the rows stay as they are when it is
multiplied by a factor and the noise is divided by it. Correlations and slopes are found by like exchanges.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._limits import LIMITS
from sbi_scorematch.priors.constrained import kind_of
from sbi_scorematch.pyro.experiments import Experiments, Invariance, Values
from sbi_scorematch.pyro.groups import LONG_STEP, UNREACHED, Grouping
from sbi_scorematch.pyro.prior import site_boxes
from sbi_scorematch.pyro.structure import element_names

__all__ = ["MAX_EFFECTS", "Correlation", "Spread", "find_correlation", "find_spread", "is_scaled", "is_slope"]

MAX_EFFECTS = LIMITS["random effects"][0]
ROUNDING = 1e-3


class Element(NamedTuple):
    """The element of a `site` at a flat `place`, or all of them."""

    site: str
    place: int | None

    def set(self, values: Values, source: Tensor) -> Values:
        """The `values`, with this element taken from `source`, another value of its site."""
        if self.place is None:
            return values | {self.site: source}
        value = values[self.site].flatten().clone()
        value[self.place] = source.flatten()[self.place]
        return values | {self.site: value.reshape(values[self.site].shape)}


class Spread(NamedTuple):
    """The standard deviation of an effect.

    Attributes:
        element: The one that it is a function of.
        draws: Its value in each draw of the experiments, with any sign that the model gives it.
        bounds: The least and the most that the element's prior allows.
        alias: The name of a site's element that is the standard deviation itself, if there is one.
        quantile: Of its draws, that counts as typical.
    """

    element: Element
    draws: list[float]
    bounds: tuple[float, float]
    alias: str | None
    quantile: float = 0.5

    @property
    def typical_draw(self) -> int:
        """The number of the draw in which it has that quantile."""
        return int(np.argsort(np.abs(self.draws))[int(self.quantile * len(self.draws))])


class Correlation(NamedTuple):
    """The `site` that correlates a group's effects, and its `kind`: a key of the constrained kinds, or "scalar"."""

    site: str
    kind: str

    def root(self, values: Values) -> Tensor:
        """The Cholesky factor `(q, q)` of the correlations."""
        value = values[self.site].cpu().double()
        if self.kind == "scalar":
            value = value.new_tensor([[1, float(value)], [float(value), 1]])
        return value if self.kind == "corr_cholesky" else torch.linalg.cholesky_ex(value).L

    def without(self, values: Values) -> Values:
        """The `values`, with no correlation."""
        value = torch.zeros_like(values[self.site])
        return values | {self.site: value if self.kind == "scalar" else value.fill_diagonal_(1)}

    def alias(self, first: int, second: int) -> str:
        """The name of the correlation of two effects."""
        index = f"[{max(first, second)},{min(first, second)}]"
        return self.site + {"scalar": "", "corr_matrix": index, "corr_cholesky": f"_corr{index}"}[self.kind]


def find_spread(experiments: Experiments, masks: Values, draws: list[Values]) -> Spread | None:
    """The spread of the elements of some sites that `masks` mark, if they have one that acts nowhere else.

    `draws` are those that the experiments test, with any correlation taken out.
    """

    def scaled(values: Values, factor: float) -> Values:
        return values | {site: torch.where(mask, factor * values[site], values[site]) for site, mask in masks.items()}

    invariance = Invariance(experiments, draws, [scaled(values, 0.0) for values in draws])
    for key, element, numbers in _candidates(experiments, masks):
        exchanged = (
            scaled(element.set(values, experiments.draws[k - 1][element.site]), numbers[k] / numbers[k - 1])
            for k, values in enumerate(draws)
        )
        if invariance.holds(exchanged) and (bounds := _bounds(experiments, key, element, numbers)):
            return Spread(element, numbers, bounds, _alias(experiments, numbers))
    return None


def _numbers(experiments: Experiments, values: Values) -> dict[tuple[int, int], float]:
    """What may be a spread: the elements of the small sites, and then of the small tensors computed, latest first."""
    tensors = dict(enumerate((values[site] for site in experiments.shared), -len(experiments.shared)))
    tensors |= reversed(list(enumerate(experiments.intermediates(values))))
    small = {at: tensor.flatten().tolist() for at, tensor in tensors.items() if tensor.numel() <= MAX_EFFECTS}
    return {(at, place): number for at, numbers in small.items() for place, number in enumerate(numbers)}


def _elements(experiments: Experiments) -> Iterator[Element]:
    """Those of the shared sites. A site is taken whole unless each of its elements could make a spread."""
    for name in experiments.shared:
        site = experiments.examiner.traces[0][name]
        is_plain = site.value.is_floating_point() and not kind_of(site.distribution)
        if is_plain and site.value.numel() <= MAX_EFFECTS and name not in experiments.standardised:
            yield from (Element(name, place) for place in range(site.value.numel()))
        else:
            yield Element(name, None)


def _candidates(experiments: Experiments, masks: Values) -> Iterator[tuple[tuple[int, int], Element, list[float]]]:
    """The keys of the `_numbers` that are functions of one element, with that, and with their value in each draw."""
    first, second = experiments.draws[:2]
    before = _numbers(experiments, first)
    causes = defaultdict(list)
    for element in _elements(experiments):
        after = _numbers(experiments, element.set(first, second[element.site]))
        for key in before:
            if after.get(key) != before[key]:
                causes[key].append(element)
    keys = [key for key in before if len(causes[key]) == 1]
    keys = [key for key in keys if causes[key][0].place is not None and causes[key][0].site not in masks]
    runs = [_numbers(experiments, values) for values in experiments.draws] if keys else []
    seen = []
    for key in keys:
        numbers = [run.get(key, math.nan) for run in runs]
        if numbers not in seen and all(0 < abs(number) < math.inf for number in numbers):
            seen.append(numbers)
            yield key, causes[key][0], numbers


def _bounds(
    experiments: Experiments, key: tuple[int, int], element: Element, numbers: list[float]
) -> tuple[float, float] | None:
    """A spread's range, from the ends of its element's support and from zero. None if its draws belie that."""
    boxes = site_boxes(experiments.examiner, element.site, False)
    values = experiments.draws[0]
    lower, upper = boxes[0].to(values[element.site])
    ends = (lower, upper, torch.zeros_like(lower).clamp(lower, upper))
    sizes = np.abs([_numbers(experiments, element.set(values, end)).get(key, math.nan) for end in ends])
    is_within = sizes.min() <= np.abs(numbers).min() and np.abs(numbers).max() <= sizes.max()
    return (float(sizes.min()), float(sizes.max())) if is_within and (boxes == boxes[0]).all() else None


def _alias(experiments: Experiments, numbers: list[float]) -> str | None:
    traces = experiments.examiner.traces
    for name, site in traces[0].items():
        if site.value.numel() <= MAX_EFFECTS:
            columns = np.transpose([trace[name].value.flatten().tolist() for trace in traces])
            for alias, column in zip(element_names(name, site.value.shape), columns, strict=True):
                if np.allclose(column, np.abs(numbers), atol=0):
                    return alias
    return None


def find_correlation(experiments: Experiments, grouping: Grouping) -> Correlation | None:
    """The site that leaves the correlations of a group's effects free, and acts nowhere else, if there is one."""
    draws = experiments.tested
    for correlation in _correlations(experiments, grouping.width):
        without = [grouping.with_effects(values, 0 * grouping.effects(values)) for values in draws]
        exchanged = []
        for values in draws:
            effects = grouping.effects(values).cpu().double() @ correlation.root(values).T
            exchanged.append(grouping.with_effects(correlation.without(values), effects))
        if Invariance(experiments, draws, without).holds(exchanged):
            return correlation
    return None


def _correlations(experiments: Experiments, width: int) -> Iterator[Correlation]:
    for name in experiments.shared:
        site = experiments.examiner.traces[0][name]
        kind = kind_of(site.distribution)
        if kind in ("corr_cholesky", "corr_matrix") and site.value.shape == (width, width):
            yield Correlation(name, kind)
        elif width == 2 and site.value.numel() == 1:
            boxes = site_boxes(experiments.examiner, name, False)
            if (boxes == boxes.new_tensor([[-1], [1]])).all():
                yield Correlation(name, "scalar")


def is_slope(
    experiments: Experiments,
    grouping: Grouping,
    draws: list[Values],
    spreads: list[Spread],
    intercept: int,
    slope: int,
    column: np.ndarray,
) -> bool:
    """Tell whether a group's effect number `slope` acts as its `intercept` would, times the row's `column` `(n,)`.

    A group's effects can be exchanged for only one of its rows at a time: its extreme ones, and then others at random.
    """
    groups = grouping.groups.numpy()
    rng = np.random.default_rng(0)
    orders = [column.argsort(), (-column).argsort(), *(rng.permutation(len(column)) for _ in draws)]
    chosen = []
    without = []
    exchanged = []
    for k, values in enumerate(draws):
        order = orders[k][groups[orders[k]] != UNREACHED]
        rows = order[np.unique(groups[order], return_index=True)[1]]
        effects = grouping.effects(values).cpu().double().numpy().copy()
        ratio = spreads[slope].draws[k] / spreads[intercept].draws[k]
        shift = ratio * effects[groups[rows], slope] * column[rows]
        effects[:, slope] = 0
        without.append(grouping.with_effects(values, torch.from_numpy(effects)))
        effects[groups[rows], intercept] += shift
        exchanged.append(grouping.with_effects(values, torch.from_numpy(effects)))
        chosen.append(torch.from_numpy(rows))
    return Invariance(experiments, draws, without, chosen).holds(exchanged)


def is_scaled(experiments: Experiments, site: str) -> bool:
    """Tell whether the model computes something linear in a site, with a common slope that another site gives."""
    first, second = experiments.draws[:2]

    def slopes(values: Values, step: float) -> list[Tensor]:
        runs = (experiments.intermediates(values | {site: torch.full_like(first[site], at)}) for at in (0, step))
        return [(end - start) / step for start, end in zip(*runs, strict=False) if start.shape == end.shape]

    before = slopes(first, LONG_STEP)
    further = slopes(first, 2 * LONG_STEP)
    for element in _elements(experiments):
        after = slopes(element.set(first, second[element.site]), LONG_STEP)
        for old, far, new in zip(before, further, after, strict=False):
            if old.shape == far.shape == new.shape and old.allclose(far, ROUNDING, 0):
                factors = (new / old)[~new.isclose(old, ROUNDING, 0)]
                if len(factors) > 1 and factors.isfinite().all() and factors.allclose(factors[0], ROUNDING, 0):
                    return True
    return False
