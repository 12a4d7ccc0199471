"""Regressions by formula: equivalent ways to write one, and what the result of one offers."""

import formulaic
import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from models import assert_accurate, assert_found, box, in_box, rng
from regressions import (
    COUNTS,
    LINE,
    LOGISTIC,
    counts_table,
    fit_counts,
    fit_line,
    least_squares,
    line_table,
    model_fit,
    negative_binomial,
    normal,
)
from scipy import special, stats
from torch import nn

from sbi_scorematch import Estimate, NetworkConfig, ScoreMatchWarning

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")

TABLE = counts_table()
TERMS = ["Intercept", "age", "C(arm)[T.b]", "C(arm)[T.c]"]
NEW = pd.DataFrame({"age": [30.0, 70.0], "arm": ["b", "b"]}, index=["young", "old"])


@pytest.fixture(scope="module")
def result():
    return fit_counts(TABLE, num_simulations=60_000)


@pytest.fixture(scope="module")
def exact():
    return smf.negativebinomial("y ~ age + C(arm)", TABLE).fit(disp=0, cov_type="HC0")


def test_a_negative_binomial_regression_with_a_log_link(result, exact):
    assert result.parameter_names == [*(f"mean_{name}" for name in TERMS), "size"]
    size = 1 / exact.params["alpha"]
    assert_accurate(result, [*exact.params[TERMS], size], [*exact.bse[TERMS], exact.bse["alpha"] * size**2], factor=1.6)


@pytest.mark.parametrize("method", ["sandwich", "curvature", "outer_product", "bootstrap", "score"])
def test_every_construction_has_about_the_exact_width(result, exact, method):
    widths = result.summary(method=method).eval("upper - lower").to_numpy()
    scores = exact.model.score_obs(exact.params.to_numpy())
    informations = {"outer_product": scores.T @ scores, "curvature": -exact.model.hessian(exact.params.to_numpy())}
    information = informations.get("curvature" if method == "score" else method)
    errors = exact.bse.to_numpy() if information is None else np.linalg.inv(information).diagonal() ** 0.5
    order = exact.params.index.get_indexer(TERMS)
    assert widths[:4] == pytest.approx(3.92 * errors[order], rel=0.35)


def test_a_categorical_term_is_tested_as_a_whole(result, exact):
    whole = result.test({"mean_C(arm)": 0})
    assert whole == result.test({"mean_C(arm)[T.b]": 0, "mean_C(arm)[T.c]": 0})
    ratio = exact.llf - smf.negativebinomial("y ~ age", TABLE).fit(disp=0).llf
    assert whole.statistic == pytest.approx(2 * ratio, rel=0.5)


def test_z_and_p_values(result):
    table = result.summary(tests=True)[:4]
    assert table.z.to_numpy() == pytest.approx(table.estimate / table.std_error)
    assert table.p_value.to_numpy() == pytest.approx(2 * stats.norm.sf(table.z.abs()), abs=0.01)
    assert list(result.summary()) == ["estimate", "std_error", "lower", "upper"]


def test_coverage_on_copies_of_the_design(result):
    assert result.check_coverage(400).summary()["coverage"].groupby("method").mean().between(0.88, 0.995).all()


def test_fitted_parameters_and_outcomes(result):
    intercept, age, arm_b, arm_c, size = result.theta.tolist()
    for table, fitted in [(TABLE, result.fitted_parameters()), (NEW, result.fitted_parameters(NEW))]:
        means = np.exp(intercept + age * table.age + table.arm.map({"a": 0, "b": arm_b, "c": arm_c}))
        pd.testing.assert_frame_equal(fitted, pd.DataFrame({"mean": means, "size": size}))
    assert result.simulate(NEW, 5000).mean(0)[:, 0].numpy() == pytest.approx(means.to_numpy(), rel=0.08)
    with pytest.raises(ValueError, match=r"'arm' is 'z' in new row 0.*'a', 'b', 'c'"):
        result.fitted_parameters(NEW.assign(arm="z"))


def test_the_plot_of_fitted_against_observed(result):
    fitted, observed = result.plot_fit("arm").lines
    means = TABLE.assign(fitted=result.fitted_parameters()["mean"]).groupby("arm").mean()
    assert observed.get_ydata() == pytest.approx(means.y.to_numpy())
    assert fitted.get_ydata() == pytest.approx(means.fitted.to_numpy(), rel=0.05)
    assert len(result.plot_fit("age").lines[1].get_xdata()) == 10
    with pytest.raises(ValueError, match="'height' is no covariate"):
        result.plot_fit("height")


