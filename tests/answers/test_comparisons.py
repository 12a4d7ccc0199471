"""Comparisons of exact fits, against their likelihoods."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from exact_fits import fit_exactly, normal_density
from exact_results import evenly
from groups import normal
from models import in_box, rng
from regressions import exact_line
from scipy import stats

from sbi_scorematch import Estimate, ScoreMatchWarning, StructuredScoreInference, compare

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")

X = rng().permutation(evenly(stats.gamma(3, scale=2), 150))


def gamma(theta, rng):
    return rng.gamma(*np.asarray(theta, float).T)


def small_fit(simulator, low, high, x):
    return in_box(simulator, low, high).fit(x, seed=0, num_simulations=2000)


@pytest.fixture(scope="module")
def results():
    def lognormal(theta, rng):
        return np.exp(normal(theta, rng))

    def gamma_density(x, shape, scale):
        return torch.distributions.Gamma(shape, 1 / scale).log_prob(x).sum(1)

    return {
        "lognormal": fit_exactly(in_box(lognormal, [-3, 0.05], [5, 3]), lambda x, *t: normal_density(x.log(), *t), X),
        "gamma": fit_exactly(in_box(gamma, [0.1, 0.1], [20, 20]), gamma_density, X),
    }


@pytest.fixture(scope="module")
def table():
    """Its errors are at right angles to the covariates, so that each term's gain is known."""
    random = rng()
    columns = np.linalg.qr(np.c_[np.ones(100), random.normal(size=(100, 4))]).Q * 10
    x, w, idle, error = columns[:, 1:].T
    return pd.DataFrame({"x": x, "w": w, "idle": idle, "y": 1 + 2 * x + 0.4 * w + error})


def test_two_simulators_are_compared_by_vuongs_test(results):
    terms = stats.lognorm.logpdf(X, *stats.lognorm.fit(X, floc=0)) - stats.gamma.logpdf(X, *stats.gamma.fit(X, floc=0))
    found = compare(results, num_simulations=200_000)
    assert list(found.index) == ["gamma", "lognormal"]
    assert list(found) == ["log_likelihood", "simulation_error", "parameters", "aic", "bic", "p_value"]
    row = found.loc["lognormal"]
    assert row.log_likelihood == pytest.approx(terms.sum(), abs=1.5)
    assert row.aic == pytest.approx(-2 * row.log_likelihood)
    assert stats.norm.ppf(row.p_value / 2) == pytest.approx(terms.mean() / stats.sem(terms), abs=1)


def test_a_comparison_repeats(results):
    pd.testing.assert_frame_equal(compare(results), compare(results))


def test_nested_regressions_are_compared_by_their_likelihood_ratio(table, capsys):
    formulas = {"line": "x", "plane": "x + w", "too many": "x + w + idle"}
    exact = pd.Series({name: smf.ols(f"y ~ {text}", table).fit().llf for name, text in formulas.items()})
    fits = {name: exact_line(table, text) for name, text in formulas.items()}
    found = compare(fits)
    assert list(found.index) == ["plane", "too many", "line"]
    assert found.log_likelihood.to_numpy() == pytest.approx((exact - exact["plane"])[found.index], abs=1e-4)
    assert found.log_likelihood["too many"] >= -1e-9
    assert found.p_value["line"] == pytest.approx(stats.chi2.sf(-2 * found.log_likelihood["line"], 1))
    assert found.bic["too many"] - found.bic["plane"] == pytest.approx(found.aic["too many"] - 2 + np.log(100))

    half = np.expm1(3.841 / 100) ** 0.5
    assert fits["plane"].profile("mean_w").interval().tolist() == pytest.approx([0.4 - half, 0.4 + half], abs=0.003)
    assert capsys.readouterr().err == ""


