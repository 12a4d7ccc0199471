"""Stochastic volatility: x_t is normal with a hidden log variance h_t, for 1,000 steps.

The log variance is a stationary autoregression, h_t = mu + rho (h_{t-1} - mu) + sigma e_t, with standard normal e_t.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch.tasks._box import box
from sbi_scorematch.tasks.summaries import volatility_clustering
from sbi_scorematch.tasks.task import Task

__all__ = ["build", "simulate"]

_STEPS = 1000
# The grid spans this many standard deviations of h each way. Its nodes are closer than one step's noise up to
# rho = 0.99.
_REACH = 6.5
_NODES = 100


def simulate(theta: Tensor, steps: int = _STEPS) -> Tensor:
    """Draw one series `(B, steps)` for each row (mu, rho, sigma) of theta `(B, 3)`."""
    mu, rho, sigma = theta.T.contiguous()
    shocks, noise = theta.new_empty(2, steps, len(theta)).normal_()
    shocks[0] /= (1 - rho.square()).sqrt()
    previous = shocks[0]
    for row in shocks[1:]:
        previous = row.addcmul_(rho, previous)
    return (((mu + sigma * shocks) / 2).exp() * noise).T.contiguous()


def log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
    """Evaluate the log density of each series of x `(n, T)` by a grid filter on the standardised log variance."""
    mu, rho, sigma = theta
    nodes = torch.linspace(-_REACH, _REACH, _NODES, dtype=x.dtype, device=x.device)
    renewal = 1 - rho.square()
    transition = (-(nodes - rho * nodes[:, None]).square() / (2 * renewal)).softmax(1)
    h = mu + sigma / renewal.sqrt() * nodes
    densities = (-(x.T[..., None].square() / h.exp() + h + math.log(2 * math.pi)) / 2).exp()  # (T, n, nodes)
    predicted = (-nodes.square() / 2).softmax(0)
    scales = []
    for density in densities:
        joint = predicted * density
        scales.append(joint.detach().sum(1, keepdim=True))  # Only against underflow, so it needs no derivative.
        predicted = (joint / scales[-1]) @ transition
    return predicted.sum(1).log() + torch.cat(scales, 1).log().sum(1)


def build() -> Task:
    """Return the model with a persistence of 0.9, and one observed series."""
    return Task(
        name="stochastic_volatility",
        prior=box([-5, 0, 0.05], [3, 0.99, 1.5]),
        simulator=simulate,
        truth=host([-1.0, 0.9, 0.4]),
        num_observations=1,
        parameter_names=("mu", "rho", "sigma"),
        log_likelihood=log_likelihood,
        summaries=volatility_clustering,
        structure="series",
    )
