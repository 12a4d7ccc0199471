"""Follow the ridge of the likelihood from a root, and add up the centred score along the way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import interpolate, optimize
from torch import Tensor

from sbi_scorematch._common import cholesky, inverse
from sbi_scorematch.fitting.equation import Equation
from sbi_scorematch.model.priors.domain import Domain

__all__ = ["PLACES", "Branch", "Ridge"]

STRIDE, MAX_REACH = 0.65, 0.4  # Of a step: in standard errors, and at most in the prior's scales.
DEPTH = 4.0  # A fall of the log-likelihood that holds a 99.5% interval.
MAX_STEPS, PLACES = 20, 10  # On one side; and about how many there are in all.
STUCK = 0.05  # A step that gets no further than this share of its way has met the prior's bounds.
POINTS = 201
STIFFNESS = 1e3  # Of the constraint on the quantity, in its standard errors.


class Branch(NamedTuple):
    """The profile's `heights` at rising `values`, around one root, and whether each end is `bounded` by the prior."""

    values: np.ndarray
    heights: np.ndarray
    bounded: tuple[bool, bool]


class _Place(NamedTuple):
    """The log-likelihood's `height`, `gradient` and `information` at `theta`, and the quantity's `value` and `slope`."""

    theta: Tensor
    height: float
    gradient: Tensor
    information: Tensor
    value: float
    slope: Tensor


@dataclass(frozen=True)
class Ridge:
    """The maximum over all other parameters, as one quantity varies.

    Attributes:
        x: The data.
        domain: Of the coefficients.
        quantity: Gives its value and its gradient `(k,)`.
        equation_at: Gives the equation that is centred at some coefficients.
        depth: How far to follow the log-likelihood down, as a multiple of `DEPTH`.
    """

    x: Tensor
    domain: Domain
    quantity: Callable[[Tensor], tuple[float, Tensor]]
    equation_at: Callable[[Tensor], Equation]
    depth: float

    def follow(self, equation: Equation, root: Tensor, height: float) -> Branch:
        """The profile on both sides of a `root` of `equation`, whose log-likelihood is `height`."""
        first = self._place(equation, root, height)
        (left, low), (right, high) = (self._side(first, side) for side in (-1, 1))
        values, heights, slopes = np.array([self._point(place) for place in (*left[::-1], first, *right)]).T
        if len(values) == 1:
            return Branch(values, heights, (low, high))
        grid = np.interp(np.linspace(0, len(values) - 1, POINTS), np.arange(len(values)), values)
        return Branch(grid, interpolate.CubicHermiteSpline(values, heights, slopes)(grid), (low, high))

    def _side(self, place: _Place, side: int) -> tuple[list[_Place], bool]:
        """The places on one `side`, and whether a bound ended them."""
        places, top = list[_Place](), place.height
        for _ in range(MAX_STEPS):
            error = float(place.slope @ inverse(place.information) @ place.slope) ** 0.5
            step = self._step(place, side * STRIDE * error)
            share = 1 / max(float((step / self.domain.reach(place.theta)).abs().max()) / MAX_REACH, 1)
            theta = self.domain.clamp(place.theta + share * step)
            if not side * (self.quantity(theta)[0] - place.value) > STUCK * share * STRIDE * error:
                return places, True
            ahead = self._place(self.equation_at(theta), theta, place.height)
            place = ahead._replace(
                height=place.height + float((place.gradient + ahead.gradient) @ (theta - place.theta)) / 2
            )
            places, top = [*places, place], max(top, place.height)
            if top - self._point(place)[1] > self.depth * DEPTH:
                break
        return places, False

    def _place(self, equation: Equation, theta: Tensor, height: float) -> _Place:
        gradient = equation.terms(theta, equation.score.encode(self.x)).sum(0)
        return _Place(theta, height, gradient, len(self.x) * equation.information, *self.quantity(theta))

    def _point(self, place: _Place) -> tuple[float, float, float]:
        """The profile's value, height and slope there, after a last step onto the ridge."""
        error = float(place.slope @ inverse(place.information) @ place.slope) ** 0.5
        moves = [0.0, -0.01 * error, 0.01 * error]
        steps = [self._step(place, move) for move in moves]
        gains = [float(step @ (place.gradient - place.information @ step / 2)) for step in steps]
        span = float(place.slope @ (steps[2] - steps[1]))
        return place.value, place.height + gains[0], (gains[2] - gains[1]) / span if span > 0 else 0.0

    def _step(self, place: _Place, move: float) -> Tensor:
        """The step to the top of the local parabola that changes the quantity by `move`, within the prior."""
        scale = place.information.diagonal().rsqrt()
        factor = cholesky(scale[:, None] * place.information * scale)
        weight = STIFFNESS / float(place.slope @ inverse(place.information) @ place.slope) ** 0.5
        design = torch.cat([factor.T, weight * (place.slope * scale)[None]])
        target = torch.cat([inverse(factor) @ (scale * place.gradient), scale.new_tensor([weight * move])])
        bounds = ((torch.stack([self.domain.lower, self.domain.upper]) - place.theta) / scale).numpy()
        return scale * torch.from_numpy(optimize.lsq_linear(design.numpy(), target.numpy(), tuple(bounds), "bvls").x)
