"""All the simulations of one inference object."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST, warn
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.priors.proposal import TruncatedNormal
from sbi_scorematch.simulation.table import Table, TrainingTable

__all__ = ["Batch", "Copying", "Proposal", "Replay", "Store", "WholeCopies", "as_proposal"]

Proposal = Prior | TruncatedNormal
COMPARED_ROWS = 16


def as_proposal(distribution: Any, dim: int) -> Proposal:
    """Wrap a user's proposal, which may be of any kind that a prior may."""
    if hasattr(distribution, "set_default_x"):
        raise TypeError(
            "proposal= takes a distribution, not one of sbi's posteriors. For a second round, draw theta from "
            "inference.build_estimator().estimate(x_o).proposal(), and pass that."
        )
    try:
        proposal = distribution if isinstance(distribution, TruncatedNormal) else Prior(distribution)
    except TypeError as error:
        raise TypeError(f"proposal= takes a distribution, as the prior does. {error}") from error
    if proposal.domain.dim != dim:
        raise ValueError(f"The proposal has {proposal.domain.dim} parameters, but the prior has {dim}.")
    return proposal


@dataclass(frozen=True)
class Replay:
    """One call of the simulator: at `theta` `(B, d)` and `patterns`, from a `seed` and any `uniforms` `(B, k)`.

    `valid` has the numbers of the rows that were kept.
    """

    theta: Tensor
    patterns: Tensor
    seed: int
    uniforms: Tensor | None
    valid: Tensor


@dataclass(frozen=True)
class Copying:
    """Says that N simulations are rows of copies of a whole data set of n rows, which random effects need.

    Attributes:
        effects: The `copies_digest` of their design.
        first: The number of the first copy.
        estimates: At which it and the next ones were drawn, `(C, k)`.
        places: Of the simulations, `(N,)`: n times the copy's number, plus the row's.
    """

    effects: str
    first: int
    estimates: Tensor
    places: Tensor


@dataclass(frozen=True)
class WholeCopies:
    """C copies of a data set: their `estimates` `(C, k)`, their rows' free parameters `(C, n, d)`, and `x`."""

    estimates: Tensor
    theta: Tensor
    x: Tensor

    def __len__(self) -> int:
        return len(self.estimates)

    def take(self, chosen: Tensor | slice) -> WholeCopies:
        """Some of them."""
        return WholeCopies(self.estimates[chosen], self.theta[chosen], self.x[chosen])


