"""A Pyro program as a function from parameters, and perhaps covariates, to observations."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from sbi_scorematch._common import warn
from sbi_scorematch.inputs.arrays import as_real_tensor
from sbi_scorematch.pyro.batching import Batcher
from sbi_scorematch.pyro.examiner import quoted
from sbi_scorematch.pyro.families import families
from sbi_scorematch.pyro.program import COVARIATES, Trace
from sbi_scorematch.pyro.site_layout import SiteLayout
from sbi_scorematch.pyro.structure import Structure

__all__ = ["OnTable", "PyroRegressionSimulator", "PyroSimulator"]

# A batch is simulated in pieces of about this many values, to bound memory.
_MAX_VALUES = 2**23


class _Simulator:
    """Draws one observation for each parameter, from torch's global generator.

    Attributes:
        vectorised: Whether a batch takes one run of the model.
    """

    def __init__(
        self, batcher: Batcher, trace: Trace, structure: Structure, layout: SiteLayout, sites: dict[str, int | None]
    ) -> None:
        self._sites = sites
        self._batcher = batcher
        self._structure = structure
        self._layout = layout
        self._trace = trace
        self._wanted: dict[str, list[str]] = {}
        self._dim = len(structure.parameter_names)
        self._width = sum(covariate.width for covariate in batcher.program.covariates)
        self._dtypes = {name: trace[name].value.dtype for name in structure.parameters}
        rows = 1 if batcher.program.only_row is None else structure.num_rows
        sizes = [site.value.numel() // (rows if site.plates else 1) for site in trace.values()]
        self._piece = max(1, _MAX_VALUES // max(sum(sizes) + self._width, math.prod(layout.event_shape)))
        self.vectorised = batcher.method != "loop"
        if not self.vectorised:
            warn(
                "The Pyro model cannot be shown to give the same results in a batch, so it is looped over "
                "the parameters, which is slow. Avoid `if` on sampled values, `.item()`, NumPy and pandas."
            )

    def with_sites(self, names: Sequence[str] | None) -> Self:
        """The same, but that it also returns a dict of the sites or numbered families with these `names`."""
        own = list(self._sites)
        numbered = families(own)
        single = {name: [name] for name in own if not any(name in members for members in numbered.values())}
        known = {**numbered, **{name: [name] for name in own}}
        unknown = [name for name in names or () if name not in known]
        if unknown or not known:
            raise ValueError(
                f"There is no site {quoted(unknown) or 'at all'} to predict. The latent and deterministic sites of an "
                f"observation are {quoted([*numbered, *single]) or 'none'}. They may follow only from the parameters, "
                "and from a row's draws and covariates. Groups' effects are in random_effects()."
            )
        simulator = copy.copy(self)
        simulator._wanted = {name: known[name] for name in names} if names else numbered | single
        return simulator

    def _run(self, theta: Any, covariates: Any) -> Any:
        theta = theta if isinstance(theta, Tensor) else as_real_tensor(theta, "theta")
        if theta.ndim not in (1, 2) or theta.shape[-1] != self._dim or len(theta) == 0:
            raise ValueError(f"theta has shape {tuple(theta.shape)}, but must have shape (B, {self._dim}).")
        values = self._structure.split(theta.reshape(-1, self._dim))
        if self._width:
            covariates = covariates if isinstance(covariates, Tensor) else as_real_tensor(covariates, "covariates")
            if covariates.shape != (shape := (*theta.shape[:-1], self._width)):
                raise ValueError(f"covariates has shape {tuple(covariates.shape)}, but must have shape {shape}.")
            values[COVARIATES] = covariates.reshape(-1, 1, self._width)
        with torch.no_grad():
            pieces = zip(*(value.split(self._piece) for value in values.values()), strict=True)
            outputs = [self._simulate(dict(zip(values, piece, strict=True))) for piece in pieces]
        x, *sites = (torch.cat(parts) if theta.ndim == 2 else parts[0][0] for parts in zip(*outputs, strict=True))
        x = x if x.is_floating_point() else x.to(next(iter(self._dtypes.values())))
        return (x, dict(zip(self._wanted, sites, strict=True))) if self._wanted else x

    def _simulate(self, values: Mapping[str, Tensor]) -> list[Tensor]:
        """The observations, and then the wanted sites."""
        device = self._batcher.program.device
        size = len(next(iter(values.values())))
        parameters = {name: values[name].to(dtype, copy=True).to(device) for name, dtype in self._dtypes.items()}
        if self._width:  # a copy, as the model may change its arguments in place
            parameters[COVARIATES] = values[COVARIATES].clone()
        rows = self._batcher.map(self._observed, parameters, size)
        for name, shape in self._structure.observed.items():
            if axis := self._structure.row_axes[name]:
                rows[name] = rows[name].reshape(size, *shape[:axis], -1, *shape[axis:]).movedim(axis + 1, 1)
            rows[name] = rows[name].reshape(size, -1, math.prod(shape))[:, 0]  # an uncut plate has more rows
        wanted = [[self._first_row(name, rows[name]) for name in members] for members in self._wanted.values()]
        return [self._layout.join_sites(rows), *(torch.stack(own, 1) if len(own) > 1 else own[0] for own in wanted)]

    def _first_row(self, name: str, values: Tensor) -> Tensor:
        """A site's flat `values` `(B, k)` as `(B, *shape)`, without the axis of the rows."""
        shape = list(self._trace[name].value.shape)
        axis = self._sites[name]
        if axis is None:
            return values.reshape(len(values), *shape)
        shape[axis] = -1
        return values.reshape(len(values), *shape).select(axis + 1, 0)

    def _observed(self, trace: Trace) -> dict[str, Tensor]:
        return {name: trace[name].value for name in itertools.chain(self._structure.observed, *self._wanted.values())}


class PyroSimulator(_Simulator):
    """The simulator of a model whose rows are alike."""

    def __call__(self, theta: Any) -> Tensor:
        """Map `theta` `(B, d)` to `(B, *event)`, or `(d,)` to `event`, on the model's device."""
        return self._run(theta, None)


class PyroRegressionSimulator(_Simulator):
    """The simulator of a model with per-row covariates."""

    def __call__(self, theta: Any, covariates: Any) -> Tensor:
        """Map `theta` `(B, d)` and `covariates` `(B, q)` to `(B, *event)`, on the model's device."""
        return self._run(theta, covariates)


@dataclass(frozen=True)
class OnTable:
    """A `simulator` whose covariates are some `columns` of a DataFrame."""

    simulator: Any
    columns: list[str]

    def __call__(self, theta: Any, covariates: Any) -> Tensor:
        """As the simulator's."""
        return self.simulator(theta, covariates[self.columns].to_numpy())

    def with_sites(self, names: Sequence[str] | None) -> OnTable:
        """As the simulator's."""
        return OnTable(self.simulator.with_sites(names), self.columns)
