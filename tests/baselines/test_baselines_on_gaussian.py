"""Every baseline on x ~ N(A theta, I), where the MLE and its covariance are those of least squares."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from models import reseed, rng
from scipy import stats

from sbi_scorematch.baselines import ILSM, Problem, SyntheticLikelihood
from sbi_scorematch.baselines.learned_likelihood import LearnedLikelihood
from sbi_scorematch.baselines.nle import PaperNLE, SkilledNLE
from sbi_scorematch.baselines.synthetic_likelihood import _log_density_at_zero, _quadratic_peak
from sbi_scorematch.priors.prior import Prior

DESIGN = torch.tensor([[1.0, 0.5], [0.0, 2.0]], dtype=torch.float64)
N = 50
X = torch.from_numpy(rng().normal(size=(N, 2))) + DESIGN @ torch.tensor([1.0, -0.5]).double()
MLE = torch.linalg.solve(DESIGN, X.mean(0))
BREAD = (DESIGN.T @ DESIGN).inverse()
ERRORS = (BREAD.diagonal() / N).sqrt()
SANDWICH = BREAD @ DESIGN.T @ X.T.cov(correction=0) @ DESIGN @ BREAD / N
PRIOR = Prior(torch.distributions.Uniform(-2 * torch.ones(2), 2 * torch.ones(2)))


def problem_with(budget):
    calls = []

    def simulator(theta):
        assert PRIOR.domain.contains(theta).all()
        calls.append(len(theta))
        assert sum(calls) <= budget
        return theta @ DESIGN.float().T + torch.randn_like(theta)

    reseed()
    return Problem(PRIOR.sample, PRIOR.domain, simulator, budget, lambda x: x.mean(1))


def fit(baseline, budget):
    return baseline.fit(problem_with(budget), X, rng())


def test_the_papers_nle_finds_a_mean():
    # With two columns, sbi's MAF may put the same one first in every layer, and then ignores theta there.
    prior = Prior(torch.distributions.Uniform(-2 * torch.ones(1), 2 * torch.ones(1)))
    problem = Problem(prior.sample, prior.domain, lambda theta: theta + torch.randn_like(theta), 20_000, torch.clone)
    x = X[:, :1]
    result = PaperNLE(batch_size=500, learning_rate=5e-3, max_epochs=4, anneal=True).fit(problem, x, rng())
    assert result.converged
    assert result.theta.item() == pytest.approx(x.mean().item(), abs=2.5 / N**0.5)
    assert result.covariance.sqrt().item() == pytest.approx(x.std().item() / N**0.5, rel=0.4)
    assert result.details["epochs"] == 4


def test_nle_finds_the_mle_and_its_sandwich_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    baseline = SkilledNLE(first_share=0.1, num_transforms=1, hidden_features=(16,), learning_rate=2e-2, epochs=2)
    result = fit(baseline, 20_000)
    assert result.converged
    # Seconds of training leave about half a standard error, on a prior that is 30 to 60 of them wide.
    assert ((result.theta - MLE).abs() < 2.5 * ERRORS).all()
    np.testing.assert_allclose(result.covariance.diagonal().sqrt(), SANDWICH.diagonal().sqrt(), rtol=0.4)
    assert result.details["epochs"] == 2
    assert not list(tmp_path.iterdir())


def perfect_likelihood():
    def log_density(theta, x):
        return -(x - theta @ DESIGN.T).square().sum(1) / 2

    return LearnedLikelihood(log_density, PRIOR.sample(50, rng()), lambda x, rng: x)


def test_a_perfect_likelihood_gives_least_squares_and_its_sandwich():
    result = fit(perfect_likelihood(), 0)
    assert ((result.theta - MLE).abs() < 0.01 * ERRORS).all()
    torch.testing.assert_close(result.covariance, SANDWICH, rtol=1e-3, atol=1e-6)


def test_a_maximum_beyond_the_prior_stops_at_its_edge():
    shifted = X + 3 * DESIGN[:, 0]
    result = perfect_likelihood().fit(problem_with(0), shifted, rng())
    assert result.theta[0] == 2 and result.converged


def test_synthetic_likelihood_with_a_sufficient_statistic_is_the_likelihood():
    result = fit(SyntheticLikelihood(), 5_000_000)
    assert result.converged and result.details["peak"]
    assert ((result.theta - MLE).abs() < 0.5 * ERRORS).all()
    np.testing.assert_allclose(result.draws.std(0), ERRORS, rtol=0.35)


def test_the_synthetic_density_is_a_normal_one_with_an_unbiased_precision():
    rows = rng().normal(0.3, 2, (20, 3))
    mean, covariance = rows.mean(0), np.cov(rows.T)
    at_mean, at_zero = stats.multivariate_normal.logpdf([mean, np.zeros(3)], mean, covariance)
    expected = at_mean + 1.5 * np.log(2 * np.pi) + (at_zero - at_mean) * (20 - 3 - 2) / 19
    assert _log_density_at_zero(torch.from_numpy(rows)) == pytest.approx(expected)


def test_the_quadratic_regression_finds_only_a_true_peak():
    theta = PRIOR.sample(40, rng())
    values = -((theta - MLE) @ DESIGN.T).square().sum(1)
    torch.testing.assert_close(_quadratic_peak(theta, values), MLE)
    assert _quadratic_peak(theta, -values) is None
    assert _quadratic_peak(theta, -(theta - 9).square().sum(1)) is None


def test_ilsm_finds_the_mle_from_a_poor_start():
    result = fit(ILSM(sigma=0.2, step_size=0.02, start_share=0.003), 100_000)
    assert ((result.theta - MLE).abs() < 0.6 * ERRORS).all()


@pytest.mark.parametrize("baseline", [ILSM(), SyntheticLikelihood(), PaperNLE(), SkilledNLE()], ids=repr)
def test_a_tiny_budget_is_refused(baseline):
    with pytest.raises(ValueError, match="budget of 50"):
        fit(baseline, 50)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: ILSM(sigma=0), "positive"),
        (lambda: SyntheticLikelihood(burn_in=1), "burn_in"),
        (lambda: SkilledNLE(epochs=1), "at least 2 epochs"),
        (lambda: PaperNLE(anneal=True), "max_epochs"),
        (lambda: fit(SyntheticLikelihood(), 5000), "at least 10 steps"),
        (lambda: SyntheticLikelihood().fit(replace(problem_with(9), summaries=None), X, None), "summar"),
    ],
)
def test_bad_settings_are_refused(action, message):
    with pytest.raises(ValueError, match=message):
        action()


@pytest.mark.parametrize("continuous", [True, False], ids=["mixed", "categories alone"])
def test_mnle_finds_the_mle_of_a_coin_and_a_normal(continuous):
    def simulator(theta):
        heads = torch.bernoulli(theta[:, -1:].sigmoid())
        return torch.cat([theta[:, :1] + heads + torch.randn_like(heads), heads], 1) if continuous else heads

    reseed()
    prior = Prior(torch.distributions.Uniform(-2 * torch.ones(1 + continuous), 2 * torch.ones(1 + continuous)))
    x = simulator(torch.full((N, prior.dim), 0.5)).double()
    share = x[:, -1].mean()
    mle = torch.stack([(x[:, 0] - x[:, -1]).mean(), share.logit()])[-prior.dim :]
    errors = (torch.tensor([1, share * (1 - share)]) * N).rsqrt()[-prior.dim :]
    mnle = SkilledNLE(num_transforms=1, hidden_features=(16,), learning_rate=2e-2, epochs=2, categorical=1)
    problem = Problem(prior.sample, prior.domain, simulator, 20_000)
    result = mnle.learn(problem, prior.sample(20_000, rng()), rng(1)).fit(problem, x, rng(2))
    assert ((result.theta - mle).abs() < 2.5 * errors).all()
