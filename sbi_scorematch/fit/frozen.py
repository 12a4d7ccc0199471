"""The score at one point, as a weighted sum of the basis there."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch.features.series import SeriesFeatures
from sbi_scorematch.fit.basis import CHUNK_ROWS, Basis
from sbi_scorematch.inputs.coefficients import ParameterMap
from sbi_scorematch.score_network.network import Moments

__all__ = ["ConstantScore", "FrozenScore"]


class ConstantScore:
    """A score that does not depend on the parameters: encoding gives its values. It stands in for a `ScoreNetwork`."""

    def encode(self, x: Tensor) -> Tensor:
        """The host scores `(m n, k)` of m whole data sets `x` `(m n, ...)`, one after the other."""
        raise NotImplementedError

    def steps(self, x: Tensor) -> Tensor:
        """Their parts `(m n, T, k)` along time, but for constants. Only a series has several."""
        return self.encode(x)[:, None]

    def scores(self, theta: Tensor, encoded: Tensor) -> Tensor:
        """As `ScoreNetwork.scores`."""
        return encoded

    def moments(
        self, theta: Tensor, encoded: Tensor, weights: Tensor | None = None, *, derivatives: bool = False
    ) -> Moments:
        """As `ScoreNetwork.moments`."""
        shares = encoded.new_full((1, encoded.shape[1]), 1 / encoded.shape[1]) if weights is None else host(weights)
        mean = (shares[:, None] @ encoded if len(encoded) > 1 else shares @ encoded[0]).reshape(-1, encoded.shape[2])
        if not derivatives:
            return Moments(mean.expand(len(theta), -1))
        centred = encoded - mean[:, None]
        covariance = ((centred * shares[..., None]).mT @ centred).expand(len(theta), -1, -1)
        return Moments(mean.expand(len(theta), -1), covariance, torch.zeros_like(covariance))


@dataclass(frozen=True)
class FrozenScore(ConstantScore):
    """A row's score `(basis(x) - offset) @ weights - level`, carried to the coefficients by the chain rule.

    Attributes:
        basis: K functions.
        offset: `(K,)`.
        weights: `(K, d)`.
        levels: Of the patterns, `(P, d)`.
        factors: The derivatives `(P, d)` of the scores' parameters in the patterns' predictors.
        mapping: From the coefficients to the patterns' parameters.
        patterns: Of the observations, `(n,)`. With only one it is `(1,)`, and any number of rows is a data set.
    """

    basis: Basis
    offset: Tensor
    weights: Tensor
    levels: Tensor
    factors: Tensor
    mapping: ParameterMap
    patterns: Tensor

    def encode(self, x: Tensor) -> Tensor:
        """As `ConstantScore.encode`."""
        parts = zip(x.split(CHUNK_ROWS), self._patterns(x).split(CHUNK_ROWS), strict=True)
        return torch.cat([self.rows(*part) for part in parts])

    def rows(self, x: Tensor, patterns: Tensor) -> Tensor:
        """The scores `(N, k)` of a chunk `x` `(N, ...)` of any `patterns`."""
        scores = (self.basis(x, patterns).double() - self.offset) @ self.weights - self.levels[patterns]
        return self.mapping.take(patterns).pull_back(scores * self.factors[patterns])

    def steps(self, x: Tensor) -> Tensor:
        """As `ConstantScore.steps`. It leaves out the paper's network, which has no parts."""
        basis = self.basis
        patterns = self._patterns(x)
        if not isinstance(basis.features, SeriesFeatures) or basis.residuals is not None:
            return super().steps(x)
        steps = self.levels.new_empty(len(x), x.shape[1], self.levels.shape[1])
        for pattern in patterns.unique().tolist():
            weights = basis.own_weights(self.weights, len(basis.features.products), pattern)
            steps[patterns == pattern] = basis.features.steps(x[patterns == pattern], weights)
        if basis.likelihood is not None:
            weights = self.weights[len(self.weights) - basis.learned :]
            values = basis.likelihood.scores(basis.theta[patterns], x, basis.conditions[patterns], basis.shapes)
            scores, shapes = values.unflatten(1, (x.shape[1], -1)).sum(2).tensor_split([len(basis.mixing)], 2)
            values = torch.cat([shapes, scores * basis.scales[patterns, None] @ basis.mixing], 2)
            steps += values @ weights[: values.shape[2]]
        return self.mapping.take(patterns).pull_back(steps.transpose(0, 1) * self.factors[patterns]).transpose(0, 1)

    def _patterns(self, x: Tensor) -> Tensor:
        return self.patterns.repeat(len(x) // len(self.patterns))
