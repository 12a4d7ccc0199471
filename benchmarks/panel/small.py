"""Regressions whose rows are too few, or too uneven, to measure their own variance."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy import random
from regressions import Regression
from scipy import special, stats


def _doses(size):
    return pd.DataFrame({"dose": np.linspace(-2, 2, size), "site": np.arange(size) // 8})


def _sites(size):
    return pd.DataFrame({"site": [*"ab" * (size // 2 - 1), *"c" * (size % 2 + 2)]})


def _herd(odds, spread):
    return random.binomial(40, special.expit(random.normal(odds, spread)))


def _shared(x, parameters, table):
    mean, sd = parameters
    return mean + (x - mean + sd * random.randn(len(x))[table["site"]]) / 2**0.5


_NORMAL = (random.normal, stats.norm.logpdf, {"mean": (-30, 30), "sd": (0.1, 8)}, [1, 2, 1.5], {"mean": "dose"})

# fmt: off
SMALL = [
    Regression("dose_table", lambda chance: random.binomial(60, chance), None, {"chance": (0.001, 0.999)}, [0.2, 1],
               {"chance": "dose"}, {"chance": "logit"}, 6, _doses),
    Regression("rare_category", random.poisson, None, {"rate": (0.1, 50)}, [2.1, 0, 0], {"rate": "site"},
               {"rate": "log"}, 203, _sites),
    Regression("seven_herds", _herd, None, {"odds": (-6, 6), "spread": (0.01, 3)}, [-1, 0.7], size=7, table=_doses),
    Regression("short_line", *_NORMAL, size=8, table=_doses),
    Regression("six_clusters", *_NORMAL, size=48, table=_doses, disturb=_shared, keywords={"clusters": "site"}),
]
# fmt: on
