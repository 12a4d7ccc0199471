"""Each kind of interval from an exact score, against its formula."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from exact_results import GAMMA, NORMAL, POISSON, evenly, exact_result, within
from models import rng
from scipy import stats

from sbi_scorematch import ScoreMatchWarning

X = rng().gamma(3, 2, 400)


@pytest.fixture(scope="module")
def result():
    return exact_result(GAMMA, X, noise=1e-4)


def test_plug_in_covariances(result):
    shape, _, scale = stats.gamma.fit(X, floc=0)
    assert result.theta.tolist() == pytest.approx([shape, scale], rel=1e-5)
    scores = np.c_[np.log(X / scale) - torch.tensor(shape).digamma().item(), X / scale**2 - shape / scale]
    outer = scores.T @ scores / 400
    bread = np.linalg.inv([[torch.tensor(shape).polygamma(1).item(), 1 / scale], [1 / scale, shape / scale**2]])
    expected = {"sandwich": bread @ outer @ bread, "curvature": bread, "outer_product": np.linalg.inv(outer)}
    for method, covariance in expected.items():
        assert result.covariance(method).numpy() == pytest.approx(covariance / 400 + 1e-4 * bread, rel=0.01)
    share = 1e-4 * bread.diagonal() / result.covariance().diagonal().numpy()
    assert result.diagnostics.simulation_share.numpy() == pytest.approx(share, rel=0.01)


def test_wald_interval_and_region(result):
    covariance = result.covariance("sandwich")
    half = stats.norm.ppf(0.9) * covariance.diagonal().sqrt()
    limits = torch.stack([result.theta - half, result.theta + half], 1)
    torch.testing.assert_close(result.confidence_intervals(0.8, "sandwich"), limits)
    edge = torch.linalg.cholesky(covariance) @ torch.tensor([0.6, 0.8]).double() * stats.chi2.ppf(0.8, 2) ** 0.5
    points = torch.stack([result.theta + 0.999 * edge, result.theta + 1.001 * edge])
    assert result.confidence_region(0.8, "sandwich").contains(points).tolist() == [True, False]


def test_bootstrap_roots_are_weighted_means_with_the_simulations_noise():
    x = rng().poisson(5, 200)
    draws = exact_result(POISSON, x, noise=1 / 200).bootstrap_draws()[:, 0].numpy()
    deviation = np.sqrt((x.var() + x.mean()) / 200)
    assert draws.mean() == pytest.approx(x.mean(), abs=5 * deviation / 1000**0.5)
    assert draws.std() == pytest.approx(deviation, rel=5 / 2000**0.5)


def test_bootstrap_region_holds_its_share_of_the_draws(result):
    region = result.confidence_region(0.9, "bootstrap")
    assert region.contains(result.bootstrap_draws()).double().mean() == pytest.approx(0.9, abs=0.002)


def test_five_normal_rows_get_about_students_and_the_chi_squared_intervals():
    x = evenly(stats.norm(1, 2), 5)
    mean, sd = exact_result(NORMAL, x).confidence_intervals().numpy()
    assert np.ptp(mean) == pytest.approx(np.ptp(stats.t.interval(0.95, 4, scale=stats.sem(x))), rel=0.03)
    assert sd[1] == pytest.approx(x.std() * (5 / stats.chi2.ppf(0.025, 4)) ** 0.5, rel=0.2)
    assert 0.15 * x.std() < sd[0] < x.std() * (5 / stats.chi2.ppf(0.975, 4)) ** 0.5


def test_a_few_counts_need_no_degrees_of_freedom():
    x = np.array([3, 5, 4, 6, 2])
    jeffreys = stats.gamma.ppf([0.025, 0.975], x.sum() + 0.5) / 5  # It is close to the mid-p interval.
    assert exact_result(POISSON, x).confidence_intervals()[0].numpy() == pytest.approx(jeffreys, abs=0.25)


@pytest.mark.parametrize("clusters", [4, 5, 30])
def test_equal_clusters_get_the_t_interval_of_their_means(clusters):
    groups = np.arange(clusters).repeat(50)
    x = rng().normal(size=clusters)[groups] + rng(1).normal(size=len(groups))
    means = x.reshape(clusters, 50).mean(1)
    expected = stats.t.interval(0.95, clusters - 1, means.mean(), stats.sem(means))
    result = exact_result(NORMAL, x, groups=torch.from_numpy(groups))
    assert result.confidence_intervals()[0].tolist() == pytest.approx(expected, abs=1e-3)
    assert result.test({"mean": expected[1]}).p_value == pytest.approx(0.05, abs=1e-3)


def test_lags_get_newey_and_wests_variance():
    x = np.convolve(rng().normal(size=303), np.ones(4), "valid")
    expected = sm.OLS(x, np.ones(300)).fit(cov_type="HAC", cov_kwds={"maxlags": 6, "use_correction": False}).bse[0]
    result = exact_result(NORMAL, x, lags=6)
    assert result.standard_errors()[0].item() == pytest.approx(expected, rel=1e-3)
    with pytest.warns(ScoreMatchWarning, match="takes the rows to be independent"):
        result.covariance("curvature")


def test_many_rows_under_a_wrong_model_get_the_sandwich():
    x = evenly(stats.nbinom(2, 0.25), 1000)
    result = exact_result(POISSON, x, doubts={"fit_p_value": 0.001})
    assert result.standard_errors().item() == pytest.approx(stats.sem(x), rel=0.01)
    assert "Model: does NOT fit the data (p = 0.001)" in str(result)


def test_an_estimate_just_beyond_a_bound_converges_on_it():
    result = exact_result(within(NORMAL, mean=(0, 30)), evenly(stats.norm(-0.05), 100))
    assert result.converged
    assert result.confidence_intervals()[0].tolist() == [0, pytest.approx(1.96 / 10, rel=0.03)]
    assert result.confidence_intervals(method="sandwich")[0, 0] < 0
    assert "converged on the bound for mean" in str(result)


def test_p_values_and_regions_agree_with_the_intervals():
    result = exact_result(NORMAL, evenly(stats.norm(1, 2), 8))
    level = 1 - result.summary(tests=True).p_value.iloc[0]
    assert result.confidence_intervals(level)[0].abs().min() < 1e-6
    mean = result.transform(lambda theta: theta[0])
    lower = mean.confidence_intervals()[0, 0]
    assert mean.confidence_region().contains(torch.stack([lower - 1e-4, lower + 1e-4])[:, None]).tolist() == [
        False,
        True,
    ]


def test_an_alpha_in_place_of_a_level_is_queried(result):
    with pytest.warns(ScoreMatchWarning, match=r"5% intervals\. Did you mean level=0\.95\?"):
        widths = result.confidence_intervals(0.05, "sandwich").diff()[:, 0]
    torch.testing.assert_close(widths, 2 * stats.norm.ppf(0.525) * result.standard_errors("sandwich"))


@pytest.mark.parametrize("log", [torch.log, math.log])
def test_transform(log, result):
    found = result.transform(lambda theta: log(theta[1]), names=["log scale"])
    assert found.summary().loc["log scale", "estimate"] == pytest.approx(math.log(result.theta[1]))
    assert found.standard_errors().item() == pytest.approx(
        float(result.standard_errors()[1] / result.theta[1]), rel=1e-5
    )
    expected = result.confidence_intervals(method="bootstrap")[1:].log()
    torch.testing.assert_close(found.confidence_intervals(method="bootstrap"), expected, atol=1e-4, rtol=0)


def test_transform_through_single_precision(result):
    shifted = result.transform(lambda theta: theta.float()[0] + 1000, names="shifted")
    assert shifted.standard_errors().item() == pytest.approx(result.standard_errors()[0].item(), rel=0.01)


def test_names_stay_text(result):
    renamed = result.transform(lambda theta: theta, names=["<b>a</b>", "$\\frac$"])
    assert "&lt;b&gt;a&lt;/b&gt;" in renamed._repr_html_()
    assert "<b>a</b>" in str(renamed)
    renamed.plot_regions()[0, 0].figure.canvas.draw()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.confidence_intervals(95), "level must be above 0 and below 1"),
        (lambda r: r.covariance("score"), "method must be one of"),
        (lambda r: r.confidence_region().contains([1.0]), r"shape \(..., 2\)"),
        (lambda r: r.transform(lambda t: (t - 99).log()), "not finite"),
        (lambda r: r.transform(lambda t: t, names=["a"]), "1 parameter names"),
        (lambda r: r.transform(lambda t: t[[0, 0]]).confidence_region(), "no joint region"),
        (lambda r: r.transform(lambda t: t).goodness_of_fit(), "transformed estimate"),
        (lambda r: r.test({"shape": 900}), "outside the prior's support"),
        (lambda r: r.test({"nu": 0}), "Unknown parameter 'nu'"),
        (lambda r: r.test({"shape": 3}, num_simulations=10), "too few"),
        (lambda r: r.random_effects(), "no random effects"),
    ],
)
def test_bad_requests(call, message, result):
    with pytest.raises(ValueError, match=message):
        call(result)
