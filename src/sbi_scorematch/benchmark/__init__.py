"""Head-to-head comparisons of estimators, on the same data sets and the same simulation budget."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sbi_scorematch.benchmark.entry import Entry
    from sbi_scorematch.benchmark.report import Report, write_report
    from sbi_scorematch.benchmark.runner import run_benchmark, run_entries
    from sbi_scorematch.benchmark.suite import load_suite
    from sbi_scorematch.benchmark.user_tasks import task_from_pyro

__all__ = ["Entry", "Report", "load_suite", "run_benchmark", "run_entries", "task_from_pyro", "write_report"]

_MODULES = {
    "Entry": "entry",
    "Report": "report",
    "load_suite": "suite",
    "run_benchmark": "runner",
    "run_entries": "runner",
    "task_from_pyro": "user_tasks",
    "write_report": "report",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line can print its help without importing torch.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)
