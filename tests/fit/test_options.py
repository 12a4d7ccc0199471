"""What each option of `fit` does. No claim here depends on how accurate a fit is."""

import numpy as np
import pandas as pd
import pytest
import torch
from exact_fits import assert_exact, fit_exactly, normal_density
from models import (
    NORMAL,
    SHIFT,
    assert_follows,
    in_box,
    inference_for,
    mean_and_error,
    normal_simulator,
    rng,
    shift_simulator,
)
from regressions import LINE, line_table
from scipy import stats

from sbi_scorematch import Estimate, FitConfig, StructuredScoreInference

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")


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
    inference = inference_for(SHIFT)
    assert inference.fit(SHIFT.observe(0), seed=0, num_simulations=10_000, num_rounds=12).num_simulations <= 10_000
    assert len(inference.summary["epochs_trained"]) == 12


def test_the_search_spreads_half_of_its_first_draws_over_the_magnitudes_of_a_flat_prior():
    inference = in_box(lambda theta, rng: rng.exponential(theta), [0.01], [1000])
    inference.fit(np.arange(1, 30), seed=0, num_simulations=20_000)
    theta, _, from_prior = inference.get_simulations()
    count = int(from_prior[:, 0].cumprod(0).sum())
    assert count > 100
    assert_follows(theta[count : 2 * count], stats.loguniform(0.01, 1000).cdf)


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
    for result in others:
        assert ((result.theta - newton.theta) / newton.standard_errors()).abs().max() < 0.05


def test_progress_is_shown(capsys):
    StructuredScoreInference(SHIFT.prior, simulator=shift_simulator).fit(SHIFT.observe(0), num_simulations=10_000)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("search", "locating", "centring", "100%"))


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
    result = fit_exactly(inference, normal_density, y, fixed={"sd": 1.5})
    assert_exact(result, *mean_and_error(y, 1.5), "curvature")
    assert (inference.get_simulations()[0][:, 1] == 1.5).all()
    assert result.parameter_names == ["mean"]
    assert result.fixed == {"sd": 1.5}
    assert result.summary().loc["sd", "estimate"] == 1.5
    assert "fixed" in repr(result)


def test_nan_is_an_outcome_only_if_the_user_says_so(tmp_path):
    def omitting(theta, rng):
        time = rng.exponential(theta[:, 0])
        return np.where(time < 2, time, np.nan)

    x = pd.Series(omitting(np.full((400, 1), 1.5), rng()))
    inference = in_box(omitting, [0.1], [10])
    with pytest.raises(ValueError, match=r'can bias.*missing="outcome"'):
        inference.fit(x)
    result = inference.fit(x, missing="outcome", seed=0, num_simulations=5000)
    assert inference.build_estimator().estimate(x, missing="outcome").num_observations == 400
    with pytest.raises(ValueError, match="another missing="):
        inference.fit(x.dropna(), resume=True)
    result.save(tmp_path / "fit")
    assert Estimate.load(tmp_path / "fit", simulator=omitting).goodness_of_fit() == result.goodness_of_fit()
