"""One step of Fisher scoring. It moves a window towards the root, and sizes it for the next simulations.

With V the features' covariance, D the slope of their mean, and r their observed less their simulated mean,

    weights = V^-1 D,    information = weights' D,    step = information^-1 weights' r.

Every vector and matrix here is in the coordinates in which the window is a standard normal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy import optimize
from torch import Tensor

from sbi_scorematch._common import cholesky, identity, inverse, relative_eigh, symmetric
from sbi_scorematch.features.selection import MAX_DENSE, cautious_weights, sparse_weights
from sbi_scorematch.fit.means import FeatureMeans, Observed
from sbi_scorematch.fit.problem import Misfit, Problem, widening
from sbi_scorematch.fit.totals import Scatter
from sbi_scorematch.fit.window import PRIOR_SPREAD, Window, clamped, narrower, wider

__all__ = ["Step", "scoring_step"]

DRIFT = 1.5  # The pull on a direction that shows no slope, in units of its noise.
MAX_STEP = 1.5  # In the window's deviations, and in its lengths: its simulations say nothing of places beyond.
MAX_RESIZING = 2.0  # Of a window's deviations in one step, either way.
PADDING = 0.03  # In prior scales: the least distance from a window's centre to the ends of its logits.
REACH, REACHED_PADDING = 4.0, 16.0  # In standard errors: of the confidence set, and that distance if it meets a bound.
MET = 0.25  # In the same.
DAMPED_MISFIT = 0.1  # In variances of one observation.
MISFIT_RIDGE = 0.05  # Of a feature's variance. What the others nearly determine shows only rounding and curvature.
POOLED = 0.25  # The share of a pattern's information that is taken from all patterns.
SCATTER_ROWS = 4000  # These measure the rest of it.
AMPLE_SPREAD = 0.3  # A window that aims at less has so many rows that it stays shorter along faint directions,
MAX_TIGHTENING = 6.0  # by at most this factor in variance.
SETTLED = 0.35  # Of the window's variance: a smaller squared step has arrived, if it keeps this much of that variance.
VISIBLE = 0.7  # The share of the weakest slope that must stand out from its noise by then.


class Step(NamedTuple):
    """Where a step led.

    Attributes:
        window: The next window.
        settled: Whether it is much like the last, and every direction showed a slope.
        pinned: Whether the step ended on a bound.
        misfit: What is left of the data's departure from the model.
    """

    window: Window
    settled: bool
    pinned: bool
    misfit: Misfit


class _Information(NamedTuple):
    """What a regression says of the parameters.

    Attributes:
        weights: Of the features in the score, `(K, d)`.
        apparent: One observation's information `(d, d)`, with what the slopes' noise adds to it.
        known: The same without that noise.
        unseen: That noise, along the directions in which nothing stands out from it.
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
    problem: Problem,
    means: FeatureMeans,
    observed: Observed,
    spread: float,
    curvature: Tensor | None = None,
    last: Window | None = None,
) -> Step:
    """Step from the window of `means` towards where they match the `observed` ones.

    Args:
        problem: The fit.
        means: The regression on the current window.
        observed: The same features on the data.
        spread: The width that the next window aims at, in deviations of one observation's estimate.
        curvature: Of the learned score, `(d, d)`. The window does not grow beyond where that changes by its own size.
        last: Where the step before began.
    """
    window = means.window
    information = _information(means, observed)
    step, pinned = _solve(problem, means, observed, information)
    step = _shortened(window, step)
    misfit = _misfit(problem, means, observed, step)
    if last is not None and misfit.excess > DAMPED_MISFIT:
        step = step / _overshoot(window, step, last)

    covariance = _next_covariance(problem, window, information, spread)
    # Beside a bound, the network's logits curve its score, whatever the model does.
    if curvature is not None and not pinned and window.clearance > 1 and not misfit.is_far:
        covariance = _within(covariance, window, curvature)
    unit = identity(len(covariance))
    resized = clamped(covariance, unit, MAX_RESIZING**-2, MAX_RESIZING**2)
    on_a_ridge = information.visible <= VISIBLE and misfit.excess <= 0 and not pinned
    padding = _padding(problem, window, information, step, by_logarithms=on_a_ridge or misfit.is_far)
    moved = Window.around(window.patterns, window.after(step), padding)
    frame = window.scale_to(moved)[:, None] * window.root

    arrived = window.patterns.shares @ window.moves(step).square().mean(1) < SETTLED
    steady = torch.linalg.eigvalsh(symmetric(covariance))[0] > SETTLED
    settled = bool(arrived and steady and information.visible > VISIBLE)
    return Step(moved.sized(frame @ resized @ frame.T), settled, pinned, misfit)


