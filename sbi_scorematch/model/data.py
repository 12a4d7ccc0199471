"""The observed data, and how their rows depend on one another."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from sbi_scorematch.model.design import Design

__all__ = ["STRUCTURES", "Data"]

STRUCTURES = ("series", "set")
SANDWICH_ROWS = 10  # For each parameter and one more. With fewer series or sets, their own variance is too noisy.


@dataclass(frozen=True)
class Data:
    """n observations. They are independent unless `groups` or `lags` say otherwise, and alike unless `design` does.

    Attributes:
        x: `(n, ...)`, on the CPU. A row with a weight is repeated.
        groups: Labels `0, 1, ...` of clusters of dependent rows, `(n,)`.
        lags: How many steps apart two rows, or two clusters, may still be dependent; None until it is chosen.
        structure: One of `STRUCTURES`, if the second axis of x runs over time or over exchangeable trials.
        design: Any covariates, formulas, fixed parameters and gaps.
        sources: With weights, the user's row `(n,)` that each observation repeats.
        nan_is_outcome: Whether the simulator may return NaN, as the data do.
    """

    x: Tensor
    groups: Tensor | None = None
    lags: int | None = 0
    structure: str | None = None
    design: Design | None = None
    sources: Tensor | None = None
    nan_is_outcome: bool = False

    def __len__(self) -> int:
        return len(self.x)

    @property
    def dependent(self) -> bool:
        """Whether rows may depend on one another."""
        return self.groups is not None or self.lags != 0

    @property
    def units(self) -> int:
        """The number of clusters, or else of rows."""
        return len(self) if self.groups is None else int(self.groups.max()) + 1

    def few(self, dim: int) -> bool:
        """Whether there are too few rows to measure the variance of `dim` estimates, so that the model must give it."""
        return not self.dependent and len(self) <= (dim if self.structure is None else SANDWICH_ROWS * (dim + 1))
