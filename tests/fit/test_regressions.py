"""Regressions by formula: how one is read, and what its result offers. No claim depends on how accurate a fit is."""

import formulaic
import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from exact_fits import assert_exact, bernoulli_density, fit_exactly, normal_density, poisson_density
from models import box, in_box, rng
from regressions import (
    COUNTS,
    LINE,
    LOGISTIC,
    counts_table,
    exact_fit,
    exact_line,
    fit_line,
    line_table,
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
MODEL = {"covariates": TABLE, "formulas": {"mean": "age + C(arm)"}, "links": {"mean": "log"}}


def counts_density(x, mean, size):
    return torch.distributions.NegativeBinomial(size, logits=(mean / size).log()).log_prob(x).sum(1)


@pytest.fixture(scope="module")
def result():
    return fit_exactly(COUNTS(), counts_density, TABLE.y, **MODEL)


@pytest.fixture(scope="module")
def exact():
    return smf.negativebinomial("y ~ age + C(arm)", TABLE).fit(disp=0, cov_type="HC0", gtol=1e-9, maxiter=500)


def test_a_negative_binomial_regression_with_a_log_link(result, exact):
    assert result.parameter_names == [*(f"mean_{name}" for name in TERMS), "size"]
    size = 1 / exact.params["alpha"]
    assert_exact(result, [*exact.params[TERMS], size], [*exact.bse[TERMS], exact.bse["alpha"] * size**2])


@pytest.mark.parametrize(
    ("method", "chance"), [("sandwich", 0), ("curvature", 0), ("outer_product", 0), ("bootstrap", 0.2), ("score", 0.25)]
)
def test_every_construction_has_the_exact_width(result, exact, method, chance):
    widths = result.summary(method=method).eval("upper - lower").to_numpy()
    scores = exact.model.score_obs(exact.params.to_numpy())
    informations = {"outer_product": scores.T @ scores, "curvature": -exact.model.hessian(exact.params.to_numpy())}
    information = informations.get("curvature" if method == "score" else method)
    errors = exact.bse.to_numpy() if information is None else np.linalg.inv(information).diagonal() ** 0.5
    order = exact.params.index.get_indexer(TERMS)
    assert widths[:4] == pytest.approx(3.92 * errors[order], rel=0.005 + chance)


def test_a_categorical_term_is_tested_as_a_whole(result, exact):
    whole = result.test({"mean_C(arm)": 0})
    assert whole == result.test({"mean_C(arm)[T.b]": 0, "mean_C(arm)[T.c]": 0})
    ratio = exact.llf - smf.negativebinomial("y ~ age", TABLE).fit(disp=0).llf
    assert whole.statistic**0.5 == pytest.approx((2 * ratio) ** 0.5, abs=1)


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


def test_a_file_gives_the_same_answers_and_evaluates_no_formula(tmp_path, monkeypatch):
    result = COUNTS().fit(TABLE.y, seed=0, num_simulations=10_000, **MODEL)
    result.save(tmp_path / "fit")
    with monkeypatch.context() as patch:
        patch.delattr(formulaic, "Formula")
        loaded = Estimate.load(tmp_path / "fit", simulator=negative_binomial)
        pd.testing.assert_frame_equal(loaded.summary(method="bootstrap"), result.summary(method="bootstrap"))
        pd.testing.assert_frame_equal(loaded.fitted_parameters(), result.fitted_parameters())
        statistics = [each.test({"mean_C(arm)": 0}).statistic for each in (loaded, result)]
        assert statistics[0] == pytest.approx(statistics[1], rel=1e-3)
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
        exact_line(pd.DataFrame({"x": x, "y": 1 + 2 * x + noise}))
        for noise in (errors, errors[np.abs(errors).round(6).argsort(kind="stable")])
    )
    assert growing.goodness_of_fit().p_value < 0.01 < even.goodness_of_fit().p_value


