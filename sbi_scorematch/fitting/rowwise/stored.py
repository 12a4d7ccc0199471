"""A regression from stored simulations alone. The rows near each pattern stand in for its copies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST, inverse, permutation
from sbi_scorematch.fitting.evidence import Evidence
from sbi_scorematch.fitting.locate import MAX_STEPS, locate
from sbi_scorematch.fitting.plan import design_spread, plan_stored
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.quadratic import monomials
from sbi_scorematch.fitting.rowwise.cells import condition_context
from sbi_scorematch.fitting.rowwise.finish import finish
from sbi_scorematch.fitting.rowwise.fit import SEARCH_SPREAD
from sbi_scorematch.fitting.rowwise.frame import Frame
from sbi_scorematch.fitting.rowwise.matching import Purpose, Sample
from sbi_scorematch.fitting.rowwise.scoring import Measurement, Move, scoring_move
from sbi_scorematch.fitting.rowwise.shape import Shape, fit_shape
from sbi_scorematch.fitting.rowwise.start import first_frame, pooled_problem
from sbi_scorematch.fitting.solve import Solution
from sbi_scorematch.model.table import PatternTable, Table

__all__ = ["fit_rowwise_stored"]

FIXED_WIDTH, COVARIATE_WIDTH = 0.3, 0.3  # Of a window: in prior scales, and in the stored covariates' deviations.
SEARCH_PATTERNS, SEARCH_PAIRS, PAIRS, SHAPE_PAIRS = 300, 40_000, 600_000, 200_000
CANDIDATES, BLOCK = 50_000, 32  # Stored rows that one block of patterns chooses from, and the patterns in a block.
FINE_STEPS = 2
BALL = (
    0.7  # Rows that fill a ball of squared radius d + 2 have unit variances. They are seldom so even, so it is smaller.
)
MAX_CURVED = 4  # In more dimensions, the local regressions have squares but no products.


@dataclass(frozen=True)
class _Rows:
    """The stored free parameters and observations in `table`; and, in units of a window, whatever `others` `(N, r)`
    they were simulated under, whose `targets` `(P, r)` are the patterns' own."""

    table: Table
    others: Tensor
    targets: Tensor


