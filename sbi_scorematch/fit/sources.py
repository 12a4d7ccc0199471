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

MAX_ATTEMPTS = 20
COPIES = 8  # A pattern needs about so many stored rows.
# Beyond that, offers end once the patterns have so many times the least rows, or a row serves so many of them.
MAX_OFFERS, PAIRS, MAX_REUSE = 40, 80, 3
CANDIDATES, BLOCK = 20_000, 256  # A pattern that is left bare takes the nearest of so many, in blocks of so many.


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
        simulate, rng, rows = self.simulate, self.simulate.rng, min(rows, self.remaining)
        if rows <= 0:
            return table
        everyone = window.everyone[: rows * (rows == self.remaining and len(window.patterns) > 1)]
        # Invalid simulations may leave a pattern bare, and then some rows have to be left for it.
        rows -= min(rows // 10, len(everyone)) * simulate.simulator.exclude_invalid_x
        pairs, dim = max(min(int(spread_share * rows), rows - len(everyone)), 0) // 2, window.domain.dim
        noise: Tensor | None = None
        if columns := simulate.noise_columns:
            # Rows on opposite sides of the centre get the same noise, which then cancels in their difference.
            points = sobol_points(rng, rows - pairs, columns + dim)
            offsets = torch.special.ndtri(points[:pairs, columns:])
            noise = torch.cat([points[:pairs].repeat_interleave(2, 0), points[pairs:]])[:, :columns]
        else:
            offsets = standard_normal(rng, pairs, dim)
        # Only a pattern with rows of both kinds shows how its mean bends.
        central = max(rows - 2 * pairs - len(everyone), 0)
        order = allocate(window.patterns, max(pairs, central), rng)
        spread, centred = order[:pairs].repeat_interleave(2), torch.cat([everyone, order[:central]])
        theta = window.parameters(torch.stack([offsets, -offsets], 1).flatten(0, 1), spread)
        theta = torch.cat([theta, window.transform.centre[centred]])
        fresh = simulate.patterns(theta, torch.cat([spread, centred]), uniforms=noise)
        for _ in range(MAX_ATTEMPTS):
            bare = everyone[~torch.isin(everyone, fresh.patterns)]
            if len(bare) and self.remaining:
                fresh = fresh.plus(simulate.patterns(window.transform.centre[bare], bare))
        return table.plus(fresh)

    def near(self, table: PatternTable, window: Window, least: int) -> tuple[Window, PatternTable]:
        """As `Window.select`. Once the budget is spent, a pattern that the window leaves bare keeps its last row."""
        window, near = window.select(table, least)
        if self.remaining or not len(bare := window.everyone[~torch.isin(window.everyone, near.patterns)]):
            return window, near
        numbers = torch.arange(len(table), device="cpu")
        last = torch.full_like(window.everyone, -1).scatter_reduce(0, table.patterns, numbers, "amax")[bare]
        return window, near.plus(table.take(last[last >= 0]))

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
        """As `Window.select`, after offering each row to some patterns.

        The offers are blind, so that each pattern's rows spread as the stored ones do, wherever the others lie.
        """
        patterns, numbers = window.patterns, torch.arange(len(table), device="cpu")
        if len(patterns) == 1:
            return window.select(
                table
                if patterns.gaps is None and not len(self.widths)
                else self._served(table, numbers, table.patterns, patterns),
                least,
            )
        bare, offers, held = replace(table, x=table.theta[:, :0]), [], numbers[:0]
        for _ in range(MAX_OFFERS):
            tried = allocate(patterns, len(table), self.rng)
            mismatch = table.mismatch - patterns.conditions[tried] / self.widths
            distances = window.distance(replace(bare, patterns=tried, others=mismatch))
            kept = distances <= distances.kthvalue(min(least, len(table))).values.clamp(min=1)
            offers.append(torch.stack([numbers, tried])[:, kept])
            held = torch.cat([held, numbers[distances <= 1]])
            if len(held) >= COPIES * len(patterns) and len(held) >= min(PAIRS * least, MAX_REUSE * len(held.unique())):
                break
        rows, chosen = torch.cat(offers, 1)
        window, near = window.select(
            self._served(table, rows, chosen, patterns), max(2 * least, COPIES * len(patterns) // 2)
        )

        units, pool = window.covariance.diagonal().sqrt(), thinned(numbers, CANDIDATES)
        places = torch.cat([table.theta[pool] / units, table.mismatch[pool]], 1)
        wanted = torch.cat([window.transform.centre / units, patterns.conditions / self.widths], 1)
        for block in window.everyone[~torch.isin(window.everyone, near.patterns)].split(BLOCK):
            if len(block):
                near = near.plus(
                    self._served(table, pool[torch.cdist(wanted[block], places).argmin(1)], block, patterns)
                )
        return window, near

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
