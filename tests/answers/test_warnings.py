"""What a result says of its data and of the evidence on its fit. tests/whole_fits/ checks that a fit finds that."""

import exact_results as exact
import numpy as np
import pandas as pd
import pytest
import torch
from exact_fits import assert_exact, fit_exactly, normal_density
from models import NORMAL, SHIFT, Task, box, in_box, inference_for, rng, simulate
from regressions import LINE, LOGISTIC, least_squares, line_table
from scipy import signal, stats

from sbi_scorematch import ScoreMatchWarning
from sbi_scorematch.fit import equation
from sbi_scorematch.fit.evidence import identification

X = rng().permutation(exact.evenly(stats.norm(1, 2), 100))


def diagnostics(noise=0.0, **doubts):
    return exact.exact_result(exact.NORMAL, X, noise=noise, doubts=doubts).diagnostics


@pytest.mark.parametrize(
    ("doubts", "message"),
    [
        ({"unidentified": torch.tensor([True, True])}, "involving mean, sd is not identified"),
        ({"unseen": torch.tensor([False, True])}, "No effect of sd on"),
        ({"unresolved": torch.tensor([True, False])}, "show clearly how mean act"),
        ({"other_roots": [torch.tensor([-1.0, 2.0])]}, "as well, near mean = -1. "),
        ({"extrapolated": [1]}, "outside the region that was trained on, in sd,"),
        ({"moving_edges": [0]}, "support of the data depends on the parameters, in column 0"),
        ({"misfit": 3.0, "fit_p_value": 0.001}, "look nothing like the data"),
    ],
)
def test_each_doubt_is_named_with_its_parameters(doubts, message):
    (warning,) = diagnostics(**doubts).warnings
    assert message in warning


@pytest.mark.parametrize("doubts", [{}, {"other_roots": [torch.tensor([1.5, 2.0])]}, {"misfit": 3.0}])
def test_a_near_root_and_a_misfit_by_chance_are_no_cause_for_doubt(doubts):
    assert diagnostics(**doubts).causes == ()


@pytest.mark.parametrize(
    ("statistic", "error", "options", "kind"),
    [
        (30, [2, -2], {"ample": True}, None),
        (1, [2, -2], {"ample": True}, "unidentified"),
        (1, [0, 2], {"ample": True}, "unseen"),
        (1, [2, -2], {"ample": False}, "unresolved"),
        (1, [2, -2], {"ample": True, "stalled": True}, "unresolved"),
        (1, [0.4, -0.4], {"ample": True}, "unresolved"),
    ],
)
def test_a_faint_direction_is_blamed_on_the_model_only_if_no_slope_could_help(statistic, error, options, kind):
    errors = torch.tensor([[1.0, 1.0], error]).T
    found = identification(torch.tensor([40.0, statistic]), errors, **options)
    for name, parameters in zip(["unidentified", "unseen", "unresolved"], found, strict=True):
        assert parameters.tolist() == [name == kind and own != 0 for own in error]


def test_a_poor_score_is_named():
    found = diagnostics(score_doubt=0.4)
    assert "score is poor: 40%" in found.warnings[0]
    assert "POOR" in str(found)
    assert found.recommended_simulations == 5 * 10**6


def test_every_cause_is_kept_though_only_the_first_warns():
    found = diagnostics(noise=1.0, score_doubt=0.4)
    assert found.warnings == found.causes[:1]
    assert "centred too coarsely" in found.causes[1]


@pytest.mark.parametrize(("misfit", "share"), [(0.0, 0.04), (0.1, 0.017)])
def test_the_advised_budget_leaves_more_room_under_a_wrong_model(misfit, share):
    growth = diagnostics(noise=0.002, misfit=misfit).recommended_simulations / 10**6
    assert diagnostics(noise=0.002 / growth).simulation_share.max().item() == pytest.approx(share, rel=0.1)


def test_a_warning_points_at_the_users_line():
    with pytest.warns(ScoreMatchWarning, match="score is poor") as caught:
        fit_exactly(inference_for(SHIFT), normal_density, X, doubts={"score_doubt": 0.4})
    assert [warning.filename for warning in caught] == [fit_exactly.__code__.co_filename]


