"""A whole regression: start from the pooled rows, climb, centre on copies of the design, and solve."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from sbi_scorematch.fitting.centre import BATCHES
from sbi_scorematch.fitting.evidence import Evidence
from sbi_scorematch.fitting.learn import Progress
from sbi_scorematch.fitting.locate import MAX_STEPS
from sbi_scorematch.fitting.plan import design_spread, least_generation
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.rowwise.cells import condition_context
from sbi_scorematch.fitting.rowwise.finish import finish
from sbi_scorematch.fitting.rowwise.frame import Frame
from sbi_scorematch.fitting.rowwise.scoring import Move, scoring_move
from sbi_scorematch.fitting.rowwise.simulated import copies, measure
from sbi_scorematch.fitting.rowwise.start import covariates_in_use, first_frame, pooled_search, resumed_frame
from sbi_scorematch.fitting.solve import REPLICAS, Solution
from sbi_scorematch.model.table import PatternTable

__all__ = ["fit_rowwise"]

SEARCH_SPREAD, SPREAD_FACTOR = 0.6, 1.5  # The windows also shape the score, which needs a stronger signal than a slope.
SEARCH_SHARE, PLANNED_STEPS = 0.4, 50  # The most that the search may spend, and in how many steps it would spend all.
COEFFICIENT_ROWS = 60  # A step of the search gets at least so many rows for each coefficient.
SPREAD_SHARES = (0.75, 0.7, 0.25)  # Of each of centring's batches.
STEP_ROWS, SHAPE_ROWS = 40_000, 400_000


def fit_rowwise(problem: Problem, solver: str, progress: Progress) -> tuple[Solution, Evidence]:
    """Estimate the coefficients of `problem.data.design`, spending all that the simulator allows."""
    design, simulate = problem.data.design, problem.simulator
    assert design is not None and simulate is not None
    progress("pilot", 0)
    conditions, table = condition_context(design, covariates_in_use(problem)), simulate.stored()
    frame, others = resumed_frame(design, table), list[Tensor]()
    if frame is None:
        location = pooled_search(problem, conditions)
        frame = first_frame(design, location)
        others = [design.mapping.nearest(root.expand(len(design), -1)) for root in location.other_roots]
    move, table = _climb(problem, frame, conditions, table)

    for batch, spread_share in zip(BATCHES, SPREAD_SHARES, strict=True):
        progress("centring", 0.2)
        last, shares = batch == 1, design.counts * (move.leverage + 0.1 * move.leverage.mean()).sqrt()
        rows = problem.remaining if last else int(batch * max(problem.remaining - len(design), 0))
        table = table.plus(copies(problem, move.frame, shares, rows, spread_share, last))
        most = problem.rows_within(SHAPE_ROWS if last else STEP_ROWS)
        measured, central = measure(problem, move.frame, conditions, table, most)
        if not last and rows:
            move = scoring_move(problem, measured, _spread(problem))
    if not measured.known.all():
        raise ValueError(
            f"No valid simulation is left for row {int(design.examples[~measured.known][0])} at its fitted parameters. "
            "Raise num_simulations, with resume=True; if the simulator always fails there, drop that row."
        )
    solution, evidence = finish(problem, measured, solver, table.x, others)
    if problem.data.few(problem.domain.dim):
        solution = replace(solution, replicas=_replicas(problem, solution, central))
    return solution, evidence


def _spread(problem: Problem) -> float:
    return SPREAD_FACTOR * design_spread(problem.plan.total / 3)


def _climb(problem: Problem, frame: Frame, conditions: Tensor, table: PatternTable) -> tuple[Move, PatternTable]:
    """Take rough steps until they are lost in their noise."""
    design, dim = frame.design, frame.theta.shape[1]
    least = max(COEFFICIENT_ROWS * len(frame.coefficients), 5 * least_generation(dim))
    rows = max(min(problem.plan.budget // PLANNED_STEPS, 10 * least), least)
    move, kept = Move(frame, False, torch.ones_like(design.counts)), (1 - SEARCH_SHARE) * problem.remaining
    for number in range(MAX_STEPS):
        if problem.remaining - rows < max(kept, len(design)) and len(table):
            break
        shares = design.counts * (move.leverage + 0.1 * move.leverage.mean()).sqrt()
        table = table.plus(copies(problem, move.frame, shares, rows, 2 / 3, False))
        measured, _ = measure(problem, move.frame, conditions, table.take(slice(-3 * rows, None)), 3 * rows, rough=True)
        move = scoring_move(problem, measured, SEARCH_SPREAD)
        if move.settled and number > 0:
            return scoring_move(problem, measured, _spread(problem)), table
    return move, table


def _replicas(problem: Problem, solution: Solution, central: PatternTable) -> Tensor:
    """The mean terms of data sets that are put together from the `central` rows of each observation's pattern."""
    design = problem.data.design
    assert design is not None
    count = min(REPLICAS, max(len(central) // len(problem.data), 200))
    order, sizes = central.patterns.argsort(), torch.bincount(central.patterns)
    places = torch.from_numpy(problem.rng.integers(sizes[design.patterns].numpy(), size=(count, len(problem.data))))
    picks = order[(sizes.cumsum(0) - sizes)[design.patterns] + places]
    equation = solution.equation
    return torch.stack(
        [equation.terms(equation.origin, equation.score.encode(central.x[own])).mean(0) for own in picks]
    )
