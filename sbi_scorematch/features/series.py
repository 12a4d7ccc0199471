"""Features of a series: sums along time of a curve of the present times a curve of the past.

A series' score is a sum of terms `s(x_t, past_t)`, each of mean zero given its past. So the present enters through
its *innovation*: its distance from a prediction, over a predicted scale. Both predictions are regressions on lags and
on moving averages at several rates, which reach far into the past at a fixed cost.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor
from torch.nn import functional

from sbi_scorematch._common import host
from sbi_scorematch.features.standardize import robust_scale
from sbi_scorematch.features.whitening import least_squares, orthonormal

__all__ = ["SeriesFeatures"]

LAGS = 8  # For one column. Several columns share them.
ROUGH_LAGS = 3
LEVEL_RATES = (0.75, 0.95)
SCALE_RATES = (0.4, 0.7, 0.83, 0.9, 0.95, 0.985)
SIZE_RATES = (0.97, 0.88, 0.65)
ROUGH_RATES = (0.6, 0.93)
PLACES = (-1.0, 0.0, 1.0)  # Of smooth steps, in robust deviations.
LINEAR_RANGE = 25.0  # In deviations. Beyond, values grow as logarithms.
ROUGH_RANGE = 1.5
FIT_STEPS = 100_000
SCALE_ITERATIONS = 4
MAX_COVARIATES = 24  # With their lags and averages.


class _Curves(NamedTuple):
    """Curves `(N, k, T)` of the present, and of the past as it predicts the level and the scale."""

    present: Tensor
    level: Tensor
    scale: Tensor


@dataclass(frozen=True)
class SeriesFeatures:
    """Features of series `(N, T, ...)` with p values a step. A gap adds nothing to the sums.

    Attributes:
        rough: Whether to use fewer curves, which grow only as logarithms.
        shifts: A column with a positive one is read as `log(x + shift)`, `(p,)`.
        median: Of the columns as read, then as given, `(2 p,)`.
        scale: Their robust scales, `(2 p,)`.
        level_weights: Predict each column from the past, `(a, p)`.
        error_scale: The robust scales of that prediction's errors, `(p,)`.
        variance_weights: Predict those errors' variances from moving averages of their squares, `(p, r)`.
        scale_weights: Predict the logarithms of the variances from that and from other curves, `(b, p)`.
        mixing: The three matrices that make each kind of `_Curves` orthonormal.
        products: The numbers of the present and the past curve of each feature, `(K, 2)`.
    """

    rough: bool
    shifts: Tensor
    median: Tensor
    scale: Tensor
    level_weights: Tensor
    error_scale: Tensor
    variance_weights: Tensor
    scale_weights: Tensor
    mixing: tuple[Tensor, ...]
    products: Tensor

    @classmethod
    def fit(cls, x: Tensor, most: int, *, rough: bool = False) -> SeriesFeatures:
        """Fit the predictions to the sample `x`, and choose about `most` products."""
        x = x[: max(FIT_STEPS // x.shape[1], 1)]
        raw = host(x).reshape(len(x) * x.shape[1], -1)
        none = torch.empty(0, device="cpu")
        shifts = torch.stack([_shift(column[~column.isnan()]) for column in raw.T])
        fitted = cls(rough, shifts, *robust_scale(_readings(raw, shifts)), none, none, none, none, (), none)

        values, seen = fitted._values(x)
        inputs = _steps(fitted._level_inputs(values, seen), seen)
        width = len(shifts)
        ridge = 1e-6 + 0.1 * (inputs.shape[1] / len(inputs)) ** 2
        weights = least_squares(inputs, _steps(values[:, :width], seen), ridge)
        errors = _steps(values[:, :width], seen) - inputs @ weights
        fitted = replace(fitted, level_weights=weights, error_scale=errors.abs().mean(0).clamp(min=1e-5) * 1.25)

        level, errors = fitted._errors(values, seen)
        squares = _steps(errors, seen).square()
        if not rough:
            columns = zip(fitted._variances(errors).unbind(1), squares.T, strict=True)
            weights = torch.stack([_variance_weights(_steps(inputs, seen), own) for inputs, own in columns])
            fitted = replace(fitted, variance_weights=weights)
        inputs = _steps(fitted._scale_inputs(level, errors), seen)
        weights = inputs.new_zeros(inputs.shape[1], width)
        # Start from the moving averages' own prediction. From zero, calm stretches would take many more steps.
        weights[1 : 1 + width].fill_diagonal_(float(not rough))
        for _ in range(0 if rough else SCALE_ITERATIONS):  # Fisher scoring for a normal's variance.
            weights += least_squares(inputs, (squares * (-inputs @ weights).exp() - 1).clamp(max=15), ridge)
        fitted = replace(fitted, scale_weights=weights)

        mixing = tuple(orthonormal(_steps(curves, seen)) for curves in fitted._curves(values, seen))
        products = _products([matrix.shape[1] for matrix in mixing], width)
        return replace(fitted, mixing=mixing, products=products[: max(most, 24)])

    def __call__(self, x: Tensor) -> Tensor:
        """The features `(N, K)`, in float32 on the CPU."""
        values, seen = self._values(x)
        present, level, scale = self._curves(values, seen)
        present = self.mixing[0].T @ present * seen.all(1, keepdim=True)
        sums = torch.cat([present @ level.mT @ self.mixing[1], present @ scale.mT @ self.mixing[2]], 2)
        return sums[:, self.products[:, 0], self.products[:, 1]] / x.shape[1]

    def with_covariates(self, x: Tensor, covariates: Tensor) -> Tensor:
        """Further features `(N, K)`: innovations and their sizes, times the `covariates` `(N, T, c)` and their past."""
        values, seen = self._values(x)
        present = self._curves(values, seen).present[:, 1 : 1 + 2 * len(self.shifts)] * seen.all(1, keepdim=True)
        now = covariates.mT.contiguous()
        past = torch.cat([now, _lag(now), _average(now, LEVEL_RATES[0])], 1)[:, :MAX_COVARIATES]
        return (present @ past.mT).flatten(1) / x.shape[1]

    def steps(self, x: Tensor, weights: Tensor) -> Tensor:
        """What each step adds to the features times `weights` `(K, d)`, as `(N, T, d)`."""
        values, seen = self._values(x)
        present, level, scale = self._curves(values, seen)
        now = self.mixing[0]
        past = torch.block_diag(*self.mixing[1:])
        # The weights of the products of the curves, as they are before their mixing.
        forms = now[:, self.products[:, 0]] * weights.T[:, None].float() @ past[:, self.products[:, 1]].T
        present = present * seen.all(1, keepdim=True)
        curves = torch.cat([level, scale], 1)
        return torch.stack([(form @ curves * present).sum(1) for form in forms], 2).double() / x.shape[1]

    def _values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Both standardised readings `(N, 2 p, T)`, with the last value carried over a gap; and which were seen."""
        raw = host(x).reshape(len(x), x.shape[1], -1)
        values = ((_readings(raw, self.shifts) - self.median) / self.scale).clamp(-1e15, 1e15).float().mT.contiguous()
        seen = ~values.isnan()
        if not seen.all():
            last = (torch.arange(x.shape[1], device="cpu") * seen).cummax(2).values
            values = values.nan_to_num(0.0).gather(2, last)
        return self._bent(values), seen[:, : len(self.shifts)]

    def _bent(self, values: Tensor) -> Tensor:
        reach = ROUGH_RANGE if self.rough else LINEAR_RANGE
        line = values / reach
        return (line.abs() + line.square().add_(1).sqrt_()).log_().copysign_(line).mul_(reach)

    def _level_inputs(self, values: Tensor, seen: Tensor) -> Tensor:
        """A constant, lags, curves of the last values, moving averages and the time, `(N, a, T)`."""
        width = len(self.shifts)
        length = values.shape[2]
        y = values[:, :width]
        last = _lag(values)
        count = max((ROUGH_LAGS if self.rough else LAGS) // width, 2)
        lags = [_lag(y, lag) for lag in range(1, count + 1)]
        parts = [torch.ones_like(y[:, :1]), *lags[:2], _size(lags[0]), *lags[2:], _average(y, LEVEL_RATES[-1])]
        if not self.rough:
            time = torch.arange(length, dtype=y.dtype, device="cpu")
            clock = torch.stack([0.7**time, *((math.pi * k * time / length).cos() for k in (1, 2))])
            parts += [_average(y, LEVEL_RATES[0]), *_smooth_steps(lags[0]), last[:, width:], lags[1].tanh()]
            parts += [lags[1].tanh() * _size(lags[0]), _size(lags[1]), clock.expand(len(y), -1, -1)]
            parts.append(_lag(~seen * y))
        return torch.cat(parts, 1)

    def _errors(self, values: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs of the level's prediction, and its standardised errors `(N, p, T)`."""
        level = self._level_inputs(values, seen)
        errors = (values[:, : len(self.shifts)] - self.level_weights.T @ level) / self.error_scale[:, None]
        return level, errors * seen

    def _variances(self, errors: Tensor) -> Tensor:
        """A constant and moving averages of the errors' squares, `(N, p, r, T)`. Each starts at one."""
        squares = errors.square().clamp_(max=1e6) - 1
        averages = [_average(squares, rate).add_(1) for rate in SCALE_RATES]
        return torch.stack([torch.ones_like(errors), *averages], 2)

    def _scale_inputs(self, level: Tensor, errors: Tensor) -> Tensor:
        """A constant, curves of the errors' earlier sizes, and the predicted level, `(N, b, T)`."""
        size = _size(errors) - 0.5
        parts = [level[:, :1]]
        if self.rough:
            return torch.cat([*parts, _lag(size), *(_average(size, rate) for rate in ROUGH_RATES)], 1)
        variances = self._variances(errors)
        predicted = self.level_weights.T @ level
        variance = self.variance_weights[:, None] @ variances
        logs = variance[:, :, 0].log()
        signs = errors.tanh()
        parts += [logs, (variances / variance).clamp_(max=30).transpose(1, 2).flatten(1, 2), _lag(size), predicted]
        parts += [*(_average(size, rate) for rate in SIZE_RATES), logs.square(), predicted.square(), _lag(signs)]
        start = 0.9 ** torch.arange(size.shape[2], device="cpu").expand(len(size), 1, -1)
        return torch.cat([*parts, _average(signs, SIZE_RATES[1]), start], 1)

    def _curves(self, values: Tensor, seen: Tensor) -> _Curves:
        level, errors = self._errors(values, seen)
        scale = self._scale_inputs(level, errors)
        width = len(self.shifts)
        precision = (self.scale_weights.T @ scale).mul_(-0.5).clamp_(-5, 5).exp_()
        z = self._bent(errors * precision)
        y = values[:, :width]
        first, second = torch.triu_indices(width, width, 1, device="cpu")
        if self.rough:
            present = [z, _size(z), z[:, first] * z[:, second], _size(y), y, (2 * z).tanh()]
        else:
            present = [z * precision, z.square(), z[:, first] * z[:, second], _size(z), z, z.tanh()]
            present += [*_smooth_steps(y), values[:, width:], z.square().add_(0.05).log_()]
            # A hidden state acts through the prediction of the level, and not only in proportion to it.
            predicted = self.level_weights.T @ level
            level = torch.cat([level[:, :1], predicted, predicted.square(), (2 * predicted).tanh(), level[:, 1:]], 1)
        return _Curves(torch.cat([level[:, :1], *present], 1), level, scale)


def _products(sizes: list[int], width: int) -> Tensor:
    """Pairs of curves, the likeliest to matter first: each present curve alone; innovations with what predicts the
    level, and their squares with what predicts the scale; then the rest."""
    present, level, scale = sizes

    def rank(pair: tuple[int, int]) -> float:
        kind = (pair[0] - 1) // width
        past = pair[1] - level * (pair[1] >= level)
        return past * (1 if kind == (pair[1] >= level) else 3 + kind / 3) + 0.5 * kind

    pairs = [(now, past) for now in range(1, present) for past in range(level + scale) if past != level]
    return torch.from_numpy(np.array(sorted(pairs, key=rank) or [(0, 0)]))


def _variance_weights(averages: Tensor, squares: Tensor) -> Tensor:
    """Positive weights of `averages` `(N, r)` that predict `squares` `(N,)`, by reweighted least squares."""
    averages = averages.double()
    squares = squares.double()
    weights = averages.new_full(averages.shape[1:], 1 / averages.shape[1])
    for _ in range(SCALE_ITERATIONS):
        variance = averages @ weights
        rows = torch.cat([averages / variance[:, None], (squares / variance).clamp(max=30)[:, None]], 1)
        triangle = torch.linalg.qr(rows, mode="r").R.numpy()
        weights = torch.from_numpy(optimize.nnls(triangle[:, :-1], triangle[:, -1])[0]) + 1e-4
    return weights.float()


def _shift(column: Tensor) -> Tensor:
    """For a skewed column of no negative values, a small value of its own; otherwise zero."""
    positive = column[column > 0]
    if len(positive) < 2 or column.min() < 0:
        return column.new_zeros(())
    shift = positive.quantile(0.01) / 2
    logs, plain = (
        ((part - part.mean()) ** 3).mean().abs() / part.std() ** 3 for part in ((column + shift).log(), column)
    )
    return shift * (logs < plain)


def _readings(raw: Tensor, shifts: Tensor) -> Tensor:
    read = torch.where(shifts > 0, (raw.clamp(min=0) + shifts).log(), raw) if shifts.any() else raw
    return torch.cat([read, raw], -1)


def _steps(curves: Tensor, seen: Tensor) -> Tensor:
    """Curves `(N, k, T)` as a row for each step that has no gap."""
    return curves.mT[seen.all(1)]


def _lag(values: Tensor, lag: int = 1) -> Tensor:
    return functional.pad(values, (lag, 0))[..., : values.shape[-1]]


def _average(values: Tensor, rate: float) -> Tensor:
    """The exponential moving average of the earlier values."""
    from scipy import signal  # It takes a fifth of the package's time to import.

    forward, back = np.array([[0, 1 - rate], [1, -rate]], np.float32)
    return torch.from_numpy(signal.lfilter(forward, back, values.numpy()))


def _size(values: Tensor) -> Tensor:
    return values.square().add_(1).log_()


def _smooth_steps(values: Tensor) -> list[Tensor]:
    return [(values - place).mul_(3).sigmoid_() for place in PLACES]
