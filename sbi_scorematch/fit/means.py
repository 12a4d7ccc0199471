"""The one regression of a fit: how the means of features change over a window."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST, identity, inverse, permutation, thinned
from sbi_scorematch.features.selection import sparse_weights
from sbi_scorematch.fit.basis import CHUNK_ROWS, Basis
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.quadratic import monomial_slopes, monomials, pairs
from sbi_scorematch.fit.window import Window
from sbi_scorematch.simulation.table import PatternTable, group_sums

__all__ = ["ONE_SIDED", "FeatureMeans", "Observed", "Polynomial", "observe", "regress"]

RUNS = 32  # Folds are made of long runs of rows, in which Sobol points stay evenly spread.
SAMPLE_VALUES = 50_000  # So many set the features' scales.
CURVATURE_ROWS = 75.0  # With fewer rows than this for each term, curvatures other than the mean one are shrunk away.
CUBIC_RIDGE = 5e4  # In rows: on a smaller budget, cubic terms would add more noise than they remove bias.
MAX_TILTS = 40  # The terms that let slopes differ between patterns.
ONE_SIDED = 0.3  # In a window's deviations. So close to a bound, nearly all its rows lie to one side.
TILT_RIDGE = 10.0  # In rows.
ROUNDING = 1e-6  # What float32 leaves unresolved, of a feature's size or of its variance.
# Features are of order one. Over a smaller deviation in a sample, one rare row's rounding would swamp all the others.
LEAST_SCALE = 1e-3


@dataclass(frozen=True)
class Polynomial:
    """The means of K features, in the T `monomials` of a window's coordinates.

    Attributes:
        fits: The `coefficients` from all rows, then without each of F folds of them, `(1 + F, T, K)`.
        uncertainty: The covariance `(T, T)` of the first, in units of one row's.
        dim: d.
    """

    fits: Tensor
    uncertainty: Tensor
    dim: int

    @property
    def coefficients(self) -> Tensor:
        """`(T, K)`: the level, d slopes, then the curvatures."""
        return self.fits[0]

    @property
    def partial_slopes(self) -> Tensor:
        """The slopes without each fold, `(F, K, d)`."""
        return self.fits[1:, self._linear].mT

    @property
    def slopes(self) -> Tensor:
        """`(K, d)`."""
        return self.coefficients[self._linear].T

    @property
    def slope_uncertainty(self) -> Tensor:
        """`(d, d)`."""
        return self.uncertainty[self._linear, self._linear]

    def sloped_at(self, point: Tensor) -> Polynomial:
        """The same, with the slopes taken at `point` `(d,)`."""
        change = identity(len(self.coefficients))
        change[self._linear] = monomial_slopes(point)
        return Polynomial(change @ self.fits, change @ self.uncertainty @ change.T, self.dim)

    def corrected(self, level: Tensor, variance: float, slopes: Tensor | float = 0.0) -> Polynomial:
        """The same with a `level` `(K,)` of that `variance` from other rows, and `slopes` `(d, K)` added to its own."""
        uncertainty = self.uncertainty.clone()
        uncertainty[0] = 0
        uncertainty[:, 0] = 0
        uncertainty[0, 0] = variance
        fits = self.fits.clone()
        fits[:, 0] = level
        fits[:, self._linear] += slopes
        return Polynomial(fits, uncertainty, self.dim)

    @property
    def _linear(self) -> slice:
        return slice(1, 1 + self.dim)


class Observed(NamedTuple):
    """A basis over `size` observations: its `means` `(P, K)` by pattern, their `shares`, its `variances` `(K,)`."""

    means: Tensor
    shares: Tensor
    variances: Tensor
    size: int


@dataclass(frozen=True)
class FeatureMeans:
    """The standardised features `(basis(x) - offset) / scale` over a `window`.

    Each pattern has its own level. The rest is shared, or linear in the context, and only differences within a
    pattern measure it.

    Attributes:
        basis: K functions of an observation.
        window: The window.
        table: The rows.
        offset: `(K,)`.
        scale: `(K,)`; infinite for a constant feature.
        quadratic: Their means. Its slopes, in the middle of the rows, are the less noisy and shape the score.
        cubic: The same with cubic terms regressed out. Its slopes, at the centre, serve the intervals.
        trend: The coefficients of the former on all `_terms` but the cubic ones, for the rows' errors.
        departures: Each pattern's level less the common one, `(P, K)`.
        sizes: The number of rows `(P,)` that each has.
        covariance: Of a row about its mean, `(K, K)`.
    """

    basis: Basis
    window: Window
    table: PatternTable
    offset: Tensor
    scale: Tensor
    quadratic: Polynomial
    cubic: Polynomial
    trend: Tensor
    departures: Tensor
    sizes: Tensor
    covariance: Tensor

    def standardised(self, x: Tensor, patterns: Tensor) -> Tensor:
        """The features `(N, K)` of `x` `(N, ...)`."""
        chunks = zip(x.split(CHUNK_ROWS), patterns.split(CHUNK_ROWS), strict=True)
        values = torch.cat([self.basis(*chunk) for chunk in chunks])
        return (values.double() - self.offset) / self.scale

    def errors(self, rows: PatternTable) -> Tensor:
        """The features `(N, K)` of some `rows` of the table less their means, with their full variance."""
        terms = _terms(self.window, self.basis.context, rows)[:, : len(self.trend)]
        fitted = terms.double() @ self.trend + self.departures[rows.patterns]
        sizes = self.sizes[rows.patterns, None]
        return (self.standardised(rows.x, rows.patterns) - fitted) * (sizes / (sizes - 1).clamp(min=1)).sqrt()

    def quick_weights(self, chosen: slice = slice(None)) -> Tensor:
        """Those `(K, d)` of the score on the `chosen` features, from all rows at once."""
        leverages = self.quadratic.slope_uncertainty.diagonal()
        return sparse_weights(self.covariance[chosen, chosen], self.quadratic.slopes[chosen], leverages)[0]

    def score_covariance(self, weights: Tensor) -> Tensor:
        """That `(d, d)` of a score with these `weights` `(K, d)`. It can be inverted even if the score is constant."""
        covariance = weights.T @ self.covariance @ weights
        return covariance + torch.diag(1e-9 * covariance.diagonal() + 1e-30)

    def levels(self, polynomial: Polynomial) -> Tensor:
        """The means `(P, K)` at the patterns' own parameters, extrapolated for those that lie beyond the prior."""
        return polynomial.coefficients[0] + self.departures + self.window.overshoot @ polynomial.slopes.T

    def residuals(self, observed: Observed, polynomial: Polynomial | None = None) -> Tensor:
        """How far `(P, K)` the `observed` means lie from those of a `polynomial`, by default the quadratic."""
        return (observed.means - self.offset) / self.scale - self.levels(polynomial or self.quadratic)

    def level_variances(self, polynomial: Polynomial, shares: Tensor) -> Tensor:
        """What each pattern adds `(P,)` to the variance of the levels' mean by `shares`, in units of one row's."""
        beyond_the_common = shares / self.sizes.clamp(min=1) - 1 / len(self.table)
        return shares * (polynomial.uncertainty[0, 0] + self.table.reuse * beyond_the_common)


