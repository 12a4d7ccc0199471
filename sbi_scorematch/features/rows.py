"""Fixed features of an observation. Together with the network's outputs, they span the score at one point."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch.features.derived import MAX_COLUMNS, common_values, derived_columns, predictions, principal_axes
from sbi_scorematch.features.standardize import robust_scale

__all__ = ["Features", "steady"]

MAX_STEPS = 20  # For one column. More add nothing measurable to a smooth score.
ROUGH_STEPS = 3
MAX_KURTOSIS = 300.0  # Beyond this, a few rows would decide a feature's mean.
FEW_PAIRS = 120  # Of columns. So many all get their product, since any of them may be the only one to show a slope.
CURVES = ("linear", "asinh", "size", "log", "log_complement")


@dataclass(frozen=True)
class Features:
    """Curves of each column, and products of two such curves.

    The curves are a constant; each of `CURVES` of every column; smooth steps; and indicators of common values.
    The scores of the usual exponential families are exact sums of these, also far out in the tails.

    Attributes:
        median: Of the p columns of x, `(p,)`.
        scale: Their robust scales, `(p,)`.
        recipes: Map the standardised columns to the errors of predicting some from the others, `(p, m)`; or those of
            a wide row to its principal axes.
        centre: The medians of the q columns that `derived_columns` derives, `(q,)`.
        spread: Their robust scales, `(q,)`.
        steps: A row `(column, place, width)` for each step, on the scale of the column's asinh curve.
        atoms: A row `(column, value)` for each indicator.
        products: The numbers of the two curves whose product is each feature, `(K, 2)`.
    """

    median: Tensor
    scale: Tensor
    recipes: Tensor
    centre: Tensor
    spread: Tensor
    steps: Tensor
    atoms: Tensor
    products: Tensor

    @classmethod
    def fit(cls, x: Tensor, most: int, *, rough: bool = False, dim: int = 0) -> Features:
        """Choose about `most` features that suit the sample `x` `(N, ...)`, the simplest first.

        `rough` ones grow only as logarithms, and so can compare samples whose scales are far apart. A long row is
        averaged down, unless `dim` parameters may need its separate values.
        """
        raw = host(x).flatten(1)
        median, scale = robust_scale(raw)
        wide = raw.shape[1] > max(MAX_COLUMNS, 2 * dim)
        standard = (raw - median) / scale
        predicted, recipes = ([], principal_axes(standard)) if wide else predictions(standard)
        columns = derived_columns(raw, median, scale, recipes, wide=wide)
        centre, spread = robust_scale(columns)
        curves = _choose_curves(columns, torch.asinh((columns - centre) / spread).numpy(), most, rough)
        # Columns that summarise the others are sums of them, and so are their products.
        factors = set(range(sum(recipes.shape))) - set(predicted)
        products = _choose_products(curves, factors, raw.shape[1], most, rough)
        features = cls(median, scale, recipes, centre, spread, curves.steps, curves.atoms, products)
        if rough:
            return features
        kept = steady(features(x))
        kept[0] |= ~kept.any()
        return replace(features, products=features.products[kept])

    def __len__(self) -> int:
        return len(self.products)

    @property
    def plainness(self) -> Tensor:
        """`(K,)`: 2 for a value; 1 for a logarithm or a product of values, as in exponential families; else 0."""
        kinds = (self.products - 1).div(len(self.centre), rounding_mode="floor")
        alone = self.products[:, 0] == 0
        lines = kinds == CURVES.index("linear")
        return 2 * (alone & lines[:, 1]) + (
            lines.all(1) | (alone & (kinds[:, 1] >= CURVES.index("log")) & (kinds[:, 1] < len(CURVES)))
        )

    def __call__(self, x: Tensor) -> Tensor:
        """The features `(N, K)` of `x` `(N, ...)`, in float32 on the CPU."""
        # With the batch last, what follows is quicker.
        wide = len(self.median) == self.recipes.shape[1] or len(self.centre) < len(self.median)
        columns = derived_columns(host(x).flatten(1), self.median, self.scale, self.recipes, wide=wide).T
        line = ((columns - self.centre[:, None]) / self.spread[:, None]).clamp(-1e15, 1e15).float().contiguous()
        size = line.square().log1p_()
        tail = (line.abs() + line.square().add_(1).sqrt_()).log_().copysign_(line)
        logs = (torch.where(part > 0, part, 1).log().float() for part in (columns, 1 - columns))
        (owner, place, width) = self.steps.T[..., None]
        (atom_owner, value) = self.atoms.T[..., None]
        steps = tail.index_select(0, owner[:, 0].long()).sub_(place.float()).div_(width.float()).sigmoid_()
        atoms = (columns[atom_owner[:, 0].long()] - value).abs() <= 1e-6 * value.abs()  # float32 equals float64
        curves = torch.cat([torch.ones_like(line[:1]), line, tail, size, *logs, steps, atoms])
        return curves.index_select(0, self.products[:, 0]).mul_(curves.index_select(0, self.products[:, 1])).T


class _Curves(NamedTuple):
    """The curves that suit a sample, by their numbers among all that `Features` computes. The constant is number 0.

    Attributes:
        lines: Those that stand for the columns themselves.
        sizes: Those of their distances from the median.
        shapes: The sizes, and all others that are no lines.
        squared: Those whose squares are features too.
        owners: The column of each curve.
        steps: See `Features`.
        atoms: See `Features`.
    """

    lines: list[int]
    sizes: list[int]
    shapes: list[int]
    squared: list[int]
    owners: list[int]
    steps: Tensor
    atoms: Tensor


def _choose_curves(columns: Tensor, tails: np.ndarray, most: int, rough: bool) -> _Curves:
    """For a sample of `columns` `(N, q)`, whose asinh curves are `tails`."""
    width = columns.shape[1]

    def numbers(kind: str, chosen: Iterable[int]) -> list[int]:
        return [1 + CURVES.index(kind) * width + j for j in chosen]

    varied = [j for j in range(width) if len(np.unique(tails[:, j])) > 2]
    count = min(max(most // (2 * width) - 2, 0), ROUGH_STEPS if rough else MAX_STEPS)
    steps = [(j, *step) for j in varied for step in _steps(tails[:, j], count)]
    atoms = [(j, value) for j in varied for value in common_values(columns[:, j].numpy(), max(count, 2))]
    owners = [-1, *list(range(width)) * len(CURVES), *(row[0] for row in steps + atoms)]

    line = "asinh" if rough else "linear"
    sizes = numbers("size", varied)
    shapes = [*sizes, *range(1 + len(CURVES) * width, len(owners))]
    squared = numbers(line, varied)
    if not rough:
        positive = [j for j in varied if columns[:, j].min() >= 0 and columns[:, j].max() > 0]
        fractions = [j for j in positive if columns[:, j].max() <= 1]
        shapes += numbers("log", positive) + numbers("asinh", varied) + numbers("log_complement", fractions)
        squared += numbers("log", positive)
    tables = host(steps).reshape(-1, 3), host(atoms).reshape(-1, 2)
    return _Curves(numbers(line, range(width)), sizes, shapes, squared, owners, *tables)


def _choose_products(curves: _Curves, factors: set[int], observed: int, most: int, rough: bool) -> Tensor:
    """Each curve alone, squares, and then pairs from the columns `factors`. The first `observed` columns are x's."""

    def nearest_pairs(left: list[int], right: list[int]) -> list[tuple[int, int]]:
        """Neighbours are the likeliest to act together. A derived column is a neighbour of every column of x."""
        distances = {}
        for pair in itertools.product(left, right):
            first, second = (curves.owners[curve] for curve in pair)
            if first != second and first in factors and second in factors:
                is_mixed = (first < observed) != (second < observed)
                distances[min(pair), max(pair)] = 1 if is_mixed else abs(first - second)
        return sorted(distances.keys() - set(products), key=lambda pair: (distances[pair], pair))

    products = [(0, curve) for curve in curves.lines + curves.shapes]
    products += [(curve, curve) for curve in curves.squared]
    # Products of lines have their own allowance: without them, no feature shows how the columns covary.
    pairs = nearest_pairs(curves.lines, curves.lines)
    products += pairs if len(pairs) <= FEW_PAIRS else pairs[:most]
    if not rough:
        for left, right in (curves.sizes, curves.sizes), (curves.lines, curves.sizes), (curves.lines, curves.shapes):
            products += nearest_pairs(left, right)[: max(most - len(products), 0)]
    return torch.from_numpy(np.array(products))


