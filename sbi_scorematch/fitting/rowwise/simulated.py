"""Simulate copies of a design's patterns, and measure each one's score on its own copies."""

from __future__ import annotations

import torch
from torch import Tensor

from sbi_scorematch._common import permutation, standard_normal
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.rowwise.frame import CHUNK_ROWS, Frame
from sbi_scorematch.fitting.rowwise.matching import Purpose, Sample, within
from sbi_scorematch.fitting.rowwise.scoring import Measurement, Move, pattern_sums
from sbi_scorematch.fitting.rowwise.shape import fit_shape
from sbi_scorematch.model.table import PatternTable

__all__ = ["copies", "measure"]

CENTRAL = 0.3  # A row counts as at its pattern's centre if its squared offset is below this many standard errors.
MAX_ATTEMPTS = 20


def copies(problem: Problem, move: Move, rows: int, spread_share: float, *, cover: bool = False) -> PatternTable:
    """Simulate `rows`: a share in opposite pairs for the slope, then the others at the patterns' centres.

    Patterns get rows by their influence on the estimate. With `cover`, each gets at least one at its centre.
    """
    simulate, rng, rows = problem.simulator, problem.rng, min(rows, problem.remaining)
    assert simulate is not None
    frame = move.frame
    shares = frame.design.counts * (move.leverage + 0.1 * move.leverage.mean()).sqrt()
    everyone = torch.arange(len(shares) * cover, device="cpu")
    # Invalid simulations may leave a pattern bare, and then some rows have to be left for it.
    spare = min(rows // 10, len(shares)) if cover and simulate.simulator.exclude_invalid_x else 0
    pairs = max(min(int(spread_share * rows), rows - len(everyone) - spare), 0) // 2
    edges, start = shares.cumsum(0) / shares.sum(), rng.random()

    def evenly(count: int) -> Tensor:
        places = (permutation(rng, count).double() + start) / max(count, 1)
        return torch.searchsorted(edges, places).clamp(max=len(edges) - 1)

    spread, z = evenly(pairs).repeat_interleave(2), standard_normal(rng, pairs, frame.theta.shape[1])
    central = torch.cat([everyone, evenly(max(rows - 2 * pairs - len(everyone) - spare, 0))])
    theta = frame.parameters(spread, torch.stack([z, -z], 1).flatten(0, 1)) if pairs else frame.theta[:0]
    table = simulate.patterns(torch.cat([theta, frame.theta[central]]), torch.cat([spread, central]))
    for _ in range(MAX_ATTEMPTS * bool(spare)):
        at_centre = table.patterns[frame.squares(table, frame.precision) < 1e-6]
        bare = everyone[~torch.isin(everyone, at_centre)]
        if len(bare) and problem.remaining:
            table = table.plus(simulate.patterns(frame.theta[bare], bare))
    return table


def measure(
    problem: Problem, frame: Frame, conditions: Tensor, table: PatternTable, most: int, purpose: Purpose
) -> tuple[Measurement, PatternTable]:
    """Measure on the rows of `table` near `frame`, of which `most` shape the score. Return the central ones too."""
    table, count, size = frame.near(table), len(frame.design), len(problem.data)
    spread = frame.squares(table, frame.precision) > 1e-2
    # Rows at the centre show no slope, so more of them than of the others would only cost time.
    chosen = spread.nonzero()[-most:, 0]
    chosen = torch.cat([chosen, (~spread).nonzero()[-(len(chosen) // 2 + 1) :, 0]])
    sample = Sample(table.take(chosen), chosen, frame.theta.new_empty(len(chosen), 0))
    shape = fit_shape(problem, frame, conditions, sample, purpose)

    def residuals(rows: PatternTable) -> Tensor:
        parts = zip(rows.patterns.split(CHUNK_ROWS), frame.offsets(rows).split(CHUNK_ROWS), strict=True)
        return shape.score(rows.x, rows.patterns) - torch.cat([(shape.slopes[p] * w[:, None]).sum(2) for p, w in parts])

    # The mean bends with the squared offset, which therefore has to be small beside the standard error.
    metric = shape.information / problem.stretch**2 + frame.lengths.pow(-2).diag()
    central = table.take(frame.squares(table, metric) < CENTRAL / (problem.stretch**2 * size) ** 0.5)
    scores, sizes = residuals(central), torch.bincount(central.patterns, minlength=count).double()
    levels = pattern_sums(scores, central.patterns, count) / sizes.clamp(min=1)[:, None]
    scores, patterns = (
        (residuals(sample.table), sample.table.patterns) if purpose == "search" else (scores, central.patterns)
    )
    covariances = _covariances(scores, patterns, shape.information)
    noise = frame.total(covariances, frame.design.counts.square() / sizes.clamp(min=1) * (sizes > 0))
    return Measurement(frame, shape, sizes > 0, levels, shape.slopes, covariances, noise), central


def _covariances(scores: Tensor, patterns: Tensor, otherwise: Tensor) -> Tensor:
    """Each pattern's own covariance `(P, d, d)`, or `otherwise` if it has no two rows."""
    sums, freedom = torch.zeros_like(otherwise), torch.bincount(patterns, minlength=len(otherwise))[:, None, None] - 1
    for part, rows in zip(within(scores, patterns).split(CHUNK_ROWS), patterns.split(CHUNK_ROWS), strict=True):
        sums.index_add_(0, rows, part[:, :, None] * part[:, None])
    return torch.where(freedom > 0, sums / freedom.clamp(min=1), otherwise)
