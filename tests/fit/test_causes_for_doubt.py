"""Models and data that must draw a warning, and look-alikes that must not."""

import numpy as np
import pandas as pd
import pytest
import torch
from models import SHIFT, assert_found, box, in_box, inference_for, rng
from regressions import LINE, LOGISTIC, least_squares, line_table
from scipy import signal

from sbi_scorematch import ScoreMatchWarning


def test_a_support_that_depends_on_a_parameter():
    x = 2 + rng().exponential(size=200)
    inference = in_box(lambda theta, rng: np.asarray(theta) + rng.exponential(size=theta.shape), [0], [5])
    with pytest.warns(ScoreMatchWarning, match="support of the data depends on the parameters"):
        result = inference.fit(x, seed=0, num_simulations=50_000)
    assert result.theta.item() == pytest.approx(x.min(), abs=0.15)


@pytest.mark.filterwarnings("ignore:The score is centred too coarsely")
def test_a_faint_effect_is_blamed_on_the_budget_and_not_on_the_model():
    def faint(theta, rng):
        return rng.normal(np.asarray(theta) * [1, 0.01])

    x = faint(np.zeros((200_000, 2)), rng())
    with pytest.warns(ScoreMatchWarning, match="too few simulations to show clearly how .*theta_2"):
        in_box(faint, [-3, -3], [3, 3]).fit(x, seed=0, num_simulations=1500)


def test_a_curved_ridge_of_equal_likelihood_is_not_identified():
    inference = in_box(lambda theta, rng: rng.normal(theta[:, 0] * theta[:, 1]), [0.1, 0.1], [5, 5])
    # At an end of the ridge, all that shows is that one of the two has no effect.
    with pytest.warns(ScoreMatchWarning, match="involving theta_1, theta_2 is not identified|No effect of"):
        result = inference.fit(rng().normal(2, 1, 300), seed=0, num_simulations=100_000)
    assert result.theta.prod() == pytest.approx(2, abs=0.4)
    assert result.confidence_intervals().diff().max() > 2


def test_rows_that_look_like_series():
    inference = in_box(lambda theta, rng: rng.normal(theta, size=(len(theta), 16)), [-3], [3])
    with pytest.warns(ScoreMatchWarning, match='structure="series"'):
        inference.fit(rng().normal(size=(30, 16)), seed=0, num_simulations=5000)


@pytest.mark.parametrize(
    "x",
    [
        signal.lfilter([0.8], [1, -0.6], rng().standard_normal(1500)),
        rng().normal(rng(1).normal(0, 0.7, 150).repeat(10), 0.7),
    ],
    ids=["in time", "in groups"],
)
def test_dependent_rows(x):
    with pytest.warns(ScoreMatchWarning, match=r"autocorrelated.*lags=.*clusters="):
        inference_for(SHIFT).fit(x, seed=0, num_simulations=10_000)


@pytest.mark.parametrize(
    "arrange",
    [np.sort, lambda x: -np.sort(-x), lambda x: np.sort(x.reshape(8, -1)).ravel(), lambda x: x[np.abs(x).argsort()]],
)
def test_sorted_rows_are_not_taken_for_dependent_ones(arrange):
    inference = in_box(lambda theta, rng: rng.normal(theta[:, 0], theta[:, 1]), [-3, 0.3], [3, 3])
    result = inference.fit(arrange(rng().standard_normal(400)), seed=0, num_simulations=10_000)
    assert result.diagnostics.warnings == ()


def test_separation():
    table = pd.DataFrame({"arm": list("abc") * 60})
    y = (rng().random(180) < 0.5) | (table.arm == "c")
    with pytest.warns(ScoreMatchWarning, match=r"separation: p_arm\[T\.c\] can"):
        LOGISTIC().fit(y, covariates=table, formulas={"p": "arm"}, links={"p": "logit"}, seed=0, num_simulations=4000)


def test_rows_beyond_the_prior_are_counted_and_extrapolated():
    table = line_table()
    with pytest.warns(ScoreMatchWarning, match=r"mean leaves the prior, \[-3, 5\], in \d+ of 300 rows"):
        result = LINE(box([-3, 0.1], [5, 5])).fit(
            table.y, covariates=table, formulas={"mean": "x"}, seed=0, num_simulations=15_000
        )
    assert_found(result, *least_squares(table))


@pytest.mark.parametrize("size", [8, 50])
def test_nothing_but_zeros_gets_the_likelihood_ratios_interval(size):
    result = in_box(torch.poisson, [0], [10]).fit(np.zeros(size), seed=0, num_simulations=100_000)
    assert result.confidence_intervals()[0].tolist() == pytest.approx([0, 1.92 / size], abs=0.5 / size)
    assert not result.diagnostics.warnings
