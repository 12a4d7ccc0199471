"""The user's covariates: as the simulator gets them, as numbers, and as a file holds them."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch._limits import check_data_size
from sbi_scorematch.model.arrays import as_real_array

__all__ = ["Covariates", "Layout"]

Layout = list[tuple[Any, list[Any] | None]]
MAX_LEVELS = 20  # Of a category, the commonest so many get an indicator among the `numbers`.


@dataclass(frozen=True)
class Covariates:
    """One row an observation: a DataFrame with a plain index, or an array."""

    table: Any

    @classmethod
    def read(cls, given: Any) -> Covariates:
        """Copy a DataFrame, a dict of columns, a record array, a Series or an array."""
        check_data_size(given, "covariates")
        if isinstance(given, Mapping):
            given = {key: value.cpu().numpy() if isinstance(value, Tensor) else value for key, value in given.items()}
            lengths = {key: len(np.atleast_1d(value)) for key, value in given.items()}
            if len(set(lengths.values())) != 1:
                raise ValueError(f"Every covariate needs one value for each row, but their lengths are {lengths}.")
            given = {key: value if np.ndim(value) else [value] for key, value in given.items()}
        if isinstance(given, pd.DataFrame | Mapping) or getattr(getattr(given, "dtype", None), "names", None):
            frame = pd.DataFrame(given).reset_index(drop=True).copy()
            if frame.columns.has_duplicates:
                raise ValueError(f"covariates has two columns named {frame.columns[frame.columns.duplicated()][0]!r}.")
            return cls(frame)
        return cls(np.atleast_1d(as_real_array(given, "covariates")))

    def __len__(self) -> int:
        return len(self.table)

    @property
    def frame(self) -> pd.DataFrame:
        """The table; an array's columns are numbered."""
        return self.table if self.named else pd.DataFrame(self.table.reshape(len(self), -1))

    @property
    def named(self) -> bool:
        """Whether it is a DataFrame."""
        return isinstance(self.table, pd.DataFrame)

    def take(self, rows: Tensor) -> Any:
        """The given rows, in the table's own form."""
        return self.table.iloc[rows.numpy()].reset_index(drop=True) if self.named else self.table[rows.numpy()]

    def require_complete(self, columns: Any = None) -> None:
        """Refuse a gap in any of `columns`, by default in any column."""
        for name, column in self.frame.items():
            gaps = column.isna().to_numpy() | (np.isinf(column.fillna(0)) if column.dtype.kind == "f" else False)
            if (columns is None or name in columns) and gaps.any():
                raise ValueError(
                    f"Covariate {name!r} has a gap (NaN or inf) in row {int(np.argmax(gaps))} ({int(gaps.sum())} of "
                    f"{len(gaps)} rows). Fill it, or drop those rows from the data too; missing= is only for x_o."
                )

    def codes(self) -> Tensor:
        """Numbers `(n, q)` that are equal where the covariates are."""
        return host(np.stack([pd.factorize(column)[0] for _, column in self.frame.items()], 1))

    def layout(self, columns: Any = None) -> Layout:
        """The `columns`, by default all, each with its levels if it is a category, the commonest first."""
        chosen = ((name, column) for name, column in self.frame.items() if columns is None or name in columns)
        return [
            (_plain(name), None if column.dtype.kind in "biufmM" else list(map(_plain, column.value_counts().index)))
            for name, column in chosen
        ]

    def numbers(self, layout: Layout | None = None) -> Tensor:
        """The columns of `layout`, by default all, as a host matrix with indicators for categories."""
        parts, frame = [np.empty((len(self), 0))], self.frame.rename(columns=_plain)
        for name, levels in self.layout() if layout is None else layout:
            if name not in frame.columns:
                raise ValueError(f"The stored simulations depend on the covariate {name!r}, which covariates lacks.")
            if levels is None:
                parts.append(pd.to_numeric(frame[name]).to_numpy(float)[:, None])
                continue
            codes = pd.Index(levels, dtype=object).get_indexer(frame[name].astype(object).map(_plain))
            if (codes < 0).any():
                raise ValueError(f"No stored simulation has {name} = {frame[name][int(codes.argmin())]!r}.")
            parts.append(codes[:, None] == np.arange(min(len(levels), MAX_LEVELS)))
        return host(np.concatenate(parts, 1))

    def state(self) -> dict[str, Any]:
        """Plain values and tensors: an `array`, or `columns`."""
        if not self.named:
            return {"array": torch.from_numpy(self.table), "columns": None}
        return {"array": None, "columns": [_column_state(name, column) for name, column in self.table.items()]}

    @classmethod
    def from_state(cls, array: Tensor | None, columns: list[dict[str, Any]] | None) -> Covariates:
        """Invert `state`."""
        if array is not None:
            return cls(array.numpy())
        return cls(pd.DataFrame({column["name"]: _column_from_state(column) for column in columns or []}))


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, str | int | float) else str(value)


def _column_state(name: Any, column: pd.Series) -> dict[str, Any]:
    state = {"name": _plain(name), "dtype": str(column.dtype), "levels": None, "ordered": False}
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return {**state, "values": torch.from_numpy(column.to_numpy(copy=True))}
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, levels, state["ordered"] = column.cat.codes.to_numpy(), column.cat.categories, bool(column.cat.ordered)
    else:
        codes, levels = pd.factorize(column.map(_plain, na_action="ignore"))
    return {**state, "levels": list(map(_plain, levels)), "values": torch.from_numpy(codes.astype(np.int64))}


def _column_from_state(state: dict[str, Any]) -> pd.Series:
    if state["levels"] is None:
        return pd.Series(state["values"].numpy())
    column = pd.Series(pd.Categorical.from_codes(state["values"].numpy(), state["levels"], state["ordered"]))
    if state["dtype"] != "category":
        column = column.astype(object)
        with suppress(TypeError, ValueError):  # a type that this pandas does not know stays as objects
            column = column.astype(state["dtype"])
    return column
