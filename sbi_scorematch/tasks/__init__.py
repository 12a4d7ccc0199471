"""Models with a known truth: the paper's four, five that stress an estimator in other ways, and three time series."""

from __future__ import annotations

from dataclasses import replace

import torch

from sbi_scorematch.tasks import (
    cauchy,
    counts,
    g_and_k,
    garch,
    mixture,
    queue,
    ricker,
    stochastic_volatility,
    toy,
    twenty,
    unbounded,
    volatility,
)
from sbi_scorematch.tasks.exchange_rates import load_exchange_rate_returns
from sbi_scorematch.tasks.task import Task

__all__ = ["Task", "get_task", "load_exchange_rate_returns"]

_MODULES = (
    toy,
    queue,
    g_and_k,
    volatility,
    counts,
    cauchy,
    mixture,
    unbounded,
    twenty,
    ricker,
    garch,
    stochastic_volatility,
)
_BUILDERS = {module.__name__.rpartition(".")[2]: module.build for module in _MODULES}
TASK_NAMES = tuple(_BUILDERS)


def get_task(name: str) -> Task:
    """Build the task called `name`.

    The paper's are `"toy"`, `"queue"`, `"g_and_k"` and `"volatility"`. Five more have exact likelihoods:
    `"counts"`, `"cauchy"`, `"mixture"`, `"unbounded"` and `"twenty"`. So have three that are each one time series:
    `"ricker"`, `"garch"` and `"stochastic_volatility"`.

    Example:
        >>> get_task("toy").observe(seed=0).shape
        torch.Size([500, 1])
    """
    if name not in _BUILDERS:
        raise ValueError(f"There is no task {name!r}. Choose one of {', '.join(TASK_NAMES)}.")
    return _BUILDERS[name]()


def on_device(task: Task, device: str) -> Task:
    """A simulator runs where its prior lives. Move that of a built-in `task`, and leave any other as it is."""
    if torch.device(device).type == "cpu" or task.name not in _BUILDERS:
        return task
    with torch.device(device):
        moved = get_task(task.name)
    return replace(task, prior=moved.prior) if task.simulator is moved.simulator else task
