"""A smooth test of fit: do features of the data have the means that the fitted model gives them?"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST, covariance_of, identity, inverse, normal_draws, quadratic_form, standard_normal
from sbi_scorematch.answers.score_test import TestResult, upper_tail
from sbi_scorematch.answers.simulated import NULL_DRAWS, null_means, pool_size, simulate_like
from sbi_scorematch.answers.terms import multipliers
from sbi_scorematch.features.standardize import Standardizer
from sbi_scorematch.fit.quadratic import monomials
from sbi_scorematch.fit.solve import Solution
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.priors.proposal import TruncatedNormal, capped_covariance
from sbi_scorematch.simulation.simulator import Simulator

__all__ = ["departure_test", "goodness_of_fit"]

MAX_COLUMNS = 12  # Wider observations are projected onto this many random directions.
SENSITIVITY_SPREAD = 5.0  # In standard errors.
MAX_CURVED = 10  # With more parameters, the sensitivity's regression leaves out its many quadratic terms.
RIDGE = 0.02  # Features that the estimate has already matched carry no evidence, only noise.
# Where a parameter bounds the support, a sound fit leaves a few observations just outside it. Unbounded normal
# scores would make those decide the test.
MAX_SCORE = 2.5
CHUNK_ROWS = 20_000


def goodness_of_fit(solution: Solution, simulator: Simulator, rng: np.random.Generator) -> TestResult:
    """Compare the data's features with those simulated at the estimate.

    Estimation pulls the model towards the data, which would make a plain comparison conservative. So each
    observation's influence on the estimate, times the features' sensitivity to it, is subtracted first.
    """
    equation, theta, size = solution.equation, solution.theta, len(solution.data)
    domain, rows = equation.domain, pool_size(solution.data)
    pool = simulate_like(solution.data, simulator, theta, rows, rng)
    features = _feature_map(pool, rng)

    precision = equation.information / min(SENSITIVITY_SPREAD**2 / min(size, 5000), 0.25)
    design = TruncatedNormal(theta, capped_covariance(precision, domain.reach(theta)), domain)
    points, x = simulator.run(simulator.prior.representable(design.draw(rows, rng)), rng)
    whiten = inverse(design.factor).T
    terms = monomials((points - theta) @ whiten, squares=len(theta) <= MAX_CURVED)
    sensitivity = whiten @ (inverse(terms.T @ terms) @ terms.T @ features(x))[1 : 1 + len(theta)]
    pull = inverse(equation.information) @ sensitivity

    def residuals(x: Tensor) -> Tensor:
        return features(x) - equation.terms(theta, equation.score.encode(x)) @ pull

    simulated = residuals(pool)
    observed = torch.cat([residuals(part) for part in solution.data.x.split(CHUNK_ROWS)])
    weight = inverse(covariance_of(simulated) + RIDGE * identity(observed.shape[1]))
    return departure_test(observed, simulated, solution.data, weight, rng)


def departure_test(observed: Tensor, pool: Tensor, data: Data, weight: Tensor, rng: np.random.Generator) -> TestResult:
    """Test that residuals `observed` `(n, k)` have the mean of a simulated `pool`, in the metric `weight` `(k, k)`."""
    size, weight = len(data), weight / (1 / len(data) + 1 / len(pool))
    if data.dependent:  # The simulator's rows are independent, so the data's own dependence has to be resampled.
        centred, count = observed - observed.mean(0), min(NULL_DRAWS, max(20_000_000 // size, 199))
        null = multipliers(data, rng, count) @ centred + normal_draws(rng, covariance_of(pool) / len(pool), count)
    else:
        null = null_means(pool, data, rng)
    statistic = quadratic_form(observed.mean(0) - pool.mean(0), weight)
    return TestResult(float(statistic), upper_tail(quadratic_form(null, weight), statistic), "simulated")


def _feature_map(pool: Tensor, rng: np.random.Generator) -> Callable[[Tensor], Tensor]:
    """Cosines of each column's ranks for its shape, its square for its tails, and products for dependence."""
    standardizer, width = Standardizer.fit(pool, keep_shape=True), pool[0].numel()
    mixing = identity(width) if width <= MAX_COLUMNS else standard_normal(rng, width, MAX_COLUMNS) / width**0.5
    columns = mixing.shape[1]
    orders = torch.arange(1, 1 + max(8 // math.isqrt(columns), 2), **HOST)
    first, second = torch.triu_indices(columns, columns, offset=1, device="cpu")

    def features(x: Tensor) -> Tensor:
        full = standardizer(x).flatten(1).double().clamp(-MAX_SCORE, MAX_SCORE)
        normal = full @ mixing
        uniform = torch.special.ndtr(normal)
        shapes = 2**0.5 * torch.cos(math.pi * uniform[..., None] * orders).flatten(1)
        products = 12 * (uniform[:, first] - 0.5) * (uniform[:, second] - 0.5)
        return torch.cat([shapes, normal.square() / 2**0.5, products], 1)

    return features
