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
from sbi_scorematch.features.selection import MAX_DENSE, cautious_weights, sparse_weights
from sbi_scorematch.fit.means import FeatureMeans, Observed
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.totals import Scatter
from sbi_scorematch.fit.window import PRIOR_SPREAD, Window

__all__ = ["Step", "scoring_step"]

DRIFT = 1.5  # The pull on an unseen direction, in units of its noise. Near a bound, a window could not find it.
MAX_STEP = 1.5  # In the window's deviations, and in its lengths: its simulations say nothing of places beyond.
MAX_SHRINKAGE, MAX_GROWTH = 2.5, 2.0  # Of a window's deviations in one step.
BOUND_BENDS = 4.0  # The reach of a bend, in its own lengths.
DAMPED_MISFIT = 0.1  # In variances of one observation.
FURTHEST = 3.0  # One pattern may go so many times as far as the typical one.
POOLED = 0.25  # The share of a pattern's information that is taken from all.
SCATTER_ROWS = 4000  # For the rest.
PADDING = 0.03  # In prior scales: the least distance from a window's centre to the ends of its logits.


class Step(NamedTuple):
    """Where a step led.

    Attributes:
        window: The next window.
        settled: Whether it is much like the last, and every direction showed a slope.
        pinned: Whether the step ended on a bound.
        misfit: The squared distance that is left between the features' observed and simulated means, in their
            deviations, less what the simulations' noise explains.
        features: Their number.
        length: Of the step, in the last window's deviations.
    """

    window: Window
    settled: bool
    pinned: bool
    misfit: float
    features: int
    length: float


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
    problem: Problem,
    means: FeatureMeans,
    observed: Observed,
    spread: float,
    narrowing: float = 1.0,
    bend: Tensor | None = None,
    last: Window | None = None,
) -> Step:
    """Step from the window of `means` towards where they match the `observed` ones.

    The next window aims at `spread` deviations of one observation's estimate, and keeps to where the means are
    straight, by their own curvature and by any `bend` `(d, d)` of the surface. Unless a faint slope needs it,
    its variance is divided by `narrowing`. The `last` step began at that window.
    """
    window, shares, count = means.window, observed.shares, len(means.offset)
    residuals, noise = means.residuals(observed), float(means.level_variances(means.quadratic, shares).sum())
    residual = shares @ residuals
    # Selecting features would miss a faint slope, and the step would stall where the information is flat.
    information = _information(means, residual, 1.0 if count >= MAX_DENSE else None)
    scatter = Scatter.measure(means, information.weights, problem.rows_within(SCATTER_ROWS), problem.rng)
    step, pinned = _step(problem, scatter, information, residuals, shares, noise)
    left = residual - means.quadratic.slopes @ (shares @ window.moves(step))
    weight = inverse(means.covariance + 0.05 * identity(count))
    noise_in_data = (1 / observed.size - 1 / len(problem.data)) * (len(shares) > 1)
    misfit = float(left @ weight @ left - (weight * means.covariance).sum() * (noise + noise_in_data))

    if last is not None and problem.excess_misfit(misfit, count) > DAMPED_MISFIT:
        step = step / _overshoot(window, step, last)

    far, moves = problem.is_far(misfit, count), window.moves(step)
    lengths = (window.root / window.lengths[:, None]).T @ (window.root / window.lengths[:, None])
    moved = Window.around(window.patterns, window.after(step), PADDING * problem.domain.scale)
    learned = 0 * lengths if bend is None or far or pinned else _away_from_bounds(window, bend)
    squares = moves.T * window.patterns.shares @ moves
    covariance = _covariance(problem, information, lengths, spread, narrowing) + 0.1 * squares
    # Beyond the surface's bend, a wider window would blur a faint slope, and so widen again.
    covariance = _narrower(covariance, _wider(inverse(learned + 1e-3 * lengths), identity(len(lengths))))
    variances, axes = torch.linalg.eigh(symmetric(covariance))
    frame = window.stretch(moved)[:, None] * window.root
    covariance = frame @ (axes * variances.clamp(MAX_SHRINKAGE**-2, MAX_GROWTH**2)) @ axes.T @ frame.T
    settled = variances[0] > 0.4 and squares.diagonal().mean() < 0.3 and information.visible > 0.7
    length = float(squares.trace()) ** 0.5 / len(squares) ** 0.25
    return Step(moved.sized(covariance), bool(settled), pinned, misfit, count, length)


