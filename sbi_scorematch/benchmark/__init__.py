"""Head-to-head comparisons of estimators, on the same data sets and the same simulation budget."""

from sbi_scorematch.benchmark.report import Report, write_report
from sbi_scorematch.benchmark.runner import run_benchmark
from sbi_scorematch.benchmark.user_tasks import task_from_pyro

__all__ = ["Report", "run_benchmark", "task_from_pyro", "write_report"]
