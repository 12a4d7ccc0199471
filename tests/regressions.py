"""Tables and models that the tests of regressions share."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from exact_fits import fit_exactly, normal_density
from exact_results import evenly
from models import box, rng
from scipy import optimize, stats
from statsmodels.tools import numdiff

from sbi_scorematch import StructuredScoreInference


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


LINE = _maker(box([-20, 0.2], [20, 10]), normal, ["mean", "sd"])
COUNTS = _maker(box([0.01, 0.1], [200, 20]), negative_binomial, ["mean", "size"])
LOGISTIC = _maker(box([1e-5], [1 - 1e-5]), bernoulli, ["p"])


def line_table(size=300, seed=0):
    random = rng(seed)
    x = random.standard_normal(size)
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + 1.5 * random.standard_normal(size)})


def even_line(size):
    """At each of five places, the same `size` quantiles of errors. So the sandwich and the model agree."""
    x = np.linspace(-2, 2, 5).repeat(size)
    table = pd.DataFrame({"x": x, "y": 1 + 2 * x + np.tile(evenly(stats.norm(0, 1.5), size), 5)})
    return table.sample(frac=1, random_state=rng())


def counts_table(size=500, seed=0):
    random = rng(seed)
    table = pd.DataFrame({"age": random.normal(50, 10, size), "arm": random.choice(list("abc"), size)})
    mean = np.exp(-0.5 + 0.035 * table.age + 0.4 * (table.arm == "b"))
    return table.assign(y=random.negative_binomial(2, 2 / (2 + mean)))


def fit_line(table, formula="x", **options):
    """A small fit, for claims that hold however inaccurate it is."""
    return LINE().fit(table.y, covariates=table, formulas={"mean": formula}, seed=0, num_simulations=4000, **options)


def exact_line(table, formula="x", **options):
    return fit_exactly(LINE(), normal_density, table.y, covariates=table, formulas={"mean": formula}, **options)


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
