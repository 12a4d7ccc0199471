"""Read an ordinary Pyro model as a prior and a simulator of single observations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sbi_scorematch._common import host
from sbi_scorematch._seeding import CPU
from sbi_scorematch.priors.constrained import OnFreeParameters
from sbi_scorematch.priors.flat_prior import FlatPrior
from sbi_scorematch.pyro.arguments import Arguments
from sbi_scorematch.pyro.batching import Batcher, choose_batcher
from sbi_scorematch.pyro.covariates import own_table
from sbi_scorematch.pyro.examiner import Examiner, trial
from sbi_scorematch.pyro.indexed import find_indexed, refuse_scaled
from sbi_scorematch.pyro.laws import check_laws
from sbi_scorematch.pyro.prior import find_prior
from sbi_scorematch.pyro.probes import Probes
from sbi_scorematch.pyro.program import Program
from sbi_scorematch.pyro.reading import DataReader
from sbi_scorematch.pyro.regression import find_covariates, regression_batcher
from sbi_scorematch.pyro.rows import refuse_dependence, single_row_examiner
from sbi_scorematch.pyro.series import free_of_data, likely_structures, series_layout, shared_steps, site_using
from sbi_scorematch.pyro.sets import trial_axes
from sbi_scorematch.pyro.simulator import OnTable, PyroRegressionSimulator, PyroSimulator
from sbi_scorematch.pyro.site_layout import SiteLayout
from sbi_scorematch.pyro.sites import predictable_sites
from sbi_scorematch.pyro.sources import Source, find_sources
from sbi_scorematch.pyro.structure import Structure, check_influence, find_structure, observed_sites

__all__ = ["PyroModel"]


class PyroModel:
    """A Pyro model, written as for NUTS, whose observations are independent given their covariates.

    Args:
        model: The model. Its arguments, the parameter store and the global generators are left as they are.
        model_args: Its positional arguments, usually with the data.
        model_kwargs: Its keyword arguments.
        parameters: The sites to estimate, in order. The default is every latent site outside the data plate that
            is no step of a series.
        observed: The sites that form x, in order. The default is every site with `obs=`.
        prior: Replaces the parameters' priors: one for all of theta, or a dict of some by site name.
        plate: The name of the plate that runs over observations.
        structure: `"series"` or `"set"`, to insist on that reading.

    Attributes:
        prior: A torch distribution with event shape `(d,)`, in the model's own units.
        structure: None, `"series"` or `"set"`.
        simulator: Maps parameters `(B, d)`, and `covariates` `(B, q)` if the model has any, to observations
            `(B, *event)`. The event is `(p,)` for plain rows, and `(T,)` or `(T, p)` for T steps or trials.
        parameter_names: The d names, with vector sites as `mu[0]`, `mu[1]` and so on.
        indexed: Any random effects that the rows index. They have deviations among the parameters.
        constrained: The sites for which free parameters stand in.
        site_shapes: The shape of each parameter site, in the order of theta.
        observations: Arranges the observed sites' data as the simulator's output, without the model.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        model_args: Sequence[Any] = (),
        model_kwargs: Mapping[str, Any] | None = None,
        parameters: Sequence[str] | None = None,
        observed: Sequence[str] | None = None,
        prior: Any = None,
        *,
        plate: str | None = None,
        structure: str | None = None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"The Pyro model must be a function, but got {type(model).__name__}.")
        if not isinstance(model_args, tuple | list):
            raise TypeError(f"`model_args` must be a tuple, such as `(data,)`, not {type(model_args).__name__}.")
        if structure not in (None, "series", "set"):
            raise ValueError(f"`structure` must be None, 'series' or 'set', but got {structure!r}.")
        examiner = _on_its_device(model, Arguments.of(model, model_args, model_kwargs or {})).with_wide_integers()
        sites = observed_sites(examiner, observed)
        named = [parameters] if isinstance(parameters, str) else list(parameters or ())
        self.indexed = None if structure else find_indexed(examiner, sites, named)
        if self.indexed:
            examiner = self.indexed.examiner
            parameters = self.indexed.parameters
            named += self.indexed.deviations
        refusals = []
        for kind in [structure] if structure else likely_structures(examiner.traces[0], sites):
            try:
                roles, held = find_structure(examiner, parameters, sites, plate, kind)
                program = self._adapt(roles, held, kind, prior)
                break
            except ValueError as refusal:
                refusals.append(refusal)
        else:
            raise refusals[0]
        if roles.plate:
            refuse_scaled(held, roles, named)
        table = own_table(program.covariates, examiner.program.arguments.arrays) if program.covariates else None
        check_laws(Examiner(program), roles, table)

    def _adapt(self, roles: Structure, examiner: Examiner, kind: str | None, prior: Any) -> Program:
        """Set the attributes for one reading of the model, and return the program that simulates."""
        sources = find_sources(examiner, roles.observed)
        simulated = examiner
        starts = []
        if kind == "series":
            layout = series_layout(roles)
            simulated = free_of_data(examiner, roles, sources)
            starts = [name for name, source in sources.items() if site_using(simulated, roles, {name: source.given})]
        else:
            sites = tuple((name, shape, roles.row_axes[name] or 0) for name, shape in roles.observed.items())
            layout = SiteLayout(sites, trial_axes(examiner, roles, required=kind == "set"))
        check_influence(simulated, roles)
        batcher = _row_batcher(simulated, roles, sources)
        covariates = batcher.program.covariates
        self._reader = DataReader(examiner, roles, layout, sources, covariates, starts)
        self.structure = kind or ("set" if layout.step_axes else None)
        self.site_shapes = dict(roles.parameters)
        free, self.constrained = find_prior(examiner, roles, prior)
        self.prior = FlatPrior(free)
        self.parameter_names = free.names
        self._covariates = covariates
        self._length = layout.event_shape[0] if kind == "series" else None
        self._shared_steps = shared_steps(simulated, roles, [*sources, *(c.name for c in covariates)], self._length)
        build = PyroRegressionSimulator if covariates else PyroSimulator
        hidden = predictable_sites(simulated, roles, batcher.program, self.indexed.distorted if self.indexed else ())
        if self.indexed:  # Outside the rows, all groups would have one row's effects.
            hidden = {name: axis for name, axis in hidden.items() if axis is not None}
        self.simulator: Any = build(batcher, examiner.traces[0], roles, layout, hidden)
        if self.indexed and covariates:
            self.simulator = OnTable(self.simulator, self._columns)
        if self.constrained:
            self.simulator = OnFreeParameters(self.simulator, self.constrained)
        self.observations = self._reader.layout
        return batcher.program

    def read(self, x_o: Any = None, covariates: Any = None) -> tuple[Tensor, Tensor | None]:
        """Arrange a data set as the simulator's output and input.

        Args:
            x_o: The data, as values of the observed sites: bare, or in a dict by site name, which may hold
                covariates too. None means the model's own `obs=` values.
            covariates: A dict by argument name, or an array `(n, q)`. None means the model's own.

        Returns:
            Observations `(n, *event)` with their gaps as NaN, and covariates `(n, q)` or None, both on the CPU.
        """
        return self._reader.read(x_o, covariates)

    def step_numbers(self, covariates: Tensor | None, size: int) -> Tensor | None:
        """What `size` series with these `covariates` `(n, q)` read at each step, `(n, T, c)`, if anything."""
        own = [] if covariates is None else covariates.split([one.width for one in self._covariates], 1)
        parts = [part for part in [*own, *self._shared_steps] if self._length and part.shape[1] % self._length == 0]
        if not parts:
            return None
        # A covariate with one value for each series must still be told to the networks.
        parts += [part.repeat(1, self._length) for part in own if part.shape[1] % self._length]
        return torch.cat([host(part).unflatten(1, (self._length, -1)).expand(size, -1, -1) for part in parts], 2)

    def with_groups(
        self, x: Tensor, covariates: Tensor | None
    ) -> tuple[pd.DataFrame, dict[str, str], dict[str, str], dict[str, tuple[float, float]]]:
        """Describe the random effects for data that were `read`.

        Returns:
            The covariates with the groups' labels, and the `formulas`, `aliases` and `bounds` of `Indexed`.
        """
        assert self.indexed is not None
        table = pd.DataFrame(self.indexed.columns)
        if len(x) != len(table):
            raise ValueError(
                f"The data have {len(x):,} rows, and the model's groups have {len(table):,}. Pass other data with "
                "their groups in `model_args`."
            )
        if covariates is not None:
            table = table.assign(**dict(zip(self._columns, covariates.numpy().T, strict=True)))
        return table, self.indexed.formulas, self.indexed.aliases, self.indexed.bounds

    @property
    def _columns(self) -> list[str]:
        return [name for covariate in self._covariates for name in covariate.names]


