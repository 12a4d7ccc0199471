"""The loop of Fisher scoring: simulate on a window, regress the features on the parameters, and step.

`locate` runs it with small batches and rough features. `centre` runs it to the end of the budget with all features, and
so measures the level and the slope of the score's mean at the root.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from scipy import stats

from sbi_scorematch._common import inverse, quadratic_form
from sbi_scorematch.fit.basis import Learned
from sbi_scorematch.fit.choice import STEP_ROWS, adds_nothing, full_choice, rough_choice
from sbi_scorematch.fit.local_score import FOLDS
from sbi_scorematch.fit.means import FeatureMeans, Observed, observe, regress
from sbi_scorematch.fit.plan import design_spread
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.step import Step, scoring_step
from sbi_scorematch.fit.window import Window
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["Centring", "Scoring", "centre", "centring_spread", "level_checked", "refit"]

BATCHES = (0.025, 0.15, 0.4, 0.4, 0.4, 0.4)  # Each takes this share of the simulations that are left.
LEAST_BATCHES = 3  # After so many, a window that has settled gets all the rest. A very wide prior may need more.
LEAST_SPREAD_SHARE = 0.4  # However large n is, the intervals need the slope.
LEAST_REMAINING = 0.05  # With a smaller share of all rows still to make, a window has to suit the stored ones.
CENTRAL = 1e-3  # In a window's deviations: rows so near its centre are at it, but for rounding.
CHECKED_ROWS = 50_000
CONTRADICTED = 1e-4  # The p-value at which those rows overrule the regression.
VARIANCE_FLOOR = 0.05  # Of a rough feature's variance in the data. Far from the data, the simulations' may be zero.


class Centring(NamedTuple):
    """The features' `means` under the model, their `observed` ones, and the `step` that they lead to."""

    means: FeatureMeans
    observed: Observed
    step: Step


@dataclass
class Scoring:
    """The state of the loop.

    Attributes:
        problem: The fit.
        table: The simulations so far.
        window: Where the next ones go.
        learned: What adds to the fixed features.
        last: The window before.
    """

    problem: Problem
    table: PatternTable
    window: Window
    learned: Learned
    last: Window | None = None

    def advance(
        self, rows: int, spread_share: float, spread: float | None, *, rough: bool = False, final: bool = False
    ) -> Centring:
        """Simulate `rows`, of which a `spread_share` lie off the window's centre. Then `refit`, and move the window."""
        self.table = self.problem.source.extend(self.table, self.window, rows, spread_share)
        centring = refit(
            self.problem, self.table, self.window, self.learned, spread, rough=rough, final=final, last=self.last
        )
        self.last = self.window
        self.window = centring.step.window
        return centring


def refit(
    problem: Problem,
    table: PatternTable,
    window: Window,
    learned: Learned,
    spread: float | None,
    *,
    rough: bool = False,
    final: bool = False,
    last: Window | None = None,
) -> Centring:
    """Regress the features on the rows of `table` near `window`, and take a step.

    Args:
        problem: The fit.
        table: The simulations.
        window: Where the step begins.
        learned: What adds to the fixed features.
        spread: As for `scoring_step`. With None, the next window suits the number of rows near this one.
        rough: Whether to use only a few features, which work even far from the data.
        final: Whether the estimate will rest on this regression. Otherwise samples of the rows and the data will do.
        last: Where the step before began.
    """
    if rough:
        window, table, basis = rough_choice(problem, table, window, learned)
    else:
        window, table, basis = full_choice(problem, table, window, learned, final=final)
    observations = len(problem.data) if final else problem.rows_within(STEP_ROWS)
    observed = observe(basis, problem.data.x, problem.patterns, table, observations)
    floor = VARIANCE_FLOOR * observed.variances if rough else 0.0
    means = regress(basis, window, table, problem.rng, folds=FOLDS if final else 1, floor=floor)
    spread = spread or design_spread(len(table) / table.reuse)
    return Centring(means, observed, scoring_step(problem, means, observed, spread, learned.curvature, last))


def centre(problem: Problem, table: PatternTable, seen: PatternTable, window: Window, learned: Learned) -> Centring:
    """Spend the rest of the budget in growing batches, each around the root of all rows of `table` before it.

    A learned likelihood that adds nothing to the fixed features is dropped. The rows that it has `seen` then serve too.
    """
    scoring = Scoring(problem, table, window, learned)
    spread_share = _spread_share(problem)
    spread = centring_spread(problem)
    for number, batch in enumerate(BATCHES, 1):
        problem.progress("centring", 0.1 if number <= LEAST_BATCHES else 0.0)
        centring = scoring.advance(int(batch * problem.remaining), spread_share, spread)
        # The first batch is too small to show what the learned likelihood adds.
        if number > 1 and adds_nothing(centring.means):
            scoring.table = seen.plus(scoring.table)
            scoring.learned = Learned(network=learned.network)
        if number >= LEAST_BATCHES and centring.step.settled:
            break
    problem.progress("centring", 0.1)
    centring = scoring.advance(problem.remaining, spread_share, spread, final=True)
    return centring._replace(means=level_checked(problem, centring.means))


def level_checked(problem: Problem, means: FeatureMeans) -> FeatureMeans:
    """Take the level from the rows at the window's centre alone, if they contradict the regression's.

    They do where the means are no polynomial over the window, as when it spans several cycles of a wave.
    """
    table = means.table
    central = table.take((means.window.distance(table) < CENTRAL).nonzero()[: problem.rows_within(CHECKED_ROWS), 0])
    if not len(central):
        return means
    gap = (means.standardised(central.x, central.patterns) - means.levels(means.cubic)[central.patterns]).mean(0)
    weights = means.quick_weights()
    statistic = len(central) * quadratic_form(gap @ weights, inverse(means.score_covariance(weights)))
    if not stats.chi2.sf(float(statistic), problem.domain.dim) < CONTRADICTED:
        return means
    return replace(means, cubic=means.cubic.corrected(means.cubic.coefficients[0] + gap, 1 / len(central)))


def centring_spread(problem: Problem) -> float | None:
    """The window's width for the rest of the budget; None if it must suit the stored rows instead."""
    if problem.remaining <= LEAST_REMAINING * problem.plan.total:
        return None
    return design_spread(_spread_share(problem) * problem.remaining)


def _spread_share(problem: Problem) -> float:
    """The share of rows off the centre. They fix the score's shape, and the others its level, which a large n needs."""
    features = 6 + 2 * problem.domain.dim  # About as many as a score uses.
    odds = design_spread(problem.remaining) * (len(problem.data) / features) ** 0.5
    return max(1 / (1 + odds), LEAST_SPREAD_SHARE)