def test_a_file_gives_the_same_answers_and_evaluates_no_formula(result, tmp_path, monkeypatch):
    result.save(tmp_path / "fit")
    with monkeypatch.context() as patch:
        patch.delattr(formulaic, "Formula")
        loaded = Estimate.load(tmp_path / "fit", simulator=negative_binomial)
        pd.testing.assert_frame_equal(loaded.summary(method="bootstrap"), result.summary(method="bootstrap"))
        pd.testing.assert_frame_equal(loaded.fitted_parameters(), result.fitted_parameters())
        statistics = [each.test({"mean_C(arm)": 0}).statistic for each in (loaded, result)]
        assert statistics[0] == pytest.approx(statistics[1], rel=0.3)
        assert loaded.plot_fit("arm").get_xticklabels()[1].get_text() == "b"
        with pytest.raises(ValueError, match="same formulas="):
            loaded.fitted_parameters(NEW)
    again = Estimate.load(tmp_path / "fit", formulas={"mean": "age + C(arm)"})
    pd.testing.assert_frame_equal(again.fitted_parameters(NEW), result.fitted_parameters(NEW))
    with pytest.raises(ValueError, match="not those of the saved"):
        Estimate.load(tmp_path / "fit", formulas={"mean": "I(2 * age) + C(arm)"})


def test_the_test_of_fit_is_given_the_covariates():
    """Both tables have the same normal errors. In the first, every x has all sizes; in the second, they grow with x."""
    x = np.linspace(-2, 2, 15).repeat(20)
    errors = np.tile(stats.norm.ppf((np.arange(20) + 0.5) / 20), 15)
    even, growing = (
        fit_line(pd.DataFrame({"x": x, "y": 1 + 2 * x + noise}), quiet=False, num_simulations=10_000)
        for noise in (errors, errors[np.abs(errors).round(6).argsort(kind="stable")])
    )
    assert growing.goodness_of_fit().p_value < 0.01 < even.goodness_of_fit().p_value


def test_weights_are_repeated_rows():
    table = line_table(150).assign(count=rng(1).integers(0, 4, 150))
    weighted = fit_line(table, weights="count", num_simulations=4000, quiet=False)
    repeated = fit_line(table.loc[table.index.repeat(table["count"])], num_simulations=4000, quiet=False)
    assert weighted.num_observations == table["count"].sum()
    torch.testing.assert_close(weighted.theta, repeated.theta)
    torch.testing.assert_close(weighted.covariance(), repeated.covariance())
    assert len(weighted.fitted_parameters()) == 150


def test_plain_rows_and_an_intercept_give_the_same_numbers():
    table = line_table()
    plain = LINE().fit(table.y, seed=0, num_simulations=10_000)
    formula = fit_line(table, {"mean": "1"}, num_simulations=10_000, quiet=False)
    assert formula.parameter_names == ["mean_Intercept", "sd"]
    torch.testing.assert_close(formula.confidence_intervals(), plain.confidence_intervals())


def test_the_budget_is_a_hard_cap():
    rows = []
    counted = COUNTS(simulator=lambda theta: rows.append(len(theta)) or negative_binomial(theta))
    options = {"covariates": TABLE, "formulas": {"mean": "age"}, "links": {"mean": "log"}}
    result = counted.fit(TABLE.y, seed=0, num_simulations=7000, **options)
    assert 6500 < sum(rows) == result.num_simulations <= 7000


