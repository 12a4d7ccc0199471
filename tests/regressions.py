"""Tables and models that the tests of regressions share."""

import warnings
from contextlib import contextmanager, nullcontext

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from models import box, rng
from scipy import optimize
from statsmodels.tools import numdiff

from sbi_scorematch import ScoreMatchWarning, StructuredScoreInference


def normal(theta):
    return np.random.normal(*np.asarray(theta, float).T)


def negative_binomial(theta):
    mean, size = np.asarray(theta, float).T
    return np.random.negative_binomial(size, size / (size + mean))


def bernoulli(theta):
    return np.random.rand(len(theta)) < np.asarray(theta)[:, 0]


def _maker(usual_prior, usual_simulator, names):
    def make(prior=usual_prior, simulator=usual_simulator):
        return StructuredScoreInference(prior, simulator=simulator, parameter_names=names, show_progress_bars=False)

    return make


# Its small fits show that inputs arrive. The panel has the priors that are a hundred times too wide.
LINE = _maker(box([-20, 0.2], [20, 10]), normal, ["mean", "sd"])
COUNTS = _maker(box([0.01, 0.1], [200, 20]), negative_binomial, ["mean", "size"])
LOGISTIC = _maker(box([1e-5], [1 - 1e-5]), bernoulli, ["p"])


@contextmanager
def quietly():
    """Fail on any warning of ours."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", ScoreMatchWarning)
        yield


def line_table(size=300, seed=0):
    random = rng(seed)
    x = random.standard_normal(size)
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + 1.5 * random.standard_normal(size)})


def counts_table(size=500, seed=0):
    random = rng(seed)
    table = pd.DataFrame({"age": random.normal(50, 10, size), "arm": random.choice(list("abc"), size)})
    mean = np.exp(-0.5 + 0.035 * table.age + 0.4 * (table.arm == "b"))
    return table.assign(y=random.negative_binomial(2, 2 / (2 + mean)))


def fit_line(table, formulas=None, *, quiet=True, seed=0, num_simulations=40_000, **options):
    with quietly() if quiet else nullcontext():
        options |= {"covariates": table, "formulas": formulas or {"mean": "x"}}
        return LINE().fit(table.y, seed=seed, num_simulations=num_simulations, **options)


def fit_counts(table, *, quiet=True, **options):
    with quietly() if quiet else nullcontext():
        options |= {"covariates": table, "formulas": {"mean": "age + C(arm)"}, "links": {"mean": "log"}}
        return COUNTS().fit(table.y, seed=0, **options)


def exact_fit(terms, start):
    """The MLE and its sandwich errors, from the function that gives the rows' log densities."""
    near = optimize.minimize(lambda b: -terms(b).sum(), start, method="Nelder-Mead").x  # It takes no wild first step.
    exact = optimize.minimize(lambda b: -terms(b).sum(), near).x
    scores = numdiff.approx_fprime(exact, terms, centered=True)
    bread = np.linalg.inv(numdiff.approx_hess(exact, lambda b: terms(b).sum()))
    return exact, np.square(scores @ bread).sum(0) ** 0.5


def model_fit(log_likelihood, start):
    """The MLE and the errors that its curvature gives, from the log-likelihood as a function of each parameter."""
    exact = optimize.minimize(lambda theta: -log_likelihood(*theta), start, method="Nelder-Mead").x
    curvature = -numdiff.approx_hess(exact, lambda theta: log_likelihood(*theta))
    return exact, np.linalg.inv(curvature).diagonal() ** 0.5


def least_squares(table, formula="x"):
    """The coefficients of y and their sandwich errors."""
    exact = smf.ols(f"y ~ {formula}", table).fit(cov_type="HC0")
    return exact.params, exact.bse
