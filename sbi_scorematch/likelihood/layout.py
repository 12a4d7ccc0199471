"""What the network is told about each value of an observation: where it lies, and which values came before it."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

__all__ = ["CURVES", "MAX_CHANNELS", "Layout", "cosines", "of_steps", "of_whole_rows"]

MAX_COLUMNS = 40  # A longer row is a curve or an image, whose values are of one kind.
MAX_CHANNELS = 4  # A last axis that is no longer holds the colours of an image, or the columns of a curve.
LAGS = 48  # The earlier values that one sees along one axis,
PIXELS = 20  # and along several.
NEAR = 2  # The earlier points that enter the hidden layers.
CURVES = 32  # Of a position, or of the covariates. They resolve up to half as many cycles.


def cosines(shares: Tensor, count: int) -> Tensor:
    """`count` ever faster waves `(..., count)` over `shares` `(...)` of a range."""
    return (math.pi * shares[..., None] * torch.arange(1, count + 1, device=shares.device)).cos()


def of_whole_rows(conditions: Tensor) -> Tensor:
    """The `conditions` `(N, q)`; or, of those `(N, T, q)` along a series, their means."""
    return conditions if conditions.ndim == 2 else conditions.mean(1).double()


def of_steps(conditions: Tensor, length: int) -> Tensor:
    """Any `conditions` along a series, at each of its steps and at the one before, `(N, T, 2 q)`."""
    if conditions.ndim == 2:
        return conditions.new_zeros(len(conditions), length, 0).float()
    return torch.cat([conditions, functional.pad(conditions, (0, 0, 1, -1))], 2)


@dataclass(frozen=True)
class Layout:
    """The V values of an observation of `shape`, as *channels* at the points of a grid.

    A short row is one point, whose channels are its columns. A series or a curve has a grid of one axis, an image of
    two, and the trials of a set have no order.
    """

    shape: tuple[int, ...]
    structure: str | None

    @cached_property
    def grid(self) -> tuple[int, ...]:
        """The lengths of the grid's axes."""
        if self.structure:
            return self.shape[:1]
        if math.prod(self.shape) <= MAX_COLUMNS:
            return ()
        return self.shape[:-1] if self.shape[-1] <= MAX_CHANNELS else self.shape

    @property
    def channels(self) -> int:
        """The values at one point."""
        return math.prod(self.shape[len(self.grid) :])

    @cached_property
    def positions(self) -> Tensor:
        """Each value's channel and place, as numbers `(V, m)`."""
        points = math.prod(self.grid)
        axes = [length for length in self.grid if length > 1]
        parts = [torch.eye(self.channels, device="cpu")[:, 1:].repeat(points, 1)]
        for length, numbers in zip(axes, np.indices(axes).reshape(len(axes), points), strict=True):
            steps = torch.from_numpy(numbers).float().repeat_interleave(self.channels)
            parts.append((steps[:, None] + 1).rsqrt())
            if self.structure != "set":  # Only the number of a set's earlier trials matters.
                parts.append(cosines((steps + 0.5) / length, min(CURVES // len(axes) ** 2, length - 1)))
                parts.append(3 * (steps[:, None] / length - 0.5))
        return torch.cat(parts, 1)

    @cached_property
    def neighbours(self) -> Tensor:
        """For each value, the numbers `(V, L)` of what it sees in an `extended` observation."""
        width = self.channels
        points = math.prod(self.grid)
        absent = width * points  # The number of the zero.
        own = np.arange(width * points)[:, None]
        first = own - own % width  # Of the values at the same point.
        parts = [np.where(np.arange(width - 1) < own % width, first + np.arange(width - 1), absent)]
        if self.structure:
            parts += [absent * part + 1 + first + np.arange(width) for part in (1, 2)]
        places = np.indices(self.grid).reshape(len(self.grid), points).repeat(width, 1).T
        for offset in self._offsets():
            there = places + offset
            inside = ((there >= 0) & (there < self.grid)).all(1, keepdims=True)
            start = np.ravel_multi_index(tuple(there.T), self.grid, mode="clip")[:, None] * width
            parts.append(np.where(inside, start + np.arange(width), absent))
        return torch.from_numpy(np.concatenate(parts, 1))

    @property
    def distant(self) -> int:
        """How many of the last `neighbours` act only through a linear filter. In a network they would add noise."""
        return max(len(self._offsets()) - NEAR, 0) * self.channels

    def extended(self, z: Tensor) -> Tensor:
        """Values `(N, V)` without NaN, a zero, and for a series or a set the level and size of all earlier steps."""
        parts = [functional.pad(z.nan_to_num(0.0), (0, 1))]
        if self.structure:
            steps = z.unflatten(1, (-1, self.channels))
            counts = (~steps.isnan()).cumsum(1).clamp(min=1)
            for view in (steps, steps.square().log1p() - 0.5):
                parts.append(functional.pad(view.nan_to_num(0.0).cumsum(1) / counts, (0, 0, 1, -1)).flatten(1))
        return torch.cat(parts, 1)

    def _offsets(self) -> list[tuple[int, ...]]:
        """The nearest steps to earlier points of the grid."""
        if not self.grid or self.structure == "set":
            return []
        axes = sum(length > 1 for length in self.grid)
        count = max((LAGS if axes == 1 else PIXELS) // self.channels, 2)
        reach = [min(math.ceil(count ** (1 / axes)), length - 1) for length in self.grid]
        steps = itertools.product(*(range(-most, most + 1) for most in reach))
        return sorted((step for step in steps if step < (0,) * len(reach)), key=lambda step: math.hypot(*step))[:count]
