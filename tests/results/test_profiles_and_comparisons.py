"""Profile likelihoods and comparisons of models, against exact likelihoods."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from models import box, rng
from regressions import LINE, line_table
from scipy import optimize, stats

from sbi_scorematch import Estimate, ScoreMatchWarning, StructuredScoreInference, compare

QUIET = {"show_progress_bars": False}
X = rng(3).gamma(3, 2, 150)


def gamma(theta, rng):
    return rng.gamma(*np.asarray(theta, float).T)


def lognormal(theta, rng):
    return rng.lognormal(*np.asarray(theta, float).T)


def fit(simulator, low, high, x, names=None, **options):
    inference = StructuredScoreInference(box(low, high), simulator=simulator, parameter_names=names, **QUIET)
    return inference.fit(x, **{"seed": 0, "num_simulations": 60_000, **options})


def exact_interval(profile, estimate, low, high):
    top = profile(estimate)
    return np.array([optimize.brentq(lambda v: profile(v) - top + 1.9207, end, estimate) for end in (low, high)])


def assert_ends(found, exact, share=0.2):
    assert np.abs(found.numpy() - exact).max() < share * np.ptp(exact)


@pytest.fixture(scope="module")
def twenty():
    return fit(gamma, [0.1, 0.05], [40, 20], X[:20], ["shape", "scale"], num_simulations=120_000)


@pytest.fixture(scope="module")
def results():
    return {"gamma": fit(gamma, [0.1, 0.1], [20, 20], X), "lognormal": fit(lognormal, [-3, 0.05], [5, 3], X)}


@pytest.fixture(scope="module")
def table():
    table = line_table(200).assign(w=rng(5).standard_normal(200), site=np.arange(200) // 5)
    return table.assign(y=table.y + 0.3 * table.w)


def regression(table, formula, **options):
    return LINE().fit(table.y, covariates=table, formulas={"mean": formula}, seed=0, num_simulations=40_000, **options)


def test_the_profile_of_a_gamma_shape_from_twenty_rows(twenty):
    def exact(shape):
        return stats.gamma.logpdf(X[:20], shape, scale=X[:20].mean() / shape).sum()

    profile, best = twenty.profile("shape", **QUIET), stats.gamma.fit(X[:20], floc=0)[0]
    assert_ends(profile.interval(), exact_interval(exact, best, 0.1, 40))
    heights = np.array([exact(value) for value in profile.values.numpy()]) - exact(best)
    assert profile.log_likelihood.numpy() == pytest.approx(heights, rel=0.55, abs=0.3)
    assert profile.plot().lines[0].get_xdata() == pytest.approx(profile.values.numpy())
    assert "Profile of shape" in repr(profile)
    with pytest.warns(ScoreMatchWarning, match="has not fallen enough"):
        profile.interval(1 - 1e-9)


def test_the_profile_of_a_function(twenty):
    def exact(mean):
        loss = optimize.minimize_scalar(
            lambda a: -stats.gamma.logpdf(X[:20], a, scale=mean / a).sum(), bounds=(0.1, 40)
        )
        return -loss.fun

    found = twenty.profile(lambda theta: theta[0] * theta[1], name="mean", **QUIET).interval()
    assert_ends(found, exact_interval(exact, X[:20].mean(), 1, 30))


def test_profile_intervals_of_a_regression(table):
    exact = smf.ols("y ~ x", table).fit().conf_int().to_numpy()
    found = regression(table, "x").summary(method="profile")
    assert np.abs(found[["lower", "upper"]].to_numpy()[:2] - exact).max() < 0.2 * np.ptp(exact[0])


def test_a_profile_stops_at_a_bound_and_shows_its_progress(capsys):
    x = stats.norm.ppf((np.arange(100) + 0.5) / 100, 0.05)
    profile = fit(lambda theta, rng: rng.normal(theta), [0], [3], x, num_simulations=150_000).profile("theta_1")
    assert profile.values[0] < 1e-9
    assert profile.interval().tolist() == pytest.approx([0, 0.246], abs=0.05)
    assert "profile" in capsys.readouterr().err


def test_a_profile_shows_a_second_mode():
    x = rng().normal(1.44, 1, 100)
    with pytest.warns(ScoreMatchWarning, match="second, distant root"):
        result = fit(lambda theta, rng: rng.normal(np.square(theta)), [-3], [3], x, num_simulations=30_000)
    profile, root = result.profile("theta_1", **QUIET), x.mean() ** 0.5
    for side in (profile.values < 0, profile.values > 0):
        assert profile.log_likelihood[side].max() > -0.7
        assert abs(profile.values[side][profile.log_likelihood[side].argmax()]) == pytest.approx(root, abs=0.04)


@pytest.mark.parametrize(
    ("quantity", "error", "message"),
    [
        ("rate", ValueError, "Unknown parameter 'rate'"),
        (0, TypeError, "one of shape, scale, or a function"),
        (lambda theta: theta, ValueError, "returns 2"),
        (lambda theta: 1.0, ValueError, "vary there"),
    ],
)
def test_a_bad_quantity_is_refused(twenty, quantity, error, message):
    with pytest.raises(error, match=message):
        twenty.profile(quantity, **QUIET)


def test_two_simulators_are_compared_by_vuongs_test(results):
    terms = stats.lognorm.logpdf(X, *stats.lognorm.fit(X, floc=0)) - stats.gamma.logpdf(X, *stats.gamma.fit(X, floc=0))
    found = compare(dict(reversed(results.items())), seed=0)
    assert list(found.index) == ["gamma", "lognormal"]
    assert list(found) == ["log_likelihood", "simulation_error", "parameters", "aic", "bic", "p_value"]
    row = found.loc["lognormal"]
    assert row.log_likelihood == pytest.approx(terms.sum(), abs=min(3.5 * row.simulation_error, 1))
    assert row.aic == pytest.approx(-2 * row.log_likelihood)
    assert stats.norm.ppf(row.p_value / 2) == pytest.approx(terms.mean() / stats.sem(terms), abs=0.4)
    pd.testing.assert_frame_equal(found, compare(dict(reversed(results.items())), seed=0))


def test_nested_regressions_are_compared_by_their_likelihood_ratio(table):
    formulas = {"line": "x", "plane": "x + w", "bent": "x + I(x**2)"}
    exact = pd.Series({name: smf.ols(f"y ~ {text}", table).fit().llf for name, text in formulas.items()})
    found = compare({name: regression(table, text) for name, text in formulas.items()})
    assert found.index[0] == "plane"
    assert found.log_likelihood.to_numpy() == pytest.approx((exact - exact.max())[found.index], abs=1)
    assert found.p_value["line"] == pytest.approx(stats.chi2.sf(-2 * found.log_likelihood["line"], 1))
    assert found.bic["bent"] - found.bic["line"] == pytest.approx(
        found.aic["bent"] - found.aic["line"] - 2 + np.log(200)
    )


def test_clusters_of_copies_do_not_add_evidence(table):
    copies = table.iloc[np.arange(100).repeat(4)].assign(site=np.arange(400) // 4).reset_index(drop=True)
    found = compare({text: regression(copies, text, clusters="site") for text in ("x", "x + w")})
    assert stats.chi2.isf(found.p_value["x"], 1) == pytest.approx(-2 * found.log_likelihood["x"] / 4, rel=0.02)


@pytest.mark.filterwarnings("ignore:.*(observations lie outside|look nothing like):sbi_scorematch.ScoreMatchWarning")
def test_data_beyond_a_models_simulations_give_a_bound():
    x = np.r_[rng().normal(0, 1, 19), 30]
    normal = fit(lambda theta, rng: rng.normal(theta), [-5], [5], x, num_simulations=20_000)
    cauchy = fit(
        lambda theta, rng: np.asarray(theta) + rng.standard_cauchy(theta.shape), [-5], [5], x, num_simulations=20_000
    )
    with pytest.warns(ScoreMatchWarning, match="only a bound"):
        found = compare({"normal": normal, "cauchy": cauchy})
    assert found.attrs["bounds"] == ["normal"]
    assert stats.norm.logpdf(x, x.mean()).sum() - stats.cauchy.logpdf(x).sum() < found.log_likelihood["normal"] < 0


def test_results_that_cannot_be_compared_are_refused_by_name(results, twenty, tmp_path):
    results["gamma"].save(tmp_path / "fit")
    for other, message in (
        (twenty, "'other' and 'gamma' were fitted to different data"),
        (Estimate.load(tmp_path / "fit"), "'other' has no simulator"),
        (twenty.transform(torch.log), "'other' is a transformed estimate"),
    ):
        with pytest.raises(ValueError, match=message):
            compare({**results, "other": other})
    with pytest.raises(TypeError, match="a dict of results"):
        compare(list(results.values()))
    again = compare({"loaded": Estimate.load(tmp_path / "fit", simulator=gamma), "gamma": results["gamma"]})
    assert again.log_likelihood.abs().max() < 0.5
