"""Read a data set and its covariates for a Pyro model. Data are the model's own, or the values of its sites."""

from __future__ import annotations

from collections.abc import Collection, Mapping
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
from sbi_scorematch.pyro.site_layout import SiteLayout, same_values
from sbi_scorematch.pyro.sources import Source
from sbi_scorematch.pyro.structure import Structure

__all__ = ["DataReader"]

Tensors = dict[str, Tensor]


class DataReader:
    """Turns what the user passes as data into observations and covariates.

    Args:
        examiner: The examiner of the model as the user wrote it.
        structure: The roles of its sites.
        layout: The layout of the observed sites.
        sources: The arguments that hold data.
        covariates: The arguments that hold covariates.
        starts: The `sources` with elements that no site observes, and from which simulations start.

    Attributes:
        layout: The layout, with the model's own data unless its arguments are shown to be the sites' values.
    """

    def __init__(
        self,
        examiner: Examiner,
        structure: Structure,
        layout: SiteLayout,
        sources: Mapping[str, Source],
        covariates: tuple[Covariate, ...],
        starts: Collection[str],
    ) -> None:
        self._observed = list(structure.observed)
        self._arguments = examiner.program.arguments
        self._sources = sources
        self._covariates = covariates
        self._starts = starts
        arrays = self._arguments.arrays
        whole = [covariate.name for covariate in covariates if covariate.columns.all()]
        names = [name for name in sources if name not in whole]
        # Beside arguments with rows, those without are constants, such as the means that centre the data.
        names = [name for name in names if structure.plate and structure.num_rows in arrays[name].shape] or names
        self._raw = {name: as_real_tensor(arrays[name], name) for name in names}
        trace = examiner.traces[0]
        data = site_data(trace, self._observed)
        self._own = layout.arrange(data) if len(data) == len(self._observed) else None
        is_conditioned = all(trace[name].is_conditioned for name in self._observed)
        self.layout = layout if self._own is None or is_conditioned else self._checked(layout, self._own, examiner)
        self._transformed = list(self._raw) if self.layout.raw else []
        if len(self._transformed) > 1:  # Those of some sites may pass as they are.
            self._transformed = [n for n in names if not any(same_values(self._raw[n], x) for x in data.values())]

    def _checked(self, layout: SiteLayout, own: Tensor, examiner: Examiner) -> SiteLayout:
        """Keep the layout plain only if the arguments are the sites' values, for the `own` data and for others."""
        layouts = [layout]
        if layout.steps:  # the data of numbered sites may have time first
            layouts.append(replace(layout, sites=tuple((name, shape, 1) for name, shape, _ in layout.sites)))
        fitting = {option: x for option in layouts if (x := self._as_sites(option, self._raw)) is not None}
        for option, x in fitting.items():
            if same_values(x, own) and self._passes_through(option, examiner):
                return option
        return replace(next(iter(fitting), layout), raw=tuple(self._raw.values()), own=own)

    def _passes_through(self, layout: SiteLayout, examiner: Examiner) -> bool:
        """Placeholders such as zeros hide a transformation, and so do data that a clamp just misses.

        The shifts are whole numbers, which survive a cast to integers.
        """
        other = {}
        for name, raw in self._raw.items():
            shifts = torch.arange(raw.numel(), device="cpu") % 7 - 3
            shifts[raw.nan_to_num(torch.inf).argmin()] = -3
            shifts[raw.nan_to_num(-torch.inf).argmax()] = 3
            other[name] = (raw + shifts.reshape(raw.shape)).to(self._arguments.arrays[name])
        with trial():  # the model cannot take these values, so its own must decide
            observed = layout.arrange(site_data(examiner.draw(examiner.values(0), 0, other), self._observed))
            x = self._as_sites(layout, other)
            return x is not None and same_values(x, observed)
        return True

    def _as_sites(self, layout: SiteLayout, raw: Tensors) -> Tensor | None:
        """Arrange the raw arguments as if they were the sites' values, if their shapes allow."""
        with suppress(ValueError, KeyError):
            if len(raw) == 1:
                return layout.arrange(*raw.values())
            holder = {site: raw[name] for name in reversed(raw) for site in self._sources[name].sites}
            firsts = [steps[0] for steps in layout.steps] or layout.sites
            return layout.arrange({s[0]: holder[first[0]] for s, first in zip(layout.sites, firsts, strict=True)})
        return None

    def read(self, x_o: Any, covariates: Any) -> tuple[Tensor, Tensor | None]:
        """Return observations `(n, *event)` and covariates `(n, q)` or None. See `PyroModel.read`."""
        tables = {"x_o": x_o, "covariates": covariates}
        x_o, given = self._split(x_o)
        if covariates is not None:
            given |= read_covariates(self._covariates, self._arguments.arrays, covariates)
        own = [*(self._raw if x_o is None else ()), *(c.name for c in self._covariates if c.name not in given)]
        refuse_unaligned({f"model_args: {name}": self._arguments.leaves[name] for name in own} | tables)
        if x_o is None or self.layout.is_raw(x_o):
            x = self._own_data(given)
        else:
            x = self.layout(x_o)
            if self._own is None or not same_values(x, self._own):
                self._warn_of_other_data(given)
        if not self._covariates:
            return x, None
        return x, covariate_table([self._conditions(covariate, given, len(x)) for covariate in self._covariates])

    def _split(self, x_o: Any) -> tuple[Any, Tensors]:
        """Take the covariates, and the model's other arguments, out of a dict or DataFrame of data."""
        if not has_keys(x_o):
            return x_o, {}
        names = {key for c in self._covariates if c.name not in self._raw for key in (c.name, last_key(c.name))}
        values = entries(x_o)
        sites = self.layout.names
        found = {key: values[key] for key in values if key in names and key not in sites}
        given = read_covariates(self._covariates, self._arguments.arrays, found) if found else {}
        if not isinstance(x_o, Mapping):
            return x_o[[key for key in x_o.columns if key not in found]], given
        others = [leaf for name, leaf in self._arguments.leaves.items() if name not in self._raw]
        spare = {key for key, value in values.items() if key not in sites and any(value is leaf for leaf in others)}
        return ({key: values[key] for key in values if key not in {*found, *spare}} if found or spare else x_o), given

    def _own_data(self, given: Tensors) -> Tensor:
        if self._own is None:
            raise ValueError(
                f"The Pyro model was given no data for {quoted(self._observed)}. Pass the data to `fit`, "
                "or in `model_args`."
            )
        for covariate in self._covariates:
            name = covariate.name
            own = covariate.take(self._arguments.arrays[name])
            if name in self._sources and not same_values(given.get(name, own), own):  # as in `obs=count / exposure`
                raise ValueError(
                    f"The Pyro model computes its `obs=` values from `{name}` too, so they change with it. Pass the "
                    "new one in `model_args` of a new `from_pyro`."
                )
        return self._own.clone()

    def _warn_of_other_data(self, given: Tensors) -> None:
        for name in self._transformed:
            if last_key(name) in self.layout.names:
                warn(
                    f"`{last_key(name)}` names both a site and an argument that the Pyro model transforms before "
                    "`obs=`. These data are taken as the site's values. Pass raw data in `model_args` of a new "
                    "`from_pyro`."
                )
        for name in self._starts:
            if name not in given:
                warn(
                    f"Simulations start from the values in the model's own `{name}` that no site observes. If these "
                    "data start elsewhere, pass them in `model_args` of a new `from_pyro`."
                )

    def _conditions(self, covariate: Covariate, given: Tensors, size: int) -> Tensor:
        """Those `(size, width)` of a covariate: as `given`, or else the model's own."""
        name = covariate.name
        conditions = given[name] if name in given else covariate.take(self._arguments.arrays[name])
        if len(conditions) != size:
            advice = "" if name in given else f" Pass theirs as `covariates={{{last_key(name)!r}: ...}}`."
            raise ValueError(f"The covariate `{name}` has {len(conditions)} rows, but the data have {size}.{advice}")
        return conditions
