"""Tasks of the user's own."""

from __future__ import annotations

import runpy
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from sbi_scorematch._common import host
from sbi_scorematch._signatures import keyword_defaults
from sbi_scorematch.tasks import Task, get_task

__all__ = ["find_task", "task_from_pyro"]


def task_from_pyro(
    model: Callable[..., Any],
    truth: Mapping[str, Any] | Sequence[float] | torch.Tensor,
    num_observations: int,
    *,
    name: str = "pyro_model",
    **model_options: Any,
) -> Task:
    """Make a task of a Pyro model.

    Args:
        model: The model, as for `StructuredScoreInference.from_pyro`.
        truth: The values that generate the data, by site name or as one vector `(d,)`.
        num_observations: The size of each data set.
        name: Names the task in reports and files.
        **model_options: `model_args`, `model_kwargs`, `parameters`, `observed`, `prior`, `plate` and `structure`.
    """
    from sbi_scorematch.pyro.model import (
        PyroModel,  # Pyro is slow to import, and most tasks do not need it
    )

    wrapped = PyroModel(model, **model_options)
    simulator: Callable[..., Any] = wrapped.simulator
    if "covariates" in keyword_defaults(simulator):
        raise ValueError(
            "This Pyro model has covariates, but a task's data sets are simulated from the parameters alone. "
            "Draw the covariates inside the model, as observed sites, to benchmark it."
        )
    if isinstance(truth, Mapping):
        if set(truth) != set(wrapped.site_shapes):
            raise ValueError(f"truth must give the sites {list(wrapped.site_shapes)}, not {list(truth)}.")
        truth = torch.cat([host(truth[site]).flatten() for site in wrapped.site_shapes])
    names = wrapped.parameter_names
    return Task(name, wrapped.prior, simulator, host(truth), num_observations, names, structure=wrapped.structure)


def find_task(reference: str) -> Task:
    """Return a built-in task by name, or the `Task` at `file.py:name` or `package.module:name`."""
    source, colon, attribute = reference.rpartition(":")
    if not colon:
        return get_task(reference)
    if source.endswith(".py"):
        if not Path(source).is_file():
            raise ValueError(f"There is no file {source!r} to take the task {attribute!r} from.")
        folder = str(Path(source).resolve().parent)
        sys.path.insert(0, folder)  # lets the file import its neighbours, as it could if run as a script
        try:
            namespace = runpy.run_path(source)
        finally:
            sys.path.remove(folder)
    else:
        try:
            namespace = vars(import_module(source))
        except ModuleNotFoundError as error:
            raise ValueError(f"Cannot import {source!r}: {error}. For a file, write file.py:name.") from None
    task = namespace.get(attribute)
    if not isinstance(task, Task):
        raise TypeError(f"{reference!r} must point to a Task, but points to {type(task).__name__}.")
    return task
