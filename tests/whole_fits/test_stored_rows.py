"""Whole estimates from stored rows: those that can be carried to a root exactly, and those that cannot."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from exact_results import evenly
from models import assert_accurate, assert_found, in_box, rng
from regressions import even_line, least_squares, model_fit
from scipy import stats
from series import sets_with_means, trials

from sbi_scorematch import ScoreMatchWarning

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")


def estimator_for(low, high, draw, count=40_000, **options):
    """Of simulations from the whole prior, which `draw` makes from one argument for each parameter."""
    theta = rng(1).uniform(low, high, (count, len(low)))
    inference = in_box(None, low, high, **options).append_simulations(theta, draw(*theta.T))
    inference.train(seed=0, effort=0.3)
    return inference.build_estimator()


def assert_honest(result, exact, errors, longest):
    """The estimate is within its own errors of the MLE. Those are not short, nor over `longest` times in silence."""
    own = result.standard_errors().numpy()
    assert (np.abs(result.theta.numpy() - exact) < 4.5 * own).all(), (result.theta, exact, own)
    assert (own > 0.7 * errors).all(), own / errors
    assert (own < longest * errors).all() or result.diagnostics.warnings, own / errors


@pytest.fixture(scope="module")
def normal_estimator():
    return estimator_for([-10, 0.3], [15, 4], rng(2).normal)


@pytest.mark.parametrize(("mean", "sd"), [(-5, 1.5), (10, 2.5)])
def test_one_table_serves_many_data_sets(normal_estimator, mean, sd):
    x = rng().permutation(evenly(stats.norm(mean, sd), 60))
    assert_accurate(normal_estimator.estimate(x), [mean, x.std()], x.std() / np.sqrt([60, 120]), distance=1, factor=1.6)


def test_one_table_serves_a_regression(normal_estimator):
    table = even_line(12)
    result = normal_estimator.estimate(table.y, covariates=table, formulas={"theta_1": "x"}, fixed={"theta_2": 1.5})
    assert_accurate(result, *least_squares(table), distance=1, factor=1.6)


def test_a_second_round_from_the_proposal(normal_estimator):
    x = rng().permutation(evenly(stats.norm(1, 1.5), 500))
    proposal = normal_estimator.estimate(x).proposal()
    theta = proposal.sample((40_000,))
    inference = in_box(None, [-10, 0.3], [15, 4]).append_simulations(theta, rng(3).normal(*theta.T), proposal)
    inference.train(seed=0, effort=0.3)
    assert_accurate(inference.build_estimator().estimate(x), [1, x.std()], x.std() / np.sqrt([500, 1000]), distance=1)


def test_too_few_rows_for_the_data_widen_the_intervals_and_warn(normal_estimator):
    with pytest.warns(ScoreMatchWarning, match="centred too coarsely for 50,000"):
        result = normal_estimator.estimate(rng().permutation(evenly(stats.norm(1, 1.5), 50_000)))
    assert result.diagnostics.simulation_share.min() > 0.7
    assert (np.abs(result.theta.numpy() - [1, 1.5]) < 5 * result.standard_errors().numpy()).all()


def test_intervals_hold_where_the_mean_is_a_wave():
    def mean(a):
        return a + 0.3 * np.sin(3 * a)

    estimator = estimator_for([-5, 0.1], [5, 3], lambda a, sd: rng(2).normal(mean(a), sd))
    x = rng().permutation(evenly(stats.norm(mean(-2.1), 0.5), 1000))
    exact = model_fit(lambda a, sd: stats.norm.logpdf(x, mean(a), sd).sum(), [-2.1, 0.5])
    assert_honest(estimator.estimate(x), *exact, longest=6)


def test_real_rows_serve_where_no_location_and_scale_will_do():
    estimator = estimator_for([-5, 0.1], [5, 4], lambda a, b: (a + b * rng(2).standard_cauchy(len(a))) ** 3)
    z = rng().permutation(evenly(stats.cauchy(1), 200))
    assert_honest(estimator.estimate(z**3), [1, 1], np.full(2, (2 / 200) ** 0.5), longest=3)


def test_a_regression_of_a_rare_outcome_is_not_too_sure():
    estimator = estimator_for([-12], [12], lambda odds: rng(2).logistic(odds) > 0)
    x = np.linspace(-2, 2, 6).repeat(100)
    table = pd.DataFrame({"x": x, "y": np.tile(evenly(stats.logistic, 100), 6) > 3 - 0.5 * x})
    table = table.sample(frac=1, random_state=rng())
    exact = sm.Logit(table.y, sm.add_constant(table.x)).fit(disp=0)
    result = estimator.estimate(table.y, covariates=table, formulas={"theta_1": "x"})
    assert_honest(result, exact.params, exact.bse, longest=2.5)


def test_the_bootstrap_of_a_few_sets_has_the_models_variance():
    estimator = estimator_for([-3], [3], lambda mean: trials(mean[:, None], rng(2)), 10_000, structure="set")
    dose = np.array([-1.0, -0.5, 0.5, 1])
    x = sets_with_means(dose)  # Their own scatter about the line is zero.
    result = estimator.estimate(x, covariates={"dose": dose}, formulas={"theta_1": "dose"})
    assert result.standard_errors("bootstrap").numpy() == pytest.approx([1 / 3 / 2, 1 / 3 / 2.5**0.5], rel=0.35)


def test_rows_that_were_simulated_with_covariates():
    exposure = np.linspace(1, 5, 5).repeat(20)
    y = stats.poisson.ppf(np.tile(evenly(stats.uniform, 20), 5), 2 * exposure)
    theta = rng(2).uniform(0.2, 5, (30_000, 1))
    drawn = rng(3).choice(exposure, 30_000)
    inference = in_box(None, [0.2], [5])
    inference.append_simulations(theta, rng(4).poisson(theta[:, 0] * drawn), covariates=drawn).train(seed=0, effort=0.1)
    rate = y.sum() / exposure.sum()
    assert_found(inference.build_estimator().estimate(y, covariates=exposure), [rate], [(rate / exposure.sum()) ** 0.5])
