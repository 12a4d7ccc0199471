import pytest
import torch
from matplotlib import pyplot
from models import inference_for, rng, shift_simulator, simulate
from sbi.analysis import pairplot
from sbi.diagnostics import run_sbc
from scipy import stats
from torch.distributions import MultivariateNormal

from sbi_scorematch import ScoreMatchWarning
from sbi_scorematch.answers.langevin import langevin
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.tasks import Task

COVARIANCE = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
TASK = Task("shift", MultivariateNormal(torch.zeros(2), COVARIANCE), shift_simulator, [0.8, -0.3], 10)


@pytest.fixture(scope="module")
def posterior():
    inference = inference_for(TASK).append_simulations(*simulate(TASK, 100_000))
    return inference.build_posterior(inference.train(seed=0, effort=1))


@pytest.mark.parametrize("n", [1, 10, 100])
def test_conjugate_posterior(posterior, n):
    x = TASK.observe(0, n)
    covariance = (COVARIANCE.inverse() + n * torch.eye(2)).inverse()
    mean, spread = covariance @ x.sum(0), covariance.diagonal().sqrt()
    # The centring's own error is about 0.02 sqrt(n) posterior deviations on this table.
    tolerance = max(0.2, 0.04 * n**0.5)
    draws = posterior.set_default_x(x).sample((2000,), seed=0)
    assert ((draws.mean(0) - mean) / spread).abs().max() < tolerance
    assert ((draws.T.cov() - covariance) / torch.outer(spread, spread)).abs().max() < 0.15
    assert ((posterior.map() - mean) / spread).abs().max() < tolerance


def test_sbis_diagnostics_accept_it(posterior):
    theta, x = simulate(TASK, 100, seed=5)
    ranks, _ = run_sbc(theta, x, posterior, num_posterior_samples=128, show_progress_bar=False)
    assert all(stats.kstest(column / 128, "uniform").pvalue > 0.01 for column in ranks.T)
    assert pairplot(posterior.sample((200,), x=x[0]))[1].shape == (2, 2)
    pyplot.close("all")
    assert posterior.sample_batched((3, 5), x.reshape(20, 5, 2)).shape == (3, 5, 20, 2)


def test_sampler_on_bounded_skewed_and_badly_scaled_targets():
    targets = [stats.beta(2, 5), stats.gamma(3, scale=1e-4), stats.norm(1e3, 50)]
    prior = Prior(targets)
    start = prior.domain.centre + 0.01 * (prior.sample(200, rng()) - prior.domain.centre)
    draws = langevin(
        lambda theta: prior.log_prob_gradient(theta[0])[None], start[None], prior.domain, 20, 120, 8, rng()
    )
    for column, target in zip(draws.reshape(-1, 3).T, targets, strict=True):
        assert stats.kstest(column, target.cdf).statistic < 0.035


@pytest.fixture(scope="module")
def after_a_small_fit():
    inference = inference_for(TASK)
    inference.fit(TASK.observe(0, 100), seed=0, num_simulations=10_000)
    return inference.build_posterior()


def test_conjugate_posterior_after_a_fit_too_small_for_its_network(after_a_small_fit):
    x = TASK.observe(0, 100)
    covariance = (COVARIANCE.inverse() + 100 * torch.eye(2)).inverse()
    mean, spread = covariance @ x.sum(0), covariance.diagonal().sqrt()
    draws = after_a_small_fit.sample((2000,), x=x, seed=0)
    assert ((draws.mean(0) - mean) / spread).abs().max() < 0.4
    assert (draws.std(0) / spread - 1).abs().max() < 0.2
    assert ((after_a_small_fit.map(x) - mean) / spread).abs().max() < 0.4


def test_few_observations_need_a_network(after_a_small_fit):
    with pytest.warns(ScoreMatchWarning) as caught:
        after_a_small_fit.sample((10,), x=TASK.observe(0, 3), seed=0)
    assert "too few for a posterior from few observations" in str(caught[0].message)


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
