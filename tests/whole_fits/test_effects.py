"""Whole fits with random effects, against statsmodels and quadrature."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from exact_results import NORMAL_ROWS, evenly
from groups import assert_near, estimates, inference, linear, normal, study
from models import assert_found, in_box, rng
from scipy import optimize, special, stats

from sbi_scorematch import Estimate
from sbi_scorematch.fit.effects import learning
from sbi_scorematch.score_network.training import History

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")

BUDGET = {"seed": 0, "num_simulations": 80_000}


def quadrature(law, y, x, theta):
    """The log-likelihood of groups `y` `(G, m)` with a random intercept."""
    grid = np.linspace(-6, 6, 1201)
    rows = law(theta[0] + theta[1] * x + theta[2] * grid[:, None, None]).logpmf(y).sum(2)
    return special.logsumexp(rows + stats.norm.logpdf(grid)[:, None], 0, 0.01).sum()


def test_groups_thirty_deviations_apart_under_a_wide_prior(tmp_path):
    table = study([8] * 15, spread=30)
    exact = linear(table)
    result = inference().fit(table.y, covariates=table, formulas={"mean": "x + (1 | subject)"}, **BUDGET)
    assert_near(result, estimates(exact), 0.8)
    assert result.standard_errors()[:2].numpy() == pytest.approx(exact.bse_fe.to_numpy(), rel=0.45)
    result.save(tmp_path / "fit")
    loaded = Estimate.load(tmp_path / "fit", simulator=normal)
    assert str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.random_effects(), result.random_effects())
    assert loaded.test({"mean_x": 0.3}).statistic == pytest.approx(result.test({"mean_x": 0.3}).statistic)
    assert loaded.goodness_of_fit(num_simulations=3000).p_value == pytest.approx(
        result.goodness_of_fit(num_simulations=3000).p_value, abs=0.01
    )


def test_copies_remove_the_bias_of_a_wrong_row_likelihood():
    table = study([8] * 25)
    shifted = replace(NORMAL_ROWS, density=lambda mean, sd: NORMAL_ROWS.density(mean + 1, sd))  # By five errors.
    with mock.patch.object(learning, "learn_rows", lambda *given: (shifted, History())):
        result = inference().fit(table.y, covariates=table, formulas={"mean": "x + (1 | subject)"}, **BUDGET)
    assert_near(result, estimates(linear(table)), 1.5)


def test_a_large_spread_of_binary_pairs_and_its_profile():
    y = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [55, 30, 8, 57], 0)
    x = np.array([0.0, 1.0])

    def loss(theta):
        return -sum(
            count * quadrature(lambda e: stats.bernoulli(special.expit(e)), y[[row]], x, theta)
            for row, count in ((0, 55), (55, 30), (85, 8), (93, 57))
        )

    exact = optimize.minimize(loss, [0, 1, 2])
    options = {
        "covariates": {"g": np.arange(300) // 2, "x": np.tile(x, 150)},
        "formulas": {"p": "x + (1 | g)"},
        "links": {"p": "logit"},
    }
    result = inference(lambda theta, rng: rng.binomial(1, theta), p=(0, 1)).fit(y.ravel(), **options, **BUDGET)
    assert_near(result, exact.x)
    for end in result.profile("p_1|g_sigma").interval().tolist():
        fall = optimize.minimize(lambda beta, end=end: loss([*beta, end]), exact.x[:2]).fun - exact.fun
        assert (2 * fall) ** 0.5 == pytest.approx(1.96, abs=0.9)


def test_counts_far_apart():
    random = rng()
    x = random.normal(size=(12, 8))
    y = random.poisson(np.exp(3 + 0.05 * x + evenly(stats.norm(0, 1.6), 12)[:, None]))
    exact = optimize.minimize(
        lambda theta: -quadrature(lambda e: stats.poisson(np.exp(e)), y, x, theta), [3, 0, 1.5], method="Nelder-Mead"
    )
    options = {
        "covariates": {"g": np.arange(96) // 8, "x": x.ravel()},
        "formulas": {"m": "x + (1 | g)"},
        "links": {"m": "log"},
    }
    assert_near(
        inference(lambda theta, rng: rng.poisson(theta), m=(0, 1e5)).fit(y.ravel(), **options, **BUDGET), exact.x, 0.8
    )


def test_random_effects_across_series_with_covariates_by_step():
    def dosed(theta, covariates, rng):
        return rng.normal(np.asarray(theta) * np.asarray(covariates["dose"]))

    table = pd.DataFrame({"who": np.arange(20).repeat(4), "dose": np.tile([1.0, -1, -1, 1], 20)})
    table["dose"] *= rng().choice([-1, 1], 80)
    y = rng(1).normal(table.dose * evenly(stats.norm(0.5, 1.3), 20)[table.who])
    slopes = (table.dose * y).groupby(table.who).mean()
    options = {"covariates": table, "by": "who", "formulas": {"theta_1": "(1 | who)"}, "num_simulations": 20_000}
    result = in_box(dosed, [-8], [8], structure="series").fit(y, seed=0, **options)
    variance = slopes.var(ddof=0)
    spread = max(variance - 0.25, 0.01) ** 0.5
    assert_found(result, [slopes.mean(), spread], [(variance / 20) ** 0.5, variance / spread / 40**0.5])
