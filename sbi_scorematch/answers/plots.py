"""The figures. Each function draws on the axes given, or on new ones, and returns them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from sbi_scorematch.answers.region import ConfidenceRegion
from sbi_scorematch.score_network.training import History

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["coverage", "effects", "grid", "intervals", "plain_text", "regions", "single", "solver_trace", "training"]

MAX_COLUMNS = 4
MAX_LABELS = 40


def intervals(theta: Tensor, bounds: Mapping[str, Tensor], names: Sequence[str], level: float, axes: Any) -> np.ndarray:
    """One panel a parameter, each on its own scale, with one interval `(d, 2)` for each method."""
    axes = grid(axes, len(names), (3.0, 0.9 + 0.3 * len(bounds)))
    for index, (ax, name) in enumerate(zip(axes, names, strict=True)):
        for row, ends in enumerate(bounds.values()):
            ax.plot(ends[index].numpy(), [row, row], color=f"C{row}", linewidth=2.5, marker="|", markersize=9)
        ax.axvline(float(theta[index]), color="black", linewidth=1)
        ax.set_yticks(range(len(bounds)), list(bounds) if index % MAX_COLUMNS == 0 else [""] * len(bounds))
        ax.set(ylim=(len(bounds) - 0.5, -0.5), xlabel=plain_text(name))
        ax.locator_params(axis="x", nbins=4)
    axes[0].set_title(f"{100 * level:g}% intervals", loc="left")
    return axes


def effects(table: pd.DataFrame, level: float, axes: Any) -> np.ndarray:
    """One panel for each pair of columns of `table`, an effect and its standard error, with a row for each group."""
    table, rows, labelled = table.sort_values(table.columns[0]), np.arange(len(table)), len(table) <= MAX_LABELS
    axes = grid(axes, table.shape[1] // 2, (3.0, 1.2 + 0.16 * min(len(table), MAX_LABELS)))
    for index, ax in enumerate(axes):
        (name, values), (_, errors) = table.iloc[:, 2 * index : 2 * index + 2].items()
        ax.errorbar(values, rows, xerr=stats.norm.ppf((1 + level) / 2) * errors, fmt="o", markersize=3, linewidth=1)
        ax.axvline(0, color="0.5", linewidth=1)
        first = index % MAX_COLUMNS == 0
        ax.set_yticks(
            rows[: len(rows) * labelled], [plain_text(str(label)) * first for label in table.index] * labelled
        )
        ax.set(xlabel=plain_text(str(name)), ylabel=plain_text(str(table.index.name)) * first)
    return axes


def regions(
    pair: Callable[[list[int]], ConfidenceRegion], draws: Tensor | None, names: Sequence[str], axes: Any
) -> np.ndarray:
    """The lower triangle of pairs; `pair` gives the joint region of two parameters."""
    size = len(names) - 1
    if axes is None:
        side = 1.5 + 2.0 * size
        axes = _figure((side + 0.5, side)).subplots(size, size, sharex="col", sharey="row", squeeze=False)
    axes = _counted(axes, size * size).reshape(size, size)
    angles = np.linspace(0, 2 * np.pi, 200)
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_visible(False)
            continue
        chosen = [column, row + 1]
        region = pair(chosen)
        factor = torch.linalg.cholesky(region.threshold * region.covariance).numpy()
        edge = region.centre.numpy()[:, None] + factor @ np.stack([np.cos(angles), np.sin(angles)])
        if draws is not None:
            ax.plot(*draws[:, chosen].T.numpy(), ".", color="0.6", markersize=2, zorder=0)
        ax.fill(*edge, facecolor=("C0", 0.2), edgecolor="C0")
        ax.plot(*region.centre.tolist(), "k+")
        ax.set(xlabel=plain_text(names[column]) * (row == size - 1), ylabel=plain_text(names[row + 1]) * (column == 0))
        ax.locator_params(nbins=4)
    axes[0, 0].set_title(f"{100 * region.level:g}% region{'s' * (size > 1)}", loc="left")
    return axes


def training(histories: Sequence[History], axes: Any) -> np.ndarray:
    """One panel a round, as each round's loss has its own scale."""
    axes = grid(axes, len(histories), (4.0, 3.0))
    for number, (ax, history) in enumerate(zip(axes, histories, strict=True), 1):
        ax.plot(*np.array(history.curve).reshape(-1, 2).T, label="training")
        ax.plot(history.epoch_steps, history.validation_loss, "o-", label="validation")
        ax.set(xlabel="step", ylabel="loss", title=f"round {number}")
    axes[0].legend()
    return axes


def solver_trace(offsets: Tensor, names: Sequence[str], ax: Axes | None) -> Axes:
    """The iterates' `offsets` `(T, d)` from the estimate, in standard errors."""
    ax = single(ax, (5.0, 3.2))
    lines = ax.plot(offsets.numpy(), marker="o", markersize=4)
    ax.axhline(0, color="0.5", linewidth=1, zorder=0)
    ax.set(xlabel="iteration", ylabel="offset from the estimate (s.e.)")
    ax.locator_params(axis="x", integer=True)
    ax.legend(lines, [plain_text(name) for name in names], ncols=math.ceil(len(names) / 8))
    return ax


def coverage(table: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """Coverage with error bars, from `CoverageReport.summary`."""
    methods, names = (table.index.unique(name) for name in ("method", "parameter"))
    ax = single(ax, (max(5.5, 2 + 0.9 * len(names)), 3.4))
    for number, method in enumerate(methods):
        rows = table.xs(method)
        places = np.arange(len(names)) + 0.15 * (number - (len(methods) - 1) / 2)
        bars = np.abs(rows[["lower", "upper"]].to_numpy().T - rows["coverage"].to_numpy())
        ax.errorbar(places, rows["coverage"], bars, fmt="o", markersize=4, capsize=2, label=method)
    ax.axhline(level, color="0.5", linewidth=1, zorder=0)
    ax.set_xticks(range(len(names)), [plain_text(name) for name in names])
    ax.set(ylabel="coverage", xlim=(-0.5, len(names) - 0.5))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize="small")
    return ax


def _figure(size: tuple[float, float]) -> Any:
    from matplotlib import pyplot  # Slow to import, and it picks a backend.

    return pyplot.figure(figsize=size, layout="constrained")


def single(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """The axes given, or new ones."""
    return _figure(size).add_subplot() if ax is None else ax


def grid(axes: Any, count: int, size: tuple[float, float]) -> np.ndarray:
    """The `count` axes given, or new ones of `size` each."""
    if axes is None:
        rows = math.ceil(count / MAX_COLUMNS)
        columns = min(count, MAX_COLUMNS)
        figure = _figure((1 + size[0] * columns, 0.3 + size[1] * rows))
        axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    return _counted(axes, count)


def _counted(axes: Any, count: int) -> np.ndarray:
    flat = np.asarray(axes, dtype=object).ravel()
    if len(flat) != count:
        raise ValueError(f"This plot needs {count} axes; got {len(flat)}.")
    return flat


def plain_text(name: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return name.replace("$", r"\$")
