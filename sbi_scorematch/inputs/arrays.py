"""Settle the type of one column or array, whichever library it comes from."""

from __future__ import annotations

import decimal
import numbers
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sbi_scorematch.inputs.misreading import text_advice

__all__ = ["as_array", "as_column", "as_pandas", "as_real_array", "as_real_tensor", "pad_rows", "stack_padded"]


def as_pandas(values: Any) -> Any:
    """Turn a table or column of polars, Arrow, xarray and their like into pandas. Anything else is returned."""
    if isinstance(values, Tensor | np.ndarray | list | tuple | dict | float | pd.DataFrame | pd.Series):
        return values
    if hasattr(values, "dims"):  # xarray, which narwhals does not read
        if (ndim := getattr(values, "ndim", 0)) > 1:  # The columns' names need not be their index, which comes first.
            last = values.dims[-1]
            texts = {key: c.values for key, c in values.coords.items() if c.dims == (last,) and c.dtype.kind in "OSUT"}
            values = values.assign_coords({last: texts.get(last, next(iter(texts.values())))}) if texts else values
        return values.to_pandas() if ndim in (1, 2) else values
    if type(values).__name__ == "DictionaryArray":  # Arrow's, which narwhals reads only in chunks
        return values.to_pandas()
    table = nw.from_native(values, pass_through=True, allow_series=True)
    if table is values and type(values).__name__ == "RecordBatch":
        table = nw.from_arrow(values, backend="pyarrow")
    table = table.collect() if isinstance(table, nw.LazyFrame) else table
    if isinstance(table, nw.DataFrame):
        return pd.DataFrame({column.name: _pandas_series(column) for column in table.iter_columns()})
    return _pandas_series(table) if isinstance(table, nw.Series) else values


def as_column(values: Any, what: str) -> Any:
    """Copy `values` to an array of bool, int64, float32, float64 or objects, or to pandas' categories or times.

    Narrow integers are widened, since they overflow. A gap is NaN. Objects that are all numbers become numbers.
    """
    values = as_pandas(values)
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.ArrowDtype) and type(dtype.pyarrow_dtype).__name__ == "DictionaryType":
        return pd.array(values).__arrow_array__().to_pandas().array
    if isinstance(dtype, pd.CategoricalDtype | pd.DatetimeTZDtype | pd.PeriodDtype):
        return pd.array(values)
    array = _gather(values, what)
    if array.dtype.kind in "OSUT":
        items = [_plain_item(value) for value in array.flat]
        if all(isinstance(item, numbers.Number) for item in items):
            array = np.array(items).reshape(array.shape)
        else:
            return np.fromiter(items, object).reshape(array.shape)
    if array.dtype.kind == "f" and array.dtype != np.float32:
        return np.array(array, np.float64, order="C")
    return np.array(array, np.int64 if array.dtype.kind in "iu" and array.itemsize < 8 else None, order="C")


def as_array(values: Any, what: str) -> np.ndarray:
    """Copy `values` to floats, of which float32 stays; or, if there is text, to objects that are `str` or `float`."""
    array = np.asarray(as_column(values, what))
    if array.dtype == object:
        if array.ndim == 1 and any(not isinstance(cell, str) and np.ndim(cell) for cell in array):
            return as_array(list(array), what)
        for cell in array.flat:
            if not isinstance(cell, str | numbers.Real):
                raise TypeError(f"{what} holds a {type(cell).__name__}, {cell!r}. Convert it to numbers.")
        if any(isinstance(cell, str) for cell in array.flat):
            return array
    elif array.dtype.kind == "c":
        raise TypeError(f"{what} holds complex numbers. Use the real and imaginary parts as two columns.")
    elif array.dtype.kind not in "biuf":
        raise TypeError(f"{what} holds values of type {array.dtype}. Convert it to numbers.")
    return np.require(array, np.float32 if array.dtype == np.float32 else np.float64, "W")


def as_real_array(values: Any, what: str) -> np.ndarray:
    """As `as_array`, but refuse text. `what` is what an error calls the values."""
    values = as_pandas(values)
    if isinstance(values, pd.DataFrame) and values.shape[1]:
        return np.stack([as_real_array(c, f"Column {name!r} of {what}") for name, c in values.items()], 1)
    array = as_array(values, what)
    if array.dtype == object:
        raise TypeError(f"{what} holds {text_advice(array)}")
    return array


def as_real_tensor(values: Any, what: str) -> Tensor:
    """Copy `values` to a CPU tensor, as `as_real_array` does."""
    return torch.from_numpy(as_real_array(values, what))


def stack_padded(values: Any, what: str) -> Any:
    """Pad a list of series or sets to one length, with NaN after the shorter. Anything else is returned."""
    holds_objects = getattr(values, "dtype", None) == np.dtype(object) and values.ndim == 1
    if not (holds_objects or isinstance(values, list | tuple)) or not all(hasattr(v, "__len__") for v in values):
        return values
    entries = [as_array(entry, what) for entry in values]
    if not entries or any(entry.ndim == 0 for entry in entries):
        return values
    longest = max(map(len, entries))
    return [pad_rows(entry[None], longest)[0] for entry in entries]


def pad_rows(rows: np.ndarray, length: int) -> np.ndarray:
    """Lengthen `(n, T, ...)` to `(n, length, ...)` with NaN."""
    widths = [(0, 0), (0, length - rows.shape[1]), *[(0, 0)] * (rows.ndim - 2)]
    return np.pad(rows, widths, constant_values=np.nan)


def _pandas_series(column: Any) -> pd.Series:
    """narwhals' own conversion needs pyarrow, which users of polars may lack."""
    if column.dtype == nw.Enum:
        values = pd.Categorical(column.to_list(), column.dtype.categories, ordered=True)
    elif column.dtype == nw.Categorical and column.implementation.is_pyarrow():
        values = column.to_native().to_pandas().array
    elif column.dtype == nw.Categorical:  # polars shares these among columns, and sorts them as text.
        values = pd.Categorical(column.to_list())
    elif column.dtype.is_nested() or getattr(column.dtype, "time_zone", None):
        values = column.to_list()
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name or None)


def _gather(values: Any, what: str) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu().to_dense()
        return (values.double() if values.dtype == torch.bfloat16 else values).numpy(force=True)
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        row = np.argwhere(np.atleast_1d(np.ma.getmaskarray(values)))[0, 0]
        raise ValueError(f"{what} has masked values, first in row {row}. Make them NaN, and say why with `missing=`.")
    if values is None or isinstance(values, Mapping | set):
        raise TypeError(f"{what} must be a tensor, array, list or DataFrame, but is {type(values).__name__}.")
    if not isinstance(values, list | tuple) or all(isinstance(value, float | int) for value in values):
        return np.asarray(values)
    rows = [_gather(np.nan if value is None else value, what) for value in values]
    for index, row in enumerate(rows):
        if row.shape != rows[0].shape:
            raise ValueError(
                f"{what} is ragged: entry 0 has shape {rows[0].shape} and entry {index} has shape "
                f"{row.shape}. Every observation needs the same shape; pad or summarise them. For series or sets "
                'of unequal lengths in the data, pass `missing="ignore"`.'
            )
    # Beside text, NumPy would turn numbers into text too.
    return np.stack([row.astype(object) for row in rows] if any(row.dtype.kind in "OSUT" for row in rows) else rows)


def _plain_item(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str):
        return str.__str__(value)  # the plain text, also of an enum
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, decimal.Decimal | numbers.Rational) and not isinstance(value, int):
        return float(value)
    return np.nan if value is None or value is pd.NA or value is pd.NaT else value
