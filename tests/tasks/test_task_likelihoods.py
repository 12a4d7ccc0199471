"""Exact likelihoods against SciPy, and simulators against those likelihoods."""

import numpy as np
import pytest
import torch
from models import FALSE_ALARM, SEED_OFFSET, reseed, rng
from scipy import integrate, optimize, stats

from sbi_scorematch.tasks import get_task, load_exchange_rate_returns
from sbi_scorematch.tasks.likelihood import derivatives, maximise


def toy_density(theta, x):
    joint = stats.multivariate_normal(theta, [[1, 0.2], [0.2, 1]])
    centre = np.log(max(x - theta[1], 0.5))
    reach = min(12, 40 / np.exp(centre)) if x - theta[1] > 40 else 12
    z = np.linspace(centre - reach, centre + min(reach, 4), 20_001)
    return np.log(integrate.simpson(joint.pdf(np.stack([z, x - np.exp(z)], 1)), x=z))


def g_and_k_density(theta, x):
    def quantile(z):
        return theta[0] + np.exp(theta[1]) * (1 + 0.8 * np.tanh(theta[2] * z / 2)) * z * (1 + z * z) ** theta[3]

    z = optimize.brentq(lambda z: quantile(z) - x, -100, 100, xtol=1e-14)
    return stats.norm.logpdf(z) - np.log(quantile(z + 1e-20j).imag / 1e-20)


def twenty_density(theta, x):
    correlation = 0.5 ** np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    return stats.multivariate_normal.logpdf(x, theta[:10], correlation * np.outer(*[np.exp(theta[10:])] * 2))


DENSITIES = {
    "toy": toy_density,
    "g_and_k": g_and_k_density,
    "counts": lambda t, x: stats.nbinom.logpmf(x, np.exp(t[1]), 1 / (1 + np.exp(t[0] - t[1]))),
    "cauchy": lambda t, x: stats.cauchy.logpdf(x, t[0], np.exp(t[1])),
    "mixture": lambda t, x: np.log(t[0] * stats.norm.pdf(x, t[1]) + (1 - t[0]) * stats.norm.pdf(x, t[2])),
    "unbounded": lambda t, x: stats.gamma.logpdf(x, t[1], scale=np.exp(t[0]) / t[1]),
    "twenty": twenty_density,
}


@pytest.mark.parametrize("name", DENSITIES)
def test_log_likelihood_matches_scipy_across_the_prior(name):
    task = get_task(name)
    reseed()
    for theta in [task.truth, *task.prior.sample((5,)).double()]:
        x = task.simulator(theta.repeat(4, 1))
        assert x.dtype == torch.float64
        expected = [DENSITIES[name](theta.numpy(), row.numpy().squeeze()[()]) for row in x]
        np.testing.assert_allclose(task.log_likelihood(theta, x), expected, atol=1e-5)


@pytest.mark.parametrize("name", DENSITIES)
def test_the_simulator_draws_from_the_likelihood(name):
    task = get_task(name)
    theta, covariance = task.exact_mle(task.observe(1 + SEED_OFFSET, 5000))
    gap = theta - task.truth
    assert gap @ covariance.inverse() @ gap < stats.chi2.isf(FALSE_ALARM, task.dim)


@pytest.mark.parametrize("name", ["toy", "g_and_k"])
def test_derivatives_pass_through_the_numerical_steps(name):
    task = get_task(name)
    x, theta = task.observe(0, 20).double(), task.truth.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda t: task.log_likelihood(t, x).sum(), theta, atol=1e-4)
    assert torch.autograd.gradgradcheck(lambda t: task.log_likelihood(t, x).sum(), theta, atol=1e-4)


def test_information_matches_the_closed_form():
    task = get_task("cauchy")
    expected = torch.tensor([0.5 / task.truth[1].exp() ** 2, 0.5], dtype=torch.float64).diag()
    torch.testing.assert_close(task.information(), expected, rtol=0.01, atol=0.01)


def test_maximise_finds_the_normal_mle_from_far_away():
    x = torch.from_numpy(rng().normal(3, 0.01, 200))
    theta, covariance = maximise(
        lambda t: torch.distributions.Normal(t[0], t[1].exp()).log_prob(x).sum(), torch.zeros(2).double()
    )
    torch.testing.assert_close(theta, torch.stack([x.mean(), x.std(correction=0).log()]), atol=1e-6, rtol=0)
    np.testing.assert_allclose(covariance.diagonal(), [x.var(correction=0) / 200, 1 / 400], rtol=1e-4)


def test_a_likelihood_with_no_maximum_is_an_error():
    with pytest.raises(RuntimeError, match="no maximum"):
        maximise(lambda t: t.square().sum(), torch.ones(1).double())


def test_the_exchange_rates_have_their_known_mle():
    task, x = get_task("g_and_k"), load_exchange_rate_returns()
    assert x.shape == (1866,) and x.dtype == torch.float64
    assert x[0].item() == pytest.approx(np.log(0.8552 / 0.8547))
    theta, covariance = task.exact_mle(x, start=torch.tensor([0, -6.4, 0, 0.3]))
    np.testing.assert_allclose(task.reported(theta), [-8.5e-5, 1.665e-3, 0.020, 0.344], rtol=0.02)
    _, gradient, _ = derivatives(lambda t: task.log_likelihood(t, x[:, None]).sum(), theta)
    assert gradient @ covariance @ gradient < 1e-8
