"""Series in long tables, with covariates that change from step to step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from exact import Exact, Model
from numpy import random
from scipy import signal, special, stats

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
GRID = np.linspace(-5, 5, 61)


@dataclass(frozen=True)
class Stepwise(Model):
    """Its `draw` and `log_density` first take the covariates: a dict of `(B, T)` arrays with NaN after the ends.

    Attributes:
        covariates: Draws those for so many series.
        names: Of the simulator's parameters, if the `box` is of other estimates.
        ranges: Their prior's.
        keywords: Of the fit.
        parameters: Maps the estimates and a number of series to their parameters `(n, d)`.
    """

    covariates: Callable[[int], dict[str, np.ndarray]] = dict
    names: list[str] | None = None
    ranges: list[tuple[float, float]] | None = None
    keywords: Mapping[str, Any] = field(default_factory=dict)
    parameters: Callable[[np.ndarray, int], np.ndarray] = lambda truth, size: np.tile(truth, (size, 1))

    @property
    def settings(self) -> dict[str, Any]:
        """As `Model.settings`."""
        return {"structure": "series", "parameter_names": self.names}

    @property
    def prior(self) -> Any:
        """Uniform on the `ranges`, or on the box."""
        return [stats.uniform(ends[0], ends[-1] - ends[0]) for ends in self.ranges or self.box]

    def simulator(self, theta: Any, covariates: Mapping[str, Any]) -> np.ndarray:
        """One series for each row of `theta` `(B, d)`."""
        return self.draw(covariates, *np.asarray(theta, float).T)

    def case(self, seed: int, size: int | None = None) -> tuple[np.ndarray, dict[str, Any], Exact]:
        """As `Model.case`."""
        random.seed(seed)
        covariates = self.covariates(self.size)
        x = np.asarray(self.simulator(self.parameters(self.truth, self.size), covariates), float)
        present = np.isfinite(next(iter(covariates.values())))
        table = pd.DataFrame({name: column[present] for name, column in covariates.items()})
        table["subject"] = present.nonzero()[0]
        plain = replace(self, log_density=lambda x, *theta: self.log_density(covariates, x, *theta), structure="series")
        return x[present], {"covariates": table, "by": "subject", **self.keywords}, plain.exact(x)


def _payoffs(size):
    """Two arms whose chances to pay swap now and then. A subject has 60 to 100 trials."""
    better = (random.rand(size, 100) < 0.04).cumsum(1) % 2
    present = np.arange(100) < random.randint(60, 101, (size, 1))
    pays = [random.rand(size, 100) < np.where(better == arm, 0.75, 0.25) for arm in (0, 1)]
    return {name: np.where(present, pay, np.nan) for name, pay in zip(("left", "right"), pays, strict=True)}


def _play(covariates, rate, greed, choices=None):
    """Each trial's choice and its logit. The axes of `rate` broadcast against the subjects'."""
    left = right = 0.5 + 0 * rate
    made, logits = [], []
    for t, pays in enumerate(zip(*(np.asarray(covariates[arm]).T for arm in ("left", "right")), strict=True)):
        logits.append(greed * (right - left))
        made.append(random.rand(len(rate)) < special.expit(logits[-1]) if choices is None else choices[:, t] > 0)
        left = np.where(made[-1], left, left + rate * (pays[0] - left))
        right = np.where(made[-1], right + rate * (pays[1] - right), right)
    return np.stack(made, -1), np.stack(np.broadcast_arrays(*logits), -1)


def _bandit_density(covariates, x, mean, spread, greed):
    rates = special.expit(mean + spread * NODES)[:, None] + np.zeros(len(x))
    logits = np.nan_to_num(_play(covariates, rates, greed, x)[1])
    terms = special.log_expit((2 * x - 1) * logits) * np.isfinite(covariates["left"])
    return special.logsumexp(terms.sum(2), 0, WEIGHTS[:, None])


def _bandit(name, size):
    return Stepwise(
        name,
        lambda covariates, rate, greed: _play(covariates, rate, greed)[0] * 1.0,
        _bandit_density,
        [(-4, -0.8, 4), (0.01, 0.8, 3), (0.1, 5, 15)],
        size,
        covariates=_payoffs,
        names=["rate", "greed"],
        ranges=[(0.001, 1), (0.1, 15)],
        keywords={"formulas": {"rate": "(1 | subject)"}, "links": {"rate": "logit"}},
        parameters=lambda truth, n: np.c_[special.expit(random.normal(*truth[:2], n)), np.full(n, truth[2])],
    )


def _weather(size):
    return {"rain": signal.lfilter([0.87], [1, -0.5], random.randn(size, 200))}


def _driven_mean(covariates, effect, persistence):
    means = np.asarray(covariates["rain"], float) * np.reshape(effect, (-1, 1))
    for t in range(1, means.shape[1]):
        means[:, t] += persistence * means[:, t - 1]
    return means


def _driven(covariates, level, effect, persistence, spread):
    """Counts whose logarithm is a hidden autoregression, which rain pushes."""
    means = _driven_mean(covariates, effect, persistence)
    state = random.randn(len(level))
    for row in means.T:
        row += level + spread * state
        state = persistence * state + np.sqrt(1 - persistence**2) * random.randn(len(level))
    return random.poisson(np.exp(means.clip(max=15)))


def _driven_density(covariates, x, level, effect, persistence, spread):
    moves = stats.norm.pdf(GRID, persistence * GRID[:, None], np.sqrt(1 - persistence**2))
    rates = np.exp(level + _driven_mean(covariates, effect, persistence).T + spread * GRID)
    return _forward(stats.norm.pdf(GRID), [moves] * x.shape[1], stats.poisson.pmf(x.T, rates) + 1e-300)


def _forward(start, moves, densities):
    """The log density of each step of a hidden Markov chain, whose `moves` may change and need not be scaled."""
    terms = []
    start = start / start.sum()
    for move, density in zip(moves, densities, strict=True):
        terms.append(start @ density)
        start = start * density / terms[-1] @ (move / move.sum(1, keepdims=True))
    return np.log(terms)


def _seasons(size):
    present = np.arange(120) < random.randint(60, 121, (size, 1))
    return {"season": np.where(present, np.sin(np.arange(120) / 5 + 6 * random.rand(size, 1)), np.nan)}


def _excite(covariates, base, effect, offspring, memory, counts=None):
    """Each step's count and its rate. Every event raises the later rates, which then decay."""
    past, made, rates = 0.0, [], []
    for t, season in enumerate(np.nan_to_num(np.asarray(covariates["season"], float)).T):
        rates.append(base * np.exp(effect * season) + offspring * past)
        made.append(random.poisson(rates[-1]) if counts is None else counts[:, t])
        past = memory * past + (1 - memory) * made[-1]
    return np.stack(made, 1), np.stack(rates, 1)


