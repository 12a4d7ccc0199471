"""The one reader of tables: the data, covariates, weights, clusters and a simulator's output all pass through it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from sbi_scorematch.inputs.arrays import as_array, as_pandas, stack_padded
from sbi_scorematch.inputs.misreading import extra_column_hint, refuse_unnamed

__all__ = ["Fields", "named_columns", "read_fields", "row_labels", "shared_labels", "stack_fields"]


def named_columns(values: Any, what: str, record: bool | Sequence[str] = False) -> list[tuple[Any, Any]] | None:
    """Split a frame, dict, record array, named tuple or labelled array into names and columns; None if it is none.

    `record` says whether the index of a Series holds names rather than labels of rows, or which names show so.
    """
    if isinstance(values, list | float | Tensor) or (isinstance(values, np.ndarray) and not values.dtype.names):
        return None
    table = as_pandas(values)
    if isinstance(table, Mapping):
        row_labels(table, what)
        return list(table.items())
    if isinstance(table, pd.DataFrame):
        return list(table.items())
    if isinstance(table, pd.Series):
        is_record = record if isinstance(record, bool) else set(table.index) == set(record)
        return list(table.items()) if is_record else None
    if isinstance(table, tuple) and hasattr(table, "_fields"):
        return list(zip(table._fields, table, strict=True))
    if getattr(table, "dims", ()) and table.dims[-1] in table.indexes:
        return [(name, table[..., j]) for j, name in enumerate(table.indexes[table.dims[-1]])]
    names = getattr(getattr(table, "dtype", None), "names", None)
    return names and [(name, table[name]) for name in names]


def row_labels(values: Any, what: str) -> pd.Index | None:
    """The index that pandas or xarray gives the rows of `values`, or of the columns in a dict, if there is one."""
    if isinstance(values, Mapping):
        return shared_labels({f"{what}[{name!r}]": row_labels(column, what) for name, column in values.items()})
    if getattr(values, "dims", ()):
        return values.indexes.get(values.dims[0])
    return values.index if isinstance(values, pd.DataFrame | pd.Series) else None


def shared_labels(labels: Mapping[str, pd.Index | None]) -> pd.Index | None:
    """The first of the `labels`, by their owners' names. Rows are paired by position, so as many must be the same."""
    firsts: dict[int, tuple[str, pd.Index]] = {}
    for name, index in labels.items():
        if index is not None:
            owner, first = firsts.setdefault(len(index), (name, index))
            if not first.equals(index):
                raise ValueError(
                    f"The index of {name} differs from that of {owner}, so their rows may not match. Take both "
                    "from one table, or align them with .loc."
                )
    return next((index for _, index in firsts.values()), None)


@dataclass(frozen=True)
class Fields:
    """Observations before they are laid out as one array of numbers.

    Attributes:
        names: One for each array, or None if the values came without.
        arrays: Each of floats, or of objects if it holds text.
        what: What to call the values in an error message.
    """

    names: tuple[str, ...] | None
    arrays: list[np.ndarray]
    what: str

    def title(self, index: int) -> str:
        """What to call one field in an error message."""
        if self.names is None:
            return self.what if len(self.arrays) == 1 else f"Column {index} of {self.what}"
        return f"Column {self.names[index]!r} of {self.what}"

    def matched(self, names: tuple[str, ...] | None, count: int) -> Fields:
        """Put the fields in the order of `names`. Without names of their own, cut them into `count` by position."""
        if self.names is None:
            whole = self.arrays[0]
            if len(self.arrays) == 1 < count and whole.shape[-1:] == (count,):
                return Fields(names, [as_array(whole[..., j], self.what) for j in range(count)], self.what)
            return self
        if names is None or names == self.names or len(names) == len(self.names) == 1:
            return self
        own = dict(zip(self.names, self.arrays, strict=True))
        wanted = set(names)
        if wanted == set(own) and len(own) == len(self.names) == len(names):
            return Fields(names, [own[name] for name in names], self.what)
        lacking = [name for name in names if name not in own]
        extra = [name for name in own if name not in wanted]
        faults = [f"{verb} {_listed(some)}" for verb, some in (("lacks", lacking), ("has the extra", extra)) if some]
        hint = extra_column_hint(extra[0], own[extra[0]]) if extra else ""
        raise ValueError(
            f"{self.what} {' and '.join(faults) or f'has {_listed(self.names)}'}. The simulations have "
            f"{_listed(names)}, which are matched by name.{hint or ' Select or rename the columns.'}"
        )


def read_fields(values: Any, what: str, *, pad: bool = False, record: bool | Sequence[str] = False) -> Fields:
    """Copy observations to fields.

    Args:
        values: Anything that `as_array` or `named_columns` takes, or a list of the latter.
        what: What to call the values in an error message.
        pad: Whether series or sets of unequal lengths are padded with NaN.
        record: As for `named_columns`.
    """

    def read(column: Any, title: str) -> np.ndarray:
        return as_array(stack_padded(as_pandas(column), title) if pad else column, title)

    columns = named_columns(values, what, record)
    names = tuple(name.decode() if isinstance(name, bytes) else str(name) for name, _ in columns or ())
    # pandas numbers the columns that were given no names. So numbers are names only where those are expected.
    expected = isinstance(values, Mapping) or (not isinstance(record, bool) and set(names) == set(record))
    if columns and (expected or any(isinstance(name, str | bytes | tuple) for name, _ in columns)):
        arrays = [read(np.nan if column is None else column, f"Column {name!r} of {what}") for name, column in columns]
        for name, array in zip(names, arrays, strict=True):
            refuse_unnamed(name, array, what)
        return Fields(names, arrays, what)
    if isinstance(values, list | tuple) and values and named_columns(values[0], what, record):
        return stack_fields([read_fields(entry, what, record=record) for entry in values], pad=pad)
    return Fields(None, [read(values, what)], what)


def stack_fields(entries: Sequence[Fields], *, pad: bool = False) -> Fields:
    """Stack the fields of single observations, by name, along a new first axis."""
    first = next((entry for entry in entries if entry.names), entries[0])
    if first.names is None and not pad and len({entry.arrays[0].shape for entry in entries}) == 1:
        # The usual output of an unbatched simulator, which this keeps quick.
        return Fields(None, [np.array([entry.arrays[0] for entry in entries])], first.what)
    rows = [entry.matched(first.names, len(first.arrays)).arrays for entry in entries]
    if any(len(row) != len(first.arrays) for row in rows):
        raise ValueError(f"{first.what} has {_listed(first.names or ())} for some observations, but not for all.")
    columns = [stack_padded(column, first.what) if pad else column for column in zip(*rows, strict=True)]
    return Fields(first.names, [as_array(column, first.title(j)) for j, column in enumerate(columns)], first.what)


def _listed(names: Sequence[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return f"{'columns' if len(names) > 1 else 'column'} {', '.join(map(repr, names[:most]))}{more}"
