"""The score of a fit with random effects, and its likelihood at other estimates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, inverse, positive_part, standard_normal, symmetric
from sbi_scorematch.fit.effects.climb import Hypothesis, climb
from sbi_scorematch.fit.effects.marginal import Marginal
from sbi_scorematch.fit.equation import Parabola, Solution
from sbi_scorematch.fit.frozen import ConstantScore

__all__ = ["MarginalLikelihood", "MarginalScore", "row_residuals"]

LEAST_SLOPE = 0.01  # Of a normal model's information. Where an effect did not show, the measured one may be negative.
JITTER = 0.05  # Of a row's score, in its deviations. Rounding must not decide the ranks of equal ones.


@dataclass(frozen=True)
class MarginalScore(ConstantScore):
    """The units' scores at one place, less their means under the model.

    Attributes:
        marginal: The likelihood.
        theta: The place, `(k,)`.
        level: Those means, `(U, k)`.
        slope: Of the mean of their sum, `(k, k)`.
    """

    marginal: Marginal
    theta: Tensor
    level: Tensor
    slope: Tensor

    def encode(self, x: Tensor) -> Tensor:
        """The scores `(C U, k)` of C whole data sets `x` `(C n, ...)`."""
        return (self.marginal(self.theta, x).scores - self.level).flatten(0, 1)


def row_residuals(marginal: Marginal, scores: Tensor, predictors: Tensor, rng: np.random.Generator) -> Tensor:
    """The rows' `scores` `(C, n, d)` in their own deviations, `(C n, d)`. The test of fit reads them as outcomes."""
    information = marginal.rows.information(predictors.flatten(0, 1), torch.cat([marginal.conditions] * len(scores)))
    variances = information.diagonal(dim1=1, dim2=2)
    residuals = scores.flatten(0, 1) / (variances + 1e-6 * variances.mean(0) + 1e-300).sqrt()
    return residuals + JITTER * standard_normal(rng, *residuals.shape)


class MarginalLikelihood:
    """The log-likelihood around the root of a `solution`, tilted so that its top is there. It needs no simulations.

    The rows have these `predictors` `(n, d)` at the root.
    """

    def __init__(self, solution: Solution, predictors: Tensor) -> None:
        equation = solution.equation
        score = solution.equation.score
        assert isinstance(score, MarginalScore)
        self._marginal = score.marginal
        self._root = solution.theta
        self.faint: list[Tensor] = []
        self.terms = self._marginal(self._root, start=predictors[None])
        self._last = self.terms.predictors

        normal = self._marginal.information(self._root, self.terms)
        slope = positive_part(symmetric(score.slope) - LEAST_SLOPE * normal, normal) + LEAST_SLOPE * normal
        remainder = slope @ inverse(equation.information) @ solution.terms().mean(0)  # It is not zero on a bound.
        self._bias = self.terms.scores[0].sum(0) - remainder
        self.at_root = Parabola(remainder, slope, slope @ solution.model_covariance() @ slope)
        self._calibration = cholesky(slope) @ inverse(cholesky(normal))

    def at(self, theta: Tensor) -> Parabola:
        """The likelihood near `theta` `(k,)`."""
        terms = self._marginal(theta, start=self._last)
        self._last = terms.predictors
        information = self._calibration @ self._marginal.information(theta, terms) @ self._calibration.T
        return Parabola(terms.scores[0].sum(0) - self._bias, information, information)

    def log_ratio(self, theta: Tensor) -> tuple[Tensor, float]:
        """Each row's share `(n,)` of the log-likelihood at `theta` less that at the root, and the sum's variance."""
        move = theta - self._root
        values = self._marginal(theta, start=self.terms.predictors).log_likelihoods - self.terms.log_likelihoods
        units = self._marginal.data.units
        shares = (values[0] / torch.bincount(units))[units] - self._bias @ move / len(units)
        return shares, float(self._bias @ move) ** 2

    def draw_predictors(self, theta: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """As `Marginal.draw_predictors`."""
        return self._marginal.draw_predictors(theta, self.terms.predictors, count, rng)

    def fall(self, held: Hypothesis) -> float:
        """By how much the highest log-likelihood under a hypothesis is below that at the root."""
        top = float(self.terms.log_likelihoods.sum() - self._bias @ self._root)
        return top - climb(self._marginal, self._root, self.terms.predictors[0], self._bias, held).log_likelihood
