"""The benchmark's methods and the training loop on a GPU."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from models import SHIFT, in_box, inference_for, rng, simulate

from sbi_scorematch import Estimate
from sbi_scorematch.benchmark.entry import Entry, method_names
from sbi_scorematch.benchmark.replicate import data_seed, run_replicate
from sbi_scorematch.score_network.config import TrainingConfig
from sbi_scorematch.tasks import TASK_NAMES, get_task, on_device

pytestmark = pytest.mark.gpu

SMALL = {
    "paper_recipe": {"batch_size": 500, "tables": (6000, 1200, 5)},
    "nle_skilled": {"num_transforms": 1, "hidden_features": (16,), "learning_rate": 2e-2, "epochs": 3},
    "nle_maf": {"batch_size": 500, "learning_rate": 5e-3, "max_epochs": 4, "anneal": True},
    "ilsm": {"sigma": 0.2, "step_size": 0.02},
}
TASK = replace(SHIFT, num_observations=25, log_likelihood=lambda theta, x: -(x - theta).square().sum(1) / 2)


@pytest.fixture(params=["cuda", "mps"])
def device(request):
    if not getattr(torch, request.param).is_available():
        pytest.skip(f"no {request.param} device")
    return request.param


@pytest.mark.parametrize("method", method_names())
def test_every_method_finds_a_normal_mean(method, device):
    budget = 500_000 if method == "synthetic_likelihood" else 20_000
    record = run_replicate(Entry(TASK, method, 1, budget, SMALL.get(method, {})), 0, 0, device)
    assert "error" not in record, record["error"]
    assert record["theta"][0] == pytest.approx(float(TASK.observe(data_seed(0, 0)).mean()), abs=0.5)


@pytest.mark.parametrize("name", TASK_NAMES)
def test_a_built_in_simulator_runs_on_the_device(name, device):
    task = on_device(get_task(name), device)
    assert task.simulator(task.prior.sample((3,))).device.type == device


def test_mnle_finds_the_chance_of_heads(device):
    def simulator(theta):
        heads = torch.bernoulli(theta.sigmoid())
        return torch.cat([heads + torch.randn_like(heads), heads], 1)

    task = replace(SHIFT, simulator=simulator, num_observations=50)
    record = run_replicate(
        Entry(task, "nle_skilled", 1, 20_000, {**SMALL["nle_skilled"], "categorical": 1}), 0, 0, device
    )
    assert "error" not in record, record["error"]
    assert record["theta"][0] == pytest.approx(float(task.observe(data_seed(0, 0))[:, 1].mean().logit()), abs=0.6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no cuda device")
def test_training_does_not_wait_for_the_device_at_each_step():
    simulations = simulate(SHIFT, 50_000)

    def waits(effort):
        inference = inference_for(SHIFT, None, "cuda").append_simulations(*simulations)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            try:
                inference.train(seed=0, effort=effort)
            finally:
                torch.cuda.set_sync_debug_mode("default")
        return sum("synchroniz" in str(warning.message) for warning in caught)

    added_steps = 2 * TrainingConfig().num_steps(40_000, 1)
    assert 0 < waits(3) - waits(1) < added_steps / 2


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
@pytest.mark.parametrize("formulas", [None, {"theta_1": "(1 | who)"}])
def test_series_with_a_memory_and_their_states(formulas, device, tmp_path):
    def joint(theta, covariates, rng):
        states = rng.normal(np.asarray(theta) * np.asarray(covariates["dose"]))
        return rng.normal(states), {"state": states, "total": states.sum(1)}

    def simulator(theta, covariates, rng):
        return joint(theta, covariates, rng)[0]

    table = {"who": np.arange(8).repeat(4), "dose": np.tile([1.0, -1], 16)}
    y = rng().normal(table["dose"], 2**0.5)
    inference = in_box(simulator, [-5], [5], None, device, structure="series")
    result = inference.fit(y, covariates=table, by="who", formulas=formulas, num_simulations=20_000, seed=0)
    assert result.theta[0].item() == pytest.approx(y @ table["dose"] / 32, abs=0.25)
    result.save(tmp_path / "fit")
    loaded = Estimate.load(tmp_path / "fit", device, simulator=simulator)
    medians = loaded.predict(joint, num_simulations=3000).summary().loc["state", "median"]
    assert np.corrcoef(medians, y + table["dose"])[0, 1] > 0.9
