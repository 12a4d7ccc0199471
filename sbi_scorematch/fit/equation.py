"""The estimating equation, which is a score that is centred and calibrated near its root, and its solution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from sbi_scorematch._common import identity, inverse, quadratic_form, symmetric
from sbi_scorematch.fit.frozen import ConstantScore, FrozenScore
from sbi_scorematch.fit.roots import Roots, find_roots
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.score_network.network import Moments, ScoreNetwork

__all__ = ["CLEAR_T", "FLAT_T", "Equation", "Line", "Mean", "Parabola", "Solution", "calibrate", "propagate"]

Score = ConstantScore | ScoreNetwork
CLEAR_T = 4.0  # A slope of fewer standard errors is uncertain. On an ample budget it is only the window's curvature.
FLAT_T = 2.0  # A slope of fewer standard errors than this cannot be told from none.
FLAT_SPREAD = 3.0  # The standard error along a flat direction, in prior scales: its interval spans the prior.


class Mean(Protocol):
    """The mean of a unit's score under the model, near the estimates `centre` `(k,)`."""

    @property
    def centre(self) -> Tensor: ...

    def __call__(self, theta: Tensor) -> Tensor:
        """Its value `(..., k)` at `theta` `(..., k)`."""

    def jacobian(self, theta: Tensor) -> Tensor:
        """Its slope `(..., k, k)`."""

    def variance(self, theta: Tensor) -> Tensor:
        """The covariance `(..., k, k)` that the simulations leave in its value."""


@dataclass(frozen=True)
class Line:
    """The `Mean` of a score that has been centred at `centre`.

    Attributes:
        centre: `(k,)`.
        slope: `(k, k)`.
        noise: The covariance `(k, k)` of the mean at the centre.
        leverage: The slope's error adds `step' leverage step` times as much, a step away from it.
    """

    centre: Tensor
    slope: Tensor
    noise: Tensor
    leverage: Tensor

    def __call__(self, theta: Tensor) -> Tensor:
        return (theta - self.centre) @ self.slope.T

    def jacobian(self, theta: Tensor) -> Tensor:
        """As `Mean.jacobian`."""
        return self.slope.expand(*theta.shape[:-1], -1, -1)

    def variance(self, theta: Tensor) -> Tensor:
        """As `Mean.variance`."""
        return (1 + quadratic_form(theta - self.centre, self.leverage))[..., None, None] * self.noise


class Parabola(NamedTuple):
    """The data's log-likelihood at one place: its `score` `(k,)`, its `information`, and the score's `variance`.

    The variance exceeds the information by what the simulations and a poor score add.
    """

    score: Tensor
    information: Tensor
    variance: Tensor

    def inflation(self, slopes: Tensor, covariance: Tensor | None = None) -> float:
        """The factor, at least one, on a chi-squared likelihood ratio for quantities with these `slopes` `(t, k)`.

        The estimates have the `covariance` that the score's variance gives them, unless another is given.
        """
        true = propagate(self.information, self.variance) if covariance is None else covariance
        claimed = slopes @ inverse(self.information) @ slopes.T
        return max(float((inverse(claimed) @ slopes @ true @ slopes.T).trace()) / len(slopes), 1.0)


@dataclass(frozen=True)
class Equation:
    """A unit's term is `multiplier @ (score(x) - centring(theta))`, where no direction is flat.

    The multiplier `-J' V^-1`, with J the mean Jacobian and V the covariance under the model, makes the
    information identity hold without moving the root. Along directions in which the simulations show no slope,
    the score is neither used nor varied. There `-anchor @ (theta - origin)` holds the estimate in place, with a
    variance as wide as the prior.

    Attributes:
        score: The score at the origin; or, as in the paper, the debiased network itself.
        centring: Its mean under the model.
        shape_variance: What noise in the score's shape adds to its mean over these data, `(k, k)`. It is zero
            unless the data depart from the model.
        excess_variance: By how much the mean term varies more than the model's, `(k, k)`. It is zero unless the
            data are too few for a sandwich, and clearly depart from the model.
        multiplier: `(k, k)`.
        projector: Onto the directions that are not flat, `(k, k)`.
        anchor: `(k, k)`; zero when no direction is flat.
        origin: `(k,)`.
        information: One unit's information, with the anchor, `(k, k)`.
        domain: Of the estimates.
        num_units: Of the data for which the equation was built.
    """

    score: Score
    centring: Mean
    shape_variance: Tensor
    excess_variance: Tensor
    multiplier: Tensor
    projector: Tensor
    anchor: Tensor
    origin: Tensor
    information: Tensor
    domain: Domain
    num_units: int

    @property
    def network(self) -> ScoreNetwork | None:
        """The paper's network, if the score is that or uses it."""
        if isinstance(self.score, FrozenScore):
            return self.score.basis.network
        return self.score if isinstance(self.score, ScoreNetwork) else None

    def terms(self, theta: Tensor, encoded: Tensor) -> Tensor:
        """The terms `(U, k)` at `theta` `(k,)` of the units that the score has `encoded`."""
        return self._apply(self.score.scores(self._projected(theta), encoded), theta)

    def moments(
        self, theta: Tensor, encoded: Tensor, weights: Tensor | None = None, *, derivatives: bool = False
    ) -> Moments:
        """The terms' averages at `theta` `(B, k)`; the arguments are those of `ScoreNetwork.moments`."""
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
        """The covariance `(..., k, k)` that the simulations' noise adds to the mean term."""
        variance = self.centring.variance(self._projected(theta)) + self.shape_variance
        return self.multiplier @ variance @ self.multiplier.T

    def added_variance(self, theta: Tensor) -> Tensor:
        """All the covariance of the mean term beyond the terms' own."""
        return self.simulation_variance(theta) + self.excess_variance + self.anchor / self.num_units

    def parabola(self, theta: Tensor, encoded: Tensor) -> Parabola:
        """The log-likelihood at `theta` of the units that the score has `encoded`."""
        information = self.num_units * self.information
        variance = information + self.num_units**2 * self.simulation_variance(theta)
        return Parabola(self.terms(theta, encoded).sum(0), information, variance)

    def premultiplied(self, scale: Tensor) -> Equation:
        """The equation with the same root whose terms are `scale` `(k, k)` times these, and so is their slope."""
        return replace(
            self,
            multiplier=scale @ self.multiplier,
            information=symmetric(scale @ self.information),
            excess_variance=scale @ self.excess_variance @ scale.T,
        )

    def solve(self, encoded: Tensor, start: Tensor, **options: Any) -> Roots:
        """Find the root for each data set of `encoded` `(B or 1, U, ...)` from `start` `(B, k)`."""

        def evaluate(theta: Tensor, rows: Tensor, derivatives: bool) -> Moments:
            data = encoded if len(encoded) in (1, len(rows)) else encoded[rows.to(encoded.device)]
            return self.moments(theta, data, derivatives=derivatives)

        return find_roots(evaluate, start, self.information, self.domain, encoded.shape[1], **options)

    def _projected(self, theta: Tensor) -> Tensor:
        return self.origin + (theta - self.origin) @ self.projector.T

    def _apply(self, score: Tensor, theta: Tensor) -> Tensor:
        centred = score - self.centring(self._projected(theta))
        return centred @ self.multiplier.T - (theta - self.origin) @ self.anchor


