"""Centring must find the level and the slope of the score's mean, however wrong or bent that is near the root."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import SHIFT, box, inference_for

from sbi_scorematch.estimation import centring, design, rounds
from sbi_scorematch.score.debias import MeanRegression
from sbi_scorematch.tasks import Task

SIZE = 2000


def fit_with_a_false_mean(monkeypatch, heights, steepness, place):
    """Add steps to the score's mean, at `place` standard errors from the uncentred root."""

    def centre(equation, theta, *others):
        network = equation.network
        old, per_error = network.regression, network.whitener.factor.float() * SIZE**0.5
        slope = steepness * per_error
        shift = -steepness * torch.tensor(place) - (slope * network.whiten(theta))[0]
        network.regression = MeanRegression(
            torch.cat([old.directions, slope.expand(1, len(place))], 1),
            torch.cat([old.shifts, shift]),
            torch.cat([old.coefficients, torch.tensor(heights)[:, None] * per_error / SIZE]),
        )
        return centring.centre_by_simulation(equation, theta + 10 / SIZE**0.5, *others)

    monkeypatch.setattr(rounds, "centre_by_simulation", centre)
    x = SHIFT.observe(0, SIZE)
    result = inference_for(SHIFT).fit(x, seed=0, num_simulations=200_000)
    return float(result.theta - x.mean()) * SIZE**0.5, float(result.standard_errors()) * SIZE**0.5


@pytest.mark.parametrize("height", [-6.0, 6.0])
def test_a_start_ten_errors_off_on_a_bent_mean_still_ends_at_the_mle(monkeypatch, height):
    distance, error = fit_with_a_false_mean(monkeypatch, [height], 0.2, [12.0])
    assert abs(distance) < 0.5
    assert error == pytest.approx(1, abs=0.25)


def test_a_root_that_leaves_the_last_design_gets_a_wider_interval(monkeypatch):
    monkeypatch.setattr(centring, "MAX_WIDE_STAGES", 1)
    monkeypatch.setattr(centring, "_scoring_step", lambda equation, encoded: equation.origin)
    distance, error = fit_with_a_false_mean(monkeypatch, [0.0], 0.2, [12.0])
    assert error > 2
    assert abs(distance) < error


@pytest.mark.parametrize("height", [-0.5, 0.5])
def test_a_wiggle_at_the_root_changes_neither_the_estimate_nor_its_error(monkeypatch, height):
    distance, error = fit_with_a_false_mean(monkeypatch, [height], 1.0, [0.0])
    assert abs(distance) < 0.5
    assert error == pytest.approx(1, abs=0.15)


@given(st.floats(0.2, 3), st.floats(0, 2))
def test_a_bent_design_moves_the_slope_towards_the_covariance_and_keeps_most_of_a_shortfall(ratio, bend):
    covariance = torch.tensor([[2.0, 0.6], [0.6, 0.5]]).double()
    torch.testing.assert_close(design._tempered(ratio * covariance, covariance, 0), ratio * covariance)
    tempered = design._tempered(ratio * covariance, covariance, bend)
    share = float(tempered[0, 0] / 2)
    torch.testing.assert_close(tempered, share * covariance)
    assert min(ratio, 1) - 1e-9 <= share <= (ratio if ratio > 1 else 0.3 + 0.7 * ratio) + 1e-9
    assert share <= 1.02 or bend < 1


def test_a_scale_near_its_bound_gets_the_exact_sandwich_error_on_average():
    task = Task("exponential", box([0.05], [8]), lambda theta: -theta * torch.rand_like(theta).log(), [1.5], 12)
    ratios = []
    for seed in range(8):
        x = task.observe(seed)
        result = inference_for(task).fit(x, seed=seed, num_simulations=150_000)
        ratios.append(float(result.standard_errors() / x.std(correction=0)) * 12**0.5)
    assert sum(ratios) / len(ratios) == pytest.approx(1, abs=0.1)
