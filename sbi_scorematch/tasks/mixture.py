"""Two modes: a mixture of two unit normals, by the first one's weight and both means."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch.tasks._box import box
from sbi_scorematch.tasks.summaries import quantiles
from sbi_scorematch.tasks.task import Task

__all__ = ["build"]


def simulate(theta: Tensor) -> Tensor:
    """Draw one observation `(B, 1)` for each row of theta `(B, 3)`."""
    weight, left, right = theta.unbind(1)
    return (torch.where(torch.rand_like(weight) < weight, left, right) + torch.randn_like(weight))[:, None]


def log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
    """Evaluate the log density of x `(n, 1)`."""
    log_weights = torch.stack([theta[0], 1 - theta[0]]).log()
    return (log_weights - (x - theta[1:]).square() / 2).logsumexp(1) - math.log(2 * math.pi) / 2


def build() -> Task:
    """Return the model with one mean on each side of zero, which tells the components apart."""
    return Task(
        name="mixture",
        prior=box([0.02, -6, 0], [0.98, 0, 6]),
        simulator=simulate,
        truth=host([0.3, -1.2, 2.0]),
        num_observations=500,
        parameter_names=("weight", "mean_1", "mean_2"),
        log_likelihood=log_likelihood,
        summaries=quantiles,
    )
