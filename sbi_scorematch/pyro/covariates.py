"""Move per-row covariates between a model's arguments and one table of numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch.inputs.arrays import as_real_tensor
from sbi_scorematch.pyro.arguments import entries, last_key

__all__ = ["Covariate", "covariate_table", "insert_covariates", "own_table", "read_covariates"]


@dataclass(frozen=True)
class Covariate:
    """An argument of the model that gives each row its own conditions.

    Attributes:
        name: The argument's name.
        axis: Its axis that runs over rows.
        columns: Which elements of a flattened row are conditions, as a mask. The others are data.
    """

    name: str
    axis: int
    columns: Tensor

    @property
    def width(self) -> int:
        """The number of columns that it takes in the table."""
        return int(self.columns.sum())

    @property
    def names(self) -> list[str]:
        """Those of its columns in the table, such as `X[0]`."""
        places = self.columns.nonzero()[:, 0].tolist()
        return [f"{self.name}[{place}]" for place in places] if len(self.columns) > 1 else [self.name]

    def take(self, argument: Tensor) -> Tensor:
        """Return the conditions `(n, width)` in a value of the argument, on the CPU."""
        rows = argument.cpu().movedim(self.axis, 0)
        return rows.reshape(len(rows), -1)[:, self.columns]

    def insert(self, argument: Tensor, conditions: Tensor) -> Tensor:
        """Return a copy of the argument that holds the `conditions` `(n, width)`."""
        rows = argument.movedim(self.axis, 0)
        columns = self.columns.to(argument.device)
        conditions = conditions.to(argument.dtype).to(argument.device)
        if not self.columns.all():
            conditions = torch.where(columns, conditions[:, columns.cumsum(0) - 1], rows.reshape(len(rows), -1))
        return conditions.reshape(rows.shape).movedim(0, self.axis)


def covariate_table(parts: Sequence[Tensor]) -> Tensor:
    """Join the covariates' conditions as `(n, q)`: float32 if all are, and else float64, which keeps indexes."""
    dtype = torch.float32 if all(part.dtype == torch.float32 for part in parts) else torch.float64
    return torch.cat([part.to(dtype) for part in parts], 1)


def own_table(covariates: Sequence[Covariate], arrays: Mapping[str, Tensor]) -> Tensor:
    """Return the table `(n, q)` that the model's own arguments hold."""
    return covariate_table([_without_gaps(c.name, c.take(arrays[c.name])) for c in covariates])


def _without_gaps(name: str, conditions: Tensor) -> Tensor:
    if conditions.isnan().any():
        raise ValueError(
            f"The covariate `{name}` has a gap in row {int(conditions.isnan().nonzero()[0, 0])}. Drop such rows if "
            "the gaps do not depend on the outcome. Filling them with a typical value biases the estimate."
        )
    return conditions


def insert_covariates(
    covariates: Sequence[Covariate], arrays: Mapping[str, Tensor], table: Tensor
) -> dict[str, Tensor]:
    """Return the arguments, by name, that hold the `table` `(n, q)`."""
    parts = table.split([covariate.width for covariate in covariates], 1)
    return {c.name: c.insert(arrays[c.name], part) for c, part in zip(covariates, parts, strict=True)}


def read_covariates(covariates: Sequence[Covariate], arrays: Mapping[str, Tensor], given: Any) -> dict[str, Tensor]:
    """Read the user's replacement for some or all of the covariates, as conditions `(n, width)` by name."""
    names = [covariate.name for covariate in covariates]
    widths = [covariate.width for covariate in covariates]
    listed = ", ".join(f"`{name}`" for name in names)
    if not covariates:
        raise ValueError("The Pyro model has no argument that gives each row its own conditions. Omit `covariates`.")
    by_key = {last_key(c.name): c for c in covariates} | {c.name: c for c in covariates}
    if hasattr(given, "columns") and (known := [key for key in given.columns if key in by_key]):
        given = {key: given[key] for key in known}
    if isinstance(given, Mapping):
        given = entries(given)
        if unknown := [key for key in given if key not in by_key]:
            raise ValueError(f"`covariates` has the key {unknown[0]!r}, but the model's covariates are {listed}.")
        parts = {by_key[key].name: _conditions(by_key[key], arrays, value) for key, value in given.items()}
    elif len(covariates) == 1:
        parts = {names[0]: _conditions(covariates[0], arrays, given)}
    else:
        table = as_real_tensor(given, "`covariates`")
        if table.shape[1:] != (sum(widths),) or hasattr(given, "columns"):
            raise ValueError(
                f"`covariates` must be a dict with the keys {listed}, or an array (n, {sum(widths)}) with their "
                f"columns in that order, but is a {type(given).__name__} of shape {tuple(table.shape)}."
            )
        parts = dict(zip(names, table.split(widths, 1), strict=True))
    for name, part in parts.items():
        _without_gaps(name, part)
        if not arrays[name].is_floating_point() and (part.to(arrays[name].dtype) != part).any():
            raise ValueError(f"The covariate `{name}` must hold whole numbers that fit {arrays[name].dtype}.")
    return parts


def _conditions(covariate: Covariate, arrays: Mapping[str, Tensor], value: Any) -> Tensor:
    """Accept the argument's own layout, or its columns of the table."""
    values = as_real_tensor(value, f"The covariate `{covariate.name}`")
    axis = covariate.axis
    own = arrays[covariate.name].shape
    if values.ndim == len(own) and values.movedim(axis, 0).shape[1:] == own[:axis] + own[axis + 1 :]:
        return covariate.take(values)
    if values.shape[1:] == (covariate.width,) or (values.ndim == 1 and covariate.width == 1):
        return values.reshape(len(values), -1)
    raise ValueError(
        f"The covariate `{covariate.name}` has shape {tuple(values.shape)}, but the model's has shape {tuple(own)}. "
        "Only the number of rows may differ."
    )
