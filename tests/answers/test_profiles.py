"""Profiles of an exact likelihood, against scipy's."""

import numpy as np
import pytest
import torch
from exact_results import GAMMA, NORMAL, POISSON, evenly, exact_result, within
from models import rng
from scipy import optimize, stats

from sbi_scorematch import ScoreMatchWarning

X = evenly(stats.gamma(3, scale=2), 20)
CUT = stats.chi2.ppf(0.95, 1) / 2


def interval(profile, estimate, low, high):
    return [
        optimize.brentq(lambda value: profile(value) - profile(estimate) + CUT, end, estimate) for end in (low, high)
    ]


@pytest.fixture(scope="module")
def result():
    return exact_result(GAMMA, X)


def test_a_skewed_profile_along_a_curved_ridge(result):
    def exact(shape):
        return stats.gamma.logpdf(X, shape, scale=X.mean() / shape).sum()

    profile = result.profile("shape")
    best = float(result.theta[0])
    assert profile.interval().tolist() == pytest.approx(interval(exact, best, 0.1, 40), rel=0.02)
    assert profile.log_likelihood.numpy() == pytest.approx(
        [exact(v) - exact(best) for v in profile.values.numpy()], rel=0.05, abs=0.02
    )
    assert float(profile.values[profile.log_likelihood.argmax()]) == pytest.approx(best)
    assert profile.plot().lines[0].get_xdata() == pytest.approx(profile.values.numpy())
    assert "Profile of shape" in repr(profile)
    with pytest.warns(ScoreMatchWarning, match="has not fallen enough"):
        profile.interval(1 - 1e-9)


def test_the_profile_of_a_function(result):
    def exact(mean):
        return -optimize.minimize_scalar(
            lambda a: -stats.gamma.logpdf(X, a, scale=mean / a).sum(), bounds=(0.1, 40)
        ).fun

    found = result.profile(lambda theta: theta[0] * theta[1], name="mean").interval()
    assert found.tolist() == pytest.approx(interval(exact, X.mean(), 1, 30), rel=0.02)


def test_profile_intervals_of_all_parameters():
    x = evenly(stats.norm(1, 2), 30)
    half = x.std() * np.expm1(2 * CUT / 30) ** 0.5
    sd = interval(lambda sd: stats.norm.logpdf(x, 1, sd).sum(), x.std(), 0.1, 20)
    found = exact_result(NORMAL, x).summary(method="profile")[["lower", "upper"]]
    assert found.to_numpy() == pytest.approx(np.array([[1 - half, 1 + half], sd]), abs=0.02)


def test_a_profile_stops_at_a_bound():
    x = stats.zscore(evenly(stats.norm, 100)) + 0.05
    profile = exact_result(within(NORMAL, mean=(0, 30)), x).profile("mean")
    assert profile.interval().tolist() == pytest.approx([0, 0.05 + np.expm1(2 * CUT / 100) ** 0.5], abs=0.003)


@pytest.mark.filterwarnings("error")
def test_a_ratio_may_have_no_end_and_a_square_reaches_zero():
    result = exact_result(NORMAL, stats.zscore(evenly(stats.norm, 30)) + 0.2)
    assert result.profile(lambda theta: theta[1] / theta[0]).interval()[1] == torch.inf
    greatest = (0.2 + np.expm1(2 * CUT / 30) ** 0.5) ** 2
    assert result.profile(lambda theta: theta[0] ** 2).interval().tolist() == pytest.approx([0, greatest], abs=0.01)


def test_few_clusters_widen_a_profile_to_about_the_t_interval():
    groups = np.arange(4).repeat(50)
    x = evenly(stats.norm(0, 0.3), 4)[groups] + np.tile(evenly(stats.norm, 50), 4)
    means = x.reshape(4, 50).mean(1)
    found = exact_result(NORMAL, x, groups=torch.from_numpy(groups)).profile("mean").interval()
    assert found.tolist() == pytest.approx(stats.t.interval(0.95, 3, 0, stats.sem(means)), rel=0.08)


def test_a_profile_shows_its_progress_only_if_asked(capsys):
    result = exact_result(POISSON, rng().poisson(5, 50))
    result.profile("rate")
    assert capsys.readouterr().err == ""
    result.profile("rate", show_progress_bars=True)
    assert "profile" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("quantity", "error", "message"),
    [
        ("rate", ValueError, "Unknown parameter 'rate'"),
        (0, TypeError, "one of shape, scale, or a function"),
        (lambda theta: theta, ValueError, "returns 2"),
        (lambda theta: 1.0, ValueError, "vary there"),
    ],
)
def test_a_bad_quantity_is_refused(result, quantity, error, message):
    with pytest.raises(error, match=message):
        result.profile(quantity)
