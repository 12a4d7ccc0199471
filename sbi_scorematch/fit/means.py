"""The one regression of a fit: how the means of features change over a window."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST, identity, inverse, thinned
from sbi_scorematch.fit.basis import CHUNK_ROWS, Basis
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.quadratic import monomials, pairs
from sbi_scorematch.fit.window import Window
from sbi_scorematch.simulation.table import PatternTable, group_sums

__all__ = ["FeatureMeans", "Observed", "Polynomial", "observe", "regress"]

RUNS = 32  # Folds are made of long runs of rows, in which Sobol points stay evenly spread.
SAMPLE_VALUES = 500_000
CURVATURE_ROWS = 75.0  # With fewer rows than this for each term, curvatures other than the mean one are shrunk away.
CUBIC_RIDGE = 5e4  # In rows: on a smaller budget, cubic terms would add more noise than they remove bias.
MAX_TILTS, TILT_RIDGE = 40, 10.0  # Of the terms that let slopes differ between patterns; in rows.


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

    def corrected(self, level: Tensor, variance: float, slopes: Tensor | float = 0.0) -> Polynomial:
        """The same with a `level` `(K,)` of that `variance` from other rows, and `slopes` `(d, K)` added to its own."""
        fits, uncertainty = self.fits.clone(), self.uncertainty.clone()
        fits[:, 0], uncertainty[0], uncertainty[:, 0], uncertainty[0, 0] = level, 0, 0, variance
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
        quadratic: Their means. Its slopes are the less noisy, and serve to shape the score.
        cubic: The same with cubic terms regressed out. Its slopes are the less biased, and serve the intervals.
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
        parts = zip(x.split(CHUNK_ROWS), patterns.split(CHUNK_ROWS), strict=True)
        return (torch.cat([self.basis(*part) for part in parts]).double() - self.offset) / self.scale

    def errors(self, rows: PatternTable, values: Tensor | None = None) -> Tensor:
        """The features' `values` `(N, K)` in some `rows` of the table less their means, with their full variance."""
        values = self.standardised(rows.x, rows.patterns) if values is None else values
        fitted = (
            _terms(self.window, self.basis.context, rows)[:, : len(self.trend)].double() @ self.trend
            + self.departures[rows.patterns]
        )
        sizes = self.sizes[rows.patterns, None]
        return (values - fitted) * (sizes / (sizes - 1).clamp(min=1)).sqrt()

    def levels(self, polynomial: Polynomial) -> Tensor:
        """The means `(P, K)` at the patterns' own parameters, extrapolated for those that lie beyond the prior."""
        return polynomial.coefficients[0] + self.departures + self.window.overshoot @ polynomial.slopes.T

    def tilts(self, weights: Tensor) -> Tensor:
        """How far `(P, d, d)` the context takes the slopes of a score with `weights` `(K, d)` from the common one."""
        dim, first = self.quadratic.dim, len(self.quadratic.coefficients)
        context = self.basis.context[:, : MAX_TILTS // dim]
        coefficients = (self.trend[first : first + dim * context.shape[1]] @ weights).view(dim, context.shape[1], dim)
        return torch.einsum("pl,jli->pij", context, coefficients)

    def residuals(self, observed: Observed, polynomial: Polynomial | None = None) -> Tensor:
        """How far `(P, K)` the `observed` means lie from those of a `polynomial`, by default the quadratic."""
        return (observed.means - self.offset) / self.scale - self.levels(polynomial or self.quadratic)

    def level_variances(self, polynomial: Polynomial, shares: Tensor) -> Tensor:
        """What each pattern adds `(P,)` to the variance of the levels' mean by `shares`, in units of one row's."""
        reuse = self.table.reuse
        return shares * (
            polynomial.uncertainty[0, 0] + reuse * (shares / self.sizes.clamp(min=1) - 1 / len(self.table))
        )


def observe(basis: Basis, x: Tensor, patterns: Patterns, table: PatternTable, most: int) -> Observed:
    """Take `basis` over at most `most` of the observations `x` whose patterns have rows in `table`."""
    simulated = torch.bincount(table.patterns, minlength=len(patterns)) > 0
    rows = thinned(simulated[patterns.rows].nonzero()[:, 0], most)
    sums = squares = torch.zeros((), **HOST)
    for part in rows.split(CHUNK_ROWS):
        values = basis(x[part], patterns.rows[part]).double()
        sums, squares = sums + group_sums(values, patterns.rows[part], len(patterns)), squares + values.square().sum(0)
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
    dim, sampled = window.domain.dim, table.sample(min(CHUNK_ROWS, SAMPLE_VALUES // table.x[0].numel() + 100), rng)
    sample = basis(sampled.x, sampled.patterns)
    offset, scale = sample.mean(0), (sample.double().var(0) + floor).sqrt().float()
    scale = torch.where(scale > 1e-6 * offset.abs(), scale, torch.inf)
    sums, between, sizes = _cross_products(basis, window, table, offset, scale, folds)
    kept, count, total = 1 + dim + pairs(dim).shape[1], sums.shape[1] - len(offset), sums.sum(0, keepdim=True)
    sums, lower = torch.cat([total, total - sums]) if folds > 1 else total, count - 2 * dim
    penalty = torch.block_diag(
        _penalty(dim, len(table)), TILT_RIDGE * identity(lower - kept), CUBIC_RIDGE * identity(2 * dim)
    )

    def polynomial(terms: int) -> tuple[Polynomial, Tensor, Tensor]:
        uncertainty = inverse(sums[:, :terms, :terms] + table.reuse * penalty[:terms, :terms])
        fits = uncertainty @ sums[:, :terms, count:]
        return Polynomial(fits[:, :kept], table.reuse * uncertainty[0, :kept, :kept], dim), fits[0], uncertainty[0]

    (quadratic, trend, uncertainty), unit = polynomial(lower), identity(len(offset))
    recipe = torch.cat([-trend, unit.new_zeros(2 * dim, len(unit)), unit])
    fitted = float((uncertainty * total[0, :lower, :lower]).sum()) + int((sizes > 0).sum()) - 1
    freedom = max(len(table) - fitted, 1.0)
    covariance = recipe.T @ total[0] @ recipe / freedom
    # Few rows make features look collinear, and so does the rounding of float32.
    added = (floor / scale.double() ** 2).diag()
    added += (0.3 * (table.reuse * len(unit) / freedom) ** 2 + 1e-6) * (
        covariance + added
    ).diagonal().diag() + 1e-6 * unit
    cubic, departures = polynomial(count)[0], between @ recipe
    scales, covariance = (offset.double(), scale.double()), covariance + added
    return FeatureMeans(basis, window, table, *scales, quadratic, cubic, trend, departures, sizes, covariance)


def _terms(window: Window, context: Tensor, rows: PatternTable) -> Tensor:
    """The `monomials` of the rows' coordinates; what else would bias a pattern's level; and 2 d cubic terms."""
    z, mismatch = window.coordinates(rows.theta, rows.patterns).float(), rows.mismatch.float()
    axes = (window.root / window.root.norm(dim=1, keepdim=True)).float()
    radius, own = z.square().mean(1, keepdim=True), context[rows.patterns].float()
    tilts = (z[:, :, None] * own[:, None, : MAX_TILTS // z.shape[1]]).flatten(1)
    parts = monomials(z), tilts, radius * own, mismatch, mismatch.square(), (z @ axes.T) ** 3, z * radius
    return torch.cat([part.T for part in parts]).T  # With the batch last in memory, what follows is quicker.


def _cross_products(
    basis: Basis, window: Window, table: PatternTable, offset: Tensor, scale: Tensor, folds: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Sum the products of the T `_terms` and the K standardised features, less what sets the patterns apart.

    Returns:
        Each fold's sums `(F, T + K, T + K)`, the patterns' means less the common ones `(P, T + K)`, and their sizes.
    """
    count = len(window.patterns)
    run = min(2 * -(-len(table) // (2 * RUNS)), CHUNK_ROWS) if folds > 1 else CHUNK_ROWS
    order = table.patterns.argsort(stable=True).split(CHUNK_ROWS // run * run)
    sizes = torch.bincount(table.patterns, minlength=count).double()
    width = _terms(window, basis.context, table.take(slice(1))).shape[1]
    sums, turns = torch.zeros(folds, width + len(offset), width + len(offset), **HOST), itertools.cycle(range(folds))
    # Float32 needs the patterns' means out of the way before it sums. The terms' are exact. The features' are those
    # of the first chunk in which a pattern occurs, and what that misses is taken out at the end.
    anchors, missed = sums.new_zeros(2, count, sums.shape[1]).float()
    if count > 1:
        for rows in map(table.take, order):
            anchors[:, :width].index_add_(0, rows.patterns, _terms(window, basis.context, rows))
        anchors[:, :width] = anchors[:, :width] / sizes.clamp(min=1)[:, None] - anchors[:, :width].sum(0) / len(table)
        anchors[:, 0] = 0
    last = -1
    for rows in map(table.take, order):
        values = basis(rows.x, rows.patterns).sub_(offset).div_(scale)
        block = torch.cat([_terms(window, basis.context, rows).T, values.T])
        if count > 1:
            own, labels, numbers = rows.patterns.unique_consecutive(return_inverse=True, return_counts=True)
            firsts = group_sums(values, labels, len(own)) / numbers[:, None]
            anchors[own[own > last], width:], last = firsts[own > last], int(own[-1])
            block -= anchors[rows.patterns].T
            missed[:, width:].index_add_(0, rows.patterns, block[width:].T)
        if rows.sources is None or folds == 1:
            parts = [(next(turns), part) for part in block.split(run, 1)]
        else:  # A stored row must not measure the weights that it helped to fit.
            parts = [(fold, block[:, rows.sources % folds == fold]) for fold in range(folds)]
        for fold, part in parts:
            sums[fold] += part @ part.T
    missed = missed.double() / sizes.clamp(min=1)[:, None]
    missed -= sizes @ missed / len(table)
    sums -= missed.T * sizes @ missed / folds
    return sums, anchors + missed, sizes


def _penalty(dim: int, rows: int) -> Tensor:
    """The ridge on the `monomials`. The mean curvature stays free, since it shifts the level at the centre."""
    first, second = pairs(dim)
    mean, unit = (first == second).double() / dim**0.5, identity(len(first))
    ridge = CURVATURE_ROWS * (1 + dim + len(first)) ** 2 / rows
    return torch.block_diag(1e-6 * identity(1 + dim), ridge * (unit - torch.outer(mean, mean)) + unit)
