"""Where a regression starts: at the parameters that suit all rows together, as `glm` starts from the mean."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch.fitting.locate import Location, locate
from sbi_scorematch.fitting.plan import Plan, least_generation
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.rowwise.cells import standardised
from sbi_scorematch.fitting.rowwise.frame import Frame
from sbi_scorematch.model.budget import BudgetedSimulator
from sbi_scorematch.model.design import Design
from sbi_scorematch.model.table import PatternTable, Table
from sbi_scorematch.score.choice import AnyFeatures, JointFeatures
from sbi_scorematch.score.whitening import least_squares

__all__ = ["first_frame", "pooled_problem", "pooled_search", "resumed_frame"]

SHARE, MAX_GENERATIONS = 0.08, 60  # Of the budget.
CROSSED = 3  # Features for each value of an observation that are crossed with the covariates.
LEAST_RESUMED = 16  # In generations. Fewer stored rows say too little about where a fit was heading.


class _PooledSimulator:
    """Draws each row's pattern at random, and puts its conditions after the observation."""

    noise_columns = 0

    def __init__(self, simulate: BudgetedSimulator, design: Design, conditions: Tensor) -> None:
        self.simulate, self.design, self.conditions = simulate, design, conditions

    @property
    def remaining(self) -> int:
        return self.simulate.remaining

    def __call__(self, theta: Tensor, uniforms: Tensor | None = None) -> Table:
        picks = self.simulate.rng.integers(len(self.design.patterns), size=len(theta))
        return _joined(self.simulate.patterns(theta, self.design.patterns[picks]), self.conditions)


@dataclass(frozen=True)
class _PooledProblem(Problem):
    """A problem whose rows are an observation of `whole`, then its conditions."""

    whole: Any = None

    def features(self, x: Tensor, most: int, *, rough: bool = False) -> AnyFeatures:
        shape = self.whole.data.x.shape[1:]
        own = self.whole.features(x[:, : shape.numel()].reshape(-1, *shape), most, rough=rough)
        return JointFeatures(own, tuple(shape), CROSSED * min(shape.numel(), 2))


def pooled_problem(problem: Problem, conditions: Tensor, plan: Plan) -> Problem:
    """The problem in which all rows share their parameters; `conditions` `(P, q)` are then part of an observation."""
    design, data, simulate = problem.data.design, problem.data, problem.simulator
    assert design is not None
    pooled: Any = simulate and _PooledSimulator(simulate, design, conditions)
    if conditions.shape[1] == 0:
        return Problem(data, design.domain, plan, problem.rng, pooled)
    x = _joined(PatternTable(data.x, data.x, design.patterns), conditions).x
    return _PooledProblem(replace(data, x=x, structure=None), design.domain, plan, problem.rng, pooled, problem)


def pooled_search(problem: Problem, conditions: Tensor) -> Location:
    """Search on a small share of the budget."""
    design, simulate = problem.data.design, problem.simulator
    assert design is not None and simulate is not None
    least, conditions = least_generation(design.domain.dim), standardised(conditions, design.counts)
    generation = min(max(int(SHARE * simulate.remaining / 16), least), 4 * least)
    pilot = int(min(max(SHARE * simulate.remaining, 8 * least), MAX_GENERATIONS * generation, simulate.remaining / 4))
    pooled = pooled_problem(problem, conditions, Plan(simulate.remaining, generation, pilot=pilot))
    theta = design.domain.clamp(simulate.draw(simulate.prior, 2 * generation))
    return locate(pooled, _PooledSimulator(simulate, design, conditions)(theta), approach=False)


def first_frame(design: Design, location: Location) -> Frame:
    """Put every pattern where the pooled search ended."""
    window = location.window
    coefficients = design.mapping.nearest(window.centre.expand(len(design), -1))
    return Frame.start(design, coefficients, window.covariance)


def _joined(table: PatternTable, conditions: Tensor) -> Table:
    if conditions.shape[1] == 0:
        return Table(table.theta, table.x)
    return Table(table.theta, torch.cat([table.x.flatten(1).double(), conditions[table.patterns]], 1))


def resumed_frame(design: Design, table: PatternTable) -> Frame | None:
    """Where the stored rows of `table` were last heading, if there are enough of them."""
    mapping, box = design.mapping, design.domain
    late = table.take(slice(len(table) // 2, None))
    if len(table) < LEAST_RESUMED * least_generation(box.dim):
        return None
    inside = late.take(((late.theta > box.lower) & (late.theta < box.upper)).all(1))
    rows = mapping.take(inside.patterns)
    columns = zip(rows.designs, (rows.linked(inside.theta) - rows.offsets).T, strict=True)
    coefficients = torch.cat([least_squares(z, value, 1e-9).double() for z, value in columns])
    frame = Frame.start(design, coefficients, box.scale.square().diag())
    spread = 2 * frame.offsets(late).square().mean(0) + 1e-12 * frame.lengths.square()
    return replace(frame, covariance=spread.diag().expand_as(frame.covariance))
