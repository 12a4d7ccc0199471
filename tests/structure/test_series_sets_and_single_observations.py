"""Dependent data, against exact likelihoods."""

import numpy as np
import pandas as pd
import pytest
import torch
from models import box, rng
from regressions import assert_close, quietly
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tsa.arima.model import ARIMA

from sbi_scorematch import Estimate, ScoreMatchWarning, StructuredScoreInference

STEPS, PRIOR = 200, box([-5, -0.95, 0.1], [5, 0.95, 5])


def autoregression(theta):
    mean, rate, sd = np.asarray(theta, float).T
    x = np.random.randn(STEPS, len(sd)) * sd
    x[0] /= np.sqrt(1 - rate**2)
    for t in range(1, STEPS):
        x[t] += rate * x[t - 1]
    return (mean + x).T


def inference(prior=PRIOR, simulator=autoregression, structure="series", **options):
    return StructuredScoreInference(
        prior, simulator=simulator, structure=structure, show_progress_bars=False, **options
    )


def observe(count=1, seed=0, truth=(1, 0.6, 1.5), simulator=autoregression):
    np.random.seed(seed)
    return simulator(np.tile(truth, (count, 1)))


def maximise(log_likelihood, start):
    exact = optimize.minimize(lambda theta: -log_likelihood(*theta), start, method="Nelder-Mead").x
    return exact, np.linalg.inv(-approx_hess(exact, lambda theta: log_likelihood(*theta))).diagonal() ** 0.5


def series_likelihood(x, mean, rate, sd):
    """By statsmodels' Kalman filter, which skips gaps."""
    return ARIMA(x, order=(1, 0, 0)).loglike(np.array([mean, rate, sd**2]))


@pytest.fixture(scope="module")
def result():
    with quietly():
        return inference().fit(observe()[0], seed=0, num_simulations=5000)


def test_one_series(result):
    exact, errors = maximise(lambda *theta: series_likelihood(observe()[0], *theta), [1, 0.6, 1.5])
    assert_close(result, exact, errors, 0.4, 0.3)  # On 5,000 series, an error is itself uncertain by a tenth.
    assert result.num_observations == 1
    assert "from the model's variance" in repr(result)
    widths = result.confidence_intervals(method="bootstrap").diff()[:, 0].numpy() / (3.92 * errors)
    assert ((widths > 0.75) & (widths < 2.2)).all()  # Its far roots also feel the noise of the score's curvature.
    with pytest.warns(ScoreMatchWarning, match="outer_product variance is not valid.*n = 1"):
        result.standard_errors("outer_product")


def test_coverage_over_whole_series(result):
    assert result.check_coverage(400).summary()["coverage"].groupby("method").mean().between(0.92, 0.98).all()


def test_the_test_of_fit_sees_the_wrong_dependence(result):
    assert result.goodness_of_fit().p_value > 0.05
    x = rng().standard_normal(STEPS + 2)
    assert inference().fit(x[2:] + x[:-2], seed=0, num_simulations=2000).goodness_of_fit().p_value < 0.01


def test_the_plot_of_a_series(result):
    trace, values, _ = result.plot_series()
    x = observe()[0]
    assert trace.lines[-1].get_ydata() == pytest.approx(x)
    assert values.lines[0].get_ydata()[0] == pytest.approx(np.corrcoef(x[1:], x[:-1])[0, 1], abs=0.02)


def test_files_of_a_series(result, tmp_path):
    result.save(tmp_path / "fit")
    loaded = Estimate.load(tmp_path / "fit")
    assert repr(loaded) == repr(result)
    assert torch.equal(loaded.bootstrap_draws(), result.bootstrap_draws())


def test_stored_series_serve_another_series(tmp_path):
    first = inference()
    first.fit(observe()[0], seed=0, num_simulations=3000)
    first.save(tmp_path / "inference")
    x = observe(seed=1)[0]
    exact, errors = maximise(lambda *theta: series_likelihood(x, *theta), [1, 0.6, 1.5])
    result = StructuredScoreInference.load(tmp_path / "inference").build_estimator().estimate(x)
    assert_close(result, exact, errors, 0.8, 1.0)
    # The stored series all lie to one side of this root, where the score varies less. No error may beat the exact one.
    assert (result.standard_errors().numpy() > 0.95 * errors).all()


