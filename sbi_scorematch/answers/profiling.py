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
from sbi_scorematch.fit.equation import Equation
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.priors.transform import Transform

__all__ = ["DEPTH", "MAX_STEPS", "PLACES", "POINTS", "STRIDE", "STUCK", "Branch", "Ridge"]

STRIDE, MAX_REACH = 0.65, 0.4  # Of a step: in standard errors, and at most in the prior's scales.
DEPTH = 4.0  # A fall of the log-likelihood that holds a 99.5% interval.
MAX_STEPS, PLACES = 20, 10  # On one side; and about how many there are in all.
STUCK = 0.05  # A step that gets no further than this share of its way has met the prior's bounds.
POINTS = 201
STIFFNESS, NUDGE = 1e3, 0.01  # In the quantity's standard errors: of the constraint on it, and of a difference.


class Branch(NamedTuple):
    """The profile's `heights` at rising `values`, around one root, and whether each end is `bounded` by the prior."""

    values: np.ndarray
    heights: np.ndarray
    bounded: tuple[bool, bool]


class _Place(NamedTuple):
    """At `theta`: the log-likelihood's `gradient` and `information`; the quantity's `value`, `slope` and standard
    `error`; and the `tilt` of its profile."""

    theta: Tensor
    gradient: Tensor
    information: Tensor
    value: float
    slope: Tensor
    error: float
    tilt: float = 0.0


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
        first = self._place(equation, root)
        (left, low), (right, high) = (self._side(first, side) for side in (-1, 1))
        values, slopes = np.array([(place.value, place.tilt) for place in (*left[::-1], first, *right)]).T
        if len(values) == 1:
            return Branch(values, np.array([height]), (low, high))
        grid = np.interp(np.linspace(0, len(values) - 1, POINTS), np.arange(len(values)), values)
        curve = interpolate.PchipInterpolator(values, slopes).antiderivative()
        return Branch(grid, height + curve(grid) - curve(first.value), (low, high))

    def _side(self, place: _Place, side: int) -> tuple[list[_Place], bool]:
        """The places on one `side`, and whether a bound ended them."""
        places, fall = list[_Place](), 0.0
        for _ in range(MAX_STEPS):
            step = self._step(place, side * STRIDE * place.error)
            share = 1 / max(float((step / self.domain.reach(place.theta)).abs().max()) / MAX_REACH, 1)
            # Ridges are straighter in the chart. A step that ends on a bound goes there directly.
            straight, box = self.domain.clamp(place.theta + share * step), self.domain
            curved = Transform.around(place.theta, box, 2 * share * step.abs()).parameters(share * step)
            theta = straight.where(
                (straight - box.lower).minimum(box.upper - straight) < 1e-9 * box.scale, box.clamp(curved)
            )
            if not side * (self.quantity(theta)[0] - place.value) > STUCK * share * STRIDE * place.error:
                return places, True
            ahead = self._place(self.equation_at(theta), theta)
            fall = max(fall - (place.tilt + ahead.tilt) / 2 * (ahead.value - place.value), 0)
            places, place = [*places, ahead], ahead
            if fall > self.depth * DEPTH:
                break
        return places, False

    def _place(self, equation: Equation, theta: Tensor) -> _Place:
        gradient, (value, slope) = equation.terms(theta, equation.score.encode(self.x)).sum(0), self.quantity(theta)
        information = len(self.x) * equation.information
        place = _Place(theta, gradient, information, value, slope, float(slope @ inverse(information) @ slope) ** 0.5)
        # The slope of the top of the local parabola hardly depends on how close to the ridge the place is.
        steps = [self._step(place, side * NUDGE * place.error) for side in (-1, 1)]
        below, above = (float(step @ (gradient - information @ step / 2)) for step in steps)
        span = float(slope @ (steps[1] - steps[0]))
        return place._replace(tilt=(above - below) / span if span > 0 else 0.0)

    def _step(self, place: _Place, move: float) -> Tensor:
        """The step to the top of the local parabola that changes the quantity by `move`, within the prior."""
        scale = place.information.diagonal().rsqrt()
        factor = cholesky(scale[:, None] * place.information * scale)
        weight = STIFFNESS / place.error
        design = torch.cat([factor.T, weight * (place.slope * scale)[None]])
        target = torch.cat([inverse(factor) @ (scale * place.gradient), scale.new_tensor([weight * move])])
        bounds = ((torch.stack([self.domain.lower, self.domain.upper]) - place.theta) / scale).numpy()
        return scale * torch.from_numpy(optimize.lsq_linear(design.numpy(), target.numpy(), tuple(bounds), "bvls").x)
