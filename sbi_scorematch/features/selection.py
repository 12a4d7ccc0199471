"""Score matching in closed form, for a score that is linear in K features.

With V the features' covariance and D the slope of their mean in the parameters, the score-matching loss of
`a' (features - mean)` on a narrow proposal is `a' V a - 2 a' D`. Its minimum `V^-1 D` has mean zero and meets the
information identity. D is measured with noise, and each feature that is used adds its share of that to the score.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import inverse

__all__ = ["MAX_DENSE", "cautious_weights", "sparse_weights"]

ENTRY = 10.0  # A feature enters if what it adds to some slope has this squared t statistic.
SHRINKAGE = 4.0  # At most so much of each squared t statistic is taken for noise, and at least one unit:
FEW_FEATURES = 25  # one for so many features, since chance inflates the best of many more than the best of a few.
ROUNDING = 1e-5  # Of a feature's variance: what is left of it below this, after the others, is not resolved.
MAX_DENSE = 45  # The noise of so many features would drown a slope, unless most are left out.


def cautious_weights(covariance: Tensor, slopes: Tensor, leverages: Tensor, residual: Tensor) -> tuple[Tensor, float]:
    """As `sparse_weights`, but with all features under a ridge, since selecting them would miss a faint slope.

    The ridge grows with the data's `residual` `(K,)`: far from the data the means are not linear, and small
    differences between features would mislead.
    """
    ridge = min(3 * float(leverages.mean()) ** 0.5, 0.1) * covariance.diagonal() + 0.1 * residual.square()
    precision = inverse(covariance + ridge.diag())
    return precision @ slopes, float((precision * covariance).sum())


def sparse_weights(
    covariance: Tensor, slopes: Tensor, leverages: Tensor, priorities: np.ndarray | float = 1.0
) -> tuple[Tensor, float]:
    """Solve `covariance @ weights = slopes` by forward selection, while features stand out from the noise.

    Args:
        covariance: V, `(K, K)`.
        slopes: D, `(K, d)`.
        leverages: The variance of each column of D, in units of V, `(d,)`.
        priorities: Factors `(K,)` on what each feature would add, which decide only the order of entry.

    Returns:
        The weights `(K, d)`, and the number of features that a column uses on average.
    """
    # Row k describes what is left of feature k, once the chosen features are regressed out.
    left = covariance.numpy().copy()
    signal = slopes.numpy().copy()
    recipes = np.eye(len(covariance))
    weights = np.zeros_like(signal)
    used = 0.0
    floor = ROUNDING * left.diagonal()
    shrinkage = min(max(len(left) / FEW_FEATURES, 1.0), SHRINKAGE)
    for k in range(len(left)):
        variances = np.where(left.diagonal() > floor, left.diagonal(), np.inf)
        squares = signal**2 / np.outer(variances, leverages.numpy())
        gains = priorities * np.maximum(squares - ENTRY, 0).sum(1)
        if gains.max() <= 0 and k >= len(leverages):  # With fewer features than parameters the score has no root.
            break
        best = gains.argmax() if gains.max() > 0 else squares.sum(1).argmax()
        kept = np.maximum(1 - shrinkage / np.maximum(squares[best], 1e-300), 0.01)
        weights += np.outer(recipes[best], kept * signal[best] / variances[best])
        used += kept.mean()
        shares = left[:, best] / variances[best]
        for matrix in (left, signal, recipes):
            matrix -= np.outer(shares, matrix[best])
    return torch.from_numpy(weights), used
