"""The fit's own simulations nearest to the root, as a sample of what the model makes there."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, identity, inverse
from sbi_scorematch.fit.basis import CHUNK_ROWS
from sbi_scorematch.fit.dispersion import allow_for_dispersion, compared_data_sets
from sbi_scorematch.fit.equation import Equation
from sbi_scorematch.fit.frozen import FrozenScore
from sbi_scorematch.fit.means import FeatureMeans
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.simulation.table import PatternTable, group_means

__all__ = ["Copies", "with_replicas"]

ROWS, LEAST_ROWS, LEAST_COPIES = 8000, 500, 4  # The most and the least in all, and the least of a pattern.
REPLICAS = 2000
MAX_RATIO = 2.0  # The most by which the nearest rows may correct a variance, and their trend a deviation.
LEAST_SPREAD = 0.1  # In a window's deviations. Rows that are closer together than this show no trend.


@dataclass(frozen=True)
class Copies:
    """m rows, in the order of their patterns. Each value is less its pattern's mean, and has its full variance.

    Attributes:
        table: The rows.
        shares: The share `(m,)` of the observations that each stands for.
        features: The standardised ones, `(m, K)`.
        scores: For the patterns' predictors, `(m, d)`.
        terms: Of the equation, `(m, k)`.
    """

    table: PatternTable
    shares: Tensor
    features: Tensor
    scores: Tensor
    terms: Tensor

    @classmethod
    def nearest(cls, problem: Problem, means: FeatureMeans, equation: Equation) -> Copies:
        """Take each pattern's nearest rows of the regression. A whole window's variance may be far from theirs."""
        order, sizes, score = means.window.distance(means.table).argsort(), means.sizes.long(), equation.score
        order = order[means.table.patterns[order].argsort(stable=True)]
        ranks = torch.arange(len(order), device="cpu") - (sizes.cumsum(0) - sizes).repeat_interleave(sizes)
        rows = max(min(problem.rows_within(ROWS), len(order) // 4), LEAST_ROWS)
        near = means.table.take(order[ranks < max(rows // len(sizes), LEAST_COPIES)])
        parts = (near.take(slice(first, first + CHUNK_ROWS)) for first in range(0, len(near), CHUNK_ROWS))
        features = torch.cat([means.errors(part).float() for part in parts])
        if isinstance(score, FrozenScore):
            scores = features.double() @ (score.weights * means.scale.nan_to_num(posinf=0.0)[:, None])
            scores = scores * score.factors[near.patterns]
            terms = score.mapping.take(near.patterns).pull_back(scores) @ equation.multiplier.T
        else:
            scores = terms = equation.terms(near.theta, score.encode(near.x))
        # A pattern's only row has no error, and the others stand in for it.
        shares = (problem.patterns.shares * (sizes > 1) / torch.bincount(near.patterns))[near.patterns]
        return cls(near, shares / shares.sum(), features, scores, terms)

    @property
    def covariance(self) -> Tensor:
        """That `(k, k)` of an observation's term under the model, on average over the data."""
        return self.terms.T * self.shares @ self.terms

    def calibration(self, equation: Equation) -> Tensor:
        """The factor `(k, k)` on the terms of `equation` that makes their variance here equal their slope."""
        whiten = inverse(factor := cholesky(equation.information))
        return factor @ inverse(_bounded(whiten @ (self.covariance + equation.anchor) @ whiten.T)) @ whiten

    def data_sets(self, patterns: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """The rows `(count, n)` of so many data sets, whose observations have these `patterns` `(n,)`."""
        sizes = torch.bincount(self.table.patterns)
        places = torch.from_numpy(rng.integers(sizes[patterns].numpy(), size=(count, len(patterns))))
        return (sizes.cumsum(0) - sizes)[patterns] + places


def with_replicas(
    problem: Problem, means: FeatureMeans, equation: Equation, copies: Copies
) -> tuple[Equation, Copies, Tensor]:
    """For data that are too few to show their variance, calibrate `equation` to that of the `copies`.

    Returns:
        The new equation, its copies, and the mean terms `(B, k)` of data sets at the window's centre.
    """
    x, near, factor = problem.data.x, copies.table, cholesky(equation.information)
    terms, whiten, growth = copies.terms, inverse(factor), identity(len(factor))
    variance = _bounded(whiten @ (copies.covariance + equation.anchor) @ whiten.T)
    if problem.patterns.plain and not problem.plan.budget:  # Stored rows may all lie to one side.
        growth = _growth(terms @ whiten.T, means.window.coordinates(near.theta))
    stretch, picks = factor @ growth @ whiten, copies.data_sets(problem.patterns.rows, REPLICAS, problem.rng)
    if problem.data.structure:
        equation = allow_for_dispersion(equation, x, near.x[picks[: compared_data_sets(x)]], stretch)
    scale = factor @ inverse(growth @ variance @ growth) @ whiten
    terms = terms @ (scale @ stretch).T
    centred = terms - group_means(terms, near.patterns)[0][near.patterns]
    return equation.premultiplied(scale), replace(copies, terms=terms), centred[picks].mean(1)


def _growth(terms: Tensor, places: Tensor) -> Tensor:
    """The factor `(d, d)` that gives whitened `terms` `(N, d)` at `places` `(N, d)` their variance at zero."""
    middle = places.mean(0)
    spread = (places - middle).T @ (places - middle) / len(places) + LEAST_SPREAD**2 * identity(len(middle))
    levers = (middle - places) @ inverse(spread) @ middle
    return _bounded(torch.linalg.matrix_exp((terms.T * levers) @ terms / (2 * len(terms))))


def _bounded(ratio: Tensor) -> Tensor:
    values, axes = torch.linalg.eigh(ratio)
    return (axes * values.clamp(1 / MAX_RATIO, MAX_RATIO)) @ axes.T
