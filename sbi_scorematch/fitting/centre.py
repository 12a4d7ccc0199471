"""Stage 4: fit the score at the root, and measure the level and slope of its mean there."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from sbi_scorematch._common import thinned
from sbi_scorematch.fitting.local_score import FOLDS
from sbi_scorematch.fitting.plan import design_spread
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.regression import Regression, regress
from sbi_scorematch.fitting.step import Step, scoring_step
from sbi_scorematch.fitting.window import Window
from sbi_scorematch.model.table import Table
from sbi_scorematch.score.frozen import Basis
from sbi_scorematch.score.network import ScoreNetwork

__all__ = ["STILL", "Centring", "centre", "centring_spread", "least_rows", "refit"]

EXTRA_STEPS, STILL = 3, 0.7  # On the same rows, while the root moves by more than this many deviations of the window.
LEAST_SPREAD_SHARE = 0.4  # However large n is, the intervals need the slope.
FEW_WIDTH = 1.4  # Of a window on stored rows. It holds more, and few observations do not feel its level's bias.
LONG_SERIES, MAX_NARROWING = 400, 2.5  # In steps; and of a window's variance.
ROWS_PER_FEATURE = 50
USUAL_FEATURES, FINE_FEATURES = 70, 140  # Beside 8 for each parameter. The finer ones show edges, but are slow.
FEATURE_ROWS, STEP_ROWS = 5000, 20_000
STEP_THINNING = 3  # At most. A step's noise places the next centre, and a wrong model's root follows that part way.


class Centring(NamedTuple):
    """A `regression`, the `table` behind it, its basis' `observed` means `(K,)`, and the `step` that it leads to."""

    regression: Regression
    table: Table
    observed: Tensor
    step: Step


def centre(problem: Problem, table: Table, window: Window, network: ScoreNetwork | None) -> Centring:
    """Spend the rest of the budget in growing batches, each around the root of all rows before it."""
    share, spread = _spread_share(problem), centring_spread(problem)
    narrowing = _narrowing(problem) if spread else 1.0
    for batch in problem.plan.batches:
        # The rows at the centre come last, when it is nearest to the root.
        spread_share = max(2 * share - 1, 0.1) if batch == 1 else min(2 * share, 0.9)
        table = problem.extend(table, window, int(batch * problem.remaining), spread_share)
        centring = refit(problem, table, window, network, spread, narrowing, final=batch == 1)
        window = centring.step.window
    for _ in range(EXTRA_STEPS):
        last = centring.regression.window
        if last.coordinates(window.centre).norm() < STILL * narrowing**0.5 * problem.domain.dim**0.25:
            break
        if problem.plan.budget:  # The rows were made for the last window, and a narrower one would lose them.
            window = Window(window.chart, last.covariance, last.domain)
        centring = refit(problem, table, window, network, spread, narrowing, final=True)
        window = centring.step.window
    return centring


def centring_spread(problem: Problem) -> float | None:
    """The window's width for the rest of the budget; None if it must suit the stored rows instead."""
    rows = _spread_share(problem) * problem.remaining * problem.plan.sobol_gain
    return design_spread(rows) if problem.remaining > 0.05 * problem.plan.total else None


def least_rows(problem: Problem, table: Table) -> int:
    """A window widens until it holds so many rows of `table`."""
    return max(100 + 50 * problem.domain.dim, min(len(table) // 40, 1500))


def refit(
    problem: Problem,
    table: Table,
    window: Window,
    network: ScoreNetwork | None,
    spread: float | None,
    narrowing: float = 1.0,
    *,
    final: bool = False,
) -> Centring:
    """Regress on the rows near `window`, and take a step. Unless it is `final`, a sample of the rows will do."""
    dim, rng, x = problem.domain.dim, problem.rng, problem.data.x
    window, table = window.select(table, least_rows(problem, table))
    table = problem.without_explosions(table)
    spread = spread or (FEW_WIDTH if problem.data.few(dim) else 1.0) * design_spread(len(table))
    if not final:
        rows = max(problem.rows_within(STEP_ROWS), len(table) // STEP_THINNING)
        table, x = table.sample(rows, rng), thinned(x, STEP_ROWS)
    sample = table.sample(problem.rows_within(FEATURE_ROWS), rng).x
    affordable = min(max(final * len(table) ** 0.5 / 4, USUAL_FEATURES), FINE_FEATURES) + 8 * dim
    most = min(problem.stretch * len(table) / ROWS_PER_FEATURE, problem.stretch**0.5 * affordable)
    features = problem.features(sample, int(most))
    basis = Basis(features, network, window.centre, window.root)
    regression = regress(basis, window, table, rng, folds=FOLDS if final else 1, stored=not problem.plan.budget)
    observed = basis.mean(x)
    return Centring(regression, table, observed, scoring_step(problem, regression, observed, spread, narrowing))


def _narrowing(problem: Problem) -> float:
    """A wide window distorts the score's shape, which moves a wrong model's root: the more, the longer a series."""
    steps = problem.data.x.shape[1] if problem.data.structure == "series" else 1
    return min(max(steps / LONG_SERIES, 1.0), MAX_NARROWING)


def _spread_share(problem: Problem) -> float:
    """Balance the noise of the score's shape against that of its level, which matters more as n grows."""
    features = 6 + 2 * problem.domain.dim  # About as many as a score uses.
    return max(1 / (1 + design_spread(problem.remaining) * (len(problem.data) / features) ** 0.5), LEAST_SPREAD_SHARE)
