"""The score at a window's centre, in closed form, with what the simulations can tell of its errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, inverse
from sbi_scorematch.features.selection import sparse_weights
from sbi_scorematch.fit.means import FeatureMeans, Observed

__all__ = ["FOLDS", "LocalScore", "match_score"]

FOLDS = 4


@dataclass(frozen=True)
class LocalScore:
    """A score for the window's coordinates, linear in the standardised features of `means`.

    Attributes:
        means: What it was fitted to.
        folds: The weights that were fitted without each fold of the rows, `(F, K, d)`. The score uses their mean.
    """

    means: FeatureMeans
    folds: Tensor

    @cached_property
    def weights(self) -> Tensor:
        """`(K, d)`."""
        return self.folds.mean(0)

    @cached_property
    def slope(self) -> Tensor:
        """The Jacobian `(d, d)` of the score's mean.

        Each fold measures the weights that were fitted without it, so that their noise cannot pass for a slope.
        """
        cubic = self.means.cubic
        count = len(self.folds)
        within_each_fold = count * cubic.slopes - (count - 1) * cubic.partial_slopes
        return (self.folds.mT @ within_each_fold).mean(0)

    @cached_property
    def covariance(self) -> Tensor:
        """The score's covariance, `(d, d)`."""
        return self.means.score_covariance(self.weights)

    def resolution(self, slope: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The t statistics `(k,)` of the coefficients' `slope` `(k, k)`, and their directions: steps of unit noise."""
        window = self.means.window
        shares = window.patterns.shares
        scale = inverse(cholesky(window.total(self.means.cubic.slope_uncertainty, shares))).T
        noise = covariance + window.total(self.shape_noise(self.means.covariance), shares) / (len(self.folds) - 1)
        _, statistics, axes = torch.linalg.svd(inverse(cholesky(noise)) @ slope @ scale)
        return statistics, scale @ axes.T

    def unexplained(self, observed: Observed) -> Tensor:
        """The features' mean residual `(K,)` in the data, once the parameters have moved to the score's root."""
        residual = observed.shares @ self.means.residuals(observed)
        slopes = self.means.cubic.slopes
        return residual - slopes @ torch.linalg.pinv(self.weights.T @ slopes) @ (residual @ self.weights)

    def shape_noise(self, second_moment: Tensor) -> Tensor:
        """The jackknife covariance `(d, d)` that the weights' noise gives features with `second_moment` `(K, K)`."""
        deviations = self.folds - self.weights
        return (deviations.mT @ second_moment @ deviations).mean(0) * (len(deviations) - 1)


def match_score(means: FeatureMeans, gain: float, chosen: slice = slice(None)) -> LocalScore:
    """Fit the score to the `chosen` features of `means`, once without each fold. A row counts as `gain` rows."""
    slopes = means.quadratic.partial_slopes
    count = len(slopes)
    covariance = means.covariance[chosen, chosen]
    leverages = means.quadratic.slope_uncertainty.diagonal() * count / (count - 1) / gain
    priorities = means.basis.priorities(len(means.offset))[chosen]
    folds = torch.zeros_like(slopes)
    for fold in range(count):
        folds[fold, chosen] = sparse_weights(covariance, slopes[fold, chosen], leverages, priorities)[0]
    return LocalScore(means, folds)
