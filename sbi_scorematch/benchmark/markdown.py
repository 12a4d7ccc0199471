"""The report for people to read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from sbi_scorematch.benchmark.store import Results
from sbi_scorematch.benchmark.text import escape, markdown_table, number

__all__ = ["render"]

_MAX_MESSAGES = 5

_PREAMBLE = """# Benchmark

Every method sees the same data sets: a method with R of them ran on the first R.

- **Distance** is from the exact MLE of the same data, in its standard errors: the root mean square over
  parameters and runs. **Error** is the absolute error from the truth; where one figure stands for all
  parameters, it is their geometric mean.
- **Failed** runs raised an error, and count as intervals that missed. **Unconverged** runs are kept in.
- **Seconds** are for one fit on one thread. A shared training is charged in full to each data set.
- **Peak MB** is the whole process's, with every library that it loaded; **added** is the rise during the fit.
  **GPU MB** is the most that tensors held on the device.
- Figures in parentheses are from Jiang, Wang and Yang (arXiv:2603.29054): 100 data sets on their own budgets,
  timed on an H100 or, for synthetic likelihood, 96 cores. Figures after ± are Monte Carlo standard errors.

![Error against simulations](error_against_simulations.png)

![Error against time](error_against_time.png)"""


def render(files: Sequence[Results], tables: Mapping[str, pd.DataFrame]) -> str:
    """Write the report on `files` from their tables: methods, parameters, coverage and comparisons."""
    blocks = [_PREAMBLE]
    for name in tables["methods"]["task"].unique():
        own = [results for results in files if results.settings["task"]["name"] == name]
        methods, parameters, coverage, comparisons = (
            tables[key][tables[key]["task"] == name] for key in ("methods", "parameters", "coverage", "comparisons")
        )
        task = own[0].settings["task"]
        truth = ", ".join(f"{escape(n)} = {number(v)}" for n, v in zip(task["names"], task["truth"], strict=True))
        blocks += [f"## {escape(name)}", f"n = {task['num_observations']}; {truth}; seed {task['seed']}."]
        blocks += [_overview(methods), *_head_to_head(comparisons), *_by_parameter(parameters, coverage)]
        blocks += _messages(own)
    return "\n\n".join([*blocks, *_provenance(files)]) + "\n"


def _cell(value: Any, paper: Any = None, error: Any = None) -> str:
    parts = [
        number(value),
        f"± {error:.2g}" if pd.notna(error) else "",
        f"({number(paper)})" * pd.notna(paper),
    ]
    return " ".join(filter(None, parts))


def _overview(methods: pd.DataFrame) -> str:
    header = ["Method", "Data sets", "Failed", "Unconverged", "Warned", "Distance", "Worst", "Error"]
    header += ["Simulations", "CPU seconds", "Wall seconds", "Peak MB", "Added MB", "GPU MB"]
    rows = [
        [
            escape(row.label),
            f"{row.replicates}" + (f" on {row.trainings:.0f} training(s)" if pd.notna(row.trainings) else ""),
            *map(number, (row.failed, row.unconverged, row.warned, row.distance, row.worst_distance, row.error)),
            _cell(row.simulations, row.paper_simulations),
            number(row.cpu_seconds),
            _cell(row.seconds, row.paper_seconds),
            *map(number, (row.peak_mb, row.added_mb, row.device_mb)),
        ]
        for row in methods.itertuples()
    ]
    return markdown_table(header, rows)


def _head_to_head(comparisons: pd.DataFrame) -> list[str]:
    if comparisons.empty:
        return []
    label = comparisons["label"].iloc[0]

    def versus(own: float, other: float) -> str:
        if pd.isna(own) or pd.isna(other):
            return ""
        return f"{number(other)} / {number(own)}" + (f" = {number(other / own)}" if own > 0 else "")

    rows = [
        [
            escape(row.other),
            str(row.common),
            f"{row.other_failed} / {row.failed}",
            versus(row.distance, row.other_distance),
            versus(row.error, row.other_error),
            versus(row.seconds, row.other_seconds),
        ]
        for row in comparisons[comparisons["label"] == label].itertuples()
    ]
    return [
        f"### Against {escape(label)}, on common data sets",
        f"Each cell is the method's figure over that of {escape(label)}: below 1, the method wins.",
        markdown_table(["Method", "Data sets", "Failed", "Distance", "Error", "Wall seconds"], rows),
    ]


def _by_parameter(parameters: pd.DataFrame, coverage: pd.DataFrame) -> list[str]:
    first = parameters.drop_duplicates("parameter")
    names = [escape(name) for name in first["parameter"]]

    def rows(table: pd.DataFrame, keys: list[str], cell: Callable[[Any], str]) -> list[list[str]]:
        groups = table.groupby(keys, sort=False)
        return [[*map(escape, key), *map(cell, group.itertuples())] for key, group in groups]

    estimates = parameters.drop_duplicates(["label", "parameter"])
    errors = rows(estimates, ["label"], lambda row: _cell(row.error, row.paper_error, row.error_se))
    blocks = ["### Mean absolute error", markdown_table(["Method", *names], errors)]
    if coverage.empty:
        return blocks
    intervals = parameters[parameters["interval"] != ""]
    keys = ["label", "interval"]
    covered = rows(intervals, keys, lambda row: _cell(row.coverage, row.paper_coverage, row.coverage_se))
    for cells, pooled in zip(covered, coverage.itertuples(), strict=True):
        cells += [
            _cell(pooled.coverage, error=pooled.coverage_se),
            str(pooled.missing),
            number(pooled.cpu_seconds),
        ]
    widths = rows(intervals, keys, lambda row: _cell(row.width, row.paper_width))
    if first["cramer_rao_width"].notna().all():
        widths.append(["Cramér-Rao", "", *map(number, first["cramer_rao_width"])])
    return [
        *blocks,
        "### Coverage of 95% intervals",
        markdown_table(["Method", "Interval", *names, "Pooled", "Missing", "Further CPU seconds"], covered),
        "### Mean width",
        markdown_table(["Method", "Interval", *names], widths),
    ]


def _messages(files: Sequence[Results]) -> list[str]:
    lines = []
    for results in files:
        label = escape(results.settings["entry"]["label"])
        records = results.replicates.values()
        counts = Counter(text for r in records for text in [r.get("error"), *r["warnings"]] if text)
        lines += [f"- {label}, {n} run(s): {escape(text)}" for text, n in counts.most_common(_MAX_MESSAGES)]
        if len(counts) > _MAX_MESSAGES:
            lines.append(f"- {label}: {len(counts) - _MAX_MESSAGES} more in its file of results")
    return ["### Errors and warnings", "\n".join(lines)] if lines else []


def _provenance(files: Sequence[Results]) -> list[str]:
    keys = ("command", "date", "hardware", "software")
    runs = dict.fromkeys(tuple(escape(run[key]) for key in keys) for results in files for run in results.runs)
    users: dict[tuple[str, str], list[str]] = {}
    for results in files:
        entry = results.settings["entry"]
        users.setdefault((entry["label"], entry["options"]), []).append(results.settings["task"]["name"])
    settings = [list(map(escape, (label, ", ".join(tasks), text))) for (label, text), tasks in users.items()]
    return [
        "## Commands and hardware",
        markdown_table([key.capitalize() for key in keys], runs),
        "## Settings",
        markdown_table(["Method", "Tasks", "Settings"], settings),
    ]