def fit_rowwise_stored(
    problem: Problem, table: Table, covariates: Tensor, wanted: Tensor, solver: str
) -> tuple[Solution, Evidence]:
    """Estimate from `table`, which was simulated under `covariates` `(N, q)`; the patterns have `wanted` `(P, q)`."""
    design, rng = problem.data.design, problem.rng
    assert design is not None
    held = [j for j in range(design.support.dim) if j not in design.free]
    mean = covariates.mean(0)
    spread = (covariates - mean).square().mean(0).sqrt().clamp(min=1e-300)
    covariates, wanted = (covariates - mean) / spread, (wanted - mean) / spread
    away = (table.theta - design.complete(design.domain.centre[None]))[:, held] / design.support.scale[held]
    rows = _Rows(
        Table(table.theta[:, design.free], table.x),
        torch.cat([away / FIXED_WIDTH, covariates / COVARIATE_WIDTH], 1),
        torch.cat([wanted.new_zeros(len(design), len(held)), wanted / COVARIATE_WIDTH], 1),
    )

    closest = away.norm(dim=1).argsort(stable=True)[: len(table) // (1 + 4 * len(held))]
    closest = closest[design.domain.contains(rows.table.theta[closest])]
    x = design.with_gaps(table.x[closest], design.patterns[rng.integers(len(design.patterns), size=len(closest))])
    x = torch.cat([x.flatten(1).double(), covariates[closest]], 1) if covariates.shape[1] else x
    pooled = pooled_problem(problem, wanted, plan_stored(len(closest), design.domain.dim))
    location = locate(pooled, Table(rows.table.theta[closest], x), approach=False)
    move, conditions = Move.start(first_frame(design, location)), condition_context(design, wanted)

    for number in range(MAX_STEPS // 2):
        chosen = permutation(rng, len(design))[: max(SEARCH_PATTERNS, 10 * len(move.frame.coefficients))]
        measured, used = _measure(problem, move.frame, conditions, rows, chosen, SEARCH_PAIRS, "search")
        move = scoring_move(problem, measured, SEARCH_SPREAD, move.step, drift=True)
        if move.settled and number > 0:
            break
    everyone = permutation(rng, len(design))
    for _ in range(FINE_STEPS):
        measured, used = _measure(problem, move.frame, conditions, rows, everyone, PAIRS // 3, "step")
        move = scoring_move(problem, measured, design_spread(used / 10), move.step)
    measured, _ = _measure(problem, move.frame, conditions, rows, everyone, PAIRS, "solve")
    others = [design.mapping.nearest(root.expand(len(design), -1)) for root in location.other_roots]
    return finish(problem, measured, solver, table.x, others)


def _measure(
    problem: Problem, frame: Frame, conditions: Tensor, rows: _Rows, chosen: Tensor, pairs: int, purpose: Purpose
) -> tuple[Measurement, int]:
    """Measure the `chosen` patterns on about so many `pairs` with a stored row. Return how many rows served too."""
    design, dim, least = frame.design, frame.theta.shape[1], 100 + 50 * (frame.theta.shape[1] + rows.others.shape[1])
    most = min(max(problem.rows_within(pairs) // len(chosen), least), len(rows.table))
    least = max(least, min(len(rows.table) // 40, 1500, 5000 // len(design), most))
    places = torch.cat([frame.chart(rows.table.theta), rows.others], 1)
    blocks = [(block, *_neighbours(problem, frame, rows, places, block, least, most)) for block in chosen.split(BLOCK)]

    def sample(block: Tensor, picks: Tensor, held: Tensor) -> Sample:
        patterns, sources = block[:, None].expand_as(picks)[held], picks[held]
        table = PatternTable(rows.table.theta[sources], design.with_gaps(rows.table.x[sources], patterns), patterns)
        return Sample(table, sources, rows.others[sources] - rows.targets[patterns])

    block, picks, held = map(torch.cat, zip(*blocks, strict=True))
    share = min(problem.rows_within(SHAPE_PAIRS) / int(held.sum()), 1)
    thinned = held & (torch.from_numpy(problem.rng.random(held.shape)) < share)
    shape = fit_shape(problem, frame, conditions, sample(block, picks, thinned), purpose)

    known = torch.zeros(len(design), dtype=torch.bool, device="cpu").index_fill_(0, chosen, True)
    levels, slopes, covariances = torch.zeros_like(frame.theta), shape.slopes.clone(), shape.information.clone()
    influence = torch.zeros(len(rows.table), len(frame.coefficients), **HOST)
    for block, picks, held in blocks:
        own = sample(block, picks, held)
        fits, kernel, residuals = _local_regressions(frame, shape, own, held)
        levels[block] = fits[:, 0]
        slopes[block] = fits[:, 1 : 1 + dim].mT @ shape.flattening[block] * (1 - shape.noise)
        covariances[block] = residuals.mT @ residuals / held.sum(1)[:, None, None]
        # A stored row serves many patterns, so its errors add up before they are squared.
        errors = residuals * (kernel * design.counts[block, None])[..., None] * frame.factors[block, None]
        influence.index_add_(0, own.sources, design.mapping.take(own.table.patterns).pull_back(errors[held]))
    measured = Measurement(frame, shape, known, levels, slopes, covariances, influence.T @ influence)
    return measured, int(influence.any(1).sum())


def _neighbours(
    problem: Problem, frame: Frame, rows: _Rows, places: Tensor, block: Tensor, least: int, most: int
) -> tuple[Tensor, Tensor]:
    """For each pattern of `block`, `most` stored rows `(B, most)`, and which of them its window holds.

    A window widens to hold `least` rows. Of more than `most`, it takes a random sample.
    """
    count, dim = max(CANDIDATES, 20 * most), frame.theta.shape[1]
    candidates = torch.from_numpy(problem.rng.choice(len(places), min(count, len(places)), replace=False))
    whiten = torch.eye(places.shape[1], **HOST).repeat(len(block), 1, 1)
    whiten[:, :dim, :dim] = torch.linalg.cholesky_ex(frame.precision[block]).L
    centres = torch.cat([frame.centres[block], rows.targets[block]], 1)
    origin = centres.mean(0)
    z = (
        whiten.mT.float() @ (places[candidates] - origin).T.float()
        - (whiten.mT @ (centres - origin)[..., None]).float()
    )
    squares = z.square_().sum(1)
    rank = min(least, len(candidates)) - 1
    edge = torch.from_numpy(np.partition(squares.numpy(), rank)[:, rank, None])  # Much quicker than `kthvalue`.
    inside = squares <= edge.clamp(min=BALL * (places.shape[1] + 2))
    inside &= inside.cumsum(1) <= most
    held = torch.arange(most, device="cpu") < inside.sum(1, keepdim=True)
    return torch.zeros_like(held, dtype=torch.long).masked_scatter_(held, candidates[inside.nonzero()[:, 1]]), held


def _local_regressions(frame: Frame, shape: Shape, sample: Sample, held: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Regress each pattern's scores on a quadratic in its rows' offsets.

    Returns:
        The levels and slopes `(B, 1 + D, d)`, the rows' weights in the levels `(B, m)`, and residuals `(B, m, d)`.
    """

    def padded(values: Tensor) -> Tensor:
        return values.new_zeros(*held.shape, values.shape[1]).masked_scatter_(held[..., None], values)

    offsets = padded(torch.cat([frame.offsets(sample.table), sample.others], 1))
    scale = (offsets.square().sum(1, keepdim=True) / held.sum(1)[:, None, None]).sqrt().clamp(min=1e-100)
    z, dim = offsets / scale, offsets.shape[2]
    terms = monomials(z) if dim <= MAX_CURVED else torch.cat([monomials(z, squares=False), z.square()], 2)
    terms, scores = terms * held[..., None], padded(shape.score(sample.table.x, sample.table.patterns))
    ridge = torch.ones(terms.shape[2], **HOST)
    ridge[: 1 + dim] = 1e-6
    solve = inverse(terms.mT @ terms + ridge.diag()) @ terms.mT
    fits = solve @ scores
    return (
        fits[:, : 1 + dim] / torch.cat([torch.ones_like(scale[..., :1]), scale], 2).mT,
        solve[:, 0],
        scores - terms @ fits,
    )
