"""The score's mean in a file of formats 1 to 6. A fit now takes it as a line."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from sbi_scorematch._common import identity, quadratic_form
from sbi_scorematch.fit.quadratic import monomials

__all__ = ["Quadratic"]

DIFFERENCE = 1e-3  # Central differences are exact for a quadratic, so this need only be small beside `radius`.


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
    radius: float

    def __call__(self, theta: Tensor) -> Tensor:
        """The prediction `(..., k)` at `theta` `(..., d)`."""
        return self._terms((theta - self.centre) @ self.factor) @ self.coefficients

    def jacobian(self, theta: Tensor) -> Tensor:
        """The prediction's Jacobian `(..., k, d)`."""
        v = ((theta - self.centre) @ self.factor)[..., None, :]
        steps = DIFFERENCE * identity(len(self.centre))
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
