"""The marginal likelihood of the estimates: its value, its score and its information, and the way to its maximum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, identity, inverse, standard_normal, symmetric
from sbi_scorematch.fit.coordinates import Coordinates
from sbi_scorematch.fit.effects.integral import Integrand
from sbi_scorematch.fit.effects.normal import Loadings, Normal
from sbi_scorematch.fit.effects.rows import Rows
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.inputs.design import Design
from sbi_scorematch.inputs.effects import Effects

__all__ = ["Marginal", "Terms"]

BATCH_VALUES = 10_000_000  # Of the largest tensor that integrating several data sets at once needs.
BATCH_ROWS = 30_000
LEAST_VARIANCE = 1e-3  # Of what a group's own rows would leave. A quadrature needs some at a spread of zero.


class Terms(NamedTuple):
    """The marginal likelihood of C data sets of n rows in U units.

    Attributes:
        log_likelihoods: `(C, U)`.
        scores: `(C, U, k)`.
        row_scores: For the rows' predictors, `(C, n, d)`.
        predictors: Of the rows, with their effects' posterior means, `(C, n, d)`.
        means: Those means `(C, G, q_f)` for each factor.
        deviations: The posterior's, likewise.
    """

    log_likelihoods: Tensor
    scores: Tensor
    row_scores: Tensor
    predictors: Tensor
    means: list[Tensor]
    deviations: list[Tensor]

    def of_copy(self, number: int) -> Terms:
        """Those of one data set."""
        own = slice(number, number + 1)
        tensors = (tensor[own] for tensor in (self.log_likelihoods, self.scores, self.row_scores, self.predictors))
        by_factor = ([tensor[own] for tensor in tensors] for tensors in (self.means, self.deviations))
        return Terms._make([*tensors, *by_factor])


@dataclass(frozen=True)
class Marginal:
    """The likelihood of data sets with the design of `data`, integrated over their effects.

    Attributes:
        data: n rows.
        rows: The likelihood of one.
        floor: Is added to the effects' variances, `(q,)`.
        nodes: Of a group's quadrature.
    """

    data: Data
    rows: Rows
    floor: Tensor
    nodes: int

    @classmethod
    def near(cls, data: Data, rows: Rows, predictors: Tensor, nodes: int) -> Marginal:
        """With the floor that suits rows at these `predictors` `(n, d)`."""
        bare = cls(data, rows, predictors[0], nodes)
        values = bare._loadings.values
        totals = (values * (rows.information(predictors, bare.conditions) @ values)).sum((0, 1))
        counts = totals.new_tensor([len(factor.levels) for factor in bare.effects.factors])[bare.effects.varies_by]
        scales = bare.coordinates.domain.scale[bare.coordinates.spreads]
        return cls(data, rows, LEAST_VARIANCE / (totals / counts + 1 / scales), nodes)

    @property
    def design(self) -> Design:
        """Of the data."""
        assert self.data.design is not None
        return self.data.design

    @property
    def effects(self) -> Effects:
        """Of the design."""
        assert self.design.effects is not None
        return self.design.effects

    @cached_property
    def coordinates(self) -> Coordinates:
        """Of the estimates."""
        return Coordinates.of(self.design, self.design.names, self.design.domain)

    @cached_property
    def conditions(self) -> Tensor:
        """Of the rows, `(n, ...)`."""
        return Patterns.of(self.data, self.design.domain).conditions[self.design.patterns]

    def __call__(self, theta: Tensor, x: Tensor | None = None, start: Tensor | None = None) -> Terms:
        """At `theta` `(k,)`, for the data or copies `x` `(C n, ...)`, from near any predictors `start` `(C, n, d)`."""
        size = len(self.data)
        first, *others = self._loadings.sizes
        largest = size * max(len(theta), self.nodes * len(self.design.free)) + (first + sum(others)) * sum(others)
        batch = max(min(BATCH_VALUES // largest, BATCH_ROWS // size), 1)
        parts = (self.data.x if x is None else x).split(batch * size)
        starts = [None] * len(parts) if start is None else start.split(batch)
        found = [self._terms(theta, *pair) for pair in zip(parts, starts, strict=True)]
        *tensors, means, deviations = zip(*found, strict=True)
        by_factor = ([torch.cat(own) for own in zip(*lists, strict=True)] for lists in (means, deviations))
        return Terms._make([*map(torch.cat, tensors), *by_factor])

    def draw_predictors(self, theta: Tensor, start: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """The rows' predictors `(count, n, d)` at `theta`, with effects from a normal law like that given the data."""
        loadings = self._loadings
        priors = self._priors(theta)
        predictors = self(theta, start=start).predictors[0]
        information = self.rows.information(predictors, self.conditions)
        values, axes = torch.linalg.eigh(information)
        roots = axes * values.clamp(min=0).sqrt()[:, None]
        pulls = loadings.pull_back((roots @ standard_normal(rng, count, *predictors.shape, 1))[..., 0])
        factors = zip(loadings.shapes, priors, strict=True)
        pulls += torch.cat(
            [(standard_normal(rng, count, *s) @ cholesky(prior).T).flatten(1) for s, prior in factors], 1
        )
        normal = Normal(loadings, information[None], priors)
        return predictors + loadings.times(torch.cat([normal.solve(pull[None]) for pull in pulls]))

    def information(self, theta: Tensor, terms: Terms) -> Tensor:
        """That `(k, k)` of the data at `theta`, where they have these `terms`, were their rows normal.

        It leaves out what the variances share with the coefficients, and what different factors' variances share.
        """
        loadings = self._loadings
        rows = self.rows.information(terms.predictors[0], self.conditions)
        # A group of nothing but zeros has next to no information at its mean, and yet its posterior is half as wide.
        totals = loadings.pull_back_variances(rows)
        priors = [prior.diagonal() for prior in self._priors(theta)]
        gains = [terms.deviations[number][0] ** -2 - prior for number, prior in zip(self._order, priors, strict=True)]
        ratios = (torch.cat([gain.flatten() for gain in gains]) / totals.clamp(min=1e-300))[loadings.places]
        factors = (ratios[:, None] * (loadings.values != 0)).amax(2).clamp(min=1).sqrt()
        return self.normal_information(theta, factors[:, :, None] * rows * factors[:, None])

    def normal_information(self, theta: Tensor, rows: Tensor) -> Tensor:
        """That `(k, k)` of the data at `theta`, were their rows normal with the information `rows` `(n, d, d)`."""
        coordinates = self.coordinates
        loadings = self._loadings
        mapping = self.design.mapping.take(self.design.patterns)
        priors = self._priors(theta)
        normal = Normal(loadings, rows[None], priors)
        columns = zip(torch.cat(mapping.designs, 1).T, mapping.owners, strict=True)
        crossed = torch.cat([loadings.pull_back((z[:, None] * rows[:, j])[None]) for z, j in columns])
        fixed = mapping.total(rows) - crossed @ torch.cat([normal.solve(row[None]) for row in crossed]).T

        random = 0 * identity(len(coordinates.random))
        for members, prior, posterior in zip(loadings.members, priors, normal.covariances()[0], strict=True):
            known = prior - prior @ posterior[0] @ prior
            changes = known[:, None] @ coordinates.derivatives[:, members][..., members]
            random += torch.einsum("gmab,gnba->mn", changes, changes) / 2
        order = torch.cat([coordinates.fixed, coordinates.random]).argsort()
        total = symmetric(torch.block_diag(fixed, random)[order][:, order])
        return total + (0.01 / coordinates.domain.reach(theta)).square().diag()

    @cached_property
    def _order(self) -> list[int]:
        """The factors' numbers, that with the most effects first."""
        pairs = zip(self.effects.factors, self.effects.members, strict=True)
        sizes = [len(factor.levels) * len(members) for factor, members in pairs]
        return sorted(range(len(sizes)), key=lambda number: -sizes[number])

    @cached_property
    def _loadings(self) -> Loadings:
        effects = self.effects
        sources = self.design.examples[self.design.patterns]
        values = identity(len(self.design.free))[:, effects.owners] * effects.columns[sources, None]
        groups = [effects.factors[number].groups[sources] for number in self._order]
        return Loadings(groups, [effects.members[number] for number in self._order], values)

    def _priors(self, theta: Tensor) -> list[Tensor]:
        covariance = self.coordinates.covariance(theta)
        covariance = covariance + (self.floor + 1e-6 * covariance.diagonal()).diag()
        return [inverse(covariance[members][:, members]) for members in self._loadings.members]

    def _terms(self, theta: Tensor, x: Tensor, start: Tensor | None) -> Terms:
        coordinates = self.coordinates
        loadings = self._loadings
        priors = self._priors(theta)
        predictors = coordinates.predictors(theta)[self.design.patterns]
        found = Integrand(self.rows, x, self.conditions, predictors, loadings, priors).integrate(self.nodes, start)
        means = loadings.split(found.means)

        scores = theta.new_zeros(*found.log_likelihoods.shape, len(theta))
        by_row = self.design.mapping.take(self.design.patterns).pull_back(found.row_scores)
        scores[..., coordinates.fixed] = torch.zeros_like(scores[..., coordinates.fixed]).index_add_(
            1, self.data.units, by_row
        )
        for members, prior, mean, posterior in zip(loadings.members, priors, means, found.covariances, strict=True):
            excess = prior @ (mean[..., :, None] * mean[..., None, :] + posterior) @ prior - prior
            own = torch.einsum("cgab,mab->cgm", excess, coordinates.derivatives[:, members][..., members]) / 2
            scores[..., coordinates.random] += own if len(priors) == 1 else own.sum(1, keepdim=True)

        deviations = [posterior.diagonal(dim1=2, dim2=3).sqrt() for posterior in found.covariances]
        back = [self._order.index(number) for number in range(len(priors))]
        predictors = predictors + loadings.times(found.means)
        by_factor = ([parts[place] for place in back] for parts in (means, deviations))
        return Terms(found.log_likelihoods, scores, found.row_scores, predictors, *by_factor)
