"""The level of the test of fit. Each fit, on 100,000 simulations, lends its score to 50 new data sets."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from study import inference_for, run_study

from sbi_scorematch.model.data import Data
from sbi_scorematch.tasks import get_task
from sbi_scorematch.uncertainty.goodness import goodness_of_fit

DATA_SETS = 50


def measure(case: str, seed: int) -> dict[str, Any]:
    task, rng, p_values = get_task(case), np.random.default_rng(seed), []
    origin = inference_for(task).fit(task.observe(seed), seed=seed, num_simulations=100_000)._source("this study")
    equation = origin.solution.equation
    for index in range(DATA_SETS):
        x = task.observe(20_000 + DATA_SETS * seed + index)
        roots = equation.solve(equation.score.encode(x)[None], origin.solution.theta[None])
        test = goodness_of_fit(replace(origin.solution, data=Data(x), roots=roots), origin.model.simulator, rng)
        p_values.append(test.p_value)
    return {"p_values": p_values}


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    p_values = rows.explode("p_values").astype({"p_values": float}).groupby("case")["p_values"]
    return p_values.agg(data_sets="size", rejected=lambda p: (p <= 0.05).mean(), mean_p_value="mean")


if __name__ == "__main__":
    run_study([(case, seed) for case in ("queue", "toy") for seed in range(4)], measure, summarise)
