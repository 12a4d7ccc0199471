"""Figures that set the data beside simulations from the fitted model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sbi_scorematch.answers.plots import grid, plain_text, single

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["by_covariate", "quantiles", "series"]

MAX_QUANTILES = 2000
BINS = 10
MAX_LAGS = 20
SHOWN = 3
BAND = (0.025, 0.975)


def quantiles(observed: np.ndarray, fitted: np.ndarray, label: str, ax: Axes | None) -> Axes:
    """The quantiles of `observed` `(n,)` against those of a `fitted` sample, with a pointwise 95% band."""
    from scipy import stats

    ax = single(ax, (4.5, 4.5))
    data = np.sort(observed[~np.isnan(observed)])
    fitted = fitted[~np.isnan(fitted)]
    ranks = np.unique(np.linspace(0, len(data) - 1, MAX_QUANTILES).round().astype(int))
    expected = np.quantile(fitted, (ranks + 0.5) / len(data))
    ax.plot(expected, data[ranks], ".", markersize=4, label=plain_text(label))
    ax.plot(data[[0, -1]], data[[0, -1]], color="0.5", linewidth=1, zorder=0)
    # The share of the distribution below an order statistic has a beta distribution.
    low, high = (np.quantile(fitted, stats.beta.ppf(tail, ranks + 1, len(data) - ranks)) for tail in BAND)
    ax.fill_between(expected, low, high, color=ax.lines[-2].get_color(), alpha=0.15, linewidth=0, zorder=0)
    ax.set(xlabel="fitted quantiles", ylabel="observed quantiles")
    ax.locator_params(nbins=5)
    ax.legend()
    return ax


def by_covariate(covariate: pd.Series, observed: np.ndarray, simulated: np.ndarray, ax: Axes | None) -> Axes:
    """The means of `observed` `(n,)` by levels or bins of a `covariate`, and those of `simulated` `(B, n)`."""
    ax = single(ax, (5.5, 3.6))
    numeric = covariate.dtype.kind in "iuf"
    binned = numeric and covariate.nunique() > 2 * BINS
    keys = (pd.qcut(covariate, BINS, duplicates="drop") if binned else covariate).reset_index(drop=True)
    means = pd.DataFrame(np.column_stack([observed, simulated.T])).groupby(keys, observed=True).mean()
    places = covariate.reset_index(drop=True).groupby(keys, observed=True).mean() if numeric else np.arange(len(means))
    low, high = np.nanquantile(means.to_numpy()[:, 1:], BAND, axis=1)
    ax.vlines(places, low, high, linewidth=7, alpha=0.3, label="95% of simulated data sets")
    ax.plot(places, np.nanmean(means.to_numpy()[:, 1:], 1), "_-" if numeric else "_", label="fitted")
    ax.plot(places, means[0], "ko", markersize=4, label="observed")
    if not numeric:
        ax.set_xticks(places, [plain_text(str(level)) for level in means.index])
    ax.set(xlabel=plain_text(str(covariate.name)), ylabel="mean outcome")
    ax.legend()
    return ax


def series(observed: np.ndarray, simulated: np.ndarray, axes: Any) -> np.ndarray:
    """One series `(T,)` among `simulated` ones `(B, T)`, and the autocorrelations of their values and sizes."""
    axes = grid(axes, 3, (3.6, 3.0))
    lags = np.arange(1, min(MAX_LAGS, len(observed) // 2) + 1)
    axes[0].plot(simulated[:SHOWN].T, color="C0", alpha=0.35, linewidth=0.8)
    axes[0].plot(observed, color="black", linewidth=0.9)
    axes[0].legend(axes[0].lines[-2:], ["simulated", "observed"])
    axes[0].set(xlabel="step", ylabel="value")
    values = np.vstack([observed, simulated])
    sizes = np.abs(values - np.nanmean(values, 1, keepdims=True))
    for ax, rows, name in ((axes[1], values, "values"), (axes[2], sizes, "absolute deviations")):
        centred = np.nan_to_num(rows - np.nanmean(rows, 1, keepdims=True))
        sums = np.stack([(centred[:, lag:] * centred[:, :-lag]).sum(1) for lag in lags], 1)
        correlations = sums / np.maximum(np.square(centred).sum(1, keepdims=True), 1e-300)
        ax.fill_between(lags, *np.quantile(correlations[1:], BAND, axis=0), alpha=0.3, label="95% of simulations")
        ax.plot(lags, correlations[0], "ko-", markersize=3, linewidth=0.9, label="observed")
        ax.set(xlabel="lag", ylabel=f"autocorrelation of {name}")
        ax.locator_params(axis="x", integer=True)
    axes[1].legend()
    return axes
