"""Regressions in which a parameter acts only through a few rare values."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from models import box, rng
from regressions import LOGISTIC, assert_close, exact_fit
from scipy import stats

from sbi_scorematch import StructuredScoreInference


def rare_table(seed):
    random = rng(seed)
    table = pd.DataFrame(random.standard_normal((600, 2)), columns=["a", "b"])
    table["y"] = (random.logistic(-3.2 + 0.5 * table.a - 0.3 * table.b) > 0).astype(float)
    return table, smf.logit("y ~ a + b", table).fit(disp=0)


def log_odds():
    return LOGISTIC(box([-12], [12]), lambda theta: np.random.logistic(np.asarray(theta)[:, 0]) > 0)


def test_the_log_odds_of_a_rare_outcome_are_neither_biased_nor_too_sure():
    table, exact = rare_table(0)
    result = log_odds().fit(table.y, covariates=table, formulas={"p": "a + b"}, seed=0, num_simulations=200_000)
    assert_close(result, exact.params, exact.bse, 0.3, 0.8)
    assert (result.standard_errors().numpy() > 0.75 * exact.bse).all()


def test_stored_simulations_of_a_rare_outcome_are_not_too_sure():
    ratios = []
    for seed in range(3):  # The noise of one table's slopes moves all its errors together.
        torch.manual_seed(seed), np.random.seed(seed)
        (table, exact), inference = rare_table(seed), log_odds()
        theta = inference.prior.sample((100_000,))
        inference.append_simulations(theta, inference.simulator(theta)).train(seed=0, max_num_epochs=1)
        result = inference.build_estimator().estimate(table.y, covariates=table, formulas={"p": "a + b"})
        assert_close(result, exact.params, exact.bse, 0.6, 0.8)
        ratios.append(result.standard_errors().numpy() / exact.bse.to_numpy())
    assert 0.85 < np.mean(ratios) < 1.5


def skewed(theta):
    place, scale, skew = np.asarray(theta, float).T
    return stats.skewnorm.rvs(skew, place, scale)


def skew_is_found_or_the_budget_is_blamed(seed):
    x = rng(seed).standard_normal(500)
    y = stats.skewnorm.rvs(3, 3 + 2 * x, 2, random_state=seed)
    exact, errors = exact_fit(lambda b: stats.skewnorm.logpdf(y, b[3], b[0] + b[1] * x, b[2]), [3, 2, 2, 3])
    inference = StructuredScoreInference(box([-50, 0.1, -10], [50, 10, 10]), simulator=skewed, show_progress_bars=False)
    options = {"covariates": pd.DataFrame({"x": x}), "formulas": {"theta_1": "x"}}
    result = inference.fit(y, seed=seed, num_simulations=20_000, **options)
    gaps, own = np.abs(result.theta.numpy() - exact), result.standard_errors().numpy()
    found = (gaps < 3 * own).all() and (own < 6 * errors).all()
    return found or bool(re.search("too few simulations|Simulate more", "".join(result.diagnostics.warnings)))


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_skewed_errors_on_a_small_budget_are_mostly_found_or_the_budget_is_blamed():
    """A search that has to cross a skew of zero can end off with no warning. The coverage study counts such fits."""
    assert sum(map(skew_is_found_or_the_budget_is_blamed, range(4))) >= 2


def heavy_tailed(theta):
    return stats.t.rvs(*np.asarray(theta).T)


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_student_errors_on_a_small_budget_are_found_or_the_budget_is_blamed():
    prior, found = box([1, -50, 0.1], [30, 50, 10]), 0
    for seed in range(3):
        x = rng(seed).standard_normal(500)
        y = stats.t.rvs(3, 3 + 2 * x, random_state=seed)
        exact, errors = exact_fit(lambda b, x=x, y=y: stats.t.logpdf(y, b[0], b[1] + b[2] * x, b[3]), [3, 3, 2, 1])
        options = {"covariates": pd.DataFrame({"x": x}), "formulas": {"theta_2": "x"}, "num_simulations": 20_000}
        inference = StructuredScoreInference(prior, simulator=heavy_tailed, show_progress_bars=False)
        result = inference.fit(y, seed=seed, **options)
        near, said = (np.abs(result.theta.numpy() - exact) < 4 * errors).all(), " ".join(result.diagnostics.warnings)
        assert "not identified" not in said
        assert near or "too few simulations" in said
        found += near
    assert found >= 2
