"""The default intervals, which hold from three rows to a million.

A sandwich measures the variance on the data, and so allows for a wrong model; but a few rows, or a few of high
leverage, measure it badly. The simulator knows the model's own. So each row counts partly by its own square and partly
by the model's variance, the more so the more rests on it. The interval then allows for the variance being estimated,
and for its growing with the parameter.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from sbi_scorematch._common import inverse
from sbi_scorematch.fit.copies import ModelScores
from sbi_scorematch.fit.dependence import long_run_covariance
from sbi_scorematch.fit.edge import FALL
from sbi_scorematch.fit.equation import propagate
from sbi_scorematch.fit.fit import Fit
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.simulation.table import group_means, group_sums

__all__ = ["IntervalShape", "adaptive_variance"]

MODEL_ROWS = 20.0  # The model's variance counts as much as that of so many rows with normal terms.
DOUBTFUL, LEAST_WEIGHT = 0.05, 0.15  # Below this p-value of the test of fit it counts less, down to this share.
# The range of a term's square's variance, over a normal one's. Heavy tails make a row's square a poorer measure. Light
# ones, as a wide window gives the score, hide how its variance moves with the parameters.
TAILS = 0.4, 8.0
EDGE_GROWTH = 0.7  # With it, intervals from 90% to 99% follow a log-likelihood that falls in a straight line.


@dataclass(frozen=True)
class IntervalShape:
    """What turns k standard errors into intervals. Every tensor is `(k,)`.

    Attributes:
        freedom: The degrees of freedom of Student's t.
        inflation: Multiplies its quantile, for the part of a variance that fitting hides.
        growth: The slope of the logarithm of the standard error, over one standard error.
        lower: The prior's bounds.
        upper: See `lower`.
        spreads: The places of any spreads. Each has the root of its variance's interval.
        variance_errors: The standard errors of those variances.
        correlations: The places of any correlations, whose intervals are symmetric in Fisher's z.
    """

    freedom: Tensor
    inflation: Tensor
    growth: Tensor
    lower: Tensor
    upper: Tensor
    spreads: Sequence[int] = ()
    variance_errors: Sequence[float] = ()
    correlations: Sequence[int] = ()

    def limits(self, theta: Tensor, errors: Tensor, level: float) -> Tensor:
        """The intervals `(k, 2)`: symmetric on the scale on which the standard error is constant."""
        spreads = list(self.spreads)
        correlations = list(self.correlations)
        theta = theta.clone()
        errors = errors.clone()
        theta[spreads] **= 2
        errors[spreads] = errors.new_tensor(self.variance_errors)
        inside = theta[correlations].clamp(-0.9999, 0.9999)
        theta[correlations] = inside.atanh()
        errors[correlations] /= 1 - inside.square()

        critical = self.inflation * torch.from_numpy(stats.t.ppf((1 + level) / 2, self.freedom.numpy()))
        steps = (self._growth * torch.stack([-critical, critical])).expm1() / self._growth
        limits = (theta + errors * steps).clamp(self.lower, self.upper).T
        limits[spreads] = limits[spreads].sqrt()
        limits[correlations] = limits[correlations].tanh()
        return limits

    def p_values(self, z: Tensor) -> Tensor:
        """Those `(k,)` of the values that lie `z` standard errors below the estimates. That does not test a spread."""
        steps = (-z * self._growth).clamp(min=-1).log1p() / self._growth / self.inflation
        steps[list(self.spreads)] = torch.nan
        return torch.from_numpy(2 * stats.t.sf(steps.abs().numpy(), self.freedom.numpy()))

    def threshold(self, chosen: list[int], level: float) -> float:
        """The squared radius of the joint region of the `chosen` estimates."""
        quantile = stats.f.ppf(level, len(chosen), float(self.freedom[chosen].median()))
        return len(chosen) * float(quantile * self.inflation[chosen].mean() ** 2)

    def mapped(self, slope: Tensor, errors: Tensor) -> IntervalShape:
        """For functions with the Jacobian `slope` `(m, k)`. They get their sources' freedom, and no bounds."""
        shares = (slope * errors).square()
        shares = (shares / shares.sum(1, keepdim=True)).nan_to_num(1 / len(errors))
        freedom = 1 / (shares @ (1 / self.freedom))
        unbounded = torch.full_like(freedom, torch.inf)
        return IntervalShape(freedom, shares @ self.inflation, torch.zeros_like(freedom), -unbounded, unbounded)

    def keeping(self, source: IntervalShape, places: dict[int, int]) -> IntervalShape:
        """The same, but that the estimates which have moved from a `source` to new `places` keep their own shapes."""
        own = {name: getattr(self, name).clone() for name in ("growth", "lower", "upper")}
        for name, values in own.items():
            values[list(places.values())] = getattr(source, name)[list(places)]
        spreads = [places[place] for place in source.spreads]
        correlations = [places[place] for place in source.correlations]
        return replace(self, **own, spreads=spreads, variance_errors=source.variance_errors, correlations=correlations)

    @property
    def _growth(self) -> Tensor:
        return self.growth.where(self.growth.abs() > 1e-9, 1e-9)


