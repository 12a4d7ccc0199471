"""A smooth test of fit: do features of the data have the means that the fitted model gives them?"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST, covariance_of, identity, inverse, quadratic_form, standard_normal
from sbi_scorematch.fitting.quadratic import monomials
from sbi_scorematch.fitting.solve import Solution
from sbi_scorematch.model.priors.proposal import TruncatedNormal, capped_covariance
from sbi_scorematch.model.simulators.simulator import Simulator
from sbi_scorematch.score.standardize import Standardizer
from sbi_scorematch.uncertainty.score_test import TestResult, upper_tail
from sbi_scorematch.uncertainty.simulated import null_means, pool_size, simulate_at

__all__ = ["goodness_of_fit"]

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
    domain, rows = equation.domain, pool_size(size)
    pool = simulate_at(simulator, theta, rows, rng)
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
    observed = sum(residuals(part).sum(0) for part in solution.data.x.split(CHUNK_ROWS)) / size - simulated.mean(0)
    weight = inverse(covariance_of(simulated) + RIDGE * identity(len(observed))) / (1 / size + 1 / rows)
    statistic = quadratic_form(observed, weight)
    p_value = upper_tail(quadratic_form(null_means(simulated, size, rng), weight), statistic)
    return TestResult(float(statistic), p_value, "simulated")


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
