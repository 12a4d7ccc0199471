"""Tables as CSV and Markdown, in which names stay text whatever they hold."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

__all__ = ["escape", "markdown_table", "number", "to_csv"]

# An underscore between letters or digits is plain text, and names are easier to read without its escape.
_MARKUP = re.compile(r"[\\`*\[\]<>|&$~#]|(?<=\w)@|:(?=//)|(?<![^\W_])_|_(?![^\W_])")
_FORMULA_STARTS = ("=", "+", "-", "@")


def to_csv(table: pd.DataFrame) -> str:
    """Write a table, with an apostrophe before any text that a spreadsheet would run as a formula."""

    def as_text(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        value = " ".join(value.splitlines())
        return f"'{value}" if value.lstrip().startswith(_FORMULA_STARTS) else value

    return table.map(as_text).to_csv(index=False, float_format="%.7g", lineterminator="\n")


def escape(text: str) -> str:
    """Make `text` show literally, on one line, in Markdown."""
    return _MARKUP.sub(lambda match: "\\" + match[0], " ".join(text.split()))


def number(value: Any) -> str:
    """Show three significant digits, or all those before the point; nothing for a missing value."""
    if pd.isna(value):
        return ""
    return f"{value:,.0f}" if 99.95 <= abs(value) < 1e12 else f"{value:.3g}"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lay out cells that are already escaped."""
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows))
