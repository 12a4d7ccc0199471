"""Where the parameters may lie: all that estimation needs to know about the prior."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import constraints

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

    def reach(self, theta: Tensor) -> Tensor:
        """How far it is worth looking around `theta`: the prior's scale, or more out in its tails."""
        return torch.maximum(self.scale, (theta - self.centre).abs().minimum((self.upper - self.lower) / 3))

    def unbounded(self) -> Domain:
        """The same location and scale with no bounds."""
        infinite = torch.full_like(self.lower, torch.inf)
        return Domain(-infinite, infinite, self.centre, self.scale)

    def constraint(self) -> constraints.Constraint:
        """The box, in a form that `torch.distributions.biject_to` accepts."""
        parts = [_interval(*ends) for ends in zip(self.lower.tolist(), self.upper.tolist(), strict=True)]
        return constraints.independent(constraints.cat(parts, dim=-1, lengths=[1] * len(parts)), 1)


def _interval(lower: float, upper: float) -> constraints.Constraint:
    if math.isinf(lower):
        return constraints.real if math.isinf(upper) else constraints.less_than(upper)
    return constraints.greater_than_eq(lower) if math.isinf(upper) else constraints.interval(lower, upper)
