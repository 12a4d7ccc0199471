"""The multiplier bootstrap, with every replicate's root solved."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import inverse, normal_draws
from sbi_scorematch.fit.dependence import multipliers
from sbi_scorematch.fit.equation import Solution
from sbi_scorematch.fit.roots import find_roots
from sbi_scorematch.score_network.network import Moments

__all__ = ["bootstrap_roots", "resampled"]

MAX_WEIGHTS = 8_000_000  # Replicates are solved as one batch unless their weights would be more than this.
TOLERANCE = 0.01  # In standard errors: well below the Monte Carlo error of a quantile.


def bootstrap_roots(solution: Solution, count: int, rng: np.random.Generator) -> tuple[Tensor, int]:
    """Solve `count` reweighted equations. Return their roots `(count, d)` and how many did not settle.

    Roots may lie beyond the prior's bounds, where the score is extrapolated: the prior only says where to
    look, and replicates stopped at a bound would understate the uncertainty.
    """
    encoded = solution.encoded()
    terms = solution.equation.terms(solution.theta, encoded)
    batch = max(MAX_WEIGHTS // (len(encoded) + len(solution.theta) ** 2), 1)
    parts = [_solve(solution, encoded, terms, min(batch, count - done), rng) for done in range(0, count, batch)]
    return torch.cat([roots for roots, _ in parts]), sum(failures for _, failures in parts)


def resampled(solution: Solution, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The replicates' weights `(count, U)`, and what they add to the mean term `(count, d)`.

    Too few units to reweight keep their weights, and the mean term varies as over simulated data sets.
    """
    equation = solution.equation
    size = equation.num_units
    dim = len(solution.theta)
    if not solution.data.few(dim):
        return multipliers(solution.data, rng, count), solution.theta.new_zeros(count, dim)
    weights = solution.theta.new_full((count, size), 1 / size)
    if solution.replicas is None:
        return weights, normal_draws(rng, (equation.information - equation.anchor) / size, count)
    return weights, solution.replicas[rng.integers(len(solution.replicas), size=count)]


def _solve(
    solution: Solution, encoded: Tensor, terms: Tensor, count: int, rng: np.random.Generator
) -> tuple[Tensor, int]:
    equation = solution.equation
    theta = solution.theta
    weights, departures = resampled(solution, count, rng)
    # Each replicate draws its own centring error, which reweighting the data cannot show. Off an exact root,
    # as on a bound, removing the terms' mean keeps the replicates centred on the estimate.
    shift = normal_draws(rng, equation.added_variance(theta), count) - terms.mean(0) + departures

    def evaluate(points: Tensor, rows: Tensor, derivatives: bool) -> Moments:
        moments = equation.moments(points, encoded[None], weights[rows], derivatives=derivatives)
        return moments._replace(mean=moments.mean + shift[rows])

    start = theta - (weights @ terms + shift) @ inverse(solution.jacobian).T
    roots = find_roots(
        evaluate,
        start,
        equation.information,
        equation.domain.unbounded(),
        len(encoded),
        solver="quasi_newton",
        jacobian=solution.jacobian,
        tolerance=TOLERANCE,
        max_iterations=25,
    )
    # A replicate with no root nearby keeps its first Newton step, not wherever the search gave up.
    return torch.where(roots.settled[:, None], roots.theta, start), int((~roots.settled).sum())
