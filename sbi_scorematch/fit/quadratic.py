"""The score's mean near the root, as a quadratic in the parameters with the variance of its values."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch._common import HOST, identity, quadratic_form

__all__ = ["Quadratic", "monomial_slopes", "monomials", "pairs"]

# A regression on all products costs d^6. On a symmetric window, those of two coordinates move neither the level nor the
# slopes, so without them there is only more noise.
MAX_CROSSED = 40
DIFFERENCE = 1e-3  # Central differences are exact for a quadratic, so this need only be small beside `radius`.


def pairs(dim: int, crossed: bool | None = None) -> Tensor:
    """The numbers `(2, T)` of the factors in a quadratic's products. Unless it is `crossed`, they are only squares."""
    crossed = dim <= MAX_CROSSED if crossed is None else crossed
    return torch.triu_indices(dim, dim, device="cpu") if crossed else torch.arange(dim, device="cpu").expand(2, -1)


def monomials(v: Tensor, squares: bool = True, crossed: bool | None = None) -> Tensor:
    """1 and `v` `(..., d)`, then with `squares` the products of its `pairs`."""
    rows, columns = pairs(v.shape[-1] * squares, crossed).to(v.device)
    return torch.cat([torch.ones_like(v[..., :1]), v, v.index_select(-1, rows) * v.index_select(-1, columns)], -1)


def monomial_slopes(places: Tensor) -> Tensor:
    """Those `(..., d, T)` of the `monomials` at `places` `(..., d)`."""
    axes = identity(places.shape[-1])
    return (monomials(places[..., None, :] + axes) - monomials(places[..., None, :] - axes)) / 2


@dataclass(frozen=True)
class Quadratic:
    """A quadratic in `v = (theta - centre) @ factor`, with k outputs.

    Attributes:
        centre: `(d,)`.
        factor: `(d, d)`.
        coefficients: Of the `monomials` of v, `(T, k)`; for a linear function, of those up to v itself.
        uncertainty: Their covariance in units of `noise`, `(T, T)`.
        noise: The covariance of one row about the regression, `(k, k)`.
        radius: Beyond this norm of v it goes on along its tangents, where a parabola would turn back.
    """

    centre: Tensor
    factor: Tensor
    coefficients: Tensor
    uncertainty: Tensor
    noise: Tensor
    radius: float = math.inf

    @classmethod
    def zero(cls, centre: Tensor) -> Quadratic:
        """The regression that is exactly zero everywhere."""
        dim = len(centre)
        terms = 1 + dim + pairs(dim).shape[1]
        coefficients, uncertainty = torch.zeros(terms, dim, **HOST), torch.zeros(terms, terms, **HOST)
        return cls(centre, identity(dim), coefficients, uncertainty, 0 * identity(dim))

    def __call__(self, theta: Tensor) -> Tensor:
        """The prediction `(..., k)` at `theta` `(..., d)`."""
        return self._terms((theta - self.centre) @ self.factor) @ self.coefficients

    def jacobian(self, theta: Tensor) -> Tensor:
        """The prediction's Jacobian `(..., k, d)`."""
        v, steps = ((theta - self.centre) @ self.factor)[..., None, :], DIFFERENCE * identity(len(self.centre))
        slopes = (self._terms(v + steps) - self._terms(v - steps)) @ self.coefficients
        return slopes.mT @ self.factor.T / (2 * DIFFERENCE)

    def variance(self, theta: Tensor) -> Tensor:
        """The prediction's covariance `(..., k, k)`."""
        leverage = quadratic_form(self._terms((theta - self.centre) @ self.factor), self.uncertainty)
        return leverage[..., None, None] * self.noise

    def _terms(self, v: Tensor) -> Tensor:
        terms = monomials(v, *(len(self.coefficients) > 1 + blocks * v.shape[-1] for blocks in (1, 2)))
        inside = (self.radius / v.norm(dim=-1, keepdim=True)).clamp(max=1)
        terms[..., 1 + v.shape[-1] :] *= inside * (2 - inside)
        return terms
