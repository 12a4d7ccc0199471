"""Find which columns of a table of covariates a simulator reads.

A table may hold the outcome itself, on which a score must not be conditioned, and private columns, which a saved
result must not hold.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from sbi_scorematch.inputs.steps import Steps
from sbi_scorematch.simulation.simulator import Simulator

__all__ = ["columns_read", "step_columns_read"]


def columns_read(
    simulator: Simulator, theta: Tensor, table: pd.DataFrame, other: pd.DataFrame
) -> tuple[list[Any], list[Any]]:
    """The columns that the output depends on, and those without which the simulator fails or changes.

    It takes at most two calls for each column and one more, at `theta` `(B, d)`. `table` and `other` hold B rows each.
    """
    unchanged = _comparison(simulator, theta, table)

    def read(names: list[Any]) -> list[Any]:
        # Other names stop a simulator that reads by name, and other values move one that reads by position.
        scrambled = table.copy()
        scrambled[names] = other[names]
        if unchanged(scrambled.rename(columns={name: f"_unused{j}" for j, name in enumerate(names)})):
            return []
        return names if len(names) == 1 else read(names[: len(names) // 2]) + read(names[len(names) // 2 :])

    found = read(every := list(table.columns))
    if found == every or unchanged(table[found]):
        return found, found
    return found if simulator.reproducible else every, every


def step_columns_read(simulator: Simulator, theta: Tensor, steps: Steps) -> list[Any]:
    """The columns of `steps` without which the simulator fails or changes. It can only ask for those by name."""
    unchanged = _comparison(simulator, theta, steps)
    return [name for name in steps.columns if not unchanged(steps.select(steps.columns.keys() - {name}))]


def _comparison(simulator: Simulator, theta: Tensor, covariates: Any) -> Callable[[Any], bool]:
    """Tells whether other covariates give the same output as these."""
    first = simulator.sample(theta, covariates, 0)

    def unchanged(changed: Any) -> bool:
        try:
            again = simulator.sample(theta, changed, 0)
        except Exception:  # It asked for a name that is gone.
            return False
        return not simulator.reproducible or np.array_equal(first, again, equal_nan=True)

    return unchanged
