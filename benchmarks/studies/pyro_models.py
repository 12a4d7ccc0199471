"""The toy and g-and-k models written in Pyro, against their plain simulators on the same data sets."""

from __future__ import annotations

from typing import Any

import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from study import inference_for, run_study, timed
from torch import Tensor

from sbi_scorematch import StructuredScoreInference
from sbi_scorematch.tasks import get_task


def toy(data: Tensor) -> None:
    theta = pyro.sample("theta", dist.Uniform(-5 * torch.ones(2), 5).to_event(1))
    with pyro.plate("n", len(data)):
        z = pyro.sample("z", dist.MultivariateNormal(theta, torch.tensor([[1, 0.2], [0.2, 1]])))
        pyro.sample("x", dist.Delta(z[..., 0].exp() + z[..., 1]), obs=data)


def g_and_k(data: Tensor) -> None:
    a = pyro.sample("A", dist.Uniform(-1.0, 1.0))
    log_b = pyro.sample("log_B", dist.Uniform(-2.0, 1.0))
    g = pyro.sample("g", dist.Uniform(-5.0, 5.0))
    k = pyro.sample("k", dist.Uniform(0.0, 0.5))
    with pyro.plate("n", len(data)):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample(
            "x",
            dist.Delta(a + log_b.exp() * (1 + 0.8 * torch.tanh(g * z / 2)) * z * (1 + z**2) ** k),
            obs=data,
        )


MODELS = {"toy": toy, "g_and_k": g_and_k}


def measure(case: str, seed: int) -> dict[str, Any]:
    task = get_task(case)
    x = task.observe(seed)[:, 0]
    exact, covariance = task.exact_mle(x)
    builders = {
        "plain": lambda: inference_for(task),
        "pyro": lambda: StructuredScoreInference.from_pyro(MODELS[case], (x,), show_progress_bars=False),
    }
    row = {}
    for name, build in builders.items():
        result, row[f"{name}_seconds"] = timed(lambda build=build: build().fit(x, seed=seed))
        row[f"{name}_distance"] = float(((result.theta - exact).square() / covariance.diagonal()).mean().sqrt())
    return row


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    groups = rows.groupby("case")
    table = groups[["plain_distance", "pyro_distance"]].agg(lambda column: (column**2).mean() ** 0.5)
    return table.assign(time_ratio=groups["pyro_seconds"].sum() / groups["plain_seconds"].sum(), runs=groups.size())


if __name__ == "__main__":
    run_study([(case, seed) for seed in range(3) for case in MODELS], measure, summarise)
