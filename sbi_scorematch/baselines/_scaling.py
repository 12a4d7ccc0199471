"""Robust standardisation of observations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

__all__ = ["Squash"]


@dataclass(frozen=True)
class Squash:
    """The map asinh((x - centre) / scale). It is free of theta, so it moves no maximum of a likelihood."""

    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, x: Tensor) -> Squash:
        """Centre on the medians of x `(N, p)` and scale by its interquartile ranges, where not zero."""
        low, centre, high = torch.from_numpy(np.quantile(x.cpu().numpy(), (0.25, 0.5, 0.75), axis=0)).to(x)
        scale = torch.where(high > low, high - low, x.std(0))
        return cls(centre, torch.where(scale > 0, scale, 1.0))

    def __call__(self, x: Tensor) -> Tensor:
        """Transform x `(..., p)`."""
        return ((x - self.centre.to(x)) / self.scale.to(x)).asinh()
