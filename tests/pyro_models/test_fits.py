"""Each way of writing a Pyro model reaches a fit. The other files check what the simulators draw."""

import pyro
import pyro.distributions as dist
import pytest
import statsmodels.api as sm
import torch
from exact_fits import assert_exact, bernoulli_density, fit_exactly, normal_density
from models import rng
from pyro.infer.reparam import LocScaleReparam

from sbi_scorematch import ScoreEstimator, StructuredScoreInference

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")


def from_pyro(model, *arguments, **options):
    return StructuredScoreInference.from_pyro(model, arguments, show_progress_bars=False, **options)


def test_transformed_data(tmp_path):
    def model(y):
        mu = pyro.sample("mu", dist.Uniform(-10.0, 10.0))
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.Normal(mu, 0.5), obs=(y - 3) / 2)

    y = torch.tensor(rng().normal(4, 1, 100)).float()
    inference, exact = from_pyro(model, y), ([(y.mean() - 3) / 2], [0.5 / 100**0.5])
    for data in (y, None):
        result = fit_exactly(inference, lambda x, mu: normal_density(x, mu, 0.5), data)
        assert_exact(result, *exact, "curvature")
    inference.fit(seed=0, num_simulations=2000)
    inference.build_estimator().save(tmp_path / "estimator")
    loaded = ScoreEstimator.load(tmp_path / "estimator")
    assert torch.equal(loaded.estimate(y).theta, inference.build_estimator().estimate().theta)


def test_a_logistic_regression_as_for_nuts():
    def model(x, y):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 3).to_event(1))
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)

    def density(y, *beta, covariates):
        return bernoulli_density(y, (covariates * torch.cat(beta, 1)).sum(1, keepdim=True).sigmoid())

    x = torch.randn(300, 2)
    y = torch.bernoulli((x @ torch.tensor([1.0, -0.5])).sigmoid())
    exact = sm.Logit(y.numpy(), x.numpy()).fit(disp=0, cov_type="HC0")
    assert_exact(fit_exactly(from_pyro(model, x, y), density), exact.params, exact.bse)


def test_a_follow_up_time_for_each_row():
    def model(follow_up, y):
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.Delta(torch.minimum(pyro.sample("t", dist.Exponential(rate)), follow_up)), obs=y)

    follow_up = 1 + 3 * torch.rand(150)
    y = torch.minimum(dist.Exponential(0.3).sample((150,)), follow_up)
    events = (y < follow_up).sum()

    def density(time, rate, covariates):
        return ((time < covariates) * rate.log() - rate * time).sum(1)

    result = fit_exactly(from_pyro(model, follow_up, y), density, y)
    assert_exact(result, [events / y.sum()], [events**0.5 / y.sum()], "curvature")


def random_effects(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    with pyro.plate("groups", y.shape[0], dim=-2):
        effect = pyro.sample("effect", dist.Normal(mu, 1.0))
        with pyro.plate("repeats", y.shape[1], dim=-1):
            pyro.sample("y", dist.Normal(effect, 1.0), obs=y)


@pytest.mark.parametrize(
    ("model", "groups", "repeats"),
    [(random_effects, 8, 12), (pyro.poutine.reparam(random_effects, {"effect": LocScaleReparam(0.0)}), 80, 2)],
)
def test_nested_plates(model, groups, repeats):
    y = 2 + torch.randn(groups, 1) + torch.randn(groups, repeats)
    variance = 1 + 1 / repeats

    def density(x, mu):
        return normal_density(x.flatten(1).mean(1, keepdim=True), mu, variance**0.5)

    result = fit_exactly(from_pyro(model, y, parameters=["mu"]), density, y)
    assert_exact(result, [y.mean()], [(variance / groups) ** 0.5], "curvature")


def test_a_sequential_model():
    def model(y):
        rate = pyro.sample("rate", dist.Uniform(-0.95, 0.95))
        for t in pyro.markov(range(1, len(y))):
            pyro.sample(f"y_{t}", dist.Normal(rate * y[t - 1], 1.0), obs=y[t])

    y = torch.tensor(rng().standard_normal(30)).float()
    for t in range(1, 30):
        y[t] += 0.4 * y[t - 1]

    def density(x, rate):
        return normal_density(x, rate * torch.cat([y[:1].expand(len(x), 1), x[:, :-1]], 1))

    result = fit_exactly(from_pyro(model, y), density)
    assert result.num_observations == 1
    squares = y[:-1] @ y[:-1]
    assert_exact(result, [y[1:] @ y[:-1] / squares], [squares**-0.5], "curvature")
