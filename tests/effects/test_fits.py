"""Fits with random effects, against statsmodels and quadrature. Most have the exact likelihood of a row."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from exact_results import NORMAL_ROWS, evenly
from models import rng
from scipy import optimize, special, stats

from sbi_scorematch import Estimate, StructuredScoreInference, compare
from sbi_scorematch.fit.effects import learning
from sbi_scorematch.score_network.training import History

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
BUDGET = {"seed": 0, "num_simulations": 50_000}


def normal(theta, rng):
    return rng.normal(*np.asarray(theta, float).T)


def inference(simulator=normal, **ranges):
    ranges = ranges or {"mean": (-1000, 1000), "sd": (0.05, 50)}
    prior = [stats.uniform(low, high - low) for low, high in ranges.values()]
    return StructuredScoreInference(prior, simulator=simulator, parameter_names=list(ranges), show_progress_bars=False)


def fit(table, formula, **options):
    return inference().fit(table.y, covariates=table, formulas={"mean": formula}, **{**BUDGET, **options})


def study(sizes, spread=1.0, slope=0.0):
    random = rng()
    groups = np.arange(len(sizes)).repeat(sizes)
    first, second = (random.permutation(evenly(stats.norm, len(sizes)))[groups] for _ in range(2))
    x = random.normal(size=len(groups))
    y = random.normal(1 + spread * first + (0.5 + slope * (0.5 * first + 0.87 * second)) * x)
    return pd.DataFrame({"subject": [f"s{g:02}" for g in groups], "x": x, "y": y})


def linear(table, formula="y ~ x", random="1"):
    return smf.mixedlm(formula, table, groups="subject", re_formula=random).fit(reml=False, method="powell")


def assert_near(result, exact, distance=0.6):
    assert (np.abs(result.theta.numpy() - exact) / result.standard_errors().numpy()).max() < distance


def estimates(exact):
    return [*exact.fe_params, exact.cov_re.iloc[0, 0] ** 0.5, exact.scale**0.5]


def test_large_groups_of_a_right_model_are_no_misfit():
    groups = np.arange(8).repeat(80)
    y = rng().binomial(1, stats.logistic.cdf(1.5 * evenly(stats.norm, 8))[groups])
    coin = inference(lambda theta, rng: rng.binomial(1, theta[:, 0]), p=(0, 1))
    result = coin.fit(
        y, covariates={"g": groups}, formulas={"p": "(1 | g)"}, links={"p": "logit"}, num_simulations=20_000
    )
    assert result.diagnostics.fit_p_value > 0.001  # The least that it can be.


@pytest.fixture(scope="module")
def exact_rows():
    """Puts the normal likelihood in place of the learned one. Tests that learn it come before those that use this."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(learning, "learn_rows", lambda *given: (NORMAL_ROWS, History()))
        yield


def quadrature(law, y, x, theta):
    """The log-likelihood of groups `y` `(G, m)` with a random intercept."""
    grid = np.linspace(-6, 6, 1201)
    rows = law(theta[0] + theta[1] * x + theta[2] * grid[:, None, None]).logpmf(y).sum(2)
    return special.logsumexp(rows + stats.norm.logpdf(grid)[:, None], 0, 0.01).sum()


def test_groups_thirty_deviations_apart_under_a_wide_prior(tmp_path):
    table = study([8] * 15, spread=30)
    exact = linear(table)
    result = fit(table, "x + (1 | subject)")
    assert_near(result, estimates(exact), 0.8)
    assert result.standard_errors()[:2].numpy() == pytest.approx(exact.bse_fe.to_numpy(), rel=0.45)
    result.save(tmp_path / "fit")
    loaded = Estimate.load(tmp_path / "fit", simulator=normal)
    assert str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.random_effects(), result.random_effects())
    assert loaded.test({"mean_x": 0.3}).statistic == pytest.approx(result.test({"mean_x": 0.3}).statistic)
    assert loaded.goodness_of_fit(num_simulations=3000).p_value == pytest.approx(
        result.goodness_of_fit(num_simulations=3000).p_value, abs=0.01
    )


