"""Suites: lists of entries in TOML.

Each `[[run]]` table takes `tasks` and `methods`, and runs every pair. Its other keys are those of `Entry`.
A `[budgets]` table gives the `num_simulations` of each task, for the runs that do not give their own.
"""

from __future__ import annotations

import itertools
import os
import tomllib
from pathlib import Path
from typing import Any

from sbi_scorematch.benchmark.entry import Entry
from sbi_scorematch.benchmark.user_tasks import find_task

__all__ = ["load_suite"]

_FOLDER = Path("benchmarks", "suites")
_REQUIRED = {"tasks", "methods", "replicates"}
_OPTIONAL = {"num_simulations", "options", "trainings", "label"}


def load_suite(suite: str | os.PathLike[str]) -> list[Entry]:
    """Read the entries of a TOML file, or of the suite of that name in ./benchmarks/suites."""
    path = next((p for p in (Path(suite), _FOLDER / f"{suite}.toml") if p.is_file()), None)
    if path is None:
        raise ValueError(
            f"There is no suite {os.fspath(suite)!r}. Give the path of a TOML file, or the name of one in "
            f"{_FOLDER} when in a clone of the repository."
        )
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    runs = content.get("run")
    budgets = content.get("budgets", {})
    if set(content) - {"run", "budgets"} or not isinstance(runs, list) or not isinstance(budgets, dict):
        raise ValueError(f"{path} must hold [[run]] tables, at most a [budgets] table, and nothing else.")
    return [entry for run in runs for entry in _expand(run, budgets, path)]


def _expand(run: Any, budgets: dict[str, int], path: Path) -> list[Entry]:
    if not isinstance(run, dict) or not _REQUIRED <= set(run) <= _REQUIRED | _OPTIONAL:
        raise ValueError(f"A run in {path} needs {sorted(_REQUIRED)} and may have {sorted(_OPTIONAL)}: {run}.")
    for key in "tasks", "methods":
        if not (isinstance(run[key], list) and all(isinstance(name, str) for name in run[key])):
            raise ValueError(f"`{key}` in {path} must be a list of names, not {run[key]!r}.")
    shared = {key: value for key, value in run.items() if key not in ("tasks", "methods")}
    return [
        Entry(task, method, **{"num_simulations": budgets.get(task.name), **shared})
        for task, method in itertools.product(map(find_task, run["tasks"]), run["methods"])
    ]
