"""The models that steer changes to the fit, written as users write them: in natural units, with wide priors."""

from __future__ import annotations

import numpy as np
import torch
from exact import Model
from numpy import random
from scipy import special, stats
from sklearn import datasets

from sbi_scorematch.tasks import load_exchange_rate_returns

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
FOLLOW_UP = 12.0
COVARIATE_MEANS, COVARIATE_SDS = np.array([40, 0, 5, 1, 0, 20]), np.array([10, 1, 2, 0.5, 3, 4])


def returns() -> np.ndarray:
    """Daily returns of the Canadian dollar, in per cent."""
    return 100 * load_exchange_rate_returns().double().numpy().ravel()


def integrated(log_densities: np.ndarray) -> np.ndarray:
    """Integrate a standard normal out of log densities `(n, nodes)`."""
    return special.logsumexp(log_densities, b=NODE_WEIGHTS / NODE_WEIGHTS.sum(), axis=1)


def _survival(shape, scale):
    time = scale * random.weibull(shape)
    return np.column_stack([np.minimum(time, FOLLOW_UP), time < FOLLOW_UP])


def _survival_density(x, shape, scale):
    law = stats.weibull_min(shape, scale=scale)
    return np.where(x[:, 1] > 0, law.logpdf(x[:, 0]), law.logsf(x[:, 0]))


def _mixture(share, first, second, first_sd, second_sd):
    return np.where(random.rand(len(share)) < share, random.normal(first, first_sd), random.normal(second, second_sd))


def _mixture_density(x, share, first, second, first_sd, second_sd):
    return np.log(share * stats.norm.pdf(x, first, first_sd) + (1 - share) * stats.norm.pdf(x, second, second_sd))


def _items(spread, *difficulty):
    chance = special.expit(random.normal(0, spread)[:, None] - np.column_stack(difficulty))
    return random.rand(*chance.shape) < chance


def _items_density(x, spread, *difficulty):
    logits = spread * NODES[:, None] - np.array(difficulty)
    return integrated(x @ logits.T - np.logaddexp(0, logits).sum(1))


def _choice(*utilities):
    return (np.column_stack([0 * utilities[0], *utilities]) + random.gumbel(size=(len(utilities[0]), 5))).argmax(1)


def _pair(first, second, first_sd, second_sd, correlation):
    z, w = random.randn(2, len(first))
    other = correlation * z + np.sqrt(1 - correlation**2) * w
    return np.column_stack([first + first_sd * z, second + second_sd * other])


def _pair_density(x, first, second, first_sd, second_sd, correlation):
    mean = second + correlation * second_sd * (x[:, 0] - first) / first_sd
    given = stats.norm.logpdf(x[:, 1], mean, second_sd * np.sqrt(1 - correlation**2))
    return stats.norm.logpdf(x[:, 0], first, first_sd) + given


def _autoregression(mean, memory, noise):
    steps = [random.normal(0, noise / np.sqrt(1 - memory**2))]
    for _ in range(5):
        steps.append(random.normal(memory * steps[-1], noise))
    return mean[:, None] + np.column_stack(steps)


def _autoregression_density(x, mean, memory, noise):
    z = x - mean
    first = stats.norm.logpdf(z[:, 0], 0, noise / np.sqrt(1 - memory**2))
    return first + stats.norm.logpdf(z[:, 1:], memory * z[:, :-1], noise).sum(1)


def _logistic(intercept, per_year, treated):
    age, arm = random.normal(0, 10, len(intercept)), random.rand(len(intercept)) < 0.5
    return np.column_stack([age, arm, random.logistic(intercept + per_year * age + treated * arm) > 0])


def _logistic_density(x, intercept, per_year, treated):
    return stats.bernoulli.logpmf(x[:, 2], special.expit(intercept + per_year * x[:, 0] + treated * x[:, 1]))


def _linear(scale, intercept, *slopes):
    centred = random.normal(0, COVARIATE_SDS, (len(scale), len(slopes)))
    outcome = random.logistic(intercept + (centred * np.column_stack(slopes)).sum(1), scale)
    return np.column_stack([centred + COVARIATE_MEANS, outcome])


def _linear_density(x, scale, intercept, *slopes):
    return stats.logistic.logpdf(x[:, -1], intercept + (x[:, :-1] - COVARIATE_MEANS) @ slopes, scale)


def _gamma_density(x, shape, scale):
    return stats.gamma.logpdf(x, shape, scale=scale)


