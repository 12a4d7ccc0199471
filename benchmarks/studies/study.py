"""What the studies share: a resumable record of runs, and a Markdown summary of it."""

from __future__ import annotations

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from tqdm.auto import tqdm

from sbi_scorematch import ScoreMatchWarning, StructuredScoreInference
from sbi_scorematch.benchmark.provenance import describe_run
from sbi_scorematch.tasks import Task

RESULTS = Path(__file__).resolve().parents[1] / "results" / "studies"


def inference_for(task: Task) -> StructuredScoreInference:
    """A quiet inference object with the defaults."""
    return StructuredScoreInference(
        task.prior, simulator=task.simulator, parameter_names=task.parameter_names, show_progress_bars=False
    )


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The function's value and its CPU seconds."""
    started = time.process_time()
    return function(), time.process_time() - started


def run_study(
    runs: Iterable[tuple[str, int]],
    measure: Callable[[str, int], dict[str, Any]],
    summarise: Callable[[pd.DataFrame], pd.DataFrame],
) -> None:
    """Measure each pair of a case and a seed that is not yet on record, then summarise the record."""
    script = sys.modules["__main__"]
    name = Path(sys.argv[0]).stem
    parser = argparse.ArgumentParser(description=script.__doc__)
    parser.add_argument("--cases", nargs="+", help="run only these cases; other processes may run the others")
    parser.add_argument("--output", type=Path, default=RESULTS, help="the folder for the record and summary")
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ScoreMatchWarning)  # They are read from the results instead.
    args.output.mkdir(parents=True, exist_ok=True)
    record = args.output / f"{name}.jsonl"

    def read() -> list[dict[str, Any]]:
        return [json.loads(line) for line in record.read_text().splitlines()] if record.exists() else []

    done = {(row["case"], row["seed"]) for row in read()}
    for case, seed in tqdm([run for run in runs if run not in done and run[0] in (args.cases or run[:1])]):
        row = {"case": case, "seed": seed, **measure(case, seed)}
        with record.open("a") as file:
            file.write(json.dumps(row) + "\n")
    table = summarise(pd.DataFrame(read())).to_string(float_format="{:.3g}".format, na_rep="")
    hardware = describe_run("", "cpu", 1)["hardware"]
    report = f"# {name}\n\n{script.__doc__}\n\n```\n{table}\n```\n\n"
    report += f"Command: `python benchmarks/studies/{name}.py`. Hardware: {hardware}.\n"
    (args.output / f"{name}.md").write_text(report)
    print(report)
