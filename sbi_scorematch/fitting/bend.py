"""How a score's mean bends over a window. A slope that grows there is overstated, which would shorten the intervals."""

from __future__ import annotations

import torch
from torch import Tensor

__all__ = ["Bend"]

MAX_RATE = 1.0  # A larger one is mostly noise.
EXPONENTIAL_SHARE = 0.75  # A mean that bends is taken to lie so far along the way from a parabola to an exponential.
DOUBT = 4.0  # So many times its variance is taken off a squared rate, or noise would narrow a faint slope's window.


class Bend:
    """A slope that grows as `exp(rate z)` along each axis, in coordinates where the window is a standard normal.

    Args:
        slope: The mean's Jacobian, `(d, d)`.
        curvatures: Its second derivatives along each axis, `(d, d)`.
    """

    def __init__(self, slope: Tensor, curvatures: Tensor) -> None:
        self._back = torch.linalg.pinv(slope)
        self._squared_rates = (self._back @ curvatures).diagonal().square()

    @property
    def steepening(self) -> Tensor:
        """The factors `(d,)` from the slope at the centre to its mean. That of `exp(rate z)` is `exp(rate^2 / 2)`."""
        return (EXPONENTIAL_SHARE * self._squared_rates.clamp(max=MAX_RATE**2) / 2).exp()

    def clear_part(self, covariance: Tensor, leverages: Tensor) -> Tensor:
        """The part `(d,)` of the squared rates that stands out from their noise.

        Each column of the curvatures has the score's `covariance` `(d, d)` times its one of the `leverages` `(d,)`.
        """
        variances = leverages * (self._back @ covariance @ self._back.T).diagonal()
        return (self._squared_rates - DOUBT * variances).clamp(0, MAX_RATE**2)
