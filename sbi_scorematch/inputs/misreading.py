"""Name the likely cause when data bear the marks of a file that was read wrongly."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from sbi_scorematch._common import warn

__all__ = [
    "blank_rows_hint",
    "check_index",
    "counts_rows",
    "extra_column_hint",
    "refuse_numbers_as_text",
    "refuse_unnamed",
    "shape_hint",
    "text_advice",
    "warn_of_spellings",
]

_INDEX = "Read the file with `index_col=0`, or drop that column."
_COMMAS = 'Read the file with `decimal=","`, and usually `sep=";"`.'
_FEWEST_ROWS = 20  # Below this, an index can look like anything by chance.
_MOST_CODES = 20  # More distinct decimal numbers than this are measurements, and not names of categories.
_WITH_COMMA = re.compile(r"\s*[-+]?[\d. ]*,[\d,.]+([eE][-+]?\d+)?\s*")


def counts_rows(column: np.ndarray) -> bool:
    """Tell whether `column` is 0, 1, 2, ... or 1, 2, 3, ..., as a saved index is."""
    if column.ndim != 1 or len(column) < 3 or column.dtype.kind != "f":
        return False
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


def check_index(data: Any, what: str) -> None:
    """Look at pandas data for decimal commas read as separators, which push leading digits into the index."""
    index = data.index
    if any(index.names) or (data.ndim == 2 and data.shape[1] != 1):
        return
    column = data.iloc[:, 0] if data.ndim == 2 else data
    if index.nlevels > 1 and re.search("[;\t]", str(column.name)):
        raise ValueError(f"{what} has the one column {column.name!r}, so the file's separator was missed. {_COMMAS}")
    if index.dtype.kind != "i" or column.dtype.kind != "i" or len(index) < _FEWEST_ROWS or (column < 0).any():
        return
    # Resampled rows repeat far less, and joined or expanded tables count upwards.
    steps = np.diff(index)
    if index.nunique() < 0.4 * len(index) and np.mean(steps == 1) < 0.4 and np.mean(steps < 0) > 0.1:
        warn(
            f"{what} holds whole numbers, and its index looks like the digits before decimal commas. If the file "
            f"has those: {_COMMAS} If not, `reset_index(drop=True)` ends this warning."
        )


def refuse_unnamed(name: str, column: np.ndarray, what: str) -> None:
    """Refuse a column that pandas found without a header, if it is an index or empty."""
    if not name.startswith("Unnamed: ") or column.dtype.kind != "f":
        return
    if np.isnan(column).all():
        raise ValueError(f"Column {name!r} of {what} is empty, as when each line ends with a separator. Drop it.")
    if name == "Unnamed: 0" and not (column % 1).any():
        raise ValueError(f"Column {name!r} of {what} looks like an index column. {_INDEX}")


def refuse_numbers_as_text(column: np.ndarray, name: str) -> None:
    """Refuse a covariate of text, which would become categories, if it looks like numbers that were misread."""
    levels = set(map(str, column))
    numbers = [level for level in levels if _is_number(level)]
    numeric = len(numbers) + sum(bool(_WITH_COMMA.fullmatch(level)) for level in levels)
    decimals = sum("." in number for number in numbers)
    if 2 * numeric > len(levels) and (len(numbers) < len(levels) or decimals > _MOST_CODES):
        raise ValueError(f"Covariate {name!r} holds {text_advice(column)} If these are categories, write C({name}).")


def warn_of_spellings(levels: Iterable[Any], name: str) -> None:
    """Name the `levels` that differ only by case, spaces, encoding or a full stop. They may be genotypes."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            words = unicodedata.normalize("NFKC", level).casefold().split()
            spellings.setdefault(" ".join(words).rstrip("."), []).append(level)
    if alike := [" and ".join(map(repr, sorted(group))) for group in spellings.values() if len(group) > 1]:
        warn(
            f"{name} has the separate levels {'; '.join(alike[:5])}, which are spelt almost alike. If they mean "
            'the same, mend them, as .str.normalize("NFKC").str.strip(" .").str.lower() does.'
        )


def extra_column_hint(name: str, column: np.ndarray) -> str:
    """A sentence to add about a column that the simulator lacks, or nothing."""
    if name == "Unnamed: 0" or counts_rows(column):
        return f" {name!r} looks like an index column. {_INDEX}"
    return " The header was not split: pass the file's separator as `sep=`." if re.search("[;\t]", name) else ""


def shape_hint(x: np.ndarray, shape: tuple[int, ...]) -> str:
    """A sentence to add about data whose rows should have this `shape`, or nothing."""
    width = math.prod(shape)
    if x.ndim == 2 and x.shape[1] > 1 and counts_rows(x[:, 0]):
        return f" The first column counts the rows, so it looks like an index column. {_INDEX}"
    if x.shape[1:] == (2 * width,) and (x == x.round()).all() and (x[:, 1::2] >= 0).all() and x[:, 1::2].max() > 9:
        return f" If decimal commas split each number in two: {_COMMAS}"
    return " If each column is one observation, transpose the table." if len(x) == shape[0] > 1 else ""


def blank_rows_hint(x: np.ndarray, first: int) -> str:
    """A sentence to add if row `first` and all after it are wholly NaN, or nothing."""
    if first > 0 and np.isnan(x[first:]).all():
        return ' It looks like a blank last row of a file. If so, remove it, as `dropna(how="all")` does.'
    return ""


def text_advice(values: np.ndarray) -> str:
    """Finish the sentence "... holds", about values that should be numbers and include text."""
    texts = [(place, value) for place, value in enumerate(values.flat) if isinstance(value, str)]
    words = [(place, text) for place, text in texts if not _is_number(text)]
    place, text = (words or texts)[0]
    found = f"text, such as {str(text)!r} in row {place // (values.size // len(np.atleast_1d(values)))}."
    if _WITH_COMMA.fullmatch(text):
        return f'{found} These look like decimal commas. {_COMMAS} If they separate thousands, pass `thousands=","`.'
    if re.search("[;\t]", text):
        return f"{found} The lines were not split: pass the file's separator as `sep=`, and any decimal commas too."
    if words and not text.strip():
        return f"{found} It is a blank row or cell. Remove a blank last row, and make other blanks NaN."
    if 0 < len(words) < values.size / 2:
        return f"{found} The rest are mostly numbers: remove a header or total, or name a gap's mark in `na_values=`."
    return f"{found} Convert it to numbers{', or have the simulator return the same labels' * bool(words)}."


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