@dataclass(frozen=True)
class Batch:
    """Simulations that were added together.

    Attributes:
        table: With all the simulator's parameters.
        round: Its number.
        from_prior: Whether the parameters were drawn from the prior.
        covariates: The numbers `(N, q)` that were appended with them.
        design: If a fit under a design made them, its digest. They then serve only to resume that fit.
        patterns: Their patterns `(N,)` in that design.
        replay: What repeats the first of them, if their simulator can be seeded.
        copying: Where they lie in any copies of the data set.
        truncated: Whether any were dropped for holding NaN.
    """

    table: Table
    round: int
    from_prior: bool
    covariates: Tensor | None = None
    design: str | None = None
    patterns: Tensor | None = None
    replay: Replay | None = None
    copying: Copying | None = None
    truncated: bool = False

    @staticmethod
    def join(batches: Sequence[Batch]) -> Batch:
        """Stack batches of one design that have no covariates. The first describes the whole."""
        patterns = [batch.patterns for batch in batches if batch.patterns is not None]
        table = Table.join([batch.table for batch in batches])
        places = [batch.copying.places for batch in batches if batch.copying is not None]
        copying = batches[0].copying and replace(batches[0].copying, places=torch.cat(places))
        joined = replace(batches[0], table=table, patterns=torch.cat(patterns) if patterns else None, copying=copying)
        return replace(joined, truncated=any(batch.truncated for batch in batches))

    def for_training(self, failed: Tensor, proposal: Proposal) -> Batch:
        """With the table that score matching needs. `failed` has the parameters `(M, d)` of any dropped rows."""
        theta = self.table.theta
        table = TrainingTable(theta, self.table.x, proposal.log_prob_gradient(theta), proposal.domain, failed)
        return replace(self, table=table)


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

    def starts_with(self, other: Store, dim: int) -> bool:
        """Whether the first simulations here are all those of `other`."""
        if len(other) == 0 or len(other) > len(self) or other.event_shape != self.event_shape:
            return len(other) == 0
        own = self.since(0, dim)[0].take(slice(len(other)))
        theirs = other.since(0, dim)[0]
        return torch.equal(own.theta, theirs.theta) and np.array_equal(own.x, theirs.x, equal_nan=True)

    def require_shape(self, event_shape: tuple[int, ...] | None) -> None:
        """Refuse a simulator whose observations are unlike those already kept."""
        if self.event_shape not in (None, event_shape):
            raise ValueError(
                f"The simulator's observations have shape {event_shape}, but those appended before have shape "
                f"{self.event_shape}. Use a new StructuredScoreInference."
            )

    def first(self, rows: int) -> Table:
        """Those of the first `rows` simulations that belong to no design. Any covariates follow the values of x."""
        batches = self.leading(rows)
        _require_one_meaning_of_nan(batches)
        return Table.join([_with_covariates(batch) for batch in batches])

    def leading(self, rows: int) -> list[Batch]:
        """Their batches."""
        ends = itertools.accumulate(len(batch.table) for batch in self.batches)
        return _alike(
            [batch for batch, end in zip(self.batches, ends, strict=True) if end <= rows and not batch.design]
        )

    def of(self, design: str | None) -> list[Batch]:
        """The batches that a fit can resume from, under the design with this digest or under none."""
        return _alike([batch for batch in self.batches if batch.design == design and batch.covariates is None])

    def resumable(self, data: Data, budget: int | None) -> int:
        """The number of rows that a fit of `data` can resume from, which a `budget` has to include."""
        batches = self.of(data.design.digest if data.design else None)
        rows = sum(len(batch.table) for batch in batches)
        _require_one_meaning_of_nan(batches)
        gaps = any(batch.table.x.isnan().any() for batch in batches)
        if rows and (data.x.isnan().any() and not gaps if data.nan_is_outcome else gaps):
            raise ValueError(
                f"The stored simulations hold {'' if gaps else 'no '}NaN, so they seem to be made with another "
                "missing=. Pass the same as before, or omit resume=True."
            )
        if budget is not None and budget < rows:
            raise ValueError(
                f"With resume=True, num_simulations is the total, and {rows:,} simulations are stored already. Pass "
                "at least that many."
            )
        if len(self) and not rows:
            warn("The stored simulations were for other covariates, formulas, gaps or fixed values, and go unused.")
        return rows

    @property
    def has_plain_rows(self) -> bool:
        """Whether any rows belong to no design and have no covariates."""
        return bool(self.of(None))

    def since(self, starting_round: int, dim: int) -> tuple[Table, Tensor]:
        """The simulations of this and later rounds, and which of them were drawn from the prior."""
        batches = [batch for batch in self.batches if batch.round >= starting_round]
        empty = Table(torch.empty(0, dim, **HOST), torch.empty(0, *self.event_shape or (), device="cpu"))
        flags = np.repeat(
            [batch.from_prior for batch in batches], np.array([len(batch.table) for batch in batches], int)
        )
        return Table.join([empty, *(batch.table for batch in batches)]), torch.from_numpy(flags.astype(bool))

    def add(self, table: Table, design: str | None, patterns: Tensor | None) -> None:
        """Keep `table` for the record, in the current round."""
        self.batches.append(Batch(table, self.last_round, False, None, design, patterns))

    def add_for_training(self, batch: Batch, failed: Tensor, proposal: Proposal) -> TrainingTable:
        """Keep `batch.for_training` in the round of its `proposal`, which is a new round if the proposal is new."""
        table = batch.table
        support = proposal.domain
        lower = support.lower - 1e-6 * support.lower.abs()
        upper = support.upper + 1e-6 * support.upper.abs()
        outside = (table.theta < lower) | (table.theta > upper)
        if outside.any():
            raise ValueError(
                f"Row {int(outside.nonzero()[0, 0])} of theta lies outside the proposal's support. Pass the "
                "proposal that these parameters were drawn from."
            )
        trainable = self._trainable()
        same = (earlier.round for earlier, old in trainable if _drawn_from(old, proposal))
        number = next(same, self.last_round + bool(trainable))
        self.batches.append(replace(batch.for_training(failed, proposal), round=number))
        return cast(TrainingTable, self.batches[-1].table)

    def recovered(self, prior: Prior) -> Store:
        """The same, with draws from the `prior` ready for training, which a killed fit's chunks are not."""
        return Store(
            [
                batch.for_training(batch.table.theta[:0], prior)
                if batch.from_prior and not isinstance(batch.table, TrainingTable)
                else batch
                for batch in self.batches
            ]
        )

    @property
    def last_round(self) -> int:
        """The number of the newest round."""
        return max((batch.round for batch in self.batches), default=0)

    def latest_round(self) -> tuple[int, TrainingTable]:
        """The number and the pooled table of the round that was added to last."""
        trainable = self._trainable()
        if not trainable:
            raise ValueError("There are no simulations to train on. Call append_simulations(theta, x) first.")
        number = trainable[-1][0].round
        tables = [table for batch, table in trainable if batch.round == number]
        joined = Table.join([_with_covariates(batch) for batch, _ in trainable if batch.round == number])
        gradient = torch.cat([table.gradient for table in tables])
        return number, TrainingTable(
            joined.theta, joined.x, gradient, tables[0].support, torch.cat([table.failed for table in tables])
        )

    def _trainable(self) -> list[tuple[Batch, TrainingTable]]:
        return [(batch, batch.table) for batch in _alike(self.batches) if isinstance(batch.table, TrainingTable)]


