"""Likelihood ratios under a hypothesis. They need its values, which only a fit with random effects has."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import interpolate, stats
from torch import Tensor

from sbi_scorematch._common import host, identity
from sbi_scorematch.answers import delta
from sbi_scorematch.answers.hypotheses import TestResult
from sbi_scorematch.answers.profile import DEPTH, Profile
from sbi_scorematch.answers.record import Record
from sbi_scorematch.answers.ridge import MAX_STEPS, POINTS, Branch
from sbi_scorematch.fit.coordinates import Coordinates
from sbi_scorematch.fit.effects.climb import Hypothesis

__all__ = ["boundary_p_value", "covariance_profile", "ratio_test"]

FIRST_STEP, GROWTH = 0.6, 1.2  # Between likelihood ratios: in standard errors, and by what factor each is longer,
LONGEST_STEP = 0.12  # up to this share of the range.


def boundary_p_value(statistic: float, freedom: int, vanishing: int) -> float:
    """That of a likelihood ratio. Each of so many `vanishing` spreads loses a degree of freedom half of the time.

    The weights are those of Self and Liang (1987) for independent estimates.
    """
    lost = np.arange(vanishing + 1)
    tails = [stats.chi2.sf(statistic, left) if left else float(statistic < 1e-3) for left in freedom - lost]
    return float(stats.binom.pmf(lost, vanishing, 0.5) @ tails)


def ratio_test(record: Record, null: dict[int, float]) -> TestResult:
    """The likelihood ratio test of values for some estimates, spreads or correlations, by their places."""
    coordinates = record.coordinates
    held = _with_lost_covariances(coordinates, null)
    fall = min(_fall_under(record, null), _fall_without_a_spread(record, null))
    statistic = 2 * fall / _scale(record, list(held))
    vanishing = sum(place in coordinates.spreads and not value for place, value in null.items())
    return TestResult(statistic, boundary_p_value(statistic, len(held), vanishing), "chi-squared")


def covariance_profile(record: Record, place: int, name: str, error: float) -> Profile:
    """That of a spread or a correlation of correlated effects, with this standard `error`, from likelihood ratios.

    Their ridges cannot be followed, since those run along a correlation of one into the corner where a spread is zero.
    """
    coordinates = record.coordinates
    estimate = float(coordinates.reported(record.theta)[place])
    ends = coordinates.ranges[place].tolist()
    scale = _scale(record, [place])
    corner = _fall_without_a_spread(record, {place: 0.0})
    falls = {estimate: 0.0}
    for side, end in zip((-1, 1), ends, strict=True):
        value = estimate
        for number in range(MAX_STEPS):
            if value == end or falls[value] > scale * stats.chi2.ppf(DEPTH, 1) / 2:
                break
            step = min(FIRST_STEP * GROWTH**number * error, LONGEST_STEP * (ends[1] - ends[0]))
            value = float(np.clip(value + side * step, *ends))
            falls[value] = min(_fall_under(record, {place: value}), corner)
    values = sorted(falls)
    grid = np.union1d(np.linspace(values[0], values[-1], POINTS), estimate)
    curve = interpolate.PchipInterpolator(values, [-falls[value] for value in values])(grid)
    low, high = (end if end in falls else np.nan for end in ends)
    return Profile.of(name, [Branch(grid, curve, (low, high))], scale, 1e9)


def _fall_under(record: Record, null: dict[int, float]) -> float:
    """How far the marginal log-likelihood falls from its maximum, if some estimates have these values."""
    coordinates = record.coordinates
    likelihood = record.marginal
    assert likelihood is not None
    held = _with_lost_covariances(coordinates, null)
    places = list(held)
    values = host([value**2 if place in coordinates.spreads else value for place, value in held.items()])
    curved = torch.tensor([place in coordinates.correlations and bool(held[place]) for place in places], device="cpu")
    errors = record.covariance.diagonal().sqrt()

    def gaps(theta: Tensor) -> Tensor:
        """Zero under the hypothesis. A correlation's is its covariance less what the hypothesis makes that."""
        products = coordinates.reported(theta)[coordinates.spreads]
        products = coordinates.join(theta[coordinates.fixed], products.outer(products))[places]
        return theta[places] - values * products.where(curved, 1.0)

    def tangent(theta: Tensor) -> tuple[Tensor, Tensor]:
        return delta.jacobian(gaps, theta, errors), -gaps(theta)

    def restored(theta: Tensor) -> Tensor:
        theta = theta.clone()
        theta[places] -= gaps(theta)
        return coordinates.possible(theta)

    return max(likelihood.fall(Hypothesis(tangent, restored)), 0.0)


def _fall_without_a_spread(record: Record, null: dict[int, float]) -> float:
    """The least fall if an effect of a tested correlation has no spread. It then has any correlation.

    A climb under the hypothesis itself may miss that corner.
    """
    coordinates = record.coordinates
    falls = [math.inf]
    for place, pair in zip(coordinates.random.tolist(), coordinates.entries.T, strict=True):
        if place in null and place in coordinates.correlations:
            spreads = [own for own in coordinates.spreads[pair].tolist() if own not in null]
            falls += [_fall_under(record, null | {own: 0.0}) for own in spreads if not coordinates.domain.lower[own]]
    return min(falls)


def _scale(record: Record, places: list[int]) -> float:
    """By how much the simulations' error inflates twice that fall, for a hypothesis on the estimates at `places`."""
    assert record.marginal is not None
    return record.marginal.at_root.inflation(identity(len(record.theta))[places])


def _with_lost_covariances(coordinates: Coordinates, null: dict[int, float]) -> dict[int, float]:
    """An effect with no spread has no covariances."""
    vanishing = {a for a, place in enumerate(coordinates.spreads.tolist()) if null.get(place) == 0}
    pairs = zip(coordinates.random.tolist(), coordinates.entries.T.tolist(), strict=True)
    return null | {place: 0.0 for place, pair in pairs if vanishing & set(pair)}
