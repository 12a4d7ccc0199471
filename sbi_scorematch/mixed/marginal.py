"""The marginal log-likelihood of each group, and its score, from the surface."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import identity
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.mixed.coordinates import Coordinates
from sbi_scorematch.mixed.integral import Groups
from sbi_scorematch.simulation.table import group_sums

__all__ = ["GroupTerms", "Marginal"]


class GroupTerms(NamedTuple):
    """Each group's log-likelihood `(G,)` and score `(G, k)`; its effects' posterior `means` and `covariances`."""

    heights: Tensor
    scores: Tensor
    means: Tensor
    covariances: Tensor


@dataclass(frozen=True)
class Marginal:
    """The likelihood of data sets with the design of `data`, as a function of the natural estimates.

    Attributes:
        data: n rows in G groups.
        surface: The log-likelihood of a row.
        row_information: That `(d, d)` of a typical row about its predictors. It only guides the searches.
    """

    data: Data
    likelihood: LearnedLikelihood
    row_information: Tensor

    @cached_property
    def coordinates(self) -> Coordinates:
        """Of the estimates."""
        assert self.data.design is not None
        return Coordinates.of(self.data.design)

    @cached_property
    def patterns(self) -> Patterns:
        """Those of the rows, without their effects. Each lies within one group."""
        return Patterns.of(self.data, self.likelihood.domain)

    @cached_property
    def labels(self) -> Tensor:
        """The rows' groups, `(n,)`."""
        return self.coordinates.effects.groups[self._sources]

    @cached_property
    def columns(self) -> Tensor:
        """The rows' factors `(n, q)` on their effects."""
        return self.coordinates.effects.columns[self._sources]

    @property
    def count(self) -> int:
        """G."""
        return len(self.coordinates.effects.levels)

    def __call__(self, natural: Tensor, x: Tensor | None = None) -> GroupTerms:
        """The terms of the data; or those of the C G groups of C copies `x` `(C n, ...)`."""
        x, coordinates, size = self.data.x if x is None else x, self.coordinates, len(self.data)
        copies, own = len(x) // size, self.patterns.rows
        mapping, box = self.patterns.mapping.take(own), self.patterns.domain
        predictors = mapping.predictors(natural[coordinates.fixed]) + mapping.offsets
        factor, back = self._units
        # The derivatives of the rows' predictors in the effects, in their groups' own units.
        loadings = coordinates.effects.shifts(back[self.labels], self.columns[:, None], box.dim)

        def rows(numbers: Tensor, effects: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            mine = loadings[places := numbers % size]
            wanted = mapping.unlinked(predictors[places] + (mine * effects[..., None]).sum(1))
            theta = box.clamp(wanted)
            heights, scores = self.likelihood.slopes(theta, x[numbers], self.patterns.conditions[own[places]])
            # Beyond the prior a row's parameters stay on its bound, and a gentle slope leads back.
            beyond = ((wanted - theta) / box.scale).asinh()
            scores = scores.where(beyond == 0, -2 * beyond / beyond.cosh() / box.scale) * mapping.slopes(wanted)
            return heights - beyond.square().sum(1), (mine * scores[:, None]).sum(2), scores

        labels = (self.labels + self.count * torch.arange(copies, device="cpu")[:, None]).flatten()
        covariance, information = factor.mT @ coordinates.covariance(natural) @ factor, back @ self._within @ back.mT
        found = Groups(rows, labels, covariance.repeat(copies, 1, 1), information.repeat(copies, 1, 1)).integrate()

        factor, back = factor.repeat(copies, 1, 1), back.repeat(copies, 1, 1)
        fixed = mapping.pull_back(found.row_scores.unflatten(0, (copies, size))).flatten(0, 1)
        random = factor @ found.covariance_scores @ factor.mT * (2 - identity(len(factor[0])))
        scores = coordinates.join(group_sums(fixed, labels, len(factor)), random)
        return GroupTerms(
            found.heights, scores, (found.means[:, None] @ back)[:, 0], back.mT @ found.covariances @ back
        )

    def information(self, natural: Tensor) -> Tensor:
        """That `(k, k)` of all groups, were each row normal with the typical information."""
        coordinates, mapping = self.coordinates, self.patterns.mapping.take(self.patterns.rows)
        covariance, within = coordinates.covariance(natural), self._within
        shrinkage = torch.linalg.inv(identity(len(covariance)) + within @ covariance)
        pairs = zip(self.columns.T, self.row_information[coordinates.effects.owners], strict=True)
        crossed = torch.stack(
            [group_sums(mapping.pull_back(z[:, None] * row), self.labels, self.count) for z, row in pairs], 1
        )
        fixed = mapping.total(self.row_information.expand(len(self.data), -1, -1))
        fixed -= crossed.flatten(0, 1).T @ (covariance @ shrinkage @ crossed).flatten(0, 1)
        changes = (shrinkage @ within)[:, None] @ coordinates.derivatives
        order = torch.cat([coordinates.fixed, coordinates.random]).argsort()
        return torch.block_diag(fixed, torch.einsum("gmab,gnba->mn", changes, changes) / 2)[order][:, order]

    def given(self, effects: Tensor) -> Data:
        """The data as a plain regression, in which the groups have these `effects` `(G, q)`."""
        design, own = self.coordinates.design, self.coordinates.effects
        values = torch.cat([effects, 0 * effects[:1]])[own.groups]
        rows = replace(design.rows, offsets=design.rows.offsets + own.shifts(values, own.columns, len(design.free)))
        return replace(self.data, design=replace(design, rows=rows, effects=None))

    @cached_property
    def _sources(self) -> Tensor:
        return self.coordinates.design.examples[self.patterns.rows]

    @cached_property
    def _within(self) -> Tensor:
        """Each group's information `(G, q, q)` about its effects."""
        owners, squares = self.coordinates.effects.owners, self.columns[:, :, None] * self.columns[:, None]
        return group_sums(squares, self.labels, self.count) * self.row_information[owners][:, owners]

    @cached_property
    def _units(self) -> tuple[Tensor, Tensor]:
        """The factors `(G, q, q)` of that, with a little added, and their inverses."""
        factor = torch.linalg.cholesky(self._within + self.coordinates.units.pow(-2).diag())
        return factor, torch.linalg.inv(factor)
