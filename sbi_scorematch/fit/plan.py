"""Stage 1: share the budget between the stages, before any simulation."""

from __future__ import annotations

from dataclasses import dataclass

from sbi_scorematch.fit.config import FitConfig
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.score_network.trained import USEFUL_ROWS

__all__ = ["Plan", "check_budget", "design_spread", "plan_fit", "plan_stored", "training_spread"]

PLANNED_GENERATIONS = 16
LEAST_VALUES = 1000  # If a round has fewer, one must do.
MAX_SEARCH_SHARE = 0.4
MAX_PILOT_SHARE = 0.35  # Only a search that has not settled goes on for so long.
BATCHES = (1 / 40, 1 / 7, 2 / 5, 1)  # Of centring. Each takes this share of the simulations that are left.
CHECK_SHARE = 0.01  # Without centring, this much is still kept back to check the root against the data.
NETWORK_BUDGET = 100_000  # The budget at which a network starts to repay its rows.
COLUMN_SHARE = 0.2  # Of what the other stages leave of a large budget, the network gets this for each of 3 columns.
SOBOL_ROWS = 25_000  # On Sobol noise, a budget of k times this measures a slope about k times as well.


@dataclass(frozen=True)
class Plan:
    """How many simulations each stage gets. Centring gets whatever the others leave.

    Attributes:
        budget: Of all stages.
        stored: The rows that were there before.
        generation: The rows of the first rough step.
        survey: The rows of a round that trains the surface before the root is located.
        search: The most that all those rounds may have.
        lesson: Those of its last round, at the root.
        pilot: The most that its rough steps may simulate.
        rounds: The rows of each round of the paper's recipe.
        reserve: The rows that are kept for centring.
        idle_network: Whether the last network has too few rows to add to the features. They then serve centring.
        sobol_gain: How many independent rows one of centring's rows is worth for a slope.
    """

    budget: int
    generation: int
    stored: int = 0
    survey: int = 0
    search: int = 0
    lesson: int = 0
    pilot: int = 0
    rounds: tuple[int, ...] = ()
    reserve: float = 0.0
    idle_network: bool = False
    sobol_gain: float = 1.0

    @property
    def total(self) -> int:
        """All the rows behind the estimate."""
        return self.budget + self.stored

    @property
    def batches(self) -> tuple[float, ...]:
        """Centring's `BATCHES`. Only a large budget has a window to narrow so far that it needs the first."""
        return BATCHES if self.budget > SOBOL_ROWS else BATCHES[-3:]

    def affordable(self, index: int, remaining: int) -> int:
        """The rows of round `index`. After a long search, all later stages share the shortfall."""
        return int(self.rounds[index] * min(remaining / (sum(self.rounds[index:]) + self.reserve), 1))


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
    budget: int,
    patterns: Patterns,
    columns: int,
    num_rounds: int,
    config: FitConfig,
    own_network: bool,
    sobol: bool,
    stored: int,
) -> Plan:
    """Plan a fit to observations of `columns` numbers each, with so many rounds of the paper's recipe."""
    least = _least_generation(patterns)
    generation = min(max(int(config.pilot_share * budget / PLANNED_GENERATIONS), least), 8 * least)
    rows = max(int(config.pilot_share / 2 * (budget + stored)), 2 * generation)
    # The search takes more rounds only where those leave the rough steps their share.
    ample = rows > 2 * generation and rows * columns > LEAST_VALUES
    search = rows * (1 + rows * round(columns**0.5) // (LEAST_VALUES // 2)) if ample else rows
    search = max(min(search, int(MAX_SEARCH_SHARE * (budget + stored))), rows)
    if stored and budget < 4 * least:
        return Plan(budget, 2 * least, stored, min(rows, stored), min(rows, stored))
    lesson = int(config.pilot_share * budget)
    reserve = max(config.centring_share, CHECK_SHARE) * budget
    available = (1 - config.pilot_share) * budget - reserve
    early = min(config.early_share * budget, available / max(num_rounds, 1))
    last = available - early * (num_rounds - 1)
    if adaptable := config.centring_share > 0 and not own_network:
        # Fixed features span the score of one column. A network finds how columns combine, given enough rows.
        last *= COLUMN_SHARE * min(columns, 3) * budget / (budget + NETWORK_BUDGET)
    return Plan(
        budget,
        generation,
        stored,
        rows if config.pilot_share or stored >= 2 * generation else 0,
        search,
        lesson * ((2 * rows + lesson) * columns >= 2 * USEFUL_ROWS),
        int(max(MAX_PILOT_SHARE * budget, config.pilot_share * budget + search)) if config.pilot_share else 0,
        tuple(max(int(rows), least) for rows in [*[early] * (num_rounds - 1), last][:num_rounds]),
        reserve,
        adaptable and num_rounds > 0 and last < USEFUL_ROWS,
        max(budget / SOBOL_ROWS, 1.0) if sobol else 1.0,
    )


def plan_stored(rows: int, patterns: Patterns) -> Plan:
    """Plan an estimate from `rows` stored simulations."""
    return Plan(0, 2 * _least_generation(patterns), rows)


def design_spread(rows: float) -> float:
    """The width of a design of `rows`, in deviations of one observation's estimate.

    The slope's noise falls as `1 / (rows * spread^2)`, and its squared bias rises as `spread^4`.
    """
    return 1.15 * max(rows, 1) ** (-1 / 6)


def training_spread(budget: int) -> float:
    """The width of a proposal to train on. A network has more to learn from its rows, and needs a stronger signal."""
    return 2 * design_spread(budget)


def _least_generation(patterns: Patterns) -> int:
    """The fewest rows from which a step can be taken. With several patterns, many go to measure their levels."""
    return (30 + 15 * len(patterns.mapping.owners)) * min(len(patterns), 2)