def _information(means: FeatureMeans, residual: Tensor, gain: float | None) -> _Information:
    """Select features with this `Problem.selection_gain`; with None, use them all under a ridge."""
    slopes, noise, covariance = means.quadratic.slopes, means.quadratic.slope_uncertainty, means.covariance
    leverage = float(noise.diagonal().mean())
    if gain is None:
        weights, chance = cautious_weights(covariance, slopes, noise.diagonal(), residual)
    else:
        weights, used = sparse_weights(covariance, slopes, noise.diagonal() / gain, means.basis.priorities(len(slopes)))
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


def _away_from_bounds(window: Window, bend: Tensor) -> Tensor:
    """The surface's `bend` in the window's coordinates, but not for parameters that have a bound within its reach.

    A search that closes in on a bound stretches the surface's noise into a bend there.
    """
    room = (window.centre - window.domain.lower).minimum(window.domain.upper - window.centre)
    root = (bend.diagonal().sqrt() * room > BOUND_BENDS)[:, None] * window.root
    return root.T @ bend @ root


def _step(
    problem: Problem, scatter: Scatter, information: _Information, residuals: Tensor, shares: Tensor, noise: float
) -> tuple[Tensor, bool]:
    """Solve the linearised equation for the coefficients, within the box. The levels have the variance `noise`.

    Unseen directions drift towards the middle of the prior.
    """
    window, domain, patterns = scatter.means.window, problem.domain, problem.patterns
    middle = window.coordinates(domain.middle.expand(len(shares), -1), window.everyone)
    scores = (
        residuals @ information.weights + middle / middle.norm(dim=1, keepdim=True).clamp(min=1) @ information.unseen
    )
    own = torch.lerp(scatter.like(information.apparent), information.apparent, POOLED) + information.unseen
    damping = window.total((1 / len(problem.data) + noise) * identity(domain.dim), patterns.shares)
    matrix = window.total(own, shares) + damping
    scale, ends = matrix.diagonal().rsqrt(), torch.stack([domain.lower, domain.upper])
    bounds = torch.where(
        ends.isfinite() & patterns.direct, window.transform.take(0)(ends), ends.new_tensor([[-1], [1]]) * torch.inf
    )
    factor, gradient = cholesky(scale[:, None] * matrix * scale), scale * window.pull_back(shares[:, None] * scores)
    limits = (bounds[:, patterns.mapping.owners] / scale).numpy()
    solved = optimize.lsq_linear(factor.T.numpy(), (inverse(factor) @ gradient).numpy(), tuple(limits), method="bvls")
    step = torch.from_numpy(solved.x) * scale
    moves = window.moves(step)
    lengths = (moves @ window.root.T / window.lengths).abs()
    length = max(
        float(patterns.shares @ moves.square().sum(1)) ** 0.5 / domain.dim**0.25,
        float((patterns.shares @ lengths.square()).max()) ** 0.5,
        float(lengths.max()) / FURTHEST,
    )
    return step * MAX_STEP / max(length, MAX_STEP), bool(solved.active_mask.any())


def _overshoot(window: Window, step: Tensor, last: Window) -> float:
    """By what factor the step from the `last` window went too far, if this one turns back.

    Under a wrong model the data's slope may be steeper than the model's, and the steps would swing about the root.
    """
    now, before = window.moves(step).flatten(), window.moves(window.coefficients - last.coefficients).flatten()
    return 1 + float((-now @ before / (before @ before)).nan_to_num(0, 0, 0).clamp(0, 2))


def _covariance(
    problem: Problem, information: _Information, lengths: Tensor, spread: float, narrowing: float
) -> Tensor:
    """The next window: of `spread`, but wide enough to show a slope and hold the confidence set.

    `lengths` `(d, d)` is the metric of the window's own. It limits the directions with little information.
    """
    measured = (information.known + information.apparent / 9) * narrowing / problem.stretch**2
    wanted = inverse(measured / spread**2 + lengths / (1.3 * spread ** (2 / 3)))
    needed = inverse(information.worth * information.known + lengths / PRIOR_SPREAD**2)
    needed += inverse(narrowing * len(problem.data) * information.known + lengths)
    return _wider(needed, wanted)


def _wider(first: Tensor, second: Tensor) -> Tensor:
    """In each direction, the larger of two covariances."""
    factor, ratios, axes = relative_eigh(first, second)
    return factor @ (axes * ratios.clamp(min=1)) @ axes.T @ factor.T


def _narrower(first: Tensor, second: Tensor) -> Tensor:
    """And the smaller."""
    return first + second - _wider(first, second)
