"""Third-party simulators and Pyro models, from the front door."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import statsmodels.api as sm
import torch
from models import box, rng
from pyro.infer.reparam import LocScaleReparam
from regressions import assert_close
from scipy import optimize
from ssms.basic_simulators.simulator import simulator as ssm
from statsmodels.tools.numdiff import approx_hess

from sbi_scorematch import ScoreEstimator, StructuredScoreInference


def from_pyro(model, *arguments, **options):
    return StructuredScoreInference.from_pyro(model, arguments, show_progress_bars=False, **options)


def test_transformed_data(tmp_path):
    def model(y):
        mu = pyro.sample("mu", dist.Uniform(-10.0, 10.0))
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.Normal(mu, 0.5), obs=(y - 3) / 2)

    y = torch.tensor(rng().normal(4, 1, 500)).float()
    inference, exact = from_pyro(model, y), ([(y.mean() - 3) / 2], [0.5 / 500**0.5])
    for result in (inference.fit(y, seed=0, num_simulations=20_000), inference.fit(seed=0, num_simulations=20_000)):
        assert_close(result, *exact, 0.3, 0.15)
    inference.build_estimator().save(tmp_path / "estimator")
    assert_close(ScoreEstimator.load(tmp_path / "estimator").estimate(y), *exact, 0.3, 0.15)


def test_a_follow_up_time_for_each_row():
    def model(follow_up, y):
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.Delta(torch.minimum(pyro.sample("t", dist.Exponential(rate)), follow_up)), obs=y)

    torch.manual_seed(0)
    follow_up = 1 + 3 * torch.rand(300)
    y = torch.minimum(dist.Exponential(0.3).sample((300,)), follow_up)
    events = (y < follow_up).sum()
    result = from_pyro(model, follow_up, y).fit(y, seed=0, num_simulations=80_000)
    assert_close(result, [events / y.sum()], [events**0.5 / y.sum()], 0.45, 0.2)


def test_a_logistic_regression_as_for_nuts():
    def model(x, y):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(3), 3).to_event(1))
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)

    torch.manual_seed(0)
    x = torch.randn(400, 3)
    y = torch.bernoulli((x @ torch.tensor([1.0, -0.5, 0.2])).sigmoid())
    exact = sm.Logit(y.numpy(), x.numpy()).fit(disp=0, cov_type="HC0")
    assert_close(from_pyro(model, x, y).fit(seed=0, num_simulations=150_000), exact.params, exact.bse, 0.3, 0.15)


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
    torch.manual_seed(0)
    y = torch.randn(groups, 1) + torch.randn(groups, repeats)
    variance = 1 + 1 / repeats if groups < 20 else y.mean(1).var()  # The model's for few sets, else the sandwich.
    result = from_pyro(model, y, parameters=["mu"]).fit(y, seed=0, num_simulations=40_000)
    assert_close(result, [y.mean()], [(variance / groups) ** 0.5], 0.3, 0.15)


def test_a_sequential_model():
    def model(y):
        rate = pyro.sample("rate", dist.Uniform(-0.95, 0.95))
        for t in pyro.markov(range(1, len(y))):
            pyro.sample(f"y_{t}", dist.Normal(rate * y[t - 1], 1.0), obs=y[t])

    y = torch.tensor(rng().standard_normal(60)).float()
    for t in range(1, 60):
        y[t] += 0.4 * y[t - 1]
    squares = y[:-1] @ y[:-1]
    assert_close(
        from_pyro(model, y).fit(seed=0, num_simulations=6000), [y[1:] @ y[:-1] / squares], [squares**-0.5], 0.3, 0.25
    )


def test_named_columns_and_labels_in_another_order(tmp_path):
    def simulator(theta):
        mean, chance = np.asarray(theta, float).T
        return pd.DataFrame(
            {"time": np.random.normal(mean), "key": np.where(np.random.rand(len(mean)) < chance, "left", "right")}
        )

    np.random.seed(0)
    data = simulator(np.tile([2, 0.3], (300, 1)))[["key", "time"]]
    share = (data.key == "left").mean()
    exact = [data.time.mean(), share], np.array([1, share * (1 - share)]) ** 0.5 / 300**0.5
    inference = StructuredScoreInference(box([-5, 0.01], [5, 0.99]), simulator=simulator, show_progress_bars=False)
    assert_close(inference.fit(data, seed=0, num_simulations=20_000), *exact, 0.45, 0.3)
    inference.save(tmp_path / "inference")
    assert_close(
        StructuredScoreInference.load(tmp_path / "inference").build_estimator().estimate(data), *exact, 0.45, 0.3
    )


def diffusion(theta, seed):
    """Its steps of 1 ms overshoot the bound. Bringing that in by Siegmund's 0.5826 sqrt(dt) undoes it."""
    theta = np.array(theta) - [0, 0.5826 * 0.001**0.5, 0, 0]
    run = ssm(theta, model="ddm", n_samples=1, random_state=seed % 2**31)
    return np.column_stack([run["rts"].ravel(), run["choices"].ravel()])


def test_drift_by_condition_in_a_third_party_simulator():
    hard = np.arange(500) % 2
    x = diffusion(np.column_stack([1.2 - 0.7 * hard, np.tile([1.0, 0.5, 0.3], (500, 1))]), 0)

    def loss(b):
        drift, k, u = (b[0] + b[1] * hard) * x[:, 1], np.arange(-8, 9)[:, None], (x[:, 0] - b[3]) / (2 * b[2]) ** 2
        series = ((0.5 + 2 * k) * np.exp(-((0.5 + 2 * k) ** 2) / (2 * u))).sum(0) / u**1.5
        return -(np.log(series) + drift * b[2] - drift**2 * (x[:, 0] - b[3]) / 2 - 2 * np.log(b[2])).sum()

    exact = optimize.minimize(loss, [1.2, -0.7, 1, 0.29], method="Nelder-Mead").x
    errors = np.linalg.inv(approx_hess(exact, loss)).diagonal() ** 0.5
    prior = box([-3, 0.3, 0.1, 0], [3, 2.5, 0.9, 2])
    inference = StructuredScoreInference(
        prior, simulator=diffusion, parameter_names=list("vazt"), show_progress_bars=False
    )
    result = inference.fit(
        x, covariates={"hard": hard}, formulas={"v": "hard"}, fixed={"z": 0.5}, seed=0, num_simulations=50_000
    )
    assert np.sqrt(np.mean(((result.theta.numpy() - exact) / errors) ** 2)) < 0.75
    # The delay rests on the few fastest trials, of which a small budget learns only part of the information.
    assert result.standard_errors().numpy()[:3] == pytest.approx(errors[:3], rel=0.4)