def _alike(batches: list[Batch]) -> list[Batch]:
    """Those with covariates, if any has them; and none that repeats another, as the fits of one seed do."""
    with_covariates = [batch for batch in batches if batch.covariates is not None]
    distinct: list[Batch] = []
    for batch in with_covariates or batches:
        table = batch.table
        same = (other.table.x for other in distinct if other.table.theta.equal(table.theta))
        if not any(np.array_equal(x, table.x, equal_nan=True) for x in same):
            distinct.append(batch)
    return distinct


def _require_one_meaning_of_nan(batches: list[Batch]) -> None:
    if any(batch.truncated for batch in batches) and any(batch.table.x.isnan().any() for batch in batches):
        raise ValueError(
            'Some stored simulations keep NaN, as with missing="outcome", and others dropped it, as with '
            "exclude_invalid_x=True. Those are two models, so use a new StructuredScoreInference for each."
        )


def _with_covariates(batch: Batch) -> Table:
    if batch.covariates is None:
        return batch.table
    return Table(batch.table.theta, torch.cat([batch.table.x.flatten(1).double(), batch.covariates], 1))


def _drawn_from(table: TrainingTable, proposal: Proposal) -> bool:
    """Compare by support and density, because each call of `result.proposal()` makes a new object."""
    old = table.support
    new = proposal.domain
    return (
        torch.equal(old.lower, new.lower)
        and torch.equal(old.upper, new.upper)
        and torch.allclose(
            table.gradient[:COMPARED_ROWS] * old.scale,
            proposal.log_prob_gradient(table.theta[:COMPARED_ROWS]) * old.scale,
            atol=1e-4,
        )
    )
