"""Results on disk: one JSON-lines file, `<task>/<label>.jsonl`, for each entry.

The first line holds the settings. Each later one holds a replicate, or the provenance of those after it.
"""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

__all__ = ["Results", "append", "differences", "prepare", "read", "read_folder"]

# Nine digits keep estimates far finer than their errors, at half the size of full precision.
_DIGITS = 9


@dataclass(frozen=True)
class Results:
    """The contents of one file.

    Attributes:
        settings: `task` describes the data sets, `entry` the method, and `reference` the published figures
            and the Cramér-Rao widths.
        runs: The command, date, hardware and software of each run that added replicates.
        replicates: Their records, by data set.
    """

    settings: dict[str, Any]
    runs: list[dict[str, str]]
    replicates: dict[int, dict[str, Any]]


def read(path: Path) -> Results | None:
    """Read a file, up to any line that a kill cut short. Return None if it has no settings yet."""
    if not path.exists():
        return None
    try:
        lines = [json.loads(line) for line in path.read_bytes().split(b"\n")[:-1]]
        if not lines:
            return None
        settings = {part: lines[0]["settings"][part] for part in ("task", "entry", "reference")}
        runs = [line["run"] for line in lines[1:] if "run" in line]
        replicates = {line["replicate"]: line for line in lines[1:] if "run" not in line}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a file of benchmark results ({error!r}). Move it away.") from None
    return Results(settings, runs, dict(sorted(replicates.items())))


def read_folder(folder: Path) -> list[Results]:
    """Read every file under `folder` that holds a replicate."""
    found = map(read, sorted(folder.glob("*/*.jsonl")))
    return [results for results in found if results is not None and results.replicates]


def prepare(path: Path, settings: dict[str, Any] | None) -> None:
    """Begin a file anew with `settings`, or with None make an existing one ready for more lines."""
    if settings is None:
        with path.open("rb+") as file:
            file.truncate(file.read().rfind(b"\n") + 1)
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(_encode({"settings": settings}))


def append(path: Path, line: dict[str, Any]) -> None:
    """Add one line, in a single write."""
    with path.open("ab") as file:
        file.write(_encode(line))


def differences(saved: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """Describe each setting that differs, beyond the rounding in which processors differ."""
    return [
        f"{key} was {saved.get(key)!r} and is now {wanted.get(key)!r}"
        for key in {**saved, **wanted}
        if not _same(_plain(saved.get(key)), _plain(wanted.get(key)))
    ]


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-5)
    return first == second


def _encode(line: dict[str, Any]) -> bytes:
    return json.dumps(_plain(line), separators=(",", ":"), allow_nan=False).encode() + b"\n"


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.{_DIGITS}g}") if math.isfinite(value) else None
    return value
