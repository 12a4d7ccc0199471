"""Carry the natural estimates' intervals over to spreads and correlations."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch.answers.adaptive import IntervalShape

__all__ = ["SpreadShape"]


@dataclass(frozen=True)
class SpreadShape(IntervalShape):
    """The shape of the natural estimates' intervals.

    Attributes:
        spreads: The places of the spreads. Each has the root of its variance's interval.
        variance_errors: The standard errors of those variances.
        correlations: The places of the correlations, whose intervals are symmetric in Fisher's z.
    """

    spreads: Tensor
    variance_errors: Tensor
    correlations: Tensor

    def limits(self, theta: Tensor, errors: Tensor, level: float) -> Tensor:
        """The intervals `(k, 2)` of the reported estimates."""
        theta, errors, correlations = theta.clone(), errors.clone(), theta[self.correlations].clamp(-0.9999, 0.9999)
        theta[self.spreads], errors[self.spreads] = theta[self.spreads].square(), self.variance_errors
        theta[self.correlations] = correlations.atanh()
        errors[self.correlations] /= 1 - correlations.square()
        limits = super().limits(theta, errors, level)
        limits[self.spreads], limits[self.correlations] = limits[self.spreads].sqrt(), limits[self.correlations].tanh()
        return limits

    def p_values(self, z: Tensor) -> Tensor:
        """A spread has none. Its estimate over its standard error does not test it against zero."""
        return super().p_values(z).index_fill(0, self.spreads, torch.nan)
