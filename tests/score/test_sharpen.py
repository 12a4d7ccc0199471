"""Refitting the last layer at the root helps on Sobol rows, and is refused on independent ones."""

import pytest
import torch
from models import NORMAL, assert_near_normal_mle, fit, inference_for, normal_score, rng, simulate

from sbi_scorematch import FitConfig
from sbi_scorematch.score.sharpen import sharpened
from sbi_scorematch.simulation.proposal import TruncatedNormal
from sbi_scorematch.simulation.simulator import Simulator
from sbi_scorematch.simulation.store import BudgetedSimulator, Store
from sbi_scorematch.simulation.table import TrainingTable
from sbi_scorematch.tasks import Task

TRUTH, PRIOR = NORMAL.truth, NORMAL.resolved_prior
INFORMATION = torch.diag(torch.stack([(-2 * TRUTH[1]).exp(), TRUTH.new_tensor(2)]))
ROWS = 2**15


@pytest.fixture(scope="module")
def network():
    return inference_for(NORMAL).append_simulations(*simulate(NORMAL, 10_000)).train(seed=0, effort=1)


def sharpen(network, sobol):
    simulator = Simulator(NORMAL.simulator, PRIOR)
    simulator.probe(rng())
    run = BudgetedSimulator(simulator, 10**6, Store(), rng(), quasi_random=True)
    narrow, wide = (TruncatedNormal(TRUTH, spread**2 * INFORMATION.inverse(), PRIOR.domain) for spread in (0.04, 0.1))
    table = run.evenly_on(narrow, ROWS) if sobol else run(run.draw(narrow, ROWS))
    table = TrainingTable(table.theta, table.x, narrow.log_prob_gradient(table.theta), PRIOR.domain, table.theta[:0])
    return sharpened(network, table, run.evenly(run.draw(wide, 500), 64, 32_000), INFORMATION, rng())


def error(network):
    x = NORMAL.observe(0, 20_000)
    exact = normal_score(TRUTH, x)
    return float((network(TRUTH, x).detach() - exact).norm() / exact.norm())


def test_sobol_rows_bring_a_copy_nearer_to_the_closed_form(network):
    before = error(network)
    assert error(sharpen(network, sobol=True)) < 0.4 * before
    assert error(network) == before


def test_the_copy_has_mean_zero_well_beyond_its_table(network):
    sharp = sharpen(network, sobol=True)
    noise = torch.special.ndtri((torch.arange(20_000) + 0.5) / 20_000)[:, None]
    for theta in TRUTH + 0.15 * torch.tensor([[1, 0], [-1, 0], [0, 1], [0, -1]]) / INFORMATION.diagonal().sqrt():
        assert sharp(theta, theta[0] + theta[1].exp() * noise).mean(0).abs().max() < 0.01


def test_independent_rows_change_nothing(network):
    assert sharpen(network, sobol=False) is network


def test_a_fit_is_within_a_twentieth_of_an_error_of_the_mle(normal_result, normal_data):
    assert_near_normal_mle(normal_result, normal_data, distance=0.05)


def test_a_fit_on_plain_noise_is_still_near(normal_data):
    result = fit(NORMAL, normal_data, num_simulations=250_000, config=FitConfig(quasi_random=False))
    assert_near_normal_mle(result, normal_data, distance=0.25)


def test_a_fit_survives_rows_that_fail_at_the_root(normal_data):
    def simulator(theta):
        return NORMAL.simulator(theta).masked_fill(torch.rand(len(theta), 1) < 0.1, torch.nan)

    inference = inference_for(Task("failing", NORMAL.prior, simulator, TRUTH, 400))
    with pytest.warns(Warning, match="(?i)dropp|exclud|invalid"):
        result = inference.fit(normal_data, seed=0, num_simulations=150_000, exclude_invalid_x=True)
    assert_near_normal_mle(result, normal_data)
