"""A default fit to long observations tries a small budget first, and spends the rest only if that would help."""

from __future__ import annotations

from collections.abc import Callable

from sbi_scorematch.fit.equation import propagate
from sbi_scorematch.fit.fit import Fit
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.likelihood.layout import Layout
from sbi_scorematch.simulation.budget import BudgetedSimulator

__all__ = ["fit_until_precise"]

FIRST_VALUES = 1_500_000  # Of the first attempt. Each value of a long observation teaches the network.
FIRST_ROWS = (4000, 20_000)  # The least and the most, unless there are many observations or estimates.
PER_OBSERVATION = 200
PER_ESTIMATE = 1000
PRECISE = 0.06  # Of a variance: the most simulation error, and the most information in doubt.
FIT_LEVEL = 0.002


def fit_until_precise(
    attempt: Callable[[dict[int, float]], Fit], data: Data, simulate: BudgetedSimulator, start: dict[int, float]
) -> Fit:
    """Make one `attempt` or two. Each takes a `start`, and spends all that `simulate` then allows."""
    estimates = simulate.prior.dim if data.design is None else len(data.design.names)
    first = min(max(FIRST_VALUES // data.x[0].numel(), FIRST_ROWS[0]), FIRST_ROWS[1])
    first = max(first, PER_OBSERVATION * len(data), PER_ESTIMATE * estimates)
    first -= sum(len(batch.table) for batch in simulate.earlier)
    kept_back = simulate.remaining - first
    if not 0 < first <= kept_back or not Layout(tuple(data.x.shape[1:]), data.structure).grid:
        return attempt(start)
    simulate.remaining = first
    found = attempt(start)
    if _is_precise(found):
        return found
    simulate.remaining = kept_back
    return attempt(start or dict(enumerate(found.solution.theta.tolist())))


def _is_precise(found: Fit) -> bool:
    """Whether more simulations would hardly move the estimate. A misfit may be a lost search, so that needs them."""
    solution = found.solution
    evidence = found.evidence
    noise = propagate(solution.jacobian, solution.equation.simulation_variance(solution.theta))
    is_noisy = (noise.diagonal() > PRECISE * solution.model_covariance().diagonal()).any()
    is_faint = (evidence.unidentified | evidence.unseen | evidence.unresolved).any()
    is_lost = evidence.extrapolated or evidence.other_roots or not solution.roots.settled[0]
    misfits = (evidence.fit_p_value or 1.0) <= FIT_LEVEL
    return evidence.score_doubt < PRECISE and not (is_noisy or is_faint or is_lost or misfits)
