"""For data that are too few to show their variance: the model's own at the root, and data sets to resample."""

from __future__ import annotations

import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, covariance_of, identity, inverse
from sbi_scorematch.fitting.dispersion import allow_for_dispersion, compared_data_sets
from sbi_scorematch.fitting.equation import Equation
from sbi_scorematch.fitting.frozen import FrozenScore
from sbi_scorematch.fitting.means import FeatureMeans
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.model.table import group_means

__all__ = ["with_replicas"]

REPLICAS, LEAST_COPIES = 2000, 50
MAX_RATIO = 2.0  # The most by which the nearest rows may correct a variance, and their trend a deviation.
LEAST_SPREAD = 0.1  # In a window's deviations. Rows that are closer together than this show no trend.


def with_replicas(problem: Problem, means: FeatureMeans, equation: Equation) -> tuple[Equation, Tensor]:
    """Calibrate `equation` to the variance at the window's centre, and give the mean terms `(B, k)` of data sets there.

    Both come from each pattern's nearest rows, less their own means. A whole window's variance may be far from that.
    """
    window, x, rows = means.window, problem.data.x, problem.patterns.rows
    order = window.distance(means.table).argsort()
    order = order[means.table.patterns[order].argsort(stable=True)]
    sizes = means.sizes.long()
    ranks = torch.arange(len(order), device="cpu") - (sizes.cumsum(0) - sizes).repeat_interleave(sizes)
    near = means.table.take(order[ranks < (most := max(REPLICAS // len(sizes), LEAST_COPIES))])
    if problem.patterns.plain:
        terms = equation.terms(near.theta, equation.score.encode(near.x))
    else:
        assert isinstance(score := equation.score, FrozenScore)
        scores = means.errors(near) @ (score.weights * means.scale.nan_to_num(posinf=0.0)[:, None])
        terms = (
            score.mapping.take(near.patterns).pull_back(scores * score.factors[near.patterns]) @ equation.multiplier.T
        )
    terms, sizes = terms - group_means(terms, near.patterns)[0][near.patterns], sizes.clamp(max=most)
    factor, weights = (
        cholesky(equation.information),
        (problem.patterns.shares / (sizes - 1).clamp(min=1))[near.patterns],
    )
    whiten, growth = inverse(factor), identity(len(factor))
    variance = _bounded(whiten @ (terms.T * weights @ terms + equation.anchor) @ whiten.T)
    if problem.patterns.plain and not problem.plan.budget:  # Stored rows may all lie to one side.
        growth = _growth(terms @ whiten.T, window.coordinates(near.theta))
    places = torch.from_numpy(problem.rng.integers(sizes[rows].numpy(), size=(REPLICAS, len(x))))
    stretch, picks = factor @ growth @ whiten, (sizes.cumsum(0) - sizes)[rows] + places
    if problem.data.structure:
        equation = allow_for_dispersion(equation, x, near.x[picks[: compared_data_sets(x)]], stretch)
    scale = factor @ inverse(growth @ variance @ growth) @ whiten
    return equation.premultiplied(scale), terms[picks].mean(1) @ (scale @ stretch).T


def _growth(terms: Tensor, places: Tensor) -> Tensor:
    """The factor `(d, d)` that gives whitened `terms` `(N, d)` at `places` `(N, d)` their variance at zero."""
    middle = places.mean(0)
    spread = covariance_of(places) + LEAST_SPREAD**2 * identity(len(middle))
    levers = (middle - places) @ inverse(spread) @ middle
    return _bounded(torch.linalg.matrix_exp((terms.T * levers) @ terms / (2 * len(terms))))


def _bounded(ratio: Tensor) -> Tensor:
    values, axes = torch.linalg.eigh(ratio)
    return (axes * values.clamp(1 / MAX_RATIO, MAX_RATIO)) @ axes.T