class _Variance(NamedTuple):
    """That of a unit's term.

    Attributes:
        matrix: `(k, k)`.
        measured: The share of it that comes from independent units' own squares.
        inverse_freedom: For each estimate's variance, `(k,)`.
        hidden: The share `(k,)` of that variance that fitting has removed.
    """

    matrix: Tensor
    measured: Tensor | float
    inverse_freedom: Tensor
    hidden: Tensor


def adaptive_variance(fit: Fit, terms: Tensor) -> tuple[Tensor, IntervalShape]:
    """The covariance `(k, k)` of the estimate whose units have these `terms` `(U, k)`, and its intervals' shape."""
    solution = fit.solution
    model = fit.model_scores
    equation = solution.equation
    data = solution.data
    size = len(terms)

    # Each simulated unit's influence on each estimate, in units in which the data's variances add up to one.
    influence = model.terms @ inverse(solution.jacobian).T
    influence = (influence / (size * model.shares @ influence.square()).sqrt()).nan_to_num(0.0, 0.0, 0.0)
    parts = group_means(influence.square(), model.kinds)[0]
    if data.dependent:
        variance = _of_dependent_units(terms, data, parts[model.unit_kinds])
    else:
        variance = _blended(terms, model, influence, parts, fit.evidence.fit_p_value)
    added = equation.added_variance(solution.theta) - variance.measured * equation.excess_variance
    covariance = propagate(fit.observed_jacobian, variance.matrix / size) + propagate(solution.jacobian, added)

    skewness = size * model.shares @ influence**3 * (size / data.num_clusters) ** 0.5
    box = equation.domain
    growth = _growth(solution.theta, covariance.diagonal().sqrt(), skewness, box)
    if model.least_growth is not None:
        growth = growth.maximum(model.least_growth).where(model.least_growth > 0, growth)
    freedom = (1 / variance.inverse_freedom).nan_to_num(1e9).clamp(1, 1e9)
    shape = IntervalShape(freedom, (1 - variance.hidden).rsqrt(), growth, box.lower, box.upper)
    return (covariance, shape) if fit.evidence.edge is None else _on_the_edge(covariance, shape, fit.evidence.edge)


