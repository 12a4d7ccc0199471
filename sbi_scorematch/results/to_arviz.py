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

    posterior = {_netcdf_name(name): values[None] for name, values in _variables(draws, names).items()}
    if int(arviz.__version__.split(".")[0]) >= 1:
        data = arviz.from_dict({"posterior": posterior})
    else:
        data = arviz.from_dict(posterior=posterior)
    data["posterior"].attrs.update(attributes)
    return data


def _variables(draws: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Gather `mu[0]`, `mu[1]`, ... into one array where they fill it; any other name is a scalar."""
    families: dict[str, dict[tuple[int, ...], int]] = {}
    for column, name in enumerate(names):
        match = _ELEMENT.fullmatch(name)
        if match and match[1] not in names:
            families.setdefault(match[1], {})[tuple(map(int, match[2].split(",")))] = column
        else:
            families[name] = {(): column}
    variables = {}
    for base, members in families.items():
        shape, columns = tuple(index + 1 for index in max(members)), list(members.values())
        if len(members) == np.prod(shape) and list(members) == list(np.ndindex(shape)):
            variables[base] = draws[:, columns].reshape(len(draws), *shape)
        else:
            variables.update({names[column]: draws[:, column] for column in columns})
    return variables


def _netcdf_name(name: str) -> str:
    """A slash would open a group, and ArviZ keeps two names for its own axes."""
    return f"{name}_" if name in {"chain", "draw"} else name.replace("/", "\N{DIVISION SLASH}")
