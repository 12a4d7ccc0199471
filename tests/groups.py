"""Studies with random effects that several tests share, and their exact fits."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from exact_results import evenly
from models import rng
from scipy import stats

from sbi_scorematch import StructuredScoreInference


def normal(theta, rng):
    return rng.normal(*np.asarray(theta, float).T)


def inference(simulator=normal, **ranges):
    ranges = ranges or {"mean": (-1000, 1000), "sd": (0.05, 50)}
    prior = [stats.uniform(low, high - low) for low, high in ranges.values()]
    return StructuredScoreInference(prior, simulator=simulator, parameter_names=list(ranges), show_progress_bars=False)


def study(sizes, spread=1.0, slope=0.0):
    random = rng()
    groups = np.arange(len(sizes)).repeat(sizes)
    first, second = (random.permutation(evenly(stats.norm, len(sizes)))[groups] for _ in range(2))
    x = random.normal(size=len(groups))
    y = random.normal(1 + spread * first + (0.5 + slope * (0.5 * first + 0.87 * second)) * x)
    return pd.DataFrame({"subject": [f"s{g:02}" for g in groups], "x": x, "y": y})


def linear(table, formula="y ~ x", random="1"):
    return smf.mixedlm(formula, table, groups="subject", re_formula=random).fit(reml=False, method="powell")


def assert_near(result, exact, distance=0.8):
    gaps = (result.theta.numpy() - exact) / result.standard_errors().numpy()
    assert np.abs(gaps).max() < distance, (result, exact)


def estimates(exact):
    return [*exact.fe_params, exact.cov_re.iloc[0, 0] ** 0.5, exact.scale**0.5]
