"""Score tests of some or all estimates, and the intervals that invert them."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import optimize, stats
from torch import Tensor

from sbi_scorematch._common import covariance_of, host, identity, inverse, normal_draws, quadratic_form, warn
from sbi_scorematch.answers.covariance import term_covariance
from sbi_scorematch.answers.record import Record
from sbi_scorematch.answers.replicates import pool_size
from sbi_scorematch.fit.equation import Equation
from sbi_scorematch.fit.frozen import FrozenScore
from sbi_scorematch.fit.goodness import upper_tail
from sbi_scorematch.fit.problem import widening
from sbi_scorematch.fit.rematch import Rematcher
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.inputs.values import as_parameter

__all__ = ["NULL_DRAWS", "ScoreTest", "TestResult", "read_hypothesis"]

NULL_DRAWS = 1999
MAX_RESAMPLED = 5000  # A mean of more observations than this is drawn from its normal limit.
JACOBIAN_ROWS = 4000
MAX_ATTEMPTS = 6  # An end that is not bracketed by then is put at the prior's bound.
END_TOLERANCE = 0.04  # In standard errors.
# Of the information. Where the null allows one outcome only, as on a bound, rounding must not decide the test.
LEAST_VARIANCE = 1e-4
# In deviations of one observation's estimate. So far from the root a frozen score has lost its shape, and is matched
# again. A simulator's rare outcomes may otherwise dominate the null distribution, and nothing is rejected.
NEAR = 0.6
FEW = 17  # Only so few observations put an interval's ends beyond that.
FAR_P_VALUE, CLEAR_P_VALUE = 1e-6, 0.01  # What Wald's test rejects at the first, this one should at the second.


@dataclass(frozen=True)
class TestResult:
    """The outcome of a hypothesis test.

    Attributes:
        statistic: Larger values speak against the hypothesis.
        p_value: When simulated, it is never below one in 2,000.
        null: `"simulated"` or `"chi-squared"`: where the statistic's null distribution came from.
    """

    __test__ = False  # Not a test class, whatever pytest makes of the name.

    statistic: float
    p_value: float
    null: str


def read_hypothesis(theta0: Any, record: Record) -> dict[int, float]:
    """The values that `theta0` gives to some estimates, spreads or correlations, by their places."""
    coordinates = record.coordinates
    design = record.data.design
    constrained = {name for block in record.model.constrained for name in block.names}
    if constrained and (not isinstance(theta0, Mapping) or constrained & set(theta0)):
        raise ValueError(
            "Only parameters without a constraint can be tested, by name. For the others, see whether "
            "profile(name).interval() holds the value."
        )
    if design is not None and isinstance(theta0, Mapping):
        theta0 = {name: value for key, value in theta0.items() for name in design.terms.get(key, [key])}
    null = as_parameter(theta0, coordinates.names)
    box = coordinates.domain
    for place, value in null.items():
        low, high = coordinates.ranges[place]
        slack = 1e-6 * box.scale[place] if place in coordinates.fixed else 0.0
        if not low - slack <= value <= high + slack:
            where = "the prior's support" if place in coordinates.fixed else "its range,"
            advice = " Widen the prior to test it." if place in coordinates.fixed else ""
            raise ValueError(
                f"{coordinates.names[place]} = {value:g} lies outside {where} [{low:g}, {high:g}].{advice}"
            )
    return null


class ScoreTest:
    """Score tests on one record.

    Estimates that a hypothesis leaves free are estimated under it, and their part of the score is projected
    out (Neyman's C(alpha) statistic). With a simulator the null distribution is simulated. Its rows are independent, so
    for dependent ones only the data can give the variance, and the normal limit serves.

    Args:
        record: The fit's.
        budget: The most simulations for one hypothesis.
        seed: Every null value gets the same random numbers, so that nearby ones get much the same verdict.
    """

    def __init__(self, record: Record, budget: int, seed: int) -> None:
        self._record = record
        self._budget = budget
        self._seed = seed
        self._simulates = record.model.simulator is not None and not record.data.dependent
        self._covariance = record.solution.model_covariance()
        self._encoded = record.solution.encoded()

    def test(self, null: dict[int, float]) -> TestResult:
        """Test that the estimates with these numbers have these values."""
        result = self._test(null)
        tested = list(null)
        offset = host(list(null.values())) - self._record.theta[tested]
        squared = float(quadratic_form(offset, inverse(self._record.covariance[tested][:, tested])))
        if self._simulates and stats.chi2.sf(squared, len(tested)) < FAR_P_VALUE and result.p_value > CLEAR_P_VALUE:
            warn(
                f"The null value is {squared**0.5:.0f} standard errors from the estimate. So far away the score is "
                f"extrapolated and the test loses its power, so p = {result.p_value:.2g} is no support for that "
                'value. Compare it with confidence_intervals(method="score").'
            )
        return result

    def intervals(self, level: float) -> Tensor:
        """For each estimate, the values around it that the test accepts, `(k, 2)`."""
        return host([[self._end(j, side, level) for side in (-1, 1)] for j in range(len(self._covariance))])

    def _freedom(self, tested: list[int]) -> float:
        """Of a variance that comes from few clusters."""
        return float(self._record.freedom[tested].min()) if self._record.data.dependent else 1e9

    def _test(self, null: dict[int, float]) -> TestResult:
        score, variance, draws = self._efficient_score(null)
        precision = inverse(variance)
        statistic = quadratic_form(score, precision)
        if draws is None:
            p_value = float(stats.f.sf(float(statistic) / len(null), len(null), self._freedom(list(null))))
            return TestResult(float(statistic), p_value, "chi-squared")
        if len(null) == 1:  # Equal tails, as the intervals have.
            p_value = min(2 * upper_tail(draws[:, 0], score[0]), 2 * upper_tail(-draws[:, 0], -score[0]), 1.0)
        else:
            p_value = upper_tail(quadratic_form(draws, precision), statistic)
        return TestResult(float(statistic), p_value, "simulated")

    def _end(self, index: int, side: int, level: float) -> float:
        estimate = float(self._record.theta[index])
        error = float(self._covariance[index, index].sqrt())
        domain = self._record.solution.equation.domain
        bound = float((domain.upper if side > 0 else domain.lower)[index])
        quantile = float(stats.t.ppf((1 + level) / 2, self._freedom([index])))

        @functools.cache
        def rejection(distance: float) -> float:
            """Positive where the value `distance` standard errors away is rejected."""
            score, variance, draws = self._efficient_score({index: estimate + side * distance * error})
            spread = float(variance.sqrt())
            critical = quantile * spread if draws is None else float((-side * draws).quantile((1 + level) / 2))
            return (-side * float(score) - critical) / spread

        room = abs(bound - estimate) / error
        distance = min(quantile, room)
        for attempt in range(MAX_ATTEMPTS):
            # The rejection grows by about one a standard error. Overshoot, more each time, to bracket its zero.
            excess = rejection(distance)
            stride = math.copysign(min(abs(excess), quantile) + 0.05, excess) * 1.2 * 2**attempt
            other = min(max(distance - stride, 0.0), room)
            if (rejection(other) > 0) != (excess > 0):
                return estimate + side * error * optimize.brentq(rejection, distance, other, xtol=END_TOLERANCE)
            distance = other
        return estimate if excess > 0 and distance == 0 else bound

    def _efficient_score(self, null: dict[int, float]) -> tuple[Tensor, Tensor, Tensor | None]:
        """The tested estimates' mean score `(t,)`, and its covariance and draws `(B, t)` under the null."""
        data = self._record.data
        size = len(data)
        equation, encoded, budget = self._near(null)
        theta = self._restricted(null, equation, encoded)
        observed = equation.moments(theta[None], encoded[None], derivatives=not self._simulates)
        floor = LEAST_VARIANCE * equation.information
        if not self._simulates:
            projection = _projection(observed.jacobian[0], list(null))
            covariance = term_covariance(equation, equation.terms(theta, encoded), data)
            variance = (covariance + floor) / size + equation.added_variance(theta)
            return projection @ observed.mean[0], projection @ variance @ projection.T, None

        rng = np.random.default_rng(self._seed)
        pool = equation.score.encode(self._record.replicate(theta, min(pool_size(data), budget), "the score test", rng))
        jacobian = equation.moments(theta[None], pool[None, :JACOBIAN_ROWS], derivatives=True).jacobian[0]
        projection = _projection(jacobian, list(null))
        # A flat direction has no noise of its own; the anchor's stands in, so that nothing along it is rejected.
        noise = normal_draws(rng, equation.anchor + floor + size * equation.excess_variance, len(pool))
        efficient = (equation.terms(theta, pool) + noise) @ projection.T
        variance = covariance_of(efficient) * (1 / size + 1 / len(pool))
        return projection @ observed.mean[0] - efficient.mean(0), variance, _null_means(efficient, data, rng)

    def _near(self, null: dict[int, float]) -> tuple[Equation, Tensor, int]:
        """An equation that holds near the hypothesis, the data as it reads them, and the simulations that are left."""
        record = self._record
        tested = list(null)
        own = record.solution.equation
        size = len(record.data)
        offsets = (host(list(null.values())) - record.theta[tested]) / self._covariance.diagonal().sqrt()[tested]
        can_match = self._simulates and isinstance(own.score, FrozenScore) and not own.anchor.any()
        if not (can_match and size <= FEW and offsets.norm() > NEAR * widening(record.data) * size**0.5):
            return own, self._encoded, self._budget
        rows = min(pool_size(record.data), self._budget // 2)
        rng = np.random.default_rng([self._seed, 1])
        rematcher = Rematcher(record.solution, record.simulator("the score test"), rows, 1, rng)
        equation = rematcher.equation_at(self._restricted(null, own, self._encoded), rows)
        equation = replace(equation, excess_variance=own.excess_variance)
        return equation, equation.score.encode(record.data.x), self._budget - rows

    def _restricted(self, null: dict[int, float], equation: Equation, encoded: Tensor) -> Tensor:
        """The estimate under the hypothesis."""
        tested = list(null)
        values = host(list(null.values()))
        estimate = self._record.theta
        across = self._covariance[:, tested]
        start = estimate + across @ inverse(across[tested]) @ (values - estimate[tested])
        start[tested] = values
        fixed = torch.zeros_like(start, dtype=torch.bool)
        fixed[tested] = True
        roots = equation.solve(
            encoded[None],
            start[None],
            solver="quasi_newton",
            jacobian=-equation.information,
            fixed=fixed,
            tolerance=0.02,
            max_iterations=20,
        )
        # Far from the estimate the score is extrapolated and may have no root; C(alpha) needs only a near one.
        return roots.theta[0] if roots.settled[0] else equation.domain.clamp(start)


def _projection(jacobian: Tensor, tested: list[int]) -> Tensor:
    """The rows `(t, k)` that make the `tested` scores insensitive to the other estimates."""
    free = [j for j in range(len(jacobian)) if j not in tested]
    projection = identity(len(jacobian))[tested]
    if free:
        projection[:, free] = -jacobian[tested][:, free] @ inverse(jacobian[free][:, free])
    return projection


def _null_means(pool: Tensor, data: Data, rng: np.random.Generator) -> Tensor:
    """Draws `(B, t)` of the mean over a fresh data set less the mean of the `pool` `(M, t)`, by resampling.

    Under a design, each row is drawn from its own copies.
    """
    size = len(data)
    stride = 1 if data.design is None else size
    copies = pool.unflatten(0, (-1, stride))
    centred = ((copies - copies.mean(0)) * (len(copies) / (len(copies) - 1)) ** 0.5).flatten(0, 1)
    covariance = covariance_of(centred)
    if size > MAX_RESAMPLED:
        return normal_draws(rng, covariance * (1 / size + 1 / len(pool)), NULL_DRAWS)
    picks = rng.integers(len(copies), size=(NULL_DRAWS, size)) * stride + np.arange(size) % stride
    means = torch.nn.functional.embedding_bag(torch.from_numpy(picks), centred.float().contiguous(), mode="mean")
    return means.double() + normal_draws(rng, covariance / len(pool), NULL_DRAWS)
