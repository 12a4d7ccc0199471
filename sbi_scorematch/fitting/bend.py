"""How a score's mean bends over a window. A slope that grows there is overstated, which would shorten the intervals."""

from __future__ import annotations

import torch
from torch import Tensor

__all__ = ["clear_bend", "growth_rates", "steepening"]

EXPONENTIAL_SHARE = 0.75  # A mean that bends is taken to lie so far along the way from a parabola to an exponential.
DOUBT = 4.0  # So many times its variance is taken off a squared rate, or noise would narrow a faint slope's window.


def growth_rates(slope: Tensor, curvatures: Tensor) -> Tensor:
    """How fast the logarithm of the `slope` `(d, d)` grows along each axis, given the `curvatures` `(d, d)` there."""
    return (torch.linalg.pinv(slope) @ curvatures).diagonal()


def clear_bend(slope: Tensor, curvatures: Tensor, covariance: Tensor, leverages: Tensor) -> Tensor:
    """The part `(d,)` of the squared `growth_rates` that stands out from their noise.

    Args:
        slope: The Jacobian `(d, d)` of a score's mean.
        curvatures: Its second derivatives along each axis, `(d, d)`.
        covariance: The score's, `(d, d)`.
        leverages: The variance of each column of `curvatures` in units of that, `(d,)`.
    """
    back = torch.linalg.pinv(slope)
    variances = leverages * (back @ covariance @ back.T).diagonal()
    return (growth_rates(slope, curvatures).square() - DOUBT * variances).clamp(min=0)


def steepening(rates: Tensor) -> Tensor:
    """The factors `(d,)` from the slope at a window's centre to its mean, given the `rates` in one of its deviations.

    Over a standard normal z, `exp(rate z)` has the mean `exp(rate^2 / 2)`. A rate over one is mostly noise.
    """
    return (EXPONENTIAL_SHARE * rates.square().clamp(max=1) / 2).exp()
