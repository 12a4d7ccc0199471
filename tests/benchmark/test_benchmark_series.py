"""The harness on one observed series."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from sbi_scorematch.benchmark import run_benchmark, scorematch, task_from_pyro
from sbi_scorematch.benchmark.entry import Entry
from sbi_scorematch.benchmark.replicate import data_seed, run_replicate
from sbi_scorematch.benchmark.store import read
from sbi_scorematch.tasks import Task

STEPS = 25
# A random walk with drift, whose MLE is its last value over its length.
WALK = Task(
    "walk",
    torch.distributions.Uniform(torch.tensor([-3.0]), torch.tensor([3.0])),
    lambda theta: (theta + torch.randn(len(theta), STEPS)).cumsum(1),
    [1.0],
    1,
    log_likelihood=lambda theta, x: -(x.diff(prepend=0 * x[:, :1]) - theta).square().sum(1) / 2,
    summaries=lambda x, observed: (x - observed)[:, 0, -1:],
    structure="series",
)


def test_baselines_find_the_mle_of_one_series(tmp_path):
    run_benchmark([WALK], tmp_path, ["exact_mle", "synthetic_likelihood"], replicates=1, num_simulations=20_000)
    mle, error = WALK.observe(data_seed(0, 0))[0, -1].item() / STEPS, STEPS**-0.5
    for method, tolerance in ("exact_mle", 1e-4), ("synthetic_likelihood", 1):
        results = read(tmp_path / "walk" / f"{method}.jsonl")
        assert results.replicates[0]["theta"][0] == pytest.approx(mle, abs=tolerance * error)
    np.testing.assert_allclose(WALK.information(), [[STEPS]])


def test_our_method_gets_the_structure_and_the_budget_of_a_default_fit(monkeypatch):
    seen = {}

    def fit(inference, x, num_simulations, **options):
        seen.update(structure=inference._form.structure, shape=x.shape, budget=num_simulations)

    monkeypatch.setattr(scorematch.StructuredScoreInference, "fit", fit)
    long = replace(WALK, simulator=lambda theta: torch.randn(len(theta), 500, 2))
    run_replicate(Entry(long, "scorematch", 1), 0, 0, "cpu")
    assert seen == {"structure": "series", "shape": (1, 500, 2), "budget": scorematch.FitConfig().budget(1, 1, 1000)}


def test_a_pyro_task_keeps_its_structure_and_refuses_covariates():
    import pyro
    import pyro.distributions as dist

    def walk(y):
        drift, level = pyro.sample("drift", dist.Normal(0.0, 2.0)), 0.0
        for t in range(len(y)):
            level = pyro.sample(f"y_{t}", dist.Normal(level + drift, 1.0), obs=y[t])

    def regression(z, y):
        slope = pyro.sample("slope", dist.Normal(0.0, 2.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(slope * z, 1.0), obs=y)

    task = task_from_pyro(walk, [1.0], 1, model_args=(torch.arange(12.0),))
    assert task.structure == "series"
    np.testing.assert_allclose(task.observe(0, 4000).mean(0), np.arange(1, 13), atol=0.2)
    with pytest.raises(ValueError, match="has covariates"):
        task_from_pyro(regression, [1.0], 25, model_args=(torch.linspace(-1, 1, 25), torch.zeros(25)))
