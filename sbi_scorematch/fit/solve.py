"""Stage 5: turn the local score into an estimating equation, and find its root."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import identity, inverse, positive_part, symmetric
from sbi_scorematch.fit.basis import CHUNK_ROWS
from sbi_scorematch.fit.centre import Centring
from sbi_scorematch.fit.copies import Copies, with_replicas
from sbi_scorematch.fit.equation import Equation, calibrate
from sbi_scorematch.fit.frozen import FrozenScore
from sbi_scorematch.fit.local_score import LocalScore, match_score
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.quadratic import Quadratic
from sbi_scorematch.fit.roots import Roots
from sbi_scorematch.fit.totals import Scatter
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.score_network.network import ScoreNetwork

__all__ = ["CLEAR_T", "FLAT_T", "Fitted", "Matched", "Solution", "equation_at", "matched_score", "solve"]

CLEAR_T = 4.0  # A slope of fewer standard errors is uncertain. On an ample budget it is only the design's bend.
FLAT_T = 2.0  # A slope of fewer standard errors than this cannot be told from none.
SCATTER_ROWS = 100_000


class Fitted(NamedTuple):
    """The model of each row of `data`: its `coefficients`, their `domain`, and any `surface` with its `conditions`."""

    data: Data
    coefficients: Tensor
    domain: Domain
    likelihood: LearnedLikelihood | None = None
    conditions: Tensor | None = None

    def parameters(self) -> tuple[Patterns, Tensor]:
        """The patterns, and their free parameters `(P, d)` within the prior."""
        patterns = Patterns.of(self.data, self.domain, self.conditions)
        return patterns, patterns.domain.clamp(patterns.mapping.parameters(self.coefficients))


@dataclass(frozen=True)
class Solution:
    """An equation solved for one data set.

    Attributes:
        equation: The equation.
        data: The observations.
        roots: The solver's record, a batch of one.
        jacobian: The mean Jacobian of the observations' terms at the root, `(d, d)`.
        replicas: For data that are too `few` to resample, the mean terms `(B, d)` of simulated data sets.
    """

    equation: Equation
    data: Data
    roots: Roots
    jacobian: Tensor
    replicas: Tensor | None = None

    @property
    def theta(self) -> Tensor:
        """The root, `(d,)`."""
        return self.roots.theta[0]

    @property
    def fitted(self) -> Fitted:
        """The model at the root."""
        if isinstance(score := self.equation.score, FrozenScore):
            return Fitted(self.data, self.theta, self.equation.domain, score.basis.likelihood, score.basis.conditions)
        return Fitted(self.data, self.theta, self.equation.domain)

    def encoded(self) -> Tensor:
        """The observations as the score reads them."""
        return self.equation.score.encode(self.data.x)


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
    (equation, matched), data, replicas = equation_at(problem, centring, network), problem.data, None
    copies = Copies.nearest(problem, centring.means, equation)
    if data.few(len(equation.origin)):
        equation, copies, replicas = with_replicas(problem, centring.means, equation, copies)
    encoded = equation.score.encode(data.x)[None]
    roots = equation.solve(encoded, equation.origin[None], solver=solver)
    jacobian = equation.moments(roots.theta, encoded, derivatives=True).jacobian[0]
    return Solution(equation, data, roots, jacobian, replicas), matched, copies


def equation_at(problem: Problem, centring: Centring, network: ScoreNetwork | None = None) -> tuple[Equation, Matched]:
    """The estimating equation around the centre of the last window."""
    data, means = problem.data, centring.means
    if not means.sizes.all():
        assert data.design is not None
        raise ValueError(
            f"No valid simulation is left for row {int(data.design.examples[means.sizes == 0][0])} at its fitted "
            "parameters. Raise num_simulations, with resume=True; if the simulator always fails there, drop that row."
        )
    matched = matched_score(problem, centring, problem.selection_gain(centring.step.misfit, centring.step.features))
    flat = matched.directions[:, matched.statistics < (CLEAR_T if problem.ampleness > 1 else FLAT_T)]
    if network is None:
        return _frozen_equation(problem, centring, matched, flat), matched
    return _network_equation(problem, centring, network, flat), matched


def matched_score(problem: Problem, centring: Centring, gain: float) -> Matched:
    """Match the score on the last regression, in which a row counts as `gain` rows."""
    means, shares = centring.means, problem.patterns.shares
    local = match_score(means, gain)
    scatter = Scatter.measure(means, local.weights, problem.rows_within(SCATTER_ROWS), problem.rng)
    slope = scatter.slope(local.slope)
    covariance = symmetric(means.window.total(scatter.like(local.covariance) + 1e-6 * local.covariance, shares))
    return Matched(local, scatter, slope, covariance, *local.resolution(slope, covariance))


def _frozen_equation(problem: Problem, centring: Centring, matched: Matched, flat: Tensor) -> Equation:
    local, patterns, size = matched.local, problem.patterns, len(problem.data)
    means, window = local.means, local.means.window
    weights, rows = local.weights @ window.whitening, patterns.rows[: 1 if len(patterns) == 1 else None]
    levels = means.levels(means.cubic) @ weights
    score = FrozenScore(
        means.basis, means.offset, weights / means.scale[:, None], levels, window.factors, patterns.mapping, rows
    )
    mean = _straight_mean(matched)
    equation = calibrate(
        score, mean, matched.covariance, -mean.jacobian(mean.centre), flat, patterns.coefficient_domain, size
    )
    return replace(equation, shape_variance=_shape_variance(local, centring, size))


def _network_equation(problem: Problem, centring: Centring, network: ScoreNetwork, flat: Tensor) -> Equation:
    near = centring.means.table.sample(CHUNK_ROWS, problem.rng)
    model = network.moments(near.theta[None], network.encode(near.x)[None], derivatives=True)
    mean, covariance = Quadratic.zero(centring.means.window.centre), model.covariance[0]
    covariance = covariance + 1e-6 * covariance.diagonal().diag()
    return calibrate(network, mean, covariance, model.jacobian[0], flat, problem.domain, len(problem.data))


def _straight_mean(matched: Matched) -> Quadratic:
    """The terms' mean as a line in the coefficients, with the errors of the patterns' levels and of its slope."""
    means, window, count = matched.local.means, matched.local.means.window, len(matched.slope)
    variances = means.level_variances(means.cubic, window.patterns.shares)
    noise = symmetric(window.total(matched.scatter.like(matched.local.covariance), variances))
    leverage = window.total(means.cubic.slope_uncertainty, window.patterns.shares)
    uncertainty = torch.block_diag(identity(1), leverage * count / (inverse(matched.covariance) * noise).sum())
    coefficients = torch.cat([matched.slope.new_zeros(1, count), matched.slope.T])
    return Quadratic(window.coefficients, identity(count), coefficients, uncertainty, noise)


def _shape_variance(local: LocalScore, centring: Centring, size: int) -> Tensor:
    """Under a wrong model the features keep a residual, through which the weights' noise moves the root.

    The sandwich already counts the part of that which sampling alone would give.
    """
    means, shares = local.means, centring.observed.shares
    residual, slopes = shares @ means.residuals(centring.observed), means.cubic.slopes
    residual = residual - slopes @ torch.linalg.pinv(local.weights.T @ slopes) @ (residual @ local.weights)
    sampling = 2 * means.covariance * (1 / size + means.level_variances(means.cubic, shares).sum())
    variance = positive_part(local.shape_noise(torch.outer(residual, residual) - sampling), local.covariance)
    return means.window.total(variance, shares)
