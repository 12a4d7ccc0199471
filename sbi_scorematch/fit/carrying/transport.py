"""Carry a simulated row to other parameters, by a regression for each column's location and scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import covariance_of, host, inverse, thinned
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.simulation.table import Table

__all__ = ["Transport", "continuous_columns"]

DEGREES = 4.0  # The errors are fitted as Student's t, so that heavy tails do no harm.
ITERATIONS = 8
CLEAR_T = 4.0  # A column is regressed on an earlier one if their errors covary by so many standard errors.
SCANNED_ROWS = 1000
DISTINCT_SHARE = 0.995  # Single precision gives a few ties by chance.
TIED = 1e7  # A column's variance over what the others leave of it, which is then only rounding.
DIFFERENCE = 1e-4  # In a window's deviations.


class _Column(NamedTuple):
    """The coefficients of a column's `location` and log `scale`. The former also reads the errors that are `given`."""

    location: Tensor
    scale: Tensor
    given: tuple[int, ...] = ()

    def at(self, terms: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's location and scale, `(N,)`."""
        return _design(terms, errors[:, list(self.given)]) @ self.location, (terms @ self.scale).exp()

    def error(self, terms: Tensor, errors: Tensor, values: Tensor) -> Tensor:
        """That `(N,)` of each of the column's `values`."""
        location, scale = self.at(terms, errors)
        return (values - location) / scale

    def log_density(self, terms: Tensor, error: Tensor) -> Tensor:
        """That `(N,)` of the values with this `error`, but for a constant."""
        return -(DEGREES + 1) / 2 * (error.square() / DEGREES).log1p() - terms @ self.scale


@dataclass(frozen=True)
class Transport:
    """Some columns of x, each as a location plus a scale times an error. Carrying a row keeps its errors.

    The location and the log scale are linear in the parameters and in the logarithms of the positive ones.

    Attributes:
        domain: Where the parameters lie.
        middle: Typical parameters, `(d,)`.
        support: Where the columns lie. A positive one is carried in its logarithm, and a fraction in its logit.
        columns: The regressions by their columns' numbers, in the order in which they depend on each other.
    """

    domain: Domain
    middle: Tensor
    support: Domain
    columns: dict[int, _Column]

    @classmethod
    def fit(cls, table: Table, domain: Domain, continuous: list[int]) -> Transport:
        """Fit those `continuous` columns of `table` that the parameters move."""
        x = host(table.x).flatten(1)
        middle = table.theta.mean(0)
        terms = _terms(table.theta, middle, domain)
        values = _support(x, continuous).unconstrain(x)
        alone = {j: _fit(terms, terms, values[:, j]) for j in continuous}
        gains = {j: _gain(alone[j], terms, values[:, j]) for j in continuous}
        # A column that the parameters move less is likelier a cause than an effect.
        moved = sorted((j for j in continuous if gains[j] > 2 * terms.shape[1] + 10), key=gains.__getitem__)
        support = _support(x, moved)
        errors = support.unconstrain(x)
        earlier = [j for j in range(x.shape[1]) if j not in moved]
        columns = {}
        for j in moved:
            column = alone[j]
            given = _related(terms, errors, earlier, column.error(terms, errors, errors[:, j]))
            if given:
                column = _fit(_design(terms, errors[:, given]), terms, errors[:, j])._replace(given=tuple(given))
            columns[j] = column
            errors[:, j] = column.error(terms, errors, errors[:, j])
            earlier.append(j)
        return cls(domain, middle, support, columns)

    def __call__(self, table: Table, theta: Tensor) -> Tensor:
        """The observations of `table` as they would be at `theta`, `(N, d)` or `(d,)`."""
        errors = self._errors(table)
        terms = _terms(theta.expand_as(table.theta), self.middle, self.domain)
        values = errors.clone()
        for j, column in self.columns.items():
            location, scale = column.at(terms, errors)
            values[:, j] = location + scale * errors[:, j]
        return self.support.constrain(values).to(table.x.dtype).nan_to_num().reshape(table.x.shape)

    def information(self, x: Tensor, theta: Tensor, root: Tensor) -> Tensor:
        """The regressions' own `(d, d)`, given rows `x` at `theta` `(d,)`, along the columns of `root` `(d, d)`."""

        def log_density(point: Tensor) -> Tensor:
            table = Table(point.expand(len(x), -1), x)
            terms = _terms(table.theta, self.middle, self.domain)
            errors = self._errors(table)
            return torch.stack([column.log_density(terms, errors[:, j]) for j, column in self.columns.items()]).sum(0)

        changes = torch.stack([log_density(theta + DIFFERENCE * step) for step in root.T]) - log_density(theta)
        return covariance_of(changes.T / DIFFERENCE)

    def _errors(self, table: Table) -> Tensor:
        """Each row's errors `(N, p)`, and the values of the columns that stay as they are."""
        terms = _terms(table.theta, self.middle, self.domain)
        errors = self.support.unconstrain(host(table.x).flatten(1))
        for j, column in self.columns.items():
            errors[:, j] = column.error(terms, errors, errors[:, j])
        return errors


def continuous_columns(x: Tensor) -> list[int]:
    """The columns of `x` `(N, ...)` that repeat no value; or none, if carrying would break a tie between them.

    The ties that it sees are a fixed sum, product or sum of squares, and a column that is monotone in another.
    """
    x = host(thinned(x, SCANNED_ROWS)).flatten(1)
    columns = [j for j in range(x.shape[1]) if len(x[:, j].unique()) >= DISTINCT_SHARE * len(x)]
    x = x[:, columns]
    views = (x, x.abs().log().nan_to_num(neginf=0), x.square(), x.argsort(0).argsort(0).double())
    inflations = [inverse(covariance).diagonal() * covariance.diagonal() for covariance in map(covariance_of, views)]
    return columns if torch.cat(inflations).abs().sum() < TIED else []


def _support(x: Tensor, columns: list[int]) -> Domain:
    """The range of each column of `x`: positive, a fraction, or any number. Only these `columns` get bounds."""
    lower = torch.full_like(x[0], -torch.inf)
    upper = torch.full_like(x[0], torch.inf)
    positive = [j for j in columns if x[:, j].min() >= 0]
    fractions = [j for j in positive if x[:, j].max() <= 1]
    lower[positive] = 0
    upper[fractions] = 1
    return Domain(lower, upper, x[0], torch.full_like(x[0], 1e-200))  # Only a value on a bound is moved off it.


def _terms(theta: Tensor, middle: Tensor, domain: Domain) -> Tensor:
    logs = (theta.maximum(1e-6 * domain.scale) / middle)[:, domain.lower >= 0].log()
    return torch.cat([torch.ones_like(theta[:, :1]), (theta - middle) / domain.scale, logs], 1)


def _design(terms: Tensor, given: Tensor) -> Tensor:
    """The `terms`, and their products with each column of `given`."""
    return torch.cat([terms, (given[:, :, None] * terms[:, None]).flatten(1)], 1)


def _fit(design: Tensor, terms: Tensor, values: Tensor) -> _Column:
    """Maximise the likelihood by Fisher scoring: a location on `design`, and a log scale on `terms`."""
    errors = values - values.median()
    inverse_gram = _ridged_inverse(terms.T @ terms)
    scale = torch.zeros_like(terms[0])
    scale[0] = errors.abs().median().log()
    for _ in range(ITERATIONS):
        variances = DEGREES * (2 * terms @ scale).exp()
        weighted = design.T / (variances + errors.square())
        location = _ridged_inverse(weighted @ design) @ (weighted @ values)
        errors = values - design @ location
        gradient = (DEGREES + 1) * errors.square() / (variances + errors.square()) - 1
        scale = scale + inverse_gram @ (terms.T @ gradient) * (DEGREES + 3) / (2 * DEGREES)
    return _Column(location, scale)


def _gain(column: _Column, terms: Tensor, values: Tensor) -> float:
    """How much likelier, in logs, `column` makes its `values` than a constant location and scale do."""
    ones = terms[:, :1]
    none = terms[:, :0]
    constant = _fit(ones, ones, values)
    with_terms = column.log_density(terms, column.error(terms, none, values))
    without = constant.log_density(ones, constant.error(ones, none, values))
    return float((with_terms - without).sum())


def _related(terms: Tensor, errors: Tensor, earlier: list[int], own: Tensor) -> list[int]:
    """Those `earlier` columns whose `errors` covary with one's `own`, on average or along some term."""
    others = (errors - errors.mean(0)) / errors.std(0)
    products = others[:, earlier].tanh() * own.tanh()[:, None]
    statistics = ((terms.T @ products).abs() / (terms.T.square() @ products.square()).sqrt()).amax(0)
    return [j for j, statistic in zip(earlier, statistics, strict=True) if statistic > CLEAR_T]


def _ridged_inverse(gram: Tensor) -> Tensor:
    return inverse(gram + (1e-10 * gram.diagonal() + 1e-300).diag())
