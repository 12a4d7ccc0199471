"""A prior with no box: gamma data, with a normal prior on the log mean and a log-normal one on the shape."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import Gamma, Independent, Normal, TransformedDistribution, transforms

from sbi_scorematch._common import host
from sbi_scorematch.tasks.summaries import quantiles
from sbi_scorematch.tasks.task import Task

__all__ = ["build"]


def _distribution(theta: Tensor) -> Gamma:
    log_mean, shape = theta.unbind(-1)
    return Gamma(shape, shape / log_mean.exp(), validate_args=False)


def simulate(theta: Tensor) -> Tensor:
    """Draw one observation `(B, 1)` for each row (log mean, shape) of theta `(B, 2)`."""
    return _distribution(theta).sample()[:, None]


def log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
    """Evaluate the log density of x `(n, 1)`."""
    return _distribution(theta).log_prob(x[:, 0])


def build() -> Task:
    """Return the model with each true value about one prior standard deviation off centre."""
    normal = Independent(Normal(torch.zeros(2), torch.tensor([2.0, 1.0])), 1)
    second_positive = transforms.CatTransform([transforms.identity_transform, transforms.ExpTransform()], -1)
    return Task(
        name="unbounded",
        prior=TransformedDistribution(normal, second_positive, validate_args=False),
        simulator=simulate,
        truth=host([1.7, 3.0]),
        num_observations=500,
        parameter_names=("log_mean", "shape"),
        log_likelihood=log_likelihood,
        summaries=quantiles,
    )
