"""Fisher scoring for the coefficients, from what is known of each pattern's score."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from scipy import optimize
from torch import Tensor

from sbi_scorematch._common import cholesky, inverse, quadratic_form, relative_eigh
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.rowwise.frame import Frame
from sbi_scorematch.fitting.rowwise.shape import Shape
from sbi_scorematch.fitting.step import DRIFT, MAX_GROWTH, MAX_SHRINKAGE

__all__ = ["Measurement", "Move", "pattern_sums", "scoring_move"]

CLEAR = 0.5  # The share of the information in every direction that has to stand out from the noise.
LEAST_WIDTH = 0.2  # Of the width aimed at. A direction that never shows must leave the others some cells.
SETTLED = 2.0  # A step with less surprise is within its own noise.
MAX_DEVIATIONS = 2.0  # Of one observation: the longest step, on average over the rows.
MAX_LENGTHS, MAX_ROW_LENGTHS = 1.0, 3.0  # The same in the frame's lengths, on average and for any one row.


@dataclass(frozen=True)
class Measurement:
    """The score's moments under the model, for each pattern.

    Attributes:
        frame: Where they were measured.
        shape: The score.
        known: The patterns `(P,)` that have been measured.
        levels: The means, `(P, d)`.
        slopes: Their Jacobians, `(P, d, d)`.
        covariances: `(P, d, d)`.
        noise: The covariance `(k, k)` that the levels' errors give the sum of the observations' terms.
    """

    frame: Frame
    shape: Shape
    known: Tensor
    levels: Tensor
    slopes: Tensor
    covariances: Tensor
    noise: Tensor

    @property
    def extended_levels(self) -> Tensor:
        """The levels at the patterns' own parameters, extrapolated for those that lie beyond the prior."""
        return self.levels + (self.slopes @ self.frame.overshoot[:, :, None])[..., 0]


class Move(NamedTuple):
    """Where a step led.

    Attributes:
        frame: The next.
        surprise: Its squared length over what its noise would give; infinite if it had to be cut short.
        leverage: Of each pattern, `(P,)`.
        clear: Whether every direction showed a slope.
        step: The change of the coefficients, `(k,)`.
    """

    frame: Frame
    surprise: float
    leverage: Tensor
    clear: bool = False
    step: Tensor | None = None

    @classmethod
    def start(cls, frame: Frame) -> Move:
        """Before any step, when all patterns count alike."""
        return cls(frame, 0.0, torch.ones_like(frame.design.counts))

    @property
    def settled(self) -> bool:
        """Whether the step was within its own noise."""
        return self.surprise < SETTLED


def pattern_sums(values: Tensor, patterns: Tensor, count: int) -> Tensor:
    """The sums `(count, ...)` of `values` `(N, ...)` by pattern."""
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, patterns, values)


def scoring_move(
    problem: Problem, measured: Measurement, spread: float, last: Tensor | None = None, *, drift: bool = False
) -> Move:
    """Take the step after the `last` one. The next windows aim at `spread` deviations of one observation's estimate.

    With `drift`, directions that show no slope are drawn towards the middle of the prior, as in `step._step`.
    """
    frame, data = measured.frame, problem.data
    design, mapping, counts = frame.design, frame.design.mapping, frame.design.counts * measured.known
    observed = pattern_sums(measured.shape.score(data.x, design.patterns), design.patterns, len(design))
    residuals = (observed - design.counts[:, None] * measured.extended_levels) * measured.known[:, None]
    known, apparent = (
        torch.tensordot(counts / counts.sum(), part, 1) for part in (measured.shape.known, measured.shape.information)
    )
    unseen = _unseen(known, apparent)
    pull = drift * DRIFT * unseen
    residuals += counts[:, None] * _to_middle(frame, unseen, apparent) @ pull
    gradient = mapping.pull_back(residuals * frame.factors).sum(0)
    bend = frame.lengths.pow(-2).diag().expand_as(frame.covariance)
    information = frame.total(measured.covariances, counts)
    damped = information + frame.total(bend, design.counts / len(data)) + frame.total(pull.expand_as(bend), counts)
    step = _bounded(frame, damped, gradient)

    moves, covariance = mapping.predictors(step) * frame.factors, inverse(damped)
    excess = _excess_length(problem, measured, step, moves / frame.lengths, information, drift)
    chance = (covariance * measured.noise).sum() + len(step) * (1 - counts.sum() / len(data))
    surprise = math.inf if excess > 1 else float(quadratic_form(step, damped) / (chance + 0.15 * len(step) + 1))
    if last is not None and surprise >= SETTLED:
        excess *= _overshoot(step / excess, last, damped)
    coefficients = frame.coefficients + step / excess
    # A plain parameter steps along the chart, which keeps it clear of a singular bound.
    curved = design.domain.clamp(frame.chart.parameters(frame.centres[0] + moves[0] / excess))
    coefficients = torch.where(design.plain[mapping.owners], curved[mapping.owners], coefficients)

    errors = mapping.variances(covariance) * frame.factors.square()
    resized, shrinking = _resized(problem, measured, spread)
    moved = replace(resized, coefficients=coefficients)
    # The cell's variance, not the pattern's own: rows that went by a pattern's earlier outcomes would bias its level.
    leverage = (errors * measured.shape.information.diagonal(dim1=1, dim2=2)).sum(1)
    surprise = math.inf if shrinking else surprise
    return Move(moved, surprise, leverage, not unseen.any(), coefficients - frame.coefficients)