def _information(means: FeatureMeans, observed: Observed) -> _Information:
    """Weigh the features, and split the information that they show into signal and noise."""
    slopes = means.quadratic.slopes
    noise = means.quadratic.slope_uncertainty
    leverages = noise.diagonal()
    count = len(slopes)
    # `chance` is the squared t statistic that noise alone gives the score's slope.
    if count < MAX_DENSE:  # Selecting features would miss a faint slope, and the step would stall.
        residual = observed.shares @ means.residuals(observed)
        weights, chance = cautious_weights(means.covariance, slopes, leverages, residual)
    else:
        weights, used = sparse_weights(means.covariance, slopes, leverages, means.basis.priorities(count))
        chance = 1.5 * used + 2 * math.log(count)  # Selection finds the largest of K chance slopes.

    factor, squares, axes = relative_eigh(symmetric(weights.T @ slopes), noise)
    frame = factor @ axes
    apparent = squares.clamp(min=0) + 0.1 * chance
    signal = (apparent - chance).clamp(min=1e-3)
    visible = signal**2 / (signal**2 + chance**2)
    return _Information(
        weights=weights,
        apparent=frame * apparent @ frame.T,
        known=frame * signal @ frame.T,
        unseen=frame * ((1 - visible) * chance) @ frame.T,
        visible=float(visible.min()),
        worth=1 / ((chance + 2) * float(leverages.mean())),
    )


def _solve(problem: Problem, means: FeatureMeans, observed: Observed, information: _Information) -> tuple[Tensor, bool]:
    """The step `(k,)` of the coefficients that solves the linearised equation, and whether a bound stopped it."""
    window = means.window
    patterns = problem.patterns
    domain = problem.domain
    scores = means.residuals(observed) @ information.weights
    scatter = Scatter.measure(means, information.weights, problem.rows_within(SCATTER_ROWS), problem.rng)
    slopes = torch.lerp(scatter.like(information.apparent), information.apparent, POOLED)

    # A direction that shows no slope drifts towards the middle of the prior, where one is likelier to show.
    pull = DRIFT * information.unseen
    middle = window.coordinates(domain.middle.expand(len(patterns), -1), window.everyone)
    towards_middle = middle / middle.norm(dim=1, keepdim=True).clamp(min=1)
    gradient = window.pull_back(observed.shares[:, None] * (scores + towards_middle @ pull))
    matrix = window.total(slopes + pull, observed.shares)

    # The window acts as a prior, so that the residual's noise cannot make a long step.
    noise = 1 / len(problem.data) + float(means.level_variances(means.quadratic, observed.shares).sum())
    matrix += window.total(noise * identity(domain.dim), patterns.shares)
    return _bounded_solution(matrix, gradient, window.step_limits())


def _bounded_solution(matrix: Tensor, gradient: Tensor, limits: Tensor) -> tuple[Tensor, bool]:
    """Minimise `s' matrix s / 2 - s' gradient` within the `limits` `(2, k)`. Also whether any of them binds."""
    scale = matrix.diagonal().rsqrt()
    factor = cholesky(scale[:, None] * matrix * scale)
    target = inverse(factor) @ (scale * gradient)
    solved = optimize.lsq_linear(factor.T.numpy(), target.numpy(), tuple((limits / scale).numpy()), method="bvls")
    return torch.from_numpy(solved.x) * scale, bool(solved.active_mask.any())


