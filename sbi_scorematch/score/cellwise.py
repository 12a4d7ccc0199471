"""The score of a regression: each row's own, for its own parameters, carried to the coefficients by the chain rule.

Patterns that lie close together form a *cell*. Within one, the score is a weighted sum of features whose weights are
linear in the pattern's *context*: its parameters, covariates and gaps. Its size does not depend on the coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch._common import HOST
from sbi_scorematch.model.coefficients import ParameterMap
from sbi_scorematch.score.choice import AnyFeatures, in_chunks
from sbi_scorematch.score.frozen import ConstantScore

__all__ = ["Cell", "CellScore", "RegressionScore"]

CHUNK_ROWS = 16_384


@dataclass(frozen=True)
class Cell:
    """K `features`, and their `weights` `(K, L, d)` for each of L values of a context."""

    features: AnyFeatures
    weights: Tensor

    def __call__(self, x: Tensor, context: Tensor) -> Tensor:
        """The scores `(N, d)` of `x` in contexts `(N, L)`, but for a constant in each pattern."""
        values = in_chunks(self.features, x).double() @ self.weights.flatten(1)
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
