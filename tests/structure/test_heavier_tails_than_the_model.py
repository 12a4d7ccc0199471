"""A few series or sets whose scores vary more than the model's, against robust standard errors."""

import numpy as np
import pandas as pd
import pytest
import torch
from models import box, rng
from regressions import quietly
from scipy import signal
from statsmodels.tsa.arima.model import ARIMA

from sbi_scorematch import Estimate, ScoreMatchWarning, StructuredScoreInference
from sbi_scorematch.features.series import SeriesFeatures

STEPS, WIDENED = 1000, "widened beyond the model's variance"


def autoregression(theta):
    rate, sd = np.asarray(theta, float).T
    x = np.random.randn(STEPS, len(sd)) * sd
    x[0] /= np.sqrt(1 - rate**2)
    for t in range(1, STEPS):
        x[t] += rate * x[t - 1]
    return x.T


def fit(x, **options):
    inference = StructuredScoreInference(
        box([-0.95, 0.1], [0.95, 5]), simulator=autoregression, structure="series", show_progress_bars=False
    )
    return inference.fit(x, seed=0, num_simulations=2000, **options)


def observe(noise):
    return signal.lfilter([1], [1, -0.6], noise)


def exact_errors(x, kind):
    """Of the rate and the deviation. statsmodels fits the variance."""
    exact = ARIMA(x, order=(1, 0, 0), trend="n").fit(cov_type=kind)
    return exact.bse / [1, 2 * exact.params[1] ** 0.5]


def assert_robust(errors, x):
    """The model's own errors are 0.6 of these. On 2,000 simulations, the simulations' noise adds up to a half."""
    ratios = np.asarray(errors) / exact_errors(x, "robust")
    assert ((ratios > 0.85) & (ratios < 2)).all(), ratios


@pytest.fixture(scope="module")
def heavy():
    x = observe(rng().laplace(size=STEPS))
    return x, fit(x)


@pytest.mark.parametrize("method", ["adaptive", "sandwich", "bootstrap"])
def test_heavy_tails_get_robust_errors(heavy, method):
    x, result = heavy
    assert exact_errors(x, "robust")[1] > 1.5 * exact_errors(x, "oim")[1]
    assert_robust(result.standard_errors(method), x)


def test_the_result_says_which_errors_trust_the_model(heavy):
    x, result = heavy
    assert WIDENED in repr(result)
    with pytest.warns(ScoreMatchWarning, match="curvature variance is not valid"):
        errors = result.standard_errors("curvature").numpy()
    assert errors == pytest.approx(exact_errors(x, "oim"), rel=0.5)  # The simulations' noise, as in `assert_robust`.
    assert errors[1] < 0.85 * result.standard_errors()[1]


def test_score_intervals_are_widened_too(heavy):
    x, result = heavy
    assert_robust(result.confidence_intervals(method="score").diff()[:, 0] / 3.92, x)


def test_a_file_keeps_the_wider_errors(heavy, tmp_path):
    x, result = heavy
    result.save(tmp_path / "fit")
    assert_robust(Estimate.load(tmp_path / "fit").bootstrap_draws().std(0), x)


def test_heavy_tails_with_gaps():
    x = observe(rng(1).laplace(size=STEPS))
    x[300:500] = np.nan
    result = fit(x, missing="ignore")
    assert WIDENED in repr(result)
    assert_robust(result.standard_errors(), x)


def test_the_right_model_keeps_its_own_variance():
    x = observe(rng().standard_normal(STEPS))
    with quietly():
        result = fit(x)
    assert result.standard_errors().numpy() == pytest.approx(exact_errors(x, "oim"), rel=0.15)


def test_sets_whose_means_vary_more_than_the_model_allows():
    def trials(theta):
        return np.random.normal(np.asarray(theta, float), 1, (len(theta), 40))

    x = rng().normal(rng(1).normal(0, 0.3, (18, 1)), 1, (18, 40))
    inference = StructuredScoreInference(box([-5], [5]), simulator=trials, structure="set", show_progress_bars=False)
    result = inference.fit(x, seed=0, num_simulations=10_000)
    assert WIDENED in repr(result)
    assert float(result.standard_errors()) == pytest.approx(x.mean(1).std(ddof=1) / 18**0.5, rel=0.2)


def test_the_steps_of_a_series_add_up_to_its_features():
    x = torch.from_numpy(observe(rng().standard_normal((50, 80))))
    x[:10, 20:30] = torch.nan
    features = SeriesFeatures.fit(x, 40)
    weights = torch.from_numpy(rng(1).standard_normal((len(features.products), 3)))
    torch.testing.assert_close(features.steps(x, weights).sum(1), features(x).double() @ weights, atol=1e-4, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_the_bootstrap_of_a_few_sets_from_stored_rows_has_the_models_variance():
    def trials(theta):
        return np.random.normal(np.asarray(theta, float), 1, (len(theta), 25))

    np.random.seed(0)
    theta, dose = torch.from_numpy(rng().uniform(-3, 3, (20_000, 1))), np.array([-1.0, -0.5, 0.5, 1])
    inference = StructuredScoreInference(box([-3], [3]), structure="set", show_progress_bars=False)
    inference.append_simulations(theta, trials(theta)).train(seed=0)
    result = inference.build_estimator().estimate(
        trials(dose[:, None]), covariates=pd.DataFrame({"dose": dose}), formulas={"theta_1": "dose"}
    )
    assert result.standard_errors("bootstrap").numpy() == pytest.approx([0.2 / 2, 0.2 / 2.5**0.5], rel=0.2)
