"""Whole fits of plain rows, against their exact MLEs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from exact_results import evenly
from models import (
    NORMAL,
    SHIFT,
    Task,
    assert_accurate,
    box,
    fit,
    in_box,
    inference_for,
    normal_mle,
    normal_simulator,
    rng,
    shift_simulator,
)
from regressions import exact_fit, model_fit
from scipy import signal, stats
from torch.distributions import Gamma, Normal

from sbi_scorematch import FitConfig, ScoreMatchWarning, StructuredScoreInference, TrainingConfig

pytestmark = pytest.mark.filterwarnings("error::sbi_scorematch.ScoreMatchWarning")


def test_plain_rows(normal_result, normal_data):
    assert_accurate(normal_result, *normal_mle(normal_data))
    assert normal_result.converged
    assert normal_result.theta.dtype == torch.float64
    diagnostics = normal_result.diagnostics
    assert all(verdict in str(diagnostics) for verdict in ("converged", "Model:", "score: good", "error: negligible"))
    assert diagnostics.mean_residual.abs().max() < 0.1
    assert 0 < diagnostics.curvature_residual < 0.25


def test_a_table_of_frequencies_near_the_bound_of_the_prior():
    values = np.arange(4)
    counts = np.array([222, 67, 10, 1])
    inference = StructuredScoreInference(Gamma(0.5, 0.1), simulator=torch.poisson, show_progress_bars=False)
    result = inference.fit(values, weights=counts, seed=0)
    assert 290_000 < result.num_simulations <= 300_000  # By default, 1,000 for each observation.
    assert_accurate(result, [0.3], [(0.3 / 300) ** 0.5])


def test_the_prior_does_not_enter_the_estimate():
    task = Task("far", Normal(0.0, 1.0), shift_simulator, [6.0], 4)
    result = fit(task, evenly(stats.norm(6), 4))
    assert_accurate(result, [6], [0.5])  # The posterior's mean is 4.8.


def test_extreme_scales_and_a_column_that_is_constant_but_for_rounding():
    scales = torch.tensor([1e-6, 1e6])

    def simulator(theta):
        return torch.cat([theta + scales * torch.randn_like(theta), torch.full((len(theta), 1), 0.3)], 1)

    task = Task("scales", box([0, 0], [1e-5, 1e7]), simulator, [3e-6, 4e6], 200)
    columns = [rng(seed).permutation(evenly(stats.norm(3 * scale, scale), 200)) for seed, scale in enumerate(scales)]
    result = fit(task, np.column_stack([*columns, [0.3, 0.1 + 0.2] * 100]), num_simulations=60_000)
    assert_accurate(result, 3 * scales, scales / 200**0.5)


def test_a_start_leads_to_a_peak_that_the_search_would_miss():
    def means(place):
        """They respond only within a few thousandths of the prior."""
        return 4 * np.exp(-((np.asarray(place, float) - [60, 62]) ** 2) / 4)

    x = means(60.7) + np.column_stack([rng(seed).permutation(evenly(stats.norm, 100)) for seed in range(2)])
    inference = in_box(lambda theta, rng: rng.normal(means(theta)), [0], [2000])
    result = inference.fit(x, start={"theta_1": 62}, seed=0, num_simulations=50_000)
    assert_accurate(result, *model_fit(lambda place: stats.norm.logpdf(x, means(place)).sum(), [60.7]))


def test_values_that_are_missing_at_random():
    def pair(theta, rng):
        first = rng.standard_normal(len(theta))
        return np.asarray(theta) + np.column_stack([first, rng.normal(0.8 * first, 0.6)])

    first = evenly(stats.norm, 20).repeat(10)
    x = np.column_stack([1 + first, 0.8 * first + np.tile(evenly(stats.norm(-1, 0.6), 10), 20)])
    x[np.isin(np.arange(200) // 10, [11, 12, 14, 15, 16, 18, 19]), 1] = np.nan
    x = rng().permutation(x)

    def log_densities(means):
        first, second = (x - means).T
        return stats.norm.logpdf(first) + np.nan_to_num(stats.norm.logpdf(second, 0.8 * first, 0.6))

    exact, errors = exact_fit(log_densities, [1, -1])
    assert abs(np.nanmean(x[:, 1]) - exact[1]) > 4 * errors[1]  # What dropping the gaps would give.
    result = in_box(pair, [-5, -5], [5, 5]).fit(x, missing="ignore", seed=0, num_simulations=150_000)
    assert_accurate(result, exact, errors, distance=1.5)


def test_an_omitted_response_is_an_outcome():
    def omitting(theta, rng):
        time = rng.exponential(theta[:, 0])
        return np.where(time < 2, time, np.nan)

    x = pd.Series(rng().permutation(evenly(stats.expon(0, 1.5), 200)))
    x = x.where(x < 2)
    result = in_box(omitting, [0.1], [10]).fit(x, missing="outcome", seed=0, num_simulations=60_000)
    assert_accurate(result, [1.5], [1.5 / x.count() ** 0.5])  # The responses that were seen have a mean of 0.8.


def test_lags_that_the_fit_chooses_agree_with_newey_and_west():
    x = signal.lfilter([0.8], [1, -0.6], rng().standard_normal(2000))
    exact = sm.OLS(x, np.ones(2000)).fit(cov_type="HAC", cov_kwds={"maxlags": 18})
    result = fit(SHIFT, x, lags="auto", num_simulations=100_000)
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


def test_the_papers_two_tables_without_pilot_or_centring():
    x = rng().permutation(evenly(stats.norm(0.5, 1.2), 100))
    training = TrainingConfig(curvature_penalty=0.1, debias_curvature_penalty=0.1, rows_per_group=0)
    config = FitConfig(0, 0.5, 0, grouped_share=0.6, group_size=50, training=training)
    result = inference_for(NORMAL).fit(x, seed=0, num_simulations=80_000, num_rounds=2, config=config)
    assert_accurate(result, *normal_mle(x), distance=0.9, factor=1.9)  # Nothing centres the network.
    assert result.diagnostics.simulation_share.max() == 0


def test_a_small_budget_gives_wider_intervals_and_the_advised_one_mends_that():
    x = rng().permutation(evenly(stats.norm(1), 5000))
    inference = inference_for(SHIFT)
    with pytest.warns(ScoreMatchWarning, match="centred too coarsely.*resume=True"):
        small = inference.fit(x, seed=0, num_simulations=5000)
    least = (2 / 5000) ** 0.5  # If every simulation were made at the root.
    assert 0.85 * least < small.standard_errors() < 2 * least
    assert abs(small.theta - 1) < 5 * small.standard_errors()
    large = inference.fit(x, seed=0, num_simulations=small.diagnostics.recommended_simulations, resume=True)
    assert 0.015 < large.diagnostics.simulation_share < 0.05


def test_an_interrupted_fit_goes_on(normal_data):
    rows = []

    def simulator(theta):
        rows.append(len(theta))
        if sum(rows[:-1]) < 40_000 <= sum(rows):
            raise KeyboardInterrupt
        return normal_simulator(theta)

    inference = inference_for(NORMAL, simulator=simulator)
    with pytest.raises(KeyboardInterrupt):
        inference.fit(normal_data, seed=0, num_simulations=100_000)
    assert_accurate(inference.fit(normal_data, seed=0, resume=True), *normal_mle(normal_data))


def test_a_model_that_is_conditional_on_valid_rows():
    def simulator(theta):
        x = shift_simulator(theta)
        return x.where((x > 0) & (theta < 1.3), torch.nan)

    law = stats.truncnorm(-0.5, np.inf, 0.5)
    inference = inference_for(SHIFT, simulator=simulator)
    x = rng().permutation(evenly(law, 200))
    with pytest.warns(ScoreMatchWarning, match="conditional on validity"):
        result = inference.fit(x, seed=0, num_simulations=80_000, exclude_invalid_x=True)
    assert_accurate(result, [0.5], [(200 * law.var()) ** -0.5])  # The data's mean is 5 errors higher.
