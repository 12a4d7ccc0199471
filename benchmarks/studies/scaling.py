"""CPU time and peak memory of a fresh process as each size grows tenfold, on a normal location model."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from study import inference_for, run_study, timed
from torch import Tensor

from sbi_scorematch.tasks import Task

BASE = {"n": 1000, "d": 2, "width": 20, "budget": 100_000}
CASES = {
    "fit: base": BASE,
    **{f"fit: {name} x 10": {**BASE, name: 10 * size} for name, size in BASE.items()},
    "estimate: n = 100,000": {**BASE, "width": 2, "n": 100_000},
    "estimate: n = 1,000,000": {**BASE, "width": 2, "n": 1_000_000},
}


def _measure(case: str) -> dict[str, Any]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    size = CASES[case]

    def simulator(theta: Tensor) -> Tensor:
        return theta.repeat(1, size["width"] // size["d"]) + torch.randn(len(theta), size["width"])

    task = Task(
        "location",
        torch.distributions.Normal(torch.zeros(size["d"]), 2.0),
        simulator,
        torch.ones(size["d"]),
        size["n"],
    )
    inference, x = inference_for(task), task.observe(0)
    if case.startswith("fit"):
        result, seconds = timed(lambda: inference.fit(x, seed=0, num_simulations=size["budget"]))
    else:
        torch.manual_seed(0)
        theta = task.prior.sample((size["budget"],))
        inference.append_simulations(theta, simulator(theta)).train(seed=0)
        result, seconds = timed(lambda: inference.build_estimator().estimate(x))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    worst = float(((result.theta - task.truth) / result.standard_errors()).abs().max())
    return {**size, "seconds": seconds, "peak_mb": round(peak), "largest_error_in_se": worst}


def measure(case: str, seed: int) -> dict[str, Any]:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, case).result()


if __name__ == "__main__":
    run_study([(case, 0) for case in CASES], measure, lambda rows: rows.drop(columns="seed").set_index("case"))
