"""The score at one point, as a weighted sum of fixed features and of the network's outputs there."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch.score.choice import AnyFeatures, in_chunks
from sbi_scorematch.score.network import Moments, ScoreNetwork
from sbi_scorematch.score.series import SeriesFeatures

__all__ = ["CHUNK_ROWS", "Basis", "ConstantScore", "FrozenScore"]

CHUNK_ROWS = 4096  # Rows whose features are held at once.


@dataclass(frozen=True)
class Basis:
    """K functions of an observation: the `features`, then any `network`'s score at `theta` times `mixing` `(d, d)`."""

    features: AnyFeatures
    network: ScoreNetwork | None
    theta: Tensor
    mixing: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        """Their values `(N, K)` for a chunk `x` `(N, ...)`, in float32 on the CPU."""
        values = in_chunks(self.features, x)
        if self.network is None:
            return values
        learned = self.network.scores(self.theta, self.network.encode(x)) @ self.mixing
        return torch.cat([values.T, learned.T.float()]).T  # Features lie in memory with the batch last.

    def mean(self, x: Tensor) -> Tensor:
        """Their means `(K,)` over any number of observations."""
        return torch.stack([self(part).double().sum(0) for part in x.split(CHUNK_ROWS)]).sum(0) / len(x)


class ConstantScore:
    """A score that does not depend on the parameters: encoding gives its values. It stands in for a `ScoreNetwork`."""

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
    """`(basis(x) - offset) @ weights`.

    Attributes:
        basis: K functions.
        offset: `(K,)`.
        weights: `(K, d)`.
    """

    basis: Basis
    offset: Tensor
    weights: Tensor

    def encode(self, x: Tensor) -> Tensor:
        """The host scores `(n, d)` of `x` `(n, ...)`."""
        return torch.cat([(self.basis(part).double() - self.offset) @ self.weights for part in x.split(CHUNK_ROWS)])

    def steps(self, x: Tensor) -> Tensor:
        """The scores' parts `(n, T, d)` along time, but for constants and a network's. Only a series has several."""
        features = self.basis.features
        if isinstance(features, SeriesFeatures):
            return features.steps(x, self.weights[: len(features.products)])
        return self.encode(x)[:, None]
