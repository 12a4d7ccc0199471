"""The simulators and data behind the files of format 5 in tests/data, and the answers that those must keep giving."""

import numpy as np
import pandas as pd
import torch
from numpy.random import default_rng as rng  # The files hold these very data, whatever TEST_SEED is.
from regressions import normal
from torch import nn

FORMULAS = {"mean": "x + arm + band"}
BINS = [-9, 0, 9]


def table():
    random = rng(3)
    rows = pd.DataFrame({"x": random.normal(size=60), "arm": list("abc") * 20, "end": random.uniform(1, 4, 60)})
    rows = rows.assign(
        band=pd.cut(random.normal(size=60), BINS), count=random.integers(1, 3, 60), site=np.arange(60) // 2
    )
    return rows.assign(y=random.normal(1 + 2 * rows.x, 1.5), time=np.minimum(random.exponential(2, 60), rows.end))


def shift(theta):
    return theta + torch.randn_like(theta)


def related(theta, rng):
    first = rng.normal(theta[:, 0])
    return np.column_stack([first, rng.normal(first + np.asarray(theta[:, 1]), 0.3)])


def labelled(theta, rng):
    return {"size": rng.normal(theta[:, 0]), "side": np.where(rng.logistic(theta[:, 1]) > 0, "right", "left")}


def censored(theta, covariates, rng):
    return np.minimum(rng.exponential(theta[:, 0]), covariates["end"].to_numpy())


def series(theta, rng):
    x = rng.normal(size=(len(theta), 60))
    for step in range(1, 60):
        x[:, step] += np.asarray(theta)[:, 0] * x[:, step - 1]
    return x


def sets(theta, rng):
    return rng.normal(rng.normal(theta[:, :1]), size=(len(theta), 6))


class Linear(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 1)

    def forward(self, theta, x):
        return self.layer(torch.cat([theta, x], 1))


# What `Estimate.load` needs again, by the name of each file.
ESTIMATES = {
    "network": {"simulator": shift},
    "paper": {"simulator": shift},
    "module": {"simulator": shift, "score_estimator": Linear()},
    "related": {"simulator": related},
    "labelled": {"simulator": labelled},
    "gaps": {"simulator": related},
    "regression": {"simulator": normal, "formulas": FORMULAS},
    "censored": {"simulator": censored},
    "series": {"simulator": series},
    "sets": {"simulator": sets},
    "single": {"simulator": series},
    "pyro": {},
    "transformed": {},
}


def answers(result):
    """The bootstrap was not computed before saving, so it needs the score's features to mean what they did."""
    methods = ("sandwich", "curvature", "bootstrap")
    return [result.confidence_intervals(method=method).tolist() for method in methods]
