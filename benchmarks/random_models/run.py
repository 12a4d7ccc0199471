"""Check the package's answers on random models against the exact ones. It resumes if interrupted."""

from __future__ import annotations

import argparse
import json
import sys
import time
from pathlib import Path
from typing import Any

import torch
from answers import Examination
from cases import DESIGNS, design_of, draw_case
from report import report
from threadpoolctl import threadpool_limits


def measure(seed: int, design: str, limit: float) -> dict[str, Any]:
    """One seed's line of the record."""
    started = time.process_time()
    record = Examination(draw_case(seed, design), limit).record()
    return record | {"seconds": time.process_time() - started}


def read(path: Path) -> dict[tuple[int, str], dict[str, Any]]:
    """The lines on record, by seed and design."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {(record["seed"], record["design"]): record for record in map(json.loads, lines)}


def as_line(record: dict[str, Any]) -> str:
    """JSON, with five significant digits."""
    rounded = json.loads(json.dumps(record), parse_float=lambda text: float(f"{float(text):.5g}"))
    return json.dumps(rounded, separators=(",", ":")) + "\n"


def main() -> None:
    """Run what is not on record, and report on the seeds that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 59), metavar=("FIRST", "LAST"))
    parser.add_argument("--design", choices=list(DESIGNS), help="give every seed this design")
    parser.add_argument("--output", type=Path, default=Path("build/random_models.jsonl"), help="the record")
    parser.add_argument("--time-limit", type=float, default=300, help="in seconds of CPU time, for each call")
    parser.add_argument("--report-only", action="store_true", help="run nothing")
    args = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)

    first, last = args.seeds
    wanted = [(seed, args.design or design_of(seed)) for seed in range(first, last + 1)]
    args.output.parent.mkdir(parents=True, exist_ok=True)
    for seed, design in wanted:
        if args.report_only or (seed, design) in read(args.output):
            continue
        record = measure(seed, design, args.time_limit)
        with args.output.open("a") as file:
            file.write(as_line(record))
        print(f"Seed {seed}, {record['seconds']:.0f} s: {record['description']}", file=sys.stderr)
    records = read(args.output)
    found = [records[key] for key in wanted if key in records]
    print(report(found) if found else "None of those seeds is on record.")


if __name__ == "__main__":
    main()