def _shortened(window: Window, step: Tensor) -> Tensor:
    """The `step` `(k,)`, cut back to where the window's simulations still say something."""
    shares = window.patterns.shares
    moves = window.moves(step)
    in_deviations = shares @ moves.square().sum(1) / window.domain.dim**0.5
    in_lengths = (shares @ (moves @ window.root.T / window.lengths).square()).max()
    length = float(in_deviations.maximum(in_lengths).sqrt())
    return step * MAX_STEP / max(length, MAX_STEP)


def _padding(problem: Problem, window: Window, information: _Information, step: Tensor, by_logarithms: bool) -> Tensor:
    """The least distances `(2, 1, d)` from where `step` leads to the lower and upper ends of the next window's logits.

    A bound that the confidence set reaches is no singularity, and logits that ended there would hide the slope. But a
    shape with a prior of several magnitudes acts by its logarithm, so its lower bound counts only if it is all but met.
    With `by_logarithms`, so does any positive parameter's. A ridge is likelier to be straight in those. And far from
    the data, a scale may have magnitudes to fall, while the confidence set means nothing.
    """
    covariance = inverse(len(problem.data) * information.apparent + identity(len(window.root)))
    errors = (window.root @ covariance @ window.root.T).diagonal().sqrt()
    box = problem.domain
    ahead = window.patterns.mapping.parameters(window.after(step))[0]
    gaps = torch.stack([ahead - box.lower, box.upper - ahead])
    is_reached = gaps.amin(0).expand_as(gaps) < REACH * errors
    is_logarithmic = box.lower >= 0 if by_logarithms else box.spans_magnitudes
    is_reached[0] &= ~is_logarithmic | (gaps[0] < MET * errors)
    return (REACHED_PADDING * errors * is_reached).clamp(PADDING * box.scale, box.scale)[:, None]


def _misfit(problem: Problem, means: FeatureMeans, observed: Observed, step: Tensor) -> Misfit:
    """That which is left after a `step` `(k,)`."""
    shares = observed.shares
    left = shares @ (means.residuals(observed) - means.window.moves(step) @ means.quadratic.slopes.T)
    weight = inverse(means.covariance + MISFIT_RIDGE * identity(len(left)))
    simulation_noise = means.level_variances(means.quadratic, shares).sum()
    subsample_noise = 1 / observed.size - 1 / len(problem.data)
    distance = left @ weight @ left - (weight * means.covariance).sum() * (simulation_noise + subsample_noise)
    return Misfit(float(distance), len(left), len(problem.data))


def _overshoot(window: Window, step: Tensor, last: Window) -> float:
    """By what factor the step from the `last` window went too far, if this one turns back.

    Under a wrong model the data's slope may be steeper than the model's, and the steps would swing about the root.
    """
    now = window.moves(step).flatten()
    before = window.moves(window.coefficients - last.coefficients).flatten()
    turned_back = -now @ before / (before @ before)
    return 1 + float(turned_back.nan_to_num(0, 0, 0).clamp(0, 2))


def _next_covariance(problem: Problem, window: Window, information: _Information, spread: float) -> Tensor:
    """That `(d, d)` of a window of `spread`, but wide enough to show a slope and to hold the confidence set.

    Where there is little information, the model may still curve within one of the window's lengths.
    """
    in_lengths = window.root / window.lengths[:, None]
    lengths = in_lengths.T @ in_lengths
    wanted = inverse(information.known / (spread * widening(problem.data)) ** 2 + lengths / (2 * spread))
    # Many rows would take the curvature of a flat ridge for a slope, were the window to span it.
    limit = lengths * min(max(AMPLE_SPREAD / spread, 1) ** 4, MAX_TIGHTENING)
    showing_a_slope = inverse(information.worth * information.known + limit / PRIOR_SPREAD**2)
    confidence_set = inverse(len(problem.data) * information.known + limit)
    return wider(showing_a_slope + confidence_set, wanted)


def _within(covariance: Tensor, window: Window, curvature: Tensor) -> Tensor:
    """Keep a `covariance` from growing beyond the `curvature`. It would smooth a faint slope away, and grow again."""
    unit = identity(len(covariance))
    straight = inverse(window.root.T @ curvature @ window.root + unit / MAX_RESIZING**2)
    return narrower(covariance, wider(straight, unit))