def test_clusters_make_every_robust_construction_robust():
    site = rng().permutation(400) // 5
    x = np.linspace(-1.5, 1.5, 4)[site % 4]
    effects = stats.norm.ppf((site // 4 + 0.5) / 20)  # The same normal quantiles at each x.
    y = rng(1).normal(1 + 2 * x + effects, 0.5)
    table = pd.DataFrame({"x": x, "y": y, "site": [f"site {number}" for number in site]})
    exact = smf.ols("y ~ x", table).fit(cov_type="cluster", cov_kwds={"groups": site})
    result = exact_line(table, clusters=table.site)
    assert_exact(result, exact.params, exact.bse)  # Without the clusters, the errors are half as long.
    assert "80 clusters" in repr(result)
    for method in ("adaptive", "bootstrap", "score"):
        widths = result.confidence_intervals(method=method).diff()[:2, 0].numpy()
        assert widths == pytest.approx(3.92 * exact.bse, rel=0.2)
    two_errors_off = float(result.theta[0] + 2 * exact.bse.iloc[0])
    assert result.test({"mean_Intercept": two_errors_off}).statistic == pytest.approx(4, rel=0.02)
    with pytest.warns(ScoreMatchWarning, match="curvature variance is not valid.*independent"):
        result.standard_errors("curvature")


def test_weights_are_repeated_rows():
    table = line_table(150).assign(count=rng(1).integers(0, 4, 150))
    weighted = fit_line(table, weights="count")
    repeated = fit_line(table.loc[table.index.repeat(table["count"])])
    assert weighted.num_observations == table["count"].sum()
    torch.testing.assert_close(weighted.theta, repeated.theta)
    torch.testing.assert_close(weighted.covariance(), repeated.covariance())
    assert len(weighted.fitted_parameters()) == 150


def test_plain_rows_and_an_intercept_give_the_same_numbers():
    table = line_table()
    plain = LINE().fit(table.y, seed=0, num_simulations=4000)
    formula = fit_line(table, "1")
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
    result = fit_exactly(LINE(box([0, 0.1], [30, 5])), normal_density, table.y, **options)
    assert result.parameter_names == ["mean_Intercept", "mean_x", "sd_Intercept", "sd_x"]

    def log_densities(b):
        return stats.norm.logpdf(table.y, b[0] + b[1] * table.x, np.exp(b[2] + b[3] * table.x))

    assert_exact(result, *exact_fit(log_densities, [5, 8, -1, 1]))


def test_a_logit_link():
    table = pd.DataFrame({"x": np.linspace(-2, 2, 300)})
    y = rng().logistic(1 + 1.5 * table.x) > 0
    options = {"covariates": table, "formulas": {"p": "x"}, "links": {"p": "logit"}}
    result = fit_exactly(LOGISTIC(), bernoulli_density, y, **options)
    exact = sm.Logit(y, sm.add_constant(table.x)).fit(disp=0)
    assert_exact(result, exact.params, exact.bse, "curvature")
    intercept, slope = result.theta.tolist()
    assert result.fitted_parameters()["p"].to_numpy() == pytest.approx(special.expit(intercept + slope * table.x))


def test_an_offset_gives_poisson_regression_of_rates(tmp_path):
    table = pd.DataFrame({"offset": rng().integers(1000, 50_000, 100), "x": rng(1).uniform(-2, 2, 100)})
    y = rng(2).poisson(table.offset * np.exp(-6 + 0.3 * table.x))
    formulas = {"mean": "x + offset(np.log(offset))"}
    inference = in_box(lambda theta, rng: rng.poisson(theta[:, 0]), [0.01], [1000], parameter_names=["mean"])
    options = {"covariates": table, "formulas": formulas, "links": {"mean": "log"}}
    exact = sm.GLM(y, sm.add_constant(table.x), sm.families.Poisson(), exposure=table.offset).fit()
    assert_exact(fit_exactly(inference, poisson_density, y, **options), exact.params, exact.bse, "curvature")
    result = inference.fit(y, seed=0, num_simulations=3000, **options)
    assert result.parameter_names == ["mean_Intercept", "mean_x"]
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
    assert result.simulate(num_datasets=3).isfinite().all()


def test_an_embedding_serves_a_regression():
    calls = []

    class Embedding(nn.Linear):
        def forward(self, x):
            calls.append(len(x))
            return super().forward(x).tanh()

    table = line_table(97)
    inference = in_box(normal, [-10, 0.3], [10, 5], NetworkConfig(embedding_net=Embedding(1, 8)))
    inference.fit(table.y, covariates=table, formulas={"theta_1": "x"}, seed=0, num_simulations=8000)
    assert 97 in calls
