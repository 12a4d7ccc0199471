"""Stage 5: turn the local score into an estimating equation, and find its root."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import inverse, positive_part, symmetric
from sbi_scorematch.fit.basis import CHUNK_ROWS
from sbi_scorematch.fit.centre import Centring
from sbi_scorematch.fit.copies import Copies, with_replicas
from sbi_scorematch.fit.dependence import plug_in_lags
from sbi_scorematch.fit.equation import CLEAR_T, FLAT_T, Equation, Line, Solution, calibrate
from sbi_scorematch.fit.frozen import FrozenScore
from sbi_scorematch.fit.local_score import LocalScore, match_score
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.totals import Scatter
from sbi_scorematch.score_network.network import ScoreNetwork

__all__ = ["Matched", "equation_at", "matched_score", "solve"]

SCATTER_ROWS = 100_000


class Matched(NamedTuple):
    """The `local` score, its `scatter` by pattern, and the moments of its terms for the k coefficients.

    Attributes:
        slope: Of their mean, `(k, k)`.
        covariance: `(k, k)`.
        statistics: The t statistics `(k,)` of that slope.
        directions: Theirs, `(k, k)`.
    """

    local: LocalScore
    scatter: Scatter
    slope: Tensor
    covariance: Tensor
    statistics: Tensor
    directions: Tensor


def solve(
    problem: Problem, centring: Centring, solver: str, network: ScoreNetwork | None = None
) -> tuple[Solution, Matched, Copies]:
    """Fit the local score and find its root; or, as the paper does, the root of the debiased `network` itself."""
    data = problem.data
    equation, matched = equation_at(problem, centring, network)
    copies = Copies.nearest(problem, centring.means, equation)
    replicas = None
    if data.few(len(equation.origin)):
        equation, copies, replicas = with_replicas(problem, equation, copies)
    solution = Solution.find(equation, data, equation.score.encode(data.x), solver)
    if data.lags is None:
        data = replace(data, lags=plug_in_lags(solution.terms(), data))
    return replace(solution, data=data, replicas=replicas), matched, copies


def equation_at(problem: Problem, centring: Centring, network: ScoreNetwork | None = None) -> tuple[Equation, Matched]:
    """The estimating equation around the centre of the last window."""
    data = problem.data
    means = centring.means
    if not means.sizes.all():
        assert data.design is not None
        raise ValueError(
            f"No valid simulation is left for row {int(data.design.examples[means.sizes == 0][0])} at its fitted "
            "parameters. Raise num_simulations, with resume=True; if the simulator always fails there, drop that row."
        )
    matched = matched_score(problem, centring, problem.selection_gain(centring.step.misfit))
    flat = matched.directions[:, matched.statistics < (CLEAR_T if problem.ample_share > 1 else FLAT_T)]
    if network is None:
        return _frozen_equation(problem, centring, matched, flat), matched
    return _network_equation(problem, centring, network, flat), matched


def matched_score(problem: Problem, centring: Centring, gain: float) -> Matched:
    """Match the score on the last regression, in which a row counts as `gain` rows."""
    means = centring.means
    shares = problem.patterns.shares
    local = match_score(means, gain)
    scatter = Scatter.measure(means, local.weights, problem.rows_within(SCATTER_ROWS), problem.rng)
    slope = scatter.slope(local.slope)
    covariance = symmetric(means.window.total(scatter.like(local.covariance) + 1e-6 * local.covariance, shares))
    return Matched(local, scatter, slope, covariance, *local.resolution(slope, covariance))


def _frozen_equation(problem: Problem, centring: Centring, matched: Matched, flat: Tensor) -> Equation:
    local = matched.local
    patterns = problem.patterns
    size = len(problem.data)
    means = local.means
    window = means.window
    weights = local.weights @ window.whitening
    rows = patterns.rows[:1] if len(patterns) == 1 else patterns.rows
    levels = means.levels(means.cubic) @ weights
    score = FrozenScore(
        means.basis, means.offset, weights / means.scale[:, None], levels, window.factors, patterns.mapping, rows
    )
    mean = _mean(matched)
    equation = calibrate(score, mean, matched.covariance, -mean.slope, flat, patterns.coefficient_domain, size)
    return replace(equation, shape_variance=_shape_variance(local, centring, size))


def _network_equation(problem: Problem, centring: Centring, network: ScoreNetwork, flat: Tensor) -> Equation:
    near = centring.means.table.sample(CHUNK_ROWS, problem.rng)
    model = network.moments(near.theta[None], network.encode(near.x)[None], derivatives=True)
    covariance = model.covariance[0] + 1e-6 * model.covariance[0].diagonal().diag()
    mean = Line(centring.means.window.centre, 0 * covariance, 0 * covariance, 0 * covariance)
    return calibrate(network, mean, covariance, model.jacobian[0], flat, problem.domain, len(problem.data))


def _mean(matched: Matched) -> Line:
    """The terms' mean as a line in the coefficients, with the errors of the patterns' levels and of its slope."""
    means = matched.local.means
    window = means.window
    variances = means.level_variances(means.cubic, window.patterns.shares)
    noise = symmetric(window.total(matched.scatter.like(matched.local.covariance), variances))
    leverage = window.total(means.cubic.slope_uncertainty, window.patterns.shares)
    leverage *= len(noise) / (inverse(matched.covariance) * noise).sum()
    return Line(window.coefficients, matched.slope, noise, leverage)


def _shape_variance(local: LocalScore, centring: Centring, size: int) -> Tensor:
    """Under a wrong model the features keep a residual, through which the weights' noise moves the root.

    The sandwich already counts the part of that which sampling alone would give.
    """
    means = local.means
    shares = centring.observed.shares
    residual = local.unexplained(centring.observed)
    sampling = 2 * means.covariance * (1 / size + means.level_variances(means.cubic, shares).sum())
    variance = positive_part(local.shape_noise(torch.outer(residual, residual) - sampling), local.covariance)
    return means.window.total(variance, shares)
