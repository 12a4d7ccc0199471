"""The models of the frontier, their data sets and their exact answers."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch.tasks import Task, get_task

sys.path.append(str(Path(__file__).resolve().parents[1] / "panel"))

from exact import Exact, Model
from hard import HARD
from models import FOLLOW_UP, MODELS

FIRST_SEED = 5000  # Apart from the data sets that steered the fit.


@dataclass(frozen=True)
class Case:
    """A model on which methods are compared.

    Attributes:
        task: The prior, the simulator and the truth.
        exact: Maps a data set to its exact MLE, if that is known.
        for_flows: Recodes observations `(n, p)`, with no loss of information, so that a flow can learn them.
        keywords: Maps a data set to the arguments of our `fit`.
        draw: Maps a seed to a data set, if the task's simulator alone does not.
    """

    task: Task
    exact: Callable[[Tensor], Exact] | None = None
    for_flows: Callable[[Tensor], Tensor] = field(default=lambda x: x)
    keywords: Callable[[Tensor], dict[str, Any]] = field(default=lambda x: {"x_o": x})
    draw: Callable[[int], Tensor] | None = None

    def observe(self, index: int) -> Tensor:
        """The data set that every method gets as its `index`th."""
        return (self.draw or self.task.observe)(FIRST_SEED + index)


def of_task(name: str) -> Case:
    """One of the package's tasks."""
    task = get_task(name)
    return Case(task, None if task.log_likelihood is None else partial(_exact, task))


def of_panel(name: str) -> Case:
    """One of the panel's models."""
    model: Model = next(model for model in MODELS + HARD if model.name == name)
    task = Task(name, model.prior, lambda theta: np.asarray(model.simulator(theta), float), model.truth, model.size)
    if name == "star":  # One image, as NPE takes it.
        return Case(task, lambda x: model.exact(x.numpy()), draw=lambda seed: torch.from_numpy(model.observe(seed, 1)))
    recoding = {"for_flows": _spread_censored} if name == "censored_weibull" else {}
    return Case(task, lambda x: model.exact(x.squeeze(1).numpy()), **recoding)


def _exact(task: Task, x: Tensor) -> Exact:
    theta, covariance = task.exact_mle(x)
    return Exact(theta.numpy(), covariance.diagonal().sqrt().numpy(), bool(task.resolved_prior.domain.contains(theta)))


def _spread_censored(x: Tensor) -> Tensor:
    """Censored times all equal the follow-up, and a flow has no atoms. Replace them by noise beyond it."""
    time, seen = x.T
    return torch.stack([time.where(seen > 0, FOLLOW_UP + 4 + torch.randn_like(time)), seen], 1)
