"""What each option of `fit` does, on the smallest fits that show it."""

import numpy as np
import pandas as pd
import pytest
import torch
from models import (
    NORMAL,
    SHIFT,
    Task,
    assert_found,
    box,
    in_box,
    inference_for,
    mean_and_error,
    normal_mle,
    normal_simulator,
    rng,
    shift_simulator,
)
from regressions import LINE, line_table
from torch.distributions import Normal

from sbi_scorematch import Estimate, FitConfig, ScoreMatchWarning, StructuredScoreInference

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")


def test_the_prior_does_not_enter_the_estimate():
    task = Task("far", Normal(0.0, 1.0), shift_simulator, [6.0], 4)
    x = task.observe(0)
    result = inference_for(task).fit(x, seed=0, num_simulations=10_000)
    assert result.theta.item() == pytest.approx(x.mean().item(), abs=0.3)  # The posterior's mean is 1.2 lower.


def test_extreme_scales_and_a_constant_column():
    scales = torch.tensor([1e-6, 1e6])

    def simulator(theta):
        return torch.cat([theta + scales * torch.randn_like(theta), torch.full((len(theta), 1), 0.1)], 1)

    task = Task("scales", box([0, 0], [1e-5, 1e7]), simulator, [3e-6, 4e6], 200)
    x = task.observe(0)
    result = inference_for(task).fit(x.double(), seed=0, num_simulations=10_000)
    assert_found(result, x.mean(0)[:2], scales / 200**0.5)


@pytest.mark.parametrize(("budget", "rounds"), [(1000, None), (7777, None), (5000, 1), (9000, 4)])
def test_the_budget_is_a_hard_cap(budget, rounds, normal_data):
    rows = []

    def counted(theta):
        rows.append(len(theta))
        return normal_simulator(theta)

    inference = inference_for(NORMAL, simulator=counted)
    result = inference.fit(normal_data, seed=0, num_simulations=budget, num_rounds=rounds)
    assert 0.85 * budget < result.num_simulations == sum(rows) <= budget
    assert rounds in (None, len(inference.summary["epochs_trained"]))


def test_checking_the_roots_of_many_rounds_leaves_the_last_one_its_rows():
    x = SHIFT.observe(0)
    result = inference_for(SHIFT).fit(x, seed=0, num_simulations=10_000, num_rounds=12)
    assert result.num_simulations <= 10_000
    assert_found(result, *mean_and_error(x))


def test_a_small_budget_gives_wider_intervals_not_wrong_ones():
    x = SHIFT.observe(0, 25_000)
    with pytest.warns(ScoreMatchWarning, match="centred too coarsely"):
        result = inference_for(SHIFT).fit(x, seed=0, num_simulations=5000)
    least = (1 / 25_000 + 1 / 5000) ** 0.5  # If every simulation were made at the root.
    assert 0.85 * least < result.standard_errors() < 2 * least
    assert abs(result.theta - x.mean()) < 5 * result.standard_errors()


def test_under_a_wrong_model_the_advised_budget_works():
    x = np.random.default_rng(0).laplace(size=500)  # The advice grows fast with the kurtosis, so the data are fixed.
    first = inference_for(NORMAL).fit(x, seed=0, num_simulations=5000).diagnostics
    second = inference_for(NORMAL).fit(x, seed=0, num_simulations=first.recommended_simulations).diagnostics
    assert second.simulation_share.max() < 0.06 < first.simulation_share.max()


def test_a_seed_repeats_the_fit_and_leaves_global_generators_alone(normal_data):
    inference = inference_for(NORMAL)
    state = torch.get_rng_state()
    first, again, other = (inference.fit(normal_data, seed=seed, num_simulations=3000) for seed in (1, 1, 2))
    assert torch.equal(first.theta, again.theta)
    assert not torch.equal(first.theta, other.theta)
    assert torch.equal(state, torch.get_rng_state())


def test_every_solver_finds_the_same_root(normal_data):
    newton, *others = (
        inference_for(NORMAL).fit(normal_data, seed=0, num_simulations=20_000, config=FitConfig(solver=solver))
        for solver in ("newton", "quasi_newton", "gradient")
    )
    assert_found(newton, *normal_mle(normal_data))
    for result in others:
        assert ((result.theta - newton.theta) / newton.standard_errors()).abs().max() < 0.05


def test_progress_is_shown(capsys):
    StructuredScoreInference(SHIFT.prior, simulator=shift_simulator).fit(SHIFT.observe(0), num_simulations=10_000)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("search", "locating", "centring", "100%"))


def test_a_start_leads_to_a_peak_that_the_search_would_miss():
    def resonance(theta, rng):
        """Its two outputs respond only within a few thousandths of the prior."""
        offsets = np.asarray(theta, float) - [60, 62]
        return rng.normal(4 * np.exp(-(offsets**2) / 4))

    x = resonance(np.full((100, 1), 60.7), rng())
    result = in_box(resonance, [0], [2000]).fit(x, start={"theta_1": 62}, seed=0, num_simulations=10_000)
    assert float(result.theta) == pytest.approx(60.7, abs=0.5)  # Its standard error is 0.05.


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"slope": 1}, "Unknown parameter 'slope'.*mean_x"),
        ({"sd": 99}, "start has sd = 99, outside"),
        ({"sd": np.nan}, "start must be finite"),
    ],
)
def test_a_bad_start_is_refused(start, message):
    table = line_table()
    with pytest.raises(ValueError, match=message):
        LINE().fit(table.y, covariates=table, formulas={"mean": "x"}, start=start)


def test_a_fixed_parameter_reaches_the_simulator_exactly_and_leaves_theta():
    y = rng().normal(1, 1.5, 200)
    inference = LINE()
    result = inference.fit(y, fixed={"sd": 1.5}, seed=0, num_simulations=10_000)
    assert_found(result, *mean_and_error(y, 1.5))
    assert (inference.get_simulations()[0][:, 1] == 1.5).all()
    assert result.parameter_names == ["mean"]
    assert result.fixed == {"sd": 1.5}
    assert result.summary().loc["sd", "estimate"] == 1.5
    assert "fixed" in repr(result)


def test_an_omitted_response_is_an_outcome(tmp_path):
    def omitting(theta, rng):
        time = rng.exponential(theta[:, 0])
        return np.where(time < 2, time, np.nan)

    times = rng().permutation(-1.5 * np.log((np.arange(400) + 0.5) / 400))  # Quantiles, which no test of fit rejects.
    x = pd.Series(times).where(times < 2)
    exact = [1.5], [1.5 / x.count() ** 0.5]  # The responses that were seen have a mean of 0.8.
    inference = in_box(omitting, [0.1], [10])
    with pytest.raises(ValueError, match=r'can bias.*missing="outcome"'):
        inference.fit(x)
    result = inference.fit(x, missing="outcome", seed=0, num_simulations=15_000)
    assert_found(result, *exact)
    assert_found(inference.build_estimator().estimate(x, missing="outcome"), *exact)
    with pytest.raises(ValueError, match="another missing="):
        inference.fit(x.dropna(), resume=True)
    result.save(tmp_path / "fit")
    assert Estimate.load(tmp_path / "fit", simulator=omitting).goodness_of_fit().p_value > 0.01
