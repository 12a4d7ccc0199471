"""Read a data set and its covariates for a Pyro model, which may transform its arguments before `obs=`."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch._common import warn
from sbi_scorematch.inputs.arrays import as_real_tensor
from sbi_scorematch.pyro.arguments import entries, has_keys, last_key, refuse_unaligned
from sbi_scorematch.pyro.covariates import Covariate, covariate_table, read_covariates
from sbi_scorematch.pyro.examiner import Examiner, quoted, trial
from sbi_scorematch.pyro.program import site_data
from sbi_scorematch.pyro.rerun import Rerun
from sbi_scorematch.pyro.site_layout import SiteLayout, quantiles, same_values
from sbi_scorematch.pyro.sources import Source
from sbi_scorematch.pyro.structure import Structure

__all__ = ["DataReader"]

Tensors = dict[str, Tensor]

# Among this many distinct values, the same order in two data sets is no coincidence.
_MIN_RANKS = 10


class DataReader:
    """Turns what the user passes as data into observations and covariates.

    Args:
        examiner: The examiner of the model as the user wrote it.
        structure: The roles of its sites.
        layout: The layout of the observed sites.
        sources: The arguments that hold data.
        covariates: The arguments that hold covariates.
        starts: Masks of the elements of `sources` that every simulation takes as they are.

    Attributes:
        layout: The layout, with what it takes to recognise raw data.
    """

    def __init__(
        self,
        examiner: Examiner,
        structure: Structure,
        layout: SiteLayout,
        sources: Mapping[str, Source],
        covariates: tuple[Covariate, ...],
        starts: Tensors,
    ) -> None:
        self._rerun, self._structure = Rerun(examiner, structure, layout, covariates), structure
        self._leaves = examiner.program.arguments.leaves
        self._arrays, self._covariates, self._starts = examiner.program.arguments.arrays, covariates, starts
        whole = [covariate.name for covariate in covariates if covariate.columns.all()]
        names = [name for name in sources if name not in whole]
        # Beside arguments with rows, those without are constants, such as the means that centre the data.
        names = [name for name in names if self._rerun.row_axis(name) is not None] or names
        self._sources = {name: sources[name] for name in names}
        self._raw = {name: as_real_tensor(self._arrays[name], name) for name in self._sources}
        data = site_data(examiner.traces[0], structure.observed)
        self._own = layout.arrange(data) if len(data) == len(structure.observed) else None
        self.layout = layout
        if self._raw and self._own is not None:
            self._describe_raw(self._own)

    def _describe_raw(self, own: Tensor) -> None:
        """Keep the layout plain if the arguments are the sites' values, now and for other data."""
        # Placeholders such as zeros hide a transformation. Whole numbers survive a cast to integers.
        other = {
            n: raw + torch.arange(raw.numel(), device="cpu").reshape(raw.shape) % 7 - 3 for n, raw in self._raw.items()
        }
        layouts = [self.layout]
        if self.layout.steps:  # the data of numbered sites may have time first
            layouts.append(replace(self.layout, sites=tuple((name, shape, 1) for name, shape, _ in self.layout.sites)))
        fitting = [(layout, x) for layout in layouts if (x := self._as_sites(layout, self._raw)) is not None]
        for layout, x in fitting:
            if same_values(x, own) and self._passes_through(layout, other):
                self.layout = layout
                return
        layout, summary = self.layout, None
        if fitting:
            layout, summary = fitting[0][0], quantiles(fitting[0][1], bool(layout.step_axes))
        self.layout = replace(layout, raw=tuple(self._raw.values()), own=own, raw_quantiles=summary)

    def _passes_through(self, layout: SiteLayout, raw: Tensors) -> bool:
        raw = {name: values.to(self._arrays[name].dtype) for name, values in raw.items()}
        with trial():  # the model cannot take these values, so its own must decide
            x = self._as_sites(layout, raw)
            return x is not None and same_values(x, self._rerun.from_raw(raw, {}))
        return True

    def _as_sites(self, layout: SiteLayout, raw: Tensors) -> Tensor | None:
        """Arrange the raw arguments as if they were the sites' values, if their shapes allow."""
        with suppress(ValueError, KeyError):
            if len(raw) == 1:
                return layout.arrange(*raw.values())
            holder = {site: raw[name] for name, source in reversed(self._sources.items()) for site in source.sites}
            firsts = [steps[0] for steps in layout.steps] or layout.sites
            return layout.arrange({s[0]: holder[first[0]] for s, first in zip(layout.sites, firsts, strict=True)})
        return None

    def read(self, x_o: Any, covariates: Any) -> tuple[Tensor, Tensor | None]:
        """Return observations `(n, *event)` and covariates `(n, q)` or None. See `PyroModel.read`."""
        tables = {"x_o": x_o, "covariates": covariates}
        x_o, given = self._split(x_o)
        if covariates is not None:
            given |= read_covariates(self._covariates, self._arrays, covariates)
        own = [*(self._raw if x_o is None else ()), *(c.name for c in self._covariates if c.name not in given)]
        refuse_unaligned({f"model_args: {name}": self._leaves[name] for name in own} | tables)
        if x_o is None and self._own is None:
            raise ValueError(
                f"The Pyro model was given no data for {quoted(self._structure.observed)}. Pass the data to `fit`, "
                "or in `model_args`."
            )
        x, raw = self._observations(x_o, given)
        self._check_starts(raw)
        if not self._covariates:
            return x, None
        return x, covariate_table(list(self._rerun.conditions_for(len(x), raw, given).values()))

    def _split(self, x_o: Any) -> tuple[Any, Tensors]:
        """Take the covariates, and the model's other arguments, out of a dict or DataFrame of data."""
        if not has_keys(x_o):
            return x_o, {}
        names = {key for c in self._covariates if c.name not in self._raw for key in (c.name, last_key(c.name))}
        values, sites = entries(x_o), {site[0] for site in self.layout.sites}
        found = {key: values[key] for key in values if key in names and key not in sites}
        given = read_covariates(self._covariates, self._arrays, found) if found else {}
        if not isinstance(x_o, Mapping):
            return x_o[[key for key in x_o.columns if key not in found]], given
        others = [leaf for name, leaf in self._leaves.items() if name not in self._raw]
        spare = {key for key, value in values.items() if key not in sites and any(value is leaf for leaf in others)}
        return ({key: values[key] for key in values if key not in {*found, *spare}} if found or spare else x_o), given

    def _observations(self, x_o: Any, given: Tensors) -> tuple[Tensor, Tensors]:
        """Return the observations, and the raw arguments if the data were those."""
        layout = self.layout
        if self._own is not None and (x_o is None or (layout.raw and layout.is_raw(x_o))):
            is_affected = bool(given) and layout.own is not None  # as by `obs=count / exposure`
            return (self._rerun.from_raw(self._raw, given) if is_affected else self._own.clone()), {}
        if raw := self._by_argument(x_o):
            return self._rerun.from_raw(raw, given), raw
        if layout.own is None or len(self._raw) > 1 or layout.is_by_site(x_o):
            x = layout(x_o)
            self._check_hidden_transformation(x)
            return x, {}
        name, values = next(iter(self._raw)), as_real_tensor(x_o, "The data")
        try:
            x = layout.arrange(values)
        except ValueError:  # only raw data can have this shape
            return self._rerun.from_raw({name: values}, given), {name: values}
        if same_values(x, layout.own):
            return x, {}
        # Placeholders resemble nothing, and the model's own argument is then the likelier meaning.
        is_placeholder = layout.raw_quantiles is not None and len(self._raw[name].unique()) == 1
        if is_placeholder or layout.rawness(x) >= 0:
            transformed = self._rerun.from_raw({name: values}, given)
            if not same_values(x, transformed):
                warn(
                    f"The Pyro model transforms `{name}` before `obs=`. These data are taken as a raw `{name}`, and "
                    "transformed by the model. If they are transformed already, pass a dict by site name."
                )
            return transformed, {name: values}
        warn(
            f"The Pyro model transforms `{name}` before `obs=`. These data are taken as already transformed; pass a "
            "dict by site name to say so. If they are raw, pass them in `model_args` and call `fit()`."
        )
        return x, {}

    def _by_argument(self, x_o: Any) -> Tensors:
        """Return the raw data in a dict or DataFrame whose keys name the arguments, and not the sites."""
        if not has_keys(x_o) or {s[0] for s in self.layout.sites} <= set(x_o):
            return {}
        values = entries(x_o)
        found = {name: values.get(name, values.get(last_key(name))) for name in self._raw}
        if any(value is None for value in found.values()) or (isinstance(x_o, Mapping) and len(values) > len(found)):
            return {}
        return {name: as_real_tensor(value, f"The data `{name}`") for name, value in found.items()}

    def _check_starts(self, raw: Tensors) -> None:
        for name in raw.keys() & self._starts.keys():
            mask, own, values = self._starts[name].cpu(), self._raw[name], self._rerun.shaped(name, raw[name])
            if (axis := self._rerun.row_axis(name)) is not None:  # all series start alike, or these were covariates
                mask, own = (tensor.narrow(axis, 0, 1).expand_as(values) for tensor in (mask, own))
            if not same_values(values[mask], own[mask]):
                warn(
                    f"Simulations start from the values in the model's own `{name}` that no site observes, and these "
                    "data have others. To use theirs, pass the data in `model_args` and call `fit()`."
                )

    def _check_hidden_transformation(self, x: Tensor) -> None:
        """Notice raw data of a model that takes them from a closure, where no experiment can reach them."""
        own = self._own
        if self._raw or own is None or x.shape != own.shape or same_values(x, own):
            return
        steps = x.flatten()[own.flatten().argsort()].diff()
        if min(len(own.unique()), len(x.unique())) >= _MIN_RANKS and ((steps >= 0).all() or (steps <= 0).all()):
            warn(
                "These data are taken as the sites' values, but the Pyro model's own `obs=` values are a "
                "transformation of them. To fit those, call `fit()` with no data."
            )
