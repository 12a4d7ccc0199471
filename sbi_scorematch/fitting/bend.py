"""How a score's mean bends over a window. A slope that grows there is overstated, which would shorten the intervals.

Both functions take the mean's Jacobian `slope` `(d, d)`, and its second derivatives along each axis, `curvatures`
`(d, d)`, in coordinates where the window is a standard normal. The slope is taken to grow as `exp(rate z)`.
"""

from __future__ import annotations

import torch
from torch import Tensor

__all__ = ["clear_bend", "steepening"]

MAX_RATE = 1.0  # A larger one is mostly noise.
EXPONENTIAL_SHARE = 0.75  # A mean that bends is taken to lie so far along the way from a parabola to an exponential.
DOUBT = 4.0  # So many times its variance is taken off a squared rate, or noise would narrow a faint slope's window.


def steepening(slope: Tensor, curvatures: Tensor) -> Tensor:
    """The factors `(d,)` from the slope at the centre to its mean. That of `exp(rate z)` is `exp(rate^2 / 2)`."""
    rates = (torch.linalg.pinv(slope) @ curvatures).diagonal()
    return (EXPONENTIAL_SHARE * rates.square().clamp(max=MAX_RATE**2) / 2).exp()


def clear_bend(slope: Tensor, curvatures: Tensor, covariance: Tensor, leverages: Tensor) -> Tensor:
    """The part `(d,)` of the squared rates that stands out from their noise.

    Each column of `curvatures` has the score's `covariance` `(d, d)` times its one of the `leverages` `(d,)`.
    """
    back = torch.linalg.pinv(slope)
    rates, variances = (back @ curvatures).diagonal(), leverages * (back @ covariance @ back.T).diagonal()
    return (rates.square() - DOUBT * variances).clamp(0, MAX_RATE**2)
