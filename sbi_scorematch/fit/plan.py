"""Share the budget between the stages, before any simulation."""

from __future__ import annotations

from dataclasses import dataclass

from sbi_scorematch.fit.config import FitConfig
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.score_network.trained import USEFUL_ROWS

__all__ = ["MAX_GROWTH", "Plan", "check_budget", "design_spread", "plan_fit", "plan_stored", "training_spread"]

PLANNED_STEPS = 16  # The rough steps that the pilot's share should pay for.
MAX_BATCH = 8  # The first of them takes at most so many times the fewest rows that a step needs.
MAX_GROWTH = 16  # And a later one at most so many times the rows of the first.
ROUND_VALUES = 1000  # The search may take another round for each so many values in one.
MAX_PILOT_SHARE = 0.4  # Of the search and the rough steps together.
CHECK_SHARE = 0.01  # Without centring, this much is still kept back to check the root against the data.
NETWORK_SHARE = 0.2  # Of what centring leaves, the built-in network takes this much if it only adds features.


@dataclass(frozen=True)
class Plan:
    """How many simulations each stage gets. Centring gets whatever the others leave.

    Attributes:
        budget: Of all stages.
        batch: The rows of the first rough step.
        stored: The rows that were there before.
        search_round: The rows of a round of the search.
        search: The most that all those rounds may have.
        last_round: The rows that train the learned likelihood at the root.
        pilot: The rough steps may simulate until the fit has spent so many.
        rounds: The share of each round of the paper's recipe in what the stages before it leave.
    """

    budget: int
    batch: int
    stored: int = 0
    search_round: int = 0
    search: int = 0
    last_round: int = 0
    pilot: int = 0
    rounds: tuple[float, ...] = ()

    @property
    def total(self) -> int:
        """All the rows behind the estimate."""
        return self.budget + self.stored


def check_budget(budget: int, dim: int, num_rounds: int) -> None:
    """Refuse a budget on which some stage could not run at all."""
    least = 300 * (dim + 1) * max(num_rounds - 1, 1)
    if budget < least:
        rounds = f" and {num_rounds} rounds" if num_rounds > 1 else ""
        raise ValueError(
            f"num_simulations={budget:,} is too few for {dim} parameters{rounds}. Use at least {least:,}; with 20 "
            "for each observation the intervals come close to the exact ones."
        )


def plan_fit(
    budget: int, patterns: Patterns, columns: int, num_rounds: int, config: FitConfig, own_network: bool, stored: int
) -> Plan:
    """Plan a fit to observations of `columns` numbers each, with so many rounds of the paper's recipe."""
    total = budget + stored
    least = _least_batch(patterns)
    batch = min(max(int(config.pilot_share * budget / PLANNED_STEPS), least), MAX_BATCH * least)
    planned = int(config.pilot_share / 2 * total)
    search_round = max(planned, 2 * batch)
    if stored and budget < 4 * least:  # So small a top-up can only serve centring.
        return Plan(budget, 2 * least, stored, search_round=min(search_round, stored), search=min(search_round, stored))

    rounds = _recipe_shares(num_rounds, config, own_network)
    if not config.pilot_share:  # The paper's first round stands in for the search, unless stored rows can.
        search_round = search_round if stored >= search_round else 0
        return Plan(budget, batch, stored, search_round=search_round, search=search_round, rounds=rounds)

    # Small rounds teach the network too little to confirm each other.
    search_rounds = 1 + int(planned * columns**0.5 / ROUND_VALUES)
    # A network that cannot learn the model leads the search astray, and the rough steps then need all of their share.
    most = int(MAX_PILOT_SHARE * total) - PLANNED_STEPS * batch
    search = max(min(planned * search_rounds, most), search_round)
    last_round = int(config.pilot_share * budget)
    pilot = max(int(MAX_PILOT_SHARE * budget), search + last_round)
    if (search_round + last_round / 2) * columns < USEFUL_ROWS:  # The network would remain mostly noise.
        last_round = 0
    return Plan(budget, batch, stored, search_round, search, last_round, pilot, rounds)


def plan_stored(rows: int, patterns: Patterns) -> Plan:
    """Plan an estimate from `rows` stored simulations."""
    return Plan(0, 2 * _least_batch(patterns), rows)


def design_spread(rows: float) -> float:
    """The width of a design of `rows`, in deviations of one observation's estimate.

    The slope's noise falls as `1 / (rows * spread^2)`, and its squared bias rises as `spread^4`.
    """
    return 1.15 * max(rows, 1) ** (-1 / 6)


def training_spread(budget: int) -> float:
    """The width of a proposal to train on. A network has more to learn from its rows, and needs a stronger signal."""
    return 2 * design_spread(budget)


def _recipe_shares(num_rounds: int, config: FitConfig, own_network: bool) -> tuple[float, ...]:
    """`Plan.rounds`."""
    if not num_rounds:
        return ()
    available = 1 - max(config.centring_share, CHECK_SHARE)
    early = [min(config.early_share, available / num_rounds)] * (num_rounds - 1)
    last = available - sum(early)
    if config.centring_share and not own_network:
        last *= NETWORK_SHARE
    return (*early, last)


def _least_batch(patterns: Patterns) -> int:
    """The fewest rows from which a step can be taken. With several patterns, many go to measure their levels."""
    return 15 * (2 + len(patterns.mapping.owners)) * min(len(patterns), 2)
