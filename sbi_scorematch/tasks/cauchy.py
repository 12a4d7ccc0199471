"""Tails too heavy for a mean: the Cauchy distribution, by its location and log scale."""

from __future__ import annotations

import math

from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch.tasks._box import box
from sbi_scorematch.tasks.summaries import quantiles
from sbi_scorematch.tasks.task import Task

__all__ = ["build"]


def simulate(theta: Tensor) -> Tensor:
    """Draw one observation `(B, 1)` for each row of theta `(B, 2)`."""
    noise = (math.pi * (theta.new_empty(len(theta), 1).uniform_() - 0.5)).tan()
    return theta[:, :1] + theta[:, 1:].exp() * noise


def log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
    """Evaluate the log density of x `(n, 1)`."""
    return -((x[:, 0] - theta[0]) / theta[1].exp()).square().log1p() - theta[1] - math.log(math.pi)


def build() -> Task:
    """Return the model with a scale far below the width of the location's range."""
    return Task(
        name="cauchy",
        prior=box([-10, -3], [10, 3]),
        simulator=simulate,
        truth=host([3.0, -0.7]),
        num_observations=500,
        parameter_names=("location", "log_scale"),
        log_likelihood=log_likelihood,
        summaries=quantiles,
    )
