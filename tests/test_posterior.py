"""Posteriors against exact ones. Most are read from a grid, which takes far less time than sbi's samplers."""

import pickle

import pytest
import torch
from matplotlib import pyplot
from models import NORMAL, SHIFT, Task, box, inference_for, reseed, shift_simulator, simulate
from sbi.analysis import pairplot
from sbi.diagnostics import run_sbc
from sbi.inference.posteriors import MCMCPosterior
from sbi.inference.posteriors.posterior_parameters import MCMCPosteriorParameters
from torch.distributions import MultivariateNormal, Normal

COVARIANCE = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
CONJUGATE = Task("conjugate", MultivariateNormal(torch.zeros(2), COVARIANCE), shift_simulator, [0.8, -0.3], 10)
WIDE = Task("wide", box([-30], [30]), shift_simulator, [10.0], 100)
SHORT_CHAINS = MCMCPosteriorParameters(warmup_steps=5, init_strategy_parameters={"num_candidate_samples": 200})


def trained(task, simulations, **options):
    inference = inference_for(task).append_simulations(*simulations, **options)
    return inference, inference.train(seed=0, effort=0.02)


def conjugate_moments(x):
    covariance = (COVARIANCE.inverse() + len(x) * torch.eye(2)).inverse()
    return covariance @ x.sum(0), covariance.diagonal().sqrt()


def moments(grid, log_density):
    weights = log_density.softmax(0)
    mean = weights @ grid
    return mean, (weights @ (grid - mean).square()).sqrt()


def grid_moments(posterior, x, axes):
    grid = torch.cartesian_prod(*axes).reshape(-1, len(axes))
    return moments(grid, posterior.potential(grid, x=x))


def assert_close(found, exact, distance=0.5, spread=0.3):
    assert ((found[0] - exact[0]) / exact[1]).abs().max() < distance
    assert (found[1] / exact[1] - 1).abs().max() < spread


@pytest.fixture(scope="module")
def conjugate():
    return trained(CONJUGATE, simulate(CONJUGATE, 20_000))


@pytest.fixture(scope="module")
def posterior(conjugate):
    inference, score = conjugate
    return inference.build_posterior(score, posterior_parameters=SHORT_CHAINS)


@pytest.mark.parametrize("n", [1, 5, 30])
def test_conjugate_posterior(posterior, n):
    x = CONJUGATE.observe(0, n)
    mean, spread = conjugate_moments(x)
    axes = (mean + spread * torch.linspace(-5, 5, 31)[:, None]).T
    assert_close(grid_moments(posterior, x, axes), (mean, spread))


def test_the_calls_of_sbis_tutorials(posterior):
    x = CONJUGATE.observe(0, 3)
    mean, spread = conjugate_moments(x)
    draws = posterior.set_default_x(x).sample((600,), show_progress_bars=False)
    assert_close((draws.mean(0), draws.std(0)), (mean, spread))
    mode = posterior.map(num_iter=60, num_init_samples=20, num_to_optimize=5, learning_rate=0.05)
    assert ((mode - mean) / spread).abs().max() < 0.5
    assert pairplot(draws)[1].shape == (2, 2)
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::UserWarning")  # sbi asks for more draws.
def test_simulation_based_calibration(conjugate):
    posterior = conjugate[0].build_posterior(posterior_parameters=SHORT_CHAINS, num_chains=1)
    theta, x = simulate(CONJUGATE, 120, seed=5)
    ranks, draws = run_sbc(theta, x, posterior, num_posterior_samples=20, show_progress_bar=False)
    # Uniform ranks have a deviation of 0.30. It is 0.45 if the draws are for other observations.
    assert (ranks / 20).mean().item() == pytest.approx(0.5, abs=5 * 0.3 / 120**0.5)
    assert (ranks / 20).std().item() == pytest.approx(0.3, abs=0.07)
    assert (draws - theta).square().mean() < 1.5


@pytest.mark.parametrize("sample_with", ["rejection", "vi"])
def test_sbis_other_samplers(conjugate, sample_with):
    x = CONJUGATE.observe(0, 2)
    options = {"q": "gaussian"} if sample_with == "vi" else {}
    posterior = conjugate[0].build_posterior(sample_with=sample_with, **options).set_default_x(x)
    if sample_with == "vi":
        posterior.train(learning_rate=0.03, max_num_iters=200, show_progress_bar=False, quality_control=False)
    draws = posterior.sample((800,), show_progress_bars=False)
    assert_close((draws.mean(0), draws.std(0)), conjugate_moments(x))


def test_the_default_posterior_is_sbis_mcmc(conjugate):
    assert isinstance(conjugate[0].build_posterior(), MCMCPosterior)


