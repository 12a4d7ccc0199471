"""Go from the peaks of the learned likelihood to the neighbourhood of the estimate, by rough Fisher scoring."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from sbi_scorematch.fit.basis import Learned
from sbi_scorematch.fit.centre import Scoring
from sbi_scorematch.fit.means import ONE_SIDED
from sbi_scorematch.fit.peaks import DataLikelihood
from sbi_scorematch.fit.plan import MAX_GROWTH
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.search import Search, last_round
from sbi_scorematch.fit.step import Step
from sbi_scorematch.fit.window import Window
from sbi_scorematch.score_network.training import History
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["Location", "locate"]

SPREAD = 0.45  # Of the last rough window, in deviations of one observation's estimate.
SPREAD_SHARE = 0.7  # Of a batch's rows. The others lie at its centre.
GROWTH = 1.25  # Of the batches, so that a faint slope shows in the end.
MAX_STEPS = 30
PATIENCE = 10  # In steps. Far from the data, a window may only seem to have settled.
FAR_SHARE = 0.6  # Of the budget. Among a hundred parameters, the steps are short and many.
MISFIT_SLACK = 0.1  # In variances of one observation: what an imprecise root may add to the misfit.


class Location(NamedTuple):
    """Where the estimate is.

    Attributes:
        window: Around the best root.
        learned: What adds to the features there.
        table: The simulations that nothing `learned` has been trained on.
        seen: The others. A network has fitted their noise, so they cannot measure its slope.
        other_roots: Coefficients `(k,)` that fit the data as well.
        histories: Of the learned likelihood's training.
    """

    window: Window
    learned: Learned
    table: PatternTable
    seen: PatternTable
    other_roots: list[Tensor]
    histories: list[History]


def locate(problem: Problem, found: Search, table: PatternTable) -> Location:
    """Step from each window that the search has `found`, and keep the best end. `table` has all other rows."""
    searched = len(found.seen)
    table, ends = _from_each_start(problem, found, found.seen.plus(table))
    table = table.take(slice(searched, None))
    best, *others = _contenders(problem, found, ends)
    other_roots = [end.window.coefficients for end in others if end.settled and end.window.clearance > ONE_SIDED]

    found = last_round(problem, found, best.window)
    learned = found.learned(problem, best.window)
    seen = found.seen
    # Stored rows are too few to do without those that the likelihood was trained on.
    if learned.likelihood is None or not problem.plan.budget:
        table = seen.plus(table)
        seen = seen.take(slice(0))
    return Location(best.window, learned, table, seen, other_roots, found.histories)


def _from_each_start(problem: Problem, found: Search, table: PatternTable) -> tuple[PatternTable, list[Step]]:
    """All simulations, and the distinct ends. The lower peaks get their turn only until the model fits at a root."""
    ends: list[Step] = []
    for number, window in enumerate([*found.starts.windows, *found.starts.lower]):
        if ends and _spent(problem):
            break
        if number >= len(found.starts.windows) and any(_fits(end) for end in ends):
            break
        scoring = Scoring(problem, table, window, found.learned(problem, window))
        end = _settle(scoring, ends)
        table = scoring.table
        if end is not None:
            ends.append(end)
    return table, ends


def _settle(scoring: Scoring, ends: list[Step]) -> Step | None:
    """Step until the window settles. Return the last step, unless it has reached one of the earlier `ends`."""
    problem = scoring.problem
    growth = 1.0
    is_under_way = False
    for number in range(MAX_STEPS):
        problem.progress("locating", 0.01)
        rows = min(int(growth * problem.plan.batch), _allowance(problem, is_under_way))
        step = scoring.advance(rows, SPREAD_SHARE, SPREAD, rough=True).step
        if any(end.window.apart(step.window.coefficients) < 1 for end in ends):
            return None
        is_far = step.misfit.is_far
        is_under_way = is_far and not step.settled
        if _spent(problem, is_under_way) or (step.settled and number > (PATIENCE if is_far else 0)):
            break
        if not is_far:  # Far from the data, more steps help and more rows do not.
            growth = min(growth * GROWTH, MAX_GROWTH)
    return step


def _contenders(problem: Problem, found: Search, ends: list[Step]) -> list[Step]:
    """The `ends` that neither the features nor the learned likelihood can tell from the best, which comes first."""
    if len(ends) == 1:
        return ends
    # An end on a bound is no root, so it yields to one inside where the model fits no worse.
    inner = min((end.misfit.distance for end in ends if _fits(end)), default=math.inf)
    ends = [end for end in ends if not end.pinned or end.misfit.distance < inner]
    least = min(end.misfit.distance for end in ends)
    features = max(end.misfit.features for end in ends)
    deviation = (2 * features) ** 0.5 * (1 / problem.plan.batch + 1 / (2 * len(problem.data)))
    ends = [end for end in ends if end.misfit.distance <= 1.25 * abs(least) + MISFIT_SLACK + 4 * deviation]

    likelihood = DataLikelihood.of(problem, found.likelihood, len(found.seen))
    values = [likelihood.at(end.window.coefficients) for end in ends]
    ranked = sorted(zip(ends, values, strict=True), key=lambda pair: (pair[0].pinned, -pair[1]))
    return [end for end, value in ranked if value >= max(values) - likelihood.doubt]


def _fits(end: Step) -> bool:
    return not end.pinned and end.misfit.excess < MISFIT_SLACK


def _allowance(problem: Problem, is_under_way: bool) -> int:
    """The simulations that the rough steps may still make. Centring is of no use while they are far and under way."""
    plan = problem.plan
    most = max(plan.pilot, int(FAR_SHARE * plan.budget)) if is_under_way and plan.pilot else plan.pilot
    return max(most - (plan.budget - problem.remaining), 0)


def _spent(problem: Problem, is_under_way: bool = False) -> bool:
    """Whether the rough steps depend on new simulations, and may make no more."""
    return problem.plan.pilot > 0 and not problem.plan.stored and not _allowance(problem, is_under_way)
