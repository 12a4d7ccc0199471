"""The observations' terms of an estimating equation. This is the one place that knows how they depend."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch.fitting.solve import Solution
from sbi_scorematch.model.data import Data

__all__ = ["Terms", "multipliers"]


@dataclass(frozen=True)
class Terms:
    """One term `(n, d)` for each row of `data`."""

    values: Tensor
    data: Data

    @classmethod
    def at_root(cls, solution: Solution) -> Terms:
        """The terms of a solved equation."""
        return cls(solution.equation.terms(solution.theta, solution.encoded()), solution.data)

    def covariance(self) -> Tensor:
        """n times the covariance `(d, d)` of their mean: over clusters, and with Bartlett's weights over lags."""
        sums, groups = self.values - self.values.mean(0), self.data.groups
        if groups is not None:
            sums = sums.new_zeros(int(groups.max()) + 1, sums.shape[1]).index_add_(0, groups, sums)
        total = sums.T @ sums
        for lag in range(1, min(self.data.lags + 1, len(sums))):
            cross = sums[lag:].T @ sums[:-lag] * (1 - lag / (self.data.lags + 1))
            total += cross + cross.T
        return total / len(self.values)


def multipliers(data: Data, rng: np.random.Generator, count: int) -> Tensor:
    """Exp(1) bootstrap weights `(count, n)`, each row scaled to sum to one, which does not move its root.

    A cluster shares its weight. Over lags they are moving sums, whose correlations are Bartlett's weights.
    """
    units, span = len(data) if data.groups is None else int(data.groups.max()) + 1, data.lags + 1
    weights = torch.from_numpy(rng.standard_gamma(1 / span, (count, units + data.lags))).unfold(1, span, 1).sum(2)
    weights = weights if data.groups is None else weights[:, data.groups]
    return weights / weights.sum(1, keepdim=True)
