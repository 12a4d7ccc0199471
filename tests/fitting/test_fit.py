"""`fit` against exact maximum-likelihood estimates."""

import pytest
import torch
from models import (
    NORMAL,
    SHIFT,
    assert_near_normal_mle,
    box,
    fit,
    inference_for,
    normal_mle,
    normal_simulator,
    shift_simulator,
)
from torch.distributions import Gamma, HalfNormal, Normal

from sbi_scorematch import FitConfig, ScoreMatchWarning, TrainingConfig
from sbi_scorematch.tasks import Task, get_task


def test_normal_model(normal_result, normal_data):
    assert_near_normal_mle(normal_result, normal_data, distance=0.25, spread=0.12)
    assert normal_result.converged
    assert normal_result.theta.dtype == torch.float64


@pytest.mark.parametrize("name", ["toy", "counts", "cauchy", "mixture", "unbounded"])
def test_is_close_to_the_exact_mle(name):
    task = get_task(name)
    x = task.observe(0)
    result, (exact, covariance) = fit(task, x, num_simulations=120_000), task.exact_mle(x)
    assert ((result.theta - exact).square() / covariance.diagonal()).mean().sqrt() < 0.3


def test_a_prior_thousands_of_times_too_wide():
    prior = [Normal(0.0, 10.0), HalfNormal(10.0)]
    task = Task("wide", prior, lambda theta: theta[:, :1] + theta[:, 1:] * torch.randn(len(theta), 1), [3, 0.005], 400)
    x = task.observe(1)
    assert_near_normal_mle(fit(task, x, num_simulations=None).transform(lambda t: [t[0], t[1].log()]), x)


def test_the_prior_does_not_enter_the_estimate():
    task = Task("far", Normal(0.0, 1.0), shift_simulator, [6.0], 25)
    x = task.observe(0)
    assert fit(task, x).theta.item() == pytest.approx(x.mean().item(), abs=0.04)


def test_counts_with_a_half_bounded_prior():
    task = Task("poisson", Gamma(0.5, 0.1), torch.poisson, [0.3], 300)
    x = task.observe(0)
    result = fit(task, x.long())
    assert result.theta.item() == pytest.approx(x.mean().item(), abs=0.4 * (0.3 / 300) ** 0.5)


def test_extreme_scales_and_a_constant_column():
    scales = torch.tensor([1e-6, 1e6])

    def simulator(theta):
        return torch.cat([theta + scales * torch.randn_like(theta), torch.full((len(theta), 1), 0.1)], 1)

    task = Task("scales", box([0, 0], [1e-5, 1e7]), simulator, [3e-6, 4e6], 200)
    x = task.observe(0)
    result = fit(task, x.double(), num_simulations=50_000)
    assert ((result.theta - x.mean(0)[:2]) / scales * 200**0.5).abs().max() < 0.4
    assert (result.standard_errors() / scales * 200**0.5).tolist() == pytest.approx([1, 1], abs=0.2)


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
@pytest.mark.parametrize(("budget", "rounds"), [(1000, None), (7777, None), (9000, 1), (9000, 4)])
def test_the_budget_is_a_hard_cap(budget, rounds, normal_data):
    rows = []

    def counted(theta):
        rows.append(len(theta))
        return normal_simulator(theta)

    inference = inference_for(NORMAL, simulator=counted)
    result = inference.fit(normal_data, seed=0, num_simulations=budget, num_rounds=rounds)
    assert 0.85 * budget < result.num_simulations == sum(rows) <= budget
    assert rounds in (None, len(inference.summary["epochs_trained"]))


@pytest.mark.parametrize(("quasi_random", "least", "most"), [(False, 0.4, 1.5), (True, 0, 0.6)])
def test_a_small_budget_gives_wider_intervals_not_wrong_ones(quasi_random, least, most):
    # With five times as many observations as simulations, nearly all of the error is the centring's. Sobol noise
    # removes most of that, but the intervals take no credit for it.
    errors, config = [], FitConfig(quasi_random=quasi_random)
    for seed in range(10):
        x = SHIFT.observe(seed, 25_000)
        with pytest.warns(ScoreMatchWarning, match="centred too coarsely"):
            result = inference_for(SHIFT).fit(x, seed=seed, num_simulations=5000, config=config)
        assert result.standard_errors() > 2.2 / 25_000**0.5
        errors.append((result.theta - 1) / result.standard_errors())
    assert least < torch.cat(errors).square().mean().sqrt() < most


def test_checking_the_roots_of_many_rounds_leaves_the_last_one_its_rows():
    x = SHIFT.observe(0)
    result = fit(SHIFT, x, num_simulations=40_000, num_rounds=12)
    assert result.num_simulations <= 40_000
    assert float(result.theta - x.mean()) * len(x) ** 0.5 == pytest.approx(0, abs=0.5)


def test_a_seed_repeats_the_fit_and_leaves_global_generators_alone(normal_data):
    inference, state = inference_for(NORMAL), torch.get_rng_state()
    first, again, other = (inference.fit(normal_data, seed=seed, num_simulations=15_000) for seed in (1, 1, 2))
    assert torch.equal(first.theta, again.theta)
    assert not torch.equal(first.theta, other.theta)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("solver", ["quasi_newton", "gradient"])
def test_other_solvers(solver, normal_data, normal_result):
    result = fit(NORMAL, normal_data, num_simulations=250_000, config=FitConfig(solver=solver))
    assert_near_normal_mle(result, normal_data)
    assert ((result.theta - normal_result.theta) / result.standard_errors()).abs().max() < 0.01


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_the_papers_two_tables_without_pilot_or_centring(normal_data):
    training = TrainingConfig(curvature_penalty=0.1, debias_curvature_penalty=0.1, rows_per_group=0)
    config = FitConfig(0, 0.5, 0, grouped_share=0.6, group_size=50, training=training)
    result = inference_for(NORMAL).fit(normal_data, seed=0, num_simulations=80_000, num_rounds=2, config=config)
    exact, errors = normal_mle(normal_data)
    assert ((result.theta - exact) / errors).abs().max() < 0.7
    assert result.diagnostics.simulation_share.max() == 0


def test_progress_is_shown(capsys):
    inference = inference_for(SHIFT)
    inference._show_progress_bars = True
    inference.fit(SHIFT.observe(0), seed=0, num_simulations=10_000)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("search", "locating", "centring", "100%"))
