"""Where the parameters may lie: all that estimation needs to know about the prior."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

__all__ = ["Domain"]


@dataclass(frozen=True)
class Domain:
    """A box with a typical location and scale. Every field is a host tensor `(d,)`.

    Attributes:
        lower: The lower bounds, `-inf` where there is none.
        upper: The upper bounds, `inf` where there is none.
        centre: The prior's medians.
        scale: The prior's interquartile ranges divided by 1.349: its standard deviations, were it normal.
    """

    lower: Tensor
    upper: Tensor
    centre: Tensor
    scale: Tensor

    @property
    def dim(self) -> int:
        """The number of parameters."""
        return len(self.lower)

    def contains(self, theta: Tensor) -> Tensor:
        """Tell which rows of `theta` `(..., d)` lie in the closed box."""
        return ((theta >= self.lower) & (theta <= self.upper)).all(-1)

    def clamp(self, theta: Tensor) -> Tensor:
        """Project `theta` `(..., d)` onto the closed box."""
        return torch.clamp(theta, self.lower, self.upper)
