"""`sbi-scorematch benchmark`."""

from __future__ import annotations

import argparse
import shlex
import sys
from dataclasses import replace
from pathlib import Path

from sbi_scorematch.benchmark.entry import Entry
from sbi_scorematch.benchmark.report import write_report
from sbi_scorematch.benchmark.runner import plan_entries, run_entries
from sbi_scorematch.benchmark.suite import load_suite
from sbi_scorematch.benchmark.user_tasks import find_task

__all__ = ["add_arguments", "run"]

_REPLICATES = 10
_RECORDED = (
    "suite",
    "tasks",
    "methods",
    "replicates",
    "num_simulations",
    "scale",
    "seed",
    "device",
    "workers",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options to `parser`."""
    add = parser.add_argument
    add("--output", required=True, help="the folder for results; a second run into it resumes the first")
    add(
        "--suite",
        help="a TOML file, or smoke, gpu, laptop or paper in a clone; --tasks and --methods select from it",
    )
    add(
        "--tasks",
        nargs="+",
        help="toy, queue, g_and_k, volatility and others, or your own Task as file.py:name",
    )
    add(
        "--methods",
        nargs="+",
        help="scorematch, exact_mle, nle_skilled, nle_maf, synthetic_likelihood, ilsm, ...",
    )
    add("--replicates", type=int, help=f"data sets for each method (default: the suite's, or {_REPLICATES})")
    add("--num-simulations", type=int, nargs="+", help="the budget of a fit; several give a curve of error")
    add("--scale", type=float, help="multiply every budget and number of data sets, to check a large suite")
    add("--seed", type=int, default=0, help="determines the data sets and the fits (default: 0)")
    add(
        "--device",
        default="cpu",
        help="where networks and the built-in simulators run: cpu, cuda, mps, or gpu for either (default: cpu)",
    )
    add("--workers", type=int, default=1, help="replicates run at once, on one thread each; -1 for every core")
    add("--overwrite", action="store_true", help="discard earlier results of these methods on these tasks")
    add("--report-only", action="store_true", help="rebuild the tables and plots from saved results")
    add("--quiet", action="store_true", help="show no progress bar")


def run(args: argparse.Namespace) -> int:
    """Run the command. Return 0, or 1 if any fit in the folder failed, 2 on bad input, 130 if interrupted."""

    try:
        if args.report_only:
            report = write_report(args.output)
        else:
            report = run_entries(
                _entries(args),
                args.output,
                seed=args.seed,
                device=args.device,
                num_workers=args.workers,
                show_progress_bar=not args.quiet,
                overwrite=args.overwrite,
                command=_command(args),
            )
    except (ValueError, TypeError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. Finished replicates are saved, and the same command resumes.", file=sys.stderr)
        return 130
    print(f"{report}\n\nThe full report is {Path(args.output, 'report.md')}")
    return int(report.methods["failed"].any())


def _entries(args: argparse.Namespace) -> list[Entry]:

    budgets = args.num_simulations
    if args.suite is not None:
        if budgets:
            raise ValueError("A suite sets its own budgets. Use --scale in place of --num-simulations.")
        entries = _select(load_suite(args.suite), args.tasks, args.methods)
    elif args.tasks:
        budgets = budgets[0] if budgets and len(budgets) == 1 else budgets
        entries = plan_entries(list(map(find_task, args.tasks)), args.methods, _REPLICATES, budgets)
    else:
        raise ValueError("Say what to run, with --suite or --tasks.")
    if args.scale is not None:
        entries = [entry.scaled(args.scale) for entry in entries]
    return entries if args.replicates is None else [replace(e, replicates=args.replicates) for e in entries]


def _select(entries: list[Entry], tasks: list[str] | None, labels: list[str] | None) -> list[Entry]:
    for wanted, present in (tasks, {e.task.name for e in entries}), (labels, {e.label for e in entries}):
        if unknown := set(wanted or ()) - present:
            raise ValueError(f"The suite has no {', '.join(sorted(unknown))}. It has {', '.join(sorted(present))}.")
    return [e for e in entries if (not tasks or e.task.name in tasks) and (not labels or e.label in labels)]


def _command(args: argparse.Namespace) -> str:
    words = ["sbi-scorematch", "benchmark"]
    for name in (*_RECORDED, "output"):
        if (value := getattr(args, name)) is not None:
            words += [f"--{name.replace('_', '-')}", *map(str, value if isinstance(value, list) else [value])]
    return shlex.join(words)
