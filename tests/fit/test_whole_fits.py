"""One whole fit of each kind against its exact MLE. Only a fault breaks a margin here; the panel measures accuracy.

Series, sets, stored rows, a regression with a link and a simplex have theirs beside the tests that share them.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from exact_results import evenly
from models import NORMAL, SHIFT, Task, assert_accurate, assert_found, fit, in_box, inference_for, normal_mle, rng
from regressions import exact_fit, fit_line, model_fit
from scipy import signal, stats
from torch.distributions import Gamma, HalfNormal, Normal

from sbi_scorematch import FitConfig, ScoreMatchWarning, StructuredScoreInference, TrainingConfig

pytestmark = pytest.mark.filterwarnings("error::sbi_scorematch.ScoreMatchWarning")


def test_plain_rows(normal_result, normal_data):
    assert_accurate(normal_result, *normal_mle(normal_data))
    assert normal_result.converged
    assert normal_result.theta.dtype == torch.float64


def test_a_prior_thousands_of_times_too_wide():
    def simulator(theta):
        return theta[:, :1] + theta[:, 1:] * torch.randn(len(theta), 1)

    task = Task("wide", [Normal(0.0, 10.0), HalfNormal(10.0)], simulator, [3, 0.005], 100)
    x = task.observe(1)
    result = fit(task, x, num_simulations=None)
    assert_accurate(result.transform(lambda theta: [theta[0], theta[1].log()]), *normal_mle(x))


def test_a_table_of_frequencies_near_the_bound_of_the_prior():
    values = np.arange(4)
    counts = np.array([222, 67, 10, 1])
    inference = StructuredScoreInference(Gamma(0.5, 0.1), simulator=torch.poisson, show_progress_bars=False)
    result = inference.fit(values, weights=counts, seed=0)
    assert 290_000 < result.num_simulations <= 300_000  # By default, 1,000 for each observation.
    assert_accurate(result, [0.3], [(0.3 / 300) ** 0.5])


def test_heavy_tails_although_most_of_the_prior_is_nearly_normal():
    x = rng().permutation(stats.t.ppf((np.arange(500) + 0.5) / 500, 3, 1, 0.7))
    inference = in_box(lambda theta, rng: stats.t.rvs(*theta.T, random_state=rng), [1, -5, 0.1], [30, 5, 5])
    result = inference.fit(x, seed=0, num_simulations=150_000)
    assert_accurate(result, *exact_fit(lambda theta: stats.t.logpdf(x, *theta), [3, 1, 0.7]), factor=1.6)


def test_a_simulator_that_reads_covariates_from_a_table_that_holds_the_outcome():
    def censored(theta, covariates, rng):
        time = rng.exponential(1 / theta[:, 0])
        end = covariates["end"].to_numpy()
        return np.column_stack([np.minimum(time, end), time < end])

    # Every follow-up has the same quantiles of times, so that the sandwich and the model agree.
    grid = itertools.product(np.linspace(0.5, 6, 10), {"a": 0.3, "b": 0.6}.items(), evenly(stats.expon, 10))
    rows = [(end, arm, min(time / rate, end), float(time / rate < end)) for end, (arm, rate), time in grid]
    table = pd.DataFrame(rows, columns=["end", "arm", "time", "event"]).sample(frac=1, random_state=rng())
    inference = in_box(censored, [0.01], [5], parameter_names=["rate"])
    options = {"covariates": table, "formulas": {"rate": "C(arm)"}, "links": {"rate": "log"}}
    result = inference.fit(table[["time", "event"]].to_numpy(), seed=0, num_simulations=30_000, **options)

    def log_densities(b):
        log_rate = b[0] + b[1] * (table.arm == "b")
        return table.event * log_rate - np.exp(log_rate) * table.time

    assert_accurate(result, *exact_fit(log_densities, [-1, 0.7]))


def test_values_that_are_missing_at_random():
    def pair(theta, rng):
        first = rng.standard_normal(len(theta))
        return np.asarray(theta) + np.column_stack([first, rng.normal(0.8 * first, 0.6)])

    x = pair(np.tile([1.0, -1.0], (300, 1)), rng())
    x[(x[:, 0] > 1) & (rng(1).random(300) < 0.8), 1] = np.nan
    x[:30, 0] = np.where(np.isnan(x[:30, 1]), x[:30, 0], np.nan)

    def log_densities(means):
        first, second = (x - means).T
        alone = stats.norm.logpdf(second)
        given = np.where(np.isnan(first), alone, stats.norm.logpdf(second, 0.8 * first, 0.6))
        return np.nan_to_num(stats.norm.logpdf(first)) + np.nan_to_num(given)

    exact, errors = exact_fit(log_densities, [1, -1])
    assert abs(np.nanmean(x[:, 1]) - exact[1]) > 3 * errors[1]  # What dropping the gaps would give.
    result = in_box(pair, [-5, -5], [5, 5]).fit(x, missing="ignore", seed=0)
    assert_accurate(result, exact, errors, distance=1.5)


def test_clusters_make_every_robust_construction_robust():
    site = rng().permutation(400) // 5
    x = np.linspace(-1.5, 1.5, 4)[site % 4]
    effects = stats.norm.ppf((site // 4 + 0.5) / 20)  # The same normal quantiles at each x.
    y = rng(1).normal(1 + 2 * x + effects, 0.5)
    table = pd.DataFrame({"x": x, "y": y, "site": [f"site {number}" for number in site]})
    exact = smf.ols("y ~ x", table).fit(cov_type="cluster", cov_kwds={"groups": site})
    result = fit_line(table, clusters=table.site, num_simulations=60_000)
    assert_accurate(result, exact.params, exact.bse)  # Without the clusters, the errors are half as long.
    assert "80 clusters" in repr(result)
    for method in ("bootstrap", "score"):
        widths = result.confidence_intervals(method=method).diff()[:2, 0].numpy()
        assert widths == pytest.approx(3.92 * exact.bse, rel=0.3)
    two_errors_off = float(result.theta[0] + 2 * exact.bse.iloc[0])
    assert result.test({"mean_Intercept": two_errors_off}).statistic == pytest.approx(4, rel=0.6)
    with pytest.warns(ScoreMatchWarning, match="curvature variance is not valid.*independent"):
        result.standard_errors("curvature")


@pytest.mark.parametrize("lags", [8, "auto"])
def test_lags_agree_with_newey_and_west(lags):
    x = signal.lfilter([0.8], [1, -0.6], rng().standard_normal(2000))
    exact = sm.OLS(x, np.ones(2000)).fit(cov_type="HAC", cov_kwds={"maxlags": 15 if lags == "auto" else lags})
    result = fit(SHIFT, x, lags=lags, num_simulations=50_000)
    assert_accurate(result, exact.params, exact.bse)  # Without lags, the error is half as long.


def test_both_axes_of_a_spot_in_an_image():
    rows, columns = np.mgrid[:7, :7]

    def mean(theta):
        row, column = np.asarray(theta, float).T[..., None, None]
        return np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 4.5)

    x = rng().normal(mean(np.tile([2.3, 3.6], (30, 1))), 0.3)
    inference = in_box(lambda theta, rng: rng.normal(mean(theta), 0.3), [1, 1], [5, 5])
    result = inference.fit(x, seed=0, num_simulations=15_000)
    exact = model_fit(lambda *place: stats.norm.logpdf(x, mean(place), 0.3).sum(), [2.3, 3.6])
    assert_accurate(result, *exact, distance=1.2, factor=1.6)  # The errors rest on 30 images.


def test_one_curve_with_no_structure():
    def mean(top, rate, middle):
        return top / (1 + np.exp(-rate * (np.arange(0, 30, 3) - middle)))

    x = rng().poisson(mean(80, 0.3, 14))
    inference = in_box(
        lambda theta, rng: rng.poisson(mean(*np.asarray(theta, float).T[..., None])), [10, 0.05, 0], [500, 1, 30]
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A second, distant root")  # Rough steps may stop on a ridge.
        result = inference.fit(x, seed=0, num_simulations=10_000)
    assert_found(result, *model_fit(lambda *theta: stats.poisson.logpmf(x, mean(*theta)).sum(), [80, 0.3, 14]))


def test_the_papers_two_tables_without_pilot_or_centring():
    x = NORMAL.observe(0, 100)
    training = TrainingConfig(curvature_penalty=0.1, debias_curvature_penalty=0.1, rows_per_group=0)
    config = FitConfig(0, 0.5, 0, grouped_share=0.6, group_size=50, training=training)
    result = inference_for(NORMAL).fit(x, seed=0, num_simulations=80_000, num_rounds=2, config=config)
    mle, _ = normal_mle(x)
    errors = exact_fit(lambda theta: stats.norm.logpdf(x[:, 0].double(), theta[0], np.exp(theta[1])), mle)[1]
    assert_accurate(result, mle, errors, distance=0.9, factor=1.9)  # Nothing centres the network.
    assert result.diagnostics.simulation_share.max() == 0


def test_a_pyro_logistic_regression_as_for_nuts():
    def model(x, y):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 3).to_event(1))
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)

    x = torch.randn(300, 2)
    y = torch.bernoulli((x @ torch.tensor([1.0, -0.5])).sigmoid())
    exact = sm.Logit(y.numpy(), x.numpy()).fit(disp=0, cov_type="HC0")
    inference = StructuredScoreInference.from_pyro(model, (x, y), show_progress_bars=False)
    assert_accurate(inference.fit(seed=0, num_simulations=40_000), exact.params, exact.bse)


def test_a_shape_whose_prior_is_mostly_a_plateau():
    def counts(theta, rng):
        return rng.negative_binomial(theta[:, 0], theta[:, 0] / (theta[:, 0] + 5))

    x = stats.nbinom.ppf((np.arange(200) + 0.5) / 200, 2, 2 / 7)
    result = in_box(counts, [0.05], [2000]).fit(x, seed=0, num_simulations=20_000)
    assert_found(result, *model_fit(lambda shape: stats.nbinom.logpmf(x, shape, shape / (shape + 5)).sum(), [2]))