def observe(basis: Basis, x: Tensor, patterns: Patterns, table: PatternTable, most: int) -> Observed:
    """Take `basis` over at most `most` of the observations `x` whose patterns have rows in `table`."""
    simulated = torch.bincount(table.patterns, minlength=len(patterns)) > 0
    rows = thinned(simulated[patterns.rows].nonzero()[:, 0], most)
    sums = squares = torch.zeros((), **HOST)
    for chunk in rows.split(CHUNK_ROWS):
        values = basis(x[chunk], patterns.rows[chunk]).double()
        sums = sums + group_sums(values, patterns.rows[chunk], len(patterns))
        squares = squares + values.square().sum(0)
    counts = torch.bincount(patterns.rows[rows], minlength=len(patterns)).double()
    variances = (squares / len(rows) - (sums.sum(0) / len(rows)).square()).clamp(min=0)
    return Observed(sums / counts.clamp(min=1)[:, None], counts / len(rows), variances, len(rows))


def regress(
    basis: Basis,
    window: Window,
    table: PatternTable,
    rng: np.random.Generator,
    *,
    folds: int = 1,
    floor: Tensor | float = 0.0,
) -> FeatureMeans:
    """Regress `basis` on the parameters of `table`, in one pass. `floor` `(K,)` is added to each feature's variance."""
    dim = window.domain.dim
    offset, scale = _standardisation(basis, table, floor, rng)
    sizes = torch.bincount(table.patterns, minlength=len(window.patterns)).double()
    by_fold, pattern_means = _cross_products(basis, window, table, offset, scale, folds, rng)
    total = by_fold.sum(0)
    sums = torch.cat([total[None], total - by_fold]) if folds > 1 else total[None]

    # Along both axes of the sums lie the monomials, the other terms of the trend, the cubic terms, and the features.
    features = len(offset)
    terms = len(total) - features
    trend_terms = terms - 2 * dim
    penalty = table.reuse * _penalty(dim, terms, len(table))
    monomial_terms = 1 + dim + pairs(dim).shape[1]

    def ridge_regression(count: int) -> tuple[Polynomial, Tensor, Tensor]:
        """On the first `count` terms: the polynomial, all coefficients `(count, K)`, and the inverse of their sums."""
        inverses = inverse(sums[:, :count, :count] + penalty[:count, :count])
        fits = inverses @ sums[:, :count, terms:]
        uncertainty = table.reuse * inverses[0, :monomial_terms, :monomial_terms]
        return Polynomial(fits[:, :monomial_terms], uncertainty, dim), fits[0], inverses[0]

    quadratic, trend, inverse_sums = ridge_regression(trend_terms)
    # Beside a bound the rows lie to one side, and at their edge a parabola may slope the wrong way.
    quadratic = quadratic.sloped_at(total[0, 1 : 1 + dim] / len(table))
    cubic = quadratic if window.clearance < ONE_SIDED else ridge_regression(terms)[0]

    # A row's terms and features, times this, are its errors.
    to_errors = torch.cat([-trend, trend.new_zeros(2 * dim, features), identity(features)])
    fitted = float((inverse_sums * total[:trend_terms, :trend_terms]).sum()) + int((sizes > 0).sum()) - 1
    freedom = max(len(table) - fitted, 1.0)
    covariance = to_errors.T @ total @ to_errors / freedom + (floor / scale.double() ** 2).diag()
    covariance = _invertible(covariance, table.reuse * features / freedom)
    departures = pattern_means @ to_errors
    return FeatureMeans(
        basis, window, table, offset.double(), scale.double(), quadratic, cubic, trend, departures, sizes, covariance
    )


