"""Series in a long table: which rows make up each series, and the covariates of their steps."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch._limits import check_limit
from sbi_scorematch.inputs.covariates import Covariates, Layout
from sbi_scorematch.inputs.fields import Fields

__all__ = ["StepCovariates", "Steps", "first_of_each", "series_places"]


def series_places(labels: Covariates) -> np.ndarray:
    """The row `(n, T)` of each step of each series, and -1 after its end. Rows with equal `labels` are one series."""
    labels.require_complete()
    numbers = pd.factorize(np.unique(labels.codes().numpy(), axis=0, return_inverse=True)[1].ravel())[0]
    steps = pd.Series(numbers).groupby(numbers).cumcount().to_numpy()
    if not steps.any():
        raise ValueError("Every label of by= has one row, so there is no series. Name the column that rows share.")
    check_limit(
        "observed values", (numbers.max() + 1) * (steps.max() + 1), "x_o, with all series as long as the longest,"
    )
    places = np.full((numbers.max() + 1, steps.max() + 1), -1)
    places[numbers, steps] = np.arange(len(numbers))
    return places


def first_of_each(values: np.ndarray, places: np.ndarray, what: str) -> np.ndarray:
    """The one value `(n,)` that the rows of each series have among `values`; or an error that names `what` varies."""
    codes = Covariates(pd.DataFrame({"values": values})).codes().numpy()[places, 0]
    changes = (codes != codes[:, :1]) & (places >= 0)
    if changes.any():
        raise ValueError(
            f"{what} changes within a series, first in row {places[changes].min()}. Formulas, weights and clusters "
            "take one value for each series. Let the simulator read from `covariates` what changes from step to step."
        )
    return values[places[:, 0]]


@dataclass(frozen=True)
class Steps:
    """The covariates of B series on their way to the simulator.

    Attributes:
        columns: `(B, T)` by name. Covariates without names are one array `(B, T, ...)`, under None.
        present: Which steps `(B, T)` lie before a series' end.
    """

    columns: dict[Any, np.ndarray]
    present: np.ndarray

    def __len__(self) -> int:
        return len(self.present)

    def __getitem__(self, rows: Any) -> Steps:
        return Steps({name: column[rows] for name, column in self.columns.items()}, self.present[rows])

    @property
    def shape(self) -> tuple[int, ...]:
        """`(B, T)`."""
        return self.present.shape

    def copy(self) -> Steps:
        """One that a simulator may change."""
        return Steps({name: column.copy() for name, column in self.columns.items()}, self.present)

    def select(self, names: Collection[Any]) -> Steps:
        """Only some columns."""
        return Steps({name: self.columns[name] for name in self.columns if name is None or name in names}, self.present)

    def fill_ends(self, output: Fields) -> None:
        """Overwrite what a simulator returned after each series' end, which may be NaN, with the series' first step."""
        for array in output.arrays:
            if len(array) == len(self) and self.shape[1] in array.shape[1:3]:
                steps = array.reshape(*self.shape, -1)
                array[...] = np.where(self.present[..., None], steps, steps[:, :1]).reshape(array.shape)


@dataclass(frozen=True)
class StepCovariates(Covariates):
    """Covariates with a row for each step. Their `table` has each series' first row, which is what formulas read.

    Attributes:
        long: All rows.
        places: As `series_places` returns them.
        by: The columns that tell the series apart, if any do.
    """

    long: Covariates
    places: np.ndarray
    by: tuple[Any, ...]

    @classmethod
    def of(cls, long: Covariates, places: np.ndarray, by: tuple[Any, ...]) -> StepCovariates:
        """With the `table` that follows from these."""
        return cls(long.take(torch.from_numpy(places[:, 0])), long, places, by)

    def of_new(self, long: Covariates) -> StepCovariates:
        """New rows, divided into series as the fit's were."""
        if not self.by and len(self) > 1:
            raise ValueError("The fit's by= named no column, so new rows cannot be divided. Fit with such a column.")
        if not self.by:
            return self.of(long, np.arange(len(long))[None], ())
        long.require_columns(self.by)
        return self.of(long, series_places(long.select(self.by)), self.by)

    def take(self, rows: Tensor) -> Steps:
        """The given series."""
        return self._steps[rows.numpy()]

    def for_simulator(self, rows: Tensor, read: Collection[Any]) -> Steps:
        """As `take`. Once it is known which columns are `read`, the others are not copied for every simulation."""
        return (self._steps.select(read) if read else self._steps)[rows.numpy()]

    def only(self, rows: Tensor) -> StepCovariates:
        """As `Covariates.only`."""
        places = self.places[rows.numpy()]
        kept, numbers = np.unique(places[places >= 0], return_inverse=True)
        places[places >= 0] = numbers
        return self.of(self.long.only(torch.from_numpy(kept)), places, self.by)

    def select(self, columns: Collection[Any]) -> StepCovariates:
        """As `Covariates.select`."""
        return self.of(self.long.select(columns), self.places, self.by)

    def settled(self) -> StepCovariates:
        """As `Covariates.settled`."""
        return self.of(self.long.settled(), self.places, self.by)

    def without_unused_levels(self, but: Collection[Any]) -> StepCovariates:
        """As `Covariates.without_unused_levels`."""
        return self.of(self.long.without_unused_levels(but), self.places, self.by)

    def require_complete(self) -> None:
        """As `Covariates.require_complete`."""
        self.long.require_complete()

    def require_constant(self, columns: Collection[Any]) -> None:
        """Refuse any of these `columns` that changes within a series."""
        for name in columns:
            first_of_each(self.long.frame[name].to_numpy(), self.places, f"Covariate {name!r}")

    def encoded(self, columns: list[str], labels: Collection[str]) -> pd.DataFrame:
        """As `Covariates.encoded`."""
        self.select(columns).require_complete()
        self.require_constant(columns)
        return super().encoded(columns, labels)

    def like(self, given: Any, columns: list[Any]) -> StepCovariates:
        """As `Covariates.like`."""
        return self.of_new(self.long.like(given, columns))

    def codes(self) -> Tensor:
        """As `Covariates.codes`."""
        return host(np.unique(self._by_series(self.long.codes()).flatten(1), axis=0, return_inverse=True)[1]).view(
            -1, 1
        )

    def layout(self, columns: Any = None) -> Layout:
        """As `Covariates.layout`."""
        return self.long.layout(columns)

    def numbers(self, layout: Layout | None = None) -> Tensor:
        """As `Covariates.numbers`, with those of all steps side by side, and -1 after a series' end."""
        return self._by_series(self.long.numbers(layout)).flatten(1)

    def step_numbers(self) -> Tensor:
        """The same as `(n, T, c)`, with NaN after a series' end."""
        return self._by_series(self.long.settled().numbers(), torch.nan)

    def _by_series(self, values: Tensor, fill: float = -1.0) -> Tensor:
        return values[self.places].masked_fill(torch.from_numpy(self.places < 0)[..., None], fill)

    @cached_property
    def _steps(self) -> Steps:
        long = self.long.settled()
        columns = {name: column.to_numpy() for name, column in long.table.items()} if long.named else {None: long.table}
        steps = Steps({name: column[self.places] for name, column in columns.items()}, self.places >= 0)
        if steps.present.all():
            return steps
        return replace(steps, columns={name: _ended(column, steps.present) for name, column in steps.columns.items()})


def _ended(column: np.ndarray, present: np.ndarray) -> np.ndarray:
    """With NaN, or NaT, wherever a step is not `present`."""
    column = column.astype(float if column.dtype.kind in "biu" else column.dtype)
    column[~present] = "NaT" if column.dtype.kind in "mM" else np.nan
    return column
