"""Local quadratic regression on the parameters, with the variance of its predictions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_scorematch._common import HOST, cholesky, identity, inverse, quadratic_form
from sbi_scorematch.simulation.table import group_means, runs

__all__ = ["Quadratic", "fit_quadratic", "lack_of_fit"]

CHUNK_ROWS = 8192
PRIOR_UPDATES = 4
RADIAL_PRIOR = 0.3
SLOPE_Z = 2.0


@dataclass(frozen=True)
class Quadratic:
    """A quadratic in `v = (theta - centre) @ factor`, with k outputs.

    Attributes:
        centre: `(d,)`.
        factor: `(d, d)`.
        coefficients: Of 1, v and the products `v_i v_j` for `i <= j`, `(K, k)`.
        uncertainty: Their covariance in units of `noise`, `(K, K)`.
        noise: The covariance of one row about the regression, `(k, k)`.
    """

    centre: Tensor
    factor: Tensor
    coefficients: Tensor
    uncertainty: Tensor
    noise: Tensor

    @classmethod
    def zero(cls, centre: Tensor) -> Quadratic:
        """The regression that is exactly zero everywhere."""
        dim = len(centre)
        terms = (dim + 1) * (dim + 2) // 2
        zeros = (torch.zeros(*shape, **HOST) for shape in ((terms, dim), (terms, terms), (dim, dim)))
        return cls(centre, identity(dim), *zeros)

    def __call__(self, theta: Tensor) -> Tensor:
        """The prediction `(..., k)` at `theta` `(..., d)`."""
        return _terms((theta - self.centre) @ self.factor) @ self.coefficients

    def jacobian(self, theta: Tensor) -> Tensor:
        """The prediction's Jacobian `(..., k, d)`."""
        # Central differences are exact for a quadratic.
        v, unit = ((theta - self.centre) @ self.factor)[..., None, :], identity(len(self.centre))
        return ((_terms(v + unit) - _terms(v - unit)) @ self.coefficients).mT @ self.factor.T / 2

    def variance(self, theta: Tensor) -> Tensor:
        """The prediction's covariance `(..., k, k)`."""
        leverage = quadratic_form(_terms((theta - self.centre) @ self.factor), self.uncertainty)
        return leverage[..., None, None] * self.noise

    def tangent(self, doubt: float) -> Quadratic:
        """A copy whose terms of second order are zero, give or take at most `doubt` deviations of a row."""
        linear = torch.arange(len(self.coefficients), device="cpu") <= len(self.centre)
        scale = torch.where(linear, 1.0, (doubt / self.uncertainty.diagonal().sqrt()).clamp(max=1))
        uncertainty = self.uncertainty * torch.outer(scale, scale)
        return replace(self, coefficients=self.coefficients * linear[:, None], uncertainty=uncertainty)

    def slope_uncertainty(self) -> Tensor:
        """The covariance `(d, d)` of one output's gradient at the centre, in units of `noise`."""
        linear = slice(1, 1 + len(self.centre))
        return self.factor @ self.uncertainty[linear, linear] @ self.factor.T


