"""Dependent data, against exact likelihoods and robust standard errors."""

import numpy as np
import pandas as pd
import pytest
import torch
from models import assert_accurate, assert_found, in_box, rng
from regressions import model_fit, quietly
from scipy import stats
from statsmodels.tsa.arima.model import ARIMA

from sbi_scorematch import Estimate, ScoreMatchWarning, StructuredScoreInference
from sbi_scorematch.features.series import SeriesFeatures

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")

WIDENED = "widened beyond the model's variance"


def autoregression(theta, rng, steps=50):
    mean, rate, sd = np.asarray(theta, float).T
    x = rng.standard_normal((steps, len(sd))) * sd
    x[0] /= np.sqrt(1 - rate**2)
    for t in range(1, steps):
        x[t] += rate * x[t - 1]
    return (mean + x).T


def series_model(steps=50):
    return in_box(
        lambda theta, rng: autoregression(theta, rng, steps), [-5, -0.95, 0.1], [5, 0.95, 5], structure="series"
    )


def series_likelihood(x):
    """By statsmodels' Kalman filter, which skips gaps."""
    model = ARIMA(x, order=(1, 0, 0))
    return lambda mean, rate, sd: model.loglike(np.array([mean, rate, sd**2]))


TRUTH = [1, 0.6, 1.5]
SERIES, OTHER = autoregression([TRUTH] * 2, rng())


@pytest.fixture(scope="module")
def inference():
    return series_model()


@pytest.fixture(scope="module")
def result(inference):
    with quietly():
        return inference.fit(SERIES, seed=0, num_simulations=4000)


@pytest.fixture(scope="module")
def from_stored_series(inference, result, tmp_path_factory):
    path = tmp_path_factory.mktemp("series") / "inference"
    inference.save(path)
    loaded = StructuredScoreInference.load(path, simulator=inference.simulator)
    return loaded.build_estimator().estimate(OTHER)


def test_one_series(result):
    exact, errors = model_fit(series_likelihood(SERIES), TRUTH)
    assert_found(result, exact, errors)  # How close so short a series comes is for the panel to say.
    assert result.num_observations == 1
    widths = result.confidence_intervals(method="bootstrap").diff()[:, 0].numpy() / (3.92 * errors)
    assert ((widths > 0.5) & (widths < 3.5)).all()  # Its far roots also feel the noise of the score's curvature.
    with pytest.warns(ScoreMatchWarning, match="outer_product variance is not valid.*too few"):
        result.standard_errors("outer_product")


def test_stored_series_serve_another_series(from_stored_series):
    exact, errors = model_fit(series_likelihood(OTHER), TRUTH)
    assert np.abs((from_stored_series.theta.numpy() - exact) / errors).max() < 2.5
    # The rows lie around the first series' estimate, and may be too few around this one.
    is_sharp = (from_stored_series.standard_errors().numpy() < 3 * errors).all()
    assert is_sharp or from_stored_series.diagnostics.warnings


def test_coverage_over_whole_series(result):
    assert result.check_coverage(200).summary()["coverage"].groupby("method").mean().between(0.88, 0.995).all()


def test_the_test_of_fit_sees_the_wrong_dependence(result, from_stored_series):
    # A right model fails the test now and then, but not on two series.
    assert max(each.goodness_of_fit().p_value for each in (result, from_stored_series)) > 0.005
    x = rng().normal(np.tile([1, 1, -1, -1], 10), 0.2)  # No correlation at lag 1, and nearly all at lag 2.
    assert series_model(40).fit(x, seed=0, num_simulations=1200).goodness_of_fit().p_value < 0.01


def test_the_plot_of_a_series(result):
    trace, values, _ = result.plot_series()
    assert trace.lines[-1].get_ydata() == pytest.approx(SERIES)
    centred = SERIES - SERIES.mean()
    assert values.lines[0].get_ydata()[0] == pytest.approx(centred[1:] @ centred[:-1] / (centred @ centred), abs=0.02)