def steady(features: Tensor) -> Tensor:
    """Which columns of a sample of `features` `(N, K)` are neither constant nor too heavy-tailed to average."""
    values = features.T.numpy()
    count = len(features)
    squares = np.square(values - values.mean(1, np.float64, keepdims=True))
    light = np.einsum("kn,kn->k", squares, squares) < min(MAX_KURTOSIS, count / 4) * count * squares.mean(1) ** 2
    low = values.min(1, keepdims=True)
    high = values.max(1, keepdims=True)
    rare = ((values == low) | (values == high)).all(1) & (low < high)[:, 0]  # A rare event is no heavy tail.
    return torch.from_numpy(light | rare)


def _steps(column: np.ndarray, count: int) -> list[tuple[float, float]]:
    """The places and widths of `count` steps. More of them reach further into the tails."""
    tail = ndtr(-min(0.8 + 0.13 * count, 3.3))
    knots = np.unique(np.quantile(column, np.linspace(tail, 1 - tail, count + 1)))
    if len(knots) > 2:
        # Half way from equal probabilities to equal distances, so that tails and valleys get their share.
        places = np.linspace(0, 1, len(knots)) + (knots - knots[0]) / (knots[-1] - knots[0])
        knots = np.interp(np.linspace(0, 2, len(knots)), places, knots)
    return list(zip((knots[1:] + knots[:-1]) / 2, np.maximum(np.diff(knots) / 3.5, 1e-6), strict=True))
