"""The time series' likelihoods against `arch` and particle filters, and their simulators against those."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from models import FALSE_ALARM, SEED_OFFSET, reseed, rng
from scipy import special, stats

from sbi_scorematch.tasks import get_task, stochastic_volatility
from sbi_scorematch.tasks.ricker import wood_summaries

PARTICLES = 400_000


def particle_filter(series, state, advance, log_density):
    random = rng()
    total = 0.0
    for value in series:
        state = advance(state, random.standard_normal(PARTICLES))
        log_weights = log_density(value, state)
        total += special.logsumexp(log_weights) - np.log(PARTICLES)
        state = state.repeat(random.multinomial(PARTICLES, special.softmax(log_weights)))
    return total


def short_series(task, theta, steps):
    torch.manual_seed(1)  # A fixed series: a particle filter is too noisy a reference on one with an outlier.
    theta = torch.tensor(theta, dtype=torch.float64)
    x = task.simulator(theta[None])[:, :steps]
    return x[0].numpy(), task.log_likelihood(theta, x).item()


@pytest.mark.parametrize("theta", [(3.8, 0.3, 10), (2.2, 0.06, 2), (4.5, 0.8, 25)])
def test_ricker_matches_a_particle_filter(theta):
    log_r, sigma, phi = theta
    counts, value = short_series(get_task("ricker"), theta, 15)
    expected = particle_filter(
        counts,
        np.zeros(PARTICLES),
        lambda z, noise: log_r + z - np.exp(z) + sigma * noise,
        lambda count, z: stats.poisson.logpmf(count, phi * np.exp(z)),
    )
    assert value == pytest.approx(expected, abs=0.15)  # The filter's own deviation is up to 0.03.


@pytest.mark.parametrize("theta", [(-1, 0.9, 0.4), (2, 0.98, 1.0), (-4, 0.1, 1.4)])
def test_stochastic_volatility_matches_a_particle_filter(theta):
    mu, rho, sigma = theta
    returns, value = short_series(get_task("stochastic_volatility"), theta, 15)
    expected = particle_filter(
        returns,
        rng(1).normal(mu, sigma / np.sqrt(1 - rho**2), PARTICLES),
        lambda h, noise: mu + rho * (h - mu) + sigma * noise,
        lambda x, h: stats.norm.logpdf(x, scale=np.exp(h / 2)),
    )
    assert value == pytest.approx(expected, abs=0.07)


def test_garch_has_the_likelihood_and_the_mle_of_arch():
    arch, task = pytest.importorskip("arch"), get_task("garch")
    x = task.observe(0).double()
    theta, _ = task.exact_mle(x[0])
    # With this backcast, arch's first variance is the stationary one at theta, as ours is.
    backcast = float(theta[0] / (1 - theta[1]))
    fitted = arch.arch_model(x[0].numpy(), mean="Zero").fit(disp="off", backcast=backcast, cov_type="classic")
    assert (np.abs(task.reported(theta).numpy() - fitted.params) < 0.1 * fitted.std_err).all()
    assert task.log_likelihood(theta, x).item() == pytest.approx(fitted.loglikelihood, abs=0.01)


@pytest.mark.parametrize(("name", "steps"), [("ricker", 50), ("garch", 1000), ("stochastic_volatility", 300)])
def test_one_series_has_an_mle_near_the_truth(name, steps):
    task = get_task(name)
    theta, covariance = task.exact_mle(task.observe(2)[:, :steps])
    gap = theta - task.truth
    assert gap @ covariance.inverse() @ gap < stats.chi2.isf(FALSE_ALARM, task.dim)


@pytest.mark.parametrize("name", ["ricker", "stochastic_volatility"])
def test_derivatives_pass_through_the_filters(name):
    task = get_task(name)
    x, theta = task.observe(0).double()[:, :6], task.truth.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda t: task.log_likelihood(t, x).sum(), theta, atol=1e-4)
    assert torch.autograd.gradgradcheck(lambda t: task.log_likelihood(t, x).sum(), theta, atol=1e-4)


def test_stochastic_volatility_is_stationary_from_its_first_step():
    reseed()
    x = stochastic_volatility.simulate(torch.tensor([-1, 0.9, 0.4]).double().repeat(100_000, 1), steps=2)
    logs, variance = x.square().log().numpy(), 0.4**2 / (1 - 0.9**2)
    np.testing.assert_allclose(logs.mean(0), -1 + special.digamma(0.5) + np.log(2), atol=0.04)
    expected = variance * np.array([[1, 0.9], [0.9, 1]]) + np.pi**2 / 2 * np.eye(2)
    np.testing.assert_allclose(np.cov(logs.T), expected, atol=0.2)


def test_the_information_of_a_series_is_the_variance_of_its_score():
    task = get_task("garch")
    x = task.observe(1 + SEED_OFFSET, 1000).double()
    steps = 1e-5 * torch.eye(3).double()
    scores = torch.stack(
        [task.log_likelihood(task.truth + h, x) - task.log_likelihood(task.truth - h, x) for h in steps]
    )
    np.testing.assert_allclose(task.information().diagonal(), (scores / 2e-5).var(1), rtol=0.3)


def test_woods_summaries_match_least_squares():
    x = get_task("ricker").observe(0, 2)
    y, observed = x.double().numpy()
    centred, power, reference = y - y.mean(), y**0.3, np.sort(np.diff(observed))
    dynamics = np.linalg.lstsq(np.column_stack([power[:-1], power[:-1] ** 2]), power[1:], rcond=None)[0]
    cubic = np.linalg.lstsq(reference[:, None] ** [1, 2, 3], np.sort(np.diff(y)), rcond=None)[0]
    covariances = np.correlate(centred, centred, "full")[99:105] / 100
    expected = [y.mean(), (y == 0).sum(), *covariances, *dynamics, *(cubic * np.abs(reference).max() ** np.arange(3))]
    np.testing.assert_allclose(wood_summaries(x[None, :1], observed=x[1:])[0], expected, rtol=1e-6)


def test_a_series_keeps_its_columns_and_an_unknown_structure_is_refused():
    task = replace(get_task("garch"), simulator=lambda theta: torch.randn(len(theta), 7, 2), num_observations=2)
    assert task.observe(0).shape == (2, 7, 2)
    with pytest.raises(ValueError, match="structure"):
        replace(task, structure="panel")
