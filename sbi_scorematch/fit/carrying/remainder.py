"""What a transport misses: how the features of rows that were carried to one point still depend on their origins."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch._common import covariance_of, identity, inverse, positive_part, quadratic_form, thinned
from sbi_scorematch.fit.quadratic import monomial_slopes, monomials
from sbi_scorematch.fit.window import Window
from sbi_scorematch.simulation.table import group_means

__all__ = ["Remainder"]

MARGIN = 2.0  # In its own deviations: so much of a chi-squared statistic, beyond its mean, is taken for chance.
BINS = 12
BIN_RATE = 4.0  # What a quadratic misses turns by about so many radians in one deviation of the window.
SLOPE_ROWS = 200


@dataclass(frozen=True)
class Remainder:
    """A regression of K features on a quadratic in the rows' origins.

    Attributes:
        window: Holds the origins, and gives their coordinates.
        theta: The origins, `(N, d)`.
        coefficients: Of the T `monomials`, `(T, K)`.
        uncertainty: Their covariance `(T, T)`, in units of one row's.
        errors: `(N, K)`.
    """

    window: Window
    theta: Tensor
    coefficients: Tensor
    uncertainty: Tensor
    errors: Tensor

    @classmethod
    def fit(cls, window: Window, theta: Tensor, values: Tensor) -> Remainder:
        """Regress the features' `values` `(N, K)`."""
        terms = monomials(window.coordinates(theta))
        uncertainty = inverse(terms.T @ terms + identity(terms.shape[1]))
        coefficients = uncertainty @ (terms.T @ values)
        return cls(window, theta, coefficients, uncertainty, values - terms @ coefficients)

    def level(self, rows: Tensor) -> tuple[Tensor, float]:
        """The features' means `(K,)` at the centre by these `rows` alone, and their variance in units of a row's."""
        offset = monomials(self.window.coordinates(self.theta[rows])).mean(0)
        offset[0] = 0
        variance = 1 / len(rows) + float(quadratic_form(offset, self.uncertainty))
        return self.coefficients[0] + self.errors[rows].mean(0), variance

    def tilt(self, point: Tensor, rows: Tensor, doubt: Tensor) -> Tensor:
        """By how much `(d, K)` the slopes at the centre exceed the quadratic's at `point` `(d,)`.

        The `rows` around the centre correct the former, as far as that correction's prior covariance `doubt` allows.
        """
        places = self.window.coordinates(self.theta[rows])
        places = places - places.mean(0)
        precision = covariance_of(places) * len(rows)
        local = doubt @ torch.linalg.solve(precision @ doubt + identity(len(point)), places.T @ self.errors[rows])
        return local + (monomial_slopes(0 * point) - monomial_slopes(point)) @ self.coefficients

    def information(self, weights: Tensor) -> Tensor:
        """The mean squared slope `(d, d)` over the window, beyond chance, of a score with these `weights` `(K, d)`."""
        dim = weights.shape[1]
        coefficients = self.coefficients @ weights
        errors = self.errors @ weights
        precision = inverse(covariance_of(errors)) * (1 - len(coefficients) / len(errors))
        slopes = monomial_slopes(self.window.coordinates(thinned(self.theta, SLOPE_ROWS)))
        total = (slopes @ coefficients @ precision @ coefficients.T @ slopes.mT).mean(0)
        noise = (slopes @ self.uncertainty @ slopes.mT).mean(0)
        smooth = positive_part(total - _chance(dim) * noise, noise)

        # A wave or a kink along one parameter shows in bins of it.
        own = self.window.root / self.window.root.norm(dim=1, keepdim=True)
        bins = [group_means(errors, column.argsort().argsort() * BINS // len(errors)) for column in self.theta.T]
        squares = torch.stack([quadratic_form(means, precision) @ sizes for means, sizes in bins])
        excess = (squares - _chance(dim * (BINS - 1))).clamp(min=0) / len(errors)
        return smooth + own.T * BIN_RATE**2 * excess @ own


def _chance(freedom: int) -> float:
    """The most that chance plausibly gives a chi-squared statistic."""
    return freedom + MARGIN * (2 * freedom) ** 0.5