def test_neither_workers_nor_the_default_device_change_a_regression():
    table = line_table(100)
    options = {"covariates": table, "formulas": {"mean": "x"}, "clusters": np.arange(100) // 2, "seed": 0}
    expected = LINE().fit(table.y, num_simulations=4000, **options)
    inference = LINE()
    with torch.device("meta"), joblib.parallel_config(backend="threading"):
        result = inference.fit(table.y, num_simulations=4000, num_workers=2, **options)
        draws = result.bootstrap_draws()
        outcomes = result.simulate()
        p_value = result.goodness_of_fit().p_value
    assert torch.equal(draws, expected.bootstrap_draws())
    assert torch.equal(outcomes, expected.simulate())
    assert p_value == expected.goodness_of_fit().p_value


def test_each_of_two_formulas_has_its_own_link():
    table = pd.DataFrame({"x": np.linspace(0, 2, 200)})
    table["y"] = rng().normal(5 + 8 * table.x, np.exp(table.x - 1))
    options = {"covariates": table, "formulas": {"mean": "x", "sd": "x"}, "links": {"sd": "log"}}
    result = LINE(box([0, 0.1], [30, 5])).fit(table.y, seed=0, num_simulations=20_000, **options)
    assert result.parameter_names == ["mean_Intercept", "mean_x", "sd_Intercept", "sd_x"]

    def log_likelihood(level, slope, log_sd, growth):
        return stats.norm.logpdf(table.y, level + slope * table.x, np.exp(log_sd + growth * table.x)).sum()

    assert_found(result, *model_fit(log_likelihood, [5, 8, -1, 1]))


def test_a_logit_link():
    table = pd.DataFrame({"x": np.linspace(-2, 2, 300)})
    y = rng().logistic(1 + 1.5 * table.x) > 0
    options = {"covariates": table, "formulas": {"p": "x"}, "links": {"p": "logit"}}
    result = LOGISTIC().fit(y, seed=0, num_simulations=15_000, **options)
    exact = sm.Logit(y, sm.add_constant(table.x)).fit(disp=0)
    assert_found(result, exact.params, exact.bse)
    intercept, slope = result.theta.tolist()
    assert result.fitted_parameters()["p"].to_numpy() == pytest.approx(special.expit(intercept + slope * table.x))


def test_an_offset_gives_poisson_regression_of_rates(tmp_path):
    table = pd.DataFrame({"offset": rng().integers(1000, 50_000, 100), "x": rng(1).uniform(-2, 2, 100)})
    y = rng(2).poisson(table.offset * np.exp(-6 + 0.3 * table.x))
    formulas = {"mean": "x + offset(np.log(offset))"}
    inference = in_box(lambda theta, rng: rng.poisson(theta[:, 0]), [0.01], [1000], parameter_names=["mean"])
    result = inference.fit(y, covariates=table, formulas=formulas, links={"mean": "log"}, seed=0, num_simulations=8000)
    exact = sm.GLM(y, sm.add_constant(table.x), sm.families.Poisson(), exposure=table.offset).fit()
    assert result.parameter_names == ["mean_Intercept", "mean_x"]
    assert_found(result, exact.params, exact.bse)
    result.save(tmp_path / "fit")
    loaded = Estimate.load(tmp_path / "fit", formulas=formulas)
    intercept, slope = result.theta.tolist()
    means = table.offset * np.exp(intercept + slope * table.x)
    assert loaded.fitted_parameters()["mean"].to_numpy() == pytest.approx(means)
    assert loaded.fitted_parameters({"offset": [1e4], "x": [0]})["mean"][0] == pytest.approx(1e4 * np.exp(intercept))
    with pytest.raises(ValueError, match="not those of the saved"):
        Estimate.load(tmp_path / "fit", formulas={"mean": "x"})


def test_invalid_simulations_leave_no_row_without_its_own():
    def simulator(theta):
        return np.where(np.random.rand(len(theta)) < 0.4, np.nan, normal(theta))

    table = line_table(100)
    options = {"covariates": table, "formulas": {"mean": "x"}, "fixed": {"sd": 1.5}, "exclude_invalid_x": True}
    with pytest.warns(ScoreMatchWarning, match="conditional on validity"):
        result = LINE(simulator=simulator).fit(table.y, seed=0, num_simulations=8000, **options)
    assert_found(result, *least_squares(table))
    assert result.simulate(num_datasets=3).isfinite().all()


def test_an_embedding_serves_a_regression():
    calls = []

    class Embedding(nn.Linear):
        def forward(self, x):
            calls.append(len(x))
            return super().forward(x).tanh()

    table = line_table(97)
    inference = in_box(normal, [-10, 0.3], [10, 5], NetworkConfig(embedding_net=Embedding(1, 8)))
    result = inference.fit(table.y, covariates=table, formulas={"theta_1": "x"}, seed=0, num_simulations=8000)
    assert_found(result, *least_squares(table))
    assert 97 in calls
