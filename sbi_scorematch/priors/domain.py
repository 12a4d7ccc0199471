"""Where the parameters may lie: all that estimation needs to know about the prior."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import constraints

__all__ = ["Domain"]

MAGNITUDES = 1000.0
MAX_RATIO = 30.0  # Of a positive parameter's bounds. A smaller lower one only stands in for zero.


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

    @property
    def middle(self) -> Tensor:
        """Where a slope is likeliest to show: the centre, or lower for a positive parameter between two bounds.

        Unless it may be a probability, that acts through its logarithm, and many models hardly change at the top.
        """
        geometric = (self.lower.maximum(self.upper / MAX_RATIO) * self.upper).sqrt()
        return torch.where((self.lower >= 0) & (self.upper > 1), geometric.minimum(self.centre), self.centre)

    @property
    def spans_magnitudes(self) -> Tensor:
        """Which parameters `(d,)` are positive, no probabilities, and between bounds that are many magnitudes apart."""
        return (self.lower > 0) & (self.upper > 1) & (self.upper > MAGNITUDES * self.lower) & self.upper.isfinite()

    def take(self, chosen: list[int]) -> Domain:
        """The box of some of the parameters."""
        return Domain(self.lower[chosen], self.upper[chosen], self.centre[chosen], self.scale[chosen])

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

    def unconstrain(self, theta: Tensor) -> Tensor:
        """Map the box to the whole space: by a logarithm with one bound, and a logit with two."""
        above, below = (
            torch.where(gap.isfinite(), gap.maximum(1e-9 * self.scale).log(), 0.0)
            for gap in (theta - self.lower, self.upper - theta)
        )
        return torch.where(self.lower.isfinite() | self.upper.isfinite(), above - below, theta)

    def constrain(self, z: Tensor) -> Tensor:
        """Invert `unconstrain`."""
        has_lower = self.lower.isfinite()
        has_upper = self.upper.isfinite()
        theta = torch.where(has_lower, self.lower + z.exp(), z)
        theta = torch.where(has_upper, self.upper - (-z).exp(), theta)
        return torch.where(has_lower & has_upper, self.lower + (self.upper - self.lower) * z.sigmoid(), theta)

    def constraint(self) -> constraints.Constraint:
        """The box, in a form that `torch.distributions.biject_to` accepts."""
        parts = [_interval(*ends) for ends in zip(self.lower.tolist(), self.upper.tolist(), strict=True)]
        return constraints.independent(constraints.cat(parts, dim=-1, lengths=[1] * len(parts)), 1)


def _interval(lower: float, upper: float) -> constraints.Constraint:
    if math.isinf(lower):
        return constraints.real if math.isinf(upper) else constraints.less_than(upper)
    return constraints.greater_than_eq(lower) if math.isinf(upper) else constraints.interval(lower, upper)
