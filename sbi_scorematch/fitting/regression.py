"""The one regression of a fit: how the means of features change over a window."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST, identity, inverse
from sbi_scorematch.fitting.quadratic import monomial_slopes, monomials, pairs
from sbi_scorematch.fitting.window import Window
from sbi_scorematch.model.table import Table
from sbi_scorematch.score.frozen import CHUNK_ROWS, Basis

__all__ = ["Polynomial", "Regression", "regress"]

RUNS = 32  # Folds are made of long runs of rows, in which Sobol points stay evenly spread.
SAMPLE_VALUES = 500_000
CENTRAL_SHARE = 1 / 3  # About so many of a window's rows lie at its centre.
CURVATURE_ROWS = 75.0  # With fewer rows than this for each term, curvatures other than the mean one are shrunk away.
CUBIC_RIDGE = 5e4  # In rows: on a smaller budget, cubic terms would add more noise than they remove bias.
OFF_BOUND = 1 / 3  # The mean of all rows of a window, those at its centre too, over the middle of its draws.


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
        """The same, with the slopes taken at `point` `(d,)`. At the edge of its rows, a parabola may slope any way."""
        if not point.any():
            return self
        change = identity(len(self.coefficients))
        change[self._linear] = monomial_slopes(point)
        return Polynomial(change @ self.fits, change @ self.uncertainty @ change.T, self.dim)

    def corrected(self, level: Tensor, variance: float, slopes: Tensor | float = 0.0) -> Polynomial:
        """The same with a `level` `(K,)` of that `variance` from other rows, and `slopes` `(d, K)` added to its own."""
        fits, uncertainty = self.fits.clone(), self.uncertainty.clone()
        fits[:, 0], uncertainty[0], uncertainty[:, 0], uncertainty[0, 0] = level, 0, 0, variance
        fits[:, self._linear] += slopes
        return Polynomial(fits, uncertainty, self.dim)

    @property
    def _linear(self) -> slice:
        return slice(1, 1 + self.dim)


@dataclass(frozen=True)
class Regression:
    """The standardised features `(basis(x) - offset) / scale` over a `window`.

    Attributes:
        basis: K functions of an observation.
        window: The window.
        offset: `(K,)`.
        scale: `(K,)`; infinite for a constant feature.
        quadratic: Their means. Its slopes are the less noisy, and serve to shape the score.
        cubic: The same with cubic terms regressed out. Its slopes are the less biased, and serve the intervals.
        covariance: Of a row about its mean, `(K, K)`.
        central_covariance: The same, roughly, of the rows nearest to the window's centre.
    """

    basis: Basis
    window: Window
    offset: Tensor
    scale: Tensor
    quadratic: Polynomial
    cubic: Polynomial
    covariance: Tensor
    central_covariance: Tensor

    def standardised(self, x: Tensor) -> Tensor:
        """The features `(N, K)` of `x` `(N, ...)`."""
        return (torch.cat([self.basis(part) for part in x.split(CHUNK_ROWS)]).double() - self.offset) / self.scale

    def residual(self, observed: Tensor) -> Tensor:
        """How far the basis' `observed` means `(K,)` lie from those at the window's centre."""
        return (observed - self.offset) / self.scale - self.quadratic.coefficients[0]

    @property
    def blur(self) -> float:
        """About the share of a cubic term's bias that the ridge leaves in the slopes of `cubic`."""
        # Beside its linear part, a standard normal number's cube has the variance 6.
        return CUBIC_RIDGE / (CUBIC_RIDGE + 6 / float(self.quadratic.slope_uncertainty.diagonal().mean()))

    def swelling(self, weights: Tensor) -> float:
        """The factor by which the window's width inflates the variance of a score with these `weights` `(K, d)`."""
        whole, central = ((weights * (part @ weights)).sum() for part in (self.covariance, self.central_covariance))
        return float((whole / central).nan_to_num(1.0).clamp(min=1))


