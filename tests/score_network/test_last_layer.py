"""The closed-form last layer, frozen layers, and rows that share a parameter."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import NORMAL, inference_for, normal_score, rng, simulate

from sbi_scorematch import TrainingConfig
from sbi_scorematch._common import standard_normal
from sbi_scorematch.score_network.last_layer import _terms
from sbi_scorematch.score_network.objective import Objective
from sbi_scorematch.simulation.table import group_labels


def error(score, x):
    exact = normal_score(NORMAL.truth, x)
    return float((score(NORMAL.truth, x).detach() - exact).norm() / exact.norm())


def test_the_loss_is_the_stated_quadratic_in_the_last_layer():
    inference = inference_for(NORMAL).append_simulations(*simulate(NORMAL, 500))
    network = inference.train(seed=0, effort=0.1)
    objective = Objective(network, inference._store.latest_round()[1], TrainingConfig(), rng())
    rows = objective.training
    gram, gradient = _terms(objective, network.body, rows)
    change = 0.1 * standard_normal(rng(), *gradient.shape)
    before = objective.matching(rows, rng()).sum()
    network.body.layers[-1].weight.data += change[:, :-1]
    network.body.layers[-1].bias.data += change[:, -1]
    predicted = (change @ gram * change).sum() / 2 + (change * gradient).sum()
    assert (objective.matching(rows, rng()).sum() - before).item() == pytest.approx(predicted.item(), abs=0.05)


def test_solving_the_last_layer_brings_a_short_training_nearer_the_closed_form(normal_data):
    inference = inference_for(NORMAL).append_simulations(*simulate(NORMAL, 50_000))
    plain, solved = (
        error(inference.train(seed=0, effort=0.03, solve_last_layer=solve, retrain_from_scratch=True), normal_data)
        for solve in (False, True)
    )
    assert solved < 0.75 * plain


def test_a_small_table_keeps_the_layer_that_descent_found(normal_data):
    inference = inference_for(NORMAL).append_simulations(*simulate(NORMAL, 2000))
    plain, solved = (
        error(inference.train(seed=0, effort=0.1, solve_last_layer=solve, retrain_from_scratch=True), normal_data)
        for solve in (False, True)
    )
    assert solved == plain


def test_a_frozen_layer_stays_as_it_is_while_the_others_train():
    inference = inference_for(NORMAL).append_simulations(*simulate(NORMAL, 2000))
    network = inference.train(seed=0, effort=0.1)
    network.body.layers[0].requires_grad_(False)
    pairs = zip(network.body.parameters(), inference.train(seed=0, effort=0.1).body.parameters(), strict=True)
    assert [torch.equal(*pair) for pair in pairs] == [True, True, False, False, False, False]


@given(st.lists(st.integers(0, 6), min_size=1, max_size=12), st.integers(1, 3))
def test_rows_share_a_label_exactly_when_they_are_equal(picks, dim):
    picks = torch.tensor(picks)
    theta = standard_normal(rng(), 7, dim)[picks]
    labels = group_labels(theta)
    assert torch.equal(labels[:, None] == labels, picks[:, None] == picks)
    assert labels.max() == len(picks.unique()) - 1
