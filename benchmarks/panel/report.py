"""Tables of the panel's records."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


def by_model(rows: pd.DataFrame) -> pd.Series:
    """One model on one budget. Distances leave out the data sets whose exact MLE is on a bound."""
    inside = rows[rows["interior"]]
    gap, ratio = (np.array(inside[key].tolist()).reshape(len(inside), -1) for key in ("gap", "ratio"))
    moved = (gap.std(0, ddof=1) / ratio.mean(0)).max() if rows["real"].all() and len(gap) > 1 else np.nan
    return pd.Series(
        {
            "distance": np.sqrt(np.mean(gap**2)),
            "error ratio": np.median(ratio),
            "warned": rows["warnings"].map(bool).mean(),
            "seed spread": moved,
            "seconds": rows["seconds"].mean(),
        }
    )


def overall(rows: pd.DataFrame) -> pd.Series:
    """All models on one budget."""
    models, inside = rows.groupby("model").apply(by_model), rows[rows["interior"]]
    ratio = np.concatenate(inside["ratio"].tolist())
    far = [np.abs(np.divide(row.gap, row.ratio)).max() > 3 and not row.warnings for row in inside.itertuples()]
    return pd.Series(
        {
            "fits": len(rows),
            "median distance": models["distance"].median(),
            "worst distance": models["distance"].max(),
            "median error ratio": np.median(ratio),
            "worst error ratio": models["error ratio"].max(),
            "errors within 20%": np.mean(np.abs(ratio - 1) <= 0.2),
            "coverage": np.mean(np.concatenate(rows[~rows["real"]]["covered"].tolist() or [[np.nan]])),
            "far and silent": sum(far),
            "warned": rows["warnings"].map(bool).mean(),
            "worst seed spread": models["seed spread"].max(),
            "median seconds": models["seconds"].median(),
            "most seconds": models["seconds"].max(),
        }
    )


def describe(rows: list[dict[str, Any]]) -> str:
    """Each budget's models and totals."""
    parts = [f"Failed: {row}" for row in rows if "failed" in row]
    fits = pd.DataFrame([row for row in rows if "failed" not in row])
    for budget, group in fits.groupby("budget"):
        table = group.groupby("model").apply(by_model).dropna(axis=1, how="all")
        parts.append(f"Budget {budget}\n{table.to_string(float_format='{:.2f}'.format, na_rep='')}")
    totals = fits.groupby("budget").apply(overall).T
    return "\n\n".join([*parts, totals.to_string(float_format="{:.3g}".format, na_rep="")])
