"""GARCH(1,1): x_t is normal with variance h_t = omega + alpha x_{t-1}^2 + beta h_{t-1}, for 1,000 steps.

The parameters are omega, the persistence alpha + beta, and alpha's share of it, so that a box holds only stationary
models. The series starts at its stationary variance. Tables report omega, alpha and beta.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_scorematch._common import host
from sbi_scorematch.tasks._box import box
from sbi_scorematch.tasks.summaries import volatility_clustering
from sbi_scorematch.tasks.task import Task

__all__ = ["build", "simulate"]

_STEPS = 1000


def coefficients(theta: Tensor) -> Tensor:
    """Map theta `(..., 3)` to omega, alpha and beta, `(3, ...)`."""
    omega, persistence, share = theta.unbind(-1)
    return torch.stack([omega, persistence * share, persistence * (1 - share)])


def simulate(theta: Tensor, steps: int = _STEPS) -> Tensor:
    """Draw one series `(B, steps)` for each row of theta `(B, 3)`."""
    omega, alpha, beta = coefficients(theta)
    noise = theta.new_empty(steps, len(theta)).normal_()
    variances = [omega / (1 - theta[:, 1])]
    for growth in alpha * noise[:-1].square() + beta:
        variances.append(omega.addcmul(growth, variances[-1]))
    return (torch.stack(variances).sqrt() * noise).T.contiguous()


def log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
    """Evaluate the log density of each series of x `(n, T)`."""
    omega, alpha, beta = coefficients(theta)
    first = (omega / (1 - theta[1])).expand(len(x), 1)
    variance = torch.cat([first, omega + alpha * x[:, :-1].square()], 1)
    # Each pass doubles the reach of the recursion in beta, so ten passes replace 1,000 steps.
    for doubling in range((x.shape[1] - 1).bit_length()):
        lag = 2**doubling
        variance = variance + beta**lag * pad(variance[:, :-lag], (lag, 0))
    return -(x.square() / variance + (2 * math.pi * variance).log()).sum(1) / 2


def build() -> Task:
    """Return the model with omega = 0.1, alpha = 0.18 and beta = 0.72, and one observed series."""
    return Task(
        name="garch",
        prior=box([0.001, 0.1, 0.01], [1, 0.995, 0.9]),
        simulator=simulate,
        truth=host([0.1, 0.9, 0.2]),
        num_observations=1,
        parameter_names=("omega", "persistence", "alpha_share"),
        log_likelihood=log_likelihood,
        report=coefficients,
        report_names=("omega", "alpha", "beta"),
        summaries=volatility_clustering,
        structure="series",
    )
