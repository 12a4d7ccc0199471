"""Coordinates around one point in which a model curves less: logarithms towards its bounds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sbi_scorematch.priors.domain import Domain

__all__ = ["Transform"]

FAR = 1e6  # In prior scales: an end this far away stands in for none.


@dataclass(frozen=True)
class Transform:
    """Each parameter's logit between two ends, scaled to agree with `theta - centre` to first order.

    A shape, scale or probability changes the model on the scale of its distance from its bound. In these
    coordinates such a parameter acts evenly, and a ridge like `shape * scale = constant` is straight.

    Attributes:
        centre: `(d,)`.
        below: The distances down to the lower ends, `(d,)`.
        above: The distances up to the upper ends, `(d,)`.
    """

    centre: Tensor
    below: Tensor
    above: Tensor

    @classmethod
    def around(cls, centre: Tensor, domain: Domain, padding: Tensor) -> Transform:
        """End on the bounds, but at least `padding` `(d,)`, or `(2, d)` below and above, from `centre`."""
        gaps = torch.stack([centre - domain.lower, domain.upper - centre])
        return cls(centre, *gaps.maximum(padding).clamp(1e-12 * domain.scale, FAR * domain.reach(centre)))

    def take(self, rows: Tensor | int) -> Transform:
        """Some of a batch of transforms, whose fields are `(P, d)`."""
        return Transform(self.centre[rows], self.below[rows], self.above[rows])

    @cached_property
    def length(self) -> Tensor:
        """One unit of each logit, `(d,)`."""
        return 1 / (1 / self.below + 1 / self.above)

    def __call__(self, theta: Tensor) -> Tensor:
        """The coordinates of `theta` `(..., d)`."""
        offset = theta - self.centre
        growth = offset / (self.length * (1 - offset / self.above).clamp(min=1e-15))
        return self.length * growth.clamp(min=1e-15 - 1).log1p()

    def parameters(self, coordinates: Tensor) -> Tensor:
        """Invert the transform."""
        growth = (coordinates / self.length).clamp(-30, 30).expm1()
        return self.centre + growth / (1 / self.below + (1 + growth) / self.above)

    def slopes(self, theta: Tensor) -> Tensor:
        """The derivatives `(..., d)` of the parameters in their coordinates, at `theta`."""
        offset = theta - self.centre
        return ((1 + offset / self.below) * (1 - offset / self.above)).clamp(min=1e-15)
