"""Learn the rows' likelihood wherever the integral will look, and climb the marginal likelihood after each round."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import inverse, permutation, quadratic_form, standard_normal, thinned
from sbi_scorematch.features.standardize import robust_scale
from sbi_scorematch.fit.effects.climb import Maximum, climb
from sbi_scorematch.fit.effects.context import predictor_bounds
from sbi_scorematch.fit.effects.marginal import Marginal
from sbi_scorematch.fit.effects.rows import RowLikelihood
from sbi_scorematch.fit.effects.training import learn_rows
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.problem import Progress
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.score_network.training import History
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["Learning", "learn_marginal"]

MAX_ROUNDS = 7  # Before the last.
ROUND_SHARE, MAX_ROUND = 0.08, 10_000  # Of the rows to learn from.
LEAST_RATIOS = (1e-9, 1e-3)  # Of a first round's least value to its greatest: on a log link, and otherwise.
LEAST_ROWS = 500  # To train on.
CANDIDATES, COMPARED_VALUES = 200, 500  # Of the first guess, and of the data that choose it.
FIRST_SPREAD = 0.5  # Of an effect, in the prior's scale. From a small one, the search would climb slowly.
JITTER = 0.5  # Of a row's predictors, in deviations of its own estimate.
DATA_SHARE = 0.35  # Of a round's rows, that lie at the data's own groups. The others are of new ones.
WIDENING = 1.2  # Of the new groups' spreads.
POPULATIONS = 20  # Of new groups, at the least.
SETTLED = 0.5  # In deviations of a round's rows. If they would move less, the round has confirmed the last.
NODES, MAX_NODES = 8, 256  # The former is for each effect of a group, rounded up to a power of two.
NODE_ERROR = 0.05  # In standard errors.


class Learning(NamedTuple):
    """The `marginal` likelihood and its `maximum`, the simulations `near` that, and the training curves."""

    marginal: Marginal
    maximum: Maximum
    near: PatternTable
    histories: list[History]


def learn_marginal(
    data: Data,
    simulate: BudgetedSimulator,
    allowance: int,
    start: dict[int, float],
    device: torch.device,
    progress: Progress,
) -> Learning:
    """Learn from the stored rows and at most `allowance` new ones. `start` gives some coefficients by their numbers."""
    patterns = Patterns.of(data, simulate.prior.domain)
    rng = simulate.rng
    table = simulate.stored(copies=False)
    total = len(table) + allowance
    size = max(min(int(ROUND_SHARE * total), MAX_ROUND), min(LEAST_ROWS, total))
    histories = []

    def learn(theta: Tensor, own: Tensor, upto: int) -> RowLikelihood:
        """From the first `upto` rows that lie among `theta`, after simulating there any that are missing."""
        nonlocal table, allowance
        missing = min(max(upto - len(table), 0), allowance)
        allowance -= missing
        table = table.plus(simulate.patterns(theta[:missing], own[:missing]))
        rows, history = learn_rows(_among(table.take(slice(upto)), theta), data, patterns, device, rng)
        histories.append(history)
        return rows

    progress("search", 0.1)
    draws = _over_all_magnitudes(simulate.draw(simulate.prior, size), patterns, rng)
    rows = learn(draws, patterns.rows[rng.integers(len(data), size=size)], size)
    scales = robust_scale(_predictors(patterns, draws))[1]
    marginal, best = _first_maximum(data, patterns, rows, draws, scales, start, rng)
    theta, own = _design(marginal, best, patterns, scales, total, rng)
    settled = False
    for number in range(2, MAX_ROUNDS + 2):
        last = settled or number > MAX_ROUNDS
        progress("training", 0.3 if last else 0.05)
        rows = learn(theta, own, total if last else number * size)
        predictors = best.terms.predictors[0]
        marginal, best = _maximum(Marginal.near(data, rows, predictors, marginal.nodes), best.theta, predictors)
        if last:
            break
        before = theta
        theta, own = _design(marginal, best, patterns, scales, total, rng)
        settled = _alike(_predictors(patterns, before), _predictors(patterns, theta))
    return Learning(marginal, best, _among(table, theta), histories)


def _over_all_magnitudes(draws: Tensor, patterns: Patterns, rng: np.random.Generator) -> Tensor:
    """The prior's `draws` `(N, d)`, with half the values of each positive parameter spread evenly over its logarithm.

    A flat prior that is wide enough for all groups has next to no mass where the smaller ones lie.
    """
    box = patterns.domain
    linked = torch.tensor([link != "identity" for link in patterns.mapping.links], device="cpu")
    high = draws.amax(0)
    low = box.lower.maximum(high * torch.where(linked & (box.upper > 1), *LEAST_RATIOS))
    spread = low * (high / low) ** torch.from_numpy(rng.random(draws.shape))
    chosen = (box.lower >= 0) & torch.from_numpy(rng.random(draws.shape) < 0.5)
    return box.clamp(spread.where(chosen, draws))


def _predictors(patterns: Patterns, theta: Tensor) -> Tensor:
    return patterns.mapping.linked(theta).clamp(*predictor_bounds(patterns.mapping, patterns.domain))


def _among(table: PatternTable, theta: Tensor) -> PatternTable:
    """The rows whose parameters lie within the range of `theta` `(N, d)`, or else the nearest ones."""
    low, high = theta.aminmax(dim=0)
    beyond = ((low - table.theta).maximum(table.theta - high) / (high - low + 1e-300)).amax(1)
    return table.take(beyond <= beyond.kthvalue(min(LEAST_ROWS, len(table))).values.clamp(min=1e-6))


def _alike(before: Tensor, now: Tensor) -> bool:
    """Whether two samples `(N, d)` of predictors have about the same place and spread."""
    spreads, means = torch.std_mean(torch.stack([before, now]), 1)
    return bool(((means[1] - means[0]).abs() + (spreads[1] - spreads[0]).abs() <= SETTLED * spreads.amin(0)).all())


def _first_maximum(
    data: Data,
    patterns: Patterns,
    rows: RowLikelihood,
    draws: Tensor,
    scales: Tensor,
    start: dict[int, float],
    rng: np.random.Generator,
) -> tuple[Marginal, Maximum]:
    """Climb from that one of the prior's `draws` `(N, d)` which suits all rows best, and from any `start`."""
    chosen = permutation(rng, len(data))[: max(COMPARED_VALUES // data.x[0].numel(), 30)]
    own = patterns.rows[chosen]
    mapping = patterns.mapping
    candidates = patterns.pooled(thinned(draws, CANDIDATES))
    predictors = (mapping.take(own).predictors(candidates) + mapping.offsets[own]).flatten(0, 1)
    x = data.x[chosen.repeat(len(candidates))]
    values = rows.log_likelihoods(predictors, x, patterns.conditions[own.repeat(len(candidates))])
    guesses = [candidates[values.view(len(candidates), -1).sum(1).nan_to_num(-torch.inf).argmax()]]
    if start:
        guesses.append(guesses[0].clone())
        guesses[1][list(start)] = scales.new_tensor(list(start.values()))

    effects = data.effects
    assert effects is not None
    ends = []
    for coefficients in guesses:
        predictors = (mapping.predictors(coefficients) + mapping.offsets)[patterns.rows]
        marginal = Marginal.near(data, rows, predictors, NODES * 2 ** math.ceil(math.log2(len(effects.terms))))
        variances = (FIRST_SPREAD * scales[effects.owners]).square() / effects.columns.square().mean(0)
        ends.append(_maximum(marginal, marginal.coordinates.join(coefficients, variances.diag()), predictors))
    return max(ends, key=lambda end: end[1].log_likelihood)


def _maximum(marginal: Marginal, theta: Tensor, predictors: Tensor) -> tuple[Marginal, Maximum]:
    """Climb, and double the quadrature's nodes for as long as that would move the maximum."""
    while True:
        best = climb(marginal, theta, predictors)
        theta = best.theta
        predictors = best.terms.predictors[0]
        finer = replace(marginal, nodes=2 * marginal.nodes)
        changes = (finer(theta, start=predictors[None]).scores - best.terms.scores)[0]
        error = quadratic_form(changes, inverse(marginal.information(theta, best.terms))).sum() / len(theta)
        if error < NODE_ERROR**2 or finer.nodes > MAX_NODES:
            return marginal, best
        marginal = finer


def _design(
    marginal: Marginal, best: Maximum, patterns: Patterns, scales: Tensor, count: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """The parameters `(count, d)` and the patterns of rows to learn from: in the data's own groups, and in new ones.

    A row's predictors are then moved far enough to show how each acts, but by no more than the prior's `scales`.
    """
    coordinates = marginal.coordinates
    mapping = patterns.mapping
    populations = max(min(count // len(patterns), count // 100), POPULATIONS)
    counts = [len(factor.levels) for factor in marginal.effects.factors]
    drawn = coordinates.draw_effects(best.theta.expand(populations, -1), counts, rng)
    own = int(DATA_SHARE * populations)
    for table, means, deviations in zip(drawn, best.terms.means, best.terms.deviations, strict=True):
        table[:own] = means + WIDENING * deviations * standard_normal(rng, *table[:own].shape)
        table[own:] *= WIDENING
    chosen = patterns.rows[rng.integers(len(patterns.rows), size=count)]
    bounds = predictor_bounds(mapping, patterns.domain)
    predictors = coordinates.predictors(best.theta, drawn)[rng.integers(populations, size=count), chosen].clamp(*bounds)

    # The network learns from single values, each of which has only a part of a row's information.
    width = JITTER * marginal.data.x[0].numel() ** 0.25
    information = marginal.rows.information(predictors, patterns.conditions[chosen])
    root = torch.linalg.cholesky(information / width**2 + (JITTER * scales).pow(-2).diag())
    noise = standard_normal(rng, *predictors.shape, 1)
    moved = predictors + torch.linalg.solve_triangular(root.mT, noise, upper=True)[..., 0]
    mirrored = (2 * moved.clamp(*bounds) - moved).clamp(*bounds)
    return patterns.domain.clamp(mapping.unlinked(mirrored)), chosen
