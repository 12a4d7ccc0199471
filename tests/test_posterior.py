import pytest
import torch
from models import inference_for, shift_simulator, simulate
from torch.distributions import MultivariateNormal

from sbi_scorematch.tasks import Task

COVARIANCE = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
TASK = Task("shift", MultivariateNormal(torch.zeros(2), COVARIANCE), shift_simulator, [0.8, -0.3], 10)


@pytest.fixture(scope="module")
def trained():
    inference = inference_for(TASK).append_simulations(*simulate(TASK, 40_000))
    inference.train(seed=0, effort=0.2)
    return inference


@pytest.mark.parametrize(("sample_with", "n"), [("mcmc", 25), ("rejection", 3), ("vi", 1)])
def test_sbis_own_posteriors(trained, sample_with, n):
    torch.manual_seed(0)
    x, options = (
        TASK.observe(0, n),
        {
            "mcmc": {
                "warmup_steps": 10,
                "num_chains": 40,
                "thin": 1,
                "init_strategy": "sir",
                "init_strategy_parameters": {"num_candidate_samples": 200},
            },
            "vi": {"q": "gaussian"},
        },
    )
    posterior = trained.build_posterior(sample_with=sample_with, **options.get(sample_with, {})).set_default_x(x)
    assert type(posterior).__module__.startswith("sbi.")
    if sample_with == "vi":
        posterior.train(learning_rate=0.03, max_num_iters=250, show_progress_bar=False, quality_control=False)
    covariance = (COVARIANCE.inverse() + n * torch.eye(2)).inverse()
    mean, spread = covariance @ x.sum(0), covariance.diagonal().sqrt()
    draws = posterior.sample((800,), show_progress_bars=False)
    assert ((draws.mean(0) - mean) / spread).abs().max() < 0.5
    assert (draws.std(0) / spread - 1).abs().max() < 0.25
    if sample_with == "mcmc":
        mode = posterior.map(
            num_iter=60, num_init_samples=200, num_to_optimize=5, init_method="proposal", learning_rate=0.03
        )
        assert ((mode - mean) / spread).abs().max() < 0.5
