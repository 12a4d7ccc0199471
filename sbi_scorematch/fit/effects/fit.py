"""A whole fit with random effects: learn a row's likelihood, maximise its integral, and centre the score on copies."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, identity, inverse
from sbi_scorematch.fit.config import FitConfig
from sbi_scorematch.fit.copies import ModelScores
from sbi_scorematch.fit.effects.centring import CENTRAL_SHARE, LEAST_COPIES, Centring, Replicator, centre, clear_bias
from sbi_scorematch.fit.effects.climb import Maximum, climb
from sbi_scorematch.fit.effects.learning import learn_marginal
from sbi_scorematch.fit.effects.marginal import Marginal
from sbi_scorematch.fit.effects.score import MarginalScore, row_residuals
from sbi_scorematch.fit.effects.tails import unlikely_rows
from sbi_scorematch.fit.equation import FLAT_T, Line, Solution, calibrate
from sbi_scorematch.fit.evidence import FIT_DRAWS, Evidence, identification, impossible, outlying
from sbi_scorematch.fit.fit import Fit
from sbi_scorematch.fit.goodness import departure_test, departures_from_replicates
from sbi_scorematch.fit.problem import Progress
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.simulation.budget import BudgetedSimulator

__all__ = ["fit_effects"]

COPIES_SHARE = 0.55  # Of the budget.
MAX_COPIES = 400  # They leave under half a per cent of simulation error.
MAX_NODE_VALUES, ENOUGH_COPIES = 3_000_000, 80  # Beyond the latter, the copies' quadratures evaluate no more than that.
LEARNING_VALUES, LEAST_LEARNING = 300_000, 20_000  # More would hardly help the network. The latter is in rows.
FIRST_SHARE = 0.12  # Of the copies. They tell roughly where centring moves the root.
MAX_GROWTH = 0.5  # Of a standard error's logarithm, over one standard error.
KEPT_UNITS = 20_000
TESTED_ROWS = 40_000


def fit_effects(
    data: Data,
    simulate: BudgetedSimulator,
    device: torch.device,
    config: FitConfig,
    start: dict[int, float],
    progress: Progress,
) -> Fit:
    """Estimate from `data`, whose design has effects. The arguments are those of `fit`."""
    stored = len(simulate.whole_copies())
    learned_from = len(simulate.stored(copies=False))
    budget = simulate.remaining + learned_from + stored * len(data)
    wanted = min(int(COPIES_SHARE * budget / len(data)), MAX_COPIES)
    if stored + simulate.remaining // len(data) < LEAST_COPIES:
        raise ValueError(
            "Too few simulations remain for the copies of the data set that random effects need. Raise num_simulations "
            f"by {4 * LEAST_COPIES * len(data):,}."
        )
    useful = max(LEARNING_VALUES // data.x[0].numel(), LEAST_LEARNING) - learned_from
    allowance = max(min(simulate.remaining - max(wanted - stored, 0) * len(data), useful), 0)
    marginal, best, near, histories = learn_marginal(data, simulate, allowance, start, device, progress)

    wanted = min(wanted, max(MAX_NODE_VALUES // (marginal.nodes * data.x.numel()), ENOUGH_COPIES))
    best, centring = _centred(Replicator(marginal, simulate), best, wanted, progress)
    solution, statistics, directions = _solve(marginal, best, centring, config.solver)
    evidence = _evidence(marginal, solution, best, centring, near.x, simulate.rng, statistics, directions)
    model_scores = _model_scores(marginal, solution, best, centring)
    final = marginal(solution.theta, start=best.terms.predictors)
    tables = [torch.cat(pair) for pair in zip(final.means, final.deviations, strict=True)]
    return Fit(solution, solution.jacobian, model_scores, evidence, histories, effects=tuple(tables))


def _centred(replicator: Replicator, best: Maximum, wanted: int, progress: Progress) -> tuple[Maximum, Centring]:
    """Make as many of the `wanted` copies as are missing: a few at the maximum, and the rest at the centred one."""
    marginal = replicator.marginal
    simulate = replicator.simulate

    def missing(share: float) -> int:
        stored = len(simulate.whole_copies())
        affordable = min(wanted, stored + int(simulate.remaining / simulate.cost) // len(marginal.data))
        return max(round(share * affordable) - stored, 0)

    progress("centring", 0.05)
    replicator.add(best.theta.expand(missing(FIRST_SHARE), -1))
    first = simulate.whole_copies().take(slice(max(round(FIRST_SHARE * wanted), 1)))
    information = marginal.information(best.theta, best.terms)
    if len(first):
        scores = replicator.terms(best.theta, first).scores.sum(1) - (first.estimates - best.theta) @ information
        best = climb(marginal, best.theta, best.terms.predictors[0], clear_bias(scores, information))
        information = marginal.information(best.theta, best.terms)

    progress("centring", 0.2)
    replicator.add(best.theta.expand(missing(CENTRAL_SHARE), -1))
    replicator.add_around(best.theta, information, missing(1.0))
    if len(simulate.whole_copies()) < LEAST_COPIES:
        raise ValueError(
            "Too many simulations were invalid to complete copies of the groups within the budget. Raise "
            "num_simulations, or narrow the prior to where the simulator works."
        )
    return best, centre(replicator, best.theta, information)


def _solve(marginal: Marginal, best: Maximum, centring: Centring, solver: str) -> tuple[Solution, Tensor, Tensor]:
    """The root of the centred score; and the t statistics `(k,)` of its slope, with their directions `(k, k)`."""
    copies, units, _ = centring.errors.shape
    steps = inverse(cholesky(centring.leverage)).T
    _, statistics, axes = torch.linalg.svd(inverse(cholesky(centring.covariance)) @ centring.slope @ steps)
    directions = steps @ axes.T

    score = MarginalScore(marginal, best.theta, centring.level, centring.slope)
    mean = Line(best.theta, centring.slope / units, centring.covariance / (copies * units**2), 0 * centring.leverage)
    flat = directions[:, statistics < FLAT_T]
    coordinates = marginal.coordinates
    equation = calibrate(score, mean, centring.covariance / units, -mean.slope, flat, coordinates.domain, units)
    scores = best.terms.scores[0] - centring.level
    solution = Solution.find(equation, marginal.data, scores, solver)
    # The solver knows only a box, and not every covariance within that is possible.
    theta = coordinates.step(best.theta, *equation.parabola(best.theta, scores)[:2])
    pinned = solution.roots.pinned & theta.isclose(solution.theta, atol=0)
    return replace(solution, roots=replace(solution.roots, theta=theta[None], pinned=pinned)), statistics, directions


def _model_scores(marginal: Marginal, solution: Solution, best: Maximum, centring: Centring) -> ModelScores:
    coordinates = marginal.coordinates
    errors = centring.errors[: max(KEPT_UNITS // marginal.data.num_units, LEAST_COPIES)]
    fewest = min(len(factor.levels) for factor in marginal.effects.factors)
    found = ModelScores.of_units(errors @ solution.equation.multiplier.T, fewest - 1)

    # A variance's standard error grows about linearly from the one that it has at zero.
    theta = solution.theta
    spreads = coordinates.spreads
    rows = marginal.rows.information(best.terms.predictors[0], marginal.conditions)
    at_zero = marginal.normal_information(theta.index_fill(0, coordinates.random, 0), rows)
    least, own = (matrix.diagonal()[spreads].sqrt() for matrix in (inverse(at_zero), solution.model_covariance()))
    growth = torch.zeros_like(theta).index_put_((spreads,), (own - least) / theta[spreads].maximum(own))
    return replace(found, least_growth=growth.clamp(0, MAX_GROWTH))


def _evidence(
    marginal: Marginal,
    solution: Solution,
    best: Maximum,
    centring: Centring,
    compared: Tensor,
    rng: np.random.Generator,
    statistics: Tensor,
    directions: Tensor,
) -> Evidence:
    data = marginal.data
    design = marginal.design
    coordinates = marginal.coordinates
    whiten = inverse(cholesky(centring.covariance))
    shortfall = identity(len(whiten)) - whiten @ centring.slope @ whiten.T
    tested = max(TESTED_ROWS // len(data), LEAST_COPIES)
    p_value = None
    if design.gaps is None:
        scores = torch.cat([best.terms.row_scores, centring.terms.row_scores[:tested]])
        predictors = torch.cat([best.terms.predictors, centring.terms.predictors[:tested]])
        residuals = row_residuals(marginal, scores, predictors, rng)
        found = departures_from_replicates(data, solution.theta[coordinates.fixed], residuals, None, residuals, rng)
        p_value = departure_test(found, data, FIT_DRAWS, rng)[1]
    theta = coordinates.draw_parameters(solution.theta.expand(tested, -1), rng)[:, design.patterns]
    return Evidence(
        *identification(statistics, directions / coordinates.domain.reach(solution.theta)[:, None], ample=True),
        mean_residual=centring.level.sum(0) / (data.num_units * centring.covariance.diagonal()).sqrt(),
        curvature_residual=float(shortfall.norm()) / len(shortfall) ** 0.5,
        score_doubt=float(shortfall.diagonal().mean().clamp(0, 1)),
        fit_p_value=p_value,
        outlying=outlying(data.x, compared),
        impossible=impossible(data.x, compared),
        num_compared=len(compared),
        unlikely=unlikely_rows(marginal, best.terms, centring.terms.predictors[:tested], centring.central.x[:tested]),
        held_on_bounds=(theta != design.domain.clamp(theta)).double().mean((0, 1)).tolist(),
    )