def test_a_large_spread_of_binary_pairs_and_its_profile():
    y = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [55, 30, 8, 57], 0)
    x = np.array([0.0, 1.0])

    def loss(theta):
        return -sum(
            count * quadrature(lambda e: stats.bernoulli(special.expit(e)), y[[row]], x, theta)
            for row, count in ((0, 55), (55, 30), (85, 8), (93, 57))
        )

    exact = optimize.minimize(loss, [0, 1, 2])
    options = {
        "covariates": {"g": np.arange(300) // 2, "x": np.tile(x, 150)},
        "formulas": {"p": "x + (1 | g)"},
        "links": {"p": "logit"},
    }
    result = inference(lambda theta, rng: rng.binomial(1, theta), p=(0, 1)).fit(y.ravel(), **options, **BUDGET)
    assert_near(result, exact.x)
    for end in result.profile("p_1|g_sigma").interval().tolist():
        fall = optimize.minimize(lambda beta, end=end: loss([*beta, end]), exact.x[:2]).fun - exact.fun
        assert (2 * fall) ** 0.5 == pytest.approx(1.96, abs=0.9)


def test_counts_far_apart():
    random = rng()
    x = random.normal(size=(12, 8))
    y = random.poisson(np.exp(3 + 0.05 * x + evenly(stats.norm(0, 1.6), 12)[:, None]))
    exact = optimize.minimize(
        lambda theta: -quadrature(lambda e: stats.poisson(np.exp(e)), y, x, theta), [3, 0, 1.5], method="Nelder-Mead"
    )
    options = {
        "covariates": {"g": np.arange(96) // 8, "x": x.ravel()},
        "formulas": {"m": "x + (1 | g)"},
        "links": {"m": "log"},
    }
    assert_near(
        inference(lambda theta, rng: rng.poisson(theta), m=(0, 1e5)).fit(y.ravel(), **options, **BUDGET), exact.x, 0.8
    )


TABLE = study(np.arange(2, 18))


@pytest.fixture(scope="module")
def result(exact_rows):
    return fit(TABLE, "x + (1 | subject)", num_simulations=150_000)


def test_groups_of_any_size_give_the_marginal_mle(result):
    exact = linear(TABLE)
    assert result.parameter_names == ["mean_Intercept", "mean_x", "mean_1|subject_sigma", "sd"]
    assert_near(result, estimates(exact), 0.35)
    assert result.standard_errors("curvature")[:2].numpy() == pytest.approx(exact.bse_fe.to_numpy(), rel=0.25)
    assert "for 16 levels of 'subject'" in str(result)


def test_each_groups_effect(result):
    exact = linear(TABLE)
    effects = result.random_effects()
    means = [exact.random_effects[name].iloc[0] for name in effects.index]
    errors = np.sqrt([exact.random_effects_cov[name].iloc[0, 0] for name in effects.index])
    assert np.abs((effects["mean_1"] - means) / errors).max() < 0.4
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
    assert result.test({"mean_1|subject_sigma": 0}).statistic == pytest.approx(2 * ratio, rel=0.35)
    table = compare({"mixed": result, "plain": fit(TABLE, "x", num_simulations=20_000)})
    assert -table.log_likelihood["plain"] == pytest.approx(ratio, abs=2)
    assert table.p_value["plain"] == pytest.approx(stats.chi2.sf(-2 * table.log_likelihood["plain"], 1) / 2)
    for end in result.profile("mean_x").interval().tolist():
        fall = exact.llf - linear(TABLE.assign(y=TABLE.y - end * TABLE.x), "y ~ 1").llf
        assert (2 * fall) ** 0.5 == pytest.approx(1.96, abs=0.5)


def test_the_test_of_fit_sees_the_law_of_the_rows_behind_a_large_spread(exact_rows):
    table = study([20] * 15, spread=30)
    table["y"] = table.groupby("subject").y.transform("mean") + np.tile([-1, 1], 150)
    assert fit(table, "(1 | subject)", num_simulations=20_000).diagnostics.fit_p_value < 0.01


def test_correlated_slopes(exact_rows):
    table = study([8] * 25, slope=0.8)
    exact = linear(table, random="x")
    spreads = np.sqrt(np.diag(exact.cov_re))
    correlation = exact.cov_re.iloc[0, 1] / spreads.prod()
    result = fit(table, "x + (1 + x | subject)")
    assert_near(result, [*exact.fe_params, *spreads, correlation, exact.scale**0.5])
    assert result.test({"mean_1,x|subject_corr": float(result.theta[4])}).p_value > 0.8
    assert result.test({"mean_1,x|subject_corr": -0.99}).p_value < 0.01


def test_profiles_of_effects_whose_correlation_is_on_its_bound(exact_rows):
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
            return (
                -stats.multivariate_normal(cov=design @ covariance @ design.T + noise**2 * np.eye(10)).logpdf(y).sum()
            )

        return optimize.minimize(loss, [0, -1, 0], bounds=[(-8, 2)] * 3).fun

    lower, upper = result.profile("mean_1,x|subject_corr").interval().tolist()
    assert upper == 1
    assert fall(lower) - fall(1.0) == pytest.approx(1.92, abs=0.8)
    assert 0 < result.profile("mean_x|subject_sigma").interval()[0] < result.theta[3]


def test_a_group_that_was_left_out_is_simulated_as_a_new_one(exact_rows):
    table = study([4] * 12, spread=5)
    left_out = (table.subject == "s03").to_numpy()
    result = fit(table.assign(y=table.y.mask(left_out)), "(1 | subject)", missing="ignore")
    deviations = result.simulate(num_datasets=2000).numpy().std(0)[left_out]
    assert deviations.mean() == pytest.approx(result.theta[1:].norm().item(), rel=0.1)
    with pytest.raises(ValueError, match="no rows"):
        result.simulate(table[:0])


def test_groups_that_do_not_differ_have_a_spread_of_zero(exact_rows):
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
def test_crossed_and_nested_factors(formula, columns, exact_rows):
    table = pd.DataFrame({"a": np.arange(120) // 12, "b": [*"uvwxyz"] * 20})
    groups = [table.groupby(own).ngroup().to_numpy() for own in columns]
    table["y"] = rng().normal(sum(2 * rng(1).permutation(evenly(stats.norm, g.max() + 1))[g] for g in groups))

    def covariance(theta):
        return sum(s**2 * (g[:, None] == g) for s, g in zip(theta[1:3], groups, strict=True)) + theta[3] ** 2 * np.eye(
            120
        )

    exact = optimize.minimize(
        lambda t: -stats.multivariate_normal.logpdf(table.y - t[0], cov=covariance(t)),
        [0, 2, 2, 1],
        bounds=[(-9, 9), (0.1, 9), (0.1, 9), (0.1, 9)],
    ).x
    result = fit(table, formula, num_simulations=100_000)
    name = ":".join(columns[1])
    assert result.parameter_names == ["mean_Intercept", "mean_1|a_sigma", f"mean_1|{name}_sigma", "sd"]
    assert_near(result, exact, 0.4)
    assert result.standard_errors()[0].item() == pytest.approx(np.linalg.inv(covariance(exact)).sum() ** -0.5, rel=0.3)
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
        assert_near(again, result.theta.numpy(), 0.9)
        # Only 70 copies measure the slope. A resumed fit that lost its copies had errors 35 times too long.
        assert (again.standard_errors() / result.standard_errors()).log().abs().max() < np.log(2.5)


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


def test_copies_of_other_weights_or_of_two_fits_do_not_mislead_a_resumed_one(exact_rows):
    table = study([6] * 15).assign(first=[1, 2] * 45, second=[2, 1] * 45)
    model = inference()
    options = {"covariates": table, "formulas": {"mean": "x + (1 | subject)"}}
    for seed, weights in enumerate(["first", "second", "second"]):
        model.fit(table.y, weights=weights, num_simulations=20_000, seed=seed, **options)
    result = model.fit(table.y, weights="second", num_simulations=62_000, resume=True, seed=3, **options)
    assert_near(result, estimates(linear(table.loc[table.index.repeat(table.second)])))
