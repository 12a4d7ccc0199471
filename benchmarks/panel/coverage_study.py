"""Count how often the default intervals of complete fits cover, each on fresh data. It resumes if interrupted.

The study of random models draws no very few rows, small tables, clusters, sets, curves or random slopes.
"""

from __future__ import annotations

import argparse
import importlib
import json
import warnings
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed, parallel_config
from regressions import Regression
from run import GROUPS, read
from small import SMALL

from sbi_scorematch import StructuredScoreInference

SIZES = (5, 10)  # Of the plain models.
MAX_PARAMETERS = 3  # Of a plain model that gets those sizes.
# For each model, the data sets: at each size on a small budget, and on the default one.
DATA_SETS = {"plain": (8, 0), "small": (30, 2), "dependent": (4, 0), "10 groups": (15, 0), "50 groups": (15, 0)}
GROUP_ROWS = {"normal_intercepts": 15, "binary_intercepts": 20, "count_slopes": 10}  # Of the random effects' models.


def models() -> dict[str, list[Any]]:
    """The models whose data are simulated, by group."""
    plain = [one for one in GROUPS["steering"] + GROUPS["reserved"] if len(one.truth) <= MAX_PARAMETERS]
    groups = {"plain": plain, "small": SMALL, "dependent": GROUPS["dependent"]}
    mixed = [one for one in GROUPS["mixed"] if one.name in GROUP_ROWS]
    for count in (10, 50):
        groups[f"{count} groups"] = [replace(one, size=count * GROUP_ROWS[one.name]) for one in mixed]
    return {name: [one for one in group if not one.real] for name, group in groups.items()}


def small_budget(model: Any, size: int) -> int:
    """About what a slow simulator affords."""
    if isinstance(model, Regression):
        return 40_000 if model.name in GROUP_ROWS else 20_000
    return 2000 if model.structure == "series" and size == 1 else 4000 if size <= 30 and not model.structure else 10_000


def measure(group: str, name: str, size: int, budget: int | None, index: int) -> dict[str, Any]:
    """One fit's row of the record."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    model = next(one for one in importlib.import_module("coverage_study").models()[group] if one.name == name)
    seed, row = zlib.crc32(repr((name, size, budget, index)).encode()), {"group": group, "model": name, "n": size}
    row |= {"budget": budget, "index": index}
    x, options = model.data(seed, size)
    inference = StructuredScoreInference(
        model.prior, simulator=model.simulator, show_progress_bars=False, **model.settings
    )
    try:
        result = inference.fit(x, seed=seed, **options | {"num_simulations": budget})
    except Exception as error:
        return row | {"failed": repr(error)[:200]}
    (lower, upper), errors = result.confidence_intervals().numpy().T, result.standard_errors().numpy()
    wide, widest = result.confidence_intervals(1 - 6.3e-5).numpy().T  # As four standard errors are for a normal.
    return row | {
        "covered": ((lower <= model.truth) & (model.truth <= upper)).astype(int).tolist(),
        "z": np.round((result.theta.numpy() - model.truth) / errors, 2).tolist(),
        "far": bool(((model.truth < wide) | (widest < model.truth)).any()),
        "p": result.diagnostics.fit_p_value,
        "warning": "".join(result.diagnostics.warnings)[:40],
    }


def totals(rows: pd.DataFrame) -> pd.Series:
    """Of some fits. A *sound* one has no direction that the simulations failed to show."""
    clean, sound = rows["warning"] == "", ~rows["warning"].str.contains("too few|is poor|too coarsely")
    return pd.Series(
        {
            "fits": len(rows),
            "coverage": np.concatenate(rows["covered"].tolist()).mean(),
            "warned": (~clean).mean(),
            "warned, of the sound": (~clean)[sound].mean(),
            "said not to fit": (rows["p"].dropna() <= 0.01).mean(),
            "over 4 errors off, and clean": (clean & rows["z"].map(lambda z: np.abs(z).max() > 4)).sum(),
            "outside the 99.99% interval too": (clean & rows["far"]).sum(),
        }
    )


def main() -> None:
    """Run what is not on record, and print the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build/coverage.jsonl"), help="the record")
    parser.add_argument("--groups", nargs="+", default=list(DATA_SETS), choices=list(DATA_SETS))
    parser.add_argument("--share", type=float, default=1.0, help="multiplies the numbers of data sets")
    parser.add_argument("--workers", type=int, default=2)
    args, jobs = parser.parse_args(), []
    for group in args.groups:
        small, default = (int(args.share * count) for count in DATA_SETS[group])
        for model in models()[group]:
            for size in SIZES if group == "plain" else [model.size]:
                jobs += [(group, model.name, size, small_budget(model, size), index) for index in range(small)]
                jobs += [(group, model.name, size, None, index) for index in range(default)]
    done = {tuple(row[key] for key in ("group", "model", "n", "budget", "index")) for row in read(args.output)}
    args.output.parent.mkdir(parents=True, exist_ok=True)
    with parallel_config("loky", inner_max_num_threads=1), args.output.open("a") as file:
        for row in Parallel(args.workers, return_as="generator")(
            delayed(measure)(*job) for job in dict.fromkeys(jobs) if job not in done
        ):
            print(json.dumps(row, separators=(",", ":")), file=file, flush=True)

    print(*(f"Failed: {row}" for row in read(args.output) if "failed" in row), sep="\n")
    rows = pd.DataFrame([row for row in read(args.output) if "failed" not in row])
    rows["size"] = rows["n"].where(rows["n"].isin(SIZES) & (rows["group"] == "plain"), "usual").astype(str)
    rows["simulations"] = rows["budget"].isna().map({True: "default", False: "small"})
    for key in ("group", "size", "simulations"):
        print(rows.groupby(key).apply(totals).round(3).to_string(), end="\n\n")
    print(rows.groupby("model").apply(totals).sort_values("coverage").head(8).round(3).to_string())


if __name__ == "__main__":
    main()
