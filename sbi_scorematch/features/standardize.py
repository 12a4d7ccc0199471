"""Robust standardisation of observations and whitening of parameters, both in float64 on the host."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from sbi_scorematch._common import HOST, cholesky, covariance_of, host, identity, thinned

__all__ = ["Standardizer", "Whitener", "robust_scale"]

FIT_VALUES = 2_000_000  # With FIT_ROWS, bounds the sample from which quantiles are taken.
FIT_ROWS = 40_000
KNOT_LEVELS = np.linspace(-3.6, 3.6, 25)  # Normal scores of the knots; the sample's extremes are added.
TAIL_STEPS = 10.0 ** np.arange(3)  # Beyond the extremes, half a unit for each tenfold distance.
GAP_LEVEL = -5.0  # The normal score of NaN, which sets it apart from every number.
LINEAR_RANGE = 3.0  # Within this many robust deviations the second view of a column is nearly linear.
MAX_DECORRELATED = 32  # Wider observations keep their columns: whitening would mostly amplify noise.
WHITENING_RIDGE = 1e-3


def robust_scale(columns: Tensor) -> tuple[Tensor, Tensor]:
    """The medians and normal-equivalent scales of `columns` `(N, p)`, without NaN. Constants get one too."""
    gaps = columns.isnan()
    columns = columns.masked_fill(gaps.all(0), 0.0)
    quantile = np.nanquantile if gaps.any() else np.quantile
    low, median, high = torch.from_numpy(quantile(columns.numpy(), [0.25, 0.5, 0.75], axis=0))
    scale = torch.where(high > low, (high - low) / 1.349, (columns - median).abs().nanmean(0))
    return median, torch.where(scale > 0, scale, torch.where(median != 0, median.abs(), 1.0))


@dataclass(frozen=True)
class Standardizer:
    """Maps observations to well-behaved network inputs, whatever their scales, ties and tails.

    Each column is rank-Gaussianised by interpolation between quantiles. The built-in network also gets a
    nearly linear view, which keeps sums and differences of columns simple, and gets both views decorrelated.

    Attributes:
        event_shape: The shape of one observation.
        knots: Quantiles of each column, `(p, K)`.
        levels: Their normal scores, `(p, K)`.
        median: The columns' medians, `(p,)`.
        scale: The columns' robust scales, `(p,)`.
        offset: The mean of both views, `(2 p,)`, or None for the first view alone, in `event_shape`.
        mixing: The matrix `(2 p, 2 p)` that decorrelates each view, or None with `offset`.
    """

    event_shape: tuple[int, ...]
    knots: Tensor
    levels: Tensor
    median: Tensor
    scale: Tensor
    offset: Tensor | None = None
    mixing: Tensor | None = None

    @classmethod
    def fit(cls, x: Tensor, *, keep_shape: bool) -> Standardizer:
        """Fit to `x` `(N, ...)`. With `keep_shape`, outputs have the observations' own shape."""
        columns = host(thinned(x, min(FIT_ROWS, max(FIT_VALUES // x[0].numel(), 2000))).flatten(1))
        median, scale = robust_scale(columns)
        knots, levels = zip(*map(_knots, columns.T.numpy(), scale.tolist()), strict=True)
        fields = (tuple(x.shape[1:]), host(np.stack(knots)), host(np.stack(levels)), median, scale)
        if keep_shape or columns.shape[1] > MAX_DECORRELATED:
            return cls(*fields)
        plain = cls(*fields)
        views = [plain._ranks(columns), plain._linear(columns)]
        mixing = torch.block_diag(*map(_decorrelation, views))
        return cls(*fields, torch.cat(views, 1).mean(0), mixing)

    def __call__(self, x: Tensor) -> Tensor:
        """Standardise `x` `(n, ...)`, giving float32 on the CPU."""
        columns = host(x).flatten(1)
        if self.offset is None or self.mixing is None:
            return self._ranks(columns).float().reshape(len(x), *self.event_shape)
        views = torch.cat([self._ranks(columns), self._linear(columns)], 1)
        return ((views - self.offset) @ self.mixing).float()

    def _ranks(self, columns: Tensor) -> Tensor:
        ranks = list(map(np.interp, columns.T.numpy(), self.knots.numpy(), self.levels.numpy()))
        return torch.from_numpy(np.stack(ranks, 1)).nan_to_num_(GAP_LEVEL)

    def _linear(self, columns: Tensor) -> Tensor:
        z = ((columns - self.median) / (LINEAR_RANGE * self.scale)).clamp(-30, 30).nan_to_num_(0.0)
        return LINEAR_RANGE * torch.from_numpy(np.arcsinh(z.numpy()))


def _knots(column: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
    ordered = np.zeros(1) if np.isnan(column).all() else np.sort(column[~np.isnan(column)])
    count = len(ordered)
    knots = ordered[np.r_[0, (ndtr(KNOT_LEVELS) * count).astype(int), count - 1]]
    # Mid-ranks give tied knots one level.
    levels = ndtri((ordered.searchsorted(knots, "left") + ordered.searchsorted(knots, "right")) / (2 * count))
    distance = max(scale, (knots[-1] - knots[0]) / 16) * TAIL_STEPS
    rise = 0.5 * np.arange(1, len(TAIL_STEPS) + 1)
    return (
        np.r_[knots[0] - distance[::-1], knots, knots[-1] + distance],
        np.r_[levels[0] - rise[::-1], levels, levels[-1] + rise],
    )


def _decorrelation(view: Tensor) -> Tensor:
    spread = view.std(0)
    scale = torch.where(spread > 1e-9, 1 / spread, 0.0)
    values, vectors = torch.linalg.eigh(covariance_of(view * scale))
    return scale[:, None] * ((vectors * (values + WHITENING_RIDGE).rsqrt()) @ vectors.T)


@dataclass(frozen=True)
class Whitener:
    """The change of coordinates `theta = centre + factor @ u` under which the proposal has unit covariance."""

    centre: Tensor
    factor: Tensor
    inverse: Tensor

    @classmethod
    def fit(cls, theta: Tensor) -> Whitener:
        """Fit to `theta` `(N, d)`, ignoring the far tails of a heavy-tailed proposal."""
        sample = thinned(theta, FIT_ROWS)
        median, scale = robust_scale(sample)
        sample = torch.clamp(sample, median - 6 * scale, median + 6 * scale)
        factor = cholesky(covariance_of(sample))
        inverse = torch.linalg.solve_triangular(factor, identity(len(factor)), upper=False)
        return cls(sample.mean(0), factor, inverse)

    def __call__(self, theta: Tensor) -> Tensor:
        """Whiten `theta` `(..., d)`."""
        return (theta.cpu().to(**HOST) - self.centre) @ self.inverse.T
