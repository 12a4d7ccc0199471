"""The score of a regression: each row's own, for its own parameters, carried to the coefficients by the chain rule.

Patterns that lie close together form a *cell*. Within one, the score is a weighted sum of features whose weights are
linear in the pattern's *context*: its parameters, covariates and gaps. Its size does not depend on the coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_scorematch._common import HOST
from sbi_scorematch.model.coefficients import ParameterMap
from sbi_scorematch.score.choice import AnyFeatures, in_chunks
from sbi_scorematch.score.frozen import ConstantScore
from sbi_scorematch.score.gaps import row_features
from sbi_scorematch.score.series import SeriesFeatures
from sbi_scorematch.score.whitening import least_squares

__all__ = ["Cell", "CellBasis", "CellScore", "RegressionScore"]

CHUNK_ROWS = 16_384
EXPLAINED = 0.9  # Residuals are used if they are smaller than this share of the deviations from the median.


@dataclass(frozen=True)
class CellBasis:
    """Features of an observation's residual in its context, then of the observation itself.

    Patterns may differ by far more than their noise. Only a residual then shows that noise, and so its parameters.

    Attributes:
        features: Of the observation.
        residual_features: Of its residual, if it has one.
        location: The coefficients `(L, p)` of each value's mean in the context.
        log_scale: Those of the logarithm of its mean absolute deviation.
    """

    features: AnyFeatures
    residual_features: AnyFeatures | None = None
    location: Tensor | None = None
    log_scale: Tensor | None = None

    @classmethod
    def fit(cls, features: AnyFeatures, x: Tensor, context: Tensor, most: int, *, rough: bool) -> CellBasis:
        """Add residuals to `features`, for a sample of plain rows `x` `(N, ...)` in contexts `(N, L)`."""
        values = x.flatten(1).double()
        values = torch.where(values.isnan(), values.nanmedian(0).values.nan_to_num(0.0), values)
        location = torch.stack([_robust_line(context, column) for column in values.T], 1)
        sizes = (values - context @ location).abs()
        binary = ((values == values.amin(0)) | (values == values.amax(0))).all(0)
        if (binary | (sizes.mean(0) >= EXPLAINED * (values - values.median(0).values).abs().mean(0))).all():
            return cls(features)
        log_scale = least_squares(context, (sizes + 0.3 * sizes.median(0).values + 1e-300).log()).double()
        basis = cls(features, None, location, log_scale)
        return replace(basis, residual_features=row_features(basis._residuals(x, context), most, rough=rough))

    def __call__(self, x: Tensor, context: Tensor) -> Tensor:
        """The values `(N, K)`, in float32 on the CPU."""
        values = in_chunks(self.features, x)
        if self.residual_features is None:
            return values
        return torch.cat([in_chunks(self.residual_features, self._residuals(x, context)), values], 1)

    def _residuals(self, x: Tensor, context: Tensor) -> Tensor:
        assert self.location is not None and self.log_scale is not None
        context = context[:, : len(self.location)]
        return (x.flatten(1) - context @ self.location) / (context @ self.log_scale).exp()


def _robust_line(context: Tensor, column: Tensor) -> Tensor:
    """Least squares, with outliers pulled in to the line before."""
    line, target = context.new_zeros(context.shape[1]), column - column.median()
    for _ in range(3):
        errors = target - context @ line
        reach = 3 * errors.abs().quantile(0.75)
        line += least_squares(context, errors.clamp(-reach, reach) if reach > 0 else errors)
    line[0] += column.median()
    return line


@dataclass(frozen=True)
class Cell:
    """K functions of an observation, and their `weights` `(K, L, d)` for each of L values of a context."""

    basis: CellBasis
    weights: Tensor

    def __call__(self, x: Tensor, context: Tensor) -> Tensor:
        """The scores `(N, d)` of `x` in contexts `(N, L)`, but for a constant in each pattern."""
        values = self.basis(x, context).double() @ self.weights.flatten(1)
        return (values.unflatten(1, self.weights.shape[1:]) * context[:, : self.weights.shape[1], None]).sum(1)


@dataclass(frozen=True)
class CellScore:
    """The `cells`, the `membership` `(P,)` of each pattern, and its `context` `(P, L)`, which starts with a one."""

    cells: tuple[Cell, ...]
    membership: Tensor
    context: Tensor

    def __call__(self, x: Tensor, patterns: Tensor) -> Tensor:
        """The scores `(N, d)` of `x` in these `patterns`, but for a constant in each."""
        scores, membership = torch.empty(len(x), self.cells[0].weights.shape[2], **HOST), self.membership[patterns]
        for number, cell in enumerate(self.cells):
            for rows in (membership == number).nonzero()[:, 0].split(CHUNK_ROWS):
                if len(rows):
                    scores[rows] = cell(x[rows], self.context[patterns[rows]])
        return scores


@dataclass(frozen=True)
class RegressionScore(ConstantScore):
    """The score for the coefficients.

    Attributes:
        score: The patterns' scores.
        levels: Their means under the model, `(P, d)`.
        factors: The derivatives of their coordinates in their predictors, `(P, d)`.
        mapping: From the coefficients to the patterns' parameters.
        patterns: Of the observations, `(n,)`.
    """

    score: CellScore
    levels: Tensor
    factors: Tensor
    mapping: ParameterMap
    patterns: Tensor

    def encode(self, x: Tensor) -> Tensor:
        """The host scores `(m n, k)` of m whole data sets `x` `(m n, ...)`, one after the other."""
        patterns = self.patterns.repeat(len(x) // len(self.patterns))
        scores = (self.score(x, patterns) - self.levels[patterns]) * self.factors[patterns]
        return self.mapping.take(self.patterns).pull_back(scores.unflatten(0, (-1, len(self.patterns)))).flatten(0, 1)

    def steps(self, x: Tensor) -> Tensor:
        """As `FrozenScore.steps`, for whole data sets as in `encode`."""
        parts, score = [], self.score
        for own, pattern in zip(x.unflatten(0, (-1, len(self.patterns))).unbind(1), self.patterns, strict=True):
            cell = score.cells[score.membership[pattern]]
            if not isinstance(cell.basis.features, SeriesFeatures):
                return self.encode(x)[:, None]
            weights = score.context[pattern, : cell.weights.shape[1]] @ cell.weights * self.factors[pattern]
            parts.append(cell.basis.features.steps(own, weights))
        steps = self.mapping.take(self.patterns).pull_back(torch.stack(parts, 2).flatten(0, 1))
        return steps.unflatten(0, (-1, x.shape[1])).transpose(1, 2).flatten(0, 1)
