"""Centre on stored rows from a wide window, carried into a narrow one.

Rows from a whole prior are too sparse near a root to show a faint slope. But most of what sets a distant row apart is
its location and scale, which a `Transport` undoes. The wide window shrinks wherever that fails. Distant rows shape the
score and measure its slope. Only the nearest ones set its level, which intervals depend on most.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from sbi_scorematch._common import covariance_of, inverse, normal_draws, thinned
from sbi_scorematch.fit.basis import Learned
from sbi_scorematch.fit.carrying.remainder import Remainder
from sbi_scorematch.fit.carrying.transport import Transport, continuous_columns
from sbi_scorematch.fit.centre import Centring, centre, refit
from sbi_scorematch.fit.choice import least_rows
from sbi_scorematch.fit.equation import CLEAR_T
from sbi_scorematch.fit.local_score import match_score
from sbi_scorematch.fit.means import FeatureMeans
from sbi_scorematch.fit.plan import design_spread
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.solve import matched_score
from sbi_scorematch.fit.step import scoring_step
from sbi_scorematch.fit.window import Window, wider
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["centre_stored"]

MAX_ROUNDS = 10
STILL = 0.7  # A step of fewer deviations of the window has arrived.
MAX_ROWS = 40_000  # No more are carried, so a plain window with as many needs none.
MAX_SIZE = 40  # In columns, and in parameters, whose products take 2 GB on the most rows.
WIDEST = 2.5  # In a window's lengths.
# What the transport misses over one deviation of the wide window, in deviations of one observation's estimate.
TOLERANCE = 0.15  # Beyond this, the window shrinks.
FAILURE = 0.45  # Beyond this, the transport is given up.
MAX_SHRINKAGE = 4.0  # Of its variance in one round.
SETTLED = 0.4  # In logs: a variance that needs to shrink by less, or can, is left as it is.
DOUBT = 0.3  # The share of a transport's slope that may be wrong at the root.
INFORMATION_ROWS = 500


def centre_stored(problem: Problem, table: PatternTable, window: Window, learned: Learned) -> Centring:
    """As `centre`, with distant rows of `table` where they are needed and can be carried."""
    carried, missed = _centre_carried(problem, table, window, learned)
    if carried and missed < TOLERANCE * math.exp(SETTLED / 2) and _statistics(problem, carried).min() > CLEAR_T:
        return carried
    # A transport in doubt may bias the level, or hide a slope. It serves only where the real rows show too little.
    plain = centre(problem, table, table.take(slice(0)), window, learned)
    if not carried or missed > FAILURE or _statistics(problem, plain).min() > CLEAR_T:
        return plain
    return max(plain, carried, key=lambda option: float(_statistics(problem, option).log().sum()))


def _centre_carried(
    problem: Problem, table: PatternTable, window: Window, learned: Learned
) -> tuple[Centring | None, float]:
    """Step to the root while the wide window shrinks. Returns the end, if any, and what the transport misses there."""
    least = least_rows(problem, table)
    columns = [] if problem.data.design else _columns(problem, table, window.select(table, least)[1])
    if not columns:
        return None, math.inf
    limit = torch.zeros_like(window.covariance)
    last_volume = math.inf
    for _ in range(MAX_ROUNDS):
        wide, held = _widened(window, limit, table, least)
        transport = Transport.fit(held, problem.domain, columns)
        # It reads a positive parameter's logarithm, which cannot be extrapolated to zero.
        if not transport.columns or ((window.centre < held.theta.amin(0)) & (problem.domain.lower == 0)).any():
            return None, math.inf
        centring, remainder = _carry(problem, held, wide, window, transport, learned, least)

        missed, axes = torch.linalg.eigh(remainder.information(match_score(centring.means, 1.0).weights))
        excess = (missed / TOLERANCE**2).clamp(1, MAX_SHRINKAGE)
        frame = wide.whitening.T @ axes
        window = centring.step.window
        factors = wide.scale_to(window)
        limit = (limit + frame * (excess - 1) @ frame.T) / torch.outer(factors, factors)

        volume = float(wide.covariance.logdet())
        shrinkage = min(float(excess.max().log()), last_volume - volume)
        last_volume = volume
        if _still(centring) and shrinkage < SETTLED:
            break
    return centring, float(missed.max().clamp(min=0).sqrt())


def _statistics(problem: Problem, centring: Centring) -> Tensor:
    """The t statistics `(d,)` of the score's slopes."""
    return matched_score(problem, centring, 1.0).statistics