MODELS = [
    Model("normal", random.normal, stats.norm.logpdf, [(100, 172, 250), (0.5, 9, 50)], 30),
    Model("gamma", random.gamma, _gamma_density, [(0.1, 4, 20), (0.1, 1.5, 20)], 250),
    Model("student", stats.t.rvs, stats.t.logpdf, [(1, 4, 30), (-5, 0, 5), (0.1, 1, 5)], 1000),
    Model("negative_binomial", random.negative_binomial, stats.nbinom.logpmf, [(0.2, 3, 30), (0.02, 0.3, 0.98)], 500),
    Model(
        "zero_inflated_poisson",
        lambda zero, rate: random.poisson(rate) * (random.rand(len(rate)) > zero),
        lambda x, zero, rate: np.log(zero * (x == 0) + (1 - zero) * stats.poisson.pmf(x, rate)),
        [(0, 0.3, 1), (0.1, 2.5, 30)],
        400,
    ),
    Model("censored_weibull", _survival, _survival_density, [(0.2, 1.5, 8), (0.5, 10, 100)], 500),
    Model(
        "normal_mixture",
        _mixture,
        _mixture_density,
        [(0.02, 0.35, 0.98), (30, 54, 68), (68, 80, 110), (1, 6, 20), (1, 6, 20)],
        1000,
    ),
    Model("rasch", _items, _items_density, [(0.1, 1.2, 4), *[(-4, b, 4) for b in np.linspace(-1.5, 1.5, 8)]], 1000),
    Model(
        "categories",
        _choice,
        lambda x, *utilities: special.log_softmax([0, *utilities])[x.astype(int)],
        [(-5, value, 5) for value in (0.5, -1, 1, -0.3)],
        300,
    ),
    Model("beta", random.beta, stats.beta.logpdf, [(0.1, 0.7, 20), (0.1, 3, 20)], 200),
    Model("poisson", random.poisson, stats.poisson.logpmf, [(0.01, 7, 200)], 10_000),
    Model("skew_normal", stats.skewnorm.rvs, stats.skewnorm.logpdf, [(0, 3, 15), (-10, 1, 10), (0.1, 2, 10)], 1000),
    Model(
        "correlated_pair",
        _pair,
        _pair_density,
        [(-10, 1, 10), (0, 40, 100), (0.1, 2, 10), (0.5, 5, 30), (-0.99, 0.9, 0.99)],
        300,
    ),
    Model(
        "ten_normals",
        lambda *theta: random.normal(np.column_stack(theta[:10]), np.column_stack(theta[10:])),
        lambda x, *theta: stats.norm.logpdf(x, theta[:10], theta[10:]).sum(1),
        [*[(-10, mean, 10) for mean in np.linspace(-4, 4, 10)], *[(0.1, sd, 6) for sd in np.linspace(0.5, 3, 10)]],
        500,
    ),
    Model(
        "tobit",
        lambda mean, sd: np.maximum(random.normal(mean, sd), 0),
        lambda x, mean, sd: np.where(x > 0, stats.norm.logpdf(x, mean, sd), stats.norm.logcdf(0, mean, sd)),
        [(-2000, 300, 3000), (50, 900, 5000)],
        400,
    ),
    Model("rare_event", torch.bernoulli, stats.bernoulli.logpmf, [(0, 0.04, 1)], 500, tensors=True),
    Model(
        "ex_gaussian",
        lambda mean, sd, tail: torch.normal(mean, sd) + torch.distributions.Exponential(1 / tail).sample(),
        lambda x, mean, sd, tail: stats.exponnorm.logpdf(x, tail / sd, mean, sd),
        [(0.1, 0.4, 1.5), (0.005, 0.05, 0.5), (0.01, 0.15, 1)],
        600,
        tensors=True,
    ),
    Model(
        "cauchy",
        lambda centre, width: torch.distributions.Cauchy(centre, width).sample(),
        stats.cauchy.logpdf,
        [(-50, 12, 50), (0.05, 1.5, 20)],
        200,
        tensors=True,
    ),
    Model(
        "lognormal",
        lambda median, sd: median * random.lognormal(0, sd),
        lambda x, median, sd: stats.lognorm.logpdf(x, sd, scale=median),
        [(1000, 35_000, 500_000), (0.05, 0.9, 3)],
        100,
    ),
    Model(
        "autoregression",
        _autoregression,
        _autoregression_density,
        [(-10, 2, 10), (-0.95, 0.6, 0.95), (0.1, 1, 5)],
        200,
    ),
    Model(
        "von_mises",
        random.vonmises,
        lambda x, mean, concentration: stats.vonmises.logpdf(x, concentration, mean),
        [(-np.pi, 1, np.pi), (0.1, 3, 30)],
        300,
    ),
    Model("logistic_regression", _logistic, _logistic_density, [(-5, -0.5, 5), (-0.5, 0.06, 0.5), (-5, 0.8, 5)], 2000),
    Model(
        "covariates_as_columns",
        _linear,
        _linear_density,
        [(0.1, 1, 10), (-20, 3, 20), (-1, 0.1, 1), (-5, 1, 5), (-5, -0.5, 5), (-10, 2, 10), (-3, 0, 3), (-2, 0.3, 2)],
        600,
    ),
    Model(
        "rare_log_odds",
        lambda odds: random.logistic(odds) > 0,
        lambda x, odds: stats.bernoulli.logpmf(x, special.expit(odds)),
        [(-10, -3, 10)],
        300,
    ),
    Model("normal_of_returns", random.normal, stats.norm.logpdf, [(-2, 0, 2), (0.02, 0.3, 3)], real=returns),
    Model("student_of_returns", stats.t.rvs, stats.t.logpdf, [(1, 4, 30), (-2, 0, 2), (0.02, 0.2, 3)], real=returns),
    Model(  # The areas of cell nuclei in the Wisconsin breast cancer data of Wolberg, Mangasarian and Street.
        "gamma_of_areas",
        random.gamma,
        _gamma_density,
        [(0.2, 4, 30), (5, 150, 2000)],
        real=lambda: datasets.load_breast_cancer().data[:, 3],
    ),
]