def _invertible(covariance: Tensor, features_per_row: float) -> Tensor:
    """The `covariance` with a ridge, since few rows make features look collinear, and so does rounding."""
    ridge = 0.3 * features_per_row**2 + ROUNDING
    rounding = max(ROUNDING, -2 * float(torch.linalg.eigvalsh(covariance.nan_to_num(0, 0, 0))[0]))
    return covariance + (ridge * covariance.diagonal() + rounding).diag()


def _standardisation(
    basis: Basis, table: PatternTable, floor: Tensor | float, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """The features' means and deviations `(K,)` in a sample of `table`. The latter is infinite for a constant."""
    sample = table.sample(min(CHUNK_ROWS, SAMPLE_VALUES // table.x[0].numel() + 100), rng)
    values = basis(sample.x, sample.patterns)
    offset = values.mean(0)
    scale = (values.double().var(0) + floor).sqrt().float()
    return offset, torch.where(scale > ROUNDING * offset.abs(), scale.clamp(min=LEAST_SCALE), torch.inf)


def _terms(window: Window, context: Tensor, rows: PatternTable) -> Tensor:
    """The regressors `(N, T)`: the `monomials`, whatever else would bias a pattern's level, and 2 d cubic terms."""
    z = window.coordinates(rows.theta, rows.patterns).float()
    own_context = context[rows.patterns].float()
    mismatch = rows.mismatch.float()
    squared_radius = z.square().mean(1, keepdim=True)
    tilts = (z[:, :, None] * own_context[:, None, : MAX_TILTS // z.shape[1]]).flatten(1)
    along_parameters = z @ (window.root / window.root.norm(dim=1, keepdim=True)).float().T
    nuisances = [tilts, squared_radius * own_context, mismatch, mismatch.square()]
    cubes = [along_parameters**3, z * squared_radius]
    # With the batch last in memory, what follows is quicker.
    return torch.cat([part.T for part in (monomials(z), *nuisances, *cubes)]).T


def _cross_products(
    basis: Basis,
    window: Window,
    table: PatternTable,
    offset: Tensor,
    scale: Tensor,
    folds: int,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """Sum the products of the T `_terms` and the K standardised features, less what sets the patterns apart.

    Returns:
        Each fold's sums `(F, T + K, T + K)`, and the patterns' means less the common ones `(P, T + K)`.
    """
    count = len(window.patterns)
    order = torch.arange(len(table), device="cpu")
    if count > 1:  # A pattern that fills several chunks has a random sample in each, so its means there agree.
        order = permutation(rng, len(table))
        order = order[table.patterns[order].argsort(stable=True)]
    labels = _fold_labels(table, order, folds)

    width = _terms(window, basis.context, table.take(slice(1))).shape[1] + len(offset)
    sums = torch.zeros(folds, width, width, **HOST)
    pattern_sums = torch.zeros(count, width, **HOST)
    for numbers, own_labels in zip(order.split(CHUNK_ROWS), labels.split(CHUNK_ROWS), strict=True):
        rows = table.take(numbers)
        features = basis(rows.x, rows.patterns).sub_(offset).div_(scale)
        block = torch.cat([_terms(window, basis.context, rows).T, features.T])
        if count > 1:  # Every column but the constant first one loses its pattern's mean.
            present, places, sizes = rows.patterns.unique_consecutive(return_inverse=True, return_counts=True)
            totals = group_sums(block[1:].T, places, len(present))
            pattern_sums[present, 1:] += totals
            block[1:] -= (totals / sizes[:, None])[places].T
        for fold in own_labels.unique():
            in_fold = own_labels == fold
            part = block if in_fold.all() else block[:, in_fold]
            sums[fold] += part @ part.T

    # Give every row the common means back, as a multiple of the constant.
    common = pattern_sums.sum(0) / len(table)
    shift = identity(width)
    shift[:, 0] += common
    sizes = torch.bincount(table.patterns, minlength=count)[:, None]
    return shift @ sums @ shift.T, torch.where(sizes > 0, pattern_sums / sizes - common, 0.0)


def _fold_labels(table: PatternTable, order: Tensor, folds: int) -> Tensor:
    """The fold `(N,)` of each row of `table`, taken in this `order`."""
    if table.sources is not None:  # A stored row must not measure the weights that it helped to fit.
        return table.sources[order] % folds
    run = min(2 * math.ceil(len(table) / (2 * RUNS)), CHUNK_ROWS)
    return torch.arange(len(table), device="cpu") // run % folds


def _penalty(dim: int, terms: int, rows: int) -> Tensor:
    """The ridge `(T, T)` on the `_terms`. The mean curvature stays free, since it shifts the level at the centre."""
    first, second = pairs(dim)
    monomial_terms = 1 + dim + len(first)
    mean_curvature = (first == second).double() / dim**0.5
    unit = identity(len(first))
    ridge = CURVATURE_ROWS * monomial_terms**2 / rows
    return torch.block_diag(
        ROUNDING * identity(1 + dim),
        ridge * (unit - torch.outer(mean_curvature, mean_curvature)) + unit,
        TILT_RIDGE * identity(terms - monomial_terms - 2 * dim),
        CUBIC_RIDGE * identity(2 * dim),
    )
