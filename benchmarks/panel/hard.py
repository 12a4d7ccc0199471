"""Models whose likelihood has many modes, or whose information lies where fixed features do not look."""

from __future__ import annotations

import numpy as np
import pandas as pd
from exact import Model
from numpy import random
from regressions import DIFFUSION, Regression, diffusion, diffusion_density
from scipy import linalg, stats

SIDE, MONTHS, DAYS = 32, 131, 300
ROWS, COLUMNS = np.mgrid[:SIDE, :SIDE]
WAVES = np.add.outer(*[np.square(2 * np.sin(np.pi * np.fft.fftfreq(SIDE)))] * 2)  # A torus' squared wave numbers.
TURNS = [stats.ortho_group.rvs(10, random_state=seed) for seed in (0, 1)]


def _sine(amplitude, frequency, noise, covariates):
    return stats.norm(amplitude * np.sin(frequency * covariates["t"].to_numpy()), noise)


def _peak(share, mass, width, tau):
    return np.where(random.rand(len(share)) < share, random.normal(mass, width), random.exponential(tau))


def _peak_density(x, share, mass, width, tau):
    return np.log(share * stats.norm.pdf(x, mass, width) + (1 - share) * stats.expon.pdf(x, scale=tau))


def _star(*theta):
    row, column, width, height = (np.reshape(values, (-1, 1, 1)) for values in theta)
    return height * np.exp(-((ROWS - row) ** 2 + (COLUMNS - column) ** 2) / (2 * width**2))


def _airline(monthly, yearly, sd):
    shocks = sd[:, None] * random.randn(len(sd), MONTHS + 13)
    shocks = shocks[:, 1:] + monthly[:, None] * shocks[:, :-1]
    return shocks[:, 12:] + yearly[:, None] * shocks[:, :-12]


def _airline_density(x, monthly, yearly, sd):
    weights = sd * np.convolve([1, monthly], [1, *[0] * 11, yearly])
    covariances = np.correlate(weights, weights, "full")[len(weights) - 1 :]
    factor = linalg.cholesky(linalg.toeplitz(np.pad(covariances, (0, MONTHS - len(weights)))), lower=True)
    return stats.norm.logpdf(linalg.solve_triangular(factor, x[0], lower=True)) - np.log(factor.diagonal())


def _subjects(count, trials):
    return lambda size: pd.DataFrame({"who": np.arange(count).repeat(trials)})


def _own_values(means, spreads, count):
    """The coefficients of so many subjects, the same in every data set."""
    return random.default_rng(0).normal(means, spreads, (count, len(means))).T.ravel()


def _censored(mean, covariates):
    time, limit = random.exponential(mean), covariates["limit"].to_numpy()
    return np.column_stack([np.minimum(time, limit), time < limit])


def _spectrum(length, smoothness, sd):
    length, smoothness, sd = (np.reshape(values, (-1, 1, 1)) for values in (length, smoothness, sd))
    power = (1 + length**2 * WAVES) ** -smoothness
    return sd**2 * power / power.mean((1, 2), keepdims=True)


def _field(*theta):
    return np.fft.ifft2(np.fft.fft2(random.randn(len(theta[0]), SIDE, SIDE)) * np.sqrt(_spectrum(*theta))).real


def _field_density(x, *theta):
    """The waves of a stationary field on a torus are independent."""
    power = _spectrum(*theta)
    return -(np.abs(np.fft.fft2(x, norm="ortho")) ** 2 / power + np.log(2 * np.pi * power)).ravel() / 2


def _mixing(tau, depth, frequency):
    """Decay times and flavours of mesons that oscillate."""
    time = random.exponential(tau)
    return np.column_stack([time, random.rand(len(tau)) < (1 + depth * np.cos(frequency * time)) / 2])


def _mixing_density(x, tau, depth, frequency):
    time, sign = x[:, 0], 2 * x[:, 1] - 1
    return stats.expon.logpdf(time, scale=tau) + np.log((1 + sign * depth * np.cos(frequency * time)) / 2)


def _season(*theta):
    level, amplitude, phase = (np.reshape(values, (-1, 1)) for values in theta)
    return np.exp(level + amplitude * np.cos(2 * np.pi * np.arange(DAYS) / 52 - phase))


def _latent(*theta):
    """The means and deviations of the ten normal numbers that a detector tangles."""
    shift, contrast, width, tilt = (np.reshape(values, (-1, 1)) for values in theta)
    places = np.linspace(-1, 1, 10)
    return shift + contrast * np.cos(3 * np.pi * places), width * np.exp(tilt * places)


def _detector(*theta):
    return np.arcsinh(np.sinh(random.normal(*_latent(*theta)) @ TURNS[0] / 2) @ TURNS[1])