def regress(
    basis: Basis,
    window: Window,
    table: Table,
    rng: np.random.Generator,
    *,
    folds: int = 1,
    floor: Tensor | float = 0.0,
    stored: bool = False,
) -> Regression:
    """Regress `basis` on the parameters of `table`, in one pass. `floor` `(K,)` is added to each feature's variance.

    Where a bound cuts the window, the slopes that steer a search are taken in the middle of its draws, and those that
    set the intervals nearer to its centre. Rows that were only `stored` may crowd on one side of it, and the former
    are then taken in their middle.
    """
    dim = window.domain.dim
    sampled = table.sample(min(CHUNK_ROWS, SAMPLE_VALUES // table.x[0].numel() + 100), rng)
    sample = basis(sampled.x)
    offset, scale = sample.mean(0), (sample.double().var(0) + floor).sqrt().float()
    scale = torch.where(scale > 1e-6 * offset.abs(), scale, torch.inf)
    axes = (window.root / window.root.norm(dim=1, keepdim=True)).float()
    kept = 1 + dim + pairs(dim).shape[1]
    count, run = kept + 2 * dim, min(2 * -(-len(table) // (2 * RUNS)), CHUNK_ROWS) if folds > 1 else CHUNK_ROWS
    sums, size = torch.zeros(folds, count + len(offset), count + len(offset), **HOST), CHUNK_ROWS // run * run
    totals = itertools.cycle(sums)
    for theta, x in zip(table.theta.split(size), table.x.split(size), strict=True):
        z = window.coordinates(theta).float()
        cubes = [(z @ axes.T) ** 3, z * z.square().mean(1, keepdim=True)]
        block = torch.cat([part.T for part in (monomials(z), *cubes, basis(x).sub_(offset).div_(scale))])
        for part in block.split(run, 1):
            next(totals).add_(part @ part.T)
    total = sums.sum(0, keepdim=True)
    sums = torch.cat([total, total - sums]) if folds > 1 else total
    penalty = torch.block_diag(_penalty(dim, len(table)), CUBIC_RIDGE * identity(2 * dim))

    def polynomial(terms: int) -> Polynomial:
        uncertainty = inverse(sums[:, :terms, :terms] + penalty[:terms, :terms])
        fits = uncertainty @ sums[:, :terms, count:]
        return Polynomial(fits[:, :kept], uncertainty[0, :kept, :kept], dim)

    quadratic, unit = polynomial(kept), identity(len(offset))
    recipe = torch.cat([-quadratic.coefficients, unit.new_zeros(2 * dim, len(unit)), unit])
    freedom = max(len(table) - float((quadratic.uncertainty * total[0, :kept, :kept]).sum()), 1.0)
    central = _central_moment(quadratic, window.coordinates(sampled.theta), (sample - offset) / scale)
    covariances = torch.stack([recipe.T @ total[0] @ recipe, len(table) * central]) / freedom
    covariances += (floor / scale.double() ** 2).diag()
    # Few rows make features look collinear, and so does the rounding of float32.
    ridge = 0.3 * (len(unit) / freedom) ** 2 + 1e-6
    covariances += ridge * covariances[0].diagonal().diag() + 1e-6 * unit
    quadratic = quadratic.sloped_at(total[0, 0, 1 : 1 + dim] / len(table) if stored else window.middle)
    cubic = polynomial(count).sloped_at(OFF_BOUND * window.middle)
    return Regression(basis, window, offset.double(), scale.double(), quadratic, cubic, *covariances)


def _central_moment(means: Polynomial, places: Tensor, values: Tensor) -> Tensor:
    """The second moment about their `means` of those `values` `(N, K)` whose `places` `(N, d)` are nearest to zero."""
    nearest = places.norm(dim=1).argsort(stable=True)[: math.ceil(CENTRAL_SHARE * len(places))]
    errors = values[nearest] - monomials(places[nearest]) @ means.coefficients
    return errors.T @ errors / len(errors)


def _penalty(dim: int, rows: int) -> Tensor:
    """The ridge on the `monomials`. The mean curvature stays free, since it shifts the level at the centre."""
    first, second = pairs(dim)
    mean, unit = (first == second).double() / dim**0.5, identity(len(first))
    ridge = CURVATURE_ROWS * (1 + dim + len(first)) ** 2 / rows
    return torch.block_diag(1e-6 * identity(1 + dim), ridge * (unit - torch.outer(mean, mean)) + unit)
