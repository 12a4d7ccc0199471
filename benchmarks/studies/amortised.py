"""Coverage of one round of 600,000 simulations over the whole prior, with ten data sets for each training."""

from __future__ import annotations

from typing import Any

import pandas as pd
import torch
from study import inference_for, run_study, timed

from sbi_scorematch.tasks import get_task

TRAININGS = {"toy": 4, "queue": 4, "g_and_k": 2}
DATA_SETS = 10


def measure(case: str, seed: int) -> dict[str, Any]:
    task = get_task(case)
    torch.manual_seed(seed)
    theta = task.prior.sample((600_000,))
    inference = inference_for(task).append_simulations(theta, task.simulator(theta))
    training = timed(lambda: inference.train(seed=seed))[1]
    estimator, data = (
        inference.build_estimator(),
        [task.observe(1000 + DATA_SETS * seed + i) for i in range(DATA_SETS)],
    )
    results, estimation = timed(lambda: [estimator.estimate(x) for x in data])
    low, high = torch.stack([result.confidence_intervals() for result in results]).unbind(-1)
    return {
        "coverage": float(((low <= task.truth) & (task.truth <= high)).double().mean()),
        "warned": sum(bool(result.diagnostics.warnings) for result in results) / DATA_SETS,
        "train_seconds": training,
        "estimate_seconds": estimation / DATA_SETS,
    }


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    groups = rows.drop(columns="seed").groupby("case")
    return groups.mean().assign(worst_training=groups["coverage"].min(), data_sets=DATA_SETS * groups.size())


if __name__ == "__main__":
    run_study([(case, seed) for case, count in TRAININGS.items() for seed in range(count)], measure, summarise)
