"""Store covariates as plain values and tensors."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import torch

from sbi_scorematch.inputs.covariates import Covariates, plain_value
from sbi_scorematch.inputs.steps import StepCovariates

__all__ = ["covariates_from_state", "covariates_to_state"]

_BUILDERS: dict[str, Callable[..., Any]] = {"interval": pd.Interval, "time": pd.Timestamp, "date": datetime.date}


def covariates_to_state(covariates: Covariates) -> dict[str, Any]:
    """The number of `rows`, and an `array` or `columns`. With a row for each step, also the `places` and `by`."""
    if isinstance(covariates, StepCovariates):
        return covariates_to_state(covariates.long) | {
            "places": torch.from_numpy(covariates.places),
            "by": covariates.by,
        }
    table = covariates.table
    if not covariates.named:
        return {"rows": len(table), "array": torch.from_numpy(table), "columns": None}
    return {"rows": len(table), "array": None, "columns": [_column_state(*pair) for pair in table.items()]}


def covariates_from_state(state: dict[str, Any]) -> Covariates:
    """Invert `covariates_to_state`."""
    if state["array"] is not None:
        table = state["array"].numpy()
    else:
        columns = {column["name"]: _column_from_state(column) for column in state["columns"]}
        table = pd.DataFrame(columns, range(state["rows"]))
    if "places" in state:
        return StepCovariates.of(Covariates(table), state["places"].numpy(), tuple(state["by"]))
    return Covariates(table)


def _column_state(name: Any, column: pd.Series) -> dict[str, Any]:
    state = {"name": plain_value(name), "dtype": str(column.dtype), "levels": None, "ordered": False}
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return {**state, "values": torch.from_numpy(column.to_numpy(copy=True))}
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        state["ordered"] = bool(column.cat.ordered)
        levels = list(map(_level_state, column.cat.categories))
    else:
        describe = _level_state if column.dtype == object else plain_value
        codes, found = pd.factorize(column.map(describe, na_action="ignore"))
        levels = [level if isinstance(level, tuple) else plain_value(level) for level in found]
    return {**state, "levels": levels, "values": torch.from_numpy(codes.astype(np.int64))}


def _level_state(level: Any) -> Any:
    """A plain value, or a key of `_BUILDERS` and its arguments."""
    if isinstance(level, pd.Interval) and isinstance(plain_value(level.left), int | float):
        return "interval", plain_value(level.left), plain_value(level.right), level.closed
    if isinstance(level, datetime.datetime):
        return "time", level.isoformat()
    return ("date", level.year, level.month, level.day) if isinstance(level, datetime.date) else plain_value(level)


def _column_from_state(state: dict[str, Any]) -> pd.Series:
    if state["levels"] is None:
        return pd.Series(state["values"].numpy())
    levels = [_BUILDERS[level[0]](*level[1:]) if isinstance(level, tuple) else level for level in state["levels"]]
    column = pd.Series(pd.Categorical.from_codes(state["values"].numpy(), levels, state["ordered"]))
    if state["dtype"] != "category":
        column = column.astype(object)
        with suppress(TypeError, ValueError):  # a type that this pandas does not know stays as objects
            column = column.astype(state["dtype"])
    return column
