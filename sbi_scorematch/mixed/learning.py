"""Train the surface wherever the groups' parameters may lie, and climb the marginal likelihood after each round."""

from __future__ import annotations

import functools
from dataclasses import replace

from torch import Tensor

from sbi_scorematch._common import standard_normal
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.peaks import DataLikelihood, Peak
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.search import Search, peak_window, simulate_around
from sbi_scorematch.fit.window import Window
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.likelihood.training import train_likelihood
from sbi_scorematch.mixed.climb import Summit, climb
from sbi_scorematch.mixed.marginal import Marginal
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["learn_marginal"]

ROUNDS = (0.05, 0.12, 0.3)  # Each takes this share of the simulations that are left.
PATIENCE = 3  # Of the last round, in epochs. The surface is the score here, with no features to mend it.
POPULATIONS = 12  # A round's rows are shared between so many draws of all groups' effects.
WIDENING = 1.3  # Of the effects' spreads in those draws.
FIRST_SPREAD = 0.3  # Of an effect, in the prior's scale.
INFORMATION_ROWS = 20_000


def learn_marginal(problem: Problem, found: Search) -> tuple[Marginal, Summit, Search]:
    """Go on from what a search without the effects has `found`."""
    window, marginal = found.starts.windows[0], _marginal(problem, found.likelihood, found.seen)
    coordinates = marginal.coordinates
    units = (
        coordinates.units.pow(-2)
        + marginal.row_information.diagonal()[coordinates.effects.owners]
        * marginal.columns.square().mean(0)
        * FIRST_SPREAD**2
    )
    summit = climb(marginal, coordinates.join(window.coefficients, (FIRST_SPREAD**2 / units).diag()))
    for share in ROUNDS:
        problem.progress("training", 0.15)
        coefficients, fitted = summit.natural[coordinates.fixed], _given(problem, marginal, summit.terms.means)
        data_likelihood = DataLikelihood.of(fitted, found.likelihood, len(found.seen))
        window = peak_window(fitted, data_likelihood, Peak(coefficients, 0.0), [window])[0]
        parts, rows = [], int(share * problem.remaining) // POPULATIONS
        for number in range(POPULATIONS):
            # The copies that centre the score draw new effects, and the data's own may lie in their tails.
            drawn = standard_normal(problem.rng, *summit.terms.means.shape) @ coordinates.root(summit.natural).T
            own = _given(problem, marginal, WIDENING * drawn) if number % 3 else fitted
            parts.append(
                simulate_around(own, [Window.around(own.patterns, coefficients).sized(window.covariance)], rows)
            )
        fresh = functools.reduce(PatternTable.plus, parts)
        seen, likelihood = found.seen.plus(fresh), found.likelihood.focused(fresh.theta)
        conditions, patience = problem.source.conditions(seen, problem.patterns), PATIENCE * (share == ROUNDS[-1])
        likelihood, history = train_likelihood(likelihood, seen, conditions, problem.rng, patience)
        found = replace(found, likelihood=likelihood, seen=seen, histories=[*found.histories, history])
        marginal = _marginal(problem, likelihood, fresh)
        summit = climb(marginal, summit.natural)
    return marginal, summit, found


def _given(problem: Problem, marginal: Marginal, effects: Tensor) -> Problem:
    data = marginal.given(effects)
    return replace(problem, data=data, patterns=Patterns.of(data, problem.domain))


def _marginal(problem: Problem, likelihood: LearnedLikelihood, table: PatternTable) -> Marginal:
    """With the information of the last rows of `table`."""
    rows = table.take(slice(-problem.rows_within(INFORMATION_ROWS), None))
    scores = likelihood.slopes(rows.theta, rows.x, problem.source.conditions(rows, problem.patterns))[1]
    scores *= problem.patterns.mapping.slopes(rows.theta)
    return Marginal(problem.data, likelihood, scores.T @ scores / len(scores))
