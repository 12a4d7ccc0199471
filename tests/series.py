"""Series and sets that several tests share."""

import numpy as np
from models import in_box, rng
from statsmodels.tsa.arima.model import ARIMA

TRUTH = [1, 0.6, 1.5]


def autoregression(theta, rng, steps=50):
    mean, rate, sd = np.asarray(theta, float).T
    x = rng.standard_normal((steps, len(sd))) * sd
    x[0] /= np.sqrt(1 - rate**2)
    for t in range(1, steps):
        x[t] += rate * x[t - 1]
    return (mean + x).T


def series_model(steps=50):
    return in_box(
        lambda theta, rng: autoregression(theta, rng, steps), [-5, -0.95, 0.1], [5, 0.95, 5], structure="series"
    )


def series_likelihood(x):
    """By statsmodels' Kalman filter, which skips gaps."""
    model = ARIMA(x, order=(1, 0, 0))
    return lambda mean, rate, sd: model.loglike(np.array([mean, rate, sd**2]))


def trials(theta, rng):
    return rng.normal(theta, size=(len(theta), 9))


def sets_with_means(means):
    """Sets of 9 trials with exactly these means. The model gives a set's mean a deviation of 1/3."""
    noise = trials(np.zeros((len(means), 1)), rng())
    return means[:, None] + noise - noise.mean(1, keepdims=True)
