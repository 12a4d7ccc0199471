"""The test of fit: do features of the data have the means that the fitted model gives them?"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from sbi_scorematch._common import HOST, host, identity, inverse, normal_draws, quadratic_form, tapered
from sbi_scorematch.features.choice import fit_features, in_chunks
from sbi_scorematch.features.whitening import least_squares, standardised
from sbi_scorematch.fit.dependence import multipliers
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.simulation.table import group_means

__all__ = ["Departures", "departure_test", "departures_from_replicates", "upper_tail"]

MAX_RESAMPLED = 2000  # A mean of more rows is drawn from its normal limit.
MAX_WEIGHTS = 20_000_000
RIDGE = 0.05  # Of a feature's variance. What the others nearly determine shows rounding and the window's curvature.
SLACK = 0.1  # The share of that ridge that counts as noise, so that a model with nothing left to test passes.
MAX_COLUMNS = 12
MAX_COVARIATES = 16
STRUCTURE_FEATURES = 30
# Where a parameter bounds the support, a sound fit leaves a few observations just outside it. Unbounded normal
# scores would make those decide the test.
MAX_SCORE = 2.5
LINEAR_RANGE = 6.0


class Departures(NamedTuple):
    """K features and k scores of the data and of m simulated rows, each less its mean under the model.

    Attributes:
        features: Of the data, `(n, K)`. If its rows are independent, their mean `(1, K)` will do.
        scores: Likewise, `(n, k)` or `(1, k)`.
        simulated_features: `(m, K)`.
        simulated_scores: `(m, k)`.
        shares: Of the observations that each simulated row stands for, `(m,)`.
        noise: The variance of the means under the model, in units of one row's.
    """

    features: Tensor
    scores: Tensor
    simulated_features: Tensor
    simulated_scores: Tensor
    shares: Tensor
    noise: float


def upper_tail(draws: Tensor, observed: Tensor) -> float:
    """The Monte Carlo p-value of `observed` among null `draws` `(B,)`."""
    return (1 + int((draws >= observed).sum())) / (1 + len(draws))


def departure_test(found: Departures, data: Data, draws: int, rng: np.random.Generator) -> tuple[float, float]:
    """The statistic and the p-value of the features' mean, against so many `draws` of its null distribution.

    Estimation has removed the part of a departure that lies along the score, so that is regressed out.
    """
    size = len(data)
    shares = found.shares
    root = shares.sqrt()[:, None]
    explained = least_squares(root * found.simulated_scores, root * found.simulated_features)
    observed = found.features - found.scores @ explained
    errors = found.simulated_features - found.simulated_scores @ explained
    errors -= shares @ errors
    covariance = errors.T * shares @ errors
    ridge = RIDGE * (shares @ found.simulated_features.double().square()).diag() + 1e-4 * identity(len(covariance))

    if data.dependent:  # The simulator's rows are independent, so the data's own dependence has to be resampled.
        null = multipliers(data, rng, min(draws, max(MAX_WEIGHTS // size, 199))) @ (observed - observed.mean(0))
    elif data.effects:
        null = _mixed_copies(errors, data, draws, rng)
    elif size > MAX_RESAMPLED:
        null = normal_draws(rng, covariance / size, draws)
    else:
        picks = torch.searchsorted(shares.cumsum(0), torch.from_numpy(rng.random((draws, size))))
        null = functional.embedding_bag(picks.clamp(max=len(errors) - 1), errors.float().contiguous(), mode="mean")
    variance = found.noise + 1 / size
    null = null + normal_draws(rng, found.noise * covariance + SLACK * variance * ridge, len(null))
    weight = inverse(covariance + ridge) / variance
    statistic = quadratic_form(observed.mean(0), weight)
    return float(statistic), upper_tail(quadratic_form(null, weight), statistic)


def _mixed_copies(errors: Tensor, data: Data, draws: int, rng: np.random.Generator) -> Tensor:
    """The means `(draws, K)` of the `errors` `(C n, K)` of data sets that take each group from any of C copies.

    A group's effect shapes the residuals of all its rows, so those are no independent draws.
    """
    coarsest = data.effect_groups.amax(0).argmin()
    groups = data.effect_groups[:, coarsest] % MAX_RESAMPLED
    copies = errors.unflatten(0, (-1, len(data)))
    count = int(groups.max()) + 1
    sums = copies.new_zeros(len(copies), count, copies.shape[2]).index_add_(1, groups, copies)
    picks = torch.from_numpy(rng.integers(len(copies), size=(draws, count)) * count + np.arange(count))
    means = functional.embedding_bag(picks, sums.flatten(0, 1).float(), mode="sum") / len(data)
    return means * (1 + 1 / len(copies)) ** 0.5  # The copies' own mean is uncertain too.


def departures_from_replicates(
    data: Data, coefficients: Tensor, values: Tensor, structure: str | None, scores: Tensor, rng: np.random.Generator
) -> Departures:
    """Rank each observation among replicates of its own pattern, to see whether the ranks are even for all covariates.

    Args:
        data: n rows.
        coefficients: Of their design, at the estimate.
        values: Of the n rows and then of their replicates, `(n + m, ...)`.
        structure: Of those.
        scores: Likewise, `(n + m, k)`.
        rng: Breaks ties.
    """
    size = len(data)
    rows = torch.arange(len(values), device="cpu") % size
    patterns = 0 * rows if data.design is None else data.design.patterns[rows]
    curves = _covariate_curves(data, coefficients)[rows]
    if structure:  # Rough features have light tails, which keeps the null distribution narrow.
        z = in_chunks(fit_features(values[size:], structure, STRUCTURE_FEATURES, rough=True), values).double()
        z = z - group_means(z, patterns)[0][patterns]
        z = (z / group_means(z.square(), patterns)[0][patterns].sqrt()).nan_to_num(0.0, 0.0, 0.0)
        z = tapered(z, LINEAR_RANGE)
        features = torch.cat([z, (z[:, :2, None] * curves[:, None]).flatten(1)], 1)
    else:
        features = _rank_features(_ranks(host(values).flatten(1), patterns, rng), curves)

    both = torch.cat([features, scores], 1)
    means, counts = group_means(both[size:], patterns[size:])
    both -= means[patterns]
    both[size:] *= (counts / (counts - 1).clamp(min=1)).sqrt()[patterns[size:], None]
    features, scores = both.tensor_split([features.shape[1]], 1)
    shares = torch.full_like(both[size:, 0], 1 / (len(both) - size))
    return Departures(features[:size], scores[:size], features[size:], scores[size:], shares, float(shares[0]))


def _ranks(values: Tensor, patterns: Tensor, rng: np.random.Generator) -> Tensor:
    """Uniform scores of each column of `values` `(N, p)` within the rows' `patterns`. Ties are broken at random."""
    keys = rng.random(values.shape), values.nan_to_num(-math.inf).numpy(), patterns[:, None].expand_as(values).numpy()
    sizes = torch.bincount(patterns)
    ranks = torch.from_numpy(np.lexsort(keys, axis=0).argsort(0)) - (sizes.cumsum(0) - sizes)[patterns, None]
    return (ranks.double() + 0.5) / sizes[patterns, None]


