"""Run a Pyro model on other data and covariates, to learn what it passes as `obs=`."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch.pyro.arguments import last_key
from sbi_scorematch.pyro.covariates import Covariate
from sbi_scorematch.pyro.examiner import MODEL_ERRORS, Examiner
from sbi_scorematch.pyro.program import site_data
from sbi_scorematch.pyro.site_layout import SiteLayout
from sbi_scorematch.pyro.structure import Structure

__all__ = ["Rerun"]

Tensors = dict[str, Tensor]


class Rerun:
    """The model as a transformation of raw data, with any number of rows."""

    def __init__(
        self, examiner: Examiner, structure: Structure, layout: SiteLayout, covariates: tuple[Covariate, ...]
    ) -> None:
        self._examiner = Examiner(examiner.program)  # without the memory of its runs
        self._structure, self._layout, self._covariates = structure, layout, covariates
        self._parameters = {name: examiner.traces[0][name].value for name in structure.parameters}
        self._arrays = examiner.program.arguments.arrays
        self._conditions = {c.name: c.take(self._arrays[c.name]) for c in covariates}

    def conditions_for(self, size: int, raw: Tensors, given: Tensors) -> Tensors:
        """Return each covariate's `(size, width)`: as `given`, else as within the `raw` data, else the model's own."""
        within = {c.name: c.take(self.shaped(c.name, raw[c.name])) for c in self._covariates if c.name in raw}
        conditions = self._conditions | within | given
        for name, part in conditions.items():
            if len(part) != size:
                advice = "" if name in given else f" Pass theirs as `covariates={{{last_key(name)!r}: ...}}`."
                raise ValueError(f"The covariate `{name}` has {len(part)} rows, but the data have {size}.{advice}")
        return conditions

    def row_axis(self, name: str) -> int | None:
        """Find an argument's axis over rows, if it has one."""
        shape, size = self._arrays[name].shape, self._structure.num_rows
        known = {covariate.name: covariate.axis for covariate in self._covariates}
        return known.get(name, shape.index(size) if self._structure.plate and size in shape else None)

    def shaped(self, name: str, values: Tensor) -> Tensor:
        """Give new raw data the axes of the argument that they replace."""
        own, axis = self._arrays[name].shape, self.row_axis(name) or 0
        shape = (*own[:axis], -1, *own[axis + 1 :])
        rest = [size for at, size in enumerate(own) if at != axis and size != 1]
        if values.ndim == len(own) and values.shape[:axis] + values.shape[axis + 1 :] == own[:axis] + own[axis + 1 :]:
            return values
        if list(values.squeeze().shape) == rest or (values.squeeze().ndim == 1 and not rest):
            return values.reshape(shape)
        raise ValueError(
            f"The data have shape {tuple(values.shape)}, which fits neither the model's argument `{name}`, of shape "
            f"{tuple(own)}, nor observations of shape {self._layout.event_shape}."
        )

    def from_raw(self, raw: Tensors, given: Tensors) -> Tensor:
        """Return the observations `(n, *event)` for `raw` arguments and the `given` covariates."""
        raw = {name: self.shaped(name, values) for name, values in raw.items()}
        for name, values in raw.items():
            if self._layout.steps and self.row_axis(name) is None and values.shape != self._arrays[name].shape:
                raise ValueError(
                    f"The series has shape {tuple(values.shape)}, but the model's `{name}` has shape "
                    f"{tuple(self._arrays[name].shape)}. Pass a series of another length in `model_args`."
                )
        return self._transform(raw, self.conditions_for(self._num_rows(raw), raw, given))

    def _num_rows(self, raw: Tensors) -> int:
        sizes = [values.shape[axis] for name, values in raw.items() if (axis := self.row_axis(name)) is not None]
        return sizes[0] if sizes else self._structure.num_rows

    def _transform(self, raw: Tensors, conditions: Tensors) -> Tensor:
        """Run the model on other raw data, and arrange its `obs=` values."""
        old, new = self._structure.num_rows, self._num_rows(raw)
        changes: dict[str, Any] = {}
        if new != old:
            leaves = self._examiner.program.arguments.leaves
            changes = {name: new for name, leaf in leaves.items() if isinstance(leaf, Integral) and leaf == old}
            for name, array in self._arrays.items():
                if (axis := self.row_axis(name)) is not None:
                    changes[name] = array.index_select(axis, torch.arange(new, device=array.device) % old)
        for name, values in raw.items():
            own = self._arrays[name]
            keeps_type = own.is_floating_point() or bool((values.to(own.dtype) == values).all())
            changes[name] = values.to(own.dtype if keeps_type else torch.float32).to(own.device)
        for c in self._covariates:
            changes[c.name] = c.insert(changes.get(c.name, self._arrays[c.name]), conditions[c.name])
        try:
            trace = self._examiner.draw(self._parameters, 0, changes)
            return self._layout.arrange(site_data(trace, self._structure.observed))
        except MODEL_ERRORS as error:
            raise ValueError(
                f"The Pyro model cannot transform these data ({error}). Pass them in `model_args`, and call `fit()`."
            ) from error
