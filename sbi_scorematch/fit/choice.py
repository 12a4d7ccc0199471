"""Which rows and which features the regression of a step uses."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from sbi_scorematch._common import positive_part, relative_eigh, symmetric
from sbi_scorematch.fit.basis import Basis, Learned
from sbi_scorematch.fit.means import FeatureMeans
from sbi_scorematch.fit.plan import MAX_GROWTH
from sbi_scorematch.fit.problem import FEATURE_ROWS, Problem, widening
from sbi_scorematch.fit.window import Window
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["STEP_ROWS", "Choice", "adds_nothing", "full_choice", "least_rows", "rough_choice"]

ROWS_PER_FEATURE = 50
ROWS_PER_PRODUCT = 250  # Of a feature with the patterns' context.
USUAL_FEATURES = 70
FEATURES_PER_PARAMETER = 8  # Beside those.
ROUGH_RESIDUALS = 15  # Features of a regression's residual, in a rough step.
HELD_SHARE = 0.8  # A rough window widens until it holds this share of a first batch.
STEP_ROWS = 20_000  # So many suffice for any step but the last; or else
STEP_THINNING = 3  # one row in so many, since a wrong model's root follows a step's noise part of the way.
USEFUL_GAIN = 1.04  # The factor on the information, in some direction, for which the learned likelihood is kept.
CHANCE = 10.0  # The squared t statistic that its features may add by chance.


class Choice(NamedTuple):
    """A `window`, widened if it held too few rows; the `table` of those; and the `basis` to regress."""

    window: Window
    table: PatternTable
    basis: Basis


def rough_choice(problem: Problem, table: PatternTable, window: Window, learned: Learned) -> Choice:
    """A few rows of `table` near `window`, and a few slowly growing features."""
    batch = problem.plan.batch
    window, table = problem.source.near(table, window, int(HELD_SHARE * batch))
    table = table.sample(problem.rows_within(MAX_GROWTH * batch), problem.rng)
    features = problem.data_features or problem.rough_features(table.x)
    sample = table.take(slice(FEATURE_ROWS))
    return Choice(window, table, Basis.fit(features, window, sample, learned, ROUGH_RESIDUALS, 0, rough=True))


def full_choice(problem: Problem, table: PatternTable, window: Window, learned: Learned, *, final: bool) -> Choice:
    """The rows of `table` near `window`, or a sample unless the step is `final`; and the features that they afford."""
    window, table = problem.source.near(table, window, least_rows(problem, table))
    table = problem.without_explosions(table)
    if not final:
        table = table.sample(max(problem.rows_within(STEP_ROWS), len(table) // STEP_THINNING), problem.rng)

    rows = len(table) / table.reuse
    measurable = widening(problem.data) * rows / ROWS_PER_FEATURE
    useful = widening(problem.data) ** 0.5 * (USUAL_FEATURES + FEATURES_PER_PARAMETER * problem.domain.dim)
    most = int(min(measurable, useful))
    products = int(rows / ROWS_PER_PRODUCT)
    sample = table.sample(problem.rows_within(FEATURE_ROWS), problem.rng)
    features = problem.features(sample.x, most)
    return Choice(window, table, Basis.fit(features, window, sample, learned, most, products, rough=False))


def least_rows(problem: Problem, table: PatternTable) -> int:
    """A window widens until it holds so many rows of `table`."""
    unknowns = len(problem.patterns.mapping.owners) + table.mismatch.shape[1]
    return max(ROWS_PER_FEATURE * (2 + unknowns), min(len(table) // 40, 1500))


def adds_nothing(means: FeatureMeans) -> bool:
    """Whether the basis has a learned likelihood, and its learned features add nothing clear to the information."""
    if means.basis.likelihood is None:
        return False
    with_all = _information(means, slice(None))
    with_fixed = _information(means, slice(-means.basis.learned))
    chance = CHANCE * means.quadratic.slope_uncertainty.diagonal().diag()
    # Each parameter's weights are shrunk apart, so among many some direction may seem to have negative information.
    gains = relative_eigh(with_all, positive_part(with_fixed, chance) + chance)[1]
    return bool(gains.max() < USEFUL_GAIN)


def _information(means: FeatureMeans, chosen: slice) -> Tensor:
    """One observation's `(d, d)`, by the `chosen` features."""
    return symmetric(means.quick_weights(chosen).T @ means.quadratic.slopes[chosen])
