"""The estimating equation: the learned score, centred and calibrated near its root."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, identity, inverse, symmetric
from sbi_scorematch.estimation.quadratic import Quadratic
from sbi_scorematch.estimation.roots import ROUGH_TOLERANCE, Roots, find_roots
from sbi_scorematch.score.network import Moments, ScoreNetwork
from sbi_scorematch.simulation.domain import Domain
from sbi_scorematch.simulation.table import Table

__all__ = ["Equation", "Sample", "calibrate", "local_metric", "regularised"]

FLAT_SPREAD = 3.0  # The standard error along a flat direction, in prior scales: its interval spans the prior.


@dataclass(frozen=True)
class Equation:
    """`psi(theta, x) = multiplier @ (score(theta, x) - centring(theta))`, where all is identified.

    The multiplier `-J' V^-1`, with J the mean Jacobian and V the covariance under the model, makes the
    information identity hold without moving the root. Along directions that the data cannot identify, the
    score is neither used nor varied. There `-anchor @ (theta - origin)` holds the estimate in place, with a
    variance as wide as the prior.

    Attributes:
        network: The debiased score.
        centring: What is left of its mean under the model.
        multiplier: `(d, d)`.
        projector: Onto the identified directions, `(d, d)`.
        anchor: `(d, d)`; zero when every direction is identified.
        origin: `(d,)`.
        information: One observation's information, with the anchor, `(d, d)`.
        mean_residual: The score's mean before centring, in its standard deviations, `(d,)`.
        curvature_residual: The root mean square eigenvalue of `V^-1 (V + J)` before the multiplier.
        domain: The prior's support.
        num_observations: The n for which the equation was built.
    """

    network: ScoreNetwork
    centring: Quadratic
    multiplier: Tensor
    projector: Tensor
    anchor: Tensor
    origin: Tensor
    information: Tensor
    mean_residual: Tensor
    curvature_residual: float
    domain: Domain
    num_observations: int

    def terms(self, theta: Tensor, encoded: Tensor) -> Tensor:
        """Each observation's term `(n, d)` at `theta` `(d,)`."""
        return self._apply(self.network.scores(self._projected(theta), encoded), theta)

    def moments(
        self, theta: Tensor, encoded: Tensor, weights: Tensor | None = None, *, derivatives: bool = False
    ) -> Moments:
        """The terms' averages at `theta` `(B, d)`; the arguments are those of `ScoreNetwork.moments`."""
        point = self._projected(theta)
        raw = self.network.moments(point, encoded, weights, derivatives=derivatives)
        if not derivatives:
            return Moments(self._apply(raw.mean, theta))
        return Moments(
            self._apply(raw.mean, theta),
            self.multiplier @ raw.covariance @ self.multiplier.T,
            self.multiplier @ (raw.jacobian - self.centring.jacobian(point)) @ self.projector - self.anchor,
        )

    def simulation_variance(self, theta: Tensor) -> Tensor:
        """The covariance `(..., d, d)` that the centring's Monte Carlo error adds to the mean term."""
        return self.multiplier @ self.centring.variance(self._projected(theta)) @ self.multiplier.T

    def added_variance(self, theta: Tensor) -> Tensor:
        """All the covariance of the mean term that does not come from the observations."""
        return self.simulation_variance(theta) + self.anchor / self.num_observations

    def widened(self, variance: float) -> Equation:
        """A copy whose centring is less certain by `variance`, in units of one observation's."""
        uncertainty = self.centring.uncertainty.clone()
        uncertainty[0, 0] += variance
        return replace(self, centring=replace(self.centring, uncertainty=uncertainty))

    def solve(self, encoded: Tensor, start: Tensor, **options: Any) -> Roots:
        """Find the root for each data set of `encoded` `(B or 1, n, ...)` from `start` `(B, d)`."""

        def evaluate(theta: Tensor, rows: Tensor, derivatives: bool) -> Moments:
            data = encoded if len(encoded) in (1, len(rows)) else encoded[rows.to(encoded.device)]
            return self.moments(theta, data, derivatives=derivatives)

        return find_roots(evaluate, start, self.information, self.domain, encoded.shape[1], **options)

    def rough_root(self, encoded: Tensor, start: Tensor, allowed: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """The root `(d,)` for one data set `(n, ...)`, found cheaply and precisely enough to simulate around."""
        options = {"solver": "quasi_newton", "tolerance": ROUGH_TOLERANCE, "allowed": allowed}
        return self.solve(encoded[None], start[None], **options).theta[0]

    def _projected(self, theta: Tensor) -> Tensor:
        return self.origin + (theta - self.origin) @ self.projector.T

    def _apply(self, score: Tensor, theta: Tensor) -> Tensor:
        centred = score - self.centring(self._projected(theta))
        return centred @ self.multiplier.T - (theta - self.origin) @ self.anchor


def local_metric(information: Tensor, domain: Domain, theta: Tensor) -> Tensor:
    """The metric in which the score changes by about one unit per unit of distance."""
    return information + torch.diag(domain.reach(theta) ** -2)


def regularised(covariance: Tensor, reach: Tensor) -> Tensor:
    """Make a covariance of float32 scores `(..., d, d)` safely positive definite."""
    floor = 1e-6 * covariance.diagonal(dim1=-2, dim2=-1).abs() + 1e-9 / reach**2
    return symmetric(covariance) + torch.diag_embed(floor)


class Sample(NamedTuple):
    """The score's `moments` over unseen simulations, a batch of one, and the `centre` `(d,)` of their parameters."""

    moments: Moments
    centre: Tensor

    @classmethod
    def of(cls, network: ScoreNetwork, table: Table) -> Sample:
        """Score each row of `table` at its own parameter."""
        moments = network.moments(table.theta[None], network.encode(table.x)[None], derivatives=True)
        return cls(moments, table.theta.mean(0))

    @classmethod
    def at(cls, theta: Tensor, network: ScoreNetwork, table: Table) -> Sample:
        """Score all rows at `theta` `(d,)`, weighted by their likelihood ratio to first order."""
        encoded = network.encode(table.x)
        tilt = network.scores(theta, encoded) @ (theta - table.theta.mean(0))
        weights = (1 + tilt - tilt.mean()).clamp(min=0)
        moments = network.moments(theta[None], encoded[None], (weights / weights.sum())[None], derivatives=True)
        return cls(moments, theta)

    @classmethod
    def ideal(cls, theta: Tensor, information: Tensor) -> Sample:
        """What the true score would show at `theta`. A network's covariance is far steadier than its Jacobian."""
        return cls(Moments(torch.zeros_like(theta)[None], information[None], -information[None]), theta)


def calibrate(
    network: ScoreNetwork,
    centring: Quadratic,
    theta: Tensor,
    near: Sample,
    flat: Tensor,
    domain: Domain,
    num_observations: int,
    *,
    fresh: bool = False,
) -> Equation:
    """Build the equation at `theta` from unseen simulations `near` it, given its `flat_directions`.

    If the centring too rests on `fresh` simulations, it is the better measure of the score's mean.
    """
    model, reach = near.moments, domain.reach(theta)
    covariance = regularised(model.covariance[0], reach)
    jacobian = model.jacobian[0] - centring.jacobian(near.centre)
    mean = centring(theta) if fresh else model.mean[0]

    along, outer = flat @ flat.T, torch.outer(reach, reach)
    projector = (identity(len(theta)) - along) * reach[:, None] / reach
    anchor = along / outer / (FLAT_SPREAD**2 * num_observations)
    # The identified directions, in which the two matrices are well conditioned.
    basis = reach[:, None] * torch.linalg.eigh(along).eigenvectors[:, : len(theta) - flat.shape[1]]
    spread, slope = basis.T @ covariance @ basis, basis.T @ jacobian @ basis
    whiten = inverse(cholesky(spread))
    residual = (whiten @ (spread + slope) @ whiten.T).norm() / max(len(spread), 1) ** 0.5
    multiplier = -(basis / reach[:, None] ** 2) @ slope.T @ inverse(spread) @ basis.T
    return Equation(
        network=network,
        centring=centring,
        multiplier=multiplier,
        projector=projector,
        anchor=anchor,
        origin=theta,
        information=symmetric(multiplier @ covariance @ multiplier.T) + anchor,
        mean_residual=mean / covariance.diagonal().sqrt(),
        curvature_residual=float(residual),
        domain=domain,
        num_observations=num_observations,
    )