def _excited_density(covariates, x, *theta):
    return stats.poisson.logpmf(x, _excite(covariates, *theta, x)[1])[np.isfinite(covariates["season"])]


def _switching(covariates, low, gap, sd, stay, effect):
    """Two levels. Stress makes the higher one likelier at the next step."""
    stress = np.asarray(covariates["stress"], float).T
    state, values = random.rand(len(low)) < 0.5, low + sd * random.randn(*stress.shape)
    for row, own in zip(values, stress, strict=True):
        row += gap * state
        state = random.rand(len(low)) < special.expit(stay * (2 * state - 1) + effect * own)
    return values.T


def _switching_density(covariates, x, low, gap, sd, stay, effect):
    high = special.expit(stay * np.array([-1, 1]) + effect * covariates["stress"].T)
    return _forward(np.ones(2), np.stack([1 - high, high], 2), stats.norm.pdf(x.T, [low, low + gap], sd))


# fmt: off
STEPWISE = [
    _bandit("bandit_30", 30),
    _bandit("bandit_200", 200),
    Stepwise("weather", _driven, _driven_density, [(-2, 1.5, 4), (-1, 0.2, 1), (0, 0.7, 0.95), (0.05, 0.5, 1.5)], 1,
             covariates=_weather),
]
STEPWISE_RESERVED = [
    Stepwise("self_exciting", lambda *given: _excite(*given)[0], _excited_density,
             [(0.1, 1, 10), (-2, 0.6, 2), (0, 0.5, 0.95), (0, 0.6, 0.95)], 10, covariates=_seasons),
    Stepwise("regime_switch", _switching, _switching_density,
             [(-5, -1, 5), (0.3, 2.5, 8), (0.2, 1, 4), (0, 2, 5), (-3, 1, 3)], 1,
             covariates=lambda size: {"stress": random.randn(size, 400)}),
]
# fmt: on
