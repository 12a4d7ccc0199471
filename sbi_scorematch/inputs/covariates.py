"""The user's covariates: as the simulator gets them, as a formula does, and as numbers."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from pandas.api.types import infer_dtype
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch._limits import check_data_size
from sbi_scorematch.inputs.arrays import as_column, as_pandas, as_real_array
from sbi_scorematch.inputs.fields import named_columns

__all__ = ["Covariates", "Layout", "plain_value"]

Layout = list[tuple[Any, list[Any] | None]]
SMALL_INTEGER = 1000  # Its sixth power fits in int64.
MAX_LEVELS = 20  # Of a category, the commonest so many get an indicator among the `numbers`.


@dataclass(frozen=True)
class Covariates:
    """One row an observation: a pandas DataFrame with a plain index, or an array."""

    table: Any

    @classmethod
    def read(cls, given: Any, *, series_is_table: bool = False) -> Covariates:
        """Copy a table of any kind, or an array. A named Series is an array, unless `series_is_table`."""
        check_data_size(given, "covariates")
        given = as_pandas(given)
        if series_is_table and isinstance(given, pd.Series) and given.name is not None:
            given = given.to_frame()
        elif isinstance(given, list) and given and isinstance(given[0], dict):
            given = pd.DataFrame(given)
        if (pairs := named_columns(given, "covariates")) is None:
            return cls(np.atleast_1d(as_real_array(given, "covariates")))
        columns = {}
        for name, values in pairs:
            if name in columns:
                raise ValueError(f"covariates has two columns named {name!r}.")
            is_objects = isinstance(values, pd.Series) and values.dtype == object  # A simulator may count on those.
            column = values.to_numpy(copy=True) if is_objects else as_column(values, f"Covariate {name!r}")
            if column.shape[1:] not in ((), (1,)):
                raise ValueError(f"Covariate {name!r} has shape {column.shape}. Give each of its columns a name.")
            columns[name] = column if column.ndim == 1 else column.ravel()
        if len(set((lengths := {name: len(column) for name, column in columns.items()}).values())) > 1:
            raise ValueError(f"Every covariate needs one value for each row, but their lengths are {lengths}.")
        return cls(pd.DataFrame(columns, None if columns else pd.RangeIndex(len(given))))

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

    def for_simulator(self, rows: Tensor, read: Collection[Any]) -> Any:
        """The same, for a simulator that is known to depend on the columns `read`."""
        return self.take(rows)

    def only(self, rows: Tensor) -> Covariates:
        """The given rows, with no trace of the others."""
        return Covariates(self.take(rows)).without_names_of_unused_levels()

    def select(self, columns: Collection[Any]) -> Covariates:
        """Some `columns` of a DataFrame, in its order. An array stays whole."""
        return Covariates(self.table.loc[:, self.table.columns.isin(columns)]) if self.named else self

    def settled(self) -> Covariates:
        """The same, but that a column of objects is numbers if they all are."""
        if not self.named:
            return self
        columns = {name: as_column(c, "covariates") if c.dtype == object else c for name, c in self.table.items()}
        return Covariates(pd.DataFrame(columns, self.table.index))

    def without_unused_levels(self, but: Collection[Any]) -> Covariates:
        """Drop the categories that no row has, in all columns `but` these."""
        if not self.named:
            return self
        frame = self.table.copy()
        for name in frame.select_dtypes("category").columns.difference(list(but)):
            frame[name] = frame[name].cat.remove_unused_categories()
        return Covariates(frame)

    def without_names_of_unused_levels(self) -> Covariates:
        """Rename the text categories that no row has. The others keep their codes, which a simulator may read."""
        if not self.named:
            return self
        frame = self.table.copy()
        for name, column in frame.select_dtypes("category").items():
            unused = [level for level in column.cat.categories.difference(column.unique()) if isinstance(level, str)]
            frame[name] = column.cat.rename_categories({level: f"(unused {j})" for j, level in enumerate(unused)})
        return Covariates(frame)

    def telling_rows(self) -> Tensor:
        """Rows that show every level of each column that has few, and the extremes of other numbers."""
        rows = []
        for _, column in self.frame.items():
            firsts = np.flatnonzero(~_hashable(column).duplicated())
            if len(firsts) <= MAX_LEVELS:
                rows += list(firsts)
            elif column.dtype.kind in "iuf":
                rows += [column.argmin(), column.argmax()]
        return torch.from_numpy(pd.unique(np.array(rows, np.int64)))

    def gaps(self) -> pd.DataFrame:
        """Where a value is NaN or inf."""
        return self.frame.isna() | self.frame.isin([np.inf, -np.inf])

    def require_complete(self) -> None:
        """Refuse a gap."""
        for name, gaps in self.gaps().items():
            if gaps.any():
                raise ValueError(
                    f"Covariate {name!r} has a gap (NaN or inf) in row {gaps.argmax()} ({gaps.sum()} of "
                    f"{len(gaps)} rows). Fill it, or drop those rows from the data too; missing= is only for x_o."
                )

    def encoded(self, columns: list[str], labels: Collection[str]) -> pd.DataFrame:
        """The `columns` as a formula gets them. Unless they are `labels`, large integers are floats and dates times."""
        chosen = Covariates(self.frame[columns]).settled().without_unused_levels(())
        chosen.require_complete()
        frame = chosen.table
        for name, column in frame.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                frame[name] = column.cat.rename_categories(plain_value)
            elif column.dtype == object and name not in labels and infer_dtype(column) in ("date", "datetime"):
                frame[name] = pd.to_datetime(column)
            elif column.dtype.kind == "O" and not isinstance(column.dtype, pd.PeriodDtype):
                frame[name] = column.map(plain_value).astype(object)
            elif column.dtype.kind in "iu" and name not in labels and column.abs().max() > SMALL_INTEGER:
                frame[name] = column.astype(float)
        return frame

    def encoded_like(self, fitted: pd.DataFrame) -> pd.DataFrame:
        """New rows with the columns, kinds and categories of the `encoded` rows of the fit."""
        self.require_columns(fitted.columns)
        texts = [name for name, old in fitted.items() if old.dtype.name in ("object", "category")]
        frame = self.encoded(list(fitted.columns), texts)
        for name, old in fitted.items():
            if name in texts:
                frame[name] = _categories_of(old, frame[name])
            elif frame[name].dtype.kind == "O" and old.dtype.kind in "biuf":
                frame[name] = as_real_array(frame[name], f"Covariate {name!r}")
        return frame

    def like(self, given: Any, columns: list[Any]) -> Covariates:
        """Read new rows for a simulator that reads these `columns`. They get the fit's order, shape and categories."""
        new = Covariates.read(given, series_is_table=self.named)
        if self.named:
            new.require_columns(columns)
            known = [name for name in self.table.columns if name in new.table.columns]
            frame = new.table[[*known, *new.table.columns.drop(known)]].copy()
            for name, old in self.table[columns].select_dtypes("category").items():
                if frame[name].dtype != "category" or _levels(frame[name]) != _levels(old):
                    frame[name] = _categories_of(old, frame[name])
            new = Covariates(frame)
        else:
            new = Covariates(as_real_array(new.table, "covariates"))
            if new.table[0].size != self.table[0].size:
                raise ValueError(f"Each new row of covariates must have shape {self.table.shape[1:]}, as in the fit.")
            new = Covariates(new.table.reshape(-1, *self.table.shape[1:]))
        new.select(columns).require_complete()
        return new

    def codes(self) -> Tensor:
        """Numbers `(n, q)` that are equal where the covariates are."""
        return host(np.transpose([pd.factorize(_hashable(column))[0] for _, column in self.frame.items()]))

    def layout(self, columns: Any = None) -> Layout:
        """The `columns`, by default all, each with its levels if it is a category, the commonest first."""
        layout: Layout = []
        for name, column in self.frame.items():
            if columns is None or name in columns:
                levels = None if column.dtype.kind in "biufmM" else _hashable(column).value_counts().index
                layout.append((plain_value(name), None if levels is None else list(map(plain_value, levels))))
        return layout

    def numbers(self, layout: Layout | None = None) -> Tensor:
        """The columns of `layout`, by default all, as a host matrix with indicators for categories."""
        parts = [np.empty((len(self), 0))]
        frame = self.frame.rename(columns=plain_value)
        for name, levels in self.layout() if layout is None else layout:
            if name not in frame.columns:
                raise ValueError(f"The stored simulations depend on the covariate {name!r}, which covariates lacks.")
            if levels is None:
                parts.append(pd.to_numeric(frame[name]).to_numpy(float)[:, None])
                continue
            codes = pd.Index(levels, dtype=object).get_indexer(frame[name].astype(object).map(plain_value))
            if (unknown := (codes < 0) & frame[name].notna()).any():
                raise ValueError(f"No stored simulation has {name} = {frame[name][unknown.argmax()]!r}.")
            parts.append(codes[:, None] == np.arange(min(len(levels), MAX_LEVELS)))
        return host(np.concatenate(parts, 1))

    def require_columns(self, columns: Collection[Any]) -> None:
        """Refuse new covariates that lack any of the fit's `columns`."""
        for name in columns:
            if name not in self.frame.columns:
                raise ValueError(f"The new covariates lack the column {name!r}, which the fit used.")


def _levels(column: pd.Series) -> list[Any]:
    return [plain_value(level) for level in column.astype("category").cat.categories]


def _categories_of(old: pd.Series, new: pd.Series) -> pd.Series:
    """Give `new` values the categories of `old`. A level such as an interval matches its text."""
    levels = _levels(old)
    codes = pd.Index(levels, dtype=object).get_indexer([plain_value(value) for value in new])
    if (codes < 0).any():
        row = codes.argmin()
        known = ", ".join(map(repr, levels[:MAX_LEVELS]))
        raise ValueError(
            f"Covariate {old.name!r} is {plain_value(new[row])!r} in new row {row}, but the fit has only {known}."
        )
    return pd.Series(old.astype("category").cat.categories.take(codes)).astype(old.dtype)


def _hashable(column: pd.Series) -> pd.Series:
    """A cell may hold a list."""
    return column.map(plain_value, na_action="ignore") if column.dtype == object else column


def plain_value(value: Any) -> Any:
    """A name or level as a number or text, which a file can hold."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, str | int | float) else str(value)
