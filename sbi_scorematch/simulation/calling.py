"""Call a user's simulator in the form that it expects, here or in a worker."""

from __future__ import annotations

import copy
import io
import math
import pickle
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import cloudpickle
import numpy as np
import torch

from sbi_scorematch._seeding import global_generators
from sbi_scorematch._signatures import Covariates, seed_keywords, take_rows
from sbi_scorematch.inputs.columns import Columns
from sbi_scorematch.inputs.fields import Fields, read_fields, stack_fields
from sbi_scorematch.inputs.steps import Steps
from sbi_scorematch.simulation.private_generators import find_private_generators
from sbi_scorematch.simulation.quasi_random import SuppliedNoise

__all__ = ["Convention", "OutputShapeError", "UserFunction"]

_OUTPUT = "The simulator's output"


class OutputShapeError(ValueError):
    """The simulator returned something other than one observation of a fixed shape for each parameter."""


class UserFunction:
    """A simulator that can be sent to a worker.

    Plain pickling would copy a global generator that the function refers to, through a frozen scipy
    distribution or `from numpy.random import normal`. Here it becomes the worker's own global generator.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    @cached_property
    def function(self) -> Callable[..., Any]:
        """The function. A worker unpickles it on first use, where an error is reported: Dask would hang."""
        return pickle.loads(self._pickled)

    @cached_property
    def generators(self) -> list[Any]:
        """The generators that the function carries."""
        return find_private_generators(self.function)

    @cached_property
    def _pickled(self) -> bytes:
        buffer = io.BytesIO()
        _Pickler(buffer).dump(self.function)
        return buffer.getvalue()

    def __getstate__(self) -> dict[str, bytes]:
        return {"_pickled": self._pickled}


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        for name, generator in global_generators().items():
            if item is generator:
                return _global_generator, (name,)
        return super().reducer_override(item)


def _global_generator(name: str) -> Any:
    return global_generators()[name]


@dataclass(frozen=True)
class Convention:
    """How a simulator wants its parameters.

    Attributes:
        layout: `"batch"` for one call with `(B, d)`; `"vector"` or `"row"` for B with `(d,)` or `(1, d)`.
        numpy: Whether it takes arrays rather than tensors.
        device: Where tensors must be.
        dtype: Their precision.
        event_shape: The shape of one observation, once it is known.
        seed_arguments: The arguments that get a new seed or generator in each call.
        names: Of the parameters.
        output_dtype: The precision of the output, once it is known.
    """

    layout: Literal["batch", "vector", "row"]
    numpy: bool
    device: torch.device
    dtype: torch.dtype
    event_shape: tuple[int, ...] | None = None
    seed_arguments: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    output_dtype: np.dtype | None = None

    def __str__(self) -> str:
        shape = {"batch": "(B, d)", "vector": "(d,)", "row": "(1, d)"}[self.layout]
        seeds = "".join(f" and {name}=" for name in self.seed_arguments)
        return f"{'an array' if self.numpy else 'a tensor'} of shape {shape}{seeds}"

    def call(
        self,
        function: Callable[..., Any],
        theta: np.ndarray,
        seed: int,
        covariates: Covariates,
        noise: SuppliedNoise | None,
    ) -> Fields:
        """Simulate at `theta` `(B, d)`, on any supplied `noise`. The function gets copies, which it may change."""
        tensor = torch.from_numpy(theta.copy()).to(self.dtype)
        argument = tensor.numpy() if self.numpy else tensor.to(self.device)
        seeds = seed_keywords(self.seed_arguments, seed)

        def simulate(rows: int | slice) -> Fields:
            keywords = next(seeds, {})
            if covariates is not None:
                keywords["covariates"] = self._covariates(covariates, rows)
            parameters = argument[rows]
            try:
                with noise or nullcontext():
                    output = function(parameters, **keywords)
            except Exception as error:
                self._name_parameters(error, np.atleast_2d(theta[rows]))
                raise
            return read_fields(output, _OUTPUT, record=self.layout != "batch")

        output = simulate(slice(None)) if self.layout == "batch" else self._looped(simulate, len(theta))
        if isinstance(covariates, Steps) and not covariates.present.all():
            covariates.fill_ends(output)
        return output

    def _looped(self, simulate: Callable[[int | slice], Fields], count: int) -> Fields:
        outputs = [simulate(row if self.layout == "vector" else slice(row, row + 1)) for row in range(count)]
        shapes = {output.arrays[0].shape for output in outputs if output.names is None}
        if len(shapes) > 1:
            raise OutputShapeError(
                f"The simulator returned shapes {' and '.join(map(str, sorted(shapes)[:2]))}. Every "
                "observation needs the same shape; pad or summarise them."
            )
        return stack_fields(outputs)

    def read(self, output: Fields, size: int, columns: Columns) -> tuple[np.ndarray, Columns]:
        """Turn what `call` returned into numbers `(size, *event_shape)`, and add its labels to `columns`.

        This is done in the calling process and in order, so that a label has one code whichever worker met it.
        """
        columns = columns.including(output)
        x = columns.encode(output)
        if self.layout != "batch" and x.ndim > 2 and x.shape[1] == 1 and (self.layout == "row" or x.ndim == 3):
            x = x[:, 0]
        return self._as_batch(x, size), columns

    def _name_parameters(self, error: Exception, theta: np.ndarray) -> None:
        ranges = zip(self.names, theta.min(0), theta.max(0), strict=False)
        place = ", ".join(
            f"{n} = {low:.7g}" if low == high else f"{n} in [{low:.7g}, {high:.7g}]" for n, low, high in ranges
        )
        vars(error)["theta"] = theta.copy()
        error.add_note(
            f"The simulator raised this at {place}. The error's attribute `theta` holds the rows of that call."
        )

    def _covariates(self, covariates: Covariates, rows: int | slice) -> Any:
        if isinstance(covariates, Steps):
            columns = {name: self._sent(column[rows]) for name, column in covariates.columns.items()}
            return columns.get(None, columns)
        if isinstance(covariates, np.ndarray):
            return self._sent(covariates[rows])
        return covariates.iloc[rows].copy() if isinstance(rows, int) else take_rows(covariates, rows)

    def _sent(self, values: np.ndarray) -> Any:
        """A copy, of the same kind as the parameters. Text and times stay arrays."""
        if self.numpy or values.dtype.kind not in "biuf":
            return copy.copy(values)
        tensor = torch.from_numpy(np.array(values))
        return (tensor.to(self.dtype) if tensor.is_floating_point() else tensor).to(self.device)

    def _as_batch(self, x: np.ndarray, size: int) -> np.ndarray:
        given = x.shape
        if size == 1 and self.event_shape is not None and x.size == math.prod(self.event_shape):
            return x.reshape(1, *self.event_shape)  # `squeeze` drops the axis of a batch of one
        if x.ndim == 1:
            x = x[:, None]
        if x.ndim == 0 or len(x) != size or x.size == 0 or self.event_shape not in (None, x.shape[1:]):
            each = "one observation" if self.event_shape is None else f"shape {self.event_shape}"
            raise OutputShapeError(
                f"The simulator returned shape {given} for {size} parameters. It must return {each} for each."
            )
        return x
