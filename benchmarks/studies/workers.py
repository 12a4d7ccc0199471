"""Wall time of a whole fit with one worker and with two, on a simulator that waits 6 ms for each observation."""

from __future__ import annotations

import time
from typing import Any

import torch
from study import inference_for, run_study
from torch import Tensor

from sbi_scorematch.tasks import Task, get_task


def measure(case: str, seed: int) -> dict[str, Any]:
    toy = get_task(case)

    def slow(theta: Tensor) -> Tensor:
        time.sleep(0.006 * len(theta))
        return toy.simulator(theta)

    task, x = Task("slow", toy.prior, slow, toy.truth, toy.num_observations), toy.observe(seed)
    seconds, estimates = [], []
    for workers in (1, 2):
        started = time.perf_counter()
        estimates.append(inference_for(task).fit(x, seed=seed, num_simulations=20_000, num_workers=workers).theta)
        seconds.append(time.perf_counter() - started)
    return {
        "one": seconds[0],
        "two": seconds[1],
        "ratio": seconds[1] / seconds[0],
        "identical": torch.equal(*estimates),
    }


if __name__ == "__main__":
    run_study([("toy", 0)], measure, lambda rows: rows.drop(columns="seed").set_index("case"))
