"""The observations' terms of an estimating equation. This is the one place that knows how they depend."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch.fit.solve import Solution
from sbi_scorematch.inputs.data import Data

__all__ = ["Terms", "multipliers", "usual_lags"]


@dataclass(frozen=True)
class Terms:
    """One term `(n, d)` for each row of `data`."""

    values: Tensor
    data: Data

    @classmethod
    def at_root(cls, solution: Solution) -> Terms:
        """The terms of a solved equation."""
        return cls(solution.equation.terms(solution.theta, solution.encoded()), solution.data)

    def sums(self) -> Tensor:
        """The centred terms, added up within any clusters."""
        sums, groups = self.values - self.values.mean(0), self.data.groups
        return sums if groups is None else sums.new_zeros(self.data.units, sums.shape[1]).index_add_(0, groups, sums)

    def covariance(self) -> Tensor:
        """n times the covariance `(d, d)` of their mean: over clusters, and with Bartlett's weights over lags."""
        sums, span = self.sums(), (self.data.lags or 0) + 1
        if span > 1:  # The outer products of moving sums have exactly those weights.
            totals = torch.nn.functional.pad(sums, (0, 0, span, span - 1)).cumsum(0)
            sums = (totals[span:] - totals[:-span]) / span**0.5
        return sums.T @ sums / len(self.values) * _correction(self.data)

    def plug_in_lags(self) -> int:
        """Lags enough for the most persistent term, by the rules of Andrews (1991) and of Newey and West (1994)."""
        sums = self.sums()
        size, pilot = len(sums), min(usual_lags(len(sums)), len(sums) - 1)
        products = torch.stack([(sums[lag:] * sums[:-lag]).sum(0) for lag in range(1, pilot + 1)])
        correlations = (products / sums.square().sum(0)).nan_to_num(0.0)
        first = correlations[0].clamp(0, 0.97)
        total = (
            2
            * torch.arange(1, pilot + 1, device="cpu").double()
            @ correlations
            / (1 + 2 * correlations.sum(0)).clamp(min=1)
        )
        persistence = float((2 * first / (1 - first**2)).maximum(total).max())
        return max(min(math.ceil(1.1447 * (persistence**2 * size) ** (1 / 3)), size // 4), pilot, 1)


def usual_lags(size: int) -> int:
    """Newey and West's rule of thumb."""
    return int(4 * (size / 100) ** (2 / 9))


def multipliers(data: Data, rng: np.random.Generator, count: int) -> Tensor:
    """Exp(1) bootstrap weights `(count, n)`, each row scaled to sum to one, which does not move its root.

    A cluster shares its weight. Over lags they are moving sums, whose correlations are Bartlett's weights.
    """
    lags = data.lags or 0
    weights = torch.from_numpy(rng.standard_gamma(1 / (lags + 1), (count, data.units + lags)))
    weights = weights.unfold(1, lags + 1, 1).sum(2)
    weights = weights if data.groups is None else weights[:, data.groups]
    return weights / weights.sum(1, keepdim=True)


def _correction(data: Data) -> float:
    """The clusters' sums add up to zero, which leaves them one degree of freedom short."""
    return 1.0 if data.groups is None else data.units / (data.units - 1)
