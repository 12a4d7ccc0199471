"""The additive score network in the user's units, and its averages over observations."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sbi_scorematch._common import HOST, host
from sbi_scorematch.features.standardize import Standardizer, Whitener
from sbi_scorematch.inputs.values import as_observations
from sbi_scorematch.score_network.bodies import MLP, Body, CustomBody
from sbi_scorematch.score_network.config import NetworkConfig
from sbi_scorematch.score_network.debias import MeanRegression
from sbi_scorematch.simulation.table import Table

__all__ = ["Moments", "ScoreNetwork", "build_network"]

CHUNK_ROWS = 2048  # Rows in one pass: bounds memory, and keeps the hidden layers in the CPU's cache.
CHUNK_VALUES = 500_000  # Observed values standardised at a time.


class Moments(NamedTuple):
    """Averages over the observations of B data sets, on the host.

    Attributes:
        mean: Of the score, `(B, d)`.
        covariance: Of the score, `(B, d, d)`. None unless derivatives were asked for.
        jacobian: The mean Jacobian, `(B, d, d)`. None unless derivatives were asked for.
    """

    mean: Tensor
    covariance: Any = None
    jacobian: Any = None


class ScoreNetwork(nn.Module):
    """The learned score of one observation: `score(theta, x)` gives `(n, d)`; a data set's score is its sum.

    The trainable body works on whitened parameters and standardised observations. This module converts both
    ways and subtracts the debiasing regression.
    """

    def __init__(self, body: Body, whitener: Whitener, standardizer: Standardizer, regression: MeanRegression) -> None:
        super().__init__()
        self.body = body
        self.regression = regression
        self.whitener = whitener
        self.standardizer = standardizer

    @property
    def dim(self) -> int:
        """The number of parameters."""
        return len(self.whitener.centre)

    @property
    def device(self) -> torch.device:
        """Where the network computes."""
        return self.regression.coefficients.device

    def forward(self, theta: Any, x: Any) -> Tensor:
        """The score at `theta` `(d,)` or `(n, d)` of each of the observations `x` `(n, ...)`.

        The result is differentiable in `theta` and has its type and device.
        """
        theta = theta if isinstance(theta, Tensor) and theta.is_floating_point() else host(theta)
        embedded = self.body.embedding(self.standardize(as_observations(x, self.standardizer.event_shape)))
        if theta.shape not in {(self.dim,), (1, self.dim), (len(embedded), self.dim)}:
            raise ValueError(
                f"theta must have shape ({self.dim},) or ({len(embedded)}, {self.dim}) for {len(embedded)} "
                f"observations; got {tuple(theta.shape)}."
            )
        u = self.whiten(theta).expand(len(embedded), -1)
        score = (self.body(u, embedded) - self.regression(u)).cpu().double() @ self.whitener.inverse
        return score.to(theta.dtype).to(theta.device)

    def whiten(self, theta: Tensor) -> Tensor:
        """The body's coordinates of `theta` `(..., d)`, on the device."""
        return self.whitener(theta).float().to(self.device)

    def standardize(self, x: Tensor) -> Tensor:
        """The body's view of `x` `(n, ...)` before any embedding, on the device."""
        return torch.cat([self.standardizer(part).to(self.device) for part in _parts(x)])

    @torch.no_grad()
    def encode(self, x: Tensor) -> Tensor:
        """Do once all the work on `x` `(n, ...)` that does not depend on the parameters."""
        return torch.cat([self.body.embedding(self.standardize(part)) for part in _parts(x)])

    @torch.no_grad()
    def scores(self, theta: Tensor, encoded: Tensor) -> Tensor:
        """Host scores `(n, d)` of encoded observations, at one `theta` `(d,)` or at one a row."""
        u = self.whiten(theta).expand(len(encoded), -1)
        parts = zip(u.split(CHUNK_ROWS), encoded.split(CHUNK_ROWS), strict=True)
        return host(torch.cat([self.body(own, x) - self.regression(own) for own, x in parts])) @ self.whitener.inverse

    @torch.no_grad()
    def moments(
        self, theta: Tensor, encoded: Tensor, weights: Tensor | None = None, *, derivatives: bool = False
    ) -> Moments:
        """Average the score over observations, in chunks. This is the package's one sum over observations.

        Args:
            theta: One parameter a data set, `(B, d)`, or one an observation, `(B, n, d)`.
            encoded: `(B, n, ...)`, or `(1, n, ...)` for one data set shared by all.
            weights: The observations' weights `(B, n)`, each row summing to one; by default equal.
            derivatives: Whether to add the covariance and the Jacobian.
        """
        count = len(theta)
        size = encoded.shape[1]
        u = self.whiten(theta)
        encoded = encoded.expand(count, *encoded.shape[1:])
        shapes = [(self.dim,), *[(self.dim, self.dim)] * (2 * derivatives)]
        totals = [torch.zeros(count, *shape, **HOST) for shape in shapes]
        step = max(CHUNK_ROWS // size, 1)
        for sets in (slice(start, start + step) for start in range(0, count, step)):
            for part in (slice(start, start + CHUNK_ROWS) for start in range(0, size, CHUNK_ROWS)):
                block = encoded[sets, part]
                share = (
                    torch.full(block.shape[:2], 1 / size, dtype=u.dtype, device=self.device)
                    if weights is None
                    else weights[sets, part].float().to(self.device)
                )
                points = u[sets, None] if u.ndim == 2 else u[sets, part]
                for total, value in zip(totals, self._sums(points, block, share, derivatives), strict=True):
                    total[sets] += host(value)
        back = self.whitener.inverse
        mean = totals[0] @ back
        if not derivatives:
            return Moments(mean)
        outer, jacobian = (back.T @ total @ back for total in totals[1:])
        return Moments(mean, outer - mean[:, :, None] * mean[:, None, :], jacobian)

    def _sums(self, points: Tensor, block: Tensor, share: Tensor, derivatives: bool) -> list[Tensor]:
        """Weighted sums over a block `(b, m, ...)` of the score, its outer product and its Jacobian."""
        u = points.expand(*share.shape, -1).flatten(0, 1)
        embedded = block.flatten(0, 1)
        weights = share[:, None]
        if not derivatives:
            score = self.body(u, embedded).unflatten(0, share.shape) - self.regression(points)
            return [(weights @ score)[:, 0]]
        score, jacobian = self.body.with_jacobian(u, embedded)
        score = score.unflatten(0, share.shape) - self.regression(points)
        jacobian = jacobian.unflatten(0, share.shape) - self.regression.jacobian(points)
        return [(weights @ score)[:, 0], (weights * score.mT) @ score, torch.einsum("bm,bmij->bij", share, jacobian)]


def build_network(
    spec: NetworkConfig | nn.Module, table: Table, device: torch.device, rng: np.random.Generator
) -> ScoreNetwork:
    """Make an untrained network whose coordinates suit `table`."""
    dim = table.theta.shape[1]
    custom = spec if isinstance(spec, nn.Module) else spec.embedding_net
    standardizer = Standardizer.fit(table.x, keep_shape=custom is not None)
    sample = standardizer(table.x[:3]).to(device)
    body: Body
    if isinstance(spec, nn.Module):
        body = CustomBody(spec).float().to(device).eval()
        shape = _trial_shape(body, sample.new_zeros(len(sample), dim), sample)
        if shape != (len(sample), dim):
            raise ValueError(
                f"score_estimator(theta, x) must return one score a row, of shape {(len(sample), dim)}; it "
                f"returned {shape} for theta {(len(sample), dim)} and x {tuple(sample.shape)}."
            )
    else:
        embedding = None if custom is None else copy.deepcopy(custom).float().to(device).eval()
        width = (sample if embedding is None else embedding(sample))[0].numel()
        body = MLP([dim + width, *[spec.width(dim)] * spec.num_layers, dim], spec.activation, rng, embedding)
    network = ScoreNetwork(body, Whitener.fit(table.theta), standardizer, MeanRegression.zero(dim))
    return network.to(device).eval()


def _trial_shape(body: Body, u: Tensor, x: Tensor) -> tuple[int, ...]:
    if any(isinstance(module, nn.modules.batchnorm._BatchNorm) for module in body.modules()):
        raise ValueError("score_estimator has a BatchNorm layer, which mixes rows. Use LayerNorm instead.")
    try:
        return tuple(body(u, x).shape)
    except TypeError as error:
        raise TypeError(
            "score_estimator must be callable as module(theta, x). For a network of x alone, pass "
            "NetworkConfig(embedding_net=...)."
        ) from error


def _parts(x: Tensor) -> tuple[Tensor, ...]:
    return x.split(max(CHUNK_VALUES // x[0].numel(), 1))
