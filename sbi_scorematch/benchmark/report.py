"""Tables and plots, rebuilt from the saved replicates."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from sbi_scorematch.benchmark import metrics
from sbi_scorematch.benchmark.entry import method_names
from sbi_scorematch.benchmark.markdown import render
from sbi_scorematch.benchmark.plots import plot_error
from sbi_scorematch.benchmark.store import Results, read_folder
from sbi_scorematch.benchmark.text import to_csv
from sbi_scorematch.tasks import TASK_NAMES

__all__ = ["Report", "write_report"]


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The results in one folder. Each table is also there as a CSV file of the same name.

    Attributes:
        methods: Counts, accuracy and cost of each method on each task.
        parameters: Error, coverage and width for each parameter and kind of interval.
        coverage: Coverage pooled over parameters.
        comparisons: Every two methods on their common data sets.
        markdown: The text of report.md.
    """

    methods: pd.DataFrame
    parameters: pd.DataFrame
    coverage: pd.DataFrame
    comparisons: pd.DataFrame
    markdown: str

    def __repr__(self) -> str:
        shown = ["task", "label", "replicates", "failed", "unconverged", "distance", "error", "seconds"]
        return self.methods[shown].to_string(index=False, na_rep="", float_format="{:.3g}".format)


def write_report(output: str | os.PathLike[str]) -> Report:
    """Summarise the results in the folder `output`, and write report.md, CSV tables and plots into it."""
    folder = Path(output)
    files = sorted(read_folder(folder), key=_order)
    if not files:
        raise ValueError(f"There are no benchmark results in {folder}. Run a benchmark into it first.")
    tables = {
        "methods": metrics.method_table(files),
        "parameters": metrics.parameter_table(files),
        "coverage": metrics.coverage_table(files),
        "comparisons": metrics.comparison_table(files),
    }
    report = Report(**tables, markdown=render(files, tables))
    contents = {f"{name}.csv": to_csv(table).encode() for name, table in tables.items()}
    contents["report.md"] = report.markdown.encode()
    contents["error_against_simulations.png"] = plot_error(report.methods, "simulations", "simulations")
    contents["error_against_time.png"] = plot_error(report.methods, "seconds", "wall seconds")
    for name, content in contents.items():
        # Another process may be writing the same report: a rename leaves one whole version or the other.
        draft = folder / f".{name}.{os.getpid()}"
        draft.write_bytes(content)
        draft.replace(folder / name)
    return report


def _order(results: Results) -> tuple[object, ...]:
    """Put tasks and methods in their registered order, and each method's plain label before its others."""
    task = results.settings["task"]["name"]
    entry = results.settings["entry"]

    def rank(name: str, known: tuple[str, ...]) -> tuple[int, str]:
        return (*known, name).index(name), name

    is_variant = entry["label"] != entry["method"]
    return rank(task, TASK_NAMES), rank(entry["method"], method_names()), is_variant, entry["budget"]
