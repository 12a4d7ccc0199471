"""Read a DataFrame, dict, record array or plain array as fields, which may have names and hold text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from sbi_scorematch.model.arrays import as_array, is_pandas, stack_padded
from sbi_scorematch.model.misreading import extra_column_hint, refuse_unnamed

__all__ = ["Fields", "read_fields", "stack_fields"]


@dataclass(frozen=True)
class Fields:
    """Values before they are laid out as one array of numbers.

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
        own, wanted = dict(zip(self.names, self.arrays, strict=True)), set(names)
        if wanted == set(own):
            return Fields(names, [own[name] for name in names], self.what)
        lacking, extra = [name for name in names if name not in own], [name for name in own if name not in wanted]
        faults = [f"{verb} {_listed(some)}" for verb, some in (("lacks", lacking), ("has the extra", extra)) if some]
        hint = extra_column_hint(extra[0], own[extra[0]]) if extra else ""
        raise ValueError(
            f"{self.what} {' and '.join(faults)}. The simulations have {_listed(names)}, which are matched by "
            f"name.{hint or ' Select or rename the columns.'}"
        )


def read_fields(values: Any, what: str, *, pad: bool = False, record: bool | Sequence[str] = False) -> Fields:
    """Copy `values` to fields.

    Args:
        values: Anything that `as_array` takes, a dict, record array or named tuple, or a list of those.
        what: What to call the values in an error message.
        pad: Whether series or sets of unequal lengths are padded with NaN.
        record: Whether a Series' index holds names rather than the rows' labels, or the names that show it does.
    """
    named = _by_name(values, record)
    if named is not None:
        arrays = []
        for name, column in named.items():
            title = f"Column {name!r} of {what}"
            arrays.append(as_array(stack_padded(column, title) if pad else np.nan if column is None else column, title))
            refuse_unnamed(name, arrays[-1], what)
        return Fields(tuple(named), arrays, what)
    if isinstance(values, list | tuple) and values and _by_name(values[0], record) is not None:
        return stack_fields([read_fields(entry, what, record=record) for entry in values], pad=pad)
    return Fields(None, [as_array(stack_padded(values, what) if pad else values, what)], what)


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


def _by_name(values: Any, record: bool | Sequence[str]) -> dict[str, Any] | None:
    if isinstance(values, list | float | Tensor) or (isinstance(values, np.ndarray) and not values.dtype.names):
        return None
    if isinstance(values, Mapping):
        return {str(name): column for name, column in values.items()} or None
    if isinstance(values, tuple) and hasattr(values, "_fields"):
        return dict(zip(values._fields, values, strict=True))
    if is_pandas(values, "Series"):
        names = list(values.index) if record else []
        names = names if isinstance(record, bool) or set(names) == set(record) else []
    else:
        names = list(getattr(getattr(values, "dtype", None), "names", None) or getattr(values, "columns", ()))
    # pandas numbers the columns that were given no names, and allows one name twice.
    if len(set(map(str, names))) < len(names) or not any(isinstance(name, str) for name in names):
        return None
    return {str(name): values[name] for name in names}


def _listed(names: Sequence[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return f"column{'s' * (len(names) > 1)} {', '.join(map(repr, names[:most]))}{more}"
