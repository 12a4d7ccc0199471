"""Whole fits of regressions, against their exact MLEs."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from exact_results import evenly
from models import assert_accurate, box, in_box, rng
from regressions import COUNTS, LINE, even_line, exact_fit, least_squares
from scipy import special, stats

from sbi_scorematch import ScoreMatchWarning

pytestmark = pytest.mark.filterwarnings("error::sbi_scorematch.ScoreMatchWarning")


def test_counts_with_a_log_link_and_an_offset():
    # Every cell has the same quantiles of outcomes, so that the sandwich and the model agree.
    cells = itertools.product(np.linspace(30, 70, 4), {"a": 0, "b": 0.4}.items(), [1, 3])
    means = {(age, arm, years): years * np.exp(0.035 * age - 1 + shift) for age, (arm, shift), years in cells}
    rows = [(*cell, y) for cell, mean in means.items() for y in evenly(stats.nbinom(2, 2 / (2 + mean)), 25)]
    table = pd.DataFrame(rows, columns=["age", "arm", "years", "y"]).sample(frac=1, random_state=rng())
    options = {"formulas": {"mean": "arm + age + offset(np.log(years))"}, "links": {"mean": "log"}}
    result = COUNTS().fit(table.y, covariates=table, seed=0, num_simulations=150_000, **options)

    exact = smf.negativebinomial("y ~ arm + age", table, exposure=table.years).fit(disp=0)
    size = 1 / exact.params["alpha"]
    assert_accurate(result, [*exact.params[:3], size], [*exact.bse[:3], exact.bse["alpha"] * size**2])


def test_six_doses_with_a_logit_link():
    dose = np.linspace(-2, 2, 6)
    dead = np.round(60 * special.expit(0.2 + dose))
    inference = in_box(lambda theta, rng: rng.binomial(60, theta), [1e-5], [1 - 1e-5])
    options = {"covariates": {"dose": dose}, "formulas": {"theta_1": "dose"}, "links": {"theta_1": "logit"}}
    result = inference.fit(dead, seed=0, num_simulations=60_000, **options)
    exact = sm.GLM(np.column_stack([dead, 60 - dead]), sm.add_constant(dose), sm.families.Binomial()).fit()
    assert_accurate(result, exact.params, exact.bse)
    assert (result.standard_errors("sandwich").numpy() < exact.bse / 2).all()  # So close to the curve are the data.


def test_a_finished_checkpoint_gives_the_estimate_from_its_rows_alone(tmp_path):
    table = even_line(20)
    options = {"covariates": table, "formulas": {"mean": "x"}, "checkpoint": tmp_path / "run", "resume": True}
    for seed in range(2):
        assert_accurate(LINE().fit(table.y, seed=seed, num_simulations=80_000, **options), *least_squares(table))


def test_rows_beyond_the_prior_are_extrapolated():
    table = even_line(20)
    options = {"covariates": table, "formulas": {"mean": "x"}, "seed": 0, "num_simulations": 60_000}
    with pytest.warns(ScoreMatchWarning, match="mean leaves the prior"):
        result = LINE(box([-2.5, 0.1], [4.5, 5])).fit(table.y, **options)
    assert_accurate(result, *least_squares(table))


def test_a_simulator_that_reads_covariates_from_a_table_that_holds_the_outcome():
    def censored(theta, covariates, rng):
        time = rng.exponential(1 / theta[:, 0])
        end = covariates["end"].to_numpy()
        return np.column_stack([np.minimum(time, end), time < end])

    grid = itertools.product(np.linspace(0.5, 6, 5), {"a": 0.3, "b": 0.6}.items(), evenly(stats.expon, 20))
    rows = [(end, arm, min(time / rate, end), float(time / rate < end)) for end, (arm, rate), time in grid]
    table = pd.DataFrame(rows, columns=["end", "arm", "time", "event"]).sample(frac=1, random_state=rng())
    inference = in_box(censored, [0.01], [5], parameter_names=["rate"])
    options = {"covariates": table, "formulas": {"rate": "C(arm)"}, "links": {"rate": "log"}}
    result = inference.fit(table[["time", "event"]].to_numpy(), seed=0, num_simulations=80_000, **options)

    def log_densities(b):
        log_rate = b[0] + b[1] * (table.arm == "b")
        return table.event * log_rate - np.exp(log_rate) * table.time

    assert_accurate(result, *exact_fit(log_densities, [-1, 0.7]))
