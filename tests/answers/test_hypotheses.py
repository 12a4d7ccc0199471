"""The score test, the test of fit and the coverage check, on an exact score. Margins are five Monte Carlo errors."""

import numpy as np
import pytest
import torch
from exact_results import NORMAL, POISSON, evenly, exact_result, within
from models import rng
from scipy import stats

from sbi_scorematch.answers.ratios import boundary_p_value

X = evenly(stats.norm(1, 2), 400)
ERRORS = X.std() * np.array([1, 0.5**0.5]) / 20


@pytest.fixture(scope="module")
def result():
    return exact_result(NORMAL, X)


def test_without_a_simulator_the_score_test_is_the_z_test():
    result = exact_result(NORMAL, X, simulator=False)
    one = result.test({"mean": 1 + 1.5 * ERRORS[0]})
    assert (one.null, one.statistic, one.p_value) == (
        "chi-squared",
        pytest.approx(2.25, rel=1e-3),
        pytest.approx(0.1336, abs=1e-3),
    )
    assert result.test(result.theta.numpy() + ERRORS).statistic == pytest.approx(2, rel=0.02)
    assert result.confidence_intervals(0.9, "score")[0].numpy() == pytest.approx(
        1 + ERRORS[0] * np.array([-1.645, 1.645]), abs=1e-3
    )


def test_the_simulated_score_test_agrees_with_the_z_test(result):
    one = result.test({"mean": 1 + 1.5 * ERRORS[0]}, seed=int(rng().integers(99)))
    assert one.null == "simulated"
    assert one.statistic**0.5 == pytest.approx(1.5, abs=5 * (400 / 20_000) ** 0.5)
    assert one.p_value == pytest.approx(stats.chi2.sf(one.statistic, 1), abs=0.07)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("distance", [-30, -6, 6, 30])
def test_a_distant_null_is_rejected(distance, result):
    assert result.test({"mean": 1 + distance * ERRORS[0]}).p_value <= 0.002


def test_score_intervals_invert_the_test(result):
    for end in result.confidence_intervals(0.9, "score")[1]:
        assert result.test({"sd": end}).p_value == pytest.approx(0.1, abs=0.015)


def test_the_score_interval_of_a_few_counts_is_the_exact_one():
    found = exact_result(POISSON, np.array([3, 5, 4, 6, 2])).confidence_intervals(method="score")[0]
    assert found.numpy() == pytest.approx(stats.gamma.ppf([0.025, 0.975], 20.5) / 5, abs=0.45)


def test_data_that_vary_more_than_the_model_widen_the_score_interval():
    lower, upper = exact_result(NORMAL, X, excess=3 / 400).confidence_intervals(method="score")[0].tolist()
    assert upper - lower == pytest.approx(2 * 3.92 * ERRORS[0], rel=0.15)


def test_a_score_interval_respects_a_bound():
    result = exact_result(within(NORMAL, mean=(0, 30)), evenly(stats.norm(0.1), 50))
    assert result.confidence_intervals(method="score")[0].tolist() == [0, pytest.approx(0.1 + 1.96 / 50**0.5, abs=0.06)]


@pytest.mark.parametrize(
    "call", [lambda r, **given: r.test({"mean": 1.1}, **given), lambda r, **given: r.goodness_of_fit(**given)]
)
def test_a_question_keeps_to_its_budget(call, result):
    simulator = result._record.model.simulator
    call(result, num_simulations=600)
    before = simulator.num_calls
    call(result, num_simulations=3000)
    assert simulator.num_calls - before == 3000


def test_each_vanishing_spread_loses_a_degree_of_freedom_half_of_the_time():
    assert boundary_p_value(2.7055, 1, 1) == pytest.approx(0.05, abs=1e-4)
    assert boundary_p_value(4.2306, 2, 2) == pytest.approx(0.05, abs=1e-4)
    assert boundary_p_value(5.1384, 2, 1) == pytest.approx(0.05, abs=1e-4)
    assert boundary_p_value(0.0, 1, 1) == 1


def test_the_test_of_fit_holds_its_level():
    results = (exact_result(POISSON, rng(seed).poisson(4, 80)) for seed in range(25))
    p_values = [one.goodness_of_fit(num_simulations=3000, seed=seed).p_value for seed, one in enumerate(results)]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-5


def test_the_test_of_fit_sees_heavy_tails():
    assert exact_result(NORMAL, evenly(stats.t(3), 400)).goodness_of_fit().p_value < 0.002


def test_the_coverage_check_passes_an_exact_score(result):
    report = result.check_coverage()
    table = report.summary()
    assert table["coverage"].between(0.89, 0.995).all()
    assert table.loc["curvature", "width"].to_numpy() == pytest.approx(2 * 1.96 * ERRORS, rel=0.01)
    assert (len(report.truths), len(report.truths.unique(dim=0)), report.num_failures) == (500, 5, 0)
    assert "cannot see" in str(report)
    assert len(report.plot().containers) == 4


def test_the_coverage_check_exposes_a_miscentred_score():
    bias = torch.tensor([2 * ERRORS[0] / X.var(), 0])  # Two standard errors.
    table = exact_result(NORMAL, X, bias=bias).check_coverage(300).summary()
    assert table.loc[("sandwich", "mean"), "coverage"] == pytest.approx(stats.norm.cdf(-0.04), abs=0.15)
