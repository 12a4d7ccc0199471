"""Fixed features of an observation. Together with the network's outputs, they span the score at one point."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch.features.derived import MAX_COLUMNS, common_values, derived_columns, predictions, principal_axes
from sbi_scorematch.features.standardize import robust_scale

__all__ = ["Features", "steady"]

MAX_STEPS = 20  # For one column. More add nothing measurable to a smooth score.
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
        width = columns.shape[1]
        tails = torch.asinh((columns - centre) / spread).numpy()
        count = min(max(most // (2 * width) - 2, 0), 3 if rough else MAX_STEPS)
        varied = [j for j in range(width) if len(np.unique(tails[:, j])) > 2]
        steps = [(j, *step) for j in varied for step in _steps(tails[:, j], count)]
        atoms = [(j, value) for j in varied for value in common_values(columns[:, j].numpy(), max(count, 2))]

        def curves(kind: str, chosen: list[int]) -> list[int]:
            return [1 + CURVES.index(kind) * width + j for j in chosen]

        def distance(first: int, second: int) -> int:
            """Neighbours are the likeliest to act together. A derived column is a neighbour of every column of x."""
            return 1 if (first < raw.shape[1]) != (second < raw.shape[1]) else abs(first - second)

        positive = [] if rough else [j for j in varied if columns[:, j].min() >= 0 and columns[:, j].max() > 0]
        lines = curves("asinh" if rough else "linear", list(range(width)))
        sizes = curves("size", varied)
        logs = curves("log", positive)
        extra = 1 + len(CURVES) * width
        shapes = [*sizes, *range(extra, extra + len(steps) + len(atoms))]
        if not rough:
            fractions = [j for j in positive if columns[:, j].max() <= 1]
            shapes += [*logs, *curves("asinh", varied), *curves("log_complement", fractions)]
        squares = [(curve, curve) for curve in [*curves("asinh" if rough else "linear", varied), *logs]]
        products = [*((0, curve) for curve in lines + shapes), *squares]
        # Columns that summarise the others are sums of them, and so are their products.
        owners = [-1, *list(range(width)) * len(CURVES), *(row[0] for row in steps + atoms)]
        factors = set(range(sum(recipes.shape))) - set(predicted)
        own = [[curve for curve in group if owners[curve] in factors] for group in (lines, sizes, shapes)]
        for left, right in ((0, 0), (1, 1), (0, 1), (0, 2))[: 1 if rough else None]:
            pairs = {tuple(sorted(pair)) for pair in itertools.product(own[left], own[right])} - set(products)
            apart = sorted((distance(owners[i], owners[j]), i, j) for i, j in pairs if owners[i] != owners[j])
            # Products of lines have their own allowance: without them, no feature shows how the columns covary.
            lines_room = len(apart) if len(apart) <= FEW_PAIRS else most
            room = lines_room if left == right == 0 else max(most - len(products), 0)
            products += [(i, j) for _, i, j in apart[:room]]
        tables = (host(steps).reshape(-1, 3), host(atoms).reshape(-1, 2), torch.from_numpy(np.array(products)))
        features = cls(median, scale, recipes, centre, spread, *tables)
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
