"""Stage 3: go from the surface's peaks to the neighbourhood of the estimate, by Fisher scoring on rough features."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from sbi_scorematch._common import thinned
from sbi_scorematch.fit.basis import Basis, Learned
from sbi_scorematch.fit.means import observe, regress
from sbi_scorematch.fit.peaks import DataLikelihood
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.search import Search, last_round
from sbi_scorematch.fit.step import Step, scoring_step
from sbi_scorematch.fit.window import Window
from sbi_scorematch.score_network.training import History
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["Location", "locate"]

SPREAD = 0.45  # Of the last rough window, in deviations of one observation's estimate.
SPREAD_SHARE = 0.7  # Of a generation's rows. The others lie at its centre.
GROWTH, MAX_GROWTH = 1.25, 16  # Of the generations' sizes, so that a faint slope shows in the end.
MAX_STEPS = 30
DATA_ROWS, SAMPLE_ROWS = 5000, 2000
SCALE_VALUES = 10  # No more values than this cannot set the scale of a feature.
VARIANCE_FLOOR = 0.05  # Of a feature's variance in the data. Far from the data, the simulations' may be zero.
MISFIT_SLACK = 0.1  # In variances of one observation: what an imprecise root may add to the misfit.


class Location(NamedTuple):
    """Where the estimate is.

    Attributes:
        window: Around the best root.
        learned: What adds to the features there.
        table: The simulations that nothing `learned` has been trained on.
        seen: The others. A network has fitted their noise, so they cannot measure its slope.
        other_roots: Coefficients `(k,)` that fit the data as well.
        histories: Of the surface's training.
    """

    window: Window
    learned: Learned
    table: PatternTable
    seen: PatternTable
    other_roots: list[Tensor]
    histories: list[History]


def locate(problem: Problem, found: Search, table: PatternTable) -> Location:
    """Climb from each window that the search has `found`, and keep the best end. `table` has all other rows."""
    plan, first = problem.plan, len(found.seen)
    table, ends = _climb_all(problem, found, found.seen.plus(table))
    best, *others = _contenders(problem, found, ends)
    found = last_round(problem, found, best.window)
    learned = found.learned(problem, best.window)
    # Stored rows are too few to do without those that trained the surface.
    seen = found.seen if learned.likelihood and plan.budget else found.seen.take(slice(0))
    table = table.take(slice(first, None)) if len(seen) else table.plus(found.seen.take(slice(first, None)))
    roots = [end.window.coefficients for end in others if end.settled and not end.pinned]
    return Location(best.window, learned, table, seen, roots, found.histories)


def _climb_all(problem: Problem, found: Search, table: PatternTable) -> tuple[PatternTable, list[Step]]:
    """Climb from the highest peaks, then the lower ones, then those that proved far from the data, the nearest first.

    All but the highest get their turn only until a root is found at which the model fits.
    """
    plan, peaks = problem.plan, [*found.starts.windows, *found.starts.lower]
    ends, afar, count = list[Step](), list[Step](), len(peaks)
    while peaks or afar:
        fits = len(peaks) <= len(found.starts.lower) and any(
            not end.pinned and problem.excess_misfit(end.misfit, end.features) < MISFIT_SLACK for end in ends
        )
        if fits or (ends and plan.pilot and _room(problem) < 3 * plan.generation):
            break
        hasty, window = bool(peaks) and count > 1, peaks.pop(0) if peaks else afar.pop(0).window
        table, end = _climb(problem, table, window, found.learned(problem, window), ends, hasty)
        if end and hasty and problem.is_far(end.misfit, end.features):
            afar = sorted([*afar, end], key=lambda step: step.misfit)
        elif end:
            ends.append(end)
    return table, ends


def _contenders(problem: Problem, found: Search, ends: list[Step]) -> list[Step]:
    """The `ends` that neither the features nor the surface can tell from the best, which comes first."""
    if len(ends) == 1:
        return ends
    least, features = min(end.misfit for end in ends), max(end.features for end in ends)
    noise = 1 / problem.plan.generation + 0.5 / len(problem.data)
    ends = [end for end in ends if end.misfit <= 1.25 * abs(least) + MISFIT_SLACK + 4 * (2 * features) ** 0.5 * noise]
    # An end on a bound is no root, so it yields to one inside that fits better, or as well and is as high.
    inside = min((end.misfit for end in ends if not end.pinned), default=math.inf)
    ends = [
        end for end in ends if not end.pinned or end.misfit < inside + 2 * (2 * features) ** 0.5 / len(problem.data)
    ]
    data_likelihood = DataLikelihood.of(problem, found.likelihood, len(found.seen))
    heights = [float(data_likelihood.heights(end.window.coefficients[None]).mean()) for end in ends]
    ranked = sorted(zip(ends, heights, strict=True), key=lambda pair: (pair[0].pinned, -pair[1]))
    return [end for end, height in ranked if height >= max(heights) - data_likelihood.doubt]


def _room(problem: Problem) -> int:
    """The simulations that the rough steps may still make."""
    return max(problem.plan.pilot - (problem.plan.budget - problem.remaining), 0)


def _climb(
    problem: Problem, table: PatternTable, window: Window, learned: Learned, ends: list[Step], hasty: bool
) -> tuple[PatternTable, Step | None]:
    """Step until the window settles or, if `hasty`, is far from the data.

    Return all simulations, and the last step unless it reached one of `ends`.
    """
    plan, size, most = problem.plan, 1.0, max(problem.plan.generation // 3, 10)
    # Rough features are on the scales of the data, unless those are too few to have scales.
    x = thinned(problem.data.x, problem.rows_within(DATA_ROWS))
    from_data = len(x) * (x.shape[1] if problem.data.structure else 1) > max(SCALE_VALUES, problem.domain.dim)
    own, last = problem.features(x, most, rough=True) if from_data else None, None
    for number in range(MAX_STEPS):
        problem.progress("locating", 0.01)
        rows = int(plan.generation * size)
        spent = plan.pilot > 0 and not plan.stored and rows > _room(problem)
        table = problem.source.extend(table, window, 0 if rows > _room(problem) else rows, SPREAD_SHARE)
        window, near = problem.source.near(table, window, int(0.8 * plan.generation))
        near = near.sample(problem.rows_within(MAX_GROWTH * plan.generation), problem.rng)
        sample = near.take(slice(SAMPLE_ROWS))
        basis = Basis.fit(
            own or problem.features(near.x, most, rough=True), window, sample, learned, min(most, 15), 0, rough=True
        )
        observed = observe(basis, problem.data.x, problem.patterns, near, problem.rows_within(DATA_ROWS))
        means = regress(basis, window, near, problem.rng, floor=VARIANCE_FLOOR * observed.variances)
        step = scoring_step(problem, means, observed, SPREAD, 1.0, learned.bend, last)
        last = window
        # Far from the data, more steps help and more rows do not.
        window, size = (
            step.window,
            size if problem.is_far(step.misfit, step.features) else min(size * GROWTH, MAX_GROWTH),
        )
        if any(end.window.apart(window.coefficients) < 1 for end in ends):
            return table, None
        if spent or (step.settled and number > 0) or (hasty and problem.is_far(step.misfit, step.features)):
            break
    return table, step