def _blended(terms: Tensor, model: ModelScores, influence: Tensor, parts: Tensor, p_value: float | None) -> _Variance:
    """Of independent units: the mean of `trust * own square / (1 - leverage) + (1 - trust) * the model's variance`.

    A unit of each kind has these `parts` `(P, k)` of the estimates' variances. It is trusted less the larger they are,
    and more if the `p_value` of the test of fit is small.
    """
    size = len(terms)
    counts = torch.bincount(model.unit_kinds).double()
    concentration = counts @ parts.square()  # One over the number of units that an estimate rests on.
    tails = (size * model.shares @ influence**4 / concentration - 1).nan_to_num(2.0).div(2).clamp(*TAILS)
    p_value = DOUBTFUL / 2 if p_value is None else p_value
    model_rows = MODEL_ROWS * min(max(p_value / DOUBTFUL, LEAST_WEIGHT), 1.0)

    unfitted = (1 - model.leverages).clamp(min=0)  # The share of a unit's variance that is left in its term.
    weights = 1 / (unfitted + model_rows * (parts * tails.clamp(min=1)).amax(1)).clamp(min=1e-6)
    trust = unfitted * weights
    centred = terms - terms.mean(0)
    variance = centred.T * weights[model.unit_kinds] @ centred / size
    variance += model.terms.T * (model.shares * (1 - trust[model.kinds])) @ model.terms

    # That variance is uncertain through the estimate in the model's part, and through chance in the own squares.
    model_noise = (_estimated_noise(influence, model) / tails.clamp(max=1)).minimum(concentration)
    model_noise = model_noise.clamp(max=1 / model.least_freedom)
    own_noise = (counts * trust.square()) @ parts.square()
    # A variance that is estimated along with the means is too small, as that of n normal values is by (n - 1) / n.
    other_estimates = terms.shape[1] - 1
    hidden = (model_noise / concentration).nan_to_num(0.0) * min(other_estimates / (size * model.values), 2 / 3)
    return _Variance(variance, counts @ trust / size, model_noise.maximum(own_noise) / (1 - hidden), hidden)


def _of_dependent_units(terms: Tensor, data: Data, parts: Tensor) -> _Variance:
    """From clusters or lags, given each observation's `parts` `(n, k)` of the estimates' variances."""
    clusters = data.num_clusters
    parts = parts if data.groups is None else group_sums(parts, data.groups, clusters)
    effective = parts.sum(0).square() / parts.square().sum(0)
    inverse_freedom = (2 * (data.lags or 0) / 3 + 1) / (effective - 1).nan_to_num(clusters - 1).clamp(min=1)
    # A cluster pulls the fit towards itself, by its share of the variance. That of equal clusters is counted.
    pull = inverse_freedom / (1 + inverse_freedom) * clusters - 1
    hidden = torch.zeros_like(pull) if data.groups is None else pull.clamp(min=0) / (clusters - 1)
    return _Variance(long_run_covariance(terms, data), 0.0, inverse_freedom, hidden)


def _on_the_edge(covariance: Tensor, shape: IntervalShape, distances: Tensor) -> tuple[Tensor, IntervalShape]:
    """Errors and a shape whose 95% intervals reach so far, wherever the `distances` `(k,)` are not zero."""
    others = distances == 0
    errors = distances * EDGE_GROWTH / math.expm1(EDGE_GROWTH * (2 * FALL) ** 0.5)
    shape = replace(
        shape,
        freedom=shape.freedom.where(others, 1e9),
        inflation=shape.inflation.where(others, 1.0),
        growth=shape.growth.where(others, EDGE_GROWTH * distances.sign()),
    )
    return covariance.where(others.outer(others), errors.square().diag()), shape


def _estimated_noise(influence: Tensor, model: ModelScores) -> Tensor:
    """Half the variance `(k,)` of each variance's logarithm, from its being the model's at an estimate.

    The slope of a variance in the parameters is the covariance of the square with the score.
    """
    size = len(model.unit_kinds)
    covariance = model.terms.T * model.shares @ model.terms
    scale = covariance.diagonal().rsqrt().nan_to_num(0, 0)
    slopes = size * (influence.square().T * model.shares) @ model.terms * scale
    return (slopes @ torch.linalg.pinv(size * scale[:, None] * covariance * scale) * slopes).sum(1) / 2


def _growth(theta: Tensor, errors: Tensor, skewness: Tensor, box: Domain) -> Tensor:
    """A scale's standard error grows with it, and a count's with its root; a location's does not.

    In an exponential family the rate is half the estimate's skewness. It is no faster than the logit's between the
    places where a model is usually singular.
    """
    floor = torch.where(box.lower >= 0, 0.0, torch.where((box.lower >= -1) & (box.upper <= 1), -1.0, -torch.inf))
    ceiling = torch.where(floor.isfinite() & (box.upper <= 1), 1.0, torch.inf)
    rate = errors / (theta - floor).clamp(min=1e-300) - errors / (ceiling - theta).clamp(min=1e-300)
    return rate.nan_to_num(0.0).clamp(-skewness.abs() / 2, skewness.abs() / 2)
