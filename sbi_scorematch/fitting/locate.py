"""Stage 2: find the neighbourhood of the estimate, by Fisher scoring on rough features."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import covariance_of, identity, inverse, quadratic_form, thinned
from sbi_scorematch.fitting.centre import centring_spread, refit
from sbi_scorematch.fitting.plan import training_spread
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.regression import regress
from sbi_scorematch.fitting.step import LEAST_ROOM, PRIOR_SPREAD, Step, scoring_step
from sbi_scorematch.fitting.window import Window
from sbi_scorematch.model.priors.chart import Chart
from sbi_scorematch.model.priors.domain import Domain
from sbi_scorematch.model.table import Table
from sbi_scorematch.score.frozen import Basis

__all__ = ["Location", "locate"]

SPREAD = 0.45  # Of the last rough window, in deviations of one observation's estimate.
SPREAD_SHARE = 0.7  # Of a generation's rows. The others lie at its centre.
GROWTH, MAX_GROWTH = 1.25, 16  # Of the generations' sizes, so that a faint slope shows in the end.
MAX_STEPS, MAX_STARTS, APPROACH_STEPS = 30, 3, 3
SLIGHT = 3  # In generations. A smaller step of the approach adds little to a search that has settled.
DATA_ROWS, SURVEY_ROWS, CANDIDATES = 5000, 4000, 200
SCALE_VALUES = 10  # No more values than this cannot set the scale of a feature.
VARIANCE_FLOOR = 0.05  # Of a feature's variance in the data. Far from the data, the simulations' may be zero.
MISFIT_SLACK = 0.1  # In variances of one observation: what an imprecise root may add to the misfit.


class Location(NamedTuple):
    """All simulations so far, a window around the best root, and other roots `(d,)` that fit the data as well."""

    table: Table
    window: Window
    other_roots: list[Tensor]


class _Target(NamedTuple):
    """A `basis`, its `observed` means `(K,)`, a `floor` for its variances, and whether it was fitted to the data."""

    basis: Basis
    observed: Tensor
    floor: Tensor
    from_data: bool


def locate(problem: Problem, table: Table, *, approach: bool = True) -> Location:
    """Climb from each separate region of `table` whose simulations resemble the data, and keep the best."""
    plan, domain, survey = problem.plan, problem.domain, table.sample(problem.rows_within(SURVEY_ROWS), problem.rng)
    if plan.stored and plan.budget:  # An earlier fit's rows crowd round its root, but for the first ones.
        survey = Table.join([table.take(slice(2 * plan.generation)), survey.take(slice(plan.generation))])
        survey = survey.sample(SURVEY_ROWS, problem.rng)
    target = _target(problem, survey)
    ends: list[Step] = []
    for window in _starts(survey, target.basis, target.observed, domain):
        if ends and plan.pilot and _room(problem) < 3 * plan.generation:
            break
        table, end = _climb(problem, table, window, target, ends)
        ends += [end] if end else []
    least = min(end.misfit for end in ends)
    noise = 1 / plan.generation + (0 if target.from_data else 0.5 / len(problem.data))
    slack = 0.25 * abs(least) + MISFIT_SLACK + 4 * (2 * len(target.observed)) ** 0.5 * noise
    # An end on a bound is no root, so it yields to one inside that fits as well.
    best, *others = sorted(
        (end for end in ends if end.misfit <= least + slack), key=lambda end: (end.pinned, end.misfit)
    )
    table, window = _approach(problem, table, best) if approach else (table, best.window)
    return Location(table, window, [end.window.centre for end in others if end.settled and not end.pinned])


def _approach(problem: Problem, table: Table, step: Step) -> tuple[Table, Window]:
    """Go on from the last rough `step` with all features, towards the next stage's width."""
    plan = problem.plan
    slight = not plan.stored and 0 < problem.stretch**2 * plan.approach < SLIGHT * plan.generation
    for _ in range(APPROACH_STEPS):
        if step.settled and slight:
            break
        table = problem.extend(table, step.window, plan.approach, SPREAD_SHARE)
        spread = centring_spread(problem) if plan.idle_network else training_spread(plan.total)
        step = refit(problem, table, step.window, None, spread).step
    return table, step.window


