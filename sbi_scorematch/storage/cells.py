"""The score of a regression in a file of format 5. No fit makes one now.

Its patterns were grouped into *cells*. Within one, the score is a weighted sum of features whose weights are linear in
the pattern's context.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch._common import HOST
from sbi_scorematch.features.choice import AnyFeatures, in_chunks
from sbi_scorematch.features.residuals import Residuals
from sbi_scorematch.fit.frozen import ConstantScore
from sbi_scorematch.inputs.coefficients import ParameterMap

__all__ = ["Cell", "CellBasis", "CellScore", "RegressionScore"]

CHUNK_ROWS = 16_384


@dataclass(frozen=True)
class CellBasis:
    """Any features of an observation's residual, with the fields of `Residuals`, then the `features` of itself."""

    features: AnyFeatures
    residual_features: AnyFeatures | None
    location: Tensor
    log_scale: Tensor

    def __call__(self, x: Tensor, context: Tensor) -> Tensor:
        """The values `(N, K)`, in contexts `(N, L)` that start with a one."""
        values = in_chunks(self.features, x)
        if self.residual_features is None:
            return values
        residuals = Residuals(self.residual_features, self.location, self.log_scale)
        return torch.cat([residuals(x, context[:, 1 : len(self.location)]), values], 1)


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
        scores = torch.empty(len(x), self.cells[0].weights.shape[2], **HOST)
        membership = self.membership[patterns]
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
