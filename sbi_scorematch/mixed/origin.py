"""What an estimate with random effects came from, and the likelihood ratios that follow from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import interpolate, stats
from torch import Tensor

from sbi_scorematch._common import inverse, symmetric
from sbi_scorematch.answers.origin import Provenance
from sbi_scorematch.answers.profile import Profile
from sbi_scorematch.answers.profiling import DEPTH, MAX_STEPS, POINTS, STRIDE, STUCK, Branch
from sbi_scorematch.answers.score_test import TestResult
from sbi_scorematch.fit.solve import Fitted
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.mixed.climb import Constraints, Summit, climb
from sbi_scorematch.mixed.marginal import GroupTerms, Marginal
from sbi_scorematch.simulation.table import group_sums

__all__ = ["MixedOrigin", "boundary_p_value"]

NEAR_FALL, LENGTHENING = 0.6, 1.5  # A step of a profile that falls by less than the first is followed by a longer one.


@dataclass(frozen=True)
class MixedOrigin(Provenance):
    """That of a fit with random effects.

    Attributes:
        marginal: The likelihood.
        natural: The estimates, `(k,)`.
        bias: Of the marginal's score, `(k,)`. Without it, the likelihood's top is at the estimates.
        slope: Of that score's mean, `(k, k)`.
        covariance: Of the estimates if the model is right, `(k, k)`.
        misfit: The statistic and the p-value of the test of fit.
    """

    marginal: Marginal
    natural: Tensor
    bias: Tensor
    slope: Tensor
    covariance: Tensor
    misfit: tuple[float, float] | None

    @property
    def data(self) -> Data:
        """The observations."""
        return self.marginal.data

    @property
    def dim(self) -> int:
        """The number of free estimates."""
        return len(self.natural)

    @cached_property
    def terms(self) -> GroupTerms:
        """Those of the groups at the estimates."""
        return self.marginal(self.natural)

    @cached_property
    def fitted(self) -> Fitted:
        """Each group has its estimated effects."""
        marginal, coefficients = self.marginal, self.natural[self.marginal.coordinates.fixed]
        data, patterns = marginal.given(self.terms.means), marginal.patterns
        return Fitted(data, coefficients, patterns.coefficient_domain, marginal.likelihood, patterns.conditions)

    def with_data(self, data: Data) -> Self:
        """The same, with another description of the same `data`."""
        return replace(self, marginal=replace(self.marginal, data=data))

    def penalties(self) -> Tensor:
        """Each group's marginal log-likelihood `(G,)`, less that of its rows in the `fitted` model."""
        marginal, (patterns, theta) = self.marginal, self.fitted.parameters()
        heights = marginal.likelihood.heights(theta[patterns.rows], self.data.x, patterns.conditions[patterns.rows])
        return self.terms.heights - group_sums(heights, marginal.labels, marginal.count)

    def test(self, null: dict[int, float]) -> TestResult:
        """The likelihood ratio test of values for some of the reported estimates, by their places."""
        coordinates, spreads = self.marginal.coordinates, self.marginal.coordinates.spreads.tolist()
        held, zero, vanishing = dict[int, float](), [], [spreads.index(j) for j in null if j in spreads and not null[j]]
        for place, (a, b) in zip(coordinates.random.tolist(), coordinates.entries.T.tolist(), strict=True):
            if a in vanishing or b in vanishing:
                held[place] = 0.0
        for place, value in null.items():
            if place in coordinates.correlations and value:
                zero.append(lambda natural, j=place, value=value: float(coordinates.reported(natural)[j]) - value)
            else:
                held[place] = value**2 if place in spreads else value
        places = list(held.keys() | null.keys())
        fall = self._top - climb(self.marginal, self.natural, self.bias, Constraints(held, zero)).height
        statistic = max(2 * fall, 0.0) / self._scale(self.natural.new_ones(len(self.natural)).diag()[places])
        return TestResult(statistic, boundary_p_value(statistic, len(places), bool(vanishing)), "chi-squared")

    def profile(self, quantity: Callable[[Tensor], float], slope: Tensor, name: str, bar: Any) -> Profile:
        """That of a `quantity` of the natural estimates, which has about this `slope` `(k,)` at them."""
        error, scale = float(slope @ self.covariance @ slope) ** 0.5, self._scale(slope[None])
        points, bounded = {quantity(self.natural): 0.0}, []
        for side in (-1, 1):
            last, stride, stuck = Summit(self.natural, self._top, self.terms), side * STRIDE * error, False
            for _ in range(MAX_STEPS):
                target = quantity(last.natural) + stride
                rule = Constraints(zero=[lambda natural, target=target: (quantity(natural) - target) / error])  # type: ignore[misc]
                ahead = climb(self.marginal, last.natural, self.bias, rule)
                bar.update()
                if stuck := not (quantity(ahead.natural) - quantity(last.natural)) / stride > STUCK:
                    break
                stride *= LENGTHENING if 0 <= last.height - ahead.height < NEAR_FALL and side * stride > 0 else 1
                last, points[quantity(ahead.natural)] = ahead, ahead.height - self._top
                if self._top - ahead.height > scale * DEPTH:
                    break
            bounded.append(stuck)
        values, heights = np.array(sorted(points.items())).T
        if len(values) > 1:
            grid = np.interp(np.linspace(0, len(values) - 1, POINTS), np.arange(len(values)), values)
            values, heights = grid, interpolate.PchipInterpolator(values, heights)(grid)
        return Profile.of(name, [Branch(values, heights, (bounded[0], bounded[1]))], scale)

    @property
    def _top(self) -> float:
        return float(self.terms.heights.sum() - self.bias @ self.natural)

    def _scale(self, directions: Tensor) -> float:
        """The variance along some `directions` `(m, k)`, over what the likelihood's curvature says."""
        claimed = directions @ inverse(symmetric(self.slope)) @ directions.T
        return max(float((inverse(claimed) * (directions @ self.covariance @ directions.T)).sum()) / len(claimed), 1.0)


def boundary_p_value(statistic: float, freedom: int, spread_vanishes: bool) -> float:
    """That of a likelihood ratio. Where a spread is zero, one degree of freedom is lost half of the time."""
    fewer = stats.chi2.sf(statistic, freedom - 1) if freedom > 1 else float(statistic < 1e-3)
    whole = stats.chi2.sf(statistic, freedom)
    return float((whole + fewer) / 2 if spread_vanishes else whole)
