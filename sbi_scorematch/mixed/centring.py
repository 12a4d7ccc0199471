"""Simulate copies of the groups, to measure the level, the variance and the slope of their scores.

That removes the bias of the surface and of the integral alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, identity, inverse, normal_draws, standard_normal
from sbi_scorematch.fit.plan import design_spread
from sbi_scorematch.mixed.marginal import Marginal
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.table import group_sums

__all__ = ["Central", "Copier", "Slope"]

BATCH_ROWS, BATCH_VALUES = 100_000, 4_000_000  # Of the copies that are integrated at once; and of their rows' scores.
SHAPE_ROWS, LEAST_SHAPE_COPIES = 200_000, 4
WIDTH = 2.0  # Of a pair's changes, over those of a plain window. A pair cancels the means' curvature.
MAX_REACH = 0.3  # Of their deviation, in the prior's reach.


class Central(NamedTuple):
    """C copies at one estimate.

    Attributes:
        scores: `(C, G, k)`.
        shapes: The `Copier.shapes` of the first few, `(c, G, K)`.
        x: The rows of those.
        outside: For each parameter `(d,)`, the share of the rows in which the effects took it beyond the prior.
    """

    scores: Tensor
    shapes: Tensor
    x: Tensor
    outside: Tensor

    @property
    def errors(self) -> Tensor:
        """The scores less their groups' means, with their full variance."""
        return (self.scores - self.scores.mean(0)) * (len(self.scores) / (len(self.scores) - 1)) ** 0.5

    @property
    def covariance(self) -> Tensor:
        """That `(k, k)` of a group's score, on average."""
        errors = self.errors.flatten(0, 1)
        covariance = errors.T @ errors / len(errors)
        return covariance + torch.diag(1e-9 * covariance.diagonal() + 1e-30)


class Slope(NamedTuple):
    """The Jacobian `(k, k)` of a group's mean score, as `measured` and as it is `used`.

    Its rows have the covariance `leverage` `(k, k)`, each times its entry of the `noise` `(k, k)` of one pair.
    """

    measured: Tensor
    used: Tensor
    leverage: Tensor
    noise: Tensor


@dataclass(frozen=True)
class Copier:
    """Simulates data sets near the `natural` estimates, and takes the `marginal`'s scores at those."""

    marginal: Marginal
    natural: Tensor
    simulate: BudgetedSimulator

    def central(self, copies: int) -> Central:
        """So many `copies` at the estimate itself."""
        marginal, scores, shapes, rows, outside = self.marginal, [], list[Tensor](), list[Tensor](), []
        for count in self._batches(copies):
            x, theta = self._data_sets(self.natural.expand(count, marginal.count, -1), self._noise(count))
            terms, box = marginal(self.natural, x), marginal.patterns.domain
            scores.append(terms.scores.unflatten(0, (count, -1)))
            outside.append(((theta < box.lower) | (theta > box.upper)).double().mean(0))
            if sum(map(len, shapes)) < max(SHAPE_ROWS // len(marginal.data), LEAST_SHAPE_COPIES):
                shapes, rows = [*shapes, self.shapes(x, terms.means)], [*rows, x]
        return Central(torch.cat(scores), torch.cat(shapes), torch.cat(rows), torch.stack(outside).mean(0))

    def slope(self, pairs: int, covariance: Tensor) -> Slope:
        """From so many `pairs` of copies. Each group gets opposite changes of the estimates, and the same noise.

        By the information identity the slope is the scores' `covariance`. What departs from that counts as far as it
        stands out from its noise.
        """
        marginal, coordinates, changes, differences = self.marginal, self.marginal.coordinates, [], []
        spread, reach = WIDTH * design_spread(2 * pairs * marginal.count), coordinates.domain.reach(self.natural)
        window = inverse(covariance / spread**2 + (MAX_REACH * reach).pow(-2).diag())
        for count in self._batches(pairs):
            noise = self._noise(count)
            moves = normal_draws(self.simulate.rng, window, count * marginal.count).unflatten(0, (count, -1))
            points = [coordinates.possible(self.natural + side * moves) for side in (1, -1)]
            scores = [marginal(self.natural, self._data_sets(point, noise)[0]).scores for point in points]
            changes.append((points[0] - points[1]).flatten(0, 1))
            differences.append(scores[0] - scores[1])
        change, difference = torch.cat(changes), torch.cat(differences)
        leverage = inverse(change.T @ change + 1e-6 * inverse(inverse(window)))
        measured = difference.T @ change @ leverage
        errors = difference - change @ measured.T
        noise = errors.T @ errors / max(len(errors) - len(measured), 1)

        whiten = inverse(factor := cholesky(covariance))
        excess, own = whiten @ measured @ whiten.T - identity(len(factor)), identity(len(factor)) > 0
        variances = torch.outer((whiten @ noise @ whiten.T).diagonal(), (whiten @ leverage @ whiten.T).diagonal())
        squares = excess.square() / variances
        squares = squares.where(own, squares[~own].mean())
        kept = (1 - 1 / squares).nan_to_num(0.0).clamp(min=0)
        return Slope(measured, covariance + factor @ (kept * excess) @ factor.T, leverage, noise)

    def shapes(self, x: Tensor, effects: Tensor) -> Tensor:
        """For copies `x` whose groups have these `effects` `(C G, q)`, the sums `(C, G, K)` of the surface's scores
        for its own shape. Under a wrong model they depart from their simulated means."""
        marginal, effects = self.marginal, effects.unflatten(0, (-1, self.marginal.count))
        theta = marginal.patterns.domain.clamp(self._parameters(self.natural.expand(*effects.shape[:2], -1), effects))
        conditions = marginal.patterns.conditions[marginal.patterns.rows].repeat(len(effects), 1)
        values = marginal.likelihood.shape_scores(theta, x, conditions)[1].double().unflatten(0, (len(effects), -1))
        return group_sums(values.transpose(0, 1), marginal.labels, marginal.count).transpose(0, 1)

    def _batches(self, copies: int) -> list[int]:
        rows = min(BATCH_ROWS, BATCH_VALUES // max(len(self.natural), self.marginal.data.x[0].numel()))
        size = max(rows // len(self.marginal.data), 1)
        return [min(size, copies - done) for done in range(0, copies, size)]

    def _noise(self, copies: int) -> Tensor:
        return standard_normal(self.simulate.rng, copies, self.marginal.count, len(self.marginal.coordinates.units))

    def _parameters(self, natural: Tensor, effects: Tensor) -> Tensor:
        """Those `(C n, d)` of the rows, whose groups have their own estimates `(C, G, k)` and `effects` `(C, G, q)`."""
        marginal, coordinates = self.marginal, self.marginal.coordinates
        mapping = marginal.patterns.mapping.take(marginal.patterns.rows)
        parts = natural[..., coordinates.fixed][:, marginal.labels] * torch.cat(mapping.designs, 1)
        shifts = coordinates.effects.shifts(effects[:, marginal.labels], marginal.columns, len(mapping.links))
        return mapping.unlinked(shifts.index_add_(2, mapping.owners, parts) + mapping.offsets).flatten(0, 1)

    def _data_sets(self, natural: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Rows `(C n, ...)` whose groups have the standard effects `noise`, and the parameters that they ask for."""
        patterns, effects = self.marginal.patterns, (self.marginal.coordinates.root(natural) @ noise[..., None])[..., 0]
        theta = self._parameters(natural, effects)
        return self.simulate.every_row(patterns.domain.clamp(theta), patterns.rows.repeat(len(noise))), theta
