"""The estimating equation: a score, centred and calibrated near its root."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch._common import identity, inverse, symmetric
from sbi_scorematch.fit.frozen import ConstantScore, FrozenScore
from sbi_scorematch.fit.quadratic import Quadratic
from sbi_scorematch.fit.roots import Roots, find_roots
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.score_network.network import Moments, ScoreNetwork

__all__ = ["Equation", "calibrate"]

Score = ConstantScore | ScoreNetwork
FLAT_SPREAD = 3.0  # The standard error along a flat direction, in prior scales: its interval spans the prior.


@dataclass(frozen=True)
class Equation:
    """`psi(theta, x) = multiplier @ (score(theta, x) - centring(theta))`, where no direction is flat.

    The multiplier `-J' V^-1`, with J the mean Jacobian and V the covariance under the model, makes the
    information identity hold without moving the root. Along directions in which the simulations show no slope,
    the score is neither used nor varied. There `-anchor @ (theta - origin)` holds the estimate in place, with a
    variance as wide as the prior.

    Attributes:
        score: A frozen score; or, as in the paper, the debiased network itself.
        centring: Its mean under the model.
        shape_variance: What noise in the score's shape adds to its mean over these data, `(d, d)`. It is zero
            unless the data depart from the model.
        excess_variance: By how much the mean term varies more than the model's, `(d, d)`. It is zero unless the
            data are too few for a sandwich, and clearly depart from the model.
        multiplier: `(d, d)`.
        projector: Onto the directions that are not flat, `(d, d)`.
        anchor: `(d, d)`; zero when no direction is flat.
        origin: `(d,)`.
        information: One observation's information, with the anchor, `(d, d)`.
        domain: The prior's support.
        num_observations: The n for which the equation was built.
    """

    score: Score
    centring: Quadratic
    shape_variance: Tensor
    excess_variance: Tensor
    multiplier: Tensor
    projector: Tensor
    anchor: Tensor
    origin: Tensor
    information: Tensor
    domain: Domain
    num_observations: int

    @property
    def network(self) -> ScoreNetwork | None:
        """The network that the score is, or uses."""
        if isinstance(self.score, FrozenScore):
            return self.score.basis.network
        return self.score if isinstance(self.score, ScoreNetwork) else None

    def terms(self, theta: Tensor, encoded: Tensor) -> Tensor:
        """Each observation's term `(n, d)` at `theta` `(d,)`."""
        return self._apply(self.score.scores(self._projected(theta), encoded), theta)

    def moments(
        self, theta: Tensor, encoded: Tensor, weights: Tensor | None = None, *, derivatives: bool = False
    ) -> Moments:
        """The terms' averages at `theta` `(B, d)`; the arguments are those of `ScoreNetwork.moments`."""
        point = self._projected(theta)
        raw = self.score.moments(point, encoded, weights, derivatives=derivatives)
        if not derivatives:
            return Moments(self._apply(raw.mean, theta))
        return Moments(
            self._apply(raw.mean, theta),
            self.multiplier @ raw.covariance @ self.multiplier.T,
            self.multiplier @ (raw.jacobian - self.centring.jacobian(point)) @ self.projector - self.anchor,
        )

    def simulation_variance(self, theta: Tensor) -> Tensor:
        """The covariance `(..., d, d)` that the simulations' noise adds to the mean term."""
        variance = self.centring.variance(self._projected(theta)) + self.shape_variance
        return self.multiplier @ variance @ self.multiplier.T

    def added_variance(self, theta: Tensor) -> Tensor:
        """All the covariance of the mean term beyond the terms' own."""
        return self.simulation_variance(theta) + self.excess_variance + self.anchor / self.num_observations

    def premultiplied(self, scale: Tensor) -> Equation:
        """The equation with the same root whose terms are `scale` `(d, d)` times these, and so is their slope."""
        return replace(
            self,
            multiplier=scale @ self.multiplier,
            information=symmetric(scale @ self.information),
            excess_variance=scale @ self.excess_variance @ scale.T,
        )

    def solve(self, encoded: Tensor, start: Tensor, **options: Any) -> Roots:
        """Find the root for each data set of `encoded` `(B or 1, n, ...)` from `start` `(B, d)`."""

        def evaluate(theta: Tensor, rows: Tensor, derivatives: bool) -> Moments:
            data = encoded if len(encoded) in (1, len(rows)) else encoded[rows.to(encoded.device)]
            return self.moments(theta, data, derivatives=derivatives)

        return find_roots(evaluate, start, self.information, self.domain, encoded.shape[1], **options)

    def _projected(self, theta: Tensor) -> Tensor:
        return self.origin + (theta - self.origin) @ self.projector.T

    def _apply(self, score: Tensor, theta: Tensor) -> Tensor:
        centred = score - self.centring(self._projected(theta))
        return centred @ self.multiplier.T - (theta - self.origin) @ self.anchor


def calibrate(
    score: Score,
    centring: Quadratic,
    covariance: Tensor,
    jacobian: Tensor,
    flat: Tensor,
    domain: Domain,
    num_observations: int,
) -> Equation:
    """Build the equation at the centring's centre.

    Args:
        score: The score.
        centring: Its mean.
        covariance: Its covariance under the model, `(d, d)`.
        jacobian: The centred score's mean Jacobian under the model, `(d, d)`.
        flat: The directions `(d, k)` in which it has no slope.
        domain: The prior's support.
        num_observations: The size of the data set.
    """
    theta = centring.centre
    reach = domain.reach(theta)
    # In units of the reach, the first k of these span the flat directions and the others are at right angles.
    axes = torch.linalg.qr(flat / reach[:, None], mode="complete").Q
    along = axes[:, : flat.shape[1]] @ axes[:, : flat.shape[1]].T
    projector = (identity(len(theta)) - along) * reach[:, None] / reach
    anchor = along / torch.outer(reach, reach) / (FLAT_SPREAD**2 * num_observations)
    basis = reach[:, None] * axes[:, flat.shape[1] :]
    spread, slope = basis.T @ covariance @ basis, basis.T @ jacobian @ basis
    multiplier = -(basis / reach[:, None] ** 2) @ slope.T @ inverse(spread) @ basis.T
    information = symmetric(multiplier @ covariance @ multiplier.T) + anchor
    none = torch.zeros_like(anchor)
    return Equation(
        score, centring, none, none, multiplier, projector, anchor, theta, information, domain, num_observations
    )
