"""Fixed features of an observation. Together with the network's outputs, they span the score at one point."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor
from torch.nn import functional

from sbi_scorematch._common import covariance_of, host, identity, inverse
from sbi_scorematch.score.standardize import robust_scale

__all__ = ["Features"]

MAX_COLUMNS = 40  # Wider observations are averaged down, so that the features stay few.
MAX_STEPS = 20  # For one column. More add nothing measurable to a smooth score.
ATOM_SHARE = 0.02  # A value that is this common, such as zero or a censoring time, gets a feature of its own.
MAX_KURTOSIS = 300.0  # Beyond this, a few rows would decide a feature's mean.
SPANS = (1, 3, 9)  # A row longer than these may be a series, in which each value depends on so many before it.
INFLATION = (2.0, 1e6)  # A variance over its error's: worth predicting, yet not exact but for rounding.
CURVES = ("linear", "asinh", "size", "log", "log_complement")


@dataclass(frozen=True)
class Features:
    """Curves of each column, and products of two such curves.

    The curves are a constant; each of `CURVES` of every column; smooth steps; and indicators of common values.
    The scores of the usual exponential families are exact sums of these, also far out in the tails.

    Attributes:
        median: Of the p columns of x, `(p,)`.
        scale: Their robust scales, `(p,)`.
        recipes: Map the standardised columns to the errors of predicting some from the others, `(p, m)`.
        centre: The medians of the q columns that `_columns` derives, `(q,)`.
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
    def fit(cls, x: Tensor, most: int, *, rough: bool = False) -> Features:
        """Choose about `most` features that suit the sample `x` `(N, ...)`, the simplest first.

        `rough` ones grow only as logarithms, and so can compare samples whose scales are far apart.
        """
        raw = host(x).flatten(1)
        median, scale = robust_scale(raw)
        predicted, recipes = _predictions((raw - median) / scale)
        columns = _columns(raw, median, scale, recipes)
        centre, spread = robust_scale(columns)
        width = columns.shape[1]
        tails = torch.asinh((columns - centre) / spread).numpy()
        count = min(max(most // (2 * width) - 2, 0), 3 if rough else MAX_STEPS)
        varied = [j for j in range(width) if len(np.unique(tails[:, j])) > 2]
        steps = [(j, *step) for j in varied for step in _steps(tails[:, j], count)]
        atoms = [(j, value) for j in varied for value in _atoms(columns[:, j].numpy(), max(count, 2))]

        def curves(kind: str, chosen: list[int]) -> list[int]:
            return [1 + CURVES.index(kind) * width + j for j in chosen]

        def distance(first: int, second: int) -> int:
            """Neighbours are the likeliest to act together, and so is an error with any column."""
            return min(abs(first - second), 1 if max(first, second) >= raw.shape[1] > min(first, second) else width)

        positive = [] if rough else [j for j in varied if columns[:, j].min() >= 0 and columns[:, j].max() > 0]
        lines, sizes = curves("asinh" if rough else "linear", list(range(width))), curves("size", varied)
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
            products += [(i, j) for _, i, j in apart[: max(most - len(products), 0)]]
        tables = (host(steps).reshape(-1, 3), host(atoms).reshape(-1, 2), torch.from_numpy(np.array(products)))
        features = cls(median, scale, recipes, centre, spread, *tables)
        return features if rough else features._steady(x)

    def __len__(self) -> int:
        return len(self.products)

    def __call__(self, x: Tensor) -> Tensor:
        """The features `(N, K)` of `x` `(N, ...)`, in float32 on the CPU."""
        columns = _columns(host(x).flatten(1), self.median, self.scale, self.recipes).T  # The batch last is quicker.
        line = ((columns - self.centre[:, None]) / self.spread[:, None]).clamp(-1e15, 1e15).float().contiguous()
        size = line.square().log1p_()
        tail = (line.abs() + line.square().add_(1).sqrt_()).log_().copysign_(line)
        logs = (torch.where(part > 0, part, 1).log().float() for part in (columns, 1 - columns))
        (owner, place, width), (atom_owner, value) = self.steps.T[..., None], self.atoms.T[..., None]
        steps = tail[owner[:, 0].long()].sub_(place.float()).div_(width.float()).sigmoid_()
        atoms = (columns[atom_owner[:, 0].long()] - value).abs() <= 1e-6 * value.abs()  # float32 equals float64
        curves = torch.cat([torch.ones_like(line[:1]), line, tail, size, *logs, steps, atoms])
        return curves[self.products[:, 0]].mul_(curves[self.products[:, 1]]).T

    def _steady(self, x: Tensor) -> Features:
        """Drop the features that are constant on `x`, or too heavy-tailed to average."""
        values = self(x).double()
        squares = (values - values.mean(0)).square()
        steady = squares.square().mean(0) < min(MAX_KURTOSIS, len(x) / 4) * squares.mean(0).square()
        low, high = values.aminmax(dim=0)
        steady |= ((values == low) | (values == high)).all(0) & (low < high)  # A rare event is no heavy tail.
        steady[0] |= ~steady.any()
        return replace(self, products=self.products[steady])


def _predictions(standard: Tensor) -> tuple[list[int], Tensor]:
    """The continuous columns that the others predict well, and `Features.recipes` for them.

    The score of such a column depends on its error, which would take many collinear products to express.
    """
    width, rows = standard.shape[1], standard[(standard.abs() < 10).all(1)]
    predicted, recipes, left = list[int](), standard.new_zeros(width, width), list(range(width))
    if not 1 < width <= min(MAX_COLUMNS, len(rows) / 5):
        return predicted, recipes[:, :0]
    covariance = covariance_of(rows) + 1e-9 * identity(width)
    smooth = torch.tensor([not _atoms(column, 1) for column in rows.T.numpy()], device="cpu")
    for _ in range(width - 1):
        precision = inverse(covariance[left][:, left])
        inflation = precision.diagonal() * covariance.diagonal()[left] * smooth[left]
        if inflation[best := int(inflation.argmax())] < INFLATION[0]:
            break
        if inflation[best] < INFLATION[1]:
            recipes[left, len(predicted)] = precision[best] / precision[best, best]
            predicted.append(left[best])
        del left[best]
    return predicted, recipes[:, : len(predicted)]


def _columns(raw: Tensor, median: Tensor, scale: Tensor, recipes: Tensor) -> Tensor:
    """The columns `(N, q)` that get features: those of x, their errors and, if it has several, summaries of rows."""
    own = torch.cat([raw, (raw - median) / scale @ recipes], 1) if recipes.numel() else raw
    if raw.shape[1] < 4:
        return own
    size = ((raw - median) / scale).square().log1p()
    wide = raw.shape[1] > MAX_COLUMNS
    views = (raw, size, (raw.diff(dim=1) / scale[1:]).square().log1p())
    pooled = [functional.adaptive_avg_pool1d(view, MAX_COLUMNS // 4 if wide else 1) for view in views]
    if raw.shape[1] > SPANS[-1] + 2:
        for view in (size, size.sqrt().copysign(raw - median)):
            sums = functional.pad(view.cumsum(1), (1, 0))
            pooled += [
                (view[:, span:] * (sums[:, span:-1] - sums[:, : -1 - span])).mean(1, keepdim=True) for span in SPANS
            ]
        pooled.append(size.square().mean(1, keepdim=True))
    return torch.cat(pooled if wide else [own, *pooled], 1)


def _steps(column: np.ndarray, count: int) -> list[tuple[float, float]]:
    """The places and widths of `count` steps. More of them reach further into the tails."""
    tail = ndtr(-min(0.8 + 0.13 * count, 3.3))
    knots = np.unique(np.quantile(column, np.linspace(tail, 1 - tail, count + 1)))
    if len(knots) > 2:
        # Half way from equal probabilities to equal distances, so that tails and valleys get their share.
        places = np.linspace(0, 1, len(knots)) + (knots - knots[0]) / (knots[-1] - knots[0])
        knots = np.interp(np.linspace(0, 2, len(knots)), places, knots)
    return list(zip((knots[1:] + knots[:-1]) / 2, np.maximum(np.diff(knots) / 3.5, 1e-6), strict=True))


def _atoms(column: np.ndarray, most: int) -> list[float]:
    values, counts = np.unique(column, return_counts=True)
    common = counts.argsort(kind="stable")[::-1][:most]
    return values[common[counts[common] > max(ATOM_SHARE * len(column), 2)]].tolist()