def test_a_missing_outcome_counts():
    def sometimes(theta):
        return shift_simulator(theta).masked_fill(torch.rand_like(theta) > (2 * theta).sigmoid(), torch.nan)

    task = Task("sometimes", box([-3], [3]), sometimes, [0.0], 1)
    posterior = trained(task, simulate(task, 5000), missing="outcome")[0].build_posterior()
    grid = torch.linspace(-2.99, 2.99, 200)
    # Without the chance of an answer, the mean would be over a deviation lower.
    exact = moments(grid, (2 * grid).sigmoid().log() - (grid + 1).square() / 2)
    assert_close(grid_moments(posterior, -torch.ones(1, 1), [grid]), exact)


@pytest.fixture(scope="module")
def after_a_fit():
    inference = inference_for(WIDE)
    inference.fit(WIDE.observe(0), seed=0, num_simulations=20_000)
    return inference.build_posterior(posterior_parameters=SHORT_CHAINS, num_chains=2)


@pytest.mark.parametrize("n", [10, 100])
def test_after_a_fit_data_like_its_own_are_served(after_a_fit, n):
    x = WIDE.observe(0, n)
    x = x - x.mean() + WIDE.observe(0).mean()
    axis = x.mean() + torch.linspace(-6, 6, 61) / n**0.5
    assert_close(grid_moments(after_a_fit, x, [axis]), (x.mean(), n**-0.5))


@pytest.mark.parametrize("n", [1, 100])
def test_after_a_fit_other_data_are_refused(after_a_fit, n):
    with pytest.raises(ValueError, match=r"not trained for these data.*append_simulations"):
        after_a_fit.sample((10,), x=WIDE.observe(0, n) - 25)


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_after_a_fit_to_few_observations_no_mass_strays_over_the_prior():
    x = NORMAL.observe(1, 20)
    inference = inference_for(NORMAL)
    inference.fit(x, seed=1, num_simulations=20_000)
    axes = [torch.linspace(-2.99, 2.99, 60), torch.linspace(-0.99, 1.49, 40)]
    grid = torch.cartesian_prod(*axes)
    exact = Normal(grid[:, 0], grid[:, 1].exp()).log_prob(x).sum(0)
    found = inference.build_posterior().potential(grid, x=x)
    plausible = exact > exact.max() - 8  # The exact posterior has a thousandth of its mass elsewhere.
    assert found.softmax(0)[plausible].sum() > 0.9
    assert_close(moments(grid[plausible], found[plausible]), moments(grid, exact))


def test_each_row_of_a_batch_is_checked(after_a_fit):
    with pytest.raises(ValueError, match="not trained for these data"):
        after_a_fit.sample_batched((20,), x=torch.tensor([[10.0], [-15.0]]), init_strategy="proposal")


def test_training_on_the_prior_serves_the_refused_data():
    posterior = trained(WIDE, simulate(WIDE, 10_000))[0].build_posterior()
    x = WIDE.observe(0, 3) - 25
    axis = x.mean() + torch.linspace(-4, 4, 61)
    assert_close(grid_moments(posterior, x, [axis]), (x.mean(), 3**-0.5))


@pytest.mark.parametrize("n", [1, 100])
def test_data_beyond_all_simulations_are_refused(posterior, n):
    with pytest.raises(ValueError, match="unlike any simulation"):
        posterior.sample((10,), x=CONJUGATE.observe(0, n) + torch.tensor([0.0, 100.0]))


def test_it_pickles_after_use(after_a_fit, tmp_path):
    after_a_fit.set_default_x(WIDE.observe(0)).sample((4,), show_progress_bars=False)
    after_a_fit.save(tmp_path / "posterior.pkl")
    draws = []
    for one in (after_a_fit, pickle.loads(pickle.dumps(after_a_fit)), MCMCPosterior.load(tmp_path / "posterior.pkl")):
        reseed()
        draws.append(one.sample((4,), show_progress_bars=False))
    assert torch.equal(draws[0], draws[1]) and torch.equal(draws[0], draws[2])


def test_a_posterior_is_refused_as_a_proposal_and_the_advice_works(after_a_fit):
    inference, _ = trained(SHIFT, simulate(SHIFT, 4000))
    with pytest.raises(TypeError, match=r"not one of sbi's posteriors.*\.proposal\(\)"):
        inference.append_simulations(*simulate(SHIFT, 100), proposal=after_a_fit)
    x = SHIFT.observe(0, 5)
    proposal = inference.build_estimator().estimate(x).proposal()
    inference.append_simulations(*simulate(SHIFT, 4000, 1, proposal), proposal=proposal).train(seed=0, effort=0.02)
    grid = torch.linspace(-2.99, 2.99, 200)
    exact = moments(grid, Normal(grid, 1.0).log_prob(x).sum(0))
    assert_close(grid_moments(inference.build_posterior(), x, [grid]), exact)
