"""The observed data, and how their rows depend on one another."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

__all__ = ["Data"]


@dataclass(frozen=True)
class Data:
    """n observations. They are independent unless `groups` or `lags` say otherwise.

    Attributes:
        x: `(n, ...)`, on the CPU.
        groups: Labels `0, 1, ...` of clusters of dependent rows, `(n,)`.
        lags: How many steps apart two rows, or two clusters, may still be dependent.
    """

    x: Tensor
    groups: Tensor | None = None
    lags: int = 0

    def __len__(self) -> int:
        return len(self.x)
