"""Skewed counts with many ties: a negative binomial with mean m and variance m + m^2 / r."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import Gamma

from sbi_scorematch._common import host
from sbi_scorematch.tasks._box import box
from sbi_scorematch.tasks.summaries import moments
from sbi_scorematch.tasks.task import Task

__all__ = ["build"]


def simulate(theta: Tensor) -> Tensor:
    """Draw one count `(B, 1)` for each row (log m, log r) of theta `(B, 2)`."""
    mean, size = theta.exp().unbind(1)
    rate = Gamma(size, size / mean, validate_args=False).sample()
    return torch.poisson(host(rate)).to(theta)[:, None]  # MPS has no Poisson sampler.


def log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
    """Evaluate the log probability of counts x `(n, 1)`."""
    count = x[:, 0]
    size = theta[1].exp()
    log_total = theta.logsumexp(0)
    ways = (count + size).lgamma() - size.lgamma() - (count + 1).lgamma()
    return ways + size * (theta[1] - log_total) + count * (theta[0] - log_total)


def _summaries(x: Tensor) -> Tensor:
    return moments(x.log1p())


def build() -> Task:
    """Return the model with a mean of 7.4 and a standard deviation of 9.4."""
    return Task(
        name="counts",
        prior=box([-2, -2], [5, 3]),
        simulator=simulate,
        truth=host([2.0, -0.4]),
        num_observations=500,
        parameter_names=("log_mean", "log_size"),
        log_likelihood=log_likelihood,
        summaries=_summaries,
    )
