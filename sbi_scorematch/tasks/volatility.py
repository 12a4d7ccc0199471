"""The paper's stock volatility model: highs, lows and closes of two correlated Brownian log prices.

The parameters are the two drifts, the two log volatilities and the inverse tanh of the correlation.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch.tasks._box import box
from sbi_scorematch.tasks.summaries import moments
from sbi_scorematch.tasks.task import Published, Task

__all__ = ["build"]

# With each step's extremes drawn from the Brownian bridge, this many reproduce the paper's interval widths.
_STEPS = 50
# Rows simulated at once: a block's paths stay in a CPU's cache, or fill an accelerator in under 1 GB.
_CPU_BLOCK = 2048
_ACCELERATOR_BLOCK = 262_144

_ERROR = (0.026, 0.023, 0.006, 0.007, 0.018)
_COST = (220_000_000, 23481.73)
_PAPER = {
    "outer_product": Published(_ERROR, (0.94, 0.90, 0.95, 0.92, 0.95), (0.123, 0.122, 0.031, 0.032, 0.083), *_COST),
    "curvature": Published(_ERROR, (0.94, 0.92, 0.94, 0.92, 0.95), (0.123, 0.123, 0.031, 0.031, 0.083), *_COST),
    "sandwich": Published(_ERROR, (0.95, 0.92, 0.93, 0.93, 0.95), (0.124, 0.124, 0.031, 0.031, 0.083), *_COST),
    "bootstrap": Published(_ERROR, (0.95, 0.91, 0.96, 0.92, 0.95), (0.124, 0.124, 0.031, 0.031, 0.082), *_COST),
    "nle": Published(
        (0.038, 0.068, 0.007, 0.023, 0.031),
        (0.91, 0.87, 0.95, 0.34, 0.84),
        (0.157, 0.251, 0.036, 0.038, 0.103),
        220_000_000,
        25125.29,
    ),
    "synthetic_likelihood": Published(
        (0.254, 0.252, 0.205, 0.203, 0.570),
        (0.99, 0.99, 0.99, 0.97, 0.97),
        (3.546, 3.432, 1.097, 1.121, 3.394),
        3_000_000_000,
        28291.34,
    ),
}


def simulate(theta: Tensor) -> Tensor:
    """Draw (high, low, close) of the first stock, then of the second, `(B, 6)`, for theta `(B, 5)`."""
    size = _CPU_BLOCK if theta.device.type == "cpu" else _ACCELERATOR_BLOCK
    x = theta.new_empty(len(theta), 6)
    for rows, out in zip(theta.split(size), x.split(size), strict=True):
        out.copy_(_simulate_block(rows.detach().float().T.contiguous()).T)
    return x


def _simulate_block(theta: Tensor) -> Tensor:
    """Map theta `(5, B)` to x `(6, B)`, working in units of one step's standard deviation."""
    unit = theta[2:4].exp() / math.sqrt(_STEPS)
    steps = theta.new_empty(_STEPS, 2, theta.shape[1]).normal_()
    steps[:, 1].div_(theta[4].cosh()).addcmul_(steps[:, 0], theta[4].tanh())
    steps += theta[:2] / (_STEPS * unit)

    # A bridge from a to b has its maximum at (a + b + sqrt((b - a)^2 - 2 log u)) / 2, and its minimum
    # likewise. One u serves both: that matters only if a single step holds the day's high and its low.
    reach = torch.rand_like(steps).neg_().add_(1).log_().mul_(-2).addcmul_(steps, steps).sqrt_()
    close = torch.zeros_like(unit)
    for step in steps:
        # Overwrite each step with a + b. This loop is several times faster than cumsum on the first axis.
        end = close + step
        torch.add(close, end, out=step)
        close = end
    high = (steps + reach).amax(0) / 2
    low = steps.sub_(reach).amin(0) / 2
    return (torch.stack([high, low, close], 1) * unit[:, None]).flatten(0, 1)


def build() -> Task:
    """Return the model at the paper's truth, n and proposal."""
    return Task(
        name="volatility",
        prior=box([-3, -3, -3, -3, -3], [3, 3, 2, 2, 3]),
        simulator=simulate,
        truth=host([0.0, 0.0, 0.0, 0.0, math.atanh(0.5)]),
        num_observations=1000,
        parameter_names=("mu_1", "mu_2", "log_sigma_1", "log_sigma_2", "atanh_rho"),
        summaries=moments,
        paper=_PAPER,
    )
