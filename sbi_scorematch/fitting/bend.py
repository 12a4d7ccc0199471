"""How far a window's width overstates the slope of a mean that bends. Left in, that would shorten the intervals."""

from __future__ import annotations

import torch
from torch import Tensor

__all__ = ["steepening"]

EXPONENTIAL_SHARE = 0.75  # A mean that bends is taken to lie so far along the way from a parabola to an exponential.


def steepening(slope: Tensor, curvatures: Tensor, variances: Tensor | float) -> Tensor:
    """The factor `(d,)` from the slope at a window's centre to its mean over the window, along each axis.

    A slope that grows as `exp(rate z)` has the mean `exp(rate^2 variance / 2)` over normal z. Beyond a rate of one in
    a deviation, the curvature that gives it is mostly noise.

    Args:
        slope: The Jacobian `(d, d)` of the score's mean, as measured.
        curvatures: Its second derivatives along each axis, `(d, d)`.
        variances: The window's, along each axis.
    """
    rates = (torch.linalg.pinv(slope) @ curvatures).diagonal()
    return (EXPONENTIAL_SHARE * (rates.square() * variances).clamp(max=1) / 2).exp()
