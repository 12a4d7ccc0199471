"""Run the frontier's fits that are not on record, one after another on one thread."""

from __future__ import annotations

import argparse
import time
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import cases
import methods
import record
import regression
import subjects
import torch
from plan import HARD, METHODS, PANEL, PARTS, Job

from sbi_scorematch._seeding import seeded
from sbi_scorematch.benchmark.meter import CountedSimulator
from sbi_scorematch.benchmark.provenance import without_paths

NO_LIMIT = 10**12


@cache
def find_case(model: str) -> cases.Case:
    """The model of this name."""
    if model == "regression":
        return regression.case()
    if model == "each_subject":
        return subjects.case()
    return cases.of_panel(model) if model in (*PANEL, *HARD) else cases.of_task(model)


def measure(job: Job) -> dict[str, Any]:
    """One line of the record. The seconds are the CPU's, and include the simulator and the standard errors."""
    case = find_case(job.model)
    x, simulator = case.observe(job.data_set), CountedSimulator(case.task.simulator, job.budget or NO_LIMIT)
    # The checksum shows whether two methods, run at different times, had the same data.
    row = {**job._asdict(), "n": len(x), "checksum": round(x.double().asinh().sum().item(), 2)}
    with seeded(job.data_set, torch.device("cpu")):
        started = time.process_time()
        try:
            found = methods.fit(job, case, simulator, x)
        except Exception as error:  # Whatever a method raises is a result.
            return {**row, "failed": without_paths(repr(error))[:200]}
        seconds = time.process_time() - started
    numbers = {key: [float(f"{value:.7g}") for value in found[key].tolist()] for key in ("theta", "errors")}
    return {**row, **found, **numbers, "simulations": simulator.count, "seconds": round(seconds, 3)}


@cache
def warm_up(ours: bool) -> None:
    """Make an untimed fit, because the first in a process pays for imports."""
    measure(Job("toy", "ours", 100_000, 0) if ours else Job("toy", "nle_light", 1000, 0))


def main() -> None:
    """Run the chosen fits, the first data set of every model before the second of any."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=list(PARTS))
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--models", nargs="+", help="run only these")
    parser.add_argument("--data-sets", type=int, default=NO_LIMIT, help="at most this many of each model")
    parser.add_argument("--again", action="store_true", help="first take the chosen fits off the record")
    parser.add_argument("--output", type=Path, default=record.RESULTS, help="the record's folder")
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    jobs = [
        job
        for job in dict.fromkeys(job for part in args.parts for job in PARTS[part])
        if job.method in args.methods and job.model in (args.models or [job.model]) and job.data_set < args.data_sets
    ]
    if args.again:
        record.forget(args.output, jobs)
    done = record.read(args.output)
    for job in sorted((job for job in jobs if job not in done), key=lambda job: job.data_set):
        if job.method != "exact":
            warm_up(job.method == "ours")
        row = measure(job)
        record.append(args.output, row)
        print(*job, row.get("failed") or f"{row['seconds']:.1f} s", flush=True)


if __name__ == "__main__":
    main()