def _still(centring: Centring) -> bool:
    """Whether the step was short, and not merely cut short by the window's lengths."""
    window = centring.means.window
    end = centring.step.window.centre
    deviations = window.coordinates(end).norm() / len(end) ** 0.25
    lengths = window.transform.take(0)(end) / window.lengths
    return bool(deviations.maximum(lengths.abs().max()) < STILL)


def _columns(problem: Problem, table: PatternTable, near: PatternTable) -> list[int]:
    """The columns to carry. None if the rows `near` the root suffice, as they do for few observations."""
    data = problem.data
    dim = problem.domain.dim
    if data.structure or data.few(dim) or len(near) > MAX_ROWS or max(dim, data.x[0].numel()) > MAX_SIZE:
        return []
    return continuous_columns(near.x) if table.x.isfinite().all() else []


def _widened(window: Window, limit: Tensor, table: PatternTable, least: int) -> tuple[Window, PatternTable]:
    """The widest window under the precision `limit` `(d, d)` that holds `window`, and its rows of `table`."""
    widest = inverse(limit + (WIDEST * window.lengths).pow(-2).diag())
    wide, held = replace(window, covariance=wider(widest, window.covariance)).select(table, least)
    return wide, held.take(wide.distance(held).argsort()[:MAX_ROWS].sort().values)


def _carry(
    problem: Problem,
    held: PatternTable,
    wide: Window,
    window: Window,
    transport: Transport,
    learned: Learned,
    least: int,
) -> tuple[Centring, Remainder]:
    """Fit the score on `window` to the rows `held` by the `wide` one, and measure what the transport missed."""
    central = transport(held, wide.centre)
    places = wide.coordinates(held.theta)
    information = transport.information(thinned(central, INFORMATION_ROWS), wide.centre, wide.root)
    # Each origin is its destination plus independent noise, so a slope that remains is neither lost nor magnified.
    precision = inverse(covariance_of(places))
    target = inverse(precision + information / design_spread(len(held)) ** 2)
    ends = places @ precision @ target + normal_draws(problem.rng, target - target @ precision @ target, len(held))
    theta = problem.domain.clamp(wide.transform.take(0).parameters(ends @ wide.root.T))
    carried = PatternTable(theta, transport(held, theta), held.patterns)
    centring = refit(problem, carried, window, learned, None, final=True)

    remainder = Remainder.fit(wide, held.theta, centring.means.standardised(central, held.patterns))
    # The slope was that at the mean origin of the rows that end at the centre.
    origin = places.mean(0) - places.mean(0) @ precision @ target
    means = _localised(centring.means, held, remainder, origin, DOUBT**2 * information, least)
    step = scoring_step(problem, means, centring.observed, design_spread(len(centring.means.table)))
    return centring._replace(means=means, step=step), remainder


def _localised(
    means: FeatureMeans, held: PatternTable, remainder: Remainder, origin: Tensor, doubt: Tensor, least: int
) -> FeatureMeans:
    """Let the rows from within the window correct the intervals' slope, and their nearer half set the level."""
    distances = means.window.distance(held)
    nearest = distances.argsort()[: max(int((distances <= 1).sum()), least)]
    level = remainder.level(nearest[: len(nearest) // 2])
    tilt = (remainder.window.whitening @ means.window.root).T @ remainder.tilt(origin, nearest, doubt)
    return replace(means, quadratic=means.quadratic.corrected(*level), cubic=means.cubic.corrected(*level, tilt))
