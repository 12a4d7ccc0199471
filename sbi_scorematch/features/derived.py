"""The columns that get features: those of an observation, their prediction errors, and summaries of a row."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from sbi_scorematch._common import covariance_of, identity, inverse

__all__ = ["MAX_COLUMNS", "common_values", "derived_columns", "predictions", "principal_axes"]

MAX_COLUMNS = 40  # Wider observations are averaged down, so that the features stay few.
ATOM_SHARE = 0.02  # A value that is this common, such as zero or a censoring time, gets a feature of its own.
SPANS = (1, 3, 9)  # A row longer than these may be a series, in which each value depends on so many before it.
BANDS = 10
MAX_AXES = 500
LEAST_AXIS_ROWS = 50
INFLATION = (1.2, 1e6)  # A variance over its error's: worth predicting, yet not exact but for rounding.


def predictions(standard: Tensor) -> tuple[list[int], Tensor]:
    """The continuous columns that the others predict well, and `Features.recipes` for them.

    The score of such a column depends on its error, which would take many collinear products to express.
    """
    width = standard.shape[1]
    rows = standard[(standard.abs() < 10).all(1)]
    predicted = list[int]()
    recipes = standard.new_zeros(width, width)
    left = list(range(width))
    if not 1 < width <= min(MAX_COLUMNS, len(rows) / 5):
        return predicted, recipes[:, :0]
    covariance = covariance_of(rows) + 1e-9 * identity(width)
    smooth = torch.tensor([not common_values(column, 1) for column in rows.T.numpy()], device="cpu")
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


def principal_axes(standard: Tensor) -> Tensor:
    """`Features.recipes` for wide rows: their principal axes `(p, p)`, from the widest on, if those can be measured.

    They need no order of the columns. For a field at scattered sites, they stand in for its spectrum.
    """
    count, width = standard.shape
    if count < LEAST_AXIS_ROWS or width > MAX_AXES:
        return standard.new_zeros(width, 0)
    return torch.linalg.eigh(covariance_of(standard.nan_to_num(0.0).clamp(-10, 10))).eigenvectors.flip(1)


def derived_columns(raw: Tensor, median: Tensor, scale: Tensor, recipes: Tensor, *, wide: bool) -> Tensor:
    """The columns `(N, q)` that get features: those of x, their errors and, if it has several, summaries of rows.

    Rows that are `wide` get only the summaries, among which are their mean squares along bands of principal axes.
    """
    own = torch.cat([raw, (raw - median) / scale @ recipes], 1) if recipes.numel() else raw
    if raw.shape[1] < 4:
        return own
    size = ((raw - median) / scale).square().log1p()
    views = (raw, size, (raw.diff(dim=1) / scale[1:]).square().log1p())
    pooled = [functional.adaptive_avg_pool1d(view, MAX_COLUMNS // 4 if wide else 1) for view in views]
    if raw.shape[1] > SPANS[-1] + 2:
        for view in (size, size.sqrt().copysign(raw - median)):
            sums = functional.pad(view.cumsum(1), (1, 0))
            pooled += [
                (view[:, span:] * (sums[:, span:-1] - sums[:, : -1 - span])).mean(1, keepdim=True) for span in SPANS
            ]
        pooled.append(size.square().mean(1, keepdim=True))
    if wide and recipes.numel():
        squares = own[:, raw.shape[1] :].square()
        ends = np.unique(np.linspace(0, raw.shape[1] ** 0.5, BANDS + 1)[1:-1] ** 2 // 1 + 1).astype(int)
        pooled += [band.mean(1, keepdim=True) for band in squares.tensor_split(ends.tolist(), 1)]
    return torch.cat(pooled if wide else [own, *pooled], 1)


def common_values(column: np.ndarray, most: int) -> list[float]:
    """At most `most` values of `column` that are so frequent as to need a feature of their own."""
    values, counts = np.unique(column, return_counts=True)
    common = counts.argsort(kind="stable")[::-1][:most]
    return values[common[counts[common] > max(ATOM_SHARE * len(column), 2)]].tolist()
