"""Distance against simulations and against seconds."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter
from plan import CURVES, LABELS, NLE
from points import points
from record import Rows

TITLES = {"toy": "Toy model", "g_and_k": "g-and-k"}
# Okabe and Ito's colours, with markers that tell the lines apart in print.
STYLES = dict(
    zip(("ours", *NLE), [("#0072B2", "o"), ("#E69F00", "^"), ("#D55E00", "s"), ("#CC79A7", "D")], strict=True)
)
BUDGETS = np.array([1e3, 1e6])


def draw(rows: Rows, path: Path) -> None:
    """Write the figure, with a row for each model."""
    figure, found = Figure(figsize=(10, 7.5), layout="constrained"), points(rows)
    sizes = {job.model: row["n"] for job, row in rows.items()}
    for model, (left, right) in zip(CURVES, figure.subplots(len(CURVES), 2, sharex="col", sharey="row"), strict=True):
        for method, (colour, marker) in STYLES.items():
            curve = {key[2]: p for key, p in found.items() if key[:2] == (model, method) and math.isfinite(p.distance)}
            distances = [point.distance for point in curve.values()]
            style = {"color": colour, "marker": marker, "markersize": 5, "label": LABELS[method]}
            left.loglog(list(curve), distances, **style)
            right.loglog([point.seconds for point in curve.values()], distances, **style)
        if model in sizes:
            left.loglog(BUDGETS, np.sqrt(sizes[model] / BUDGETS), "k--", lw=1, label="√(n / simulations)")
            left.set_title(f"{TITLES[model]}, n = {sizes[model]:,}", loc="left")
        left.set_ylabel("Distance from the MLE (standard errors)")
        for axes in left, right:
            axes.grid(alpha=0.3)
            axes.spines[["top", "right"]].set_visible(False)
            for axis in axes.xaxis, axes.yaxis:
                axis.set_major_formatter(StrMethodFormatter("{x:,.7g}"))
                axis.set_minor_formatter(NullFormatter())
    left.set_xlabel("Simulations")
    right.set_xlabel("CPU seconds")
    figure.legend(*left.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=130)
