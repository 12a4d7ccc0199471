"""Laws of one observation, each with a sampler and an exact density.

Every law has a location, on which covariates, groups and the past act. Most have one more parameter, called the shape.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from links import IDENTITY, LOG, LOGIT, Link
from numpy import ndarray
from numpy.random import Generator
from scipy import special

TRIALS = 12  # Of the binomial laws.
FOLLOW_UP = 10.0  # Where survival times are censored.
LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


@dataclass(frozen=True)
class Parameter:
    """True values are drawn from `typical`, evenly on the scale of the `link`. No prior goes beyond `limits`."""

    link: Link
    typical: tuple[float, float]
    limits: tuple[float, float]

    def draw(self, rng: Generator) -> float:
        """A true value."""
        return float(self.link.inverse(rng.uniform(*self.link.forward(self.typical))))


@dataclass(frozen=True)
class Law:
    """A family of distributions.

    Attributes:
        name: Its key in `LAWS`.
        draw: Maps a generator, locations and shapes to one observation for each location.
        log_density: Maps observations, locations and shapes to log densities, or at an atom to its log probability.
        location: The first parameter.
        shape: The second, if there is one.
        rival: A law of the same outcomes, such that neither contains the other.
        impostor: The law that makes the data when this one is to be wrong. By default, the rival.
    """

    name: str
    draw: Callable[[Generator, ndarray, ndarray], ndarray]
    log_density: Callable[[ndarray, ndarray, ndarray], ndarray]
    location: Parameter
    shape: Parameter | None = None
    rival: str | None = None
    impostor: str | None = None


REAL = Parameter(IDENTITY, (-20, 20), (-1e6, 1e6))
POSITIVE = Parameter(LOG, (0.3, 300), (1e-6, 1e7))
CHANCE = Parameter(LOGIT, (0.08, 0.92), (1e-9, 1 - 1e-9))
SCALE = Parameter(LOG, (0.1, 10), (1e-3, 1e4))
ZERO_SHARE = Parameter(LOGIT, (0.1, 0.5), (0.001, 0.95))


def _location_scale(name: str, noise: Callable, log_density: Callable, rival: str) -> Law:
    return Law(
        name,
        lambda rng, location, scale: location + scale * noise(rng, location.shape),
        lambda y, location, scale: log_density((y - location) / scale) - np.log(scale),
        REAL,
        SCALE,
        rival,
    )


def _censored(law: Law, limit: float, clip: Callable, log_tail: Callable, typical: tuple[float, float]) -> Law:
    """The `law` with all beyond the `limit` recorded there. `log_tail` maps location and shape to that log chance."""
    return replace(
        law,
        name=f"censored {law.name}",
        draw=lambda rng, *theta: clip(law.draw(rng, *theta), limit),
        log_density=lambda y, *theta: np.where(y == limit, log_tail(*theta), law.log_density(y, *theta)),
        location=replace(law.location, typical=typical),
    )


def _zero_inflated(law: Law, rival: str) -> Law:
    def draw(rng: Generator, location: ndarray, share: ndarray) -> ndarray:
        return np.where(rng.random(location.shape) < share, 0, law.draw(rng, location, share))

    def log_density(y: ndarray, location: ndarray, share: ndarray) -> ndarray:
        counted = np.log1p(-share) + law.log_density(y, location, share)
        return np.where(y == 0, np.logaddexp(np.log(share), counted), counted)

    return Law(f"zero-inflated {law.name}", draw, log_density, law.location, ZERO_SHARE, rival)


def _log_choose(total: ndarray | int, chosen: ndarray) -> ndarray:
    return special.gammaln(total + 1) - special.gammaln(chosen + 1) - special.gammaln(total - chosen + 1)


def _log_gamma(y: ndarray, mean: ndarray, shape: ndarray) -> ndarray:
    scaled = shape * y / mean
    return shape * np.log(scaled) - scaled - np.log(y) - special.gammaln(shape)


def _log_lognormal(y: ndarray, median: ndarray, sd: ndarray) -> ndarray:
    return -((np.log(y / median) / sd) ** 2) / 2 - np.log(y * sd) - LOG_ROOT_TWO_PI


def _log_weibull(y: ndarray, scale: ndarray, shape: ndarray) -> ndarray:
    log_hazard = shape * np.log(y / scale)
    return np.log(shape / y) + log_hazard - np.exp(log_hazard)


def _log_binomial(y: ndarray, chance: ndarray, trials: int) -> ndarray:
    return _log_choose(trials, y) + y * np.log(chance) + (trials - y) * np.log1p(-chance)


def _draw_beta_binomial(rng: Generator, chance: ndarray, precision: ndarray) -> ndarray:
    return rng.binomial(TRIALS, rng.beta(chance * precision, (1 - chance) * precision))


def _log_beta_binomial(y: ndarray, chance: ndarray, precision: ndarray) -> ndarray:
    """As Polya's urn, whose products are faster than beta functions."""
    product = 1.0
    for trial in range(TRIALS):
        weight = np.where(trial < y, chance * precision + trial, (1 - chance) * precision + (trial - y))
        product = product * weight / (precision + trial)
    return _log_choose(TRIALS, y) + np.log(product)


def _draw_negative_binomial(rng: Generator, mean: ndarray, size: ndarray | float) -> ndarray:
    return rng.poisson(rng.gamma(size, mean / size))


def _log_negative_binomial(y: ndarray, mean: ndarray, size: ndarray | float) -> ndarray:
    return _log_choose(y + size - 1, y) - size * np.log1p(mean / size) - y * np.log1p(size / mean)


