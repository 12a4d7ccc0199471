"""The observed data, and how their rows depend on one another."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from sbi_scorematch.inputs.covariates import Covariates, Layout
from sbi_scorematch.inputs.design import Design

__all__ = ["STRUCTURES", "Data", "Form", "check_structure"]

STRUCTURES = ("series", "set")
MAX_STEP_VALUES = 20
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
        num_rows: The number of the user's rows, if it may differ from n.
        nan_is_outcome: Whether the simulator may return NaN, as the data do.
    """

    x: Tensor
    groups: Tensor | None = None
    lags: int | None = 0
    structure: str | None = None
    design: Design | None = None
    sources: Tensor | None = None
    num_rows: int | None = None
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

    def reading(self, read: list[Any], needed: list[Any]) -> Data:
        """These data, for a simulator that depends on the covariates `read`, and runs on those `needed`."""
        assert self.design is not None and self.design.covariates is not None
        self.design.covariates.select(read).require_complete()
        return replace(self, design=replace(self.design, read=read, used=[*self.design.used, *needed]))

    def few(self, dim: int) -> bool:
        """Whether there are too few rows to measure the variance of `dim` estimates, so that the model must give it."""
        return not self.dependent and len(self) <= (dim if self.structure is None else SANDWICH_ROWS * (dim + 1))


@dataclass(frozen=True)
class Form:
    """How stored simulations are read.

    Attributes:
        structure: As for `Data`.
        covariates: The columns of any covariates that they were appended with.
        event_shape: The shape of one observation, if covariates follow its values in a table.
    """

    structure: str | None = None
    covariates: Layout | None = None
    event_shape: tuple[int, ...] | None = None

    def with_covariates(self, given: Any, rows: int, x: Tensor, has_plain_rows: bool) -> tuple[Form, Tensor | None]:
        """The form once `rows` simulations like `x` are appended with the `given` covariates, and those as numbers."""
        if self.covariates is not None if given is None else has_plain_rows:
            raise ValueError(
                "Simulations are appended all with covariates or all without. Use a new StructuredScoreInference."
            )
        if given is None:
            return self, None
        table = Covariates.read(given)
        if len(table) != rows:
            raise ValueError(f"covariates has {len(table):,} rows for {rows:,} simulations. Give one row for each.")
        table.require_complete()
        layout = self.covariates or table.layout()
        return Form(self.structure, layout, tuple(x.shape[1:])), table.numbers(layout)


def check_structure(structure: str | None, event_shape: tuple[int, ...]) -> None:
    """Refuse simulations whose shape does not suit `structure`."""
    if structure is not None and (event_shape[0] < 2 or math.prod(event_shape[1:]) > MAX_STEP_VALUES):
        part = "step" if structure == "series" else "trial"
        raise ValueError(
            f"One simulation has shape {event_shape}, but structure={structure!r} needs its {part}s along the first "
            f"axis: at least two, of at most {MAX_STEP_VALUES} values each. Return (batch, {part}s) or "
            f"(batch, {part}s, values)."
        )