def test_series_of_unequal_length_with_gaps_and_a_formula():
    dose = np.linspace(0, 2, 6)
    np.random.seed(0)
    x = autoregression(np.column_stack([dose - 1, np.full(6, 0.6), np.ones(6)]))
    x[0, 50:60] = np.nan
    ragged = [row[:length] for row, length in zip(x, [200, 80, 120, 200, 150, 60], strict=True)]

    def log_likelihood(intercept, slope, rate, sd):
        return sum(
            series_likelihood(row, intercept + slope * own, rate, sd) for row, own in zip(ragged, dose, strict=True)
        )

    options = {"covariates": pd.DataFrame({"dose": dose}), "formulas": {"theta_1": "dose"}, "missing": "ignore"}
    result = inference().fit(ragged, seed=0, num_simulations=8000, **options)
    assert_close(result, *maximise(log_likelihood, [-1, 1, 0.6, 1]), 0.6, 0.3)


def coupled(theta):
    own, cross = np.asarray(theta, float).T
    x = np.random.randn(100, 2, len(own))
    for t in range(1, 100):
        x[t] += own * x[t - 1] + cross * x[t - 1, ::-1] * [[0], [1]]
    return x.transpose(2, 0, 1)


def test_a_series_of_two_columns():
    x = observe(truth=(0.5, 0.3), simulator=coupled)[0]
    inputs = np.column_stack([x[:-1].ravel(), (x[:-1, ::-1] * [0, 1]).ravel()])
    exact, errors = (
        np.linalg.lstsq(inputs, x[1:].ravel(), rcond=None)[0],
        np.linalg.inv(inputs.T @ inputs).diagonal() ** 0.5,
    )
    assert_close(
        inference(box([-0.9, -1], [0.9, 1]), coupled).fit(x, seed=0, num_simulations=5000), exact, errors, 0.3, 0.2
    )


def subjects(theta):
    mean, between, within = np.asarray(theta, float).T
    return np.random.normal(mean, between)[:, None] + within[:, None] * np.random.randn(len(mean), 60)


def test_sets_that_share_a_random_effect(tmp_path):
    x = observe(30, truth=(1, 0.7, 1.2), simulator=subjects)
    counts = rng().integers(5, 61, 30)
    x[np.arange(60) >= counts[:, None]] = np.nan

    def log_likelihood(mean, between, within):
        scatter = -(counts - 1) * np.log(within) - counts * np.nanvar(x, 1) / (2 * within**2)
        return (scatter + stats.norm.logpdf(np.nanmean(x, 1), mean, np.hypot(between, within / counts**0.5))).sum()

    model = inference(box([-5, 0.05, 0.1], [5, 4, 4]), subjects, "set")
    result = model.fit(x, missing="ignore", seed=0, num_simulations=15_000)
    assert_close(result, *maximise(log_likelihood, [1, 0.7, 1.2]), 0.45, 0.25)
    result.save(tmp_path / "fit")
    assert torch.equal(Estimate.load(tmp_path / "fit").bootstrap_draws(), result.bootstrap_draws())


DAYS = np.arange(30)


def growth(theta):
    top, rate, middle = np.asarray(theta, float).T[..., None]
    return np.random.poisson(top / (1 + np.exp(-rate * (DAYS - middle))))


def test_one_curve_with_no_structure():
    x = observe(truth=(80, 0.3, 14), simulator=growth)[0]
    with quietly():
        result = inference(box([10, 0.05, 0], [500, 1, 30]), growth, None).fit(x, seed=0, num_simulations=20_000)
    exact = maximise(
        lambda top, rate, middle: stats.poisson.logpmf(x, top / (1 + np.exp(-rate * (DAYS - middle)))).sum(),
        [80, 0.3, 14],
    )
    assert_close(result, *exact, 0.3, 0.2)
    assert result.goodness_of_fit().p_value > 0.05


def test_the_score_interval_of_one_count_is_exact():
    with quietly():
        result = inference(box([0.01], [30]), torch.poisson, None).fit([2.0], seed=0, num_simulations=20_000)
    assert float(result.theta) == pytest.approx(2, abs=0.6)  # Its standard error is 1.4.
    assert result.confidence_intervals(method="score")[0].tolist() == pytest.approx(
        [0.335, 6.608], rel=0.15
    )  # By mid-p.


def test_rows_that_look_like_series_draw_a_hint():
    with pytest.warns(ScoreMatchWarning, match='structure="series"'):  # Rows short enough to be fitted soundly.
        inference(simulator=lambda theta: autoregression(theta)[:, :20], structure=None).fit(
            observe(50)[:, :20], seed=0, num_simulations=20_000
        )


def test_a_structure_needs_steps():
    with pytest.raises(ValueError, match="needs its steps along the first axis"):
        inference(box([0.1], [5]), torch.poisson).fit(np.arange(50))
    with pytest.raises(ValueError, match="'series', 'set'"):
        inference(structure="time")
