"""A whole fit with random effects. It ends in the usual estimating equation, with a group as the observation."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, identity, inverse, normal_draws, quadratic_form
from sbi_scorematch.features.whitening import least_squares
from sbi_scorematch.fit.config import FitConfig
from sbi_scorematch.fit.copies import Copies
from sbi_scorematch.fit.equation import calibrate
from sbi_scorematch.fit.evidence import Evidence, identification, impossible, outlying
from sbi_scorematch.fit.frozen import ConstantScore
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.plan import Plan, plan_fit
from sbi_scorematch.fit.problem import Problem, Progress
from sbi_scorematch.fit.quadratic import Quadratic
from sbi_scorematch.fit.search import search
from sbi_scorematch.fit.solve import CLEAR_T, FLAT_T, Solution
from sbi_scorematch.fit.sources import Simulated
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.mixed.centring import Central, Copier, Slope
from sbi_scorematch.mixed.climb import climb, nearest
from sbi_scorematch.mixed.learning import learn_marginal
from sbi_scorematch.mixed.marginal import Marginal
from sbi_scorematch.score_network.training import History
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["MixedFit", "fit_mixed"]

FIRST_SHARE, PAIRS_SHARE = 0.12, 0.4  # Of the copies, and of those that are left after the first.
KEPT_GROUPS = 20_000
DRAWS, RIDGE, MAX_RESAMPLED = 999, 0.05, 300  # Of the test of fit. More groups than the last have a normal sum.


class MixedFit(NamedTuple):
    """All that it has found.

    Attributes:
        marginal: The likelihood.
        solution: The solved equation of the natural estimates. Its data are the groups' scores.
        patterns: One for each group.
        copies: Simulated groups.
        evidence: On its reliability.
        slope: Of a group's mean score, `(k, k)`.
        outside: As for `Central`.
        misfit: The statistic and the p-value of the test of fit, unless the data have gaps.
        histories: The training curves.
    """

    marginal: Marginal
    solution: Solution
    patterns: Patterns
    copies: Copies
    evidence: Evidence
    slope: Tensor
    outside: Tensor
    misfit: tuple[float, float] | None
    histories: list[History]


class _GivenScore(ConstantScore):
    """The observations are their own scores."""

    def encode(self, x: Tensor) -> Tensor:
        return x


def fit_mixed(
    data: Data,
    simulate: BudgetedSimulator,
    device: torch.device,
    config: FitConfig,
    start: dict[int, float],
    progress: Progress,
) -> MixedFit:
    """Estimate from `data`, whose design has effects. The arguments are those of `fit`."""
    patterns, table = Patterns.of(data, simulate.prior.domain), simulate.stored()
    plan = plan_fit(simulate.remaining // 2, patterns, data.x[0].numel(), 0, config, False, len(table))
    problem = Problem(data, patterns, plan, simulate.rng, Simulated(simulate), device, progress)
    found, others = search(problem, table, start)
    marginal, summit, found = learn_marginal(problem, replace(found, seen=found.seen.plus(others)))

    progress("centring", 0.1)
    rows = len(data) * simulate.cost
    first = Copier(marginal, summit.natural, simulate).central(max(int(FIRST_SHARE * simulate.remaining / rows), 1))
    summit = climb(marginal, summit.natural, first.scores.mean(0).sum(0))
    progress("centring", 0.2)
    copier, copies = Copier(marginal, summit.natural, simulate), int(simulate.remaining / rows)
    pairs = max(int(PAIRS_SHARE * copies / 2), 1)
    central = copier.central(copies - 2 * pairs)
    slope = copier.slope(pairs, central.covariance)

    groups = Data(summit.terms.scores - central.scores.mean(0))
    alike, count = Patterns.alike(marginal.coordinates.domain, len(groups)), len(groups)
    numbers = torch.arange(count, device="cpu")
    alike = replace(alike, mapping=alike.mapping.take(alike.rows), rows=numbers, conditions=groups.x[:, :0])
    problem = replace(problem, data=groups, patterns=alike, plan=Plan(copies * count, 0))
    whiten, steps = inverse(cholesky(central.covariance)), cholesky(slope.leverage)
    _, statistics, axes = torch.linalg.svd(whiten @ slope.measured @ inverse(steps).T)
    directions = inverse(steps).T @ axes.T
    flat = directions[:, statistics < (CLEAR_T if problem.ampleness > 1 else FLAT_T)]
    solution = _solve(copier, groups, central, slope, flat, config.solver)

    errors = central.errors[: max(KEPT_GROUPS // count, 4)].transpose(0, 1)
    own, errors = numbers.repeat_interleave(errors.shape[1]), errors.flatten(0, 1)
    terms, shares = errors @ solution.equation.multiplier.T, torch.full_like(errors[:, 0], 1 / len(errors))
    shortfall = identity(len(whiten)) - whiten @ slope.used @ whiten.T
    evidence = Evidence(
        *identification(problem, solution.theta, statistics, directions, stalled=False),
        extrapolated=torch.zeros_like(statistics, dtype=torch.bool),
        other_roots=[],
        mean_residual=central.scores.mean((0, 1)) / central.covariance.diagonal().sqrt(),
        curvature_residual=float(shortfall.norm()) / len(shortfall) ** 0.5,
        score_noise=float(shortfall.diagonal().mean().clamp(0, 1)),
        score_gap=0.0,
        misfit=0.0,
        outlying=outlying(data.x, central.x),
        impossible=impossible(data.x, central.x),
        num_compared=len(central.x),
        moving_edges=[],
    )
    misfit = None if patterns.gaps is not None else _misfit(copier, central, groups.x, summit.terms.means)
    kept = Copies(PatternTable(errors, errors, own), shares, errors, errors, terms)
    return MixedFit(marginal, solution, alike, kept, evidence, slope.used, central.outside, misfit, found.histories)


def _solve(copier: Copier, groups: Data, central: Central, slope: Slope, flat: Tensor, solver: str) -> Solution:
    """The root of the centred scores, whose mean is a line in the natural estimates."""
    coordinates, origin, covariance = copier.marginal.coordinates, copier.natural, central.covariance
    simulated, dim = len(central.scores) * len(groups), len(origin)
    leverage = slope.leverage * simulated * (inverse(covariance) * slope.noise).sum() / dim
    line = torch.cat([0 * origin[None], slope.used.T]), torch.block_diag(identity(1), leverage), covariance / simulated
    mean = Quadratic(origin, identity(dim), *line)
    equation = calibrate(_GivenScore(), mean, covariance, -slope.used, flat, coordinates.domain, len(groups))
    roots = equation.solve(groups.x[None], origin[None], solver=solver)
    score = equation.terms(origin, groups.x).sum(0)
    natural = nearest(coordinates, origin, score, len(groups) * equation.information)
    # No prior could let a variance go below zero, so there it is not pressed against one.
    roots = replace(roots, theta=natural[None], pinned=roots.pinned.index_fill(1, coordinates.random, False))
    return Solution(
        equation, groups, roots, equation.moments(natural[None], groups.x[None], derivatives=True).jacobian[0]
    )


def _misfit(copier: Copier, central: Central, scores: Tensor, effects: Tensor) -> tuple[float, float]:
    """Test the sum of the groups' `Copier.shapes`, less what their `scores` explain, against its simulated spread."""
    rng, (copies, count, _) = copier.simulate.rng, central.shapes.shape
    levels, own = central.shapes.mean(0), central.errors[:copies].flatten(0, 1)
    errors = (central.shapes - levels).flatten(0, 1) * (copies / (copies - 1)) ** 0.5
    explained, ridge = least_squares(own, errors).double(), RIDGE * errors.square().mean(0) + 1e-12
    residual = (copier.shapes(copier.marginal.data.x, effects)[0] - levels - scores @ explained).sum(0)
    errors = errors - own @ explained
    covariance = errors.T @ errors / copies
    if count > MAX_RESAMPLED:
        null = normal_draws(rng, covariance, DRAWS)
    else:
        picks = torch.from_numpy(rng.integers(copies, size=(DRAWS, count))) * count + torch.arange(count, device="cpu")
        null = torch.nn.functional.embedding_bag(picks, errors.contiguous(), mode="sum")
    null += normal_draws(rng, covariance / copies, DRAWS)
    weight = inverse(covariance + count * ridge.diag())
    statistic = quadratic_form(residual, weight)
    return float(statistic), (1 + int((quadratic_form(null, weight) >= statistic).sum())) / (1 + DRAWS)