@dataclass(frozen=True)
class Solution:
    """An equation solved for one data set.

    Attributes:
        equation: The equation.
        data: The observations, in U units.
        scores: Of the units, `(U, k)`. With them, no interval needs the learned score again. None if the score is
            the paper's network, which changes with the parameters, or if it could not be evaluated on loading.
        roots: The solver's record, a batch of one.
        jacobian: The mean Jacobian of the units' terms at the root, `(k, k)`.
        replicas: For data that are too `few` to resample, the mean terms `(B, k)` of simulated data sets.
    """

    equation: Equation
    data: Data
    scores: Tensor | None
    roots: Roots
    jacobian: Tensor
    replicas: Tensor | None = None

    @classmethod
    def find(cls, equation: Equation, data: Data, encoded: Tensor, solver: str) -> Solution:
        """Solve `equation` for `data`, which its score has `encoded`."""
        roots = equation.solve(encoded[None], equation.origin[None], solver=solver)
        jacobian = equation.moments(roots.theta, encoded[None], derivatives=True).jacobian[0]
        return cls(equation, data, encoded if isinstance(equation.score, ConstantScore) else None, roots, jacobian)

    @property
    def theta(self) -> Tensor:
        """The root, `(k,)`."""
        return self.roots.theta[0]

    def encoded(self) -> Tensor:
        """The units as the score reads them."""
        return self.equation.score.encode(self.data.x) if self.scores is None else self.scores

    def terms(self) -> Tensor:
        """The units' terms `(U, k)` at the root."""
        return self.equation.terms(self.theta, self.encoded())

    def model_covariance(self) -> Tensor:
        """That `(k, k)` of the root if the model is right. Unlike a sandwich, it holds when all rows are equal."""
        equation = self.equation
        variance = equation.information / equation.num_units + equation.simulation_variance(self.theta)
        return propagate(equation.information, variance)


def propagate(jacobian: Tensor, variance: Tensor) -> Tensor:
    """The covariance that noise of covariance `variance` in the equation gives its root."""
    bread = inverse(jacobian)
    return symmetric(bread @ variance @ bread.mT)


def calibrate(
    score: Score, centring: Mean, covariance: Tensor, jacobian: Tensor, flat: Tensor, domain: Domain, num_units: int
) -> Equation:
    """Build the equation at the centring's centre.

    Args:
        score: The score.
        centring: Its mean.
        covariance: Its covariance under the model, `(k, k)`.
        jacobian: The centred score's mean Jacobian under the model, `(k, k)`.
        flat: The directions `(k, f)` in which it has no slope.
        domain: Of the estimates.
        num_units: Of the data set.
    """
    theta = centring.centre
    reach = domain.reach(theta)
    # In units of the reach, the first f of these span the flat directions and the others are at right angles.
    axes = torch.linalg.qr(flat / reach[:, None], mode="complete").Q
    flat_axes, sloped_axes = axes.tensor_split([flat.shape[1]], 1)
    onto_flat = flat_axes @ flat_axes.T
    anchor = onto_flat / torch.outer(reach, reach) / (FLAT_SPREAD**2 * num_units)

    # This is -J' V^-1, within the directions that have a slope.
    basis = reach[:, None] * sloped_axes
    slope = basis.T @ jacobian @ basis
    multiplier = -(basis / reach[:, None] ** 2) @ slope.T @ inverse(basis.T @ covariance @ basis) @ basis.T
    return Equation(
        score,
        centring,
        shape_variance=torch.zeros_like(anchor),
        excess_variance=torch.zeros_like(anchor),
        multiplier=multiplier,
        projector=(identity(len(theta)) - onto_flat) * reach[:, None] / reach,
        anchor=anchor,
        origin=theta,
        information=symmetric(multiplier @ covariance @ multiplier.T) + anchor,
        domain=domain,
        num_units=num_units,
    )
