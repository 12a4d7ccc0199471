"""The default intervals, which hold from three rows to a million.

A sandwich measures the variance on the data, and so allows for a wrong model; but a few rows, or a few of high
leverage, measure it badly. The simulator knows the model's own. So each row counts partly by its own square and partly
by the model's variance, the more so the more rests on it. The interval then allows for the variance being estimated,
and for its growing with the parameter.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from sbi_scorematch._common import inverse
from sbi_scorematch.answers.covariance import propagate
from sbi_scorematch.answers.terms import Terms
from sbi_scorematch.fit.copies import Copies
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.solve import Solution
from sbi_scorematch.simulation.table import group_sums

__all__ = ["IntervalShape", "adaptive_variance"]

MODEL_ROWS = 20.0  # The model's variance counts as much as that of so many rows with normal terms.
DOUBTFUL, LEAST_FAITH = 0.05, 0.15  # Below this p-value of the test of fit it counts less, down to this share.
# The range of a term's square's variance, over a normal one's. Heavy tails make a row's square a poorer measure. Light
# ones, as a wide window gives the score, hide how its variance moves with the parameters.
TAILS = 0.4, 8.0
POOLED_COPIES = 2.0  # A pattern's variance borrows so many rows from all.


@dataclass(frozen=True)
class IntervalShape:
    """What turns k standard errors into intervals. Every field is `(k,)`.

    Attributes:
        freedom: The degrees of freedom of Student's t.
        inflation: Multiplies its quantile, for the part of a variance that fitting hides.
        growth: The slope of the logarithm of the standard error, over one standard error.
        lower: The prior's bounds.
        upper: See `lower`.
    """

    freedom: Tensor
    inflation: Tensor
    growth: Tensor
    lower: Tensor
    upper: Tensor

    def limits(self, theta: Tensor, errors: Tensor, level: float) -> Tensor:
        """The intervals `(k, 2)`: symmetric on the scale on which the standard error is constant."""
        critical = self.inflation * torch.from_numpy(stats.t.ppf((1 + level) / 2, self.freedom.numpy()))
        steps, growth = torch.stack([-critical, critical]), self.growth.where(self.growth.abs() > 1e-9, 1e-9)
        return (theta + errors * (growth * steps).expm1() / growth).clamp(self.lower, self.upper).T

    def p_values(self, z: Tensor) -> Tensor:
        """Those `(k,)` of the values that lie `z` standard errors below the estimates."""
        growth = self.growth.where(self.growth.abs() > 1e-9, 1e-9)
        steps = (-z * growth).clamp(min=-1).log1p() / growth / self.inflation
        return torch.from_numpy(2 * stats.t.sf(steps.abs().numpy(), self.freedom.numpy()))

    def threshold(self, chosen: list[int], level: float) -> float:
        """The squared radius of the joint region of the `chosen` estimates."""
        quantile = stats.f.ppf(level, len(chosen), float(self.freedom[chosen].median()))
        return len(chosen) * float(quantile * self.inflation[chosen].mean() ** 2)

    def mapped(self, slope: Tensor, errors: Tensor) -> IntervalShape:
        """For functions with the Jacobian `slope` `(m, k)`. They get their sources' freedom, and no bounds."""
        shares = (slope * errors).square()
        shares = (shares / shares.sum(1, keepdim=True)).nan_to_num(1 / len(errors))
        freedom, unbounded = 1 / (shares @ (1 / self.freedom)), torch.full_like(shares[:, 0], torch.inf)
        return IntervalShape(freedom, shares @ self.inflation, torch.zeros_like(freedom), -unbounded, unbounded)


