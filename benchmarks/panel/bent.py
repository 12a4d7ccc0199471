"""Models in which a parameter is no plain location or scale. They try the carrying of stored rows where it is wrong."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from exact import Model
from numpy import random
from scipy import stats


def _curve(name: str, mean: Callable[[np.ndarray], np.ndarray], box: tuple[float, float, float]) -> Model:
    """A normal distribution whose `mean` is a rising function of the first parameter."""
    return Model(
        name,
        lambda value, sd: random.normal(mean(value), sd),
        lambda x, value, sd: stats.norm.logpdf(x, mean(value), sd),
        [box, (0.1, 0.5, 3)],
        300,
    )


def _contaminated(share, mean, sd):
    return random.normal(mean, sd * np.where(random.rand(len(sd)) < share, 4, 1))


def _contaminated_density(x, share, mean, sd):
    return np.log((1 - share) * stats.norm.pdf(x, mean, sd) + share * stats.norm.pdf(x, mean, 4 * sd))


def _with_derived(mean, sd):
    value = random.normal(mean, sd)
    return np.column_stack([value, value * (1 - value)])


BENT = [
    _curve("ripple", lambda a: a + 0.1 * np.sin(3 * a), (-5, 0.6, 5)),
    _curve("wave", lambda a: a + 0.3 * np.sin(3 * a), (-5, 0.4, 5)),
    _curve("bump", lambda a: a + 0.6 * np.exp(-2 * (a - 1) ** 2), (-10, 0.7, 10)),
    _curve("kink", lambda a: a + 2 * np.maximum(a, 0), (-5, 0.5, 5)),
    _curve("saturation", lambda a: 5 * np.tanh(a / 2), (-6, 1.5, 6)),
    _curve("michaelis_menten", lambda a: 20 * a / (3 + a), (0.1, 4, 50)),
    Model(
        "noise_floor",
        lambda mean, sd: random.normal(mean, np.hypot(sd, 1)),
        lambda x, mean, sd: stats.norm.logpdf(x, mean, np.hypot(sd, 1)),
        [(-20, 3, 20), (0.1, 1.2, 10)],
        300,
    ),
    Model(
        "folded_normal",
        lambda mean, sd: np.abs(random.normal(mean, sd)),
        lambda x, mean, sd: stats.foldnorm.logpdf(x, mean / sd, scale=sd),
        [(0, 2, 10), (0.1, 1.2, 5)],
        500,
    ),
    Model("contaminated", _contaminated, _contaminated_density, [(0, 0.15, 0.5), (-10, 2, 10), (0.1, 1, 5)], 500),
    Model(
        "cubed_cauchy",
        lambda centre, width: (centre + width * random.standard_cauchy(len(width))) ** 3,
        lambda x, centre, width: stats.cauchy.logpdf(np.cbrt(x), centre, width),
        [(-5, 1, 5), (0.1, 1, 4)],
        200,
    ),
    Model(
        "derived_column",
        _with_derived,
        lambda x, mean, sd: stats.norm.logpdf(x[:, 0], mean, sd),
        [(-5, 1, 5), (0.1, 1, 4)],
        200,
    ),
    Model("fisher", random.f, stats.f.logpdf, [(1, 5, 30), (2, 8, 30)], 500),
]
