"""What counts as a right answer.

Distances are signed roots of the exact likelihood ratio. They equal gaps in standard errors where the likelihood is
quadratic, and keep their meaning beside a bound and on a skewed likelihood. An answer may be off by `TOLERANCE`, plus
`CHANCE` times the simulation error that the result itself declares. That excuse has a cap, so that no answer is right
for being vague.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from cases import Case
from exact import Z_95, Exact
from model import Theta
from scipy import stats

TOLERANCE = 0.3  # In standard errors. Such a gap adds a tenth to the mean squared error.
CHANCE = 3.0
LARGEST_SHARE = 1 / 3  # Of a variance, that simulation error may excuse. Beyond it the manual promises a warning.
ERROR_FACTOR = 1.5  # Between a standard error and the exact one.
SANDWICH_UNITS = 30  # Fewer independent units cannot be held to their own variance.
LEAST_P_VALUE = 0.002  # All smaller ones say the same.
RATIO_TOLERANCE = 0.5  # Of a log-likelihood ratio: one unit of AIC.
RATIO_SHARE = 0.05  # Of a large ratio, in its place.
VUONG_UNITS = 10  # Fewer cannot show the variance of a ratio.


@dataclass(frozen=True)
class Check:
    """A number that is right if it lies from `least` to `most`."""

    what: str
    value: float
    least: float
    most: float

    @property
    def passed(self) -> bool:
        """NaN does not pass."""
        return bool(self.least <= self.value <= self.most)

    def __str__(self) -> str:
        return f"{self.what} is {self.value:.3g}, not {self.least:.3g} to {self.most:.3g}"


def check_estimate(case: Case, theta: Theta, shares: Theta) -> list[Check]:
    """Each estimate is near the exact MLE. `shares` are the declared parts of the variances due to simulation."""
    exact = case.fits["main"].exact
    checks = []
    for name in exact.names:
        slack = _slack(case, name, shares)
        checks.append(Check(f"the distance of {name}", exact.root(name, theta[name]), -slack, slack))
    return checks


def check_errors(case: Case, errors: Theta, intervals: dict[str, Sequence[float]], shares: Theta) -> list[Check]:
    """Each standard error, less its simulation error, is within `ERROR_FACTOR` of an exact one.

    The curvature's and the sandwich's are both exact, but under a wrong law only the latter is. Where no standard error
    describes the likelihood, the ends of the 95% interval are judged in its place, with the same factor.
    """
    exact = case.fits["main"].exact
    checks = []
    for name in exact.names:
        if name in exact.irregular:
            checks += _check_ends(case, name, intervals[name], shares, ERROR_FACTOR)
            continue
        references = [exact.sandwich_errors[name]]
        if case.flaw != "wrong law" or len(case.data.y) < SANDWICH_UNITS:
            references.append(exact.errors[name])
        least = min(references) / ERROR_FACTOR
        most = max(references) * ERROR_FACTOR * np.hypot(1, _simulation_error(shares[name]))
        checks.append(Check(f"the error of {name}", errors[name], least, most))
    return checks


def check_profile(case: Case, interval: Sequence[float], shares: Theta) -> list[Check]:
    """Each end of the 95% interval lies where the exact profile has fallen as far, or on a bound before that."""
    return _check_ends(case, case.profiled, interval, shares, 1.0)


def check_test(case: Case, p_value: float, exact_p_values: Sequence[float], shares: Theta) -> list[Check]:
    """The p-value, as a normal deviate, is near those of the exact likelihood-ratio and score tests, or between."""
    name = case.null[0]
    sides = 1 if name == "spread" else 2
    deviates = [_deviate(exact, sides) for exact in exact_p_values]
    slack = _slack(case, name, shares)
    least = min(deviates) * Z_95 / _quantile(case) - slack
    return [Check(f"the deviate of the test of {name}", _deviate(p_value, sides), least, max(deviates) + slack)]


def check_comparison(case: Case, role: str, ratio: float, error: float, p_value: float) -> list[Check]:
    """The log-likelihood `ratio` of the main model to another is near the exact one, and its p-value follows."""
    main = case.fits["main"].exact
    other = case.fits[role].exact
    exact = main.maximum - other.maximum
    tolerance = max(RATIO_TOLERANCE, RATIO_SHARE * abs(exact))
    error = min(error, 2 * tolerance)
    slack = tolerance + CHANCE * error
    checks = [Check("the log-likelihood ratio", ratio, exact - slack, exact + slack)]

    sizes = np.array([max(abs(exact) - slack, 0), abs(exact) + slack])
    if role == "nested":
        deviates = np.sqrt(2 * sizes)
    elif len(case.data.y) >= VUONG_UNITS:
        deviation = _vuong_deviation(main, other)
        deviates = sizes / [np.hypot(deviation, error) * ERROR_FACTOR, deviation / ERROR_FACTOR]
    else:
        return checks
    sides = 1 if main.model.grouped != other.model.grouped else 2
    least = min(deviates[0] * Z_95 / _quantile(case), _deviate(0.0, sides)) - TOLERANCE
    return [*checks, Check("the deviate of the p-value", _deviate(p_value, sides), least, deviates[1] + TOLERANCE)]


def _check_ends(case: Case, name: str, ends: Sequence[float], shares: Theta, factor: float) -> list[Check]:
    exact = case.fits["main"].exact
    slack = _slack(case, name, shares)
    widest = _quantile(case) * _inflation(case, name) * np.hypot(1, _simulation_error(shares[name]))
    checks = []
    for label, side, end, bound in zip(("lower", "upper"), (-1, 1), ends, exact.bounds[name], strict=True):
        on_bound = side * (bound - end) <= 1e-3 * abs(ends[1] - ends[0])
        least = 0.0 if on_bound else Z_95 / factor
        distance = side * exact.root(name, end) if np.isfinite(end) else np.inf
        checks.append(
            Check(f"the distance of the {label} end of {name}", distance, least - slack, factor * widest + slack)
        )
    return checks


def _simulation_error(share: float) -> float:
    """In units of the sampling error."""
    share = np.clip(np.nan_to_num(share), 0, LARGEST_SHARE)
    return float(np.sqrt(share / (1 - share)))


def _slack(case: Case, name: str, shares: Theta) -> float:
    return _inflation(case, name) * (TOLERANCE + CHANCE * _simulation_error(shares[name]))


def _inflation(case: Case, name: str) -> float:
    """Flawed data vary more than the likelihood says, and so a standard error is this many of the likelihood's."""
    exact = case.fits["main"].exact
    if case.flaw is None or name in exact.irregular:
        return 1.0
    return max(exact.sandwich_errors[name] / exact.errors[name], 1.0)


def _quantile(case: Case) -> float:
    """The largest that a 95% interval may take: Student's, to allow for few rows or groups."""
    if case.design == "series":
        return Z_95
    return float(stats.t.isf(0.025, len(case.data.y) - 1))


def _deviate(p_value: float, sides: int) -> float:
    return float(stats.norm.isf(np.clip(np.maximum(p_value, LEAST_P_VALUE) / sides, 0, 0.5)))


def _vuong_deviation(main: Exact, other: Exact) -> float:
    differences = main.likelihood.terms(main.theta).sum(1) - other.likelihood.terms(other.theta).sum(1)
    return max(float(differences.std() * np.sqrt(len(differences))), 1e-12)
