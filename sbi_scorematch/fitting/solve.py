"""Stage 5: turn the local score into an estimating equation, and find its root."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_scorematch._common import identity, positive_part
from sbi_scorematch.fitting.centre import Centring
from sbi_scorematch.fitting.equation import Equation, calibrate
from sbi_scorematch.fitting.local_score import LocalScore, match_score
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.quadratic import Quadratic, pairs
from sbi_scorematch.fitting.replicas import with_replicas
from sbi_scorematch.fitting.roots import Roots
from sbi_scorematch.model.data import Data
from sbi_scorematch.score.frozen import CHUNK_ROWS, FrozenScore
from sbi_scorematch.score.network import ScoreNetwork

__all__ = ["CLEAR_T", "Solution", "find_root", "flat_directions", "solve"]

CLEAR_T = 4.0  # A slope of fewer standard errors is uncertain. On an ample budget it is only the design's bend.
FLAT_T = 2.0  # A slope of fewer standard errors than this cannot be told from none.
MAX_BEND = 0.35  # The centring curves only as far as its slope changes by about twice this share, so it has one root.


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

    def encoded(self) -> Tensor:
        """The observations as the score reads them."""
        return self.equation.score.encode(self.data.x)


def solve(
    problem: Problem, centring: Centring, solver: str, network: ScoreNetwork | None = None
) -> tuple[Solution, LocalScore]:
    """Fit the local score and find its root; or, as the paper does, the root of the debiased `network` itself."""
    data, regression = problem.data, centring.regression
    gain = problem.selection_gain(centring.step.misfit, len(centring.observed))
    local = match_score(regression, gain, learned=0 if regression.basis.network is None else problem.domain.dim)
    if network is None:
        equation = _frozen_equation(problem, centring, local)
    else:
        equation = _network_equation(problem, centring, local, network)
    replicas = None
    if data.few(problem.domain.dim):
        equation, replicas = with_replicas(problem, centring, equation)
    return replace(find_root(equation, data, solver), replicas=replicas), local


def find_root(equation: Equation, data: Data, solver: str) -> Solution:
    """Solve `equation` from its origin."""
    encoded = equation.score.encode(data.x)[None]
    roots = equation.solve(encoded, equation.origin[None], solver=solver)
    return Solution(equation, data, roots, equation.moments(roots.theta, encoded, derivatives=True).jacobian[0])


def flat_directions(problem: Problem, statistics: Tensor, directions: Tensor) -> Tensor:
    """Those of the `directions` `(d, d)` whose slopes, with these t `statistics` `(d,)`, cannot be told from none."""
    return directions[:, statistics < (CLEAR_T if problem.ampleness > 1 else FLAT_T)]


def _frozen_equation(problem: Problem, centring: Centring, local: LocalScore) -> Equation:
    regression, mean, size = local.regression, _mean(local), len(problem.data)
    back = regression.window.whitening
    score = FrozenScore(regression.basis, regression.offset, local.weights @ back / regression.scale[:, None])
    equation = calibrate(
        score,
        mean,
        mean.noise,
        -mean.jacobian(mean.centre),
        flat_directions(problem, *local.resolution),
        problem.domain,
        size,
    )
    return replace(equation, shape_variance=back.T @ _shape_variance(local, centring.observed, size) @ back)


def _network_equation(problem: Problem, centring: Centring, local: LocalScore, network: ScoreNetwork) -> Equation:
    near = centring.table.sample(CHUNK_ROWS, problem.rng)
    model = network.moments(near.theta[None], network.encode(near.x)[None], derivatives=True)
    mean, covariance = Quadratic.zero(local.regression.window.centre), model.covariance[0]
    covariance = covariance + 1e-6 * covariance.diagonal().diag()
    return calibrate(
        network,
        mean,
        covariance,
        model.jacobian[0],
        flat_directions(problem, *local.resolution),
        problem.domain,
        len(problem.data),
    )


def _mean(local: LocalScore) -> Quadratic:
    """Expand the score's mean, which is a quadratic in the window's curved coordinates, in the parameters."""
    window, means = local.regression.window, local.regression.cubic
    dim, back = window.domain.dim, window.whitening
    coefficients = means.coefficients @ local.weights
    coefficients[1 : 1 + dim] = local.central_slope.T
    rows, columns = pairs(dim)
    products = window.root[:, rows] * window.root[:, columns] * (2 - (rows == columns).double())
    expansion = identity(len(coefficients))
    expansion[1 + dim :, 1 : 1 + dim] = (back * (1 / window.chart.above - 1 / window.chart.below) / 2 @ products).T
    coefficients, uncertainty = expansion @ coefficients, expansion @ means.uncertainty @ expansion.T
    bends = (torch.linalg.pinv(local.central_slope) @ coefficients[1 + dim :].T).norm(dim=0)
    radius = MAX_BEND / max(float(bends.max()), 1e-6)
    return Quadratic(window.centre, back.T, coefficients @ back, uncertainty, back.T @ local.covariance @ back, radius)


def _shape_variance(local: LocalScore, observed: Tensor, size: int) -> Tensor:
    """Under a wrong model the features keep a residual, through which the weights' noise moves the root.

    The sandwich already counts the part of that which sampling alone would give.
    """
    regression = local.regression
    residual, slopes = regression.residual(observed), regression.cubic.slopes
    residual = residual - slopes @ torch.linalg.pinv(local.weights.T @ slopes) @ (residual @ local.weights)
    sampling = 2 * regression.covariance * (1 / size + regression.cubic.uncertainty[0, 0])
    return positive_part(local.shape_noise(torch.outer(residual, residual) - sampling), local.covariance)
