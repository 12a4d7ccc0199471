"""What is refused, or draws a warning, before any simulation."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from regressions import LINE, line_table

from sbi_scorematch import ScoreMatchWarning
from sbi_scorematch.inputs.covariates import Covariates
from sbi_scorematch.storage.covariates import covariates_from_state, covariates_to_state

TABLE = line_table(60).assign(arm=list("abc") * 20, twice=lambda table: 2 * table.x)
GAP = TABLE.assign(x=TABLE.x.mask(TABLE.index == 7), arm=TABLE.arm.mask(TABLE.index == 9))


def never(theta):
    raise AssertionError("The simulator was called.")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formulas": {"mean": "x + twice"}}, "mean_twice is collinear with mean_x"),
        ({"formulas": {"mean": "I(x + 1e6)"}}, r"collinear with mean_Intercept.*center\(x\)"),
        ({"formulas": {"mean": "x + I(0 * x)"}}, "zero in every row"),
        ({"formulas": {"mean": "C(arm)"}, "weights": TABLE.arm != "b"}, r"T\.b.*collinear"),
        ({"formulas": {"mean": "height"}}, "'height', which is no covariate.*'x'"),
        ({"formulas": {"mu": "x"}}, "unknown parameter 'mu'.*mean, sd"),
        ({"formulas": {"mean": "y ~ x"}}, "only a right side"),
        ({"formulas": {"mean": "x +* 2"}}, "cannot be read"),
        ({"formulas": {"mean": "x * (1 | arm)"}}, "in its own brackets"),
        ({"formulas": {"mean": "x + (1 | site)"}}, "'site' is no covariate"),
        ({"formulas": {"mean": "(1 | arm) + (x | arm)"}}, "twice"),
        ({"formulas": {"mean": "(poly(x, 6) | arm)"}}, "7 random effects, and the limit is 6"),
        ({"formulas": {"mean": "x + (1 | arm)"}, "lags": 2}, "lags"),
        ({"formulas": {"mean": "log(x)"}}, rf"mean_log\(x\) is not finite in row {(TABLE.x < 0).argmax()}\."),
        ({"formulas": "x"}, "dict by parameter name"),
        ({"formulas": None}, "Nothing uses the covariates"),
        ({"covariates": None}, "pass covariates="),
        ({"covariates": TABLE.x.to_numpy()}, "pass a DataFrame"),
        ({"covariates": GAP}, "'x' has a gap.*row 7"),
        ({"covariates": GAP, "formulas": {"mean": "C(arm)"}}, "'arm' has a gap.*row 9"),
        ({"covariates": TABLE[:50]}, "50 rows.*60 observations"),
        ({"covariates": TABLE[::-1]}, "index of covariates differs"),
        ({"clusters": TABLE.arm.sort_values()}, "index of clusters differs"),
        ({"clusters": GAP.arm}, "clusters has a gap in row 9"),
        ({"clusters": "site"}, "names no column"),
        ({"clusters": np.zeros(60)}, "only 1 clusters"),
        ({"weights": np.arange(60) - 1}, "cannot be negative.*row 0"),
        ({"weights": np.full(60, 0.5)}, "whole numbers"),
        ({"weights": np.full(60, 1e9)}, "limit is 10,000,000"),
        ({"links": {"mean": "probit"}}, "'identity', 'log', 'logit'"),
        ({"fixed": {"mean": 0}}, "both fixed and given a formula"),
        ({"fixed": {"sd": -1}}, "outside its prior"),
        ({"fixed": {"sd": np.nan}}, "one finite number"),
        ({"lags": -1}, "at least 0"),
        ({"lags": "many"}, "'auto'"),
        ({"missing": "drop"}, "'raise', 'ignore', 'outcome'"),
    ],
)
def test_refusals_name_their_cause_before_any_simulation(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LINE(simulator=never).fit(TABLE.y, **{"covariates": TABLE, "formulas": {"mean": "x"}, **options})


def test_a_link_that_shuts_out_most_of_the_prior_is_named_before_any_simulation():
    with pytest.warns(ScoreMatchWarning, match=r"logit link keeps 'sd' in \(0, 1\)"), pytest.raises(AssertionError):
        LINE(simulator=never).fit(TABLE.y, covariates=TABLE, formulas={"sd": "x"}, links={"sd": "logit"})


def test_a_simulator_that_needs_covariates_says_so():
    with pytest.raises(ValueError, match="Pass covariates="):
        LINE(simulator=lambda theta, covariates: never(theta)).fit(TABLE.y)


COLUMNS = {
    "number": st.floats(allow_nan=False),
    "whole": st.integers(-(2**40), 2**40),
    "flag": st.booleans(),
    "text": st.text(max_size=4),
    "day": st.dates(pd.Timestamp("1900").date(), pd.Timestamp("2100").date()).map(pd.Timestamp),
}


@given(st.lists(st.fixed_dictionaries(COLUMNS), min_size=1, max_size=6))
def test_covariates_survive_a_file(rows):
    table = pd.DataFrame(rows).assign(level=lambda table: pd.Categorical(table.text, ordered=True))
    again = covariates_from_state(covariates_to_state(Covariates.read(table)))
    pd.testing.assert_frame_equal(again.table, table)
    assert torch.equal(again.numbers(), Covariates.read(table).numbers())
