"""The score test, the test of fit and the coverage check."""

import copy
import warnings
from dataclasses import replace

import pytest
import torch
from models import NORMAL, box, fit, inference_for, normal_mle
from scipy import stats

from sbi_scorematch.answers.goodness import goodness_of_fit
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.tasks import Task, load_exchange_rate_returns


def with_origin(result, **changes):
    changed = copy.copy(result)
    changed._origin, changed._inverted = replace(result._origin, **changes), {}
    return changed


@pytest.mark.parametrize("null", ["simulated", "chi-squared"])
def test_score_test_agrees_with_the_z_test(null, normal_result, normal_data):
    result = normal_result
    if null == "chi-squared":
        result = with_origin(result, model=replace(result._origin.model, simulator=None))
    exact, errors = normal_mle(normal_data)
    one = result.test({"mu": exact[0] + 1.5 * errors[0]})
    assert (one.null, one.statistic**0.5) == (null, pytest.approx(1.5, abs=0.25))
    assert one.p_value == pytest.approx(stats.chi2.sf(one.statistic, 1), abs=0.03)
    both = result.test(exact + errors)
    assert both.p_value == pytest.approx(stats.chi2.sf(2, 2), abs=0.12)
    assert result.test([2.5, 0.0]).p_value < 0.002


@pytest.mark.parametrize("simulated", [False, True])
def test_a_distant_null_is_rejected(simulated, normal_result, normal_data):
    model = normal_result._origin.model
    result = normal_result if simulated else with_origin(normal_result, model=replace(model, simulator=None))
    (exact, errors), outcomes = normal_mle(normal_data), set()
    for distance in (-30, -20, -10, -5.5, -1, 2, 5.5, 10, 20, 30):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rejected = result.test({"mu": exact[0] + distance * errors[0]}).p_value <= 0.01
        outcomes.add((abs(distance) > 5, rejected, any("loses its power" in str(w.message) for w in caught)))
    assert outcomes == {(False, False, False), (True, True, False)}


def test_score_intervals_invert_the_test(normal_result):
    for end in normal_result.confidence_intervals(0.9, "score")[1]:
        assert normal_result.test({"log_sigma": end}).p_value == pytest.approx(0.1, abs=0.015)


def test_score_interval_matches_the_exact_one_at_small_n():
    task = Task("exponential", box([0.05], [8]), lambda theta: -theta * torch.rand_like(theta).log(), [1.5], 12)
    x = task.observe(0)
    exact = 2 * float(x.sum()) / stats.chi2.ppf([0.975, 0.025], 24)
    fits = [fit(task, x, seed=seed, num_simulations=250_000) for seed in range(3)]
    ends = torch.cat([result.confidence_intervals(method="score") for result in fits])
    assert ends.mean(0).tolist() == pytest.approx(exact, rel=0.08)


def test_score_interval_respects_a_bound():
    task = Task("shift", box([0], [3]), lambda theta: theta + torch.randn_like(theta), [0.1], 50)
    x = task.observe(0)
    result = fit(task, x - x.mean() + 0.1)
    assert result.confidence_intervals(method="sandwich")[0, 0] < 0
    assert result.confidence_intervals(method="score")[0].tolist() == [
        0,
        pytest.approx(0.1 + 1.96 / 50**0.5, abs=0.2),
    ]


def test_score_interval_when_every_observation_is_zero():
    task = Task("coin", box([0], [1]), torch.bernoulli, [0.1], 30)
    result = inference_for(task).fit(torch.zeros(30), seed=0, num_simulations=30_000)
    clopper_pearson = 1 - 0.025 ** (1 / 30)
    assert result.confidence_intervals(method="score")[0].tolist() == pytest.approx([0, clopper_pearson], abs=0.04)
    assert result.confidence_intervals()[0, 1] > 0.5 * clopper_pearson
    assert result.test([0.0]).p_value > 0.5


def test_goodness_of_fit_is_uniform_under_the_model(normal_result):
    origin, p_values = normal_result._origin, []
    equation = origin.solution.equation
    for seed in range(40):
        x = NORMAL.observe(100 + seed)
        roots = equation.solve(equation.score.encode(x)[None], NORMAL.truth[None])
        solution = replace(origin.solution, data=Data(x), roots=roots)
        p_values.append(goodness_of_fit(solution, origin.model.simulator, normal_result._rng(seed)).p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.02


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_a_normal_model_of_the_exchange_rates_is_rejected_and_the_sandwich_widens():
    returns = load_exchange_rate_returns()
    result = inference_for(NORMAL).fit(returns / returns.std(), seed=0, num_simulations=100_000)
    assert result.goodness_of_fit().p_value < 0.001
    assert result.standard_errors()[1] > 1.25 * result.standard_errors("curvature")[1]


def test_coverage_check_passes_a_sound_fit(normal_result):
    report = normal_result.check_coverage()
    table = report.summary()
    assert table["coverage"].between(0.91, 0.98).all()
    assert (table["upper"] - table["lower"]).between(0.025, 0.055).all()
    assert (len(report.truths), len(report.truths.unique(dim=0)), report.num_failures) == (500, 5, 0)
    assert "cannot see" in str(report)
    assert len(report.plot().containers) == 4


def test_coverage_check_exposes_a_miscentred_score(normal_result):
    solution = normal_result._origin.solution
    coefficients = solution.equation.centring.coefficients.clone()
    coefficients[0, 0] += 2 * solution.equation.centring.noise[0, 0].sqrt() / 400**0.5  # Two standard errors.
    equation = replace(solution.equation, centring=replace(solution.equation.centring, coefficients=coefficients))
    table = with_origin(normal_result, solution=replace(solution, equation=equation)).check_coverage(300).summary()
    assert table.loc[("sandwich", "mu"), "coverage"] == pytest.approx(stats.norm.cdf(-0.04), abs=0.12)
