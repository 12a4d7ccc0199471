"""Weights, clusters, lags and gaps."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from models import NORMAL, SHIFT, box, fit, inference_for, rng
from regressions import assert_close, fit_line, line_table, quietly
from scipy import optimize, signal, stats
from statsmodels.tools.numdiff import approx_hess

from sbi_scorematch import Estimate, ScoreMatchWarning, StructuredScoreInference


def test_weights_are_repeated_rows():
    table = line_table(150).assign(count=rng(1).integers(0, 4, 150))
    weighted = fit_line(table, weights="count", num_simulations=15_000, quiet=False)
    repeated = fit_line(table.loc[table.index.repeat(table["count"])], num_simulations=15_000, quiet=False)
    assert weighted.num_observations == table["count"].sum()
    torch.testing.assert_close(weighted.theta, repeated.theta)
    torch.testing.assert_close(weighted.covariance(), repeated.covariance())
    assert len(weighted.fitted_parameters()) == 150


def test_a_frequency_table_gives_its_mean():
    values, counts = np.arange(6), np.array([60, 130, 150, 90, 50, 20])
    inference = StructuredScoreInference(box([0.1], [10]), simulator=torch.poisson, show_progress_bars=False)
    with quietly():
        result = inference.fit(values, weights=counts, seed=0, num_simulations=30_000)
    rows = values.repeat(counts)
    assert_close(result, [rows.mean()], [rows.std() / len(rows) ** 0.5], 0.4, 0.15)


def clustered_table():
    random, site = rng(2), np.arange(600) // 10
    x = random.standard_normal(60)[site] + random.standard_normal(600)
    y = 1 + 2 * x + random.standard_normal(60)[site] + random.standard_normal(600)
    return pd.DataFrame({"x": x, "y": y, "site": [f"site {number}" for number in site]})


def test_clusters_make_every_robust_construction_robust():
    table = clustered_table().sample(frac=1, random_state=0)
    result = fit_line(table, clusters=table.site, num_simulations=100_000)
    exact = smf.ols("y ~ x", table).fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(table.site)[0]})
    assert_close(result, exact.params, exact.bse, 0.3, 0.15)
    assert result.standard_errors("bootstrap").numpy()[:2] == pytest.approx(exact.bse, rel=0.15)
    assert result.confidence_intervals(method="score").diff().numpy()[:2, 0] == pytest.approx(
        3.92 * exact.bse, rel=0.15
    )
    assert result.test({"mean_Intercept": float(result.theta[0] + exact.bse.iloc[0])}).statistic == pytest.approx(
        1, rel=0.3
    )
    assert result.goodness_of_fit().p_value > 0.01
    assert "60 clusters" in repr(result)
    with pytest.warns(ScoreMatchWarning, match="curvature variance is not valid.*independent"):
        result.standard_errors("curvature")


def persistent(size=800, rate=0.6):
    return signal.lfilter([(1 - rate**2) ** 0.5], [1, -rate], rng(3).standard_normal(size))


def test_lags_agree_with_newey_and_west():
    table = pd.DataFrame({"x": np.cos(np.arange(800) / 20)})
    table["y"] = 1 + 2 * table.x + persistent()
    exact = smf.ols("y ~ x", table).fit(cov_type="HAC", cov_kwds={"maxlags": 8})
    assert_close(fit_line(table, lags=8, num_simulations=100_000), exact.params, exact.bse, 0.3, 0.15)


def test_automatic_lags_find_the_long_run_variance():
    result = fit(SHIFT, persistent(3000), lags="auto", num_simulations=100_000)
    assert float(result.standard_errors()) == pytest.approx((1.6 / 0.4 / 3000) ** 0.5, rel=0.15)


@pytest.mark.parametrize("x", [persistent(), clustered_table().eval("y - 2 * x")])
def test_dependence_is_noticed(x):
    with pytest.warns(ScoreMatchWarning, match=r"autocorrelated.*lags=.*clusters="):
        inference_for(NORMAL).fit(x, seed=0, num_simulations=10_000)


@pytest.mark.parametrize(
    "arrange",
    [np.sort, lambda x: -np.sort(-x), lambda x: np.sort(x.reshape(8, -1)).ravel(), lambda x: x[np.abs(x).argsort()]],
)
def test_sorted_rows_are_not_taken_for_dependent_ones(arrange):
    assert fit(NORMAL, arrange(rng().standard_normal(400)), num_simulations=10_000).diagnostics.warnings == ()


def pair(theta):
    z = torch.randn(len(theta), 2)
    other = theta[:, 2] * z[:, 0] + (1 - theta[:, 2] ** 2).sqrt() * z[:, 1]
    return theta[:, :2] + torch.stack([z[:, 0], other], 1)


def test_values_that_are_missing_at_random():
    torch.manual_seed(0)
    x = pair(torch.tensor([1.0, -1.0, 0.7]).expand(500, 3)).double().numpy()
    x[(x[:, 0] > 1.2) & (rng().random(500) < 0.8), 1] = np.nan
    x[:40, 0] = np.where(np.isnan(x[:40, 1]), x[:40, 0], np.nan)

    def loss(b):
        centred = x - b[:2]
        known = ~np.isnan(x[:, 0])
        second = stats.norm.logpdf(centred[:, 1], b[2] * np.nan_to_num(centred[:, 0]), (1 - b[2] ** 2 * known) ** 0.5)
        return -np.nansum(stats.norm.logpdf(centred[:, 0])) - np.nansum(second)

    exact = optimize.minimize(loss, [1, -1, 0.7], method="Nelder-Mead").x
    errors = np.linalg.inv(approx_hess(exact, loss)).diagonal() ** 0.5
    inference = StructuredScoreInference(box([-5, -5, -0.95], [5, 5, 0.95]), simulator=pair, show_progress_bars=False)
    result = inference.fit(x, missing="ignore", seed=0, num_simulations=200_000)
    assert abs(np.nanmean(x[:, 1]) - exact[1]) > 4 * errors[1]  # What dropping the gaps would give.
    assert_close(result, exact, errors, 0.9, 0.3)


def omitting(theta):
    time = np.random.exponential(np.asarray(theta, float)[:, 0])
    return np.where(time < 2, time, np.nan)


def test_an_omitted_response_is_an_outcome(tmp_path):
    np.random.seed(0)
    x, inference = (
        omitting(np.full((400, 1), 1.5)),
        StructuredScoreInference(box([0.1], [10]), simulator=omitting, show_progress_bars=False),
    )
    with pytest.raises(ValueError, match=r'can bias.*missing="outcome"'):
        inference.fit(x)
    with quietly():
        result = inference.fit(x, missing="outcome", seed=0, num_simulations=40_000)
    seen = np.isfinite(x).sum()
    exact = np.nan_to_num(x, nan=2).sum() / seen
    assert_close(result, [exact], [exact / seen**0.5], 0.3, 0.3)
    assert_close(inference.build_estimator().estimate(x, missing="outcome"), [exact], [exact / seen**0.5], 0.4, 0.3)
    with pytest.raises(ValueError, match="another missing="):
        inference.fit(x[np.isfinite(x)], resume=True)
    result.save(tmp_path / "fit")
    assert Estimate.load(tmp_path / "fit", simulator=omitting).goodness_of_fit().p_value > 0.01
