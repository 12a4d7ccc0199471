"""A trained network with its simulations: what is known about the score before any data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import covariance_of, host, quadratic_form, thinned
from sbi_scorematch.estimation.equation import local_metric, regularised
from sbi_scorematch.score.config import TrainingConfig
from sbi_scorematch.score.network import ScoreNetwork
from sbi_scorematch.score.training import History, train_score
from sbi_scorematch.simulation.domain import Domain
from sbi_scorematch.simulation.table import Table, TrainingTable

__all__ = ["Reference", "Span", "train_reference"]

TAIL = 1e-3  # The share of the parameters, on each side, that is too sparse to count as trained on.
MARGIN = 0.15  # In proposal deviations; lets a uniform proposal's region reach its bounds.


@dataclass(frozen=True)
class Span:
    """The extent of a training table.

    Attributes:
        low: The lower edges of its whitened parameters, `(d,)`.
        high: Their upper edges, `(d,)`.
        radius: Their largest norm.
        least: The smallest value of each column of x, `(p,)`.
        most: The largest, `(p,)`.
        rows: The table's length.
    """

    low: Tensor
    high: Tensor
    radius: float
    least: Tensor
    most: Tensor
    rows: int

    @classmethod
    def of(cls, table: Table, network: ScoreNetwork) -> Span:
        """Measure `table` in the coordinates of `network`."""
        u, columns = network.whitener(thinned(table.theta, 20_000)), table.x.flatten(1)
        low, high = u.quantile(u.new_tensor([TAIL, 1 - TAIL]), dim=0)
        radius = float(u.norm(dim=1).max()) + MARGIN
        return cls(low - MARGIN, high + MARGIN, radius, host(columns.amin(0)), host(columns.amax(0)), len(table))


@dataclass(frozen=True)
class Reference:
    """The outcome of training.

    Attributes:
        network: The trained and debiased score.
        table: The round's simulations.
        unseen: The numbers of the rows that neither training nor debiasing has seen.
        span: The extent of all the round's simulations.
        domain: The prior's support.
        history: The training curves.
    """

    network: ScoreNetwork
    table: Table
    unseen: Tensor
    span: Span
    domain: Domain
    history: History

    @cached_property
    def held_out(self) -> Table:
        """The unseen simulations."""
        return self.table.take(self.unseen)

    @cached_property
    def all_scores(self) -> Tensor:
        """Every row's score at its own parameter, `(N, d)`."""
        return self.network.scores(self.table.theta, self.network.encode(self.table.x))

    @cached_property
    def _scores(self) -> Tensor:
        return self.network.scores(self.held_out.theta, self.network.encode(self.held_out.x))

    def excess(self, theta: Tensor) -> Tensor:
        """How far `theta` `(..., d)` lies beyond the region that was trained on, in proposal deviations."""
        u = self.network.whitener(theta)
        beyond = torch.maximum(self.span.low - u, u - self.span.high).amax(-1)
        return beyond.maximum(u.norm(dim=-1) - self.span.radius)

    def recentred(self, theta: Tensor, flat: Tensor) -> Tensor:
        """Bring a root that wandered on noise along the `flat` directions back to where the simulations are."""
        reach = self.domain.reach(theta)
        return self.domain.clamp(theta + reach * (flat @ flat.T @ ((self.network.whitener.centre - theta) / reach)))

    def near(self, theta: Tensor, metric: Tensor, count: int) -> Table:
        """The `count` held-out simulations nearest to `theta`, nearest first."""
        distances = quadratic_form(self.held_out.theta - theta, metric)
        return self.held_out.take(distances.topk(min(count, len(distances)), largest=False).indices)

    def information(self, theta: Tensor) -> Tensor:
        """The score's covariance near `theta`: a lower estimate of one observation's information."""
        count, reach = 200 + 40 * len(theta), self.domain.reach(theta)
        apart = (self._whitened - self.network.whitener(theta).float()).norm(dim=1)
        around = apart.topk(min(8 * count, len(apart)), largest=False).indices
        # The first pass tells which rows are near in the sense that matters.
        first = regularised(covariance_of(self._scores[around[:count]]), reach)
        distances = quadratic_form(self.held_out.theta[around] - theta, local_metric(first, self.domain, theta))
        return regularised(covariance_of(self._scores[around[distances.argsort()[:count]]]), reach)

    @cached_property
    def _whitened(self) -> Tensor:
        return self.network.whitener(self.held_out.theta).float()


def train_reference(
    network: ScoreNetwork,
    table: TrainingTable,
    domain: Domain,
    config: TrainingConfig,
    rng: np.random.Generator,
    advance: Callable[[float], object],
) -> Reference:
    """Train `network` on `table` in place; the other arguments are those of `train_score`."""
    history, unseen = train_score(network, table, config, rng, advance)
    return Reference(network, Table(table.theta, table.x), unseen, Span.of(table, network), domain, history)