def _detector_density(x, *theta):
    """Up to the Jacobian, which is free of the parameters."""
    return stats.norm.logpdf(2 * np.arcsinh(np.sinh(x) @ TURNS[1].T) @ TURNS[0].T, *_latent(*theta)).sum(1)


def _slcp(first, second, first_root, second_root, angle):
    z, w = random.randn(2, 4, len(first))
    other = np.tanh(angle) * z + w / np.cosh(angle)
    return np.stack([first + first_root**2 * z, second + second_root**2 * other], -1).swapaxes(0, 1).reshape(-1, 8)


def _slcp_density(x, first, second, first_root, second_root, angle):
    one, other = x[:, ::2], x[:, 1::2]
    mean = second + np.tanh(angle) * second_root**2 * (one - first) / first_root**2
    given = stats.norm.logpdf(other, mean, second_root**2 / np.cosh(angle))
    return (stats.norm.logpdf(one, first, first_root**2) + given).sum(1)


def _means(count):
    box = [(-5, 1, 5)] * count
    return Model(f"means_{count}", lambda *mean: random.normal(np.column_stack(mean)),
                 lambda x, *mean: stats.norm.logpdf(x, mean).sum(1), box, 500, budget=1000 * count)  # fmt: skip


# fmt: off
HARD = [
    Regression("sine_rows", lambda *theta: _sine(*theta).rvs(), lambda x, *theta: _sine(*theta).logpdf(x),
               {"amplitude": (0, 4), "frequency": (0.5, 5), "noise": (0.1, 3)}, [1.5, 2.3, 0.5], size=120,
               table=lambda size: pd.DataFrame({"t": np.sort(random.uniform(0, 30, size))}), passed=True),
    Model("narrow_peak", _peak, _peak_density, [(0, 0.05, 0.5), (2, 3.1, 4), (0.01, 0.05, 0.5), (0.5, 2.5, 6)], 3000),
    Model("star", lambda *theta: random.normal(_star(*theta), 0.3),
          lambda x, *theta: stats.norm.logpdf(x, _star(*theta), 0.3).sum((1, 2)),
          [(4, 12.3, 28), (4, 20.6, 28), (1, 2, 5), (0.3, 1, 3)], 50),
    Model("yearly_lag", _airline, _airline_density, [(-0.95, -0.4, 0.95), (-0.95, -0.55, 0.95), (0.005, 0.04, 0.2)], 1,
          structure="series"),
    Regression("each_subject", lambda level, spread, delay: delay + random.lognormal(level, spread),
               lambda x, level, spread, delay: stats.lognorm.logpdf(x, spread, delay, np.exp(level)),
               {"level": (-3, 1), "spread": (0.1, 1.5), "delay": (0, 0.8)},
               _own_values([-0.8, 0.5, 0.35], [0.3, 0.08, 0.08], 12),
               dict.fromkeys(["level", "spread", "delay"], "0 + C(who)"), size=3600, table=_subjects(12, 300)),
    Regression("diffusion_subjects", diffusion, diffusion_density, DIFFUSION,
               _own_values([0.8, 1.1, 0.35], [0.3, 0.15, 0.06], 14), dict.fromkeys("vat", "0 + C(who)"), size=3920,
               table=_subjects(14, 280), fixed={"z": 0.5}),
    Regression("own_limits", _censored, lambda x, mean, covariates: -x[:, 1] * np.log(mean) - x[:, 0] / mean,
               {"mean": (0.2, 30)}, [5.0], table=lambda size: pd.DataFrame({"limit": random.uniform(0.5, 15, size)}),
               passed=True),
    Model("random_field", _field, _field_density, [(0.3, 2, 8), (0.5, 1.5, 3), (0.2, 1, 4)], 1),
    Model("wide_prior", random.normal, stats.norm.logpdf, [(-25, 3, 25), (0, 0.005, 25)], 100),
]
# These only confirm a design, and must not steer it.
HARD_RESERVED = [
    Model("oscillation", _mixing, _mixing_density, [(0.3, 1.5, 5), (0.05, 0.6, 0.95), (1, 9, 20)], 2000),
    Model("season", lambda *theta: random.poisson(_season(*theta)),
          lambda x, *theta: stats.poisson.logpmf(x, _season(*theta)).ravel(), [(-1, 1.5, 4), (0, 0.5, 2), (-3, 2, 3)],
          1, structure="series"),
    Model("detector", _detector, _detector_density, [(-2, 0.3, 2), (-2, 0.5, 2), (0.2, 0.8, 2), (-1, 0.4, 1)], 500),
    # The task "simple likelihood, complex posterior", with its two scales' signs fixed so that the MLE is unique.
    Model("slcp", _slcp, _slcp_density, [(-3, 0.7, 3), (-3, -1.5, 3), (0.1, 1, 3), (0.1, 0.9, 3), (-3, 0.6, 3)], 100),
]
# fmt: on
MANY = [_means(50), _means(100)]
