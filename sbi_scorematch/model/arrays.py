"""Turn any array-like of real numbers into a CPU tensor."""

from __future__ import annotations

import decimal
import numbers
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

__all__ = ["as_real_array", "as_real_tensor", "pad_rows", "stack_padded"]


def as_real_tensor(values: Any, what: str) -> Tensor:
    """Copy `values` to a CPU tensor, as `as_real_array` does."""
    return torch.from_numpy(as_real_array(values, what))


def as_real_array(values: Any, what: str) -> np.ndarray:
    """Copy `values` to a contiguous array: float32 stays, all else becomes float64, missing becomes NaN.

    Args:
        values: A tensor, array, pandas object, number or nested list of those.
        what: What to call the values in an error message.
    """
    array = _as_array(values, what)
    if array.dtype.kind == "O":
        array = np.array([_as_number(value, what) for value in array.flat]).reshape(array.shape)
    if array.dtype.kind == "c":
        raise TypeError(f"{what} holds complex numbers. Use the real and imaginary parts as two columns.")
    if array.dtype.kind not in "biuf":
        kind = "text" if array.dtype.kind in "SUT" else f"values of type {array.dtype}"
        raise TypeError(f"{what} holds {kind}. Convert it to numbers.")
    return np.array(array, dtype=np.float32 if array.dtype == np.float32 else np.float64, order="C")


def stack_padded(values: Any, what: str) -> Any:
    """Stack a list of series or sets of unequal lengths, with NaN after the shorter. Anything else is returned."""
    holds_objects = getattr(values, "dtype", None) == np.dtype(object) and values.ndim == 1
    if not (holds_objects or isinstance(values, list | tuple)) or not all(hasattr(v, "__len__") for v in values):
        return values
    entries = [as_real_array(entry, what) for entry in values]
    if not entries or any(entry.ndim == 0 for entry in entries):
        return values
    longest = max(map(len, entries))
    return [pad_rows(entry[None], longest)[0] for entry in entries]


def pad_rows(rows: np.ndarray, length: int) -> np.ndarray:
    """Lengthen `(n, T, ...)` to `(n, length, ...)` with NaN."""
    widths = [(0, 0), (0, length - rows.shape[1]), *[(0, 0)] * (rows.ndim - 2)]
    return np.pad(rows, widths, constant_values=np.nan)


def _as_array(values: Any, what: str) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu().to_dense()
        return (values.double() if values.dtype == torch.bfloat16 else values).numpy(force=True)
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        row = np.argwhere(np.atleast_1d(np.ma.getmaskarray(values)))[0, 0]
        raise ValueError(f"{what} has masked values, first in row {row}. Drop or fill those rows.")
    if values is None or isinstance(values, Mapping | set):
        raise TypeError(f"{what} must be a tensor, array, list or DataFrame, but is {type(values).__name__}.")
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(values, pandas.DataFrame) and values.shape[1]:
        return np.stack([as_real_array(c, f"Column {name!r} of {what}") for name, c in values.items()], 1)
    if not isinstance(values, list | tuple):
        array = np.asarray(values)
        if array.dtype.kind != "O" or array.ndim != 1 or not any(np.ndim(value) for value in array):
            return array
        values = list(array)
    if all(isinstance(value, float | int) for value in values):
        return np.asarray(values)
    rows = [_as_array(np.nan if value is None else value, what) for value in values]
    for index, row in enumerate(rows):
        if row.shape != rows[0].shape:
            raise ValueError(
                f"{what} is ragged: entry 0 has shape {rows[0].shape} and entry {index} has shape "
                f"{row.shape}. Every observation needs the same shape; pad or summarise them."
            )
    return np.array(rows)


def _as_number(value: Any, what: str) -> float | complex:
    if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        return float(value)
    if isinstance(value, complex):
        return value
    if value is None or type(value).__name__ == "NAType":
        return np.nan
    kind = "text" if isinstance(value, str | bytes) else f"values of type {type(value).__name__}"
    raise TypeError(f"{what} holds {kind}, such as {value!r}. Convert it to numbers.")