def test_the_plot_numbers_series_as_the_user_did():
    x = autoregression(np.tile([0, 0.5, 1], (4, 1)), rng(), 8)
    result = series_model(8).fit(x, weights=[3, 0, 1, 1], num_simulations=3000, seed=0)
    assert result.plot_series(index=2)[0].lines[-1].get_ydata() == pytest.approx(x[2])
    with pytest.raises(ValueError, match="no series number 1"):
        result.plot_series(index=1)


def test_files_of_a_series(result, tmp_path):
    result.save(tmp_path / "fit")
    loaded = Estimate.load(tmp_path / "fit")
    assert repr(loaded) == repr(result)
    assert torch.equal(loaded.bootstrap_draws(), result.bootstrap_draws())


def test_series_of_unequal_length_with_gaps_and_a_formula():
    dose = np.linspace(0, 2, 6)
    x = autoregression(np.column_stack([2 * dose - 1, np.full(6, 0.6), np.ones(6)]), rng(), 24)
    x[0, 8:12] = np.nan
    ragged = [row[:length] for row, length in zip(x, [24, 12, 16, 24, 20, 10], strict=True)]
    likelihoods = [series_likelihood(row) for row in ragged]

    def log_likelihood(intercept, slope, rate, sd):
        return sum(own(mean, rate, sd) for own, mean in zip(likelihoods, intercept + slope * dose, strict=True))

    options = {"covariates": pd.DataFrame({"dose": dose}), "formulas": {"theta_1": "dose"}, "missing": "ignore"}
    result = series_model(24).fit(ragged, seed=0, num_simulations=8000, **options)
    assert_found(result, *model_fit(log_likelihood, [-1, 2, 0.6, 1]))


def test_a_series_of_two_columns():
    def coupled(theta, rng):
        own, cross = np.asarray(theta, float).T
        x = rng.standard_normal((25, 2, len(own)))
        for t in range(1, 25):
            x[t] += own * x[t - 1] + cross * x[t - 1, ::-1] * [[0], [1]]
        return x.transpose(2, 0, 1)

    x = coupled([[0.3, 1]], rng())[0]
    inputs = np.column_stack([x[:-1].ravel(), (x[:-1, ::-1] * [0, 1]).ravel()])
    exact = np.linalg.lstsq(inputs, x[1:].ravel(), rcond=None)[0]
    result = in_box(coupled, [-0.9, -2], [0.9, 2], structure="series").fit(x, seed=0, num_simulations=4000)
    assert_found(result, exact, np.linalg.inv(inputs.T @ inputs).diagonal() ** 0.5)


def test_sets_that_share_a_random_effect(tmp_path):
    def subjects(theta, rng):
        mean, between, within = np.asarray(theta, float).T[..., None]
        return rng.normal(rng.normal(mean, between), within, (len(mean), 12))

    x = subjects(np.tile([1, 1.2, 0.8], (30, 1)), rng())
    counts = rng(1).integers(4, 13, 30)
    x[np.arange(12) >= counts[:, None]] = np.nan

    def log_likelihood(mean, between, within):
        scatter = -(counts - 1) * np.log(within) - counts * np.nanvar(x, 1) / (2 * within**2)
        return (scatter + stats.norm.logpdf(np.nanmean(x, 1), mean, np.hypot(between, within / counts**0.5))).sum()

    inference = in_box(subjects, [-5, 0.05, 0.1], [5, 4, 4], structure="set")
    result = inference.fit(x, missing="ignore", seed=0, num_simulations=20_000)
    assert_found(result, *model_fit(log_likelihood, [1, 1.2, 0.8]))
    result.save(tmp_path / "fit")
    assert torch.equal(Estimate.load(tmp_path / "fit").bootstrap_draws(), result.bootstrap_draws())


def test_the_score_interval_of_one_count_is_exact():
    result = in_box(torch.poisson, [0.01], [30]).fit([2.0], seed=0, num_simulations=20_000)
    assert_found(result, [2], [2**0.5])
    lower, upper = result.confidence_intervals(method="score")[0].tolist()
    assert lower == pytest.approx(0.335, abs=0.2)  # By mid-p. Wald's interval is from -0.8 to 4.8.
    assert upper == pytest.approx(6.608, abs=1.2)


