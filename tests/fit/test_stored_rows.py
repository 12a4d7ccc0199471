"""Carrying stored rows to other parameters, and what an estimator does however accurate it is."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import NORMAL, in_box, inference_for, rng, simulate
from regressions import line_table

from sbi_scorematch.fit.carrying.transport import Transport, continuous_columns
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.simulation.table import Table

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")

LOWER, UPPER = torch.tensor([[-5, 0.1], [5, 4]], dtype=torch.float64)
DOMAIN = Domain(LOWER, UPPER, (LOWER + UPPER) / 2, (UPPER - LOWER) / 2.7)
SUPPORTS = {"real": (lambda x: x,) * 2, "positive": (torch.exp, torch.log), "fraction": (torch.sigmoid, torch.logit)}


def draws(random, count=5000):
    theta = LOWER + (UPPER - LOWER) * torch.from_numpy(random.random((count, 2)))
    return theta, torch.from_numpy(random.standard_normal((2, count)))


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
def estimator():
    inference = inference_for(NORMAL).append_simulations(*simulate(NORMAL, 10_000))
    inference.train(seed=0, effort=0.02)
    return inference.build_estimator()


@pytest.mark.parametrize(("formula", "fixed"), [("x", None), ("1", {"log_sigma": 0.5})])
def test_the_proposal_of_a_regression_spans_its_rows(estimator, formula, fixed):
    table = line_table(60) / 3
    result = estimator.estimate(table.y, covariates=table, formulas={"mu": formula}, fixed=fixed)
    rows = result.fitted_parameters()["mu"].clip(-2.9, 2.9)
    draws = result.proposal().sample((20_000,))[:, 0]
    assert draws.min() < rows.min() <= rows.max() < draws.max()


def test_no_tensor_strays_to_the_default_device(estimator):
    x = rng().normal(1, 0.5, 200)
    with torch.device("meta"):
        theta = estimator.estimate(x).theta
    assert torch.equal(theta, estimator.estimate(x).theta)


def test_covariates_are_given_always_or_never():
    theta, exposure = rng().uniform(1, 5, (2, 1000, 1))
    y = rng(1).poisson(theta * exposure)
    inference = in_box(None, [1], [5])
    inference.append_simulations(theta, y, covariates=exposure).train(seed=0, effort=0.02)
    with pytest.raises(ValueError, match="appended with covariates"):
        inference.build_estimator().estimate(y)
    with pytest.raises(ValueError, match="all with covariates or all without"):
        inference.append_simulations(theta, theta)
