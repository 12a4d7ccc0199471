"""Accuracy against cost, with a panel for each task."""

from __future__ import annotations

import io
import math
from typing import Any

import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter

__all__ = ["plot_error"]

_MARKERS = "os^Dv<>PX"
_MAX_COLUMNS = 4


def plot_error(methods: pd.DataFrame, cost: str, cost_label: str) -> bytes:
    """Draw the table of methods against its column `cost`, as a PNG. Lines join one method's budgets.

    The error is the distance from the exact MLE where there is one, and else the absolute error.
    """
    tasks = methods["task"].unique()
    names = list(methods["method"].unique())
    columns = min(len(tasks), _MAX_COLUMNS)
    rows = math.ceil(len(tasks) / columns)
    # A bare Figure needs no display and leaves pyplot's state alone.
    figure = Figure(figsize=(max(3.6 * columns, 6), 3.2 * rows + 0.6), layout="constrained")
    handles: dict[str, Any] = {}
    for index, task in enumerate(tasks):
        axes = figure.add_subplot(rows, columns, index + 1)
        table = methods[methods["task"] == task]
        exact = table["distance"].notna().any()
        error = "distance" if exact else "error"
        shown = table[(table[error] > 0) & (table[cost] > 0) & (table["method"] != "exact_mle")]
        for name, points in shown.sort_values("budget").groupby("method", sort=False):
            rank = names.index(name)
            color = colormaps["tab10"](rank % 10)
            marker = _MARKERS[rank % len(_MARKERS)]
            (handles[name],) = axes.plot(points[cost], points[error], linewidth=0.8, color=color, marker=marker)
        axes.set(title=task, xlabel=cost_label)
        axes.set_ylabel("distance from exact MLE (s.e.)" if exact else "absolute error (geometric mean)")
        if not shown.empty:
            axes.set(xscale="log", yscale="log", xlim=_decades(shown[cost]), ylim=_decades(shown[error]))
            for axis, values in (axes.xaxis, shown[cost]), (axes.yaxis, shown[error]):
                axis.set_major_locator(LogLocator(subs=(1, 3) if values.max() < 300 * values.min() else (1,)))
                axis.set_major_formatter(FuncFormatter(_tick))
                axis.set_minor_formatter(NullFormatter())
            axes.grid(alpha=0.3)
    if handles:
        order = sorted(handles, key=names.index)
        legend: dict[str, Any] = {"loc": "outside lower center", "ncols": columns + 2, "frameon": False}
        figure.legend([handles[name] for name in order], order, **legend)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()


def _tick(value: float, position: int) -> str:
    return EngFormatter(sep="")(value) if value >= 1000 else f"{value:g}"


def _decades(values: pd.Series) -> tuple[float, float]:
    """Pad a range for a log axis, so that it holds a labelled tick even around a single point."""
    factor = max(1.5, math.sqrt(12 * values.min() / values.max()))
    return values.min() / factor, values.max() * factor
