"""The g-and-k distribution: x = A + B (1 + 0.8 tanh(g z / 2)) z (1 + z^2)^k, with z standard normal.

The parameters are (A, log B, g, k). Tables report B.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch.tasks._box import box
from sbi_scorematch.tasks.summaries import quartiles_and_extremes
from sbi_scorematch.tasks.task import Published, Task

__all__ = ["build", "quantile"]

# The conventional value, which keeps the quantile function increasing for every g and every k >= 0.
_ASYMMETRY = 0.8
# Bisection on asinh(z) covers |z| < 80,000 and ends within 2e-6, from where Newton's steps are exact.
_BRACKET = 12.0
_BISECTIONS = 24

_ERROR = (0.015, 0.018, 0.028, 0.021)
_COST = (42_000_000, 8884.38)
_PAPER = {
    "outer_product": Published(_ERROR, (0.95, 0.96, 0.97, 0.94), (0.074, 0.095, 0.134, 0.105), *_COST),
    "curvature": Published(_ERROR, (0.96, 0.94, 0.98, 0.93), (0.073, 0.090, 0.136, 0.102), *_COST),
    "sandwich": Published(_ERROR, (0.95, 0.93, 0.97, 0.94), (0.072, 0.086, 0.138, 0.101), *_COST),
    "bootstrap": Published(_ERROR, (0.94, 0.98, 0.96, 0.98), (0.072, 0.088, 0.137, 0.101), *_COST),
    "nle": Published(
        (0.187, 0.043, 0.427, 0.073),
        (0.53, 1.00, 0.03, 1.00),
        (0.365, 0.481, 0.804, 0.510),
        42_000_000,
        5041.24,
    ),
    "synthetic_likelihood": Published(
        (0.021, 0.040, 0.120, 0.054),
        (0.89, 0.88, 0.94, 0.90),
        (0.090, 0.172, 0.449, 0.215),
        500_000_000,
        145.13,
    ),
}


def quantile(theta: Tensor, z: Tensor) -> Tensor:
    """Map standard normal quantiles z `(...)` to those of the model at theta `(4,)` or `(..., 4)`."""
    location, log_scale, g, k = theta.unbind(-1)
    return location + (1 + _ASYMMETRY * (g * z / 2).tanh()) * z * (log_scale + k * (1 + z * z).log()).exp()


def _slope(theta: Tensor, z: Tensor) -> Tensor:
    _, log_scale, g, k = theta
    skew = (g * z / 2).tanh()
    tail = 1 + z * z
    from_skew = _ASYMMETRY * g * z * (1 - skew * skew) / 2
    from_tail = (1 + _ASYMMETRY * skew) * (1 + 2 * k * z * z / tail)
    return (log_scale + k * tail.log()).exp() * (from_skew + from_tail)


def simulate(theta: Tensor) -> Tensor:
    """Draw one observation `(B, 1)` for each row of theta `(B, 4)`."""
    return quantile(theta, theta.new_empty(len(theta)).normal_())[:, None]


def log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
    """Evaluate the log density of x `(n, 1)` by inverting the quantile function."""
    x = x[:, 0]
    with torch.no_grad():
        middle = torch.zeros_like(x)
        for halving in range(1, _BISECTIONS + 1):
            middle += (x - quantile(theta, middle.sinh())).sign() * (_BRACKET / 2**halving)
    z = middle.sinh()
    # Two Newton steps inside the graph give the root its first and second derivatives in theta.
    for _ in range(2):
        z = z - (quantile(theta, z) - x) / _slope(theta, z)
    return -(z * z + math.log(2 * math.pi)) / 2 - _slope(theta, z).log()


def _report(theta: Tensor) -> Tensor:
    return torch.stack([theta[0], theta[1].exp(), theta[2], theta[3]])


def build() -> Task:
    """Return the model at the paper's truth, n and proposal."""
    return Task(
        name="g_and_k",
        prior=box([-1, -2, -5, 0], [1, 1, 5, 0.5]),
        simulator=simulate,
        truth=host([0.0, math.log(0.7), -0.5, 0.3]),
        num_observations=2000,
        parameter_names=("A", "log_B", "g", "k"),
        log_likelihood=log_likelihood,
        report=_report,
        report_names=("A", "B", "g", "k"),
        summaries=quartiles_and_extremes,
        paper=_PAPER,
    )