def _row_batcher(examiner: Examiner, roles: Structure, sources: Mapping[str, Source]) -> Batcher:
    """Return a verified batcher of a program whose first row is one observation."""
    if roles.num_rows > 1:
        refuse_dependence(examiner, roles)
        probes = Probes(examiner, roles.row_axes, roles.num_rows)
        if covariates := find_covariates(probes, sources):
            return regression_batcher(probes, roles, covariates)
        examiner = single_row_examiner(probes, roles)
    return choose_batcher(examiner, list(roles.row_axes), list(roles.parameters))


def _on_its_device(model: Callable[..., Any], arguments: Arguments) -> Examiner:
    """Run the model with its tensor arguments or on the default device, or on an accelerator that it reaches."""
    devices = [leaf.device for leaf in arguments.leaves.values() if isinstance(leaf, Tensor)]
    device = next((device for device in [*devices, torch.get_default_device()] if device.type != "meta"), CPU)
    examiner = Examiner(Program(model, arguments, device))
    watcher = _DeviceWatcher()
    with trial(), watcher:  # it may fail until its new tensors are on the same device as those that it holds
        examiner.draw({})
    if device == CPU and watcher.accelerator is not None:
        with trial():  # it needs its new tensors on the CPU
            (moved := Examiner(replace(examiner.program, device=watcher.accelerator, params={}))).draw({})
            return moved
    return examiner


class _DeviceWatcher(TorchFunctionMode):
    """Notices tensors on an accelerator, wherever the model keeps them."""

    accelerator: torch.device | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for value in args:
            if isinstance(value, Tensor) and value.device.type not in ("cpu", "meta"):
                self.accelerator = value.device
        return func(*args, **(kwargs or {}))