def _excess_length(
    problem: Problem, measured: Measurement, step: Tensor, moves: Tensor, information: Tensor, far: bool
) -> float:
    """By what factor `step` is too long, whose `moves` `(P, d)` of the patterns are in the frame's lengths.

    Unless it starts from `far`, the slopes may change by at most a factor e along it.
    """
    frame, size, counts = measured.frame, len(problem.data), measured.frame.design.counts
    deviations = (quadratic_form(step, information) / (counts * measured.known).sum()).sqrt() / problem.stretch
    return max(
        float(deviations) / MAX_DEVIATIONS,
        float((counts @ moves.square() / size).sqrt().max()) / MAX_LENGTHS,
        float(moves.abs().max()) / MAX_ROW_LENGTHS,
        float((quadratic_form(step, frame.total(measured.shape.bend, counts)) / size).abs().sqrt()) * (not far),
        1,
    )


def _to_middle(frame: Frame, unseen: Tensor, apparent: Tensor) -> Tensor:
    """The patterns' ways `(P, d)` to the middle of the prior, of at most one of their windows' deviations.

    A parameter that is unseen only as part of a ridge heads for the prior's centre: it is not flat at the top.
    """
    box, reach = frame.design.domain, frame.covariance.diagonal(dim1=1, dim2=2).sqrt()
    middle = box.middle.where(unseen.diagonal() > CLEAR * apparent.diagonal(), box.centre)
    return (frame.chart(middle) - frame.centres).clamp(-reach, reach)


def _unseen(known: Tensor, apparent: Tensor) -> Tensor:
    """An observation's `apparent` information `(d, d)` along the directions in which little of it is `known`."""
    factor, shares, axes = relative_eigh(known, apparent)
    faint = factor @ axes[:, shares < CLEAR]
    return faint @ faint.T


def _overshoot(step: Tensor, last: Tensor, information: Tensor) -> float:
    """By what factor the `last` step went too far, if this one turns back.

    A wide window understates a slope that levels off. Undamped, the steps would swing about the root, or run away.
    """
    return 1 + float((-step @ information @ last / quadratic_form(last, information)).nan_to_num().clamp(min=0))


def _bounded(frame: Frame, information: Tensor, gradient: Tensor) -> Tensor:
    """Solve the linearised equation, with the plain parameters within the prior."""
    box, owners, step = frame.design.domain, frame.design.mapping.owners, inverse(information) @ gradient
    ends = torch.stack([box.lower, box.upper])
    reach = (frame.chart(ends) - frame.centres[0]).clamp(-30 * frame.lengths, 30 * frame.lengths) / frame.factors[0]
    bounds = torch.where(frame.design.plain & ends.isfinite(), reach, ends.new_tensor([[-torch.inf], [torch.inf]]))
    if ((step >= bounds[0, owners]) & (step <= bounds[1, owners])).all():
        return step
    scale, factor = information.diagonal().rsqrt(), cholesky(information)
    design, target, limits = factor.T * scale, inverse(factor) @ gradient, bounds[:, owners] / scale
    return scale * torch.from_numpy(
        optimize.lsq_linear(design.numpy(), target.numpy(), tuple(limits.numpy()), "bvls").x
    )


def _resized(problem: Problem, measured: Measurement, spread: float) -> tuple[Frame, bool]:
    """The frame with its next windows, and whether they have much further to shrink."""
    frame, shares = measured.frame, measured.frame.design.counts / len(problem.data)
    spread *= min(2 / frame.theta.shape[1], 1) ** 0.5  # The mean bends with a row's whole offset, in all parameters.
    width = max(problem.stretch * spread, len(problem.data) ** -0.5)
    shape, bend = measured.shape, frame.lengths.pow(-2).diag() + measured.shape.bend
    wanted = (shape.known + shape.information / 9) / width**2 + bend / (1.3 * spread ** (2 / 3))
    # All windows lean alike. The next cells are cut elsewhere, and a lean that varied within one would bias its slopes.
    scales = wanted.diagonal(dim1=1, dim2=2).sqrt()
    scales = scales[:, :, None] * scales[:, None]
    wanted = scales * torch.tensordot(shares, wanted / scales, 1)
    factor = torch.linalg.cholesky_ex(frame.covariance).L
    precisions, axes = torch.linalg.eigh(factor.mT @ wanted @ factor)
    limited = precisions.clamp(MAX_GROWTH**-2, MAX_SHRINKAGE**2)
    shrinking = shares @ (precisions > MAX_SHRINKAGE**2).any(1).double() > 0.2
    root = factor @ axes / limited[:, None].sqrt()
    faintest = torch.linalg.eigvalsh(torch.tensordot(shares, root.mT @ shape.known @ root, 1))[0]
    width = max(float(faintest), (LEAST_WIDTH * width) ** 2) ** 0.5
    return replace(frame, covariance=root @ root.mT, width=width), bool(shrinking)
