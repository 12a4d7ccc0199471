"""Centre on stored rows from a wide window, carried into a narrow one.

Rows from a whole prior are too sparse near a root to show a faint slope. But most of what sets a distant row apart is
its location and scale, which a `Transport` undoes. The wide window shrinks wherever that fails. Distant rows shape the
score and measure its slope. Only the nearest ones set its level, which intervals depend on most.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from sbi_scorematch._common import covariance_of, identity, inverse, normal_draws, relative_eigh, thinned
from sbi_scorematch.fitting.carrying.remainder import Remainder
from sbi_scorematch.fitting.carrying.transport import Transport, continuous_columns
from sbi_scorematch.fitting.centre import STILL, STORED_WIDTH, Centring, centre, least_rows, refit
from sbi_scorematch.fitting.local_score import match_score
from sbi_scorematch.fitting.plan import design_spread
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.regression import Regression
from sbi_scorematch.fitting.step import scoring_step
from sbi_scorematch.fitting.window import Window
from sbi_scorematch.model.table import Table
from sbi_scorematch.score.derived import MAX_COLUMNS
from sbi_scorematch.score.network import ScoreNetwork

__all__ = ["centre_stored"]

MAX_ROUNDS = 10
MAX_ROWS = 20_000  # No more are carried. A plain window with half as many needs none.
WIDEST = 2.5  # In a window's lengths.
TOLERANCE = 0.15  # In deviations of one observation's estimate: what may remain over one deviation of the wide window.
MAX_SHRINKAGE = 4.0  # Of its variance in one round.
DOUBT = 0.3  # The share of a transport's slope that may be wrong at the root.
INFORMATION_ROWS = 500


def centre_stored(problem: Problem, table: Table, window: Window, network: ScoreNetwork | None) -> Centring:
    """As `centre`, with distant rows of `table` where they are needed and can be carried."""
    dim, least = problem.domain.dim, least_rows(problem, table)
    columns, limit, rows = _columns(problem, table, window.select(table, least)[1]), 0 * identity(dim), float("inf")
    for _ in range(MAX_ROUNDS):
        wide, held = _widened(window, limit, table, least)
        if not columns or not (transport := Transport.fit(held, problem.domain, columns)).columns:
            return centre(problem, table, window, network)
        centring, remainder = _carry(problem, held, wide, window, transport, network, least)

        excess, axes = torch.linalg.eigh(remainder.information(match_score(centring.regression, 1.0).weights))
        excess, frame = (excess / TOLERANCE**2).clamp(1, MAX_SHRINKAGE) - 1, wide.whitening.T @ axes
        window = centring.step.window
        stretch = wide.chart.stretch(window.centre)
        limit = (limit + frame * excess @ frame.T) / torch.outer(stretch, stretch)
        still = centring.regression.window.coordinates(window.centre).norm() < STILL * dim**0.25
        if still and (excess.max() < 0.5 or 0.9 * rows < len(held) < 0.9 * min(len(table), MAX_ROWS)):
            break
        rows = len(held)
    return centring


def _columns(problem: Problem, table: Table, near: Table) -> list[int]:
    """The columns to carry. None if the rows `near` the root suffice, as they do for a single observation's width."""
    data = problem.data
    if data.structure or data.few(problem.domain.dim) or 2 * len(near) > min(len(table), MAX_ROWS):
        return []
    return continuous_columns(near.x) if data.x[0].numel() <= MAX_COLUMNS and table.x.isfinite().all() else []


def _widened(window: Window, limit: Tensor, table: Table, least: int) -> tuple[Window, Table]:
    """The widest window under the precision `limit` `(d, d)` that holds `window`, and its rows of `table`."""
    widest = inverse(limit + (WIDEST * window.lengths).pow(-2).diag())
    factor, ratios, axes = relative_eigh(widest, window.covariance)
    covariance = factor @ (axes * ratios.clamp(min=1)) @ axes.T @ factor.T
    wide, held = Window(window.chart, covariance, window.domain).select(table, least)
    return wide, held.take(wide.distance(held.theta).argsort()[:MAX_ROWS].sort().values)


def _carry(
    problem: Problem,
    held: Table,
    wide: Window,
    window: Window,
    transport: Transport,
    network: ScoreNetwork | None,
    least: int,
) -> tuple[Centring, Remainder]:
    """Fit the score on `window` to the rows `held` by the `wide` one, and measure what the transport missed."""
    central, places = transport(held, wide.centre), wide.coordinates(held.theta)
    information = transport.information(thinned(central, INFORMATION_ROWS), wide.centre, wide.root)
    # Each origin is its destination plus independent noise, so a slope that remains is neither lost nor magnified.
    precision = inverse(covariance_of(places))
    target = inverse(precision + information / design_spread(len(held)) ** 2)
    ends = places @ precision @ target + normal_draws(problem.rng, target - target @ precision @ target, len(held))
    theta = problem.domain.clamp(wide.chart.parameters(ends @ wide.root.T))
    centring = refit(problem, Table(theta, transport(held, theta)), window, network, None, final=True)

    remainder = Remainder.fit(wide, held.theta, centring.regression.standardised(central))
    # The slope was that at the mean origin of the rows that end at the centre.
    origin = places.mean(0) - places.mean(0) @ precision @ target
    regression = _localised(centring.regression, remainder, origin, DOUBT**2 * information, least)
    step = scoring_step(problem, regression, centring.observed, STORED_WIDTH * design_spread(len(centring.table)))
    return centring._replace(regression=regression, step=step), remainder


def _localised(regression: Regression, remainder: Remainder, origin: Tensor, doubt: Tensor, least: int) -> Regression:
    """Let the rows from within the window correct the intervals' slope, and their nearer half set the level."""
    distances = regression.window.distance(remainder.theta)
    nearest = distances.argsort()[: max(int((distances <= 1).sum()), least)]
    level = remainder.level(nearest[: len(nearest) // 2])
    tilt = (remainder.window.whitening @ regression.window.root).T @ remainder.tilt(origin, nearest, doubt)
    return replace(
        regression, quadratic=regression.quadratic.corrected(*level), cubic=regression.cubic.corrected(*level, tilt)
    )
