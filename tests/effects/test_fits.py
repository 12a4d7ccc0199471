"""Fits with random effects and the exact likelihood of a row, against statsmodels and closed forms."""

from unittest import mock

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import statsmodels.formula.api as smf
import torch
from exact_fits import fit_exactly, normal_density
from exact_results import BINARY_ROWS, NORMAL_ROWS, ExactRows, evenly
from groups import assert_near, estimates, inference, linear, normal, study
from models import rng
from released import pyro_subjects
from scipy import optimize, stats

from sbi_scorematch import ScoreMatchWarning, StructuredScoreInference, compare
from sbi_scorematch.fit.effects import centring, learning
from sbi_scorematch.score_network.training import History

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
BUDGET = {"seed": 0, "num_simulations": 50_000}
CLIMBED = 0.15  # In standard errors. The climb stops within about 0.08 of the maximum.


@pytest.fixture(scope="module", autouse=True)
def exact_rows():
    """The normal likelihood stands in for the learned one. Copies then have no departure from it to measure."""
    with (
        mock.patch.object(learning, "learn_rows", lambda *given: (NORMAL_ROWS, History())),
        mock.patch.object(centring, "_shrunk", lambda departures, noise: 0 * departures),
    ):
        yield


def fit(table, formula, **options):
    return inference().fit(table.y, covariates=table, formulas={"mean": formula}, **{**BUDGET, **options})


TABLE = study(np.arange(2, 18))


@pytest.fixture(scope="module")
def result():
    return fit(TABLE, "x + (1 | subject)")


def test_groups_of_any_size_give_the_marginal_mle(result):
    exact = linear(TABLE)
    assert result.parameter_names == ["mean_Intercept", "mean_x", "mean_1|subject_sigma", "sd"]
    assert_near(result, estimates(exact), CLIMBED)
    assert result.standard_errors("curvature")[:2].numpy() == pytest.approx(exact.bse_fe.to_numpy(), rel=0.06)
    assert "for 16 levels of 'subject'" in str(result)


def test_each_groups_effect(result):
    exact = linear(TABLE)
    effects = result.random_effects()
    means = [exact.random_effects[name].iloc[0] for name in effects.index]
    errors = np.sqrt([exact.random_effects_cov[name].iloc[0, 0] for name in effects.index])
    assert np.abs((effects["mean_1"] - means) / errors).max() < 0.2
    assert effects["mean_1_std_error"].to_numpy() == pytest.approx(errors, rel=0.05)
    assert len(result.plot_random_effects()) == 1


def test_a_known_group_keeps_its_effect_and_a_new_one_draws_it(result):
    rows = pd.DataFrame({"subject": ["s13", "new"], "x": 0.0})
    intercept, _, spread, sd = result.theta.tolist()
    effect = result.random_effects().loc["s13", "mean_1"]
    assert result.fitted_parameters(rows)["mean"].tolist() == pytest.approx([intercept + effect, intercept])
    draws = result.simulate(rows, 4000, seed=0).reshape(4000, 2)
    assert draws.std(0).tolist() == pytest.approx([sd, np.hypot(sd, spread)], rel=0.06)


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_tests_profiles_and_comparisons_use_the_marginal_likelihood(result):
    exact = linear(TABLE)
    ratio = exact.llf - smf.ols("y ~ x", TABLE).fit().llf
    assert result.test({"mean_1|subject_sigma": 0}).statistic == pytest.approx(2 * ratio, rel=0.02)
    plain = fit_exactly(inference(), normal_density, TABLE.y, covariates=TABLE, formulas={"mean": "x"})
    table = compare({"mixed": result, "plain": plain})
    assert -table.log_likelihood["plain"] == pytest.approx(ratio, rel=0.01)
    assert table.p_value["plain"] == pytest.approx(stats.chi2.sf(-2 * table.log_likelihood["plain"], 1) / 2)
    for end in result.profile("mean_x").interval().tolist():
        fall = exact.llf - linear(TABLE.assign(y=TABLE.y - end * TABLE.x), "y ~ 1").llf
        assert (2 * fall) ** 0.5 == pytest.approx(1.96, abs=0.1)


