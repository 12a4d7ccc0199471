"""Lay out the data of a Pyro model's observed sites as rows. It needs neither Pyro nor the model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch.inputs.arrays import as_real_tensor
from sbi_scorematch.inputs.values import as_observations
from sbi_scorematch.pyro.arguments import entries, refuse_unaligned

__all__ = ["SiteLayout", "same_values"]

SiteRows = tuple[str, tuple[int, ...], int]


@dataclass(frozen=True)
class SiteLayout:
    """How the data of the observed sites become the simulator's output.

    Attributes:
        sites: The observed sites in order, each as its name, the shape of one row, and the axis of its rows. A
            numbered family `y_0, y_1, ...` is one site `y`.
        step_axes: For series and sets, the axis of each site's row that runs over steps or trials.
        steps: For numbered families, the members of each.
        raw: If the model may transform its data, as in `obs=y.log()`, the arguments that hold them.
        own: What the model makes of those, `(n, *event)`.
    """

    sites: tuple[SiteRows, ...]
    step_axes: tuple[int, ...] = ()
    steps: tuple[tuple[SiteRows, ...], ...] = ()
    raw: tuple[Tensor, ...] = ()
    own: Tensor | None = None

    @property
    def names(self) -> list[str]:
        """Those of the `sites`."""
        return [name for name, _, _ in self.sites]

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one observation: `(p,)`, or with steps or trials `(T,)` or `(T, p)`."""
        size = sum(math.prod(shape) for _, shape, _ in self.sites)
        length = self.sites[0][1][self.step_axes[0]] if self.step_axes else size
        return (length,) if length == size else (length, size // length)

    def __call__(self, data: Any) -> Tensor:
        """Arrange data as the simulator's output, `(n, *event)` on the CPU. Gaps stay NaN.

        Args:
            data: An array-like for one observed site, or a dict or DataFrame with an entry for each. Each has
                the layout that the model expects, with any number of rows. An array `(n, *event)` passes as it
                is. If the model may transform its data, they must be exactly its own, or come by site name.
        """
        refuse_unaligned({"x_o": data})
        if self.own is None:
            return self.arrange(data)
        if self.is_raw(data):
            return self.own.clone()
        advice = (
            "The Pyro model may transform its data before `obs=`, so other data could be raw or transformed. Pass "
            "raw data in `model_args` of a new `from_pyro`, or the sites' values in a dict with the keys "
            f"{', '.join(map(repr, self.names))}."
        )
        try:
            x = self.arrange(data)
        except ValueError as error:
            raise ValueError(f"{error} {advice}") from None
        if not (self.is_by_site(data) or same_values(x, self.own)):
            raise ValueError(advice)
        return x

    def is_raw(self, data: Any) -> bool:
        """Tell whether `data` are exactly the model's raw data, bare or in a dict."""
        try:
            values = [data] if not isinstance(data, Mapping) else list(entries(data).values())
            if hasattr(data, "columns") and self.is_by_site(data):
                values = [data[name] for name in self.names]
            given = [as_real_tensor(value, "The data") for value in values]
        except (TypeError, ValueError, KeyError):
            return False
        # A site may have a second argument, as in `obs=y - offset`, which need not be passed again.
        matches = [{at for at, raw in enumerate(self.raw) if same_values(raw, value)} for value in given]
        needed = min(len(self.raw), len(self.sites))
        return all(matches) and len(matches) >= needed and len(set().union(*matches)) >= max(needed, 1)

    def is_by_site(self, data: Any) -> bool:
        """Tell whether `data` is a dict, or a DataFrame with the sites' names."""
        columns = set(getattr(data, "columns", ()))
        listings = [self.sites, [step for steps in self.steps for step in steps] or self.sites]
        return isinstance(data, Mapping) or any({name for name, _, _ in sites} <= columns for sites in listings)

    def arrange(self, data: Any) -> Tensor:
        """Arrange values of the sites as `(n, *event)`, with no thought of a transformation."""
        quoted = ", ".join(map(repr, self.names))
        if not self.is_by_site(data):
            if len(self.sites) == 1:
                return self.join([_site_rows(*self.sites[0], data)])
            x = as_real_tensor(data, "The data")
            event = self.event_shape
            if x.shape[1:] not in (event, (math.prod(event),)) and not (self.step_axes and x.shape == event):
                raise ValueError(
                    f"The model observes {quoted}, so pass a dict with those keys, not an array of "
                    f"shape {tuple(x.shape)}."
                )
            return x.reshape(-1, *event)
        keys = list(data.keys())
        members = [step for steps in self.steps for step in steps]
        by_step = bool(members) and {name for name, _, _ in members} <= set(keys)
        sites = members if by_step else self.sites
        if isinstance(data, Mapping) and set(keys) != {name for name, _, _ in sites}:
            raise ValueError(f"The data have the keys {', '.join(map(repr, keys))}, but the model observes {quoted}.")
        parts = {site[0]: _site_rows(*site, data[site[0]]) for site in sites}
        lengths = {name: len(part) for name, part in parts.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"Every observed site needs the same number of rows, but they have {lengths}.")
        return self.join_sites(parts) if by_step else self.join(list(parts.values()))

    def join_sites(self, rows: Mapping[str, Tensor]) -> Tensor:
        """Join the flattened rows `(n, k)` of the model's own sites as `(n, *event)`."""
        return self.join([torch.cat([rows[s[0]] for s in steps], 1) for steps in self.steps or zip(self.sites)])

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Join the flattened rows `(n, k)` of each of `sites` as `(n, *event)`."""
        if not self.step_axes:
            return torch.cat(list(parts), 1)
        event = self.event_shape
        columns = [
            part.reshape(-1, *shape).movedim(axis + 1, 1).reshape(len(part), event[0], -1)
            for part, (_, shape, _), axis in zip(parts, self.sites, self.step_axes, strict=True)
        ]
        return torch.cat(columns, 2).reshape(-1, *event)


def same_values(first: Tensor, second: Tensor) -> bool:
    """Tell whether two arrays are equal, but for axes of length one and rounding to float32."""
    first = first.squeeze().double()
    second = second.squeeze().double()
    if first.shape != second.shape:
        return False
    known = first[first.isfinite()]
    spread = float((known - known.median()).abs().median()) if len(known) else 0.0
    # Data far from zero, such as times, may differ by much of their spread and by little of their size.
    slack = (2e-7 * first.abs() + 1e-6 * spread).clamp(max=1e-3 * spread)
    return bool((((first - second).abs() <= slack) | (first == second) | (first.isnan() & second.isnan())).all())


def _site_rows(name: str, shape: tuple[int, ...], axis: int, data: Any) -> Tensor:
    values = as_real_tensor(data, f"The data of site {name!r}")
    if values.ndim == len(shape) + 1 and values.shape[:axis] + values.shape[axis + 1 :] == shape:
        values = values.movedim(axis, 0)
    elif values.squeeze().shape == tuple(size for size in shape if size != 1):
        return values.reshape(1, -1)
    try:  # only the shape is checked here
        return values.reshape(len(as_observations(torch.zeros_like(values), shape or (1,))), -1)
    except ValueError as error:
        raise ValueError(f"Site {name!r}: {error}") from None
