"""How often a default fit, or an amortised estimate, names each kind of ill-posed problem."""

from __future__ import annotations

from typing import Any

import pandas as pd
import torch
from sbi.utils import BoxUniform
from study import inference_for, run_study
from torch import Tensor

from sbi_scorematch.tasks import Task


def _normal(name: str, mean: Any, low: list[float], high: list[float], truth: list[float]) -> Task:
    def simulator(theta: Tensor) -> Tensor:
        return (mean(theta) + torch.randn(len(theta)))[:, None]

    return Task(name, BoxUniform(torch.tensor(low), torch.tensor(high)), simulator, torch.tensor(truth), 200)


# Each case has its model and the words that name it.
CASES = {
    "boundary": (_normal("boundary", lambda theta: theta[:, 0], [0.0], [3.0], [-0.3]), "prior's boundary"),
    "sum": (
        _normal("sum", lambda theta: theta.sum(1), [-3.0, -3.0], [3.0, 3.0], [0.5, 0.5]),
        "not identified",
    ),
    "square": (
        _normal("square", lambda theta: theta[:, 0] ** 2, [-3.0], [3.0], [1.0]),
        "second, distant root",
    ),
    "outlying": (
        _normal("outlying", lambda theta: theta[:, 0], [-3.0], [3.0], [1.0]),
        "outside all that was",
    ),
    "untrained": (
        _normal("untrained", lambda theta: theta[:, 0], [-5.0], [5.0], [2.0]),
        "that was trained on",
    ),
}


def measure(case: str, seed: int) -> dict[str, Any]:
    task, words = CASES[case]
    inference, x = inference_for(task), task.observe(seed)
    if case == "outlying":
        x[:10] *= 100  # A twentieth of the data is in the wrong unit.
    if case == "untrained":
        torch.manual_seed(seed)
        proposal = torch.distributions.Normal(torch.zeros(1), 0.4)
        theta = proposal.sample((20_000,))
        inference.append_simulations(theta, task.simulator(theta), proposal=proposal).train(seed=seed)
        result = inference.build_estimator().estimate(x)
    else:
        result = inference.fit(x, seed=seed)
    low, high = result.confidence_intervals()[0].tolist()
    return {"named": any(words in message for message in result.diagnostics.warnings), "width": high - low}


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.groupby("case").agg(runs=("named", "size"), named=("named", "sum"), narrowest=("width", "min"))


if __name__ == "__main__":
    run_study([(case, seed) for seed in range(20) for case in CASES], measure, summarise)
