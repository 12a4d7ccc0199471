"""Turn any array-like of real numbers into a CPU tensor, and one that holds text into an array of objects."""

from __future__ import annotations

import decimal
import numbers
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch.model.misreading import text_advice

__all__ = ["as_array", "as_real_array", "as_real_tensor", "is_pandas", "pad_rows", "stack_padded"]


def as_real_tensor(values: Any, what: str) -> Tensor:
    """Copy `values` to a CPU tensor, as `as_real_array` does."""
    return torch.from_numpy(as_real_array(values, what))


def as_real_array(values: Any, what: str) -> np.ndarray:
    """Copy `values` to a contiguous array: float32 stays, all else becomes float64, missing becomes NaN.

    Args:
        values: A tensor, array, pandas object, number or nested list of those.
        what: What to call the values in an error message.
    """
    if is_pandas(values, "DataFrame") and values.shape[1]:
        return np.stack([as_real_array(c, f"Column {name!r} of {what}") for name, c in values.items()], 1)
    array = as_array(values, what)
    if array.dtype == object:
        raise TypeError(f"{what} holds {text_advice(array)}")
    return array


def as_array(values: Any, what: str) -> np.ndarray:
    """As `as_real_array`, but if there is any text the result holds objects, each a `str` or a `float`."""
    array = _gather(values, what)
    if array.dtype.kind in "OSUT":
        items = [_as_item(value, what) for value in array.flat]
        if any(isinstance(item, str) for item in items):
            return np.array(items, dtype=object).reshape(array.shape)
        array = np.array(items).reshape(array.shape)
    if array.dtype.kind == "c":
        raise TypeError(f"{what} holds complex numbers. Use the real and imaginary parts as two columns.")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{what} holds values of type {array.dtype}. Convert it to numbers.")
    return np.array(array, dtype=np.float32 if array.dtype == np.float32 else np.float64, order="C")


def is_pandas(values: Any, kind: str) -> bool:
    """Tell whether `values` is a pandas `kind`, without importing pandas into a worker."""
    return isinstance(values, getattr(sys.modules.get("pandas"), kind, ()))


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


def _gather(values: Any, what: str) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu().to_dense()
        return (values.double() if values.dtype == torch.bfloat16 else values).numpy(force=True)
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        row = np.argwhere(np.atleast_1d(np.ma.getmaskarray(values)))[0, 0]
        raise ValueError(f"{what} has masked values, first in row {row}. Make them NaN, and say why with `missing=`.")
    if values is None or isinstance(values, Mapping | set):
        raise TypeError(f"{what} must be a tensor, array, list or DataFrame, but is {type(values).__name__}.")
    if is_pandas(values, "DataFrame") and values.shape[1]:
        return np.stack([as_array(c, f"Column {name!r} of {what}") for name, c in values.items()], 1)
    if not isinstance(values, list | tuple):
        array = np.asarray(values)
        if array.dtype.kind != "O" or array.ndim != 1 or all(isinstance(v, str) or not np.ndim(v) for v in array):
            return array
        values = list(array)
    if all(isinstance(value, float | int) for value in values):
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


def _as_item(value: Any, what: str) -> str | float | complex:
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str):
        return str.__str__(value)  # the plain text, also of an enum or a NumPy string
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        return float(value)
    if isinstance(value, complex):
        return value
    if value is None or type(value).__name__ == "NAType":
        return np.nan
    raise TypeError(f"{what} holds values of type {type(value).__name__}, such as {value!r}. Convert it to numbers.")
