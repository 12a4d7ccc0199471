"""Twenty parameters: the means and log scales of ten normals, with correlation 0.5^|i - j|."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sbi_scorematch._common import HOST
from sbi_scorematch.tasks._box import box
from sbi_scorematch.tasks.summaries import moments
from sbi_scorematch.tasks.task import Task

__all__ = ["build"]

_SIZE = 10
_CORRELATION = 0.5
_LAGS = (torch.arange(_SIZE)[:, None] - torch.arange(_SIZE)).abs()
_FACTOR = torch.linalg.cholesky(_CORRELATION ** _LAGS.double())


def simulate(theta: Tensor) -> Tensor:
    """Draw one observation `(B, 10)` for each row of theta `(B, 20)`."""
    noise = theta.new_empty(len(theta), _SIZE).normal_() @ _FACTOR.to(theta).T
    return theta[:, :_SIZE] + theta[:, _SIZE:].exp() * noise


def log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
    """Evaluate the log density of x `(n, 10)`."""
    factor = _FACTOR.to(theta)
    noise = ((x - theta[:_SIZE]) / theta[_SIZE:].exp()) @ factor.inverse().T
    log_volume = theta[_SIZE:].sum() + factor.diagonal().log().sum()
    return -(noise.square().sum(1) + _SIZE * math.log(2 * math.pi)) / 2 - log_volume


def build() -> Task:
    """Return the model with true values spread over the prior's ranges."""
    means = torch.linspace(-2, 3, _SIZE, **HOST)
    log_scales = torch.linspace(0.8, -0.6, _SIZE, **HOST)
    return Task(
        name="twenty",
        prior=box([-5] * _SIZE + [-1.5] * _SIZE, [5] * _SIZE + [1.5] * _SIZE),
        simulator=simulate,
        truth=torch.cat([means, log_scales]),
        num_observations=500,
        parameter_names=[f"{kind}_{i + 1}" for kind in ("mean", "log_scale") for i in range(_SIZE)],
        log_likelihood=log_likelihood,
        summaries=moments,
    )
