"""How a score's mean bends over a window. A slope that grows there is overstated, which would shorten the intervals."""

from __future__ import annotations

import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, identity, inverse
from sbi_scorematch.fit.quadratic import pairs

__all__ = ["Bend"]

MAX_RATE = 1.0  # Beyond this, a window says little about its centre.
UNSEEN_T = 4.0  # A slope of fewer standard errors may be noise, and any curvature would be huge beside it.
MILD = 0.1  # So much of a squared rate is as likely a parabola's, or a levelling curve's, as an exponential's.


class Bend:
    """A Jacobian that grows as `slope @ exp(sum_k z_k rates[k])`, over a window where z is a standard normal.

    The rates are matrices, so they show growth in any direction, as along a ridge. Where the mean only curves off a
    ridge, their squares vanish. Each is shrunk by its noise.

    Args:
        slope: The mean's Jacobian, `(d, d)`.
        curvatures: Its coefficients `(T, d)` on the products among the `monomials` of z.
        covariance: The score's, `(d, d)`.
        leverages: The covariance of each row of `curvatures`, in units of that, `(T,)`.
    """

    def __init__(self, slope: Tensor, curvatures: Tensor, covariance: Tensor, leverages: Tensor) -> None:
        dim, whiten = len(slope), inverse(cholesky(covariance))
        back = torch.linalg.pinv(whiten @ slope, atol=UNSEEN_T * float(leverages.mean()) ** 0.5) @ whiten
        terms, noise = curvatures @ back.T, torch.outer(leverages, (back @ covariance @ back.T).diagonal())
        sizes, halves = (terms.square() - noise).clamp(min=0).sqrt(), slope.new_zeros(dim, dim, dim)
        halves[tuple(pairs(dim))] = sizes.copysign(terms).nan_to_num()
        self._rates = (halves + halves.transpose(0, 1)).mT

    def flattening(self, share: float = 1.0) -> Tensor:
        """The factor `(d, d)` on the right of a window's mean slope that takes it a `share` of the way to the centre's.

        The mean of `exp(rate z)` is `exp(rate^2 / 2)`.
        """
        squares, axes = torch.linalg.eig((self._rates @ self._rates).sum(0))
        changes = (-share * (squares.real.clamp(max=MAX_RATE**2) - MILD).clamp(min=0) / 2).expm1()
        return identity(len(axes)) + (axes * changes @ torch.linalg.pinv(axes)).real

    @property
    def metric(self) -> Tensor:
        """That `(d, d)` of the distances over which the slope changes by a factor e."""
        squares, axes = torch.linalg.eigh(torch.einsum("kij,lji->kl", self._rates, self._rates))
        return axes * squares.clamp(0, MAX_RATE**2) @ axes.T
