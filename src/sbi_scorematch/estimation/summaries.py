"""Generic features of an observation, for comparing simulations with the data without any training."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from sbi_scorematch._common import covariance_of, host, standard_normal, thinned
from sbi_scorematch.score.standardize import robust_scale
from sbi_scorematch.simulation.table import group_means

__all__ = ["Summaries"]

FIT_ROWS = 5000
MAX_COLUMNS = 32  # Wider observations are averaged down to this many columns.
RICH_COLUMNS = 8  # Up to this many, each column also gets features of its shape.
MIN_SPREAD = 0.05  # Keeps a feature that is constant in the data from dominating every distance.
CHUNK_VALUES = 500_000


class Summaries:
    """Slowly growing features of each column, and bounded random features of their combinations.

    They are whitened on the data, whose mean maps to zero: the squared norm of a sample's mean is its
    misfit, in units of one observation's variance.

    Attributes:
        count: The observations that the features were fitted to.
        variance: About the sum of the features' variances.
        allowance: The most misfit that the data's own sampling noise could plausibly cause.
    """

    def __init__(self, data: Tensor, rng: np.random.Generator) -> None:
        columns = host(thinned(data, FIT_ROWS)).flatten(1)
        self._data = columns[rng.integers(len(columns), size=min(max(CHUNK_VALUES // columns.shape[1], 64), 4096))]
        self._median, self._scale = robust_scale(columns)
        pooled = self._pool(columns)
        width = pooled.shape[1]
        count = 0 if width == 1 else min(8 * width, 24)
        self._directions = 0.9 * standard_normal(rng, width, count) / width**0.5
        self._phases = torch.from_numpy(rng.uniform(0, 2 * np.pi, count))
        features = self._features(pooled)
        self._mean, spread = features.mean(0), features.std(0).clamp(min=MIN_SPREAD)
        values, vectors = torch.linalg.eigh(covariance_of(features / spread))
        ridge = 0.05 + features.shape[1] / len(features)
        self._whitening = vectors * (values + ridge).rsqrt() / spread[:, None]
        self.count, self.variance = len(features), float((values / (values + ridge)).sum()) + 1
        self.allowance = (3 * features.shape[1] + 20) / len(features)

    def __call__(self, x: Tensor) -> Tensor:
        """The features `(N, K)` of `x` `(N, ...)`."""
        parts = x.flatten(1).split(max(CHUNK_VALUES // x[0].numel(), 1))
        return torch.cat([(self._features(self._pool(host(part))) - self._mean) @ self._whitening for part in parts])

    def misfit(self, x: Tensor) -> float:
        """How far the distribution of the sample `x` is from the data's, less the sample's own noise."""
        if len(x) < 2:  # The simulator fails there.
            return math.inf
        features = self(x)
        return float(features.mean(0).square().sum() - features.var(0).sum() / len(x))

    def coarse(self, x: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, float]:
        """Each sample's location and log spread, less the data's. These stay informative at any distance.

        Args:
            x: Observations `(N, ...)`, with each sample's rows adjacent.
            labels: Their samples, `(N,)`.

        Returns:
            The locations `(G, k)`, the log spreads `(G, k)`, and the squared norm that noise gives the latter.
        """
        columns = host(x).flatten(1)
        scale = (columns - self._median).abs().median(0).values.maximum(self._scale)

        def describe(rows: Tensor, labels: Tensor) -> list[Tensor]:
            same = (labels == labels.roll(1))[:, None]
            views = (
                torch.asinh((rows - self._median) / scale),
                same * (rows - rows.roll(1, 0)).abs() / self._scale,
            )
            width = min(rows.shape[1], MAX_COLUMNS // 2)
            location, steps = (group_means(functional.adaptive_avg_pool1d(view, width), labels)[0] for view in views)
            return [location, (steps + MIN_SPREAD).log()]

        size = round(len(labels) / (int(labels.max()) + 1))
        observed = describe(self._data, torch.arange(len(self._data), device="cpu") // size)
        location, spread = (ours - data.mean(0) for ours, data in zip(describe(columns, labels), observed, strict=True))
        return location, spread, float(observed[1].var(0).sum())

    def _pool(self, columns: Tensor) -> Tensor:
        z = torch.from_numpy(np.arcsinh(((columns - self._median) / self._scale).clamp(-1e30, 1e30).numpy()))
        if z.shape[1] <= MAX_COLUMNS:
            return z
        # Levels, sizes and roughness survive averaging, so long series and images keep some signal.
        views = (z, z.abs(), z.diff(dim=1).abs())
        return torch.cat([functional.adaptive_avg_pool1d(view, MAX_COLUMNS // 4) for view in views], 1)

    def _features(self, z: Tensor) -> Tensor:
        features = [z, (1 + z.square()).sqrt(), torch.cos(z @ self._directions + self._phases)]
        if z.shape[1] <= RICH_COLUMNS:
            features += [torch.tanh(3 * z), (-2 * z.square()).exp(), z * (-z.square()).exp()]
        return torch.cat(features, 1)
