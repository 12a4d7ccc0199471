"""Series, sets and single observations with written likelihoods."""

from __future__ import annotations

import numpy as np
from exact import Exact, Model
from models import NODES, integrated, returns
from numpy import random
from scipy import linalg, signal, special, stats

STEPS, TRIALS, DAYS = 1000, 200, 60
GRID = np.linspace(-5, 5, 81)


def _garch(steps):
    def draw(variance, alpha, persistence):
        h, values, beta = variance, random.randn(steps, len(variance)), np.maximum(persistence - alpha, 0)
        for row in values:
            row *= np.sqrt(h)
            h = variance * (1 - persistence) + alpha * row**2 + beta * h
        return values.T

    return draw


def _garch_density(x, variance, alpha, persistence):
    drive = np.column_stack([np.full(len(x), variance), variance * (1 - persistence) + alpha * x[:, :-1] ** 2])
    return stats.norm.logpdf(x, 0, np.sqrt(signal.lfilter([1], [1, alpha - persistence], drive))).ravel()


def _garch_from_the_sample_variance(omega, alpha, beta):
    h, values = returns().var(), random.randn(len(returns()), len(omega))
    for row in values:
        row *= np.sqrt(h)
        h = np.minimum(omega + alpha * row**2 + beta * h, 1e30)
    return values.T


class _FittedByArch(Model):
    """The exact answer is that of the `arch` package, with its robust standard errors."""

    def exact(self, x: np.ndarray) -> Exact:
        from arch import arch_model  # Only the tests' extra installs it.

        fitted = arch_model(x[0], mean="Zero", rescale=False).fit(disp="off")
        return Exact(fitted.params.to_numpy(), fitted.std_err.to_numpy(), True)


def _moving_average(steps):
    def draw(first, second, sd):
        noise = random.randn(len(sd), steps + 2) * sd[:, None]
        return noise[:, 2:] + first[:, None] * noise[:, 1:-1] + second[:, None] * noise[:, :-2]

    return draw


def _moving_average_density(x, first, second, sd):
    bands = sd**2 * np.array([1 + first**2 + second**2, first * (1 + second), second])[:, None].repeat(x.shape[1], 1)
    factor = linalg.cholesky_banded(bands, lower=True)
    return (stats.norm.logpdf(linalg.solve_banded((2, 0), factor, x.T).T) - np.log(factor[0])).ravel()


def _volatility(level, persistence, spread):
    state, values = random.randn(len(level)), random.randn(STEPS, len(level))
    for row in values:
        row *= np.exp((level + spread * state) / 2)
        state = persistence * state + np.sqrt(1 - persistence**2) * random.randn(len(level))
    return values.T


def _filtered(start, moves, densities):
    """The forward algorithm's log density of each step, given the `densities` `(T, states)` of the observations."""
    terms = np.empty(len(densities))
    for t, density in enumerate(densities):
        terms[t] = start @ density
        start = start * density / terms[t] @ moves
    return np.log(terms)


def _volatility_density(x, level, persistence, spread):
    moves, start = stats.norm.pdf(GRID, persistence * GRID[:, None], np.sqrt(1 - persistence**2)), stats.norm.pdf(GRID)
    densities = stats.norm.pdf(x[0, :, None], 0, np.exp((level + spread * GRID) / 2))
    return _filtered(start / start.sum(), moves / moves.sum(1, keepdims=True), densities)


def _regimes(low, gap, sd, rise, fall):
    state, values = random.rand(len(low)) < rise / (rise + fall), random.randn(STEPS, len(low)) * sd + low
    for row in values:
        row += gap * state
        state = random.rand(len(low)) < np.where(state, 1 - fall, rise)
    return values.T


def _regimes_density(x, low, gap, sd, rise, fall):
    moves, densities = (
        np.array([[1 - rise, rise], [fall, 1 - fall]]),
        stats.norm.pdf(x[0, :, None], [low, low + gap], sd),
    )
    return _filtered(np.array([fall, rise]) / (rise + fall), moves, densities)


def _subject(mean, between, within):
    return np.exp(random.normal(mean, between)[:, None] + within[:, None] * random.randn(len(mean), TRIALS))


def _subject_density(x, mean, between, within):
    logs, count = np.log(x), np.isfinite(x).sum(1)
    scatter = -(count - 1) * np.log(within) - count * np.nanvar(logs, 1) / (2 * within**2)
    return scatter + stats.norm.logpdf(np.nanmean(logs, 1), mean, np.sqrt(between**2 + within**2 / count))


def _speeds(shape, level, spread):
    scale = np.exp(random.normal(level, spread)) / shape
    return random.gamma(shape[:, None], scale[:, None], (len(shape), TRIALS))


def _speeds_density(x, shape, level, spread):
    """Each subject's integral is taken around its own mean, where all its mass is."""
    width = 1.5 / np.sqrt(TRIALS * shape)
    effects = np.log(x.mean(1))[:, None] + width * NODES
    trials = (shape - 1) * np.log(x).sum(1)[:, None] - shape * x.sum(1)[:, None] * np.exp(-effects)
    trials += TRIALS * (shape * (np.log(shape) - effects) - special.gammaln(shape))
    return integrated(trials + stats.norm.logpdf(effects, level, spread) - stats.norm.logpdf(NODES)) + np.log(width)


