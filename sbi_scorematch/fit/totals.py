"""The score's moments for each pattern. The regression pools them, and patterns may differ widely in information."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, identity, inverse
from sbi_scorematch.fit.basis import CHUNK_ROWS
from sbi_scorematch.fit.means import FeatureMeans

__all__ = ["Scatter"]

PATTERN_ROWS = 6  # For each pattern, if that is more than was asked for.


@dataclass(frozen=True)
class Scatter:
    """How a sample of m simulated scores scatters about their means.

    Attributes:
        means: The regression.
        pooled: The score's covariance over all its rows, `(d, d)`.
        errors: The scores less their means, `(m, d)`.
        patterns: Their patterns, `(m,)`.
    """

    means: FeatureMeans
    pooled: Tensor
    errors: Tensor
    patterns: Tensor

    @classmethod
    def measure(cls, means: FeatureMeans, weights: Tensor, most: int, rng: np.random.Generator) -> Scatter:
        """For the score with `weights` `(K, d)`, on about `most` rows. One pattern needs none: it is the pool."""
        count = len(means.sizes)
        table = means.table.sample(max(most, PATTERN_ROWS * count), rng) if count > 1 else means.table.take(slice(0))
        table = table.take(means.sizes[table.patterns] > 1)  # A pattern's only row has no error.
        errors = weights.new_empty(len(table), weights.shape[1])
        for first in range(0, len(table), CHUNK_ROWS):
            chunk = slice(first, first + CHUNK_ROWS)
            errors[chunk] = means.errors(table.take(chunk)) @ weights
        return cls(means, means.score_covariance(weights), errors, table.patterns)

    @cached_property
    def relative(self) -> Tensor:
        """Each pattern's covariance `(P, d, d)`, in the coordinates in which the pooled one is the identity."""
        white = self.errors @ inverse(cholesky(self.pooled)).T
        sizes = torch.bincount(self.patterns, minlength=len(self.means.sizes))[:, None, None]
        sums = white.new_zeros(len(sizes), *self.pooled.shape)
        for rows, patterns in zip(white.split(CHUNK_ROWS), self.patterns.split(CHUNK_ROWS), strict=True):
            sums.index_add_(0, patterns, rows[:, :, None] * rows[:, None])
        return torch.where(sizes > 0, sums / sizes, identity(len(self.pooled)))

    def like(self, matrix: Tensor) -> Tensor:
        """The patterns' own versions `(P, d, d)` of a pooled information or covariance `(d, d)`."""
        factor = cholesky(matrix)
        return factor @ self.relative @ factor.T

    def slope(self, pooled: Tensor) -> Tensor:
        """The mean slope `(k, k)` of the observations' terms, given the `pooled` one `(d, d)` of the score.

        By the information identity, a pattern's slope is in proportion to its covariance.
        """
        window = self.means.window
        return window.total(self.like(self.pooled) @ inverse(self.pooled) @ pooled, window.patterns.shares)
