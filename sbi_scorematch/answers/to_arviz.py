"""Bootstrap draws as ArviZ data, for both of ArviZ's interfaces."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

__all__ = ["draws_to_arviz"]

_ELEMENT = re.compile(r"(.+)\[(\d+(?:, ?\d+)*)\]")


def draws_to_arviz(draws: np.ndarray, names: Sequence[str], attributes: Mapping[str, Any]) -> Any:
    """Put `draws` `(B, d)` in a `posterior` group as one chain; `attributes` must be fit for netCDF."""
    import arviz  # Slow to import.

    variables = _variables(draws, names)
    posterior = {name: values[None] for name, values in zip(_netcdf_names(variables), variables.values(), strict=True)}
    if int(arviz.__version__.split(".")[0]) >= 1:
        data = arviz.from_dict({"posterior": posterior})
    else:
        data = arviz.from_dict(posterior=posterior)
    data["posterior"].attrs.update(attributes)
    return data


def _variables(draws: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Gather `mu[0]`, `mu[1]`, ... into one array where they fill it; any other name is a scalar."""
    families: dict[str, dict[int, tuple[int, ...]]] = {}
    for column, name in enumerate(names):
        match = _ELEMENT.fullmatch(name)
        if match and match[1] not in names:
            families.setdefault(match[1], {})[column] = tuple(map(int, match[2].split(",")))
        else:
            families[name] = {column: ()}
    variables = {}
    for base, members in families.items():
        columns = list(members)
        indices = list(members.values())
        shape = tuple(index + 1 for index in max(indices))
        if len(members) == np.prod(shape) and indices == list(np.ndindex(shape)):
            variables[base] = draws[:, columns].reshape(len(draws), *shape)
        else:
            variables.update({names[column]: draws[:, column] for column in columns})
    return variables


def _netcdf_names(variables: Mapping[str, np.ndarray]) -> list[str]:
    """Distinct names, changed only where they must be: a slash would open a group, and ArviZ names its own axes."""
    names = {name: name.replace("/", "\N{DIVISION SLASH}") for name in variables}
    taken = {"chain", "draw"}
    # Shorter names first, since an array's axes are named after it, as `mu_dim_0`.
    for name in sorted(variables, key=len):
        while names[name] in taken or (names[name] != name and names[name] in variables):
            names[name] += "_"
        taken |= {names[name], *(f"{names[name]}_dim_{axis}" for axis in range(variables[name].ndim - 1))}
    return list(names.values())
