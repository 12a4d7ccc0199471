"""Iterations on the queue's final equation, from the first round's estimate to a thousandth of a standard error."""

from __future__ import annotations

from typing import Any

import pandas as pd
from study import inference_for, run_study

from sbi_scorematch.fitting.roots import SOLVERS
from sbi_scorematch.tasks import get_task


def measure(case: str, seed: int) -> dict[str, Any]:
    task = get_task(case)
    solution = inference_for(task).fit(task.observe(seed), seed=seed)._source("this study").solution
    encoded, start = solution.encoded()[None], solution.round_estimates[0][None]
    roots = {
        solver: solution.equation.solve(encoded, start, solver=solver, max_iterations=20_000) for solver in SOLVERS
    }
    return {
        **{solver: int(found.iterations) for solver, found in roots.items()},
        "all_converged": all(bool(found.converged) for found in roots.values()),
    }


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[[*SOLVERS, "all_converged"]].astype(float).agg(["count", "mean", "std"])


if __name__ == "__main__":
    run_study([("queue", seed) for seed in range(6)], measure, summarise)
