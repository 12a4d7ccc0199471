"""The cost of `check_coverage()` on 500 data sets beside that of the fit, and both models of the exchange rates."""

from __future__ import annotations

from typing import Any

import torch
from study import inference_for, run_study, timed

from sbi_scorematch.tasks import Task, get_task, load_exchange_rate_returns

NORMAL = Task(
    "normal",
    torch.distributions.Uniform(torch.tensor([-1.0, -2.0]), torch.tensor([1.0, 1.0])),
    lambda theta: theta[:, :1] + theta[:, 1:].exp() * torch.randn(len(theta), 1),
    torch.zeros(2),
    1866,
)
CASES = ("toy", "queue", "g_and_k", "volatility", "returns: normal", "returns: g_and_k")


def measure(case: str, seed: int) -> dict[str, Any]:
    if case.startswith("returns"):
        returns = load_exchange_rate_returns()
        result = inference_for(NORMAL if case.endswith("normal") else get_task("g_and_k")).fit(
            returns / returns.std(), seed=seed
        )
        return {"fit_p_value": result.goodness_of_fit().p_value}
    task = get_task(case)
    result, fit = timed(lambda: inference_for(task).fit(task.observe(seed), seed=seed))
    report, check = timed(result.check_coverage)
    return {
        "check_over_fit": check / fit,
        "sandwich_coverage": report.summary().loc["sandwich", "coverage"].mean(),
    }


if __name__ == "__main__":
    run_study([(case, 0) for case in CASES], measure, lambda rows: rows.drop(columns="seed").set_index("case"))
