"""CPU time and peak memory of a fresh process as each size grows tenfold, and the time to refuse oversized input.

The fits are of a normal location model, or for "steps" of one moving-average series. Memory is what the fit adds to
the process. Refusals run under a cap of 4 GB on the address space that they may add.
"""

from __future__ import annotations

import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import psutil
import torch
from torch import Tensor

from sbi_scorematch import FitConfig, StructuredScoreInference

BASE = {"n": 1000, "width": 20, "budget": 100_000}
SIZES = {
    "base": BASE,
    **{f"{name} x 10": {**BASE, name: 10 * size} for name, size in BASE.items()},
    "steps": {"n": 1, "width": 300, "budget": 2000},
    "steps x 10": {"n": 1, "width": 3000, "budget": 2000},
    "30 rows of 200 columns, four default fits": {"n": 30, "width": 200, "budget": None},
}
REFUSALS = {
    "refuse 10**12 simulations": lambda inference: inference.fit(np.zeros((9, 2)), num_simulations=10**12),
    "refuse 3,000,000 columns": lambda inference: inference.fit(np.zeros((30, 3_000_000))),
    "refuse 100,000,000 rows": lambda inference: inference.fit(np.zeros((10**8, 2))),
    "refuse 10**10 replicates": lambda inference: FitConfig(num_bootstrap=10**10),
    "refuse 1,000,000 parameters": lambda _: StructuredScoreInference(
        torch.distributions.Normal(torch.zeros(10**6), 1)
    ),
}


def _measure(case: str) -> dict[str, Any]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    size, series = SIZES.get(case, {"width": 2}), case.startswith("steps")

    def simulator(theta: Tensor) -> Tensor:
        noise = torch.randn(len(theta), size["width"] + series)
        if series:
            return theta[:, :1] + noise[:, 1:] + theta[:, 1:].tanh() * noise[:, :-1]
        return theta.repeat(1, size["width"] // 2) + noise

    prior, structure = torch.distributions.Normal(torch.zeros(2), 2.0), "series" if series else None
    inference = StructuredScoreInference(prior, simulator=simulator, structure=structure, show_progress_bars=False)
    start = psutil.Process().memory_info()
    if case in REFUSALS:
        resource.setrlimit(resource.RLIMIT_AS, (start.vms + 4 * 10**9, resource.RLIM_INFINITY))
        started = time.process_time()
        _refused(case, inference)
        return {"seconds": time.process_time() - started}
    torch.manual_seed(0)
    x, fits = simulator(torch.full((size["n"], 2), 0.5)), range(1 if size["budget"] else 4)
    started = time.process_time()
    results = [inference.fit(x, seed=seed, num_simulations=size["budget"]) for seed in fits]
    seconds = time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024)
    worst = float(((results[-1].theta - 0.5) / results[-1].standard_errors()).abs().max())
    return {"seconds": seconds, "added_mb": round((peak - start.rss) / 1e6), "largest_error_in_se": worst}


def _refused(case: str, inference: StructuredScoreInference) -> None:
    try:
        REFUSALS[case](inference)
    except ValueError as error:
        if "the limit is" in str(error):
            return
        raise
    raise AssertionError(f"{case} was accepted.")


def main() -> None:
    """Print each case, with a tenfold one's ratios to its base, as CSV."""
    cases = [*SIZES, *REFUSALS]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        table = pd.DataFrame(pool.map(_measure, cases), pd.Index(cases, name="case"))
    for case in table.index[table.index.str.endswith("x 10")]:
        base = table.loc["steps" if case.startswith("steps") else "base"]
        table.loc[case, ["time_ratio", "memory_ratio"]] = (table.loc[case] / base)[["seconds", "added_mb"]].tolist()
    print(table.to_csv(float_format="%.3g"), end="")


if __name__ == "__main__":
    main()