NORMAL = _location_scale(
    "normal",
    lambda rng, size: rng.standard_normal(size),
    lambda z: -(z**2) / 2 - LOG_ROOT_TWO_PI,
    rival="student",
)
STUDENT = _location_scale(
    "student",
    lambda rng, size: rng.standard_t(4, size),
    lambda z: np.log(3 / 8) - 2.5 * np.log1p(z**2 / 4),
    rival="normal",
)
CAUCHY = _location_scale(
    "cauchy",
    lambda rng, size: rng.standard_cauchy(size),
    lambda z: -np.log1p(z**2) - np.log(np.pi),
    rival="student",
)
LOGISTIC = _location_scale(
    "logistic",
    lambda rng, size: rng.logistic(size=size),
    lambda z: -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z))),
    rival="gumbel",
)
GUMBEL = _location_scale(
    "gumbel",
    lambda rng, size: rng.gumbel(size=size),
    lambda z: -z - np.exp(-z),
    rival="logistic",
)
GAMMA = Law(
    "gamma",
    lambda rng, mean, shape: rng.gamma(shape, mean / shape),
    _log_gamma,
    POSITIVE,
    Parameter(LOG, (1, 100), (0.2, 1e4)),
    rival="lognormal",
)
LOGNORMAL = Law(
    "lognormal",
    lambda rng, median, sd: median * rng.lognormal(0, sd, median.shape),
    _log_lognormal,
    POSITIVE,
    Parameter(LOG, (0.1, 1.2), (0.005, 5)),
    rival="weibull",
)
WEIBULL = Law(
    "weibull",
    lambda rng, scale, shape: scale * rng.weibull(shape, scale.shape),
    _log_weibull,
    POSITIVE,
    Parameter(LOG, (0.8, 8), (0.25, 200)),
    rival="gamma",
)
BERNOULLI = Law(
    "bernoulli",
    lambda rng, chance, _: rng.binomial(1, chance),
    lambda y, chance, _: _log_binomial(y, chance, 1),
    CHANCE,
)
BINOMIAL = Law(
    "binomial",
    lambda rng, chance, _: rng.binomial(TRIALS, chance),
    lambda y, chance, _: _log_binomial(y, chance, TRIALS),
    CHANCE,
    impostor="beta-binomial",
)
BETA_BINOMIAL = Law(
    "beta-binomial",
    _draw_beta_binomial,
    _log_beta_binomial,
    CHANCE,
    Parameter(LOG, (2, 15), (0.1, 1000)),
    rival="zero-inflated binomial",
)
POISSON = Law(
    "poisson",
    lambda rng, mean, _: rng.poisson(mean),
    lambda y, mean, _: y * np.log(mean) - mean - special.gammaln(y + 1),
    POSITIVE,
    rival="geometric",
    impostor="negative binomial",
)
GEOMETRIC = Law(
    "geometric",
    lambda rng, mean, _: _draw_negative_binomial(rng, mean, 1.0),
    lambda y, mean, _: _log_negative_binomial(y, mean, 1.0),
    replace(POSITIVE, typical=(0.3, 10)),
    rival="poisson",
    impostor="negative binomial",
)
NEGATIVE_BINOMIAL = Law(
    "negative binomial",
    _draw_negative_binomial,
    _log_negative_binomial,
    replace(POSITIVE, typical=(1, 30)),
    Parameter(LOG, (0.7, 10), (0.05, 1000)),
    rival="zero-inflated poisson",
)
ZERO_INFLATED_POISSON = replace(_zero_inflated(POISSON, "negative binomial"), location=NEGATIVE_BINOMIAL.location)
ZERO_INFLATED_BINOMIAL = _zero_inflated(BINOMIAL, "beta-binomial")
CENSORED_NORMAL = replace(
    _censored(NORMAL, 0.0, np.maximum, lambda mean, sd: special.log_ndtr(-mean / sd), (-0.5, 2)),
    shape=replace(SCALE, typical=(1, 3)),
    rival="censored logistic",
)
CENSORED_LOGISTIC = replace(
    _censored(LOGISTIC, 0.0, np.maximum, lambda mean, scale: special.log_expit(-mean / scale), (-0.5, 2)),
    shape=replace(SCALE, typical=(0.5, 2)),
    rival="censored normal",
)
CENSORED_WEIBULL = replace(
    _censored(WEIBULL, FOLLOW_UP, np.minimum, lambda scale, shape: -((FOLLOW_UP / scale) ** shape), (5, 11)),
    rival="censored lognormal",
)
CENSORED_LOGNORMAL = replace(
    _censored(
        LOGNORMAL, FOLLOW_UP, np.minimum, lambda median, sd: special.log_ndtr(np.log(median / FOLLOW_UP) / sd), (5, 11)
    ),
    rival="censored weibull",
)

LAWS = {
    law.name: law
    for law in (
        NORMAL,
        STUDENT,
        CAUCHY,
        LOGISTIC,
        GUMBEL,
        GAMMA,
        LOGNORMAL,
        WEIBULL,
        BERNOULLI,
        BINOMIAL,
        BETA_BINOMIAL,
        ZERO_INFLATED_BINOMIAL,
        POISSON,
        GEOMETRIC,
        NEGATIVE_BINOMIAL,
        ZERO_INFLATED_POISSON,
        CENSORED_NORMAL,
        CENSORED_LOGISTIC,
        CENSORED_WEIBULL,
        CENSORED_LOGNORMAL,
    )
}
