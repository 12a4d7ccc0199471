"""Centring must find the level and the slope of the score's mean, however wrong the network or the start."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import SHIFT, box, inference_for, rng
from windows import means_of

from sbi_scorematch._common import identity, standard_normal
from sbi_scorematch.features.selection import sparse_weights
from sbi_scorematch.fit import fit as stages
from sbi_scorematch.fit.centre import centre
from sbi_scorematch.fit.local_score import match_score
from sbi_scorematch.fit.quadratic import Quadratic
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.priors.transform import Transform
from sbi_scorematch.score_network.debias import MeanRegression
from sbi_scorematch.tasks import Task

SIZE = 2000


def fit_with_a_false_mean(monkeypatch, heights, steepness, place, start=10):
    """Add steps to the network's mean at `place` standard errors from the root, and start `start` errors off."""

    def misled(problem, table, seen, window, learned):
        network = learned.network
        old, per_error = network.regression, network.whitener.factor.float() * SIZE**0.5
        slope = steepness * per_error
        shift = -steepness * torch.tensor(place) - (slope * network.whiten(window.centre))[0]
        network.regression = MeanRegression(
            torch.cat([old.directions, slope.expand(1, len(place))], 1),
            torch.cat([old.shifts, shift]),
            torch.cat([old.coefficients, torch.tensor(heights)[:, None] * per_error / SIZE]),
        )
        moved = window.around(window.patterns, window.centre + start / SIZE**0.5).sized(window.covariance)
        return centre(problem, table, seen, moved, learned)

    monkeypatch.setattr(stages, "centre", misled)
    x = SHIFT.observe(0, SIZE)
    result = inference_for(SHIFT).fit(x, seed=0, num_simulations=200_000, num_rounds=1)
    return float(result.theta - x.mean()) * SIZE**0.5, float(result.standard_errors()) * SIZE**0.5


@pytest.mark.parametrize("height", [-6.0, 6.0])
def test_a_start_ten_errors_off_on_a_bent_mean_still_ends_at_the_mle(monkeypatch, height):
    distance, error = fit_with_a_false_mean(monkeypatch, [height], 0.2, [12.0])
    assert abs(distance) < 0.5
    assert error == pytest.approx(1, abs=0.25)


def test_a_start_far_beyond_the_window_still_ends_at_the_mle(monkeypatch):
    distance, error = fit_with_a_false_mean(monkeypatch, [0.0], 0.2, [12.0], start=25)
    assert abs(distance) < 0.5
    assert error == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("height", [-0.5, 0.5])
def test_a_wiggle_at_the_root_changes_neither_the_estimate_nor_its_error(monkeypatch, height):
    distance, error = fit_with_a_false_mean(monkeypatch, [height], 1.0, [0.0])
    assert abs(distance) < 0.5
    assert error == pytest.approx(1, abs=0.15)


def test_a_scale_near_its_bound_gets_the_exact_sandwich_error_on_average():
    task = Task("exponential", box([0.05], [8]), lambda theta: -theta * torch.rand_like(theta).log(), [1.5], 12)
    ratios = []
    for seed in range(6):
        x = task.observe(seed)
        result = inference_for(task).fit(x, seed=seed, num_simulations=60_000)
        ratios.append(float(result.standard_errors("sandwich") / x.std(correction=0)) * 12**0.5)
    assert sum(ratios) / len(ratios) == pytest.approx(1, abs=0.1)


@given(st.integers(1, 4), st.integers(0, 1000))
def test_the_level_and_slope_of_a_quadratic_are_recovered(dim, seed):
    random = rng(seed)
    theta, slope = standard_normal(random, 20_000, dim), standard_normal(random, 2, dim)
    fit = means_of(theta, 3 + theta @ slope.T + theta.square().sum(1, keepdim=True))
    assert (fit.offset + fit.scale * fit.quadratic.coefficients[0]).tolist() == pytest.approx([3, 3], abs=1e-3)
    torch.testing.assert_close(fit.scale[:, None] * fit.quadratic.slopes, slope, atol=1e-3, rtol=0)


