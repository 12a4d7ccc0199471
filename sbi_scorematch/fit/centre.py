"""Stage 4: fit the score at the root, and measure the level and slope of its mean there."""

from __future__ import annotations

from typing import NamedTuple

import torch

from sbi_scorematch._common import relative_eigh, symmetric
from sbi_scorematch.features.selection import sparse_weights
from sbi_scorematch.fit.basis import Basis, Learned
from sbi_scorematch.fit.local_score import FOLDS
from sbi_scorematch.fit.means import FeatureMeans, Observed, observe, regress
from sbi_scorematch.fit.plan import design_spread
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.step import Step, scoring_step
from sbi_scorematch.fit.window import Window
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["Centring", "centre", "centring_spread", "is_idle", "least_rows", "refit"]

LEAST_SPREAD_SHARE = 0.4  # However large n is, the intervals need the slope.
FEW_WIDTH = 1.4  # Of a window on stored rows. It holds more, and few observations do not feel its level's bias.
LONG_SERIES, MAX_NARROWING = 400, 2.5  # In steps; and of a window's variance.
ROWS_PER_FEATURE, ROWS_PER_PRODUCT = 50, 250  # The latter is of a feature with the patterns' context.
USUAL_FEATURES, FINE_FEATURES = 70, 140  # Beside 8 for each parameter. The finer ones show edges, but are slow.
FEATURE_ROWS, STEP_ROWS = 5000, 20_000
STEP_THINNING = 3  # At most. A step's noise places the next centre, and a wrong model's root follows that part way.
# The surface stays among the features if it multiplies the information in some direction by this, beyond the squared
# t statistic that chance gives its features. On short rows it is cheap, and gets the benefit of that doubt.
USEFUL_GAIN, CHANCE, COSTLY_VALUES = 1.04, 20.0, 6


class Centring(NamedTuple):
    """The features' `means` under the model, their `observed` ones, and the `step` that they lead to."""

    means: FeatureMeans
    observed: Observed
    step: Step


def centre(problem: Problem, table: PatternTable, seen: PatternTable, window: Window, learned: Learned) -> Centring:
    """Spend the rest of the budget in growing batches, each around the root of all rows of `table` before it.

    A surface that adds nothing to the fixed features is let go, and the rows that it has `seen` then serve too.
    """
    share, spread, batches = _spread_share(problem), centring_spread(problem), problem.plan.batches
    narrowing, before = _narrowing(problem) if spread else 1.0, None
    for batch in batches:
        problem.progress("centring", 0.1)
        # The rows at the centre come last, when it is nearest to the root.
        spread_share = max(2 * share - 1, 0.1) if batch == 1 else min(2 * share, 0.9)
        table = problem.source.extend(table, window, int(batch * problem.remaining), spread_share)
        centring = refit(problem, table, window, learned, spread, narrowing, final=batch == 1, last=before)
        before, window = window, centring.step.window
        if batch in batches[-3:-1] and is_idle(centring):
            table, learned = seen.plus(table), learned._replace(likelihood=None, bend=None)
    return centring


def centring_spread(problem: Problem) -> float | None:
    """The window's width for the rest of the budget; None if it must suit the stored rows instead."""
    rows = _spread_share(problem) * problem.remaining * problem.plan.sobol_gain
    return design_spread(rows) if problem.remaining > 0.05 * problem.plan.total else None


def least_rows(problem: Problem, table: PatternTable) -> int:
    """A window widens until it holds so many rows of `table`."""
    return max(100 + 50 * (len(problem.patterns.mapping.owners) + table.mismatch.shape[1]), min(len(table) // 40, 1500))


def refit(
    problem: Problem,
    table: PatternTable,
    window: Window,
    learned: Learned,
    spread: float | None,
    narrowing: float = 1.0,
    *,
    final: bool = False,
    last: Window | None = None,
) -> Centring:
    """Regress on the rows near `window`, and take a step. Unless it is `final`, a sample of the rows will do."""
    dim, rng, data = problem.domain.dim, problem.rng, problem.data
    window, table = problem.source.near(table, window, least_rows(problem, table))
    table = problem.without_explosions(table)
    spread = spread or (FEW_WIDTH if data.few(dim) else 1.0) * design_spread(len(table) / table.reuse)
    if not final:
        table = table.sample(max(problem.rows_within(STEP_ROWS), len(table) // STEP_THINNING), rng)
    sample, rows = table.sample(problem.rows_within(FEATURE_ROWS), rng), len(table) / table.reuse
    affordable = min(max(final * rows**0.5 / 4, USUAL_FEATURES), FINE_FEATURES) + 8 * dim
    most = int(min(problem.stretch * rows / ROWS_PER_FEATURE, problem.stretch**0.5 * affordable))
    basis = Basis.fit(
        problem.features(sample.x, most), window, sample, learned, most, int(rows) // ROWS_PER_PRODUCT, rough=False
    )
    means = regress(basis, window, table, rng, folds=FOLDS if final else 1)
    observed = observe(basis, data.x, problem.patterns, table, len(data) if final else STEP_ROWS)
    return Centring(means, observed, scoring_step(problem, means, observed, spread, narrowing, learned.bend, last))


def is_idle(centring: Centring) -> bool:
    """Whether the basis has a surface, and its learned features add nothing clear to the information."""
    means = centring.means
    if means.basis.likelihood is None:
        return False
    values = means.table.x[0].numel()
    chance = CHANCE * values / (values + COSTLY_VALUES)
    slopes, leverages, informations = means.quadratic.slopes, means.quadratic.slope_uncertainty.diagonal(), []
    for part in (slice(None), slice(-means.basis.learned)):
        weights = sparse_weights(means.covariance[part, part], slopes[part], leverages)[0]
        informations.append(
            symmetric(weights.T @ slopes[part]) + torch.diag(chance * leverages) * (part != slice(None))
        )
    return bool(relative_eigh(*informations)[1].max() < USEFUL_GAIN)


def _narrowing(problem: Problem) -> float:
    """A wide window distorts the score's shape, which moves a wrong model's root: the more, the longer a series."""
    steps = problem.data.x.shape[1] if problem.data.structure == "series" else 1
    return min(max(steps / LONG_SERIES, 1.0), MAX_NARROWING)


def _spread_share(problem: Problem) -> float:
    """Balance the noise of the score's shape against that of its level, which matters more as n grows."""
    features = 6 + 2 * problem.domain.dim  # About as many as a score uses.
    return max(1 / (1 + design_spread(problem.remaining) * (len(problem.data) / features) ** 0.5), LEAST_SPREAD_SHARE)
