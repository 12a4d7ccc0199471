"""Joint confidence regions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch._common import covariance_of, host, inverse, quadratic_form

__all__ = ["ConfidenceRegion"]


@dataclass(frozen=True)
class ConfidenceRegion:
    """The ellipsoid `(theta - centre)' covariance^-1 (theta - centre) <= threshold`.

    Attributes:
        centre: The estimate, `(d,)`.
        covariance: `(d, d)`.
        threshold: A quantile of chi-squared or of F, or the bootstrap's own.
        level: The confidence level.
    """

    centre: Tensor
    covariance: Tensor
    threshold: float
    level: float

    @classmethod
    def normal(cls, centre: Tensor, covariance: Tensor, threshold: float, level: float) -> ConfidenceRegion:
        """The region of a normal estimate."""
        return cls(centre, covariance, threshold, level)._checked()

    @classmethod
    def from_draws(cls, centre: Tensor, draws: Tensor, level: float) -> ConfidenceRegion:
        """The region that holds the share `level` of the bootstrap `draws` `(B, d)`."""
        covariance = covariance_of(draws)
        distances = quadratic_form(draws - centre, inverse(covariance))
        return cls(centre, covariance, float(distances.quantile(level)), level)._checked()

    def contains(self, theta: Any) -> Tensor:
        """Tell whether `theta` `(d,)`, or each row of `(..., d)`, lies in the region."""
        points = torch.atleast_1d(host(theta))
        if points.shape[-1] != len(self.centre):
            raise ValueError(f"theta must have shape (..., {len(self.centre)}); got {tuple(points.shape)}.")
        return quadratic_form(points - self.centre, inverse(self.covariance)) <= self.threshold

    def _checked(self) -> ConfidenceRegion:
        scale = self.covariance.diagonal().sqrt()
        correlation = (self.covariance / torch.outer(scale, scale)).nan_to_num(0.0)
        if torch.linalg.eigvalsh(correlation)[0] < 1e-14:
            raise ValueError(
                "There is no joint region, because some of these quantities are constant or functions of the "
                "others. Transform to fewer of them."
            )
        return self