def test_the_regression_knows_the_error_of_its_level():
    random, errors = rng(), []
    for _ in range(300):
        theta = standard_normal(random, 100, 2).repeat_interleave(5, 0)
        fit = means_of(theta, 1 + theta[:, :1] * (0.5 + theta[:, 1:]) + standard_normal(random, 500, 1))
        errors.append(
            float(
                ((1 - fit.offset) / fit.scale - fit.quadratic.coefficients[0])
                / (fit.covariance * fit.quadratic.uncertainty[0, 0]).sqrt()
            )
        )
    assert torch.tensor(errors).square().mean() == pytest.approx(1, abs=0.2)


def test_a_strong_cubic_does_not_bias_the_slope_of_the_intervals():
    random = rng()
    theta = standard_normal(random, 400_000, 1)
    fit = means_of(theta, 0.1 * theta + 0.02 * theta**3 + standard_normal(random, len(theta), 1))
    assert float(fit.scale * fit.quadratic.slopes) == pytest.approx(0.16, abs=0.015)
    assert float(fit.scale * fit.cubic.slopes) == pytest.approx(0.1, abs=0.008)


def test_noise_in_the_weights_does_not_pass_for_a_slope():
    random, honest, own = rng(), [], []
    for _ in range(200):
        theta = standard_normal(random, 1000, 1)
        score = match_score(means_of(theta, standard_normal(random, 1000, 30), folds=4), gain=10)
        honest.append(float(score.slope))
        own.append(float(score.weights.T @ score.means.quadratic.slopes))
    assert abs(sum(honest)) < 0.1 * sum(own)


@given(st.integers(1, 3), st.integers(0, 1000))
def test_without_noise_the_closed_form_solves_the_normal_equations(dim, seed):
    random = rng(seed)
    factor, slopes = standard_normal(random, 30, 8), standard_normal(random, 8, dim)
    weights = sparse_weights(factor.T @ factor, slopes, torch.full((dim,), 1e-16).double())[0]
    torch.testing.assert_close(weights, torch.linalg.solve(factor.T @ factor, slopes), atol=1e-6, rtol=0)


def test_the_closed_form_leaves_out_features_that_show_only_noise():
    slopes = 0.01 * standard_normal(rng(), 40, 1)
    slopes[7] += 1
    weights = sparse_weights(identity(40), slopes, torch.tensor([1e-4]).double())[0][:, 0]
    assert weights.nonzero().flatten().tolist() == [7]
    assert weights[7] == pytest.approx(1, abs=0.03)


@given(st.floats(1e-3, 0.999), st.floats(-3, 3))
def test_a_chart_is_the_logit_and_inverts(centre, coordinate):
    ones = torch.ones(1).double()
    transform = Transform.around(centre * ones, Domain(0 * ones, ones, ones / 2, ones / 3), 0 * ones)
    theta = transform.parameters(coordinate * transform.length)
    assert float(theta.logit() - transform.centre.logit()) == pytest.approx(coordinate, abs=1e-8)
    assert float(transform(theta) / transform.length) == pytest.approx(coordinate, abs=1e-8)
    assert float(transform.stretch(theta)) == pytest.approx(float(theta * (1 - theta)) / centre / (1 - centre))


def test_beyond_its_radius_the_centring_follows_its_tangent():
    parabola = torch.tensor([[0.0], [1.0], [-0.25]]).double()
    mean = replace(Quadratic.zero(torch.zeros(1).double()), coefficients=parabola, radius=1.0)
    points = torch.tensor([[0.5], [9.0]]).double()
    assert mean(points).flatten().tolist() == pytest.approx([0.4375, 0.75 + 8 * 0.5])
    assert mean.jacobian(points).flatten().tolist() == pytest.approx([0.75, 0.5])
