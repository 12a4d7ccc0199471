"""The level of the score test and the coverage of score intervals; each data set gets 100,000 simulations."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from study import inference_for, run_study

from sbi_scorematch.tasks import get_task

CASES = {"toy, n = 30": ("toy", 30), "queue, n = 500": ("queue", 500)}
FIRST_SEED = 10_000  # Apart from the data sets of the suites.


def measure(case: str, seed: int) -> dict[str, Any]:
    name, size = CASES[case]
    task = get_task(name)
    result = inference_for(task).fit(task.observe(FIRST_SEED + seed, size), seed=seed, num_simulations=100_000)
    row: dict[str, Any] = {
        "all": round(result.test(task.truth).p_value, 4),
        "first": round(result.test({task.parameter_names[0]: task.truth[0]}).p_value, 4),
        "warnings": [message[:40] for message in result.diagnostics.warnings],
    }
    for method in ("score", "sandwich"):
        low, high = result.confidence_intervals(method=method).T
        row[method] = ((low <= task.truth) & (task.truth <= high)).int().tolist()
        row[f"{method}_width"] = (high - low).numpy().round(5).tolist()
    return row


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    def one(group: pd.DataFrame) -> dict[str, Any]:
        lines: dict[str, Any] = {"data sets": len(group), "with a warning": group["warnings"].map(bool).sum()}
        for column, label in (
            ("all", "test of all"),
            ("first", "test of theta_1"),
        ):
            lines[f"{label}: rejected at 5%"] = f"{(group[column] <= 0.05).mean():.3f}"
        for method in ("score", "sandwich"):
            lines[f"{method} coverage"] = np.mean(group[method].tolist(), axis=0).round(3)
            lines[f"{method} median width"] = np.median(group[f"{method}_width"].tolist(), axis=0).round(3)
        return lines

    return pd.DataFrame({case: one(group) for case, group in rows.groupby("case")})


if __name__ == "__main__":
    run_study([(case, seed) for seed in range(200) for case in CASES], measure, summarise)
