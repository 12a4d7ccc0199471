"""Where the rows near a window come from: from the simulator, or from rows that were stored before."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import permutation, standard_normal, thinned
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.window import Window
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.quasi_random import sobol_points
from sbi_scorematch.simulation.table import PatternTable, Table

__all__ = ["Simulated", "Source", "Stored", "allocate"]

MAX_ATTEMPTS = 20  # To get one valid row for a pattern.
RETRY_SHARE = 0.1  # Of the last rows, at most so many are kept back for that.
COPIES = 8  # A pattern needs about so many stored rows.
MAX_OFFERS = 40  # Of each stored row to a pattern. They end sooner, once
ENOUGH = 80  # the patterns have so many times the least rows,
MAX_REUSE = 3  # or a row serves so many of them.
CANDIDATES = 20_000  # A pattern that is left bare takes the nearest of so many rows.
BLOCK = 256  # So many patterns look for theirs at once.


def allocate(patterns: Patterns, count: int, rng: np.random.Generator) -> Tensor:
    """The patterns `(count,)` of so many simulations: as even as their `allocation` allows, in random order."""
    if len(patterns) == 1:
        return torch.zeros(count, dtype=torch.long, device="cpu")
    places = (permutation(rng, count).double() + rng.random()) / max(count, 1)
    return torch.searchsorted(patterns.allocation.cumsum(0), places).clamp(max=len(patterns) - 1)


@dataclass(frozen=True)
class Simulated:
    """Rows that are made to order."""

    simulate: BudgetedSimulator

    @property
    def remaining(self) -> int:
        """The simulations that are still allowed."""
        return self.simulate.remaining

    def extend(self, table: PatternTable, window: Window, rows: int, spread_share: float) -> PatternTable:
        """Add `rows` to `table`: a share in opposite pairs for the slope, then the others at the patterns' centres.

        The last rows of a budget give every pattern one at its centre.
        """
        rows = min(rows, self.remaining)
        if rows <= 0:
            return table
        last_rows = rows == self.remaining and len(window.patterns) > 1
        everyone = window.everyone[: rows if last_rows else 0]
        if self.simulate.simulator.exclude_invalid_x:  # Invalid simulations may leave a pattern bare.
            rows -= min(int(RETRY_SHARE * rows), len(everyone))
        free = max(rows - len(everyone), 0)
        pairs = min(int(spread_share * rows), free) // 2
        central = free - 2 * pairs
        offsets, noise = self._design(pairs, rows, window.domain.dim)

        # Both kinds of row go to the same patterns, since only one that has both shows how its mean curves.
        order = allocate(window.patterns, max(pairs, central), self.simulate.rng)
        spread = order[:pairs].repeat_interleave(2)
        centred = torch.cat([everyone, order[:central]])
        theta = torch.cat([window.parameters(offsets, spread), window.transform.centre[centred]])
        fresh = self.simulate.patterns(theta, torch.cat([spread, centred]), uniforms=noise)
        for _ in range(MAX_ATTEMPTS):
            bare = _bare(everyone, fresh)
            if len(bare) and self.remaining:
                fresh = fresh.plus(self.simulate.patterns(window.transform.centre[bare], bare))
        return table.plus(fresh)

    def _design(self, pairs: int, rows: int, dim: int) -> tuple[Tensor, Tensor | None]:
        """The coordinates `(2 pairs, d)` of opposite pairs, and any Sobol noise `(rows, m)` for the simulator."""
        columns = self.simulate.noise_columns
        if columns:
            points = sobol_points(self.simulate.rng, rows - pairs, columns + dim)
            offsets = torch.special.ndtri(points[:pairs, columns:])
            # The two rows of a pair get the same noise, which then cancels in their difference.
            noise = torch.cat([points[:pairs].repeat_interleave(2, 0), points[pairs:]])[:, :columns]
        else:
            offsets = standard_normal(self.simulate.rng, pairs, dim)
            noise = None
        return torch.stack([offsets, -offsets], 1).flatten(0, 1), noise

    def near(self, table: PatternTable, window: Window, least: int) -> tuple[Window, PatternTable]:
        """As `Window.select`. Once the budget is spent, a pattern that the window leaves bare keeps its last row."""
        window, near = window.select(table, least)
        if self.remaining:
            return window, near
        numbers = torch.arange(len(table), device="cpu")
        last_rows = torch.full_like(window.everyone, -1).scatter_reduce(0, table.patterns, numbers, "amax")
        needed = last_rows[_bare(window.everyone, near)]
        return window, near.plus(table.take(needed[needed >= 0]))

    def conditions(self, table: PatternTable, patterns: Patterns) -> Tensor:
        """Those `(N, q)` under which the rows of `table` were made."""
        return patterns.conditions[table.patterns]


@dataclass(frozen=True)
class Stored:
    """Rows that belong to no pattern. Each stands in for a copy of some that it is near.

    Attributes:
        table: With the free parameters.
        made_under: The values `(N, q)` of the fixed parameters and the covariates.
        widths: Of a window in those, `(q,)`.
        rng: Chooses the patterns that a row is offered to.
    """

    table: Table
    made_under: Tensor
    widths: Tensor
    rng: np.random.Generator
    remaining = 0

    def extend(self, table: PatternTable, window: Window, rows: int, spread_share: float) -> PatternTable:
        """There is nothing to add."""
        return table

    def near(self, table: PatternTable, window: Window, least: int) -> tuple[Window, PatternTable]:
        """As `Window.select`, after offering each row to some patterns."""
        patterns = window.patterns
        if len(patterns) == 1:
            if patterns.gaps is not None or len(self.widths):
                table = self._served(table, torch.arange(len(table), device="cpu"), table.patterns, patterns)
            return window.select(table, least)

        rows, chosen = self._offers(table, window, least)
        served = self._served(table, rows, chosen, patterns)
        window, near = window.select(served, max(2 * least, COPIES * len(patterns) // 2))
        bare = _bare(window.everyone, near)
        if len(bare):
            near = near.plus(self._served(table, self._nearest(table, window, bare), bare, patterns))
        return window, near

    def _offers(self, table: PatternTable, window: Window, least: int) -> tuple[Tensor, Tensor]:
        """The numbers `(m,)` of some rows of `table`, and the patterns `(m,)` that they are near.

        The offers are blind, so that each pattern's rows spread as the stored ones do, wherever the others lie.
        """
        patterns = window.patterns
        numbers = torch.arange(len(table), device="cpu")
        held = numbers[:0]
        rows = []
        chosen = []
        for _ in range(MAX_OFFERS):
            tried = allocate(patterns, len(table), self.rng)
            mismatch = table.mismatch - patterns.conditions[tried] / self.widths
            distances = window.distance(replace(table, patterns=tried, others=mismatch))
            kept = distances <= distances.kthvalue(min(least, len(table))).values.clamp(min=1)
            rows.append(numbers[kept])
            chosen.append(tried[kept])
            held = torch.cat([held, numbers[distances <= 1]])
            plenty = min(ENOUGH * least, MAX_REUSE * len(held.unique()))
            if len(held) >= max(COPIES * len(patterns), plenty):
                break
        return torch.cat(rows), torch.cat(chosen)

    def _nearest(self, table: PatternTable, window: Window, patterns: Tensor) -> Tensor:
        """The number `(m,)` of a row of `table` that is close to each of some `patterns` `(m,)`."""
        units = window.covariance.diagonal().sqrt()
        pool = thinned(torch.arange(len(table), device="cpu"), CANDIDATES)
        places = torch.cat([table.theta[pool] / units, table.mismatch[pool]], 1)
        wanted = torch.cat([window.transform.centre / units, window.patterns.conditions / self.widths], 1)[patterns]
        return torch.cat([pool[torch.cdist(block, places).argmin(1)] for block in wanted.split(BLOCK)])

    def conditions(self, table: PatternTable, patterns: Patterns) -> Tensor:
        """As for `Simulated`, for some of the `rows`."""
        return table.mismatch * self.widths

    def rows(self) -> PatternTable:
        """All of them, as the stages pass them on. Until they serve a pattern, their mismatch is from zero."""
        first = torch.zeros(len(self.table), dtype=torch.long, device="cpu")
        return PatternTable(self.table.theta, self.table.x, first, self.made_under / self.widths)

    def _served(self, table: PatternTable, rows: Tensor, chosen: Tensor, patterns: Patterns) -> PatternTable:
        """The `rows` of `table`, as copies of the `chosen` patterns."""
        x = table.x[rows] if patterns.gaps is None else table.x[rows].masked_fill(patterns.gaps[chosen], torch.nan)
        mismatch = table.mismatch[rows] - patterns.conditions[chosen] / self.widths
        return PatternTable(table.theta[rows], x, chosen, mismatch, rows if len(patterns) > 1 else None)


Source = Simulated | Stored


def _bare(patterns: Tensor, table: PatternTable) -> Tensor:
    """Those of some `patterns` that have no row in `table`."""
    return patterns[~torch.isin(patterns, table.patterns)]
