"""The learned score against closed forms, and each term of the objective for its effect."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import NORMAL, box, inference_for, normal_score, rng, shift_simulator, simulate
from torch import nn
from torch.distributions import Beta, Exponential, Normal

from sbi_scorematch import NetworkConfig, ScoreMatchWarning
from sbi_scorematch._common import standard_normal
from sbi_scorematch.features.standardize import Standardizer
from sbi_scorematch.score_network.debias import fit_mean_regression
from sbi_scorematch.score_network.losses import curvature_penalty
from sbi_scorematch.tasks import Task


def relative_error(learned, exact):
    return float((learned.detach() - exact).square().sum() / exact.square().sum()) ** 0.5


@pytest.mark.parametrize(
    ("network", "settings"),
    [
        (None, {}),
        (None, {"trace": "sliced"}),
        (NetworkConfig(32, 3, "elu"), {}),
        (None, {"optimizer": "adam", "learning_rate": 0.02, "effort": 3}),
    ],
)
def test_learned_score_matches_the_closed_form(network, settings, normal_data):
    inference = inference_for(NORMAL, network).append_simulations(*simulate(NORMAL, 30_000))
    score = inference.train(seed=0, **{"effort": 1.5, **settings})
    exact = normal_score(NORMAL.truth, normal_data)
    assert relative_error(score(NORMAL.truth, normal_data), exact) < 0.4  # Untrained it is 1, and usually 0.15.


@pytest.mark.parametrize("prior", [Normal(1.0, 0.4), Exponential(3.0), Beta(0.7, 2.0)], ids=repr)
def test_the_proposal_does_not_enter_the_score(prior):
    task = Task("shift", prior, lambda theta: theta + 0.3 * torch.randn_like(theta), [0.5], 500)
    score = inference_for(task).append_simulations(*simulate(task, 20_000)).train(seed=0, effort=1, debias=False)
    x = task.observe(0)
    assert relative_error(score(task.truth, x), (x - 0.5) / 0.09) < 0.4  # With the prior's score, it is about 0.8.


def test_without_the_boundary_weight_a_uniform_proposal_gives_a_wrong_score():
    task = Task("shift", box([-1], [1]), shift_simulator, [0.9], 500)
    inference, x = inference_for(task).append_simulations(*simulate(task, 20_000)), task.observe(0)
    weighted, plain = (
        inference.train(seed=0, effort=1, debias=False, boundary_weight=weight, retrain_from_scratch=True)
        for weight in (True, False)
    )
    assert relative_error(weighted(task.truth, x), x - 0.9) < 0.45
    assert relative_error(plain(task.truth, x), x - 0.9) > 0.6


def test_the_edge_of_a_region_where_the_simulator_fails_is_a_boundary_too():
    task = Task(
        "shift", Normal(0.0, 1.0), lambda theta: shift_simulator(theta).where(theta < 0.5, torch.nan), [0.1], 500
    )
    with pytest.warns(ScoreMatchWarning, match="conditional on validity"):
        inference = inference_for(task).append_simulations(*simulate(task, 40_000), exclude_invalid_x=True)
    x = task.observe(0)
    assert relative_error(inference.train(seed=0, effort=1, debias=False)(task.truth, x), x - 0.1) < 0.3


class Line(nn.Module):
    """A score whose slope in theta is stuck far from the truth's, so that the structures do not hold."""

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.5))

    def forward(self, theta, x):
        return self.gain * x - 0.2 * theta + 0.4


def structure_residuals(**settings):
    task = Task("shift", Normal(0.0, 1.0), shift_simulator, [0.5], 20_000)
    inference = inference_for(task, Line()).append_simulations(*simulate(task, 1500, repeats=16))
    score, x = inference.train(seed=0, effort=1.5, optimizer="adam", **settings), task.observe(0)
    values = score(task.truth, x).detach()
    slope = torch.autograd.functional.jacobian(lambda theta: score(theta, x).mean(), task.truth)
    return float(values.mean()), float(values.square().mean() + slope)


def test_debiasing_gives_mean_zero():
    assert abs(structure_residuals(debias=False)[0]) > 0.3
    assert abs(structure_residuals()[0]) < 0.06


def test_curvature_penalty_enforces_the_information_identity():
    free, penalised = (structure_residuals(debias=False, curvature_penalty=weight)[1] for weight in (0, 30))
    assert abs(penalised) < abs(free) / 3


def test_curvature_penalty_is_unbiased_even_for_pairs():
    # For s = 2 z and a Jacobian of -1, E[s s' + J] is 3.
    score = 2 * standard_normal(rng(), 400_000, 2, 1)
    assert curvature_penalty(score, -torch.ones(400_000, 2, 1, 1)).mean() == pytest.approx(9, abs=0.4)


def test_second_penalty_keeps_debiasing_from_changing_the_curvature():
    u = standard_normal(rng(), 4000, 1).float()
    free, penalised = (fit_mean_regression(u, 0.3 * u, torch.ones(4000), weight, rng()) for weight in (0, 100))
    assert free.jacobian(u).mean() == pytest.approx(0.3, abs=0.01)
    assert penalised.jacobian(u).abs().mean() < 0.03


def test_early_stopping_ends_a_run_that_overfits():
    inference = inference_for(NORMAL).append_simulations(*simulate(NORMAL, 300))
    inference.train(seed=0, effort=100, stop_after_epochs=3)
    losses = inference.summary["validation_loss"]
    assert len(losses) - 1 - losses.index(min(losses)) == 3


@given(st.floats(-12, 12), st.floats(-1e3, 1e3), st.sampled_from(["cauchy", "counts", "constant"]))
def test_standardising_is_bounded_and_free_of_units(log_scale, shift, kind):
    random = rng()
    column = {
        "cauchy": random.standard_cauchy(2000),
        "counts": random.poisson(0.2, 2000),
        "constant": [3] * 2000,
    }[kind]
    x = torch.tensor(column).double()[:, None]
    moved = (x + shift) * 10**log_scale
    plain, rescaled = (Standardizer.fit(values, keep_shape=False)(values) for values in (x, moved))
    torch.testing.assert_close(plain, rescaled, atol=1e-3, rtol=1e-3)
    assert plain.abs().max() < 12
