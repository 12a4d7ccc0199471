"""Follow the ridge of the likelihood from a root, and add up the centred score along the way."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import interpolate, optimize
from torch import Tensor

from sbi_scorematch._common import inverse, quadratic_form
from sbi_scorematch.answers import delta
from sbi_scorematch.fit.coordinates import Coordinates
from sbi_scorematch.fit.equation import Parabola
from sbi_scorematch.priors.transform import Transform

__all__ = ["MAX_STEPS", "PLACES", "POINTS", "Branch", "Ridge"]

STRIDE, MAX_REACH = 0.75, 0.4  # Of a step: in standard errors, and at most in the prior's scales.
MAX_STEPS, PLACES = 24, 9  # On one side; and about how many there are in all.
OFF_RIDGE = 1.0  # In squared standard errors, beyond the simulations' noise. A place so far off is found again.
STUCK = 0.05  # A step that gets no further than this share of its way has met a bound.
POINTS = 201
NUDGE = 0.01  # In the quantity's standard errors, for a difference.
POLE = 1e4  # In the same. A quantity that grows by so much within one step has no end.


class Branch(NamedTuple):
    """The profile's `log_likelihoods` at rising `values`, around one root.

    Its two `limits` are the least and the greatest value that the quantity can take, where the curve has reached those,
    and otherwise NaN.
    """

    values: np.ndarray
    log_likelihoods: np.ndarray
    limits: tuple[float, float]


class _Place(NamedTuple):
    """A point near the ridge.

    Attributes:
        theta: `(k,)`.
        parabola: Of the log-likelihood there.
        value: Of the quantity.
        direction: Its gradient `(k,)`, over its standard error.
        tilt: The profile's slope, over one standard error.
    """

    theta: Tensor
    parabola: Parabola
    value: float
    direction: Tensor
    tilt: float = 0.0

    @property
    def noise(self) -> float:
        """The variance that the simulations add to the tilt, beside the one that the data give it."""
        return float(quadratic_form(inverse(self.parabola.information) @ self.direction, self.parabola.variance)) - 1

    def distance(self, other: _Place) -> float:
        """How many standard errors the quantity rises on the way to the `other` place."""
        return float((self.direction + other.direction) @ (other.theta - self.theta)) / 2


@dataclass(frozen=True)
class Ridge:
    """The maximum over all other estimates, as one quantity varies.

    Attributes:
        coordinates: Of the estimates.
        quantity: A function of them.
        parabola_at: Gives the log-likelihood near any of them.
        depth: How far to follow the log-likelihood down.
        stride: Of a step, as a multiple of `STRIDE`.
    """

    coordinates: Coordinates
    quantity: Callable[[Tensor], float]
    parabola_at: Callable[[Tensor], Parabola]
    depth: float
    stride: float

    def follow(self, root: Tensor, parabola: Parabola, top: float) -> tuple[Branch, float]:
        """The profile on both sides of a `root`, whose log-likelihood is `top`; and the mean `noise` of its places."""
        first = self._place(root, parabola)
        (left, low), (right, high) = (self._side(first, side) for side in (-1, 1))
        places = [*left[::-1], first, *right]
        if len(places) == 1:
            return Branch(np.array([first.value]), np.array([top]), (low, high)), 0.0
        distances = np.cumsum([0.0, *(one.distance(other) for one, other in itertools.pairwise(places))])
        grid = np.union1d(np.linspace(0, distances[-1], POINTS), distances[len(left)])
        values = interpolate.PchipInterpolator(distances, [place.value for place in places])(grid)
        curve = interpolate.PchipInterpolator(distances, [place.tilt for place in places]).antiderivative()
        noise = float(np.median([place.noise for place in (*left, *right)]))
        return Branch(values, top + curve(grid) - curve(distances[len(left)]), (low, high)), noise

    def _side(self, place: _Place, side: int) -> tuple[list[_Place], float]:
        """The places on one `side`, and any limit of the quantity that ended them."""
        places: list[_Place] = []
        fall = 0.0
        for _ in range(MAX_STEPS):
            move = side * STRIDE * self.stride
            theta, share = self._ahead(place, move)
            theta, limit = self._within_limit(place, theta, side)
            if not side * float(place.direction @ (theta - place.theta)) > STUCK * share * abs(move):
                return places, place.value if math.isnan(limit) else limit
            ahead = self._place(theta, self.parabola_at(theta))
            if math.isnan(limit) and self._is_off_ridge(ahead):
                theta = self._ahead(ahead, 0.0)[0]
                ahead = self._place(theta, self.parabola_at(theta))
            if not (side * (ahead.value - place.value) > 0 and side * place.distance(ahead) > 0):
                break
            fall = max(fall - (place.tilt + ahead.tilt) / 2 * place.distance(ahead), 0)
            places.append(place := ahead)
            if fall > self.depth or not math.isnan(limit):
                return places, limit
        return places, math.nan

    def _place(self, theta: Tensor, parabola: Parabola) -> _Place:
        score, information, _ = parabola
        covariance = inverse(information)
        slope = delta.jacobian(self.quantity, theta, NUDGE * covariance.diagonal().sqrt())[0]
        place = _Place(theta, parabola, self.quantity(theta), slope / quadratic_form(slope, covariance).sqrt())
        # The slope of the top of the local parabola hardly depends on how close to the ridge the place is.
        steps = [self._step(place, side * NUDGE) for side in (-1, 1)]
        below, above = (float(step @ (score - information @ step / 2)) for step in steps)
        span = float(place.direction @ (steps[1] - steps[0]))
        return place._replace(tilt=(above - below) / span if span > 0 else 0.0)

    def _step(self, place: _Place, move: float) -> Tensor:
        """The step to the top of the local parabola that changes the quantity by `move` standard errors."""
        score, information, _ = place.parabola
        moves = score.new_tensor([move])
        return self.coordinates.step(place.theta, score, information, place.direction[None], moves) - place.theta

    def _is_off_ridge(self, place: _Place) -> bool:
        _, information, variance = place.parabola
        chance = float((inverse(information) * variance).sum()) - len(information)
        return float(quadratic_form(self._step(place, 0.0), information)) > self.stride**2 * OFF_RIDGE + 2 * chance

    def _ahead(self, place: _Place, move: float) -> tuple[Tensor, float]:
        """Where that step leads along the ridge, and the share of it that is taken."""
        box = self.coordinates.domain
        step = self._step(place, move)
        reach = box.reach(place.theta).where(box.upper.isfinite(), torch.inf)
        share = 1 / max(float((step / reach).abs().max()) / MAX_REACH, 1)
        # Ridges are straighter in logits. A step that ends on a bound goes there directly.
        straight = box.clamp(place.theta + share * step)
        curved = Transform.around(place.theta, box, 2 * share * step.abs()).parameters(share * step)
        on_bound = (straight - box.lower).minimum(box.upper - straight) < 1e-9 * box.scale
        return self.coordinates.possible(straight.where(on_bound, curved)), share

    def _within_limit(self, place: _Place, theta: Tensor, side: int) -> tuple[Tensor, float]:
        """Stop short of `theta` if the quantity turns on the way, as a square does, or has a pole, as a ratio does.

        Returns:
            The place, and the quantity's limit if it was met.
        """
        move = theta - place.theta

        def lack(share: float) -> float:
            value = -side * self.quantity(place.theta + share * move)
            return math.inf if math.isnan(value) else value

        shares = np.linspace(0, 1, 21)
        turns = np.flatnonzero(~(np.diff([lack(share) for share in shares]) <= 0))
        if not len(turns):
            return theta, math.nan
        bracket = shares[max(turns[0] - 1, 0)], shares[turns[0] + 1]
        found = optimize.minimize_scalar(lack, bounds=bracket, method="bounded", options={"xatol": 1e-9})
        is_pole = lack(0) - found.fun > POLE * abs(lack(0) - lack(found.x / 2))
        return place.theta + 0.95 * found.x * move, side * math.inf if is_pole else -side * found.fun
