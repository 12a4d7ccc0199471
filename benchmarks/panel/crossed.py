"""Crossed and nested factors on three data sets of lme4, against the likelihood that lme4 maximises.

That is Laplace's approximation, which is exact for normal rows. It is computed here with dense matrices.
"""

from __future__ import annotations

import argparse
import json
import resource
import time
from pathlib import Path
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
import torch
from scipy import optimize, sparse, special, stats
from statsmodels.tools.numdiff import approx_hess3

from sbi_scorematch import StructuredScoreInference


class Case(NamedTuple):
    """The `fixed` and the `random` part of a formula for the `outcome`, the `factors` that it means, and a `start`."""

    outcome: str
    fixed: str
    random: str
    factors: list[list[str]]
    start: list[float]


CASES = {
    "VerbAgg": Case(
        "r2", "Anger + Gender + btype + situ", "(1 | id) + (1 | item)", [["id"], ["item"]], [0, 0, 0, -1, -2, -1, 1, 1]
    ),
    "Penicillin": Case("diameter", "1", "(1 | plate) + (1 | sample)", [["plate"], ["sample"]], [23, 1, 1, 1]),
    "Pastes": Case("strength", "1", "(1 | batch/cask)", [["batch"], ["batch", "cask"]], [60, 1, 1, 1]),
}


def laplace(case: Case, table: pd.DataFrame, y: np.ndarray, binary: bool) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and their standard errors: the coefficients, the spreads, and any deviation of a row."""
    design = formulaic.model_matrix(case.fixed, table).to_numpy(float)
    groups = [table.groupby(columns).ngroup().to_numpy() for columns in case.factors]
    indicators = sparse.hstack([sparse.csr_array(np.eye(own.max() + 1)[own]) for own in groups]).tocsr()
    modes = np.zeros(indicators.shape[1])

    def loss(theta: np.ndarray) -> float:
        coefficients, spreads, deviation = np.split(theta, [design.shape[1], design.shape[1] + len(groups)])
        loadings = indicators * spreads.repeat([own.max() + 1 for own in groups])
        for _ in range(50):
            predictors = design @ coefficients + loadings @ modes
            means = special.expit(predictors) if binary else predictors
            weights = means * (1 - means) if binary else np.full(len(y), deviation[0] ** -2)
            precision = (loadings.T * weights @ loadings).toarray() + np.eye(len(modes))
            step = np.linalg.solve(precision, loadings.T @ ((y - means) * (1 if binary else weights)) - modes)
            if np.abs(step).max() < 1e-8:
                break
            modes[:] += step.clip(-1, 1)
        rows = stats.bernoulli.logpmf(y, means) if binary else stats.norm.logpdf(y, means, abs(deviation[0]))
        return float((modes @ modes + np.linalg.slogdet(precision)[1]) / 2 - rows.sum())

    theta = optimize.minimize(loss, case.start, options={"eps": 1e-5, "gtol": 0.05}).x
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess3(theta, loss, 1e-3))))
    theta[design.shape[1] :] = np.abs(theta[design.shape[1] :])
    return theta, errors


def measure(name: str) -> dict[str, object]:
    """One line of the record, from a fit on the default budget."""
    case = CASES[name]
    table = pd.read_csv(Path(__file__).parent / "data" / f"{name}.csv")
    binary = name == "VerbAgg"
    y = (table[case.outcome] == "Y" if binary else table[case.outcome]).to_numpy(float)

    def simulator(theta: torch.Tensor, rng: np.random.Generator) -> np.ndarray:
        columns = np.asarray(theta).T
        return rng.binomial(1, *columns) if binary else rng.normal(*columns)

    ranges = (
        {"mean": stats.uniform(0, 1)} if binary else {"mean": stats.uniform(-100, 300), "sd": stats.uniform(0.01, 20)}
    )
    inference = StructuredScoreInference(
        list(ranges.values()), simulator=simulator, parameter_names=list(ranges), show_progress_bars=False
    )
    started = time.process_time()
    formulas = {"mean": f"{case.fixed} + {case.random}"}
    result = inference.fit(
        y, covariates=table, formulas=formulas, links={"mean": "logit" if binary else "identity"}, seed=0
    )
    seconds = time.process_time() - started
    theta, errors = laplace(case, table, y, binary)
    return {
        "model": name,
        "exact": theta.round(4).tolist(),
        "gap": ((result.theta.numpy() - theta) / errors).round(3).tolist(),
        "ratio": (result.standard_errors().numpy() / errors).round(3).tolist(),
        "intervals": result.confidence_intervals().numpy().round(3).tolist(),
        "warnings": [message[:40] for message in result.diagnostics.warnings],
        "seconds": round(seconds, 1),
        "gigabytes": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, 2),
    }


def main() -> None:
    """Run what is not on record, and print the record."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build/crossed.jsonl"), help="the record")
    output = parser.parse_args().output
    torch.set_num_threads(1)
    output.parent.mkdir(parents=True, exist_ok=True)
    output.touch()
    done = {json.loads(line)["model"] for line in output.read_text().splitlines()}
    for name in reversed(CASES):
        if name not in done:
            line = json.dumps(measure(name), separators=(",", ":"))
            with output.open("a") as file:
                print(line, file=file)
    print(output.read_text())


if __name__ == "__main__":
    main()
