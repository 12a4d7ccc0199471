"""The simulators with no likelihood against their definitions, and the contract of `Task`."""

import random
from dataclasses import replace

import numpy as np
import pytest
import torch
from models import FALSE_ALARM, SEED_OFFSET, reseed, rng
from scipy import stats

from sbi_scorematch.tasks import TASK_NAMES, get_task
from sbi_scorematch.tasks.summaries import general_summaries, moments, quartiles_and_extremes


def test_the_queue_follows_the_papers_recursion():
    generator = rng()
    n = 20_000
    arrivals, expected = generator.exponential(1 / 0.2, (n, 5)).cumsum(1), np.zeros((n, 5))
    for k in range(5):
        expected[:, k] = generator.uniform(1, 5, n) + np.maximum(0, arrivals[:, k] - expected.sum(1))
    x = get_task("queue").observe(SEED_OFFSET, n).numpy()
    for weights in [*np.eye(5), np.ones(5), [1, -1, 1, -1, 1]]:
        assert stats.ks_2samp(x @ weights, expected @ weights).pvalue > FALSE_ALARM


def test_volatility_has_the_extremes_of_a_continuous_brownian_motion():
    theta = torch.tensor([0.7, -1.0, -0.5, 0.3, -0.8])
    reseed()
    x = get_task("volatility").simulator(theta.repeat(30_000, 1)).double().numpy()
    for stock in range(2):
        drift, sigma = theta[stock].item(), theta[2 + stock].exp().item()
        high, low, close = x[:, 3 * stock : 3 * stock + 3].T

        def maximum_cdf(m, mu, sigma=sigma):
            reflected = np.exp(2 * mu * m / sigma**2) * stats.norm.cdf((-m - mu) / sigma)
            return stats.norm.cdf((m - mu) / sigma) - reflected

        assert stats.kstest(high, maximum_cdf, args=(drift,)).pvalue > FALSE_ALARM
        assert stats.kstest(-low, maximum_cdf, args=(-drift,)).pvalue > FALSE_ALARM
        assert stats.kstest(close, stats.norm(drift, sigma).cdf).pvalue > FALSE_ALARM
    assert np.corrcoef(x[:, 2], x[:, 5])[0, 1] == pytest.approx(np.tanh(-0.8), abs=0.02)


def test_volatility_has_parkinsons_mean_squared_range():
    x = get_task("volatility").observe(SEED_OFFSET, 30_000)
    assert (x[:, 0] - x[:, 1]).square().mean().item() == pytest.approx(4 * np.log(2), rel=0.02)


@pytest.mark.parametrize("name", TASK_NAMES)
def test_simulators_are_finite_over_the_prior_and_keep_the_dtype(name):
    task = get_task(name)
    reseed()
    theta = task.prior.sample((3000,))
    before, x = theta.clone(), task.simulator(theta)
    assert x.ndim == 2 and len(x) == 3000 and x.dtype == torch.float32 and x.isfinite().all()
    assert torch.equal(theta, before)
    assert task.simulator(theta[:1].double()).dtype == torch.float64
    assert task.resolved_prior.domain.contains(task.truth)
    assert task.summaries(x.reshape(3, 1000, -1)).isfinite().all()
    assert all(len(row.error) == len(task.report_names) for row in task.paper.values())


def test_observe_is_reproducible_and_leaves_the_generators_alone():
    task = replace(get_task("toy"), simulator=lambda t: t.numpy() + np.random.rand(len(t), 1) + random.random())
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    assert torch.equal(task.observe(3), task.observe(3))
    assert not torch.equal(task.observe(3), task.observe(4))
    assert torch.equal(torch.get_rng_state(), states[0])
    assert np.array_equal(np.random.get_state()[1], states[1]) and random.getstate() == states[2]


def test_reported_quantities_are_the_papers():
    queue, g_and_k = get_task("queue"), get_task("g_and_k")
    np.testing.assert_allclose(queue.reported(queue.truth), [1, 5, 0.2])
    np.testing.assert_allclose(g_and_k.reported(g_and_k.truth), [0, 0.7, -0.5, 0.3])
    covariance = g_and_k.reported_covariance(g_and_k.truth, torch.eye(4).double())
    np.testing.assert_allclose(covariance.diagonal(), [1, 0.49, 1, 1])


def test_summaries_match_numpy():
    x = rng().gamma(2, size=(3, 101, 2))
    tensor, squashed = torch.from_numpy(x), np.arcsinh(x)
    np.testing.assert_allclose(moments(tensor), np.hstack([x.mean(1), x.std(1, ddof=1)]))
    expected = np.quantile(x, [0, 0.25, 0.5, 0.75, 1], axis=1).transpose(1, 2, 0).reshape(3, 10)
    np.testing.assert_allclose(quartiles_and_extremes(tensor), expected)
    np.testing.assert_allclose(general_summaries(tensor)[:, 4:6] * 101**0.5, stats.skew(squashed, axis=1))
    np.testing.assert_allclose(general_summaries(tensor)[:, 6], [np.corrcoef(s.T)[0, 1] for s in squashed])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda t: get_task("lorenz"), "Choose one of toy"),
        (lambda t: replace(t, truth=[0.0, np.nan]), "finite"),
        (lambda t: replace(t, num_observations=2), "above the 2 parameters"),
        (lambda t: replace(t, parameter_names=["a", "a"]), "2 different names"),
        (lambda t: replace(t, simulator=lambda theta: theta[0]).observe(0), "one observation for each row"),
        (lambda t: replace(t, prior=get_task("queue").prior).observe(0), "has 3 parameters"),
        (lambda t: replace(t, log_likelihood=None).information(10), "no exact likelihood"),
    ],
)
def test_bad_tasks_are_refused(action, message):
    with pytest.raises(ValueError, match=message):
        action(get_task("toy"))
