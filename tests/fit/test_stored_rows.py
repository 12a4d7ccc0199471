"""Estimates from stored rows: of models whose rows can be carried to a root exactly, and of those whose rows cannot."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import assert_accurate, assert_found, in_box, rng
from regressions import exact_fit, least_squares, line_table, model_fit
from scipy import stats

from sbi_scorematch import ScoreMatchWarning
from sbi_scorematch.fit.carrying.transport import Transport, continuous_columns
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.simulation.table import Table

pytestmark = pytest.mark.filterwarnings("ignore:The score is centred too coarsely")

LOWER, UPPER = torch.tensor([[-5, 0.1], [5, 4]], dtype=torch.float64)
DOMAIN = Domain(LOWER, UPPER, (LOWER + UPPER) / 2, (UPPER - LOWER) / 2.7)
SUPPORTS = {"real": (lambda x: x,) * 2, "positive": (torch.exp, torch.log), "fraction": (torch.sigmoid, torch.logit)}


def draws(random, count=5000):
    theta = LOWER + (UPPER - LOWER) * torch.from_numpy(random.random((count, 2)))
    return theta, torch.from_numpy(random.standard_normal((2, count)))


def estimator_for(low, high, draw, count=20_000):
    """Of simulations from the whole prior, which `draw` makes from one argument for each parameter."""
    theta = rng(1).uniform(low, high, (count, len(low)))
    inference = in_box(None, low, high).append_simulations(theta, draw(*theta.T))
    inference.train(seed=0, effort=0.3)
    return inference.build_estimator()


@given(st.integers(0, 10_000), st.floats(-4, 4), st.floats(0.3, 3), st.sampled_from(list(SUPPORTS)))
def test_a_carried_row_is_what_its_noise_would_give_there(seed, mean, sd, support):
    (forward, back), (theta, noise) = SUPPORTS[support], draws(rng(seed))
    table = Table(theta, forward(theta[:, 0] + theta[:, 1] * noise[0])[:, None])
    transport = Transport.fit(table, DOMAIN, [0])
    carried = back(transport(table, torch.tensor([mean, sd], dtype=torch.float64))[:, 0])
    assert ((carried - mean) / sd - noise[0]).abs().median() < 0.4
    torch.testing.assert_close(transport(table, theta), table.x)


def test_a_slope_on_a_covariate_is_carried_and_the_covariate_stays():
    theta, (covariate, noise) = draws(rng())
    table = Table(theta, torch.stack([theta[:, 0] * covariate + theta[:, 1] * noise, covariate], 1))
    carried = Transport.fit(table, DOMAIN, [0, 1])(table, torch.tensor([2, 1.5], dtype=torch.float64))
    assert torch.equal(carried[:, 1], covariate)
    assert (carried[:, 0] - 2 * covariate - 1.5 * noise).std() < 0.15


@pytest.mark.parametrize(
    ("third", "expected"),
    [
        (lambda a, b: a + b + torch.randn_like(a), [0, 1, 2]),
        (lambda a, b: a.round(), [0, 1]),
        (lambda a, b: (a * b).clamp(min=0), [0, 1]),
        (lambda a, b: 1 - a - b, []),
        (lambda a, b: a / b, []),
        (torch.hypot, []),
        (lambda a, b: a.atan(), []),
    ],
)
def test_counts_censored_values_and_tied_columns_are_not_carried(third, expected):
    a, b = torch.randn(2, 3000)
    assert continuous_columns(torch.stack([a, b, third(a, b)], 1)) == expected


@pytest.fixture(scope="module")
def normal_estimator():
    return estimator_for([-10, 0.3], [15, 4], rng(2).normal, 40_000)


@pytest.mark.parametrize(("mean", "sd"), [(-5, 1.5), (10, 2.5)])
def test_one_table_serves_many_data_sets(normal_estimator, mean, sd):
    x = rng().normal(mean, sd, 60)
    exact = exact_fit(lambda theta: stats.norm.logpdf(x, *theta), [mean, sd])
    assert_accurate(normal_estimator.estimate(x), *exact, distance=1.2, factor=1.8)


@pytest.mark.parametrize(("formula", "fixed"), [("x", None), ("1", {"theta_2": 2.5})])
def test_one_table_serves_any_regression(normal_estimator, formula, fixed):
    table = line_table(60)
    result = normal_estimator.estimate(table.y, covariates=table, formulas={"theta_1": formula}, fixed=fixed)
    assert_accurate(result, *least_squares(table, formula), distance=1.2, factor=1.8)
    rows = result.fitted_parameters()["theta_1"]
    draws = result.proposal().sample((5000,))[:, 0]
    assert draws.min() < rows.min() <= rows.max() < draws.max()


def test_too_few_rows_for_the_data_widen_the_intervals_and_warn(normal_estimator):
    x = rng().normal(1, 1.5, 50_000)
    with pytest.warns(ScoreMatchWarning, match="centred too coarsely for 50,000"):
        result = normal_estimator.estimate(x)
    assert result.diagnostics.simulation_share.min() > 0.7
    assert ((result.theta - torch.tensor([1, 1.5])).abs() < 5 * result.standard_errors()).all()


def test_no_tensor_strays_to_the_default_device(normal_estimator):
    x = rng().normal(1, 0.5, 200)
    with torch.device("meta"):
        theta = normal_estimator.estimate(x).theta
    assert torch.equal(theta, normal_estimator.estimate(x).theta)


def assert_honest(result, exact, errors, longest):
    """The estimate is within its own errors of the MLE, and those are between the exact ones and so many times them."""
    own = result.standard_errors().numpy()
    assert (np.abs(result.theta.numpy() - exact) < 4.5 * own).all(), (result.theta, exact, own)
    assert ((own > 0.7 * errors) & (own < longest * errors)).all(), own / errors


def test_one_round_from_the_prior_shows_students_degrees_of_freedom():
    estimator = estimator_for([1, -5, 0.1], [15, 5, 5], lambda *t: stats.t.rvs(*t, random_state=rng(2)), 40_000)
    x = rng().permutation(stats.t.ppf((np.arange(300) + 0.5) / 300, 3))
    assert_honest(estimator.estimate(x), *exact_fit(lambda theta: stats.t.logpdf(x, *theta), [3, 0, 1]), longest=4)


@pytest.mark.parametrize(
    "mean", [lambda a: a + 0.3 * np.sin(3 * a), lambda a: 5 * np.tanh(a / 2)], ids=["wave", "saturation"]
)
def test_intervals_hold_where_the_mean_is_not_linear(mean):
    estimator = estimator_for([-5, 0.1], [5, 3], lambda a, sd: rng(2).normal(mean(a), sd))
    x = rng().normal(mean(-2.1), 0.5, 1000)
    exact = model_fit(lambda a, sd: stats.norm.logpdf(x, mean(a), sd).sum(), [-2.1, 0.5])
    assert_honest(estimator.estimate(x), *exact, longest=6)


def test_real_rows_serve_where_no_location_and_scale_will_do():
    estimator = estimator_for([-5, 0.1], [5, 4], lambda a, b: (a + b * rng(2).standard_cauchy(len(a))) ** 3)
    z = 1 + rng().standard_cauchy(200)
    exact = exact_fit(lambda theta: stats.cauchy.logpdf(z, *theta), [1, 1])
    assert_honest(estimator.estimate(z**3), *exact, longest=3)


def test_a_regression_of_a_rare_outcome_is_not_too_sure():
    estimator = estimator_for([-12], [12], lambda odds: rng(2).logistic(odds) > 0, 30_000)
    table = pd.DataFrame({"x": np.linspace(-2, 2, 600)})
    y = rng().logistic(-3 + 0.5 * table.x) > 0
    exact = sm.Logit(y, sm.add_constant(table.x)).fit(disp=0)
    assert_honest(estimator.estimate(y, covariates=table, formulas={"theta_1": "x"}), exact.params, exact.bse, 2.5)


def test_rows_that_were_simulated_with_covariates():
    exposure = rng().uniform(1, 5, 100)
    y = rng(1).poisson(2 * exposure)
    theta = rng(2).uniform(0.2, 5, (15_000, 1))
    drawn = rng(3).choice(exposure, 15_000)
    inference = in_box(None, [0.2], [5])
    inference.append_simulations(theta, rng(4).poisson(theta[:, 0] * drawn), covariates=drawn).train(seed=0, effort=0.1)
    rate = y.sum() / exposure.sum()
    assert_found(inference.build_estimator().estimate(y, covariates=exposure), [rate], [(rate / exposure.sum()) ** 0.5])
    with pytest.raises(ValueError, match="appended with covariates"):
        inference.build_estimator().estimate(y)
    with pytest.raises(ValueError, match="all with covariates or all without"):
        inference.append_simulations(theta, theta)
