"""The third of the panel that is set aside. Run it to confirm a finished change, and never tune on it."""

from __future__ import annotations

import numpy as np
import torch
from exact import Model
from models import NODES, integrated
from numpy import random
from scipy import special, stats
from sklearn import datasets

VISITS = np.array([0, 1, 2, 4, 8, 16, np.inf])


def _repeats(mean, between, within):
    return random.normal(random.normal(mean, between)[:, None], within[:, None], (len(mean), 4))


def _repeats_density(x, mean, between, within):
    return stats.multivariate_normal.logpdf(x, np.full(4, mean), between**2 + within**2 * np.eye(4))


def _ratings(spread, low, high):
    latent = random.normal(0, spread)[:, None] + random.randn(len(spread), 3)
    return (latent > low[:, None]).astype(int) + (latent > high[:, None])


def _ratings_density(x, spread, low, high):
    chances = np.diff(special.ndtr(np.array([-np.inf, low, high, np.inf])[:, None] - spread * NODES), axis=0)
    return integrated(np.log(chances + 1e-300)[x.astype(int)].sum(1))


def _linear(sd, intercept, *slopes):
    inputs = random.randn(len(sd), len(slopes))
    return np.column_stack([inputs, random.normal(intercept + (inputs * np.column_stack(slopes)).sum(1), sd)])


def _shares(*concentrations):
    draws = random.gamma(np.column_stack(concentrations))
    return draws / draws.sum(1, keepdims=True)


RESERVED = [
    Model(
        "gumbel",
        lambda mode, scale: torch.distributions.Gumbel(mode, scale).sample(),
        stats.gumbel_r.logpdf,
        [(0, 320, 1500), (5, 85, 500)],
        40,
        tensors=True,
    ),
    Model(
        "inverse_gaussian",
        random.wald,
        lambda x, mean, shape: stats.invgauss.logpdf(x, mean / shape, scale=shape),
        [(0.05, 0.8, 10), (0.1, 2, 30)],
        300,
    ),
    Model(
        "beta_binomial",
        lambda a, b: random.binomial(20, random.beta(a, b)),
        lambda x, a, b: stats.betabinom.logpmf(x, 20, a, b),
        [(0.1, 2, 30), (0.1, 5, 30)],
        400,
    ),
    Model(
        "zero_inflated_negative_binomial",
        lambda zero, mean, size: random.poisson(random.gamma(size, mean / size)) * (random.rand(len(zero)) > zero),
        lambda x, zero, mean, size: np.log(
            zero * (x == 0) + (1 - zero) * stats.nbinom.pmf(x, size, size / (size + mean))
        ),
        [(0, 0.25, 0.95), (0.5, 8, 60), (0.2, 2.5, 30)],
        1000,
    ),
    Model(
        "dirichlet",
        _shares,
        lambda x, *concentrations: stats.dirichlet.logpdf(x.T, concentrations),
        [(0.2, value, 25) for value in (1, 2, 4, 7)],
        200,
    ),
    Model(
        "poisson_mixture",
        lambda share, low, high: random.poisson(np.where(random.rand(len(share)) < share, low, high)),
        lambda x, share, low, high: np.log(
            share * stats.poisson.pmf(x, low) + (1 - share) * stats.poisson.pmf(x, high)
        ),
        [(0.02, 0.7, 0.98), (0.1, 2, 5), (5, 9, 40)],
        600,
    ),
    Model("random_effects", _repeats, _repeats_density, [(0, 50, 100), (0.1, 6, 30), (0.5, 4, 30)], 80),
    Model("ratings", _ratings, _ratings_density, [(0.05, 1, 4), (-4, -0.6, 0), (0, 0.9, 4)], 500),
    Model(
        "interval_censoring",
        lambda median, sd: np.searchsorted(VISITS, median * random.lognormal(0, sd)) - 1,
        lambda x, median, sd: np.log(np.diff(stats.lognorm.cdf(VISITS, sd, scale=median)))[x.astype(int)],
        [(0.2, 5, 40), (0.1, 1.1, 4)],
        250,
    ),
    Model(
        "linear_regression",
        _linear,
        lambda x, sd, intercept, *slopes: stats.norm.logpdf(x[:, -1], intercept + x[:, :-1] @ slopes, sd),
        [(0.2, 2, 10), (-10, 3, 10), *[(-5, slope, 5) for slope in np.linspace(-1, 1, 10)]],
        1000,
    ),
    Model(
        "lomax",
        lambda shape, scale: stats.lomax.rvs(shape, scale=scale),
        lambda x, shape, scale: stats.lomax.logpdf(x, shape, scale=scale),
        [(0.5, 1.8, 15), (10, 400, 5000)],
        5000,
    ),
    Model(  # The magnesium in the Italian wines of Forina and others.
        "logistic_of_magnesium",
        random.logistic,
        stats.logistic.logpdf,
        [(0, 100, 300), (0.5, 8, 60)],
        real=lambda: datasets.load_wine().data[:, 4],
    ),
    Model(  # The progression of diabetes after a year, from Efron, Hastie, Johnstone and Tibshirani.
        "weibull_of_progression",
        lambda shape, scale: scale * random.weibull(shape),
        lambda x, shape, scale: stats.weibull_min.logpdf(x, shape, scale=scale),
        [(0.3, 2, 10), (10, 170, 1000)],
        real=lambda: datasets.load_diabetes().target,
    ),
]
