"""A whole regression: start from the pooled rows, climb, centre on copies of the design, and solve."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from sbi_scorematch.fitting.dispersion import allow_for_dispersion, compared_data_sets
from sbi_scorematch.fitting.evidence import Evidence
from sbi_scorematch.fitting.learn import Progress
from sbi_scorematch.fitting.locate import MAX_STEPS
from sbi_scorematch.fitting.plan import design_spread, least_generation
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.replicas import REPLICAS
from sbi_scorematch.fitting.rowwise.cells import condition_context
from sbi_scorematch.fitting.rowwise.finish import finish
from sbi_scorematch.fitting.rowwise.frame import Frame
from sbi_scorematch.fitting.rowwise.scoring import Move, scoring_move
from sbi_scorematch.fitting.rowwise.simulated import copies, measure
from sbi_scorematch.fitting.rowwise.start import first_frame, pooled_search, resumed_frame
from sbi_scorematch.fitting.solve import Solution
from sbi_scorematch.model.table import PatternTable

__all__ = ["fit_rowwise"]

SEARCH_SPREAD, SPREAD_FACTOR = 0.6, 1.5  # The windows also shape the score, which needs a stronger signal than a slope.
PLANNED_STEPS, GROWTH = 50, 2.0
RESTLESS = 4.0  # A step with this surprise was clearly more than noise.
COEFFICIENT_ROWS = 60  # A step gets at least so many rows for each coefficient.
LAST_SHARE = 0.5  # Of the budget. Only rows at the very last coefficients can fix the score's mean.
SPREAD_SHARE, LAST_SPREAD_SHARE = 0.67, 0.25
LEVEL_ROWS = 200  # For each observation. Any more of the last batch do more for the score's shape than for its mean.
STEP_ROWS, SHAPE_ROWS = 40_000, 400_000


def fit_rowwise(problem: Problem, solver: str, progress: Progress) -> tuple[Solution, Evidence]:
    """Estimate the coefficients of `problem.data.design`, spending all that the simulator allows."""
    design, simulate = problem.data.design, problem.simulator
    assert design is not None and simulate is not None
    progress("pilot", 0)
    conditions, table = condition_context(design, design.read_numbers), simulate.stored()
    frame, others = resumed_frame(design, table), list[Tensor]()
    if frame is None:
        location = pooled_search(problem, conditions)
        frame = first_frame(design, location)
        others = [design.mapping.nearest(root.expand(len(design), -1)) for root in location.other_roots]
    move, table = _approach(problem, frame, conditions, table, progress)

    progress("centring", 0.2)
    spare = 1 - LEVEL_ROWS * len(problem.data) / max(problem.remaining, 1)
    share = min(max(spare, LAST_SPREAD_SHARE), SPREAD_SHARE)
    table = table.plus(copies(problem, move, problem.remaining, share, cover=True))
    measured, central = measure(problem, move.frame, conditions, table, problem.rows_within(SHAPE_ROWS), "solve")
    if not measured.known.all():
        raise ValueError(
            f"No valid simulation is left for row {int(design.examples[~measured.known][0])} at its fitted parameters. "
            "Raise num_simulations, with resume=True; if the simulator always fails there, drop that row."
        )
    solution, evidence = finish(problem, measured, solver, table.x, others)
    if problem.data.few(problem.domain.dim):
        solution = _with_replicas(problem, solution, central)
    return solution, evidence


def _approach(
    problem: Problem, frame: Frame, conditions: Tensor, table: PatternTable, progress: Progress
) -> tuple[Move, PatternTable]:
    """Step until only the last batch's rows are left. A step that is lost in its noise makes the next batch larger."""
    least = max(COEFFICIENT_ROWS * len(frame.coefficients), 5 * least_generation(frame.theta.shape[1]))
    budget, final_spread = problem.remaining, SPREAD_FACTOR * design_spread(problem.plan.total / 3)
    rows = max(min(budget // PLANNED_STEPS, 5 * least), least)
    move, calm = Move.start(frame), 0.0
    for number in range(MAX_STEPS):
        room = problem.remaining - max(int(LAST_SHARE * budget), len(frame.design))
        if room < least // 2 and move.surprise > RESTLESS:  # The last batch is wasted on coefficients that still move.
            room = min(problem.remaining - max(int(LAST_SHARE * budget / 2), len(frame.design)), budget // 16 + least)
        if room < least // 2 and len(table):
            break
        rows = room if room < 1.5 * rows or number == MAX_STEPS - 1 else rows
        rough = calm < 1 and number < MAX_STEPS // 2 and room > 2.5 * rows
        table = table.plus(copies(problem, move, max(rows, least // 2), SPREAD_SHARE))
        recent = table.take(slice(-3 * rows, None)) if rough else table
        measured, _ = measure(
            problem, move.frame, conditions, recent, problem.rows_within(STEP_ROWS), "search" if rough else "step"
        )
        searching = rough and calm < 0.5
        move = scoring_move(problem, measured, SEARCH_SPREAD if searching else final_spread, move.step, drift=searching)
        progress("pilot" if rough else "centring", 0.03)
        # Two settled steps end the rough ones; or four, if a slope is faint and only the full features may show it.
        calm += move.settled * (0.5 if move.clear else 0.25)
        rows = int(rows * (GROWTH if move.settled else 1 if rough or move.surprise > RESTLESS else GROWTH**0.5))
    return move, table


def _with_replicas(problem: Problem, solution: Solution, central: PatternTable) -> Solution:
    """Put data sets together from the `central` rows of each observation's pattern."""
    design = problem.data.design
    assert design is not None
    count = min(REPLICAS, max(len(central) // len(problem.data), 200))
    order, sizes = central.patterns.argsort(), torch.bincount(central.patterns)
    places = torch.from_numpy(problem.rng.integers(sizes[design.patterns].numpy(), size=(count, len(problem.data))))
    picks = order[(sizes.cumsum(0) - sizes)[design.patterns] + places]
    equation, data = solution.equation, solution.data
    terms = equation.terms(equation.origin, equation.score.encode(central.x[picks.flatten()]))
    if data.structure:
        equation = allow_for_dispersion(equation, data.x, central.x[picks[: compared_data_sets(data.x)]])
    return replace(solution, equation=equation, replicas=terms.unflatten(0, picks.shape).mean(1))
