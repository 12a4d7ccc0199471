"""Fit every model of the panel on each budget, and compare with its exact MLE. It resumes if interrupted."""

from __future__ import annotations

import argparse
import functools
import importlib
import json
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from dependent import DEPENDENT
from hard import HARD, HARD_RESERVED, MANY
from joblib import Parallel, delayed, parallel_config
from mixed import MIXED
from models import MODELS
from regressions import REGRESSIONS, Regression
from report import describe
from reserved import RESERVED
from stepwise import STEPWISE, STEPWISE_RESERVED

from sbi_scorematch import Estimate, StructuredScoreInference

DATA_SETS = {"default": 3, "20000": 6, "10000": 8, "2000": 12, "steps": 2}  # For each model, in a quick pass.
GROUPS = {"steering": MODELS, "reserved": RESERVED, "regressions": REGRESSIONS, "dependent": DEPENDENT}
GROUPS |= {"hard": HARD, "hard_reserved": HARD_RESERVED, "many": MANY, "mixed": MIXED}
GROUPS |= {"stepwise": STEPWISE, "stepwise_reserved": STEPWISE_RESERVED}
STEP_ROWS = 20_000


def applies(model: Any, budget: str) -> bool:
    """The small budgets are for small problems."""
    if any(model is other for other in (*HARD, *HARD_RESERVED, *MANY, *MIXED, *STEPWISE, *STEPWISE_RESERVED)):
        return budget == "default"
    if isinstance(model, Regression):
        return budget == "default" or (budget == "20000" and model.size <= 1000 and len(model.truth) <= 10)
    if model in DEPENDENT:
        return budget in ("default", "2000" if model.structure == "series" and model.size == 1 else "10000")
    if budget == "2000":
        return len(model.box) <= 3 and model.real is None
    return budget == "default" or (budget != "20000" and model.size <= 2000)


def measure(model: Any, budget: str, seed: int, variant: str | None, device: str) -> list[dict[str, Any]]:
    """One data set's rows of the record."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # Ours are read from the results.
    x, options, exact = model.case(1000 + seed, 100 if budget == "2000" and model.size > 1 else None)
    clock = time.process_time if device == "cpu" else time.perf_counter
    simulating = [0.0]
    if variant is not None:
        from ablations import VARIANTS

        options |= VARIANTS[variant]()

    @functools.wraps(model.simulator)
    def simulator(theta: Any, **covariates: Any) -> Any:
        started = clock()
        x = model.simulator(theta, **covariates)
        simulating[0] += clock() - started
        return x

    def row(label: str, result: Estimate) -> dict[str, Any]:
        errors = result.standard_errors().numpy()
        lower, upper = result.confidence_intervals().numpy().T
        values = {
            "gap": (result.theta.numpy() - exact.theta) / exact.errors,
            "ratio": errors / exact.errors,
            "z": (result.theta.numpy() - model.truth) / errors,
            "covered": (lower <= model.truth) & (model.truth <= upper),
            "seconds": clock() - started - simulating[0],
        }
        return {
            **{"model": model.name, "budget": label, "seed": seed, "real": bool(model.real)},
            **{
                "p": result.diagnostics.fit_p_value,
                "interior": exact.interior,
                "warnings": [message[:40] for message in result.diagnostics.warnings],
            },
            **{key: np.round(np.asarray(value, float), 3).tolist() for key, value in values.items()},
        }

    inference = StructuredScoreInference(
        model.prior, device=device, simulator=simulator, show_progress_bars=False, **model.settings
    )
    started = clock()
    if budget != "steps":
        options |= {} if budget == "default" else {"num_simulations": int(budget)}
        return [row(budget, inference.fit(x, seed=seed, **options))]
    rows, proposal = [], None
    torch.manual_seed(seed)
    np.random.seed(seed)
    for label in ("steps", "steps_2"):
        theta = (proposal or model.prior).sample((STEP_ROWS,))
        inference.append_simulations(theta, simulator(theta), proposal).train(seed=seed)
        result = inference.build_estimator().estimate(x)
        rows.append(row(label, result))
        proposal = result.proposal()
    return rows


def attempt(group: str, name: str, budget: str, seed: int, variant: str | None, device: str) -> list[dict[str, Any]]:
    """As `measure`, but a crash goes on record. A model is named, since a copy would have its own generator."""
    model = next(model for model in importlib.import_module("run").GROUPS[group] if model.name == name)
    try:
        return measure(model, budget, seed, variant, device)
    except Exception as error:
        return [{"model": model.name, "budget": budget, "seed": seed, "failed": repr(error)[:200]}]


def read(path: Path) -> list[dict[str, Any]]:
    """The rows on record."""
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def main() -> None:
    """Run what is not on record, and print it."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build/panel.jsonl"), help="the record")
    parser.add_argument("--group", default="steering", choices=list(GROUPS), help="the models to run")
    parser.add_argument("--reserved", dest="group", action="store_const", const="reserved", help="that group")
    parser.add_argument("--models", nargs="+", help="run only these")
    parser.add_argument("--budgets", nargs="+", default=list(DATA_SETS), choices=list(DATA_SETS))
    parser.add_argument("--data-sets", type=int, help="for each model and budget")
    parser.add_argument("--without", help="a mechanism to remove, from ablations.py")
    parser.add_argument("--device", default="cpu", help="for the networks; on any other, seconds are of wall time")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    models = [model for model in GROUPS[args.group] if model.name in (args.models or [model.name])]
    done = {(row["model"], row["budget"], row["seed"]) for row in read(args.output)}
    jobs = [
        delayed(attempt)(args.group, model.name, budget, seed, args.without, args.device)
        for budget in args.budgets
        for seed in range(args.data_sets or DATA_SETS[budget])
        for model in models
        if applies(model, budget) and (model.name, budget, seed) not in done
    ]
    args.output.parent.mkdir(parents=True, exist_ok=True)
    with parallel_config("loky", inner_max_num_threads=1), args.output.open("a") as file:
        for rows in Parallel(args.workers, return_as="generator")(jobs):
            file.writelines(json.dumps(row, separators=(",", ":")) + "\n" for row in rows)
            file.flush()
    names = {model.name for model in models}
    rows = [row for row in read(args.output) if row["model"] in names and row["budget"].split("_")[0] in args.budgets]
    print(describe(rows))


if __name__ == "__main__":
    main()