def _rank_features(uniform: Tensor, curves: Tensor) -> Tensor:
    """The normal scores, their shapes and products, and their first two moments along `curves` `(N, c)`."""
    normal = torch.special.ndtri(uniform).clamp(-MAX_SCORE, MAX_SCORE)
    width = uniform.shape[1]
    squares = (normal.square() - 1).mean(1, keepdim=True) * (width / 2) ** 0.5
    parts = [squares]
    if width > MAX_COLUMNS:  # Neighbouring values of a long row, such as a curve, depart from a model together.
        parts.append((normal[:, 1:] * normal[:, :-1]).mean(1, keepdim=True) * width**0.5)
        normal = functional.adaptive_avg_pool1d(normal, MAX_COLUMNS) * (width / MAX_COLUMNS) ** 0.5
    else:
        orders = torch.arange(2, 1 + max(6 // math.isqrt(width), 2), **HOST)
        first, second = torch.triu_indices(width, width, 1, device="cpu")
        parts.append(2**0.5 * (math.pi * uniform[..., None] * orders).cos().flatten(1))
        parts.append(normal[:, first] * normal[:, second])
    leading = torch.cat([normal[:, :3], squares], 1)
    return torch.cat([normal, *parts, (leading[..., None] * curves[:, None]).flatten(1)], 1)


def _covariate_curves(data: Data, coefficients: Tensor) -> Tensor:
    """The rows' parameters and the covariates in use, and their squares, `(n, c)`."""
    design = data.design
    if design is None or len(design) == 1:
        return torch.empty(len(data), 0, **HOST)
    mapping = design.mapping
    columns = [mapping.predictors(coefficients) + mapping.offsets, *mapping.designs, design.read_numbers]
    values = standardised(torch.cat(columns, 1), design.counts)[design.patterns, :MAX_COVARIATES].clamp(-3, 3)
    return standardised(torch.cat([values, values.square()], 1), torch.ones(len(data), **HOST))
