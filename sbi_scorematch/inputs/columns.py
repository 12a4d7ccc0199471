"""The names and text labels of a model's observations, and how they become one array of numbers."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace

import numpy as np

from sbi_scorematch.inputs.fields import Fields
from sbi_scorematch.inputs.misreading import text_advice

__all__ = ["MAX_LABELS", "Columns", "lay_out"]

MAX_LABELS = 1000  # In one column. Text with more values than this is numbers or identifiers.
_MEASUREMENT = re.compile(r"-?\d+\.\d{4,}(e[-+]\d+)?")


@dataclass(frozen=True)
class Columns:
    """What the simulations have shown of their columns. Labels are only ever appended, so a code never changes.

    Attributes:
        names: The columns in order, or None if they have no names.
        labels: For each column its text labels, each coded by its position. A column of numbers has none.
        awaited: The pairs of a column and a label that only data have shown so far.
        widths: The number of values in each column of one simulation, if that is known.
    """

    names: tuple[str, ...] | None = None
    labels: tuple[tuple[str, ...], ...] = ()
    awaited: tuple[tuple[int, str], ...] = ()
    widths: tuple[int, ...] = field(default=(), compare=False)

    def including(self, fields: Fields) -> Columns:
        """Add the names and labels of simulations."""
        fields = self._matched(fields)
        if fields.names is None and not any(array.dtype == object for array in fields.arrays):
            return self
        if len(self.labels) not in (0, len(fields.arrays)):
            return self  # `encode` or the check of shapes says what is wrong
        found = [_labels(array, fields.title(j)) for j, array in enumerate(fields.arrays)]
        known = self.labels or ((),) * len(found)
        labels = tuple(tuple(dict.fromkeys((*old, *new))) for old, new in zip(known, found, strict=True))
        for j, column in enumerate(labels):
            if len(column) > MAX_LABELS or any(map(_MEASUREMENT.fullmatch, found[j])):
                raise ValueError(
                    f"{fields.title(j)} holds text such as {column[0]!r}, which is numbers or has over "
                    f"{MAX_LABELS:,} labels. Return numbers beside text in a dict or DataFrame, since an array turns "
                    "them into text, and leave out identifiers."
                )
        awaited = tuple((j, label) for j, label in self.awaited if label not in found[j])
        return Columns(self.names or fields.names, labels, awaited, tuple(array[:1].size for array in fields.arrays))

    def awaiting(self, data: Fields) -> Columns:
        """Reserve codes for the labels of `data` that may be too rare to have been simulated yet."""
        data = self._matched(data)
        labels = list(self.labels)
        awaited = list(self.awaited)
        for j, array in enumerate(data.arrays):
            place = self._place(j, data)
            if place is None or not labels[place]:
                continue
            found = _labels(array, data.title(j))
            spellings = {label.strip() for label in labels[place]}
            # Stray spaces are a slip, and so is a column that shares no label with the simulator.
            new = [label for label in found if label.strip() and label.strip() not in spellings]
            if not set(found).isdisjoint(labels[place]) and len(found) <= MAX_LABELS:
                labels[place] += tuple(new)
                awaited += [(place, label) for label in new]
        return replace(self, labels=tuple(labels), awaited=tuple(awaited))

    def encode(self, fields: Fields, *, allow_awaited: bool = False) -> np.ndarray:
        """Lay out `fields` as numbers, in these columns' order and with their codes."""
        if fields.names is None and not any(self.labels) and fields.arrays[0].dtype != object:
            return fields.arrays[0]
        fields = self._matched(fields)
        arrays = []
        for j, array in enumerate(fields.arrays):
            place = self._place(j, fields)
            labels = () if place is None else self.labels[place]
            codes = {label: k for k, label in enumerate(labels) if allow_awaited or (place, label) not in self.awaited}
            arrays.append(_coded(array, codes, fields.title(j)))
        return lay_out(Fields(fields.names, arrays, fields.what))

    def decode(self, x: np.ndarray) -> np.ndarray:
        """Simulations `(..., V)` as `encode` lays them out, as objects with labels in place of their codes."""
        if len(self.labels) == 1:
            owners = np.zeros(x.shape[-1], int)
        else:
            owners = np.arange(len(self.labels)).repeat(1 if x.shape[-1] == len(self.labels) else self.widths)
        values = x.astype(object)
        for place, owner in enumerate(owners):
            if labels := self.labels[owner]:
                codes = np.nan_to_num(x[..., place], nan=len(labels)).astype(int)
                values[..., place] = np.array([*labels, np.nan], object)[codes]
        return values

    def _matched(self, fields: Fields) -> Fields:
        whole = fields.arrays[0]
        count = len(self.labels)
        if fields.names is None and not count and whole.dtype == object and whole.ndim > 1 and _is_mixed(whole):
            count = whole.shape[-1]
        return fields.matched(self.names, count)

    def _place(self, index: int, fields: Fields) -> int | None:
        """Which labels code a field. A plain array of text has one list for all its columns."""
        if len(self.labels) == len(fields.arrays):
            return index
        return 0 if len(self.labels) == 1 else None


def lay_out(fields: Fields) -> np.ndarray:
    """Join fields `(n, ...)`: along a new last axis if they have one shape, and otherwise flat, side by side."""
    if fields.names is None and len(fields.arrays) == 1:
        return fields.arrays[0]
    arrays = [array[..., 0] if array.ndim > 1 and array.shape[-1] == 1 else array for array in fields.arrays]
    if len({array.shape for array in arrays}) == 1:
        return np.stack(arrays, -1)
    if len({array.shape[:1] for array in arrays}) > 1:
        shapes = ", ".join(f"{name!r} {a.shape}" for name, a in zip(fields.names or (), fields.arrays, strict=False))
        raise ValueError(f"{fields.what} has columns of unequal lengths: {shapes}. Each needs one row an observation.")
    return np.concatenate([array.reshape(len(array), -1) for array in arrays], 1)


def _is_mixed(array: np.ndarray) -> bool:
    return any(not isinstance(value, str) and value == value for value in array.flat)


def _labels(array: np.ndarray, title: str) -> list[str]:
    if array.dtype != object:
        return []
    if _is_mixed(array):
        raise TypeError(f"{title} holds both numbers and {text_advice(array)}")
    return sorted({value for value in array.flat if isinstance(value, str)})


def _coded(array: np.ndarray, codes: dict[str, int], title: str) -> np.ndarray:
    known = ", ".join(map(repr, list(codes)[:12]))
    if array.dtype != object:
        if codes and not np.isnan(array).all():
            raise TypeError(f"{title} holds numbers, but the simulations have the labels {known}. Use those labels.")
        return array
    if not codes:
        raise TypeError(f"{title} holds {text_advice(array)}")
    for label in _labels(array, title):
        if label not in codes:
            row = np.argwhere(np.atleast_1d(array == label))[0, 0]
            raise ValueError(
                f"{title} holds the label {label!r}, first in row {row}, which no simulation has shown. They have "
                f"{known}. Mend the label, or make it NaN if it marks a gap."
            )
    return np.array([codes.get(value, np.nan) for value in array.flat], dtype=np.float64).reshape(array.shape)