def test_data_outside_the_simulations():
    x = np.r_[[300] * 8, SHIFT.observe(0, 192)[:, 0]]
    inference = inference_for(SHIFT).append_simulations(*simulate(SHIFT, 20_000))
    inference.train(seed=0, effort=0.02)
    with pytest.warns(ScoreMatchWarning, match="8 of the 200 observations lie outside"):
        inference.build_estimator().estimate(x)


def test_a_wrong_setup_is_named_first_and_draws_no_budget():
    with pytest.warns(ScoreMatchWarning):
        result = inference_for(SHIFT).fit(SHIFT.observe(0) + 500, seed=0, num_simulations=3000)
    assert "200 of the 200 observations lie outside" in result.diagnostics.warnings[0]
    assert len(result.diagnostics.warnings) == 1
    assert "resume=True" not in str(result)


def test_failure_to_converge(monkeypatch, normal_data):
    solve = equation.find_roots
    monkeypatch.setattr(equation, "find_roots", lambda *args, **options: solve(*args, **{**options, "tolerance": 0}))
    with pytest.warns(ScoreMatchWarning):
        result = inference_for(NORMAL).fit(normal_data, seed=0, num_simulations=10_000)
    assert any("did not converge" in cause for cause in result.diagnostics.causes)
    assert not result.converged


@pytest.mark.parametrize("value", [-1, 2.5])
def test_an_observation_that_the_model_cannot_produce_is_named(value):
    task = Task("counts", box([0.1], [50]), torch.poisson, [3.0], 100)
    with pytest.warns(ScoreMatchWarning, match="cannot produce 1 observation, the first in row 50"):
        inference_for(task).fit(np.insert(rng().poisson(3, 100) * 1.0, 50, value), seed=0, num_simulations=5000)


def test_rows_that_look_like_series():
    inference = in_box(lambda theta, rng: rng.normal(theta, size=(len(theta), 16)), [-3], [3])
    with pytest.warns(ScoreMatchWarning):
        result = inference.fit(rng().normal(size=(30, 16)), seed=0, num_simulations=5000)
    assert any('structure="series"' in cause for cause in result.diagnostics.causes)


@pytest.mark.parametrize(
    "x",
    [
        signal.lfilter([0.8], [1, -0.6], rng().standard_normal(1500)),
        rng().normal(rng(1).normal(0, 0.7, 150).repeat(10), 0.7),
    ],
    ids=["in time", "in groups"],
)
def test_dependent_rows(x):
    with pytest.warns(ScoreMatchWarning, match=r"autocorrelated.*lags=.*clusters="):
        fit_exactly(inference_for(SHIFT), normal_density, x)


@pytest.mark.parametrize(
    "arrange",
    [np.sort, lambda x: -np.sort(-x), lambda x: np.sort(x.reshape(8, -1)).ravel(), lambda x: x[np.abs(x).argsort()]],
)
def test_sorted_rows_are_not_taken_for_dependent_ones(arrange):
    assert exact.exact_result(exact.NORMAL, arrange(rng().standard_normal(400))).diagnostics.warnings == ()


def test_separation():
    table = pd.DataFrame({"arm": list("abc") * 60})
    y = (rng().random(180) < 0.5) | (table.arm == "c")
    with pytest.warns(ScoreMatchWarning, match=r"separation: p_arm\[T\.c\] can"):
        LOGISTIC().fit(y, covariates=table, formulas={"p": "arm"}, links={"p": "logit"}, seed=0, num_simulations=4000)


def test_rows_beyond_the_prior_are_counted():
    table = line_table()
    exact_fit = least_squares(table)
    count = int((np.abs(exact_fit[0] @ [np.ones(300), table.x] - 1) > 3).sum())
    with pytest.warns(ScoreMatchWarning, match=rf"mean leaves the prior, \[-2, 4\], in {count} of 300 rows"):
        options = {"covariates": table, "formulas": {"mean": "x"}}
        result = fit_exactly(LINE(box([-2, 0.1], [4, 5])), normal_density, table.y, **options)
    assert_exact(result, *exact_fit)
