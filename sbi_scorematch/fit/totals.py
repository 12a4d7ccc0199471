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
from sbi_scorematch.simulation.table import group_sums

__all__ = ["Scatter"]

PATTERN_ROWS = 6  # For each pattern, if that is more than was asked for.
COEFFICIENT_ROWS = 20  # With fewer for each coefficient, the sample cannot correct a slope.


@dataclass(frozen=True)
class Scatter:
    """How a sample of m simulated scores scatters about their means.

    Attributes:
        means: The regression.
        pooled: The score's covariance over all its rows, `(d, d)`.
        weights: Of the score, `(K, d)`.
        errors: The scores less their means, `(m, d)`.
        places: Their rows' coordinates, `(m, d)`.
        patterns: Their patterns, `(m,)`.
    """

    means: FeatureMeans
    pooled: Tensor
    weights: Tensor
    errors: Tensor
    places: Tensor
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
        places = means.window.coordinates(table.theta, table.patterns)
        return cls(means, means.score_covariance(weights), weights, errors, places, table.patterns)

    @cached_property
    def relative(self) -> Tensor:
        """Each pattern's covariance `(P, d, d)`, in the coordinates in which the pooled one is the identity."""
        white = self.errors @ inverse(cholesky(self.pooled)).T
        own = self._means(white, white, slice(None))
        return own.where(self._sizes > 0, identity(len(self.pooled)))

    def like(self, matrix: Tensor) -> Tensor:
        """The patterns' own versions `(P, d, d)` of a pooled information or covariance `(d, d)`."""
        factor = cholesky(matrix)
        return factor @ self.relative @ factor.T

    def slope(self, pooled: Tensor) -> Tensor:
        """The mean slope `(k, k)` of the observations' terms, given the `pooled` one `(d, d)` of the score.

        By the information identity, a pattern's slope is in proportion to its covariance. Whatever both halves of the
        sample show beyond that is added, since a poor score breaks the identity.
        """
        window = self.means.window
        shares = window.patterns.shares
        slopes = self.like(self.pooled) @ inverse(self.pooled) @ pooled
        total = window.total(slopes, shares)
        if len(self.errors) < COEFFICIENT_ROWS * len(total):
            return total

        first, second = self._excess_slopes(slopes - pooled - self.means.tilts(self.weights))
        whiten = inverse(cholesky(window.total(self.like(self.pooled), shares)))
        one = whiten @ first @ whiten.T
        other = whiten @ second @ whiten.T
        # The halves' product estimates the excess's square without its noise, and their mean's square with it.
        reliability = (one * other).sum() / ((one + other) / 2).square().sum()
        return total + reliability.nan_to_num(0.0).clamp(0, 1) * (first + second) / 2

    def _excess_slopes(self, expected: Tensor) -> list[Tensor]:
        """By each half of the sample, the slope `(k, k)` of the errors beyond the `expected` ones `(P, d, d)`."""
        window = self.means.window
        shares = window.patterns.shares
        middles = group_sums(self.places, self.patterns, len(shares)) / self._sizes[:, 0].clamp(min=1)
        centred = self.places - middles[self.patterns]
        levers = centred @ inverse(centred.T @ centred / len(centred))
        excess = self.errors - (expected[self.patterns] @ centred[:, :, None])[:, :, 0]
        return [window.total(2 * self._means(excess, levers, slice(half, None, 2)), shares) for half in (0, 1)]

    @cached_property
    def _sizes(self) -> Tensor:
        return torch.bincount(self.patterns, minlength=len(self.means.sizes))[:, None, None]

    def _means(self, left: Tensor, right: Tensor, rows: slice) -> Tensor:
        """By pattern, the sums `(P, d, d)` of some `rows`' outer products, over the number of all its rows."""
        sums = left.new_zeros(len(self._sizes), left.shape[1], right.shape[1])
        chunks = [part[rows].split(CHUNK_ROWS) for part in (left, right, self.patterns)]
        for one, other, patterns in zip(*chunks, strict=True):
            sums.index_add_(0, patterns, one[:, :, None] * other[:, None])
        return sums / self._sizes.clamp(min=1)
