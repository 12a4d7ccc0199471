"""Simulate data sets around an estimate and solve the same equation for all of them in batches."""

from __future__ import annotations

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sbi_scorematch._common import cholesky, inverse, normal_draws, standard_normal
from sbi_scorematch.answers.bootstrap import resampled
from sbi_scorematch.answers.covariance import METHODS, plug_in_covariances, term_covariance
from sbi_scorematch.answers.simulated import simulate_like
from sbi_scorematch.answers.terms import Terms
from sbi_scorematch.fit.solve import Solution
from sbi_scorematch.simulation.simulator import Simulator

__all__ = ["check_points", "replicate"]

POINT_DISTANCE = 2.0  # In standard errors: about the edge of the confidence set.
BATCH_VALUES = 1_000_000
MAX_WEIGHTS = 4_000_000
REPLICATES = 400


def check_points(solution: Solution, covariance: Tensor, rng: np.random.Generator) -> Tensor:
    """The estimate and two opposite pairs of points around it, `(5, d)`."""
    directions = standard_normal(rng, 2, len(covariance))
    steps = POINT_DISTANCE * directions / directions.norm(dim=1, keepdim=True)
    steps[1] /= 2
    offsets = torch.cat([torch.zeros_like(steps[:1]), steps, -steps]) @ cholesky(covariance).T
    return solution.equation.domain.clamp(solution.theta + offsets)


def replicate(
    solution: Solution,
    simulator: Simulator,
    truth: Tensor,
    count: int,
    level: float,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """Estimate `count` data sets simulated at `truth` `(d,)`.

    Returns:
        The intervals `(count, methods, d, 2)` in the order of `METHODS`, and which solves converged.
    """
    batch = max(BATCH_VALUES // max(solution.data.x.numel(), len(solution.data) * len(truth) // 10), 1)
    parts = [
        _batch(solution, simulator, truth, min(batch, count - done), level, rng) for done in range(0, count, batch)
    ]
    return torch.cat([intervals for intervals, _ in parts]), torch.cat([converged for _, converged in parts])


def _batch(
    solution: Solution,
    simulator: Simulator,
    truth: Tensor,
    count: int,
    level: float,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    equation, size = solution.equation, len(solution.data)
    encoded = equation.score.encode(simulate_like(solution.data, simulator, truth, count * size, rng)).unflatten(
        0, (count, size)
    )
    start = truth.expand(count, -1)
    roots = equation.solve(encoded, start, solver="quasi_newton", jacobian=-equation.information, tolerance=0.1)
    moments = equation.moments(roots.theta, encoded, derivatives=True)
    terms = torch.stack([equation.terms(theta, data) for theta, data in zip(roots.theta, encoded, strict=True)])
    variances = torch.stack([term_covariance(equation, Terms(own, solution.data)) for own in terms])
    covariances = plug_in_covariances(equation, roots.theta, variances, moments.jacobian)
    tails = truth.new_tensor([(1 - level) / 2, (1 + level) / 2])
    normal = torch.from_numpy(stats.norm.ppf(tails.numpy()))
    offsets = {
        method: covariance.diagonal(dim1=1, dim2=2).sqrt()[..., None] * normal
        for method, covariance in covariances.items()
    }

    # One Newton step for each bootstrap replicate: solving them all would cost hundreds of fits.
    weights, departures = resampled(solution, max(min(REPLICATES, MAX_WEIGHTS // size), 40), rng)
    noise = departures + normal_draws(rng, equation.added_variance(solution.theta), len(weights))
    draws = -(weights @ (terms - terms.mean(1, keepdim=True)) + noise) @ inverse(moments.jacobian).mT
    offsets["bootstrap"] = draws.quantile(tails, dim=1).permute(1, 2, 0)
    intervals = roots.theta[:, None, :, None] + torch.stack([offsets[method] for method in METHODS], 1)
    return intervals, roots.converged