def _target(problem: Problem, near: Table) -> _Target:
    """Rough features on the scales of the data; or, if those are too few to have scales, of the `near` rows."""
    x, domain = thinned(problem.data.x, problem.rows_within(DATA_ROWS)), problem.domain
    from_data = len(x) * (x.shape[1] if problem.data.structure else 1) > max(SCALE_VALUES, domain.dim)
    features = problem.features(x if from_data else near.x, max(problem.plan.generation // 3, 10), rough=True)
    basis = Basis(features, None, domain.centre, identity(domain.dim))
    return _Target(basis, basis.mean(x), VARIANCE_FLOOR * basis(x).double().var(0, correction=0), from_data)


def _room(problem: Problem) -> int:
    """The simulations that the rough steps may still make."""
    return max(problem.plan.pilot - (problem.plan.budget - problem.remaining), 0)


def _climb(
    problem: Problem, table: Table, window: Window, target: _Target, ends: list[Step]
) -> tuple[Table, Step | None]:
    """Step until the window settles. Return all simulations, and the last step unless it reached one of `ends`."""
    plan, size = problem.plan, 1.0
    for number in range(MAX_STEPS):
        rows = int(plan.generation * size)
        spent = plan.pilot > 0 and not plan.stored and rows > _room(problem)
        table = problem.extend(table, window, 0 if rows > _room(problem) else rows, SPREAD_SHARE)
        window, near = window.select(table, int(0.8 * plan.generation))
        near = near.sample(problem.rows_within(MAX_GROWTH * plan.generation), problem.rng)
        target = target if target.from_data else _target(problem, near)
        regression = regress(target.basis, window, near, problem.rng, floor=target.floor, stored=not plan.budget)
        step = scoring_step(problem, regression, target.observed, SPREAD)
        # Far from the data, more steps help and more rows do not.
        far = problem.is_far(step.misfit, len(target.observed))
        window, size = step.window, size if far else min(size * GROWTH, MAX_GROWTH)
        if any(end.window.distance(window.centre) < 1 for end in ends):
            return table, None
        if spent or (step.settled and number > 0):
            break
    return table, step


def _starts(table: Table, basis: Basis, observed: Tensor, domain: Domain) -> list[Window]:
    """Windows on the neighbourhoods that fit best, if a worse one lies between each two of them."""
    features, points = basis(table.x).double() - observed, table.theta / table.theta.std(0).clamp(min=1e-300)
    covariance = covariance_of(features)
    weight = inverse(covariance + 0.05 * covariance.diagonal().diag() + 1e-9 * identity(len(covariance)))
    count = min(max(len(table) // 16, 8 + 4 * domain.dim), len(table))

    def survey(places: Tensor) -> tuple[Tensor, Tensor]:
        near = torch.cdist(places, points).topk(count, largest=False).indices
        return near, quadratic_form(features[near].mean(1), weight)

    places = points[:CANDIDATES]
    near, misfits = survey(places)
    chosen, apart, noise = [int(misfits.argmin())], misfits < misfits.median(), (2 * len(weight)) ** 0.5 / count
    while len(chosen) < MAX_STARTS:
        apart &= survey((places + places[chosen[-1]]) / 2)[1] > 1.5 * misfits + 2 * noise
        if not apart.any():
            break
        chosen.append(int(misfits.masked_fill(~apart, torch.inf).argmin()))
    return [_window(table.theta[near[index]], domain) for index in chosen]


def _window(theta: Tensor, domain: Domain) -> Window:
    chart = Chart.around(domain.clamp(theta.mean(0)), domain, LEAST_ROOM * domain.scale)
    deviations = (1.5 * theta.std(0)).minimum(PRIOR_SPREAD * chart.length).maximum(1e-6 * domain.scale)
    return Window(chart, deviations.square().diag(), domain)
