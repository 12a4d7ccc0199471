"""Lay out the data of a Pyro model's observed sites as rows. It needs neither Pyro nor the model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch.model.arrays import as_real_tensor
from sbi_scorematch.model.inputs import as_observations

__all__ = ["SiteLayout"]


@dataclass(frozen=True)
class SiteLayout:
    """The observed sites in order, each as its name, the shape of one row, and the axis of its rows."""

    sites: tuple[tuple[str, tuple[int, ...], int], ...]

    def __call__(self, data: Any) -> Tensor:
        """Arrange data as the simulator's output, `(n, p)` on the CPU.

        Args:
            data: An array-like for one observed site, or a dict or DataFrame with an entry for each. Each has
                the layout that the model expects, with any number of rows. An array `(n, p)` passes as it is.
        """
        names = [name for name, _, _ in self.sites]
        quoted = ", ".join(map(repr, names))
        if not isinstance(data, Mapping) and not set(names) <= set(getattr(data, "columns", ())):
            if len(names) == 1:
                return _site_rows(*self.sites[0], data)
            x = as_real_tensor(data, "The data")
            if x.shape[1:] != (sum(math.prod(shape) for _, shape, _ in self.sites),):
                raise ValueError(
                    f"The model observes {quoted}, so pass a dict with those keys, not an array of "
                    f"shape {tuple(x.shape)}."
                )
            return as_observations(x)
        if isinstance(data, Mapping) and set(data) != set(names):
            raise ValueError(f"The data have the keys {', '.join(map(repr, data))}, but the model observes {quoted}.")
        parts = {site[0]: _site_rows(*site, data[site[0]]) for site in self.sites}
        lengths = {name: len(part) for name, part in parts.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"Every observed site needs the same number of rows, but they have {lengths}.")
        return torch.cat(list(parts.values()), 1)


def _site_rows(name: str, shape: tuple[int, ...], axis: int, data: Any) -> Tensor:
    values = as_real_tensor(data, f"The data of site {name!r}")
    if values.ndim == len(shape) + 1 and values.shape[:axis] + values.shape[axis + 1 :] == shape:
        values = values.movedim(axis, 0)
    try:
        return as_observations(values, shape or (1,)).flatten(1)
    except ValueError as error:
        raise ValueError(f"Site {name!r}: {error}") from None
