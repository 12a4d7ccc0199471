"""Each way of writing a Pyro model reaches a small fit. The other files check what the simulators draw."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from models import assert_found, rng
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
    for result in (inference.fit(y, seed=0, num_simulations=4000), inference.fit(seed=0, num_simulations=4000)):
        assert_found(result, *exact)
    inference.build_estimator().save(tmp_path / "estimator")
    assert_found(ScoreEstimator.load(tmp_path / "estimator").estimate(y), *exact)


def test_a_follow_up_time_for_each_row():
    def model(follow_up, y):
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.Delta(torch.minimum(pyro.sample("t", dist.Exponential(rate)), follow_up)), obs=y)

    follow_up = 1 + 3 * torch.rand(150)
    y = torch.minimum(dist.Exponential(0.3).sample((150,)), follow_up)
    events = (y < follow_up).sum()
    result = from_pyro(model, follow_up, y).fit(y, seed=0, num_simulations=10_000)
    assert_found(result, [events / y.sum()], [events**0.5 / y.sum()])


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
    result = from_pyro(model, y, parameters=["mu"]).fit(y, seed=0, num_simulations=4000)
    assert_found(result, [y.mean()], [(variance / groups) ** 0.5])


def test_a_sequential_model():
    def model(y):
        rate = pyro.sample("rate", dist.Uniform(-0.95, 0.95))
        for t in pyro.markov(range(1, len(y))):
            pyro.sample(f"y_{t}", dist.Normal(rate * y[t - 1], 1.0), obs=y[t])

    y = torch.tensor(rng().standard_normal(30)).float()
    for t in range(1, 30):
        y[t] += 0.4 * y[t - 1]
    result = from_pyro(model, y).fit(seed=0, num_simulations=2000)
    assert result.num_observations == 1
    assert result.theta.item() == pytest.approx(float(y[1:] @ y[:-1] / (y[:-1] @ y[:-1])), abs=0.2)
