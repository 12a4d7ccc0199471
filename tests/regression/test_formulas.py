"""Regressions by formula, against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from models import box, rng
from regressions import (
    COUNTS,
    LINE,
    LOGISTIC,
    assert_close,
    counts_table,
    exact_fit,
    fit_counts,
    fit_line,
    line_table,
    quietly,
)
from scipy import stats

from sbi_scorematch import ScoreMatchWarning, StructuredScoreInference


def test_negative_binomial_on_a_small_budget():
    table = counts_table()
    result = fit_counts(table, num_simulations=20_000)
    exact = smf.negativebinomial("y ~ age + C(arm)", table).fit(disp=0, cov_type="HC0")
    order = ["Intercept", "age", "C(arm)[T.b]", "C(arm)[T.c]"]
    assert result.parameter_names == [*(f"mean_{name}" for name in order), "size"]
    size, error = 1 / exact.params["alpha"], exact.bse["alpha"] / exact.params["alpha"] ** 2
    assert_close(result, [*exact.params[order], size], [*exact.bse[order], error], 0.7, 0.45)


def test_logistic_on_public_data():
    table, formula = sm.datasets.anes96.load_pandas().data, "selfLR + bs(age, df=3) + educ * income"
    with quietly():
        result = LOGISTIC().fit(table.vote, covariates=table, formulas={"p": formula}, links={"p": "logit"}, seed=0)
    exact = smf.logit(f"vote ~ {formula}", table).fit(disp=0, cov_type="HC0")
    assert_close(result, exact.params, exact.bse, 0.2, 0.3)


def test_two_formulas_with_rows_far_apart():
    random, table = rng(), pd.DataFrame({"x": rng(1).uniform(0, 10, 400)})
    y = 5 + 8 * table.x + np.exp(-1 + 0.15 * table.x) * random.standard_normal(400)
    result = fit_line(table.assign(y=y), {"mean": "x", "sd": "x"}, links={"sd": "log"}, num_simulations=150_000)

    def terms(b):
        return stats.norm.logpdf(y, b[0] + b[1] * table.x, np.exp(b[2] + b[3] * table.x))

    assert_close(result, *exact_fit(terms, [5, 8, -1, 0.15]), 0.7, 0.3)


def censored(theta, covariates):
    time, end = np.random.exponential(1 / np.asarray(theta, float)[:, 0]), covariates["end"].to_numpy()
    return np.column_stack([np.minimum(time, end), time < end])


@pytest.mark.parametrize("formulas", [None, {"rate": "C(arm)"}])
def test_a_simulator_reads_covariates_from_a_table_that_holds_the_outcome(formulas):
    random = rng()
    table = pd.DataFrame({"end": random.uniform(0.5, 6, 400), "arm": random.choice(["a", "b"], 400)})
    time = random.exponential(3, 400)
    table = table.assign(time=np.minimum(time, table.end), event=time < table.end)
    inference = StructuredScoreInference(
        box([0.01], [5]), simulator=censored, parameter_names=["rate"], show_progress_bars=False
    )
    with quietly():
        options = {"covariates": table, "formulas": formulas, "links": {"rate": "log"}}
        result = inference.fit(table[["time", "event"]].to_numpy(float), seed=0, num_simulations=80_000, **options)
    groups = table.groupby("arm" if formulas else np.zeros(400))[["event", "time"]].sum()
    rates, errors = groups.event / groups.time, groups.event**-0.5
    if formulas:
        assert_close(
            result, np.log([rates.a, rates.b / rates.a]), [errors.a, np.hypot(*errors)], 0.45, 0.15
        )  # 0.15 on average
    else:
        assert_close(result, rates, rates * errors, 0.4, 0.15)


@pytest.mark.parametrize("formulas", [None, {"mean": "x"}])
def test_a_fixed_parameter_reaches_the_simulator_exactly_and_leaves_theta(formulas):
    table, inference = line_table(), LINE()
    y = table.y if formulas else table.y - 2 * table.x
    options = {"covariates": table, "formulas": formulas} if formulas else {}
    with quietly():
        result = inference.fit(y, fixed={"sd": 1.5}, seed=0, num_simulations=40_000, **options)
    exact = sm.OLS(y, sm.add_constant(table.x) if formulas else np.ones(len(y))).fit(cov_type="HC0")
    assert_close(result, exact.params, exact.bse, 0.45, 0.3)
    assert (inference.get_simulations()[0][:, 1] == 1.5).all()
    assert result.fixed == {"sd": 1.5}
    assert result.summary().loc["sd"].tolist()[0] == 1.5
    assert "fixed" in repr(result)


def test_train_once_then_fit_any_regression():
    torch.manual_seed(0), np.random.seed(0)
    inference, table = LINE(box([-10, 0.3], [15, 4])), line_table()
    theta = inference.prior.sample((60_000,))
    estimator = (
        inference.append_simulations(theta, inference.simulator(theta)).train(seed=0, effort=0.1)
        and inference.build_estimator()
    )
    for formula, fixed in (("x", None), ("x + I(x**2)", {"sd": 1.5})):
        result = estimator.estimate(table.y, covariates=table, formulas={"mean": formula}, fixed=fixed)
        exact = smf.ols(f"y ~ {formula}", table).fit(cov_type="HC0")
        count = len(exact.params)
        assert (np.abs(result.theta.numpy()[:count] - exact.params) < 1.2 * exact.bse).all()  # Their noise is 0.4.
        assert result.standard_errors().numpy()[:count] == pytest.approx(exact.bse, rel=0.35)
    rows = result.fitted_parameters()["mean"]
    draws = result.proposal().sample((2000,))[:, 0]
    assert draws.min() < rows.min() < rows.max() < draws.max()


def test_stored_simulations_with_covariates():
    torch.manual_seed(0), np.random.seed(0)
    inference, exposure = StructuredScoreInference(box([0.2], [5]), show_progress_bars=False), rng().uniform(1, 5, 300)
    y, theta, drawn = rng(1).poisson(2 * exposure), inference.prior.sample((40_000,)), rng(2).choice(exposure, 40_000)
    inference.append_simulations(theta, np.random.poisson(theta[:, 0] * drawn), covariates=drawn).train(
        seed=0, effort=0.1
    )
    rate = y.sum() / exposure.sum()
    assert_close(
        inference.build_estimator().estimate(y, covariates=exposure),
        [rate],
        [(rate / exposure.sum()) ** 0.5],
        0.7,
        0.25,
    )
    with pytest.raises(ValueError, match="appended with covariates"):
        inference.build_estimator().estimate(y)
    with pytest.raises(ValueError, match="all with covariates or all without"):
        inference.append_simulations(theta, theta)


def test_workers_do_not_change_a_regression():
    table = counts_table()
    one, two = (fit_counts(table, num_simulations=6000, num_workers=workers, quiet=False) for workers in (1, 2))
    assert torch.equal(one.theta, two.theta)


def test_invalid_simulations_leave_no_row_without_its_own():
    def simulator(theta):
        x = np.random.normal(*np.asarray(theta, float).T)
        return np.where(np.random.rand(len(x)) < 0.4, np.nan, x)

    table, inference = line_table(), LINE(simulator=simulator)
    with pytest.warns(ScoreMatchWarning, match="conditional on validity"):
        result = inference.fit(
            table.y,
            covariates=table,
            formulas={"mean": "x"},
            fixed={"sd": 1.5},
            exclude_invalid_x=True,
            seed=0,
            num_simulations=12_000,
        )
    exact = smf.ols("y ~ x", table).fit(cov_type="HC0")
    assert_close(result, exact.params, exact.bse, 0.7, 0.4)
    assert result.simulate(num_datasets=3).isfinite().all()


def test_the_budget_is_a_hard_cap():
    inference, table, rows = COUNTS(), counts_table(), []
    counted = COUNTS(simulator=lambda theta: rows.append(len(theta)) or inference.simulator(theta))
    result = counted.fit(
        table.y, covariates=table, formulas={"mean": "age"}, links={"mean": "log"}, seed=0, num_simulations=7000
    )
    assert 6800 < sum(rows) == result.num_simulations <= 7000


def test_no_coefficient_is_lost_among_covariates_that_the_simulator_reads():
    def simulator(theta, covariates):
        theta = np.asarray(theta, float)
        return np.random.logistic(theta[:, 0] + (theta[:, 1:] * covariates).sum(1)) > 0

    random = rng(5)
    covariates = random.standard_normal((300, 5))
    y = random.logistic(covariates @ np.linspace(-0.5, 0.5, 5)) > 0
    inference = StructuredScoreInference(box([-5] * 6, [5] * 6), simulator=simulator, show_progress_bars=False)
    result = inference.fit(y, covariates=covariates, seed=5, num_simulations=250_000)
    exact = sm.Logit(y, sm.add_constant(covariates)).fit(disp=0, cov_type="HC0")
    assert_close(result, exact.params, exact.bse, 0.3, 0.25)
