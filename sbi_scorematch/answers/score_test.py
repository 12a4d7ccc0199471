"""The score test of some or all parameters, and the intervals that invert it."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import optimize, stats
from torch import Tensor

from sbi_scorematch._common import HOST, covariance_of, identity, inverse, normal_draws, quadratic_form, warn
from sbi_scorematch.answers.covariance import propagate, term_covariance
from sbi_scorematch.answers.simulated import null_means, pool_size, simulate_like
from sbi_scorematch.answers.terms import Terms
from sbi_scorematch.fit.equation import Equation
from sbi_scorematch.fit.frozen import FrozenScore
from sbi_scorematch.fit.rematch import Rematcher
from sbi_scorematch.fit.solve import Solution
from sbi_scorematch.simulation.simulator import Simulator

__all__ = ["ScoreTest", "TestResult", "upper_tail"]

JACOBIAN_ROWS = 4000
MAX_ATTEMPTS = 6  # An end that is not bracketed by then is put at the prior's bound.
END_TOLERANCE = 0.04  # In standard errors.
# Of the information. Where the null allows one outcome only, as on a bound, rounding must not decide the test.
LEAST_VARIANCE = 1e-4
# In deviations of one observation's estimate. So far from the root a frozen score has lost its shape, and is matched
# again. A simulator's rare outcomes may otherwise dominate the null distribution, and nothing is rejected.
NEAR = 0.6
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


def upper_tail(draws: Tensor, observed: Tensor) -> float:
    """The Monte Carlo p-value of `observed` among null `draws` `(B,)`."""
    return (1 + int((draws >= observed).sum())) / (1 + len(draws))


class ScoreTest:
    """Tests on one solution.

    Parameters that a hypothesis leaves free are estimated under it, and their part of the score is projected
    out (Neyman's C(alpha) statistic).

    Args:
        solution: The solved equation.
        simulator: Simulates the null distribution; without it, the normal limit serves.
        seed: Every null value gets the same random numbers, so the test varies smoothly with it.
    """

    def __init__(self, solution: Solution, simulator: Simulator | None, seed: int) -> None:
        # A simulator's rows are independent, so for dependent ones only the data can give the variance.
        self.solution, self.simulator, self.seed = solution, None if solution.data.dependent else simulator, seed
        # The model's own covariance guides the searches. The sandwich collapses when all observations are equal.
        equation, size = solution.equation, len(solution.data)
        variance = equation.information / size + equation.simulation_variance(solution.theta)
        self.covariance = propagate(equation.information, variance)
        self.equation, self.encoded = solution.equation, solution.encoded()
        self._matched: dict[tuple[float, ...], tuple[Equation, Tensor]] = {(): (self.equation, self.encoded)}

    def test(self, null: dict[int, float]) -> TestResult:
        """Test that the parameters with these numbers have these values."""
        result, tested = self._test(null), list(null)
        offset = torch.tensor(list(null.values()), **HOST) - self.solution.theta[tested]
        squared = float(quadratic_form(offset, inverse(self.covariance[tested][:, tested])))
        if stats.chi2.sf(squared, len(tested)) < FAR_P_VALUE and result.p_value > CLEAR_P_VALUE:
            warn(
                f"The null value is {squared**0.5:.0f} standard errors from the estimate. So far away the score is "
                f"extrapolated and the test loses its power, so p = {result.p_value:.2g} is no support for that "
                'value. Compare it with confidence_intervals(method="score").'
            )
        return result

    def _test(self, null: dict[int, float]) -> TestResult:
        score, variance, draws = self._efficient_score(null)
        precision = inverse(variance)
        statistic = quadratic_form(score, precision)
        if draws is None:
            return TestResult(float(statistic), float(stats.chi2.sf(float(statistic), len(null))), "chi-squared")
        if len(null) == 1:  # Equal tails, as the intervals have.
            p_value = min(2 * upper_tail(draws[:, 0], score[0]), 2 * upper_tail(-draws[:, 0], -score[0]), 1.0)
        else:
            p_value = upper_tail(quadratic_form(draws, precision), statistic)
        return TestResult(float(statistic), p_value, "simulated")

    def intervals(self, level: float) -> Tensor:
        """For each parameter, the values around the estimate that the test accepts, `(d, 2)`."""
        ends = [[self._end(j, side, level) for side in (-1, 1)] for j in range(len(self.covariance))]
        return torch.tensor(ends, **HOST)

    def _end(self, index: int, side: int, level: float) -> float:
        estimate, error = float(self.solution.theta[index]), float(self.covariance[index, index].sqrt())
        bound = float((self.equation.domain.upper if side > 0 else self.equation.domain.lower)[index])
        normal = float(stats.norm.ppf((1 + level) / 2))

        @functools.cache
        def rejection(distance: float) -> float:
            """Positive where the value `distance` standard errors away is rejected."""
            score, variance, draws = self._efficient_score({index: estimate + side * distance * error})
            spread = float(variance.sqrt())
            critical = normal * spread if draws is None else float((-side * draws).quantile((1 + level) / 2))
            return (-side * float(score) - critical) / spread

        room = abs(bound - estimate) / error
        distance = min(normal, room)
        for attempt in range(MAX_ATTEMPTS):
            # The rejection grows by about one a standard error. Overshoot, more each time, to bracket its zero.
            excess = rejection(distance)
            stride = math.copysign(min(abs(excess), normal) + 0.05, excess) * 1.2 * 2**attempt
            other = min(max(distance - stride, 0.0), room)
            if (rejection(other) > 0) != (excess > 0):
                return estimate + side * error * optimize.brentq(rejection, distance, other, xtol=END_TOLERANCE)
            distance = other
        return estimate if excess > 0 and distance == 0 else bound

    def _efficient_score(self, null: dict[int, float]) -> tuple[Tensor, Tensor, Tensor | None]:
        """The tested parameters' mean score `(k,)`, and its covariance and draws `(B, k)` under the null."""
        (equation, encoded), data, size, tested = self._near(null), self.solution.data, len(self.encoded), list(null)
        theta = self._restricted(null, equation, encoded)
        free = [j for j in range(len(theta)) if j not in null]
        observed = equation.moments(theta[None], encoded[None], derivatives=self.simulator is None)
        floor = LEAST_VARIANCE * equation.information
        if self.simulator is None:
            projection = _projection(observed.jacobian[0], tested, free)
            covariance = term_covariance(equation, Terms(equation.terms(theta, encoded), data))
            variance = (covariance + floor) / size + equation.added_variance(theta)
            return projection @ observed.mean[0], projection @ variance @ projection.T, None
        rng = np.random.default_rng(self.seed)
        pool = equation.score.encode(simulate_like(data, self.simulator, theta, pool_size(data), rng))
        jacobian = equation.moments(theta[None], pool[None, :JACOBIAN_ROWS], derivatives=True).jacobian[0]
        projection, terms = _projection(jacobian, tested, free), equation.terms(theta, pool)
        # A flat direction has no noise of its own; the anchor's stands in, so that nothing along it is rejected.
        terms = terms + normal_draws(rng, equation.anchor + floor + size * equation.excess_variance, len(terms))
        efficient = terms @ projection.T
        variance = covariance_of(efficient) * (1 / size + 1 / len(pool))
        return projection @ observed.mean[0] - efficient.mean(0), variance, null_means(efficient, data, rng)

    def _near(self, null: dict[int, float]) -> tuple[Equation, Tensor]:
        """An equation that holds near the hypothesis, and the data as it reads them."""
        solution, tested, data = self.solution, list(null), self.solution.data
        errors = self.covariance.diagonal().sqrt()[tested]
        offsets = (torch.tensor(list(null.values()), **HOST) - solution.theta[tested]) / errors
        grid = max(NEAR * 2 * len(data) ** 0.5, 1.0)
        offsets = (offsets / grid).round() * grid if offsets.norm() > NEAR * len(data) ** 0.5 else 0 * offsets
        # Only few observations put an interval's ends that far away. Beyond those, power hardly matters.
        if (
            self.simulator is None
            or not isinstance(self.equation.score, FrozenScore)
            or self.equation.anchor.any()
            or grid > 5
        ):
            offsets = 0 * offsets
        key = (*tested, *offsets.tolist()) if offsets.any() else ()
        if key not in self._matched:
            assert self.simulator is not None
            place = dict(zip(tested, (solution.theta[tested] + offsets * errors).tolist(), strict=True))
            rng, theta = np.random.default_rng([self.seed, 1]), self._restricted(place, self.equation, self.encoded)
            equation = Rematcher(solution, self.covariance, self.simulator, pool_size(data), rng)(theta)
            equation = replace(equation, excess_variance=self.equation.excess_variance)
            self._matched[key] = equation, equation.score.encode(data.x)
        return self._matched[key]

    def _restricted(self, null: dict[int, float], equation: Equation, encoded: Tensor) -> Tensor:
        """The estimate under the hypothesis."""
        tested, values = list(null), torch.tensor(list(null.values()), **HOST)
        estimate, across = self.solution.theta, self.covariance[:, tested]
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
        return roots.theta[0] if roots.settled[0] else self.equation.domain.clamp(start)


def _projection(jacobian: Tensor, tested: list[int], free: list[int]) -> Tensor:
    """The rows `(k, d)` that make the tested scores insensitive to the free parameters."""
    projection = identity(len(jacobian))[tested]
    if free:
        projection[:, free] = -jacobian[tested][:, free] @ inverse(jacobian[free][:, free])
    return projection
