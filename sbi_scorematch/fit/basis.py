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
from sbi_scorematch.fit.window import Window
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.score_network.network import ScoreNetwork
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["CHUNK_ROWS", "MAX_RESIDUALS", "Basis", "Learned"]

CHUNK_ROWS = 4096  # Rows whose features are held at once.
MAX_RESIDUALS = 8  # Values in an observation.
PLAIN_PRIORITY, LEARNED_PRIORITY = 1.04, 0.8
MAX_PRODUCTS, LEAST_CROSSED = 200, 3


class Learned(NamedTuple):
    """What has been trained: any `surface`, with the `bend` `(d, d)` of its score, and any paper's `network`."""

    likelihood: LearnedLikelihood | None = None
    bend: Tensor | None = None
    network: ScoreNetwork | None = None


@dataclass(frozen=True)
class Basis:
    """In order: features of any residual, fixed features, the first of both times the context, and learned ones.

    Attributes:
        features: The fixed ones.
        residuals: Those of the observation's distance from what its context predicts.
        context: Tells the patterns apart, `(P, L)`.
        crossed: The number of features that are multiplied by it.
        theta: The patterns' parameters `(P, d)`, at which the learned scores are taken.
        scales: `(P, d)`. These and `mixing` `(d, d)` take a score to the window's coordinates.
        mixing: See `scales`.
        conditions: The patterns', `(P, q)`.
        network: The paper's.
        surface: The learned log-likelihood.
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
        patterns, theta, residuals = window.patterns, window.transform.centre, None
        context = patterns.context(theta, curved=not rough and most >= 50)
        if context.shape[1] and sample.x[0].numel() <= MAX_RESIDUALS:
            residuals = Residuals.fit(sample.x, context[sample.patterns], max(most // 2, 10), rough=rough)
        crossed = max(min(products, MAX_PRODUCTS) // max(context.shape[1], 1), LEAST_CROSSED)
        frozen, shapes = (theta, window.scales, window.root, patterns.conditions), window.everyone[:0]
        basis = cls(features, residuals, context, crossed, *frozen, learned.network, learned.likelihood, shapes)
        if rough or learned.likelihood is None:
            return basis
        values = learned.likelihood.shape_scores(
            theta[sample.patterns], sample.x, patterns.conditions[sample.patterns]
        )[1]
        return replace(basis, shapes=steady(values).nonzero()[:, 0])

    @property
    def learned(self) -> int:
        """The number of learned features. The last d of them are a score."""
        return len(self.shapes) + len(self.mixing) * ((self.network is not None) + (self.likelihood is not None))

    @property
    def leading(self) -> int | None:
        """The number of features of the residual, if there is one. They come first, and say the most."""
        if self.residuals is None:
            return None
        return self.residuals.size

    def priorities(self, count: int) -> np.ndarray:
        """Those of the `count` features. A near tie goes to one that also holds in tails which only the data reach."""
        values, first = np.ones(count), self.leading or 0
        if isinstance(self.features, Features):
            values[first : first + len(self.features)] = PLAIN_PRIORITY ** self.features.plainness.numpy()
        values[count - self.learned :] = LEARNED_PRIORITY
        return values

    def __call__(self, x: Tensor, patterns: Tensor) -> Tensor:
        """The values `(N, K)` for a chunk `x` `(N, ...)` of these `patterns`, in float32 on the CPU."""
        parts, context = [in_chunks(self.features, x).T], self.context[patterns]  # The batch is last in memory.
        if self.residuals is not None:
            parts.insert(0, self.residuals(x, context).T)
        if context.shape[1]:
            parts.append((torch.cat(parts)[: self.crossed, None] * context.T.float()).flatten(0, 1))
        theta, scores = self.theta[patterns], []
        if self.likelihood is not None:
            score, shapes = self.likelihood.shape_scores(theta, x, self.conditions[patterns])
            parts, scores = [*parts, shapes.T[self.shapes]], [score]
        if self.network is not None:
            scores.append(self.network.scores(theta, self.network.encode(x)))
        parts += [(score * self.scales[patterns] @ self.mixing).T.float() for score in scores]
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).T

    def own_weights(self, weights: Tensor, count: int, pattern: int) -> Tensor:
        """For one pattern, the weights `(count, d)` of the `count` fixed features, if there are no residuals."""
        crossed, width = min(self.crossed, count), self.context.shape[1]
        own, products = weights[:count].clone(), weights[count : count + crossed * width]
        own[:crossed] += self.context[pattern] @ products.view(crossed, width, weights.shape[1])
        return own
