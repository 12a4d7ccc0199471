"""The simulators and data behind the files of formats 5 and 6 in tests/data."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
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


# What `Estimate.load` needs again, by the name of each file of format 5.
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


def panel():
    """Twelve subjects of eight trials, whose intercepts and slopes are correlated."""
    random = rng(4)
    subject = np.arange(96) // 8
    x = random.normal(size=96)
    effects = random.multivariate_normal([0, 0], [[1, 0.4], [0.4, 0.64]], 12)[subject]
    y = random.normal(1 + effects[:, 0] + (2 + effects[:, 1]) * x)
    count = random.poisson(np.exp(1 + effects[:, 0] / 2))
    return pd.DataFrame({"subject": [f"s{number}" for number in subject], "x": x, "y": y, "count": count})


def sample():
    return rng(5).normal(1, 1.5, 60)


def gaussian(theta, rng):
    return rng.normal(theta[:, 0], theta[:, 1])


def poisson(theta, rng):
    return rng.poisson(theta[:, 0])


def image(theta, rng):
    rows, columns = np.mgrid[:7, :7]
    centre = np.asarray(theta, float)[:, :, None]
    return rng.normal(np.exp(-((rows - centre) ** 2 + (columns - 3) ** 2) / 4), 0.3)


def choice(theta):
    return torch.multinomial(theta, 1).float()


def pyro_line(x, y):
    slope = pyro.sample("slope", dist.Normal(0.0, 3.0))
    with pyro.plate("n", len(y)):
        pyro.sample("y", dist.Normal(1 + slope * x, 1.5), obs=y)


def pyro_logarithm(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
    with pyro.plate("n", len(y)):
        pyro.sample("log_y", dist.Normal(mean, 1.5), obs=y.log())


def pyro_subjects(subject, y):
    mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    with pyro.plate("subjects", 12):
        effect = pyro.sample("effect", dist.Normal(mean, spread))
    with pyro.plate("n", len(y)):
        pyro.sample("y", dist.Normal(effect[subject], 1.0), obs=y)


INTERCEPTS = {"mean": "x + (1 | subject)"}

# What `Estimate.load` needs again, by the name of each file of format 6.
FORMAT_6 = {
    "plain": {"simulator": gaussian},
    "score_intervals": {"simulator": gaussian},
    "paper": {"simulator": shift},
    "regression": {"simulator": gaussian, "formulas": FORMULAS},
    "censored": {"simulator": censored},
    "weights": {"simulator": gaussian, "formulas": {"mean": "x"}},
    "clusters": {"simulator": gaussian, "formulas": {"mean": "x"}},
    "intercepts": {"simulator": gaussian, "formulas": INTERCEPTS},
    "slopes": {"simulator": gaussian, "formulas": {"mean": "x + (1 + x | subject)"}},
    "counts": {"simulator": poisson, "formulas": {"rate": "(1 | subject)"}},
    "series": {"simulator": series},
    "single": {"simulator": series},
    "sets": {"simulator": sets},
    "image": {"simulator": image},
    "constrained": {"simulator": choice},
    "pyro": {},
    "pyro_logarithm": {},
    "pyro_effects": {},
    "transformed": {},
}