def test_a_structure_needs_steps():
    with pytest.raises(ValueError, match="needs its steps along the first axis"):
        in_box(torch.poisson, [0.1], [5], structure="series").fit(np.arange(50))
    with pytest.raises(ValueError, match="'series', 'set'"):
        in_box(torch.poisson, [0.1], [5], structure="time")


@pytest.mark.parametrize("gap", [0, 30])
def test_heavier_tails_than_the_models_widen_every_robust_construction(gap, tmp_path):
    def white_noise(theta, rng):
        return np.asarray(theta) * rng.standard_normal((len(theta), 120 + gap))

    x = rng().normal(0, 0.5, 120)
    x[5::20] = [3, -3] * 3
    robust = np.square(x).std() / (2 * x.std() * 120**0.5)  # The model's own error is 0.45 of it.
    inference = in_box(white_noise, [0.1], [5], structure="series")
    result = inference.fit(np.insert(x, 60, np.full(gap, np.nan)), missing="ignore", seed=0, num_simulations=1500)
    assert WIDENED in repr(result)
    result.save(tmp_path / "fit")
    errors = [
        result.standard_errors(),
        result.standard_errors("sandwich"),
        Estimate.load(tmp_path / "fit").standard_errors("bootstrap"),
    ]
    assert all(0.62 < error.item() / robust < 2.5 for error in errors), (errors, robust)
    if not gap:
        assert result.confidence_intervals(method="score").diff() > 0.55 * 3.92 * robust
    with pytest.warns(ScoreMatchWarning, match="curvature variance is not valid"):
        assert result.standard_errors("curvature") < 0.8 * result.standard_errors()


def trials(theta, rng):
    return rng.normal(theta, size=(len(theta), 9))


def sets_with_means(means):
    """Sets of 9 trials with exactly these means. The model gives a set's mean a deviation of 1/3."""
    noise = trials(np.zeros((len(means), 1)), rng())
    return means[:, None] + noise - noise.mean(1, keepdims=True)


@pytest.mark.parametrize(("scatter", "note"), [(0.25, "from the model's variance"), (0.6, WIDENED)])
def test_a_few_sets_get_the_larger_of_the_models_variance_and_their_own(scatter, note):
    x = sets_with_means(scatter * np.tile([-1, 1], 9))
    result = in_box(trials, [-5], [5], structure="set").fit(x, seed=0, num_simulations=20_000)
    assert note in repr(result)
    assert 0.75 < result.standard_errors().item() / (max(scatter, 1 / 3) / 18**0.5) < 1.6


def test_the_bootstrap_of_a_few_sets_from_stored_rows_has_the_models_variance():
    theta = rng().uniform(-3, 3, (6000, 1))
    inference = in_box(None, [-3], [3], structure="set")
    inference.append_simulations(theta, trials(theta, rng(1))).train(seed=0, max_num_epochs=1)
    dose = np.array([-1.0, -0.5, 0.5, 1])
    x = sets_with_means(dose)  # Their own scatter about the line is zero.
    result = inference.build_estimator().estimate(x, covariates={"dose": dose}, formulas={"theta_1": "dose"})
    assert result.standard_errors("bootstrap").numpy() == pytest.approx([1 / 3 / 2, 1 / 3 / 2.5**0.5], rel=0.35)


def test_the_steps_of_a_series_add_up_to_its_features():
    x = torch.from_numpy(autoregression([TRUTH] * 50, rng(), 80))
    x[:10, 20:30] = torch.nan
    features = SeriesFeatures.fit(x, 40)
    weights = torch.from_numpy(rng(1).standard_normal((len(features.products), 3)))
    torch.testing.assert_close(features.steps(x, weights).sum(1), features(x).double() @ weights, atol=1e-3, rtol=1e-4)


def test_a_default_fit_stops_early_and_the_same_line_adds_nothing(tmp_path):
    x = sets_with_means(np.array([0.3, 0.9, 0.6]))
    options = {"seed": 0, "checkpoint": tmp_path / "run", "resume": True}
    first, again = (in_box(trials, [-5], [5], structure="set").fit(x, **options) for _ in range(2))
    assert_accurate(first, [0.6], [1 / 27**0.5])
    assert first.num_simulations < 21_000
    assert again.num_simulations < 22_000
