"""Compare `compare` and `profile` with the exact likelihoods. It resumes if interrupted."""

from __future__ import annotations

import argparse
import json
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from exact import Model
from numpy import random
from regressions import Regression
from run import GROUPS, read
from scipy import optimize, special, stats
from sklearn import datasets

from sbi_scorematch import Estimate, StructuredScoreInference, compare

PANEL = {model.name: model for group in GROUPS.values() for model in group}


def _law(name: str, law: Callable[..., Any], *box: tuple[float, float, float]) -> Model:
    def log_density(x: np.ndarray, *theta: float) -> np.ndarray:
        return law(*theta).logpdf(x) if hasattr(law(*theta), "pdf") else law(*theta).logpmf(x)

    return Model(name, lambda *theta: law(*theta).rvs(), log_density, box)


def _public(name: str, column: str) -> Callable[[], np.ndarray]:
    def load() -> np.ndarray:
        from statsmodels import datasets

        return getattr(datasets, name).load_pandas().data[column].to_numpy(float)

    return load


GAMMA = _law("gamma", lambda shape, mean: stats.gamma(shape, scale=mean / shape), (0.3, 4, 80), (0.5, 6, 40))
LOGNORMAL = _law("lognormal", lambda median, sd: stats.lognorm(sd, scale=median), (0.5, 5, 40), (0.05, 0.5, 2))
WEIBULL = _law("weibull", lambda shape, scale: stats.weibull_min(shape, scale=scale), (0.3, 2, 15), (0.5, 6, 40))
NORMAL = _law("normal", stats.norm, (-20, 5, 40), (0.1, 2, 20))
STUDENT = _law("student", stats.t, (1, 5, 60), (-20, 5, 40), (0.1, 2, 20))
POISSON = _law("poisson", stats.poisson, (0.1, 4, 30))
COUNTS = _law("counts", lambda mean, size: stats.nbinom(size, size / (size + mean)), (0.1, 4, 30), (0.3, 10, 100))
_NEGATIVE_BINOMIAL, _LOGISTIC = PANEL["negative_binomial_regression"], PANEL["logistic"]
_AVERAGE = replace(PANEL["moving_average"], box=[(-1, 0.6, 1), (0, 0.1, 0.9), (0.1, 1.5, 10)])
_POISSON_REGRESSION = Regression(
    "poisson", random.poisson, stats.poisson.logpmf, {"mean": (0.01, 200)}, _NEGATIVE_BINOMIAL.truth[:-1],
    _NEGATIVE_BINOMIAL.formulas, {"mean": "log"},
)  # fmt: skip

# The first model makes the data, or else loads them. A dict fixes some of its parameters to give the second.
# fmt: off
PAIRS: dict[str, tuple[Any, Any]] = {
    "gamma, lognormal": (replace(GAMMA, size=300), LOGNORMAL),
    "weibull, gamma": (replace(WEIBULL, size=500), GAMMA),
    "gamma, exponential": (replace(GAMMA, box=[(0.3, 1.4, 80), (0.5, 6, 40)], size=200), {"theta_1": 1.0}),
    "student, normal": (replace(STUDENT, size=200), NORMAL),
    "negative binomial, poisson": (replace(COUNTS, size=200), POISSON),
    "sepals: gamma, normal": (replace(GAMMA, real=lambda: datasets.load_iris().data[:, 0]), NORMAL),
    "wine: lognormal, weibull": (replace(LOGNORMAL, real=lambda: datasets.load_wine().data[:, 9]), WEIBULL),
    "nile: lognormal, normal": (replace(LOGNORMAL, real=lambda: _public("nile", "volume")() / 100), NORMAL),
    "logistic, less a term": (
        _LOGISTIC, replace(_LOGISTIC, formulas={"chance": "age + dose"}, truth=[-2.5, 0.04, 0.5])),
    "votes, less two terms": (
        PANEL["votes"], replace(PANEL["votes"], formulas={"chance": "selfLR + age"}, truth=[-6, 1, 0])),
    "negative binomial, poisson regression": (
        replace(_NEGATIVE_BINOMIAL, truth=[*_NEGATIVE_BINOMIAL.truth[:-1], 14], size=300), _POISSON_REGRESSION),
    "moving averages of order 2 and 1": (_AVERAGE, {"theta_2": 0.0}),
    "sets with a larger spread": (replace(PANEL["subjects_binary"], size=40), {"theta_2": 0.6}),
}
PROFILES = {
    "gamma shape, 20 rows": (replace(PANEL["gamma"], box=[(0.1, 4, 40), (0.05, 1.5, 20)], size=20), 0),
    "normal sd, 8 rows": (replace(NORMAL, size=8), 1),
    "student's freedom, 300 rows": (replace(STUDENT, box=[(1, 3, 60), *STUDENT.box[1:]], size=300), 0),
    "negative binomial size, 100 rows": (replace(COUNTS, box=[(0.1, 4, 30), (0.3, 3, 100)], size=100), 1),
    "rare event, 200 rows": (replace(PANEL["rare_event"], size=200), 0),
}
# fmt: on


