"""From records of replicates to tables of figures.

A run that raised has no estimate: it counts as a failure and as an interval that missed, and its time counts.
A run that did not converge keeps its estimate and its intervals in every figure, and is counted too.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sbi_scorematch.benchmark.store import Results

__all__ = ["comparison_table", "coverage_table", "method_table", "parameter_table"]

Record = dict[str, Any]

# The baselines' names among the paper's figures. Our own method appears there by its kind of interval.
_IN_PAPER = {
    "nle_maf": "nle",
    "synthetic_likelihood": "synthetic_likelihood",
    "ilsm": "ilsm",
    "nle_skilled": None,
    "exact_mle": None,
}


def method_table(files: Sequence[Results]) -> pd.DataFrame:
    """Give each method on each task one row: counts, accuracy and cost.

    `distance` is the root mean square, over parameters and runs, of the distance from the exact MLE of the
    same data in its standard errors. `error` is the geometric mean of the parameters' mean absolute errors.
    """
    rows = []
    for results in files:
        records = list(results.replicates.values())
        entry = results.settings["entry"]
        gaps = _gaps(records)
        paper = _published(results, "sandwich")
        trainings = entry["trainings"] and len({i % entry["trainings"] for i in results.replicates})
        rows.append(
            {
                **_key(results),
                "method": entry["method"],
                "budget": entry["budget"],
                "replicates": len(records),
                "trainings": trainings,
                "failed": sum(record["status"] == "error" for record in records),
                "unconverged": sum(record["status"] == "unconverged" for record in records),
                "warned": sum(record["num_warnings"] > 0 for record in records),
                "error": _overall_error(results, records),
                "distance": _root_mean_square(gaps),
                "worst_distance": max(map(_root_mean_square, gaps), default=np.nan),
                "distance_runs": len(gaps),
                **{key: _mean([r[key] for r in records]) for key in ("simulations", "seconds", "cpu_seconds")},
                "peak_mb": max(record["peak_mb"] for record in records),
                "added_mb": max(record["peak_mb"] - record["start_mb"] for record in records),
                "device_mb": max(record.get("device_mb", 0) for record in records) or np.nan,
                "paper_simulations": paper.get("simulations"),
                "paper_seconds": paper.get("seconds"),
            }
        )
    return pd.DataFrame(rows)


def parameter_table(files: Sequence[Results]) -> pd.DataFrame:
    """Give each reported parameter one row for each method and kind of interval, with the paper's figures."""
    rows = []
    for results in files:
        task = results.settings["task"]
        limits = results.settings["reference"]["cramer_rao_widths"]
        errors = _errors(results, results.replicates.values())
        for kind in _kinds(results) or [""]:
            (covered, widths) = _interval_figures(results, kind)
            paper = _published(results, kind)
            for j, name in enumerate(task["names"]):
                row = {
                    **_key(results),
                    "interval": kind,
                    "parameter": name,
                    "truth": task["truth"][j],
                    "replicates": len(covered),
                    "error": _mean(np.abs(errors[:, j])),
                    "error_se": _standard_error(np.abs(errors[:, j])),
                    "rmse": _root_mean_square(errors[:, j]),
                    "coverage": _mean(covered[:, j]) if kind else np.nan,
                    "coverage_se": _standard_error(covered[:, j]) if kind else np.nan,
                    "width": _mean(widths[:, j]),
                    "cramer_rao_width": limits[j] if limits else np.nan,
                }
                for key in "error", "coverage", "width":
                    row[f"paper_{key}"] = paper[key][j] if paper.get(key) else np.nan
                rows.append(row)
    return pd.DataFrame(rows)


def coverage_table(files: Sequence[Results]) -> pd.DataFrame:
    """Pool coverage over parameters. Its Monte Carlo error allows for their dependence within a data set."""
    columns = ["task", "label", "interval", "replicates", "missing", "coverage", "coverage_se", "cpu_seconds"]
    rows = []
    for results in files:
        for kind in _kinds(results):
            covered, widths = _interval_figures(results, kind)
            times = [r["interval_cpu_seconds"][kind] for r in results.replicates.values() if "intervals" in r]
            figures = (
                len(covered) - len(widths),
                _mean(covered),
                _standard_error(covered.mean(1)),
                _mean(times),
            )
            rows.append((*_key(results).values(), kind, len(covered), *figures))
    return pd.DataFrame(rows, columns=columns)


def comparison_table(files: Sequence[Results]) -> pd.DataFrame:
    """Compare every two methods: failures on their common data sets, the rest where neither failed."""
    figures = ["failed", "error", "distance", "cpu_seconds", "seconds"]
    columns = ["task", "label", "other", "common", *figures, *(f"other_{name}" for name in figures)]
    rows = []
    for first, second in itertools.permutations(files, 2):
        common = sorted(first.replicates.keys() & second.replicates.keys())
        if _key(first)["task"] != _key(second)["task"] or not common:
            continue
        estimated = [i for i in common if "estimate" in first.replicates[i] and "estimate" in second.replicates[i]]
        row: list[Any] = [*_key(first).values(), _key(second)["label"], len(common)]
        for results in first, second:
            records = [results.replicates[i] for i in estimated]
            row.append(sum(results.replicates[i]["status"] == "error" for i in common))
            row += [_overall_error(results, records), _root_mean_square(_gaps(records))]
            row += [_mean([record[key] for record in records]) for key in ("cpu_seconds", "seconds")]
        rows.append(row)
    return pd.DataFrame(rows, columns=columns)


def _key(results: Results) -> dict[str, str]:
    return {"task": results.settings["task"]["name"], "label": results.settings["entry"]["label"]}


def _published(results: Results, kind: str) -> dict[str, Any]:
    name = _IN_PAPER.get(results.settings["entry"]["method"], kind)
    return results.settings["reference"]["paper"].get(name, {})


def _kinds(results: Results) -> list[str]:
    return list(dict.fromkeys(kind for r in results.replicates.values() for kind in r.get("intervals", ())))


def _errors(results: Results, records: Iterable[Record]) -> np.ndarray:
    truth = np.array(results.settings["task"]["truth"])
    return np.array([r["estimate"] for r in records if "estimate" in r]).reshape(-1, len(truth)) - truth


def _overall_error(results: Results, records: Iterable[Record]) -> float:
    errors = np.abs(_errors(results, records))
    return float(np.prod(errors.mean(0) ** (1 / errors.shape[1]))) if len(errors) else np.nan


def _gaps(records: Iterable[Record]) -> list[np.ndarray]:
    return [(np.array(r["theta"]) - r["exact_theta"]) / r["exact_errors"] for r in records if "exact_theta" in r]


def _interval_figures(results: Results, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each replicate covered, `(R, k)`, and the widths of the intervals that exist."""
    truth = np.array(results.settings["task"]["truth"])
    absent = np.full((len(truth), 2), np.nan)
    bounds = np.array([r.get("intervals", {}).get(kind) or absent for r in results.replicates.values()])
    widths = bounds[..., 1] - bounds[..., 0]
    return (bounds[..., 0] <= truth) & (truth <= bounds[..., 1]), widths[~np.isnan(widths).any(1)]


def _mean(values: Any) -> float:
    return float(np.mean(values)) if len(values) else np.nan


def _root_mean_square(values: Any) -> float:
    return _mean(np.square(values)) ** 0.5


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else np.nan
