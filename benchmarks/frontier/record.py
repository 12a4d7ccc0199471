"""The results: a file for each method, with one JSON line a fit."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from plan import Job

RESULTS = Path(__file__).resolve().parents[1] / "results" / "frontier"
Rows = dict[Job, dict[str, Any]]


def read(folder: Path) -> Rows:
    """Every fit on record."""
    rows = [json.loads(line) for path in sorted(folder.glob("*.jsonl")) for line in path.read_text().splitlines()]
    return {Job(*(row[name] for name in Job._fields)): row for row in rows}


def append(folder: Path, row: dict[str, Any]) -> None:
    """Put one fit on record."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / f"{row['method']}.jsonl").open("a") as file:
        file.write(_line(row))


def forget(folder: Path, jobs: list[Job]) -> None:
    """Take these fits off the record."""
    kept = {job: row for job, row in read(folder).items() if job not in jobs}
    for method in {job.method for job in jobs}:
        if (path := folder / f"{method}.jsonl").exists():
            path.write_text("".join(_line(row) for job, row in kept.items() if job.method == method))


def _line(row: dict[str, Any]) -> str:
    return json.dumps(row, separators=(",", ":")) + "\n"