def _fit(model: Any, x: np.ndarray, seed: int, **options: Any) -> tuple[Estimate, float]:
    inference = StructuredScoreInference(
        model.prior, simulator=model.simulator, show_progress_bars=False, **model.settings
    )
    started, budget = time.process_time(), 4000 if model.settings.get("structure") == "series" else None
    return inference.fit(x, seed=seed, **options | {"num_simulations": budget}), time.process_time() - started


def _maximum(
    model: Any, x: np.ndarray, start: np.ndarray, table: Any = None, held: dict[int, float] | None = None
) -> float:
    """The exact log-likelihood's, with some parameters `held`."""
    free = [j for j in range(len(start) + len(held or {})) if j not in (held or {})]

    def loss(values: np.ndarray) -> float:
        if isinstance(model, Regression):
            return -model.log_density(x, *model.row_arguments(values, table)).sum()
        theta = dict(zip(free, values, strict=True)) | (held or {})
        return -model.log_density(x, *(theta[j] for j in sorted(theta))).sum()

    if not free:
        return -loss(start)
    if isinstance(model, Regression):
        return -optimize.minimize(loss, start, options={"gtol": 1e-2}).fun
    bounds = [model.box[j][::2] for j in free]
    return -optimize.minimize(
        loss, start, method="Nelder-Mead", bounds=bounds, options={"fatol": 1e-5, "maxfev": 5000}
    ).fun


def measure_pair(name: str, seed: int) -> dict[str, Any]:
    """The second model's log-likelihood less the first's."""
    first, second = PAIRS[name]
    x, options = first.data(seed)
    (one, seconds), table, held = _fit(first, x, seed, **options), options.get("covariates"), None
    if isinstance(second, dict):
        held = {int(key[-1]) - 1: value for key, value in second.items()}
        second, options = first, options | {"fixed": second}
    elif isinstance(second, Regression):
        options |= {"formulas": second.formulas}
    other, started = _fit(second, x, seed, **options)[0], time.process_time()
    found = compare({"first": one, "second": other}, seed=seed)
    cost = (time.process_time() - started) / seconds
    exact = _maximum(second, x, other.theta.numpy(), table, held) - _maximum(first, x, one.theta.numpy(), table)
    ours = found.log_likelihood["second"] - found.log_likelihood["first"]
    return {
        "exact": exact,
        "ours": ours,
        "error": found.simulation_error.max(),
        "bound": bool(found.attrs["bounds"]),
        "fits": cost,
    }


def measure_profile(name: str, seed: int) -> dict[str, Any]:
    """The 95% interval, and how far its ends are from the exact ones, in widths of the exact interval."""
    model, index = PROFILES[name]
    x = model.observe(seed)
    (result, seconds), started = _fit(model, x, seed), time.process_time()
    ours = result.profile(result.parameter_names[index], show_progress_bars=False).interval().numpy()
    cost, theta = (time.process_time() - started) / seconds, result.theta.numpy()
    cut = _maximum(model, x, theta) - special.chdtri(1, 0.05) / 2

    def excess(value: float) -> float:
        return _maximum(model, x, np.delete(theta, index), held={index: value}) - cut

    bounds = np.clip(model.box[index][::2], model.box[index][0] + 1e-9, model.box[index][2] - 1e-9)
    exact = np.array(
        [end if excess(end) > 0 else optimize.brentq(excess, end, theta[index], rtol=1e-4) for end in bounds]
    )
    return {
        "exact": exact.tolist(),
        "ours": ours.tolist(),
        "miss": np.abs(ours - exact).max() / np.ptp(exact),
        "fits": cost,
    }


def main() -> None:
    """Run what is not on record, and print it."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build/likelihoods.jsonl"), help="the record")
    parser.add_argument("--data-sets", type=int, default=2)
    parser.add_argument("--only", choices=["pairs", "profiles"])
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    args.output.parent.mkdir(parents=True, exist_ok=True)
    for kind, cases, measure in (("pairs", PAIRS, measure_pair), ("profiles", PROFILES, measure_profile)):
        done = {(row["case"], row["seed"]) for row in read(args.output)}
        for name, seed in ((name, seed) for seed in range(args.data_sets) for name in cases):
            if (name, seed) not in done and args.only in (None, kind):
                row = {"case": name, "seed": seed, **measure(name, seed)}
                with args.output.open("a") as file:
                    print(json.dumps(row, separators=(",", ":")), file=file)
        rows = pd.DataFrame([row for row in read(args.output) if row["case"] in cases])
        print(rows.map(lambda value: np.round(value, 2) if isinstance(value, list | float) else value).to_string())


if __name__ == "__main__":
    main()
