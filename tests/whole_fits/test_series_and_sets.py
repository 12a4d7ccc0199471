"""Whole fits of dependent data, against exact likelihoods."""

import numpy as np
import pandas as pd
import pytest
from exact_results import evenly
from models import assert_accurate, assert_found, in_box, rng
from regressions import model_fit
from scipy import stats
from series import TRUTH, autoregression, series_likelihood, series_model, sets_with_means, trials

from sbi_scorematch import Estimate, ScoreMatchWarning

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")

WIDENED = "widened beyond the model's variance"


def test_one_series():
    x = autoregression([TRUTH], rng(), 80)[0]
    result = series_model(80).fit(x, seed=0, num_simulations=8000)
    assert result.num_observations == 1
    assert_found(result, *model_fit(series_likelihood(x), TRUTH))
    assert result.check_coverage(400).summary()["coverage"].groupby("method").mean().between(0.88, 0.995).all()


def test_series_of_unequal_length_with_gaps_and_a_formula():
    dose = np.linspace(0, 2, 6)
    x = autoregression(np.column_stack([2 * dose - 1, np.full(6, 0.6), np.ones(6)]), rng(), 24)
    x[0, 8:12] = np.nan
    ragged = [row[:length] for row, length in zip(x, [24, 12, 16, 24, 20, 10], strict=True)]
    likelihoods = [series_likelihood(row) for row in ragged]

    def log_likelihood(intercept, slope, rate, sd):
        return sum(own(mean, rate, sd) for own, mean in zip(likelihoods, intercept + slope * dose, strict=True))

    options = {"covariates": pd.DataFrame({"dose": dose}), "formulas": {"theta_1": "dose"}, "missing": "ignore"}
    result = series_model(24).fit(ragged, seed=0, num_simulations=16_000, **options)
    assert_found(result, *model_fit(log_likelihood, [-1, 2, 0.6, 1]))


def test_a_series_of_two_columns_with_a_covariate_at_each_step():
    def driven(theta, covariates, rng):
        effect, cross = np.asarray(theta, float).T[..., None]
        first = rng.normal(effect * np.asarray(covariates["dose"]))
        return np.stack([first, rng.normal(cross * np.pad(first[:, :-1], [(0, 0), (1, 0)]))], 2)

    dose = rng().permutation(evenly(stats.norm, 25))
    x = driven([[1, 0.8]], {"dose": dose[None]}, rng(1))[0]
    inference = in_box(driven, [-2, -2], [2, 2], structure="series")
    result = inference.fit(x, covariates=pd.DataFrame({"dose": dose}), seed=0, num_simulations=8000)
    squares = np.array([dose @ dose, x[:-1, 0] @ x[:-1, 0]])
    assert_found(result, np.array([dose @ x[:, 0], x[:-1, 0] @ x[1:, 1]]) / squares, squares**-0.5)


def test_sets_of_unequal_size_that_share_a_random_effect():
    def subjects(theta, rng):
        mean, between, within = np.asarray(theta, float).T[..., None]
        return rng.normal(rng.normal(mean, between), within, (len(mean), 12))

    x = rng().normal(evenly(stats.norm(1, 1.2), 30)[:, None], 0.8, (30, 12))
    counts = np.tile([4, 8, 12], 10)
    x[np.arange(12) >= counts[:, None]] = np.nan

    def log_likelihood(mean, between, within):
        scatter = -(counts - 1) * np.log(within) - counts * np.nanvar(x, 1) / (2 * within**2)
        return (scatter + stats.norm.logpdf(np.nanmean(x, 1), mean, np.hypot(between, within / counts**0.5))).sum()

    inference = in_box(subjects, [-5, 0.05, 0.1], [5, 4, 4], structure="set")
    result = inference.fit(x, missing="ignore", seed=0, num_simulations=30_000)
    assert_found(result, *model_fit(log_likelihood, [1, 1.2, 0.8]))


def test_a_default_fit_stops_early_and_the_same_line_adds_nothing(tmp_path):
    x = sets_with_means(np.array([0.3, 0.9, 0.6]))
    options = {"seed": 0, "checkpoint": tmp_path / "run", "resume": True}
    first, again = (in_box(trials, [-5], [5], structure="set").fit(x, **options) for _ in range(2))
    assert_accurate(first, [0.6], [1 / 27**0.5])
    assert first.num_simulations < 21_000
    assert again.num_simulations < 22_000


def test_heavier_tails_than_the_models_widen_the_errors(tmp_path):
    def white_noise(theta, rng):
        return np.asarray(theta) * rng.standard_normal((len(theta), 130))

    x = rng().permutation(evenly(stats.norm(0, 0.5), 120))
    x[5::20] = [3, -3] * 3
    robust = np.square(x).std() / (2 * x.std() * 120**0.5)  # The model's own error is 0.45 of it.
    inference = in_box(white_noise, [0.1], [5], structure="series")
    result = inference.fit(np.insert(x, 60, np.full(10, np.nan)), missing="ignore", seed=0, num_simulations=4000)
    assert WIDENED in repr(result)
    result.save(tmp_path / "fit")
    errors = [
        result.standard_errors(),
        result.standard_errors("sandwich"),
        Estimate.load(tmp_path / "fit").standard_errors("bootstrap"),
    ]
    assert all(0.62 < error.item() / robust < 2.5 for error in errors), (errors, robust)
    with pytest.warns(ScoreMatchWarning, match="curvature variance is not valid"):
        assert result.standard_errors("curvature") < 0.8 * result.standard_errors()


@pytest.mark.parametrize(("scatter", "note"), [(0.1, "from the model's variance"), (0.6, WIDENED)])
def test_a_few_sets_get_the_larger_of_the_models_variance_and_their_own(scatter, note):
    x = sets_with_means(scatter * np.tile([-1, 1], 9))
    result = in_box(trials, [-5], [5], structure="set").fit(x, seed=0, num_simulations=20_000)
    assert note in repr(result)
    assert 0.7 < result.standard_errors("sandwich").item() / (max(scatter, 1 / 3) / 18**0.5) < 1.6