def _accuracy(level, spread):
    return random.rand(len(level), 40) < special.expit(random.normal(level, spread))[:, None]


def _accuracy_density(x, level, spread):
    logits = level + spread * GRID
    terms = x.sum(1)[:, None] * logits - x.shape[1] * np.logaddexp(0, logits) + stats.norm.logpdf(GRID)
    return special.logsumexp(terms, 1)


def _cases(contact, recovery, reported):
    """Daily reported infections in an SIR epidemic among 10,000 people, in Euler steps of a quarter of a day."""
    susceptible, infected, cases = 9990.0, 10.0, []
    for _ in range(4 * DAYS):
        new = contact * susceptible * infected / 40_000
        susceptible, infected = susceptible - new, infected + new - recovery * infected / 4
        cases.append(new + 0 * recovery)
    return 0.1 + reported[..., None] * np.stack(cases, -1).reshape(*np.shape(contact), DAYS, 4).sum(-1)


def _overdispersed(contact, recovery, reported, size):
    return random.negative_binomial(
        size[:, None], size[:, None] / (size[:, None] + _cases(contact, recovery, reported))
    )


def _overdispersed_density(x, contact, recovery, reported, size):
    return stats.nbinom.logpmf(x[0], size, size / (size + _cases(contact, recovery, np.array(reported))))


def _site_covariances(reach, sd, noise):
    """Of a Gaussian field at scattered sites, whose correlation falls exponentially."""
    sites = np.random.default_rng(0).random((80, 2))
    apart = np.linalg.norm(sites[:, None] - sites, axis=2)
    reach, sd, noise = (np.reshape(value, (-1, 1, 1)) for value in (reach, sd, noise))
    return sd**2 * np.exp(-apart / reach) + noise**2 * np.eye(len(sites))


def _scattered(*theta):
    parts = np.array_split(np.array(theta), len(theta[0]) // 500 + 1, 1)
    roots = (np.linalg.cholesky(_site_covariances(*part)) for part in parts)
    return np.concatenate([(root @ random.randn(*root.shape[:2], 1))[..., 0] for root in roots])


def _shortened(x):
    """Subjects with 20 to 200 trials."""
    return np.where(np.arange(TRIALS) < random.randint(20, TRIALS + 1, (len(x), 1)), x, np.nan)


_MA = [(-1, 0.6, 1), (0, 0.2, 0.9), (0.1, 1.5, 10)]
_SUBJECT = [(-3, -0.5, 3), (0.02, 0.3, 2), (0.05, 0.4, 2)]
_EPIDEMIC = [(0.1, 0.45, 1.5), (0.02, 0.2, 0.5), (0.05, 0.4, 1)]

# fmt: off
DEPENDENT = [
    Model("garch", _garch(STEPS), _garch_density, [(0.1, 1, 5), (0.01, 0.12, 0.4), (0.4, 0.92, 0.998)], 1,
          structure="series"),
    Model("garch_of_returns", _garch(1866), _garch_density, [(0.01, 0.07, 1), (0.01, 0.12, 0.4), (0.4, 0.95, 0.999)], 1,
          real=lambda: returns()[None], structure="series"),
    _FittedByArch("garch_against_arch", _garch_from_the_sample_variance, None,
                  [(1e-4, 0.002, 0.1), (0.01, 0.12, 0.5), (0.3, 0.85, 0.99)], 1, real=lambda: returns()[None],
                  structure="series"),
    Model("moving_average", _moving_average(STEPS), _moving_average_density, _MA, 1, structure="series"),
    Model("short_moving_averages", _moving_average(50), _moving_average_density, _MA, 100, structure="series"),
    Model("stochastic_volatility", _volatility, _volatility_density, [(-5, -1, 3), (0.3, 0.93, 0.99), (0.1, 0.9, 2.5)],
          1, structure="series"),
    Model("hidden_markov", _regimes, _regimes_density,
          [(-5, -1, 5), (0.3, 2.5, 8), (0.2, 1, 4), (0.01, 0.1, 0.5), (0.01, 0.2, 0.5)], 1, structure="series"),
    Model("subjects", _subject, _subject_density, _SUBJECT, 30, structure="set"),
    Model("subjects_unequal", _subject, _subject_density, _SUBJECT, 30, structure="set", gaps=_shortened),
    Model("subjects_gamma", _speeds, _speeds_density, [(0.5, 3, 15), (-3, 0.5, 3), (0.05, 0.5, 2)], 30,
          structure="set"),
    Model("subjects_binary", _accuracy, _accuracy_density, [(-4, 0.8, 4), (0.05, 0.9, 3)], 30, structure="set"),
    Model("epidemic", lambda *theta: random.poisson(_cases(*theta)),
          lambda x, *theta: stats.poisson.logpmf(x[0], _cases(*np.array(theta))), _EPIDEMIC, 1),
    Model("epidemic_overdispersed", _overdispersed, _overdispersed_density, [*_EPIDEMIC, (1, 10, 60)], 1),
    Model("scattered_field", _scattered,
          lambda x, *theta: stats.multivariate_normal.logpdf(x, cov=_site_covariances(*theta)[0]),
          [(0.02, 0.25, 1), (0.2, 1, 3), (0.05, 0.4, 1.5)], 10),
]
# fmt: on