def adaptive_variance(
    solution: Solution, terms: Terms, patterns: Patterns, copies: Copies, jacobian: Tensor, p_value: float | None
) -> tuple[Tensor, IntervalShape]:
    """The estimate's covariance `(k, k)` and its intervals' shape.

    The `jacobian` is that of the data's own score, and the `p_value` that of the test of fit.
    """
    equation, data, size, own = solution.equation, solution.data, len(solution.data), copies.table.patterns
    # Each copy's influence on each estimate, in units in which the n observations' variances add up to one.
    influence = copies.terms @ inverse(solution.jacobian).T
    influence = (influence / (size * copies.shares @ influence.square()).sqrt()).nan_to_num(0.0, 0.0, 0.0)
    parts = _by_pattern(influence.square(), own, len(patterns))
    concentration = size * patterns.shares @ parts.square()  # One over the number of rows that an estimate rests on.
    added = equation.added_variance(solution.theta)
    if data.dependent:
        variance, inverse_freedom = terms.covariance(), _dependent_noise(terms, parts[patterns.rows])
        # A cluster pulls the fit towards itself, by its share of the variance.
        hidden = (data.groups is not None) * inverse_freedom / (1 + inverse_freedom)
    else:
        tails = (size * copies.shares @ influence**4 / concentration - 1).nan_to_num(2.0).div(2).clamp(*TAILS)
        faith = min(max((DOUBTFUL / 2 if p_value is None else p_value) / DOUBTFUL, LEAST_FAITH), 1.0)
        left = (1 - _leverages(patterns, copies)).clamp(min=0)
        weights = 1 / (left + faith * MODEL_ROWS * (parts * tails.clamp(min=1)).amax(1)).clamp(min=1e-6)
        trust, centred = left * weights, terms.values - terms.values.mean(0)
        variance = centred.T * weights[patterns.rows] @ centred / size
        variance += copies.terms.T * (copies.shares * (1 - trust[own])) @ copies.terms
        added = added - (patterns.shares @ trust) * equation.excess_variance
        estimated = (_estimated_noise(influence, copies, size) / tails.clamp(max=1)).minimum(concentration)
        inverse_freedom = estimated.maximum(size * (patterns.shares * trust.square()) @ parts.square())
        # A variance that is estimated along with the means is too small, as that of n normal values is by (n - 1) / n.
        hidden = (estimated / concentration).nan_to_num(0.0) * min((len(jacobian) - 1) / data.x.numel(), 2 / 3)
        inverse_freedom = inverse_freedom / (1 - hidden)

    covariance = propagate(jacobian, variance / size) + propagate(solution.jacobian, added)
    skewness = size * copies.shares @ influence**3 * (size / data.units) ** 0.5
    growth = _growth(solution.theta, covariance.diagonal().sqrt(), skewness, patterns)
    box, freedom = equation.domain, (1 / inverse_freedom).nan_to_num(1e9).clamp(1, 1e9)
    return covariance, IntervalShape(freedom, (1 - hidden).rsqrt(), growth, box.lower, box.upper)


def _by_pattern(values: Tensor, patterns: Tensor, count: int) -> Tensor:
    """The patterns' means `(P, k)` of `values` `(m, k)`."""
    return group_sums(values, patterns, count) / torch.bincount(patterns, minlength=count)[:, None]


def _leverages(patterns: Patterns, copies: Copies) -> Tensor:
    """For a row of each pattern `(P,)`, the largest share of one of its scores' variances that fitting removes."""
    squares, sizes = copies.scores.square(), torch.bincount(copies.table.patterns)[:, None]
    sums = group_sums(squares, copies.table.patterns, len(patterns)) + POOLED_COPIES * squares.median(0).values
    variances, mapping = sums / (sizes + POOLED_COPIES) + 1e-300, patterns.mapping
    weights = len(patterns.rows) * patterns.shares * variances.T
    covariance = torch.block_diag(*(inverse(z.T * own @ z) for z, own in zip(mapping.designs, weights, strict=True)))
    return (variances * mapping.variances(covariance)).amax(1).nan_to_num(0.0)


def _estimated_noise(influence: Tensor, copies: Copies, size: int) -> Tensor:
    """Half the variance `(k,)` of each variance's logarithm, from its being the model's at an estimate.

    The slope of a variance in the parameters is the covariance of the square with the score.
    """
    slopes = size * (influence.square().T * copies.shares) @ copies.terms
    metric = torch.linalg.pinv(
        size * (scale := copies.covariance.diagonal().rsqrt().nan_to_num(0, 0))[:, None] * copies.covariance * scale
    )
    return ((slopes * scale) @ metric * (slopes * scale)).sum(1) / 2


def _dependent_noise(terms: Terms, parts: Tensor) -> Tensor:
    """The same for a variance from clusters or lags, given each observation's `parts` `(n, k)` of the variances."""
    data = terms.data
    parts = parts if data.groups is None else group_sums(parts, data.groups, data.units)
    units = parts.sum(0).square() / parts.square().sum(0)
    return (2 * (data.lags or 0) / 3 + 1) / (units - 1).nan_to_num(data.units - 1).clamp(min=1)


def _growth(theta: Tensor, errors: Tensor, skewness: Tensor, patterns: Patterns) -> Tensor:
    """A scale's standard error grows with it, and a count's with its root; a location's does not.

    In an exponential family the rate is half the estimate's skewness. It is no faster than the logit's between the
    places where a model is usually singular.
    """
    box = patterns.coefficient_domain
    floor = torch.where(box.lower >= 0, 0.0, torch.where((box.lower >= -1) & (box.upper <= 1), -1.0, -torch.inf))
    ceiling = torch.where(floor.isfinite() & (box.upper <= 1), 1.0, torch.inf)
    rate = errors / (theta - floor).clamp(min=1e-300) - errors / (ceiling - theta).clamp(min=1e-300)
    return rate.nan_to_num(0.0).clamp(-skewness.abs() / 2, skewness.abs() / 2)