def test_clusters_of_copies_do_not_add_evidence(table):
    copies = table.iloc[np.arange(100).repeat(4)].assign(site=np.arange(400) // 4).reset_index(drop=True)
    found = compare({text: exact_line(copies, text, clusters="site") for text in ("x", "x + w")})
    assert stats.chi2.isf(found.p_value["x"], 1) == pytest.approx(-2 * found.log_likelihood["x"] / 4, rel=0.02)


def test_a_row_beyond_a_models_simulations_is_named_and_gives_a_bound():
    x = np.r_[evenly(stats.norm, 19), 30]
    shifted = in_box(lambda theta, rng: rng.normal(theta), [-5], [5])
    cauchy = in_box(lambda theta, rng: np.asarray(theta) + rng.standard_cauchy(theta.shape), [-5], [5])
    fits = {
        "normal": fit_exactly(shifted, normal_density, x),
        "cauchy": fit_exactly(cauchy, lambda x, place: -(x - place).square().log1p().sum(1), x),
    }
    with pytest.warns(
        ScoreMatchWarning, match="simulations of 'normal' in 1 observation, the first in row 19.*only a bound"
    ):
        found = compare(fits, num_simulations=10_000)
    assert found.attrs["bounds"] == [found.index[1]]
    assert (
        found.log_likelihood["normal"] - found.log_likelihood["cauchy"]
        > stats.norm.logpdf(x, 1.5).sum() - stats.cauchy.logpdf(x).sum()
    )


@pytest.mark.parametrize(
    ("x", "simulator", "kind"),
    [
        (evenly(stats.poisson(5), 50), lambda theta, rng: rng.poisson(theta), "whole numbers"),
        (evenly(stats.norm(0.5), 50).clip(0), lambda theta, rng: rng.normal(theta).clip(0), "values that recur"),
    ],
)
def test_likelihoods_of_different_kinds_are_refused(x, simulator, kind):
    fits = {
        "own": small_fit(simulator, [0.1], [20], x),
        "normal": small_fit(lambda theta, rng: rng.normal(theta), [0.1], [20], x),
    }
    with pytest.raises(ValueError, match=f"'own' makes .*{kind}.*round or censor"):
        compare(fits)


def test_other_data_far_from_zero_are_refused():
    prior = [stats.uniform(1.7e9 - 50, 100)]
    inference = StructuredScoreInference(
        prior, simulator=lambda theta, rng: rng.normal(theta), show_progress_bars=False
    )
    fits = {
        name: inference.fit(rng(seed).normal(1.7e9, 1, 20), seed=0, num_simulations=2000)
        for seed, name in enumerate("ab")
    }
    with pytest.raises(ValueError, match="'b' and 'a' were fitted to different data"):
        compare(fits)


def test_results_that_cannot_be_compared_are_refused_by_name(results, tmp_path):
    saved = small_fit(gamma, [0.1, 0.1], [20, 20], X)
    saved.save(tmp_path / "fit")
    for other, message in (
        (Estimate.load(tmp_path / "fit"), "'other' has no simulator"),
        (results["gamma"].transform(lambda theta: theta), "'other' is a transformed estimate"),
    ):
        with pytest.raises(ValueError, match=message):
            compare({**results, "other": other})
    with pytest.raises(TypeError, match="a dict of results"):
        compare(list(results.values()))
    again = compare(
        {"loaded": Estimate.load(tmp_path / "fit", simulator=gamma), "gamma": saved}, num_simulations=50_000
    )
    assert again.log_likelihood.abs().max() < 1


def test_simulators_with_other_labels_are_refused_by_name():
    def two(theta, rng):
        return np.where(rng.random(len(theta)) < np.asarray(theta)[:, 0], "left", "right")

    def three(theta, rng):
        # So common that the first simulations show it. A label that comes last moves no other's code.
        return np.where(rng.random(len(theta)) < 0.9, "early", two(theta, rng))

    x = np.array(["left", "right"] * 3)
    with pytest.raises(ValueError, match="different text labels"):
        compare({own.__name__: small_fit(own, [0], [1], x) for own in (two, three)})
