"""The exact maximum-likelihood estimate: the limit that every other method aims at."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from sbi_scorematch.baselines.protocol import Fit, Problem

__all__ = ["ExactMLE"]


@dataclass(frozen=True)
class ExactMLE:
    """The maximiser of a known likelihood, with the inverse observed information as its covariance.

    Attributes:
        solve: Maps observations `(n, p)` to the estimate and its covariance, as `Task.exact_mle` does.
    """

    solve: Callable[[Tensor], tuple[Tensor, Tensor]]

    def fit(self, problem: Problem, x: Tensor, rng: np.random.Generator) -> Fit:
        """Estimate the parameters from observations x `(n, p)`, with no simulations."""
        return Fit(*self.solve(x))
