"""How the units' terms depend on one another. This is the one place that knows of clusters and lags."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch.inputs.data import Data
from sbi_scorematch.simulation.table import group_sums

__all__ = ["cluster_sums", "long_run_covariance", "multipliers", "plug_in_lags", "usual_lags"]


def cluster_sums(terms: Tensor, data: Data) -> Tensor:
    """The `terms` `(U, k)` less their mean, added up within any clusters."""
    centred = terms - terms.mean(0)
    return centred if data.groups is None else group_sums(centred, data.groups, data.num_clusters)


def long_run_covariance(terms: Tensor, data: Data) -> Tensor:
    """U times the covariance `(k, k)` of the mean of `terms`: over clusters, and with Bartlett's weights over lags."""
    sums = cluster_sums(terms, data)
    span = (data.lags or 0) + 1
    if span > 1:  # The outer products of moving sums have exactly those weights.
        totals = torch.nn.functional.pad(sums, (0, 0, span, span - 1)).cumsum(0)
        sums = (totals[span:] - totals[:-span]) / span**0.5
    covariance = sums.T @ sums / len(terms)
    # The clusters' sums add up to zero, which leaves them one degree of freedom short.
    return covariance if data.groups is None else covariance * data.num_clusters / (data.num_clusters - 1)


def plug_in_lags(terms: Tensor, data: Data) -> int:
    """Lags enough for the most persistent term, by the rules of Andrews (1991) and of Newey and West (1994)."""
    sums = cluster_sums(terms, data)
    size = len(sums)
    pilot = min(usual_lags(size), size - 1)
    products = torch.stack([(sums[lag:] * sums[:-lag]).sum(0) for lag in range(1, pilot + 1)])
    correlations = (products / sums.square().sum(0)).nan_to_num(0.0)
    first = correlations[0].clamp(0, 0.97)
    lags = torch.arange(1, pilot + 1, device="cpu").double()
    total = 2 * lags @ correlations / (1 + 2 * correlations.sum(0)).clamp(min=1)
    persistence = float((2 * first / (1 - first**2)).maximum(total).max())
    return max(min(math.ceil(1.1447 * (persistence**2 * size) ** (1 / 3)), size // 4), pilot, 1)


def usual_lags(size: int) -> int:
    """Newey and West's rule of thumb."""
    return int(4 * (size / 100) ** (2 / 9))


def multipliers(data: Data, rng: np.random.Generator, count: int) -> Tensor:
    """Exp(1) bootstrap weights `(count, U)`, each row scaled to sum to one, which does not move its root.

    A cluster shares its weight. Over lags they are moving sums, whose correlations are Bartlett's weights.
    """
    lags = data.lags or 0
    weights = torch.from_numpy(rng.standard_gamma(1 / (lags + 1), (count, data.num_clusters + lags)))
    weights = weights.unfold(1, lags + 1, 1).sum(2)
    weights = weights if data.groups is None else weights[:, data.groups]
    return weights / weights.sum(1, keepdim=True)