def test_models_with_other_effects_are_compared_by_their_marginal_likelihoods():
    table = study([8] * 20, slope=0.6).assign(block=lambda own: own.index // 16)
    exact = {
        "(1 | subject)": linear(table).llf,
        "(1 + x | subject)": linear(table, random="x").llf,
        "(1 | block)": linear(table.assign(subject=table.block)).llf,
    }
    found = compare({text: fit(table, f"x + {text}") for text in exact}, num_simulations=200_000)
    expected = (pd.Series(exact) - exact[found.index[0]])[found.index]
    assert found.log_likelihood.to_numpy() == pytest.approx(expected, rel=0.03, abs=1)


def test_a_start_does_not_move_the_maximum(result):
    assert_near(fit(TABLE, "x + (1 | subject)", start={"mean_x": 3}), result.theta.numpy(), 2 * CLIMBED)


def test_a_row_too_unlikely_for_simulations_is_named():
    table = study([20] * 15)
    table.loc[77, "y"] += 12
    with pytest.warns(ScoreMatchWarning):
        causes = fit(table, "x + (1 | subject)").diagnostics.causes
    assert any("too unlikely" in cause and "the worst in row 77" in cause for cause in causes)


class PyroRows(ExactRows):
    """Normal rows as a Pyro model has them: their mean is the common one plus their group's deviation."""

    def information(self, predictors, conditions):
        return predictors.new_ones(len(predictors), 2, 2)


def test_a_pyro_model_whose_rows_index_their_effects():
    y = torch.tensor(study([5] * 12, spread=2).y.to_numpy()).float()
    adapted = StructuredScoreInference.from_pyro(pyro_subjects, (torch.arange(60) // 5, y), show_progress_bars=False)
    rows = PyroRows(lambda mean, deviation: dist.Normal(mean + deviation, 1.0), None)
    with mock.patch.object(learning, "learn_rows", lambda *given: (rows, History())):
        result = adapted.fit(**BUDGET)
    assert result.parameter_names == ["mean", "spread"]
    variance = y.view(12, 5).mean(1).var(correction=0).item()
    assert_near(result, [y.mean().item(), (variance - 1 / 5) ** 0.5], CLIMBED)
    assert result.standard_errors("curvature")[0].item() == pytest.approx((variance / 12) ** 0.5, rel=0.05)


def test_the_test_of_fit_sees_the_law_of_the_rows_behind_a_large_spread():
    table = study([20] * 15, spread=30)
    table["y"] = table.groupby("subject").y.transform("mean") + np.tile([-1, 1], 150)
    assert fit(table, "(1 | subject)", num_simulations=20_000).diagnostics.fit_p_value < 0.01


@mock.patch.object(learning, "learn_rows", lambda *given: (BINARY_ROWS, History()))
def test_large_groups_of_a_right_model_are_no_misfit():
    groups = np.arange(8).repeat(80)
    chances = stats.logistic.cdf(1.5 * evenly(stats.norm, 8))[groups]
    coin = inference(lambda theta, rng: rng.binomial(1, theta[:, 0]), p=(0, 1))
    options = {"covariates": {"g": groups}, "formulas": {"p": "(1 | g)"}, "links": {"p": "logit"}}
    results = [coin.fit(rng(seed).binomial(1, chances), num_simulations=20_000, **options) for seed in range(3)]
    assert np.median([result.diagnostics.fit_p_value for result in results]) > 0.001  # The least that it can be.


def test_correlated_slopes():
    table = study([8] * 25, slope=0.8)
    exact = linear(table, random="x")
    spreads = np.sqrt(np.diag(exact.cov_re))
    correlation = exact.cov_re.iloc[0, 1] / spreads.prod()
    result = fit(table, "x + (1 + x | subject)")
    assert_near(result, [*exact.fe_params, *spreads, correlation, exact.scale**0.5], CLIMBED)
    assert result.test({"mean_1,x|subject_corr": float(result.theta[4])}).p_value > 0.8
    assert result.test({"mean_1,x|subject_corr": -0.99}).p_value < 0.01


def test_profiles_of_effects_whose_correlation_is_on_its_bound():
    # Every group has the same x and errors, so the slopes follow the intercepts exactly.
    x = np.asarray(evenly(stats.norm, 10))
    errors = np.tile([1.0, -1], 5) - x * np.mean(x * np.tile([1.0, -1], 5)) / np.mean(x**2)
    y = np.asarray(evenly(stats.norm, 12))[:, None] * (1 + 0.33 * x) + errors
    table = pd.DataFrame({"subject": np.arange(12).repeat(10), "x": np.tile(x, 12), "y": y.ravel()})
    result = fit(table, "x + (1 + x | subject)")
    design = np.column_stack([np.ones(10), x])

    def fall(correlation):
        def loss(logs):
            first, second, noise = np.exp(logs)
            covariance = np.outer([first, second], [first, second]) * [[1, correlation], [correlation, 1]]
            of_a_group = design @ covariance @ design.T + noise**2 * np.eye(10)
            return -stats.multivariate_normal(cov=of_a_group).logpdf(y).sum()

        return optimize.minimize(loss, [0, -1, 0], bounds=[(-8, 2)] * 3).fun

    lower, upper = result.profile("mean_1,x|subject_corr").interval().tolist()
    assert upper == 1
    assert fall(lower) - fall(1.0) == pytest.approx(1.92, abs=0.25)
    assert 0 < result.profile("mean_x|subject_sigma").interval()[0] < result.theta[3]


def test_a_perfect_correlation_blames_no_prior_and_a_function_of_it_gets_no_wrong_profile():
    x = np.tile([-1.0, 1], 3)
    errors = np.array([1, 1, -1, -1, 0, 0])
    y = evenly(stats.norm, 40)[:, None] * (1 + 0.1 * x) + errors
    table = pd.DataFrame({"subject": np.arange(40).repeat(6), "x": np.tile(x, 40), "y": y.ravel()})
    result = fit(table, "x + (1 + x | subject)", num_simulations=20_000)
    assert result.diagnostics.on_bound == ("mean_1,x|subject_corr",)
    assert result.converged
    with pytest.raises(ValueError, match=r"depends on mean_1,x\|subject_corr, whose estimate is on its bound"):
        result.profile(lambda theta: theta[4] ** 3)


def test_a_group_that_was_left_out_is_simulated_as_a_new_one():
    table = study([4] * 12, spread=5)
    left_out = (table.subject == "s03").to_numpy()
    result = fit(table.assign(y=table.y.mask(left_out)), "(1 | subject)", missing="ignore")
    deviations = result.simulate(num_datasets=2000).numpy().std(0)[left_out]
    assert deviations.mean() == pytest.approx(result.theta[1:].norm().item(), rel=0.1)
    with pytest.raises(ValueError, match="no rows"):
        result.simulate(table[:0])


def test_groups_that_do_not_differ_have_a_spread_of_zero():
    table = study([10] * 12, 0.0)
    table["y"] -= table.groupby("subject").y.transform("mean")
    result = fit(table, "(1 | subject)", num_simulations=20_000)
    lower, upper = result.confidence_intervals()[1]
    assert result.converged
    assert result.diagnostics.on_bound == ("mean_1|subject_sigma",)
    assert result.theta[1] == lower == 0 and 0.05 < upper < 0.7


@pytest.mark.parametrize(
    ("formula", "columns"), [("(1 | a) + (1 | b)", (["a"], ["b"])), ("(1 | a/b)", (["a"], ["a", "b"]))]
)
def test_crossed_and_nested_factors(formula, columns):
    table = pd.DataFrame({"a": np.arange(120) // 12, "b": [*"uvwxyz"] * 20})
    groups = [table.groupby(own).ngroup().to_numpy() for own in columns]
    table["y"] = rng().normal(sum(2 * rng(1).permutation(evenly(stats.norm, g.max() + 1))[g] for g in groups))

    def covariance(theta):
        shared = sum(s**2 * (g[:, None] == g) for s, g in zip(theta[1:3], groups, strict=True))
        return shared + theta[3] ** 2 * np.eye(120)

    exact = optimize.minimize(
        lambda t: -stats.multivariate_normal.logpdf(table.y - t[0], cov=covariance(t)),
        [0, 2, 2, 1],
        bounds=[(-9, 9), (0.1, 9), (0.1, 9), (0.1, 9)],
    ).x
    result = fit(table, formula)
    name = ":".join(columns[1])
    assert result.parameter_names == ["mean_Intercept", "mean_1|a_sigma", f"mean_1|{name}_sigma", "sd"]
    assert_near(result, exact, CLIMBED)
    error = np.linalg.inv(covariance(exact)).sum() ** -0.5
    assert result.standard_errors("curvature")[0].item() == pytest.approx(error, rel=0.1)
    assert "from the model's variance" in str(result)

    theta = result.theta.numpy()
    means = theta[2] ** 2 * np.bincount(groups[1], np.linalg.solve(covariance(theta), table.y - theta[0]))
    assert result.random_effects(name).mean_1.to_numpy() == pytest.approx(means, abs=0.02)
    with pytest.raises(ValueError, match=f"Name one of the grouping factors, 'a', '{name}'"):
        result.random_effects()


class PowerCut(Exception):
    pass


@pytest.mark.parametrize("cut", [3000, 14_000, 19_500, None])
def test_a_fit_resumes_from_any_point_and_tops_up(cut, result, tmp_path):
    calls = []

    def failing(theta, rng):
        calls.append(len(theta))
        if cut and sum(calls) > cut:
            raise PowerCut
        return normal(theta, rng)

    options = {
        "covariates": TABLE,
        "formulas": {"mean": "x + (1 | subject)"},
        "checkpoint": tmp_path / "run",
        "resume": True,
        "seed": 0,
    }
    try:
        inference(failing).fit(TABLE.y, num_simulations=20_000, **options)
    except PowerCut:
        assert cut
    for budget in (20_000, 21_000):
        again = inference().fit(TABLE.y, num_simulations=budget, **options)
        assert again.num_simulations <= budget
        assert_near(again, result.theta.numpy(), 2 * CLIMBED)
        # Were its stored copies lost, the few new ones would leave far more simulation error, and show no slope.
        assert again.diagnostics.simulation_share.max() < 0.06
        assert not again.diagnostics.warnings


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("(1 + offset(x) | subject)", {}, "has an offset, which cannot vary by group"),
        ("(1 | subject + x)", {}, r"Write crossed factors as \(1 \| subject\)"),
        ("(1 | subject) + (x | subject)", {}, "has the random effect Intercept twice"),
        ("(1 | site)", {}, "'site' is no covariate"),
        ("(1 | g)", {"g": lambda t: t.index % 2}, "only 2 groups"),
        (
            "(1 | g)",
            {"g": lambda t: pd.Series([g % 9 if g % 2 else str(g % 9) for g in t.index])},
            "as a number and '.' as text",
        ),
    ],
)
def test_bad_random_terms_are_refused(formula, change, message):
    with pytest.raises(ValueError, match=message):
        fit(TABLE.assign(**change), formula)


def test_too_many_levels_are_refused_before_any_simulation():
    table = pd.DataFrame({"a": np.arange(10_002) // 2, "b": np.arange(10_002) % 3, "y": 0.0})
    with pytest.raises(ValueError, match="5,004 levels of several factors, and the limit is 5,000"):
        inference(lambda theta: 1 / 0).fit(table.y, covariates=table, formulas={"mean": "(1 | a) + (1 | b)"})


@mock.patch.object(centring, "_shrunk", centring._shrunk)
def test_copies_of_other_weights_or_of_two_fits_do_not_mislead_a_resumed_one():
    table = study([6] * 15).assign(first=[1, 2] * 45, second=[2, 1] * 45)
    model = inference()
    options = {"covariates": table, "formulas": {"mean": "x + (1 | subject)"}}
    for seed, weights in enumerate(["first", "second", "second"]):
        model.fit(table.y, weights=weights, num_simulations=20_000, seed=seed, **options)
    result = model.fit(table.y, weights="second", num_simulations=62_000, resume=True, seed=3, **options)
    assert_near(result, estimates(linear(table.loc[table.index.repeat(table.second)])))
