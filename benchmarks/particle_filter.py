"""Our default fit beside pypomp's iterated filtering, on the panel's counts driven by weather.

It needs `pip install pypomp`. The filter is given the measurements' density, and starts from the middle of the prior.
"""

from __future__ import annotations

import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pypomp
from jax import numpy as jnp

from sbi_scorematch import StructuredScoreInference

sys.path.insert(0, str(Path(__file__).parent / "panel"))
from stepwise import STEPWISE

MODEL = next(model for model in STEPWISE if model.name == "weather")
NAMES = ["level", "effect", "persistence", "spread"]
LOW, _, HIGH = np.array(MODEL.box).T
DATA_SETS = 3
PARTICLES = 2000
ITERATIONS = 150
WALK = 0.02  # Of each parameter's logit, at each step. It halves every 25 iterations.


def natural(logits):
    """The parameters, which the filter moves on the scale of their logits within the prior."""
    return [low + (high - low) * jax.nn.sigmoid(logits[name]) for name, low, high in zip(NAMES, LOW, HIGH, strict=True)]


def iterated_filtering(counts: np.ndarray, rain: np.ndarray, seed: int) -> np.ndarray:
    """The estimate of IF2 (Ionides et al., 2015)."""

    def rinit(theta_, key, covars, t0):
        return {"driven": 0.0, "noise": jax.random.normal(key)}

    def rproc(X_, theta_, key, covars, t, dt):
        _, effect, persistence, _ = natural(theta_)
        driven = persistence * X_["driven"] + effect * jnp.asarray(rain)[jnp.round(t).astype(int)]
        noise = persistence * X_["noise"] + jnp.sqrt(1 - persistence**2) * jax.random.normal(key)
        return {"driven": driven, "noise": noise}

    def dmeas(Y_, X_, theta_, covars, t):
        level, _, _, spread = natural(theta_)
        return jax.scipy.stats.poisson.logpmf(Y_["count"], jnp.exp(level + X_["driven"] + spread * X_["noise"]))

    table = pd.DataFrame({"count": counts}, np.arange(1.0, len(counts) + 1))
    start = pypomp.PompParameters(dict.fromkeys(NAMES, 0.0))
    model = pypomp.Pomp(table, start, ["driven", "noise"], 0.0, rinit, rproc, dmeas=dmeas, nstep=1)
    walk = pypomp.RWSigma(dict.fromkeys(NAMES, WALK)).geometric_cooling(0.25)
    model.mif(PARTICLES, ITERATIONS, walk, key=jax.random.key(seed))
    return np.array(natural(model.traces().iloc[-1][NAMES].astype(float)))


def main() -> None:
    """Write the record, and print the means. Seconds are of CPU time, with the simulator and any compiling."""
    rows = []
    for seed in range(DATA_SETS):
        x, options, exact = MODEL.case(1000 + seed)
        inference = StructuredScoreInference(
            MODEL.prior, simulator=MODEL.simulator, structure="series", show_progress_bars=False
        )
        for method in ("ours", "pypomp"):
            started = time.process_time()
            if method == "ours":
                theta = inference.fit(x, seed=seed, **options).theta.numpy()
            else:
                theta = iterated_filtering(x, options["covariates"]["rain"].to_numpy(), seed)
            distance = np.sqrt(np.mean(((theta - exact.theta) / exact.errors) ** 2))
            rows.append(
                {"method": method, "seed": seed, "distance": distance, "seconds": time.process_time() - started}
            )
    table = pd.DataFrame(rows).round(2)
    table.to_csv(Path(__file__).parent / "results" / "particle_filter.csv", index=False)
    print(table.groupby("method")[["distance", "seconds"]].mean())


if __name__ == "__main__":
    main()
