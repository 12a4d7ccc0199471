"""The K functions of an observation that the score at a window's centre is a weighted sum of."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch.features.choice import AnyFeatures, in_chunks
from sbi_scorematch.features.residuals import Residuals
from sbi_scorematch.features.rows import Features, steady
from sbi_scorematch.features.series import SeriesFeatures
from sbi_scorematch.fit.window import Window
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.score_network.network import ScoreNetwork
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["CHUNK_ROWS", "MAX_RESIDUALS", "Basis", "Learned"]

CHUNK_ROWS = 4096  # Rows whose features are held at once.
SAMPLE_VALUES = 50_000  # So many show which learned features are steady,
LEAST_SAMPLE = 100  # in at least so many rows.
MAX_RESIDUALS = 8  # Values in an observation.
PLAIN_PRIORITY = 1.04  # Factors on what a feature adds, when features are selected.
LEARNED_PRIORITY = 0.8
MAX_PRODUCTS = 200  # Of features with the context.
LEAST_CROSSED = 3  # The features that are always multiplied by it.
CURVED_FEATURES = 50  # A regression that affords so many also gets the squares of the parameters in its context.


class Learned(NamedTuple):
    """What has been trained: any `likelihood`, with its score's `curvature` `(d, d)`; any paper's `network`."""

    likelihood: LearnedLikelihood | None = None
    curvature: Tensor | None = None
    network: ScoreNetwork | None = None


@dataclass(frozen=True)
class Basis:
    """In order: features of any residual, fixed features, the first of both times the context, those of any
    steps' covariates, and learned ones.

    Attributes:
        features: The fixed ones.
        residuals: Those of the observation's distance from what its context predicts.
        context: Tells the patterns apart, `(P, L)`.
        crossed: The number of features that are multiplied by it.
        theta: The patterns' parameters `(P, d)`, at which the learned scores are taken.
        scales: `(P, d)`. These and `mixing` `(d, d)` take a score to the window's coordinates.
        mixing: See `scales`.
        conditions: The patterns'.
        network: The paper's.
        likelihood: The learned log-likelihood.
        shapes: The numbers of its `shape_scores` that serve, beside its score.
    """

    features: AnyFeatures
    residuals: Residuals | None
    context: Tensor
    crossed: int
    theta: Tensor
    scales: Tensor
    mixing: Tensor
    conditions: Tensor
    network: ScoreNetwork | None
    likelihood: LearnedLikelihood | None
    shapes: Tensor

    @classmethod
    def fit(
        cls,
        features: AnyFeatures,
        window: Window,
        sample: PatternTable,
        learned: Learned,
        most: int,
        products: int,
        *,
        rough: bool,
    ) -> Basis:
        """Add to `most` fixed `features` what suits a `sample` of the rows near `window`, with some `products`."""
        patterns = window.patterns
        theta = window.transform.centre
        context = patterns.context(theta, curved=not rough and most >= CURVED_FEATURES)
        residuals = None
        if context.shape[1] and sample.x[0].numel() <= MAX_RESIDUALS:
            residuals = Residuals.fit(sample.x, context[sample.patterns], max(most // 2, 10), rough=rough)
        basis = cls(
            features=features,
            residuals=residuals,
            context=context,
            crossed=max(min(products, MAX_PRODUCTS) // max(context.shape[1], 1), LEAST_CROSSED),
            theta=theta,
            scales=window.scales,
            mixing=window.root,
            conditions=patterns.conditions,
            network=learned.network,
            likelihood=learned.likelihood,
            shapes=window.everyone[:0],
        )
        if rough or learned.likelihood is None:
            return basis
        sample = sample.take(slice(max(SAMPLE_VALUES // sample.x[0].numel(), LEAST_SAMPLE)))
        own = sample.patterns
        values = learned.likelihood.shape_scores(theta[own], sample.x, patterns.conditions[own])[1]
        return replace(basis, shapes=steady(values).nonzero()[:, 0])

    @property
    def learned(self) -> int:
        """The number of learned features. The last d of them are a score."""
        scores = [part for part in (self.likelihood, self.network) if part is not None]
        return len(self.shapes) + len(scores) * len(self.mixing)

    def priorities(self, count: int) -> np.ndarray:
        """Those of the `count` features. A near tie goes to one that also holds in tails which only the data reach."""
        values = np.ones(count)
        first = 0 if self.residuals is None else self.residuals.size
        if isinstance(self.features, Features):
            values[first : first + len(self.features)] = PLAIN_PRIORITY ** self.features.plainness.numpy()
        values[count - self.learned :] = LEARNED_PRIORITY
        return values

    def __call__(self, x: Tensor, patterns: Tensor) -> Tensor:
        """The values `(N, K)` for a chunk `x` `(N, ...)` of these `patterns`, in float32 on the CPU."""
        context = self.context[patterns]
        parts = [in_chunks(self.features, x).T]  # The batch is last in memory.
        if self.residuals is not None:
            parts.insert(0, self.residuals(x, context).T)
        if context.shape[1]:
            parts.append((torch.cat(parts)[: self.crossed, None] * context.T.float()).flatten(0, 1))
        if isinstance(self.features, SeriesFeatures) and self.conditions.ndim == 3:
            parts.append(self.features.with_covariates(x, self.conditions[patterns]).T)
        theta = self.theta[patterns]
        scores = []
        if self.likelihood is not None:
            score, shapes = self.likelihood.shape_scores(theta, x, self.conditions[patterns])
            parts.append(shapes.T[self.shapes])
            scores.append(score)
        if self.network is not None:
            scores.append(self.network.scores(theta, self.network.encode(x)))
        parts += [(score * self.scales[patterns] @ self.mixing).T.float() for score in scores]
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).T

    def own_weights(self, weights: Tensor, count: int, pattern: int) -> Tensor:
        """For one pattern, the weights `(count, d)` of the `count` fixed features, if there are no residuals."""
        crossed = min(self.crossed, count)
        width = self.context.shape[1]
        products = weights[count : count + crossed * width]
        own = weights[:count].clone()
        own[:crossed] += self.context[pattern] @ products.view(crossed, width, weights.shape[1])
        return own
