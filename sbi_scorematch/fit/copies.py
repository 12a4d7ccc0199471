"""The fit's own simulations nearest to the root, as a sample of what the model makes there."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import inverse
from sbi_scorematch.fit.basis import CHUNK_ROWS
from sbi_scorematch.fit.dispersion import allow_for_dispersion, compared_data_sets
from sbi_scorematch.fit.equation import Equation
from sbi_scorematch.fit.frozen import FrozenScore
from sbi_scorematch.fit.means import FeatureMeans
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.window import clamped
from sbi_scorematch.inputs.coefficients import ParameterMap
from sbi_scorematch.simulation.table import PatternTable, group_means, group_sums

__all__ = ["Copies", "ModelScores", "with_replicas"]

ROWS, LEAST_ROWS, LEAST_COPIES = 8000, 500, 4  # The most and the least in all, and the least of a pattern.
REPLICAS = 2000
POOLED_COPIES = 2.0  # A kind's variance borrows so many rows from all.
MAX_RATIO = 2.0  # The most by which the nearest rows may correct a variance.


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
        sizes = means.sizes.long()
        score = equation.score
        order = means.window.distance(means.table).argsort()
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
        variance = clamped(self.covariance + equation.anchor, equation.information, 1 / MAX_RATIO, MAX_RATIO)
        return equation.information @ inverse(variance)

    def data_sets(self, patterns: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """The rows `(count, n)` of so many data sets, whose observations have these `patterns` `(n,)`."""
        sizes = torch.bincount(self.table.patterns)
        places = torch.from_numpy(rng.integers(sizes[patterns].numpy(), size=(count, len(patterns))))
        return (sizes.cumsum(0) - sizes)[patterns] + places


@dataclass(frozen=True)
class ModelScores:
    """The terms of m units that were simulated near the root. Units of one *kind* have the same distribution.

    Attributes:
        terms: Less their kinds' means, `(m, k)`.
        kinds: Theirs, `(m,)`.
        shares: Of the data's units that each stands for, `(m,)`.
        unit_kinds: Those of the data's units, `(U,)`.
        leverages: For a unit of each kind `(P,)`, the largest share of a score's variance that fitting removes.
        values: The number that a unit holds.
        least_freedom: The fewest degrees of freedom that the model's variance can have.
        least_growth: Of the standard errors with their estimates, `(k,)`, where it is known.
    """

    terms: Tensor
    kinds: Tensor
    shares: Tensor
    unit_kinds: Tensor
    leverages: Tensor
    values: int
    least_freedom: float = 1.0
    least_growth: Tensor | None = None

    @classmethod
    def of_rows(cls, copies: Copies, patterns: Patterns) -> ModelScores:
        """For units that are observations."""
        kinds = copies.table.patterns
        leverages = _leverages(copies.scores, kinds, patterns.mapping, len(patterns.rows) * patterns.shares)
        return cls(copies.terms, kinds, copies.shares, patterns.rows, leverages, copies.table.x[0].numel())

    @classmethod
    def of_units(cls, terms: Tensor, least_freedom: float) -> ModelScores:
        """From the `terms` `(C, U, k)` of whole data sets, in which each unit is a kind of its own."""
        copies, count, dim = terms.shape
        units = torch.arange(count, device="cpu")
        kinds = units.repeat(copies)
        terms = terms.flatten(0, 1)
        leverages = _leverages(terms, kinds, ParameterMap.identity(dim).take(0 * units), terms.new_ones(count))
        return cls(terms, kinds, torch.full_like(terms[:, 0], 1 / len(terms)), units, leverages, dim, least_freedom)


def _leverages(scores: Tensor, kinds: Tensor, mapping: ParameterMap, counts: Tensor) -> Tensor:
    """From simulated `scores` `(m, d)` for the predictors of P `kinds`, of which the data have `counts` `(P,)`."""
    squares = scores.square()
    sums = group_sums(squares, kinds, len(counts)) + POOLED_COPIES * squares.median(0).values
    variances = sums / (torch.bincount(kinds)[:, None] + POOLED_COPIES) + 1e-300
    pairs = zip(mapping.designs, counts * variances.T, strict=True)
    covariance = torch.block_diag(*(inverse(z.T * weights @ z) for z, weights in pairs))
    return (variances * mapping.variances(covariance)).amax(1).nan_to_num(0.0)


def with_replicas(problem: Problem, equation: Equation, copies: Copies) -> tuple[Equation, Copies, Tensor]:
    """For data that are too few to show their variance, calibrate `equation` to that of the `copies`.

    Returns:
        The new equation, its copies, and the mean terms `(B, k)` of data sets at the window's centre.
    """
    x = problem.data.x
    patterns = copies.table.patterns
    picks = copies.data_sets(problem.patterns.rows, REPLICAS, problem.rng)
    if problem.data.structure:
        equation = allow_for_dispersion(equation, x, copies.table.x[picks[: compared_data_sets(x)]])
    scale = copies.calibration(equation)
    terms = copies.terms @ scale.T
    centred = terms - group_means(terms, patterns)[0][patterns]
    return equation.premultiplied(scale), replace(copies, terms=terms), centred[picks].mean(1)
