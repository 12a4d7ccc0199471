"""Carrying stored rows to a root, against models whose rows can be carried exactly, and models whose rows cannot."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import box, rng
from scipy import stats

from sbi_scorematch import StructuredScoreInference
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


def estimator_for(low, high, simulator, seed=0):
    """Trained on 20,000 simulations from the whole prior."""
    torch.manual_seed(seed)
    prior = box(low, high)
    theta = prior.sample((20_000,))
    inference = StructuredScoreInference(prior, show_progress_bars=False)
    inference.append_simulations(theta, simulator(*theta.double().numpy().T)).train(seed=seed)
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
    torch.manual_seed(0)
    a, b = torch.randn(2, 3000)
    assert continuous_columns(torch.stack([a, b, third(a, b)], 1)) == expected


def test_one_round_from_the_prior_shows_students_degrees_of_freedom():
    random = rng()
    estimator = estimator_for([1, -5, 0.1], [30, 5, 5], lambda *theta: stats.t.rvs(*theta, random_state=random))
    x = stats.t.rvs(4, size=1000, random_state=random)
    result, mle = estimator.estimate(x), np.array(stats.t.fit(x))
    scores = np.stack([stats.t.logpdf(x, *(mle + h)) - stats.t.logpdf(x, *(mle - h)) for h in 1e-5 * np.eye(3)]) / 2e-5
    errors = result.standard_errors().numpy()
    assert np.median(errors / np.linalg.inv(scores @ scores.T).diagonal() ** 0.5) < 10
    assert (np.abs(result.theta.numpy() - mle) < 3 * errors).all()


@pytest.mark.parametrize(
    "mean", [lambda a: a + 0.3 * np.sin(3 * a), lambda a: 5 * np.tanh(a / 2)], ids=["wave", "saturation"]
)
def test_intervals_hold_where_the_mean_is_not_linear(mean):
    random, errors = rng(), []
    estimator = estimator_for([-5, 0.1], [5, 3], lambda a, sd: random.normal(mean(a), sd))
    for truth in (-2.1, -1.6, -0.4, 0.4, 1.6, 2.1):
        result = estimator.estimate(random.normal(mean(truth), 0.5, 1000))
        errors.append((result.theta - torch.tensor([truth, 0.5])) / result.standard_errors())
    assert 0.5 < torch.cat(errors).square().mean().sqrt() < 1.5


def test_real_rows_serve_where_no_location_and_scale_will_do():
    random = rng()
    estimator = estimator_for([-5, 0.1], [5, 4], lambda a, b: (a + b * random.standard_cauchy(len(a))) ** 3)
    for _ in range(3):
        result = estimator.estimate((1 + random.standard_cauchy(200)) ** 3)
        assert result.standard_errors().max() < 2.5 * (2 / 200) ** 0.5
        assert result.confidence_region(0.999).contains([1, 1])


def test_no_tensor_strays_to_the_default_device():
    random = rng()
    estimator, x = estimator_for([-5, 0.1], [5, 4], random.normal), random.normal(1, 0.5, 200)
    with torch.device("meta"):
        theta = estimator.estimate(x).theta
    assert theta.tolist() == pytest.approx([x.mean(), x.std()], abs=0.08)
