"""Tests, checks, predictions, plots and files of a regression."""

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from models import rng
from regressions import LINE, counts_table, fit_counts, fit_line, line_table, negative_binomial
from scipy import stats

from sbi_scorematch import Estimate

TABLE = counts_table()
NEW = pd.DataFrame({"age": [30.0, 70.0], "arm": ["b", "b"]}, index=["young", "old"])


@pytest.fixture(scope="module")
def result():
    return fit_counts(TABLE, num_simulations=150_000)


@pytest.fixture(scope="module")
def exact():
    return smf.negativebinomial("y ~ age + C(arm)", TABLE).fit(disp=0)


@pytest.mark.parametrize("method", ["sandwich", "curvature", "outer_product", "bootstrap", "score"])
def test_every_construction_has_the_exact_width(result, exact, method):
    widths = result.summary(method=method).eval("upper - lower")
    for name in ("age", "C(arm)[T.b]"):
        assert widths[f"mean_{name}"] == pytest.approx(3.92 * exact.bse[name], rel=0.25)


def test_a_categorical_term_is_tested_as_a_whole(result, exact):
    ratio = 2 * (exact.llf - smf.negativebinomial("y ~ age", TABLE).fit(disp=0).llf)
    test = result.test({"mean_C(arm)": 0})
    assert test.statistic == pytest.approx(ratio, rel=0.25)
    assert test.p_value < 0.001


def test_z_and_p_values(result, exact):
    row = result.summary(tests=True).loc["mean_C(arm)[T.c]"]
    assert row.z == pytest.approx(exact.tvalues["C(arm)[T.c]"], abs=0.3)
    assert row.p_value == pytest.approx(2 * stats.norm.sf(abs(row.z)), rel=0.05)
    assert list(result.summary()) == ["estimate", "std_error", "lower", "upper"]


def test_transform_and_arviz(result, exact):
    ratio = result.transform(lambda beta: beta[2].exp(), names="rate ratio")
    assert float(ratio.theta) == pytest.approx(np.exp(exact.params["C(arm)[T.b]"]), rel=0.03)
    assert list(result.to_arviz()["posterior"].data_vars) == result.parameter_names


def test_coverage_on_copies_of_the_design(result):
    assert result.check_coverage(300).summary()["coverage"].groupby("method").mean().between(0.925, 0.975).all()


def test_the_test_of_fit_is_given_the_covariates(result):
    assert result.goodness_of_fit().p_value > 0.05
    # With its noise shuffled into place by size, y is as normal as before, but its spread follows x.
    table = line_table()
    noise = (table.y - 1 - 2 * table.x).to_numpy()
    table.loc[table.x.sort_values().index, "y"] = (
        1 + 2 * np.sort(table.x) + noise[(np.abs(noise) + rng().normal(0, 1.5, 300)).argsort()]
    )
    assert fit_line(table, quiet=False, num_simulations=15_000).goodness_of_fit().p_value < 0.01


def test_fitted_parameters_and_outcomes(result, exact):
    assert result.fitted_parameters()["mean"].to_numpy() == pytest.approx(exact.predict(), rel=0.05)
    fitted = result.fitted_parameters(NEW)
    assert list(fitted.index) == ["young", "old"]
    assert fitted["mean"].to_numpy() == pytest.approx(exact.predict(NEW).to_numpy(), rel=0.05)
    assert result.simulate(NEW, 5000).mean(0)[:, 0].numpy() == pytest.approx(fitted["mean"].to_numpy(), rel=0.05)
    with pytest.raises(ValueError, match=r"'arm' is 'z' in new row 0.*'a', 'b', 'c'"):
        result.fitted_parameters(NEW.assign(arm="z"))


def test_the_plot_of_fitted_against_observed(result):
    fitted, observed = result.plot_fit("arm").lines
    means = TABLE.assign(fitted=result.fitted_parameters()["mean"]).groupby("arm").mean()
    assert observed.get_ydata() == pytest.approx(means.y.to_numpy())
    assert fitted.get_ydata() == pytest.approx(means.fitted.to_numpy(), rel=0.03)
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
        assert loaded.test({"mean_C(arm)": 0}).statistic == pytest.approx(
            result.test({"mean_C(arm)": 0}).statistic, rel=0.1
        )
        assert loaded.plot_fit("arm").get_xticklabels()[1].get_text() == "b"
        with pytest.raises(ValueError, match="same formulas="):
            loaded.fitted_parameters(NEW)
    again = Estimate.load(tmp_path / "fit", formulas={"mean": "age + C(arm)"})
    pd.testing.assert_frame_equal(again.fitted_parameters(NEW), result.fitted_parameters(NEW))
    with pytest.raises(ValueError, match="not those of the saved"):
        Estimate.load(tmp_path / "fit", formulas={"mean": "I(2 * age) + C(arm)"})


def test_no_tensor_lands_on_the_default_device():
    table = line_table(100)
    expected = fit_line(table, num_simulations=8000, clusters=np.arange(100) // 2, quiet=False)
    inference = LINE()
    with torch.device("meta"):
        result = inference.fit(
            table.y,
            covariates=table,
            formulas={"mean": "x"},
            clusters=np.arange(100) // 2,
            seed=0,
            num_simulations=8000,
        )
        answers = result.bootstrap_draws(), result.simulate(), result.goodness_of_fit().p_value
    assert torch.equal(answers[0], expected.bootstrap_draws())
    assert torch.equal(answers[1], expected.simulate())