def fit_quadratic(
    theta: Tensor,
    values: Tensor,
    centre: Tensor,
    metric: Tensor,
    prior_scales: tuple[float, float],
    weights: Tensor | None = None,
    *,
    spread: float | None = None,
) -> Quadratic:
    """Regress `values` `(N, k)` on a quadratic in `theta` `(N, d)`.

    Args:
        theta: The rows' parameters; rows may share one.
        values: The responses.
        centre: Where predictions matter most.
        metric: `(d, d)`. Distances in it are the unit of the regressors.
        prior_scales: The sizes to expect of linear and of quadratic coefficients, in standard deviations of
            a row. They keep terms that the design cannot resolve, as with many parameters, from adding
            noise. They are raised where the rows show larger coefficients.
        weights: The rows' precisions `(N,)`, by default all one.
        spread: That of a normal design around `centre`, in `metric`. With it, the terms of third and fourth order
            that would bias the slope and the level are fitted too, as far as the rows show them, and left out.
    """
    dim, factor = len(centre), cholesky(metric)
    points, labels = runs(theta)
    weights = torch.ones_like(theta[:, 0]) if weights is None else weights
    offset = weights @ values / weights.sum()
    values = values - offset
    weighted = values * weights[:, None]
    sizes, total = torch.bincount(labels, weights), weighted.T @ values
    sums_by_point = values.new_zeros(len(points), values.shape[1]).index_add_(0, labels, weighted)
    kept = (dim + 1) * (dim + 2) // 2
    count = kept if spread is None else kept + dim + 1
    sums = torch.zeros(count, count + values.shape[1], **HOST)
    for part in (slice(start, start + CHUNK_ROWS) for start in range(0, len(points), CHUNK_ROWS)):
        v = (points[part] - centre) @ factor
        terms = _terms(v) if spread is None else torch.cat([_terms(v), _radial_terms(v, spread)], 1)
        sums += terms.T @ torch.cat([terms * sizes[part, None], sums_by_point[part]], 1)
    gram, target = sums[:, :count], sums[:, count:]
    # Score components can be nearly collinear, so their sizes are measured one at a time.
    variances = (total.diagonal() / len(values)).clamp(min=1e-300)
    ridge, blocks = torch.zeros(count, **HOST), (slice(1, 1 + dim), slice(1 + dim, kept), slice(kept, count))
    found = [10.0, 10.0, 100.0]
    for _ in range(PRIOR_UPDATES):
        for block, scale, size in zip(blocks, (*prior_scales, RADIAL_PRIOR), found, strict=True):
            ridge[block] = 1 / max(scale**2, size)
        uncertainty = inverse(gram + torch.diag(ridge))
        coefficients = uncertainty @ target
        chance = (uncertainty @ gram * uncertainty).sum(1)
        # A few slopes can all be large by chance, and believing them would shorten the intervals.
        chance[blocks[0]] *= 1 + SLOPE_Z * (2 / (dim * values.shape[1])) ** 0.5
        sizes = (coefficients.square() / variances).mean(1) - chance
        found = [float(sizes[block].mean()) for block in blocks]
    squares = total - coefficients.T @ target
    freedom = max(len(values) - float((uncertainty * gram).sum()), 1.0)
    coefficients[0] += offset
    return Quadratic(centre, factor, coefficients[:kept], uncertainty[:kept, :kept], squares / freedom)


def lack_of_fit(fit: Quadratic, theta: Tensor, values: Tensor, labels: Tensor, weights: Tensor | None = None) -> float:
    """The mean square of what the quadratic misses, in units of its noise.

    It is the scatter between the mean residuals of the cells `labels` `(N,)`, in excess of what their rows'
    noise explains. `weights` has one precision a cell.
    """
    residuals = values - torch.cat([fit(part) for part in theta.split(CHUNK_ROWS)])
    precision = inverse(fit.noise + torch.diag(1e-6 * fit.noise.diagonal() + 1e-100)) / values.shape[1]
    means, sizes = group_means(residuals, labels)
    noise = group_means(quadratic_form(residuals, precision)[:, None], labels)[0][:, 0] / sizes
    free = max(1 - len(fit.coefficients) / len(means), 0.7)  # The fit has absorbed the rest of the scatter.
    excess = quadratic_form(means, precision) / free - noise
    return max(float((excess if weights is None else weights * excess).mean()), 0.0)


def _radial_terms(v: Tensor, spread: float) -> Tensor:
    squares = v.square().sum(1, keepdim=True)
    return squares * torch.cat([v, squares / (2 * spread)], 1)


def _terms(v: Tensor) -> Tensor:
    rows, columns = torch.triu_indices(v.shape[-1], v.shape[-1], device="cpu")
    return torch.cat([torch.ones_like(v[..., :1]), v, v[..., rows] * v[..., columns]], -1)
