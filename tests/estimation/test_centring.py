"""Centring must recover from a debiasing regression that is badly wrong near the root."""

import pytest
import torch
from models import SHIFT, inference_for

from sbi_scorematch.estimation import centring, rounds
from sbi_scorematch.score.debias import MeanRegression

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
