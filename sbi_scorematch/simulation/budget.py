"""A simulator that serves one fit: within its budget, under its design, and keeping every finished row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST
from sbi_scorematch.inputs.design import Design
from sbi_scorematch.priors.prior import PartialPrior, Prior
from sbi_scorematch.simulation.simulator import MAX_PROBE_SIMULATIONS, Simulator
from sbi_scorematch.simulation.store import Batch, Copying, Proposal, Replay, Store, WholeCopies
from sbi_scorematch.simulation.table import PatternTable, Table, TrainingTable, group_labels

__all__ = ["BudgetedSimulator"]

LEAST_STEPS = 10  # Of the precision, that the parameters of one request must span.


class BudgetedSimulator:
    """Simulates never beyond `budget`, and keeps every finished row in `store`.

    Args:
        simulator: After its probe.
        budget: With `resume`, it includes the rows that are stored for the same design.
        store: Where rows go.
        rng: The source of all randomness.
        design: The data's. Parameters are then the free ones.
        resume: Whether the stored rows serve the fit.
        quasi_random: Whether Sobol noise is wanted.
        on_rows: Told the number of rows of each finished chunk, and the rows that remain after it. Zero rows
            announce a request.

    Attributes:
        earlier: The stored batches that the fit resumes from, and the copies that it has added.
        on_chunk: Told each finished chunk.
        remaining: The simulations still allowed. The probe's allowance is set aside whether or not it is
            used, so that a second fit with the same seed repeats the first.
        noise_columns: The random numbers in a row, if `quasi_random` noise is wanted and can be supplied; else zero.
    """

    def __init__(
        self,
        simulator: Simulator,
        budget: int,
        store: Store,
        rng: np.random.Generator,
        *,
        design: Design | None = None,
        resume: bool = False,
        quasi_random: bool = False,
        on_rows: Callable[[int, int], None] = lambda rows, remaining: None,
    ) -> None:
        self.simulator = simulator
        self.store = store
        self.rng = rng
        self.design = design
        self.on_rows = on_rows
        self.prior = simulator.prior if design is None else PartialPrior(simulator.prior, design.free)
        self.earlier = store.of(design.digest if design else None) if resume else []
        stored = sum(len(batch.table) for batch in self.earlier)
        self._requested, self._valid = 0, [_zeros(0)]  # The last request's size, and the numbers of its valid rows.
        self.on_chunk: Callable[[Batch], None] = lambda chunk: None
        self.remaining = max(budget - stored - MAX_PROBE_SIMULATIONS, 0)
        self.noise_columns = simulator.noise_columns if quasi_random and (design is None or len(design) == 1) else 0

    def stored(self, *, copies: bool = True) -> PatternTable:
        """The rows that the fit resumes from, with or without its whole `copies`; none if it starts afresh."""
        return self._observed([batch for batch in self.earlier if copies or not self._is_copy(batch)])

    def draw(self, proposal: Proposal, count: int) -> Tensor:
        """Draw `(count, d)` parameters that the simulator's precision can represent."""
        if isinstance(proposal, Prior):
            return proposal.sample(count, self.rng)
        return self.prior.representable(proposal.draw(count, self.rng))

    def for_training(self, theta: Tensor, patterns: Tensor, proposal: Proposal) -> tuple[PatternTable, TrainingTable]:
        """As `patterns`, with the same rows as score matching needs them."""
        theta = self._affordable(theta)
        rows = self.patterns(theta, patterns, proposal)
        gradient = proposal.log_prob_gradient(rows.theta)
        failed = _failed(theta, rows.theta)
        return rows, TrainingTable(rows.theta, rows.x, gradient, proposal.domain, failed)

    def patterns(
        self,
        theta: Tensor,
        patterns: Tensor,
        proposal: Proposal | None = None,
        uniforms: Tensor | None = None,
        copying: Copying | None = None,
    ) -> PatternTable:
        """Simulate one observation of each of `patterns` `(N,)` at its row of `theta`."""
        theta = self._affordable(theta)
        patterns = patterns[: self.remaining]
        full = self.complete(theta)
        design = self.design
        chunks = list[Batch]()
        complete = False
        digest, from_prior = (None, proposal is self.prior) if design is None else (design.digest, False)
        number = self.store.last_round
        self.remaining = self.remaining - len(theta)
        self._requested = len(theta)
        self._valid = [_zeros(0)]

        def keep(points: Tensor, x: Tensor, rows: Tensor, span: slice, seed: int) -> None:
            replay = None
            if not chunks and self.simulator.reproducible:
                noise = None if uniforms is None else uniforms[span].clone()
                replay = Replay(full[span].clone(), patterns[span].clone(), seed, noise, rows - span.start)
            own = None if design is None else patterns[rows]
            self._valid.append(rows)
            places = copying and replace(copying, places=copying.places[rows])
            truncated = len(rows) < span.stop - span.start and not self.simulator.nan_is_outcome
            chunks.append(Batch(Table(points, x), number, from_prior, None, digest, own, replay, places, truncated))
            self.on_chunk(chunks[-1])
            self.on_rows(len(rows), self.remaining + len(theta) - int(rows[-1]) - 1)

        self.on_rows(0, self.remaining + len(theta))
        try:
            covariates = self.conditions(patterns)
            allow_empty = proposal is None
            self.simulator.run(full, self.rng, keep, allow_empty=allow_empty, uniforms=uniforms, covariates=covariates)
            complete = True
        finally:
            if chunks:
                chunks = [Batch.join(chunks)]
                self._store(chunks[0], proposal, theta if complete else chunks[0].table.theta)
        return self._observed(chunks)

    @property
    def cost(self) -> float:
        """Generously, the simulations that one valid row takes."""
        valid = sum(map(len, self._valid))
        return 1.0 if valid == self._requested else (self._requested / max(valid, 1)) ** 1.5

    def add_copies(self, theta: Tensor, estimates: Tensor) -> None:
        """Simulate copies of the data set with the parameters `theta` `(C, n, d)`, which `estimates` `(C, k)` gave.

        An invalid row is simulated again, while the budget lasts.
        """
        design = self.design
        assert design is not None and design.effects is not None
        first = max((own.first + len(own.estimates) for own in self._copyings(self.store.batches)), default=0)
        size = theta.shape[1]
        missing = torch.arange(len(theta) * size, device="cpu")
        while len(missing) and self.remaining:
            copying = Copying(design.copies_digest, first, estimates, first * size + missing)
            if len(self.patterns(theta.flatten(0, 1)[missing], design.patterns[missing % size], copying=copying)):
                self.earlier.append(self.store.batches[-1])
            missing = missing[~torch.isin(missing, missing[torch.cat(self._valid)])]

    def whole_copies(self) -> WholeCopies:
        """Those copies of the data set, stored or new, that lack no row."""
        assert self.design is not None
        size = len(self.design.patterns)
        copyings = self._copyings(self.earlier)
        rows = self._observed([batch for batch in self.earlier if self._is_copy(batch)])
        if not copyings:
            return WholeCopies(rows.theta, rows.theta, rows.x)
        places = torch.cat([own.places for own in copyings])
        count = max(own.first + len(own.estimates) for own in copyings)
        estimates = copyings[0].estimates.new_zeros(count, copyings[0].estimates.shape[1])
        for own in copyings:
            estimates[own.first : own.first + len(own.estimates)] = own.estimates
        is_whole = torch.bincount(places // size, minlength=count) == size
        order = places.argsort()
        rows = rows.take(order[is_whole[places[order] // size]])
        return WholeCopies(estimates[is_whole], rows.theta.unflatten(0, (-1, size)), rows.x.unflatten(0, (-1, size)))

    def _copyings(self, batches: list[Batch]) -> list[Copying]:
        return [batch.copying for batch in batches if batch.copying and self._is_copy(batch)]

    def _is_copy(self, batch: Batch) -> bool:
        design = self.design
        return bool(design and design.effects and batch.copying and batch.copying.effects == design.copies_digest)

    def complete(self, theta: Tensor) -> Tensor:
        """All the simulator's parameters, from the free ones `(N, d)`."""
        return theta if self.design is None else self.design.complete(theta)

    def conditions(self, patterns: Tensor | None) -> Any:
        """The covariates that the simulator gets for rows of these `patterns`, if it gets any."""
        return None if self.design is None or patterns is None else self.design.conditions(patterns)

    def _affordable(self, theta: Tensor) -> Tensor:
        """The rows that the budget allows, in the simulator's precision, unless that would erase their differences."""
        theta = theta[: self.remaining]
        box = self.prior.domain
        if len(theta) >= LEAST_STEPS:
            low, high = theta.aminmax(dim=0)
            coarse = (low < high) & (high - low < LEAST_STEPS * torch.finfo(self.prior.dtype).eps * high.abs())
            on_a_bound = (high - box.lower).minimum(box.upper - low) < 1e-3 * box.scale
            for j in (coarse & ~on_a_bound).nonzero()[:, 0].tolist():
                raise ValueError(
                    f"The fit must tell apart values of {self.prior.names[j]} within {high[j] - low[j]:.3g} of "
                    f"each other at {high[j]:.6g}, which {self.prior.dtype} cannot. Give the prior and the simulator "
                    "float64, or subtract a constant from the parameter and the data."
                )
        return self.prior.representable(theta)

    def _store(self, batch: Batch, proposal: Proposal | None, requested: Tensor) -> None:
        if proposal is None or self.design is not None:
            self.store.batches.append(batch)
        else:
            failed = _failed(requested, batch.table.theta)
            self.store.add_for_training(batch, failed, proposal)

    def _observed(self, batches: list[Batch]) -> PatternTable:
        if not batches:
            shape = self.simulator.event_shape or ()
            dim = self.prior.dim
            return PatternTable(
                torch.empty(0, dim, **HOST), torch.empty(0, *shape, dtype=torch.float32, device="cpu"), _zeros(0)
            )
        batch = batches[0] if len(batches) == 1 else Batch.join(batches)
        table = batch.table
        design = self.design
        if design is None or batch.patterns is None:
            return PatternTable(table.theta, table.x, _zeros(len(table)))
        return PatternTable(table.theta[:, design.free], design.with_gaps(table.x, batch.patterns), batch.patterns)


def _zeros(count: int) -> Tensor:
    return torch.zeros(count, dtype=torch.long, device="cpu")


def _failed(requested: Tensor, valid: Tensor) -> Tensor:
    """The `requested` parameters at which no simulation was valid."""
    if len(valid) == len(requested):
        return requested[:0]
    labels = group_labels(torch.cat([requested, valid]))
    return requested[~torch.isin(labels[: len(requested)], labels[len(requested) :])]
