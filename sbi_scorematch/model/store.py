"""All the simulations of one inference object, and a simulator that fills it within a budget."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST
from sbi_scorematch.model.priors.prior import Prior
from sbi_scorematch.model.priors.proposal import TruncatedNormal
from sbi_scorematch.model.simulators.simulator import MAX_PROBE_SIMULATIONS, Simulator
from sbi_scorematch.model.table import Table, TrainingTable, group_labels

__all__ = ["BudgetedSimulator", "Proposal", "Store", "as_proposal"]

Proposal = Prior | TruncatedNormal
COMPARED_ROWS = 16


def as_proposal(distribution: Any, dim: int) -> Proposal:
    """Wrap a user's proposal, which may be of any kind that a prior may."""
    try:
        proposal = distribution if isinstance(distribution, TruncatedNormal) else Prior(distribution)
    except TypeError as error:
        raise TypeError(f"proposal= takes a distribution, as the prior does. {error}") from error
    if proposal.domain.dim != dim:
        raise ValueError(f"The proposal has {proposal.domain.dim} parameters, but the prior has {dim}.")
    return proposal


@dataclass(frozen=True)
class Batch:
    """Simulations that were added together."""

    table: Table
    round: int
    from_prior: bool


@dataclass
class Store:
    """Simulations in the order of their arrival. Those from one proposal share a round."""

    batches: list[Batch] = field(default_factory=list)

    @property
    def event_shape(self) -> tuple[int, ...] | None:
        """The shape of one observation, once there is one."""
        return tuple(self.batches[0].table.x.shape[1:]) if self.batches else None

    def __len__(self) -> int:
        return sum(len(batch.table) for batch in self.batches)

    def require_shape(self, event_shape: tuple[int, ...] | None) -> None:
        """Refuse a simulator whose observations are unlike those already kept."""
        if self.event_shape not in (None, event_shape):
            raise ValueError(
                f"The simulator's observations have shape {event_shape}, but those appended before have shape "
                f"{self.event_shape}. Use a new StructuredScoreInference."
            )

    def first(self, rows: int) -> Table:
        """The first `rows` simulations."""
        return Table.join([batch.table for batch in self.batches]).take(slice(rows))

    def since(self, starting_round: int, dim: int) -> tuple[Table, Tensor]:
        """The simulations of this and later rounds, and which of them were drawn from the prior."""
        batches = [batch for batch in self.batches if batch.round >= starting_round]
        empty = Table(torch.empty(0, dim, **HOST), torch.empty(0, *self.event_shape or (), device="cpu"))
        flags = np.repeat(
            [batch.from_prior for batch in batches], np.array([len(batch.table) for batch in batches], int)
        )
        return Table.join([empty, *(batch.table for batch in batches)]), torch.from_numpy(flags.astype(bool))

    def add(self, table: Table) -> None:
        """Keep `table` for the record, in the current round."""
        self.batches.append(Batch(table, self._last_round(), from_prior=False))

    def add_for_training(self, table: Table, failed: Tensor, proposal: Proposal, *, from_prior: bool) -> TrainingTable:
        """Keep `table` in the round of its `proposal`, which is a new round if the proposal is new.

        `failed` holds the parameters `(M, d)` of the rows that were dropped as invalid.
        """
        support = proposal.domain
        lower, upper = support.lower - 1e-6 * support.lower.abs(), support.upper + 1e-6 * support.upper.abs()
        outside = (table.theta < lower) | (table.theta > upper)
        if outside.any():
            raise ValueError(
                f"Row {int(outside.nonzero()[0, 0])} of theta lies outside the proposal's support. Pass the "
                "proposal that these parameters were drawn from."
            )
        table = TrainingTable(table.theta, table.x, proposal.log_prob_gradient(table.theta), support, failed)
        trainable = self._trainable()
        same = (batch.round for batch, old in trainable if _drawn_from(old, proposal))
        self.batches.append(Batch(table, next(same, self._last_round() + bool(trainable)), from_prior))
        return table

    def _last_round(self) -> int:
        return max((batch.round for batch in self.batches), default=0)

    def latest_round(self) -> tuple[int, TrainingTable]:
        """The number and the pooled table of the round that was added to last."""
        trainable = self._trainable()
        if not trainable:
            raise ValueError("There are no simulations to train on. Call append_simulations(theta, x) first.")
        number = trainable[-1][0].round
        tables = [table for batch, table in trainable if batch.round == number]
        joined, gradient = Table.join(tables), torch.cat([table.gradient for table in tables])
        return number, TrainingTable(
            joined.theta, joined.x, gradient, tables[0].support, torch.cat([table.failed for table in tables])
        )

    def _trainable(self) -> list[tuple[Batch, TrainingTable]]:
        return [(batch, batch.table) for batch in self.batches if isinstance(batch.table, TrainingTable)]


def _drawn_from(table: TrainingTable, proposal: Proposal) -> bool:
    """Compare by support and density, because each call of `result.proposal()` makes a new object."""
    old, new = table.support, proposal.domain
    return (
        torch.equal(old.lower, new.lower)
        and torch.equal(old.upper, new.upper)
        and torch.allclose(
            table.gradient[:COMPARED_ROWS] * old.scale,
            proposal.log_prob_gradient(table.theta[:COMPARED_ROWS]) * old.scale,
            atol=1e-4,
        )
    )


class BudgetedSimulator:
    """Simulates for one fit, never beyond `budget`, and keeps every finished row in `store`.

    Attributes:
        remaining: The simulations still allowed. The probe's allowance is set aside whether or not it is
            used, so that a second fit with the same seed repeats the first.
        noise_columns: The random numbers in a row, if `quasi_random` noise is wanted and can be supplied; else zero.
    """

    def __init__(
        self, simulator: Simulator, budget: int, store: Store, rng: np.random.Generator, *, quasi_random: bool = False
    ) -> None:
        self.simulator, self.store, self.rng, self.prior = simulator, store, rng, simulator.prior
        self.remaining = budget - MAX_PROBE_SIMULATIONS
        self.noise_columns = simulator.noise_columns if quasi_random else 0

    def draw(self, proposal: Proposal, count: int) -> Tensor:
        """Draw `(count, d)` parameters that the simulator's precision can represent."""
        if isinstance(proposal, Prior):
            return proposal.sample(count, self.rng)
        return self.prior.representable(proposal.draw(count, self.rng))

    def __call__(self, theta: Tensor, proposal: Proposal | None = None, uniforms: Tensor | None = None) -> Table:
        """Simulate one observation at each row of `theta`; with its `proposal` the table can be trained on."""
        theta = self.prior.representable(theta[: self.remaining])
        self.remaining -= len(theta)
        finished: list[Table] = []
        failed = theta[:0]
        try:
            table = Table(
                *self.simulator.run(
                    theta,
                    self.rng,
                    lambda theta, x, rows: finished.append(Table(theta, x)),
                    allow_empty=proposal is None,
                    uniforms=uniforms,
                )
            )
            if proposal is not None and len(table) < len(theta):
                labels = group_labels(torch.cat([theta, table.theta]))
                failed = theta[~torch.isin(labels[: len(theta)], labels[len(theta) :])]
        finally:
            if finished and proposal is None:
                self.store.add(Table.join(finished))
            elif finished and proposal is not None:
                table = self.store.add_for_training(
                    Table.join(finished), failed, proposal, from_prior=proposal is self.prior
                )
        return table
