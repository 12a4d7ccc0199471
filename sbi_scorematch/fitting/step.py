"""One step of Fisher scoring, which moves a window towards the root and fits its size to what is known.

All that follows is in the coordinates of the window, where it is a standard normal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy import optimize
from torch import Tensor

from sbi_scorematch._common import cholesky, identity, inverse, relative_eigh, symmetric
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.regression import Regression
from sbi_scorematch.fitting.window import Window
from sbi_scorematch.model.priors.chart import Chart
from sbi_scorematch.model.priors.proposal import capped_covariance
from sbi_scorematch.score.closed_form import MAX_DENSE, cautious_weights, sparse_weights

__all__ = ["DRIFT", "MAX_GROWTH", "MAX_SHRINKAGE", "PRIOR_SPREAD", "Step", "scoring_step"]

CLEAR = 0.995  # The visible share of a slope at which selecting features does not lose it.
DRIFT = 1.5  # The pull on an unseen direction, in units of its noise. Near a bound, a window could not find it.
MAX_STEP = 1.5  # In the window's deviations, and in its lengths: its simulations say nothing of places beyond.
MAX_SHRINKAGE, MAX_GROWTH = 2.5, 2.0  # Of a window's deviations in one step.
PRIOR_SPREAD = 1.8  # In a chart's lengths: the deviation of a uniform number's logit.
AMPLE_SPREAD, MAX_TIGHTENING = 0.25, 6.0  # A budget that affords less spread shows useful slopes in a small window.
LEAST_ROOM = 0.15  # In prior scales: so far a wall may always move.
WALL_ERRORS = 4.0  # A chart reaches at least this many standard errors from its centre, or one prior scale.


class Step(NamedTuple):
    """Where a step led.

    Attributes:
        window: The next window.
        settled: Whether it is much like the last, and every direction showed a slope.
        pinned: Whether the step ended on a bound.
        misfit: The squared distance that is left between the features' observed and simulated means, in their
            deviations, less what the simulations' noise explains.
    """

    window: Window
    settled: bool
    pinned: bool
    misfit: float


class _Information(NamedTuple):
    """What a regression says of the parameters.

    Attributes:
        weights: Of the features in the score, `(K, d)`.
        apparent: One observation's information `(d, d)`, with what the slopes' noise adds to it.
        known: The same without that noise.
        unseen: A multiple of that noise, along the directions in which nothing stands out from it.
        visible: The share of the weakest direction's slope that is not noise.
        worth: The number of observations whose estimate would be as uncertain as that noise makes a step.
    """

    weights: Tensor
    apparent: Tensor
    known: Tensor
    unseen: Tensor
    visible: float
    worth: float


def scoring_step(
    problem: Problem, regression: Regression, observed: Tensor, spread: float, narrowing: float = 1.0
) -> Step:
    """Step from the window of `regression`, given the means `(K,)` of its basis over the data.

    The next window aims at `spread` deviations of one observation's estimate. Unless a faint slope needs it,
    its variance is divided by `narrowing`.
    """
    window, means, domain = regression.window, regression.quadratic, problem.domain
    residual = regression.residual(observed)
    # Selecting features would miss a faint slope, and the step would stall where the information is flat.
    information = _information(regression, residual, 1.0 if len(residual) >= MAX_DENSE else None)
    step, pinned = _step(problem, regression, information, residual)
    left, weight = residual - means.slopes @ step, inverse(regression.covariance + 0.05 * identity(len(residual)))
    misfit = float(left @ weight @ left - (weight * regression.covariance).sum() * means.uncertainty[0, 0])
    if len(residual) < MAX_DENSE and information.visible > CLEAR and residual.abs().max() < 1:
        information = _information(regression, residual, min(problem.selection_gain(misfit, len(residual)), 1.0))
        step, pinned = _step(problem, regression, information, residual)

    bend = (window.root / window.lengths[:, None]).T @ (window.root / window.lengths[:, None])
    chart = _chart(problem, window, information, bend, step, problem.is_far(misfit, len(residual)))
    # Where many parameters add to one variance, as a regression's slopes do, a wide window would hide their
    # information and so stay wide. The information at its centre is what counts.
    narrowing *= regression.swelling(information.weights)
    covariance = _covariance(problem, information, bend, spread, narrowing) + 0.1 * torch.outer(step, step)
    variances, axes = torch.linalg.eigh(symmetric(covariance))
    frame = window.chart.stretch(chart.centre)[:, None] * window.root
    covariance = frame @ (axes * variances.clamp(MAX_SHRINKAGE**-2, MAX_GROWTH**2)) @ axes.T @ frame.T
    widest = (PRIOR_SPREAD * chart.length).minimum(1.5 * domain.reach(chart.centre))
    settled = variances[0] > 0.4 and step.square().mean() < 0.3 and information.visible > 0.7

    return Step(Window(chart, capped_covariance(inverse(covariance), widest), domain), bool(settled), pinned, misfit)


def _information(regression: Regression, residual: Tensor, gain: float | None) -> _Information:
    """Select features with this `Problem.selection_gain`; with None, use them all under a ridge."""
    slopes, noise, covariance = (
        regression.quadratic.slopes,
        regression.quadratic.slope_uncertainty,
        regression.covariance,
    )
    leverage = float(noise.diagonal().mean())
    if gain is None:
        weights, chance = cautious_weights(covariance, slopes, noise.diagonal(), residual)
    else:
        weights, used = sparse_weights(covariance, slopes, noise.diagonal() / gain)
        chance = 1.5 * used + 2 * math.log(len(slopes))  # Selection finds the largest of K chance slopes.
    factor, squares, turn = relative_eigh(symmetric(weights.T @ slopes), noise)
    squares, signal = squares.clamp(min=0) + 0.1 * chance, (squares - chance).clamp(min=1e-3)
    visible = signal**2 / (signal**2 + chance**2)
    matrices = (
        (factor @ turn * values) @ (factor @ turn).T for values in (squares, signal, DRIFT * (1 - visible) * chance)
    )
    return _Information(
        weights, next(matrices), next(matrices), next(matrices), float(visible.min()), 1 / ((chance + 2) * leverage)
    )


def _step(problem: Problem, regression: Regression, information: _Information, residual: Tensor) -> tuple[Tensor, bool]:
    """Solve the linearised equation within the box. Unseen directions drift towards the middle of the prior."""
    window, domain = regression.window, problem.domain
    middle = window.coordinates(domain.middle)
    gradient = information.weights.T @ residual + information.unseen @ middle / middle.norm().clamp(min=1)
    damping = 1 / len(problem.data) + regression.quadratic.uncertainty[0, 0]
    factor = cholesky(information.apparent + information.unseen + damping * identity(domain.dim))
    scale, ends = window.covariance.diagonal().sqrt(), torch.stack([domain.lower, domain.upper])
    bounds = torch.where(ends.isfinite(), window.chart(ends) / scale, ends)
    design, target = factor.T @ window.whitening * scale, inverse(factor) @ gradient
    solved = optimize.lsq_linear(design.numpy(), target.numpy(), tuple(bounds.numpy()), method="bvls")
    move = torch.from_numpy(solved.x) * scale
    step = window.whitening @ move
    length = max(float(step.norm()) / domain.dim**0.25, float((move / window.lengths).abs().max()))
    return step * MAX_STEP / max(length, MAX_STEP), bool(solved.active_mask.any())


def _chart(problem: Problem, window: Window, information: _Information, bend: Tensor, step: Tensor, far: bool) -> Chart:
    """The chart where `step` leads.

    A bound that the confidence set reaches, or that a straight step nears, is no singularity of the model, so the
    wall moves beyond it. Until a slope shows, a large error is weak evidence of that, least of all at the lower
    bound of a positive parameter. Its upper bound is mostly arbitrary, and a wall there would trap a faint direction.
    """
    domain, move = problem.domain, window.root @ step
    centre, ahead = domain.clamp(window.chart.parameters(move)), window.centre + move
    frame = window.chart.stretch(centre).clamp(min=1)[:, None] * window.root
    room, seen_room = (
        WALL_ERRORS * (frame @ inverse(problem.precision * known + bend) @ frame.T).diagonal().sqrt()
        for known in (information.known, information.known + 100 * information.unseen)
    )
    margin = 0.5 * window.covariance.diagonal().sqrt() * (not far)  # Far off, a step may aim anywhere.
    crossing = ((ahead < domain.lower + margin) | (ahead > domain.upper - margin)) * 2 * WALL_ERRORS * margin
    room = room.maximum(crossing).minimum(domain.scale)
    wary = room.minimum(max(problem.ampleness, LEAST_ROOM) * domain.scale)
    below = wary.minimum(seen_room.maximum(crossing).maximum(LEAST_ROOM * domain.scale))
    return Chart.around(centre, domain, torch.where(domain.lower >= 0, torch.stack([below, room]), wary))


def _covariance(problem: Problem, information: _Information, bend: Tensor, spread: float, narrowing: float) -> Tensor:
    """The next window: of `spread`, but wide enough to show a slope and to hold the confidence set.

    `bend` `(d, d)` is the metric of the window's lengths. It limits the directions with little information, and
    more tightly on a large budget: widened until something shows, a window would take a ridge's bend for a slope.
    """
    measured = (information.known + information.apparent / 9) * narrowing / problem.stretch**2
    wanted = inverse(measured / spread**2 + bend / (1.3 * spread ** (2 / 3)))
    bend = bend * min(max(AMPLE_SPREAD / spread, 1.0) ** 4, MAX_TIGHTENING)
    needed = inverse(information.worth * information.known + bend / PRIOR_SPREAD**2)
    needed += inverse(narrowing * len(problem.data) * information.known + bend)
    factor, ratios, axes = relative_eigh(needed, wanted)
    return factor @ (axes * ratios.clamp(min=1)) @ axes.T @ factor.T
