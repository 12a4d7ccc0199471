"""The test of fit for regressions, series, sets and few observations, from whole simulated data sets."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST, covariance_of, identity, inverse
from sbi_scorematch.answers.goodness import MAX_COLUMNS, MAX_SCORE, RIDGE, departure_test
from sbi_scorematch.answers.score_test import TestResult
from sbi_scorematch.answers.simulated import pool_size, simulate_like
from sbi_scorematch.features.choice import fit_features, in_chunks
from sbi_scorematch.features.whitening import least_squares, standardised
from sbi_scorematch.fit.solve import Solution
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.simulation.simulator import Simulator

__all__ = ["conditional_goodness"]

MAX_COVARIATES = 16
STRUCTURE_FEATURES, LINEAR_RANGE = 30, 6.0


def conditional_goodness(solution: Solution, simulator: Simulator, rng: np.random.Generator) -> TestResult:
    """Rank each observation among simulations of its own row, and see whether the ranks are even for all covariates.

    Estimation has removed the part of a departure that lies along the score, so that is regressed out.
    """
    data, equation, size = solution.data, solution.equation, len(solution.data)
    pool = simulate_like(data, simulator, solution.theta, -(-pool_size(data) // size) * size, rng)
    x = torch.cat([data.x.to(pool.dtype), pool])
    curves = _covariate_curves(data, solution.theta)
    if data.structure:  # Rough features have light tails, which keeps the null distribution narrow.
        values = (
            in_chunks(fit_features(pool, data.structure, STRUCTURE_FEATURES, rough=True), x)
            .double()
            .unflatten(0, (-1, size))
        )
        z = ((values - values.mean(0)) / values.std(0)).nan_to_num(0.0, 0.0, 0.0)
        z = LINEAR_RANGE * (z / LINEAR_RANGE).asinh()
        features = torch.cat([z, (z[..., :2, None] * curves[:, None]).flatten(2)], 2)
    else:
        features = _rank_features(_ranks(x.flatten(1).double().unflatten(0, (-1, size)), rng), curves)
    terms = equation.terms(solution.theta, equation.score.encode(x)).unflatten(0, (-1, size))
    features, terms = ((part - part[1:].mean(0)).flatten(0, 1) for part in (features, terms))
    residuals = features - terms @ least_squares(terms[size:], features[size:]).double()
    weight = inverse(covariance_of(residuals[size:]) + RIDGE * identity(residuals.shape[1]))
    return departure_test(residuals[:size], residuals[size:], data, weight, rng)


def _ranks(values: Tensor, rng: np.random.Generator) -> Tensor:
    """Uniform scores of `values` `(copies, n, p)` along the first axis. Ties are broken at random."""
    order = np.lexsort((rng.random(values.shape), values.nan_to_num(-math.inf).numpy()), axis=0)
    return torch.from_numpy((order.argsort(0) + 0.5) / len(values))


def _rank_features(uniform: Tensor, curves: Tensor) -> Tensor:
    """The normal scores, their shapes and products, and their first two moments along `curves` `(n, c)`."""
    normal, width = torch.special.ndtri(uniform).clamp(-MAX_SCORE, MAX_SCORE), uniform.shape[2]
    squares = (normal.square() - 1).mean(2, keepdim=True) * (width / 2) ** 0.5
    parts = [squares]
    if width > MAX_COLUMNS:  # Neighbouring values of a long row, such as a curve, depart from a model together.
        parts.append((normal[..., 1:] * normal[..., :-1]).mean(2, keepdim=True) * width**0.5)
        normal = torch.nn.functional.adaptive_avg_pool1d(normal, MAX_COLUMNS) * (width / MAX_COLUMNS) ** 0.5
    else:
        orders = torch.arange(2, 1 + max(6 // math.isqrt(width), 2), **HOST)
        first, second = torch.triu_indices(width, width, 1, device="cpu")
        parts += [
            2**0.5 * (math.pi * uniform[..., None] * orders).cos().flatten(2),
            normal[..., first] * normal[..., second],
        ]
    leading = torch.cat([normal[..., :3], squares], 2)
    return torch.cat([normal, *parts, (leading[..., None] * curves[:, None]).flatten(2)], 2)


def _covariate_curves(data: Data, coefficients: Tensor) -> Tensor:
    """The rows' parameters and the covariates in use, and their squares, `(n, c)`."""
    design = data.design
    if design is None or len(design) == 1:
        return torch.empty(len(data), 0, **HOST)
    mapping = design.mapping
    columns = [mapping.predictors(coefficients) + mapping.offsets, *mapping.designs, design.read_numbers]
    values = standardised(torch.cat(columns, 1), design.counts)[design.patterns, :MAX_COVARIATES].clamp(-3, 3)
    return standardised(torch.cat([values, values.square()], 1), torch.ones(len(data), **HOST))
