"""What `Estimate.predict` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from torch import Tensor

from sbi_scorematch._checks import check_choice, check_range
from sbi_scorematch.answers import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Prediction"]


class Prediction:
    """The distributions of hidden quantities given the data. Each value has its own, and they say nothing jointly.

    Example:
        ```python
        def with_noise(theta):
            y = simulator(theta)
            return y, {"noise": y - np.asarray(theta[:, 0])}


        prediction = result.predict(with_noise, num_simulations=5000)
        prediction.summary().loc["noise"], prediction.plot("noise")
        ```
    """

    def __init__(self, draws: dict[str, Tensor], defined: dict[str, Tensor], x: Tensor, numbers: Tensor) -> None:
        self._observations = numbers.numpy()
        self._draws = {name: values.sort(2).values.numpy() for name, values in draws.items()}
        self._defined = {name: values.numpy() for name, values in defined.items()}
        self._x = x.numpy()

    @property
    def names(self) -> list[str]:
        """Those of the quantities."""
        return list(self._draws)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each value's `mean`, `sd`, `median`, and the `lower` and `upper` end of its central interval.

        The index has the quantity's `name`, the number of the `observation`, and the `position` in the quantity. The
        mean of a flag is its probability.
        """
        check_range("level", level, below=1)
        tables = {}
        shares = np.array([1 - level, 1, 1 + level]) / 2
        for name, defined in self._defined.items():
            rows, positions = defined.nonzero()
            draws = self._draws[name][rows, positions]
            lower, median, upper = draws[:, (shares * draws.shape[1]).astype(int)].T
            columns = {"mean": draws.mean(1), "sd": draws.std(1), "lower": lower, "median": median, "upper": upper}
            tables[name] = pd.DataFrame(columns, pd.MultiIndex.from_arrays([self._observations[rows], positions]))
        return pd.concat(tables, names=["name", "observation", "position"]).sort_index()

    def plot(
        self, name: str | None = None, level: float = 0.95, ax: Axes | None = None, *, observation: int | None = None
    ) -> Axes:
        """Plot a quantity's median and band along one `observation`, by default the first, with its data.

        The data have the axis on the right, unless they lie among the quantity's values. A quantity of one value is
        shown for all observations. The `name` may be left out if there is one.
        """
        name = self.names[0] if name is None and len(self.names) == 1 else name
        check_choice("name", name, self.names)
        table = self.summary(level).loc[name]
        ax = plots.single(ax, (7.0, 3.2))
        ax.set_ylabel(plots.plain_text(str(name)))
        if self._draws[str(name)].shape[1] == 1:
            rows = table.index.get_level_values("observation")
            ax.vlines(rows, table["lower"], table["upper"], color="C0", alpha=0.4)
            ax.plot(rows, table["median"], ".", color="C0")
            ax.set_xlabel("observation")
            return ax
        observation = int(self._observations[0]) if observation is None else observation
        if observation not in self._observations:
            raise ValueError(f"The fit has no observation number {observation}.")
        own = table.loc[observation]
        ax.fill_between(own.index, own["lower"], own["upper"], color="C0", alpha=0.25, linewidth=0)
        ax.plot(own.index, own["median"], color="C0")
        ax.set_xlabel("position")
        data = self._x[np.searchsorted(self._observations, observation)]
        if len(data) <= self._draws[str(name)].shape[1]:
            low, middle, high = np.nanquantile(data, [0.25, 0.5, 0.75])
            alike = own["lower"].min() < middle < own["upper"].max() and high - low < np.ptp(own[["lower", "upper"]])
            beside = ax if alike else ax.twinx()
            beside.plot(data.reshape(len(data), -1), ".", color="black", markersize=3)
            beside.set_ylabel(ax.get_ylabel() if alike else "data")
        return ax

    def __repr__(self) -> str:
        return f"Prediction given the data\n{self.summary().to_string(max_rows=40, float_format='{:.4g}'.format)}"
