"""The paper's M/G/1 queue: five times between departures, with uniform service and Poisson arrivals.

The parameters are the shortest service time, the range of service times and the rate of arrivals. Tables
report the longest service time in place of the range.
"""

from __future__ import annotations

import torch
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch.tasks._box import box
from sbi_scorematch.tasks.summaries import moments
from sbi_scorematch.tasks.task import Published, Task

__all__ = ["build"]

_CUSTOMERS = 5

_ERROR = (0.037, 0.100, 0.00390)
_COST = (1_224_000, 2208.62)
_PAPER = {
    "outer_product": Published(_ERROR, (0.82, 0.90, 0.91), (0.129, 0.410, 0.015), *_COST),
    "curvature": Published(_ERROR, (0.86, 0.91, 0.92), (0.144, 0.438, 0.016), *_COST),
    "sandwich": Published(_ERROR, (0.92, 0.94, 0.93), (0.161, 0.471, 0.018), *_COST),
    "bootstrap": Published(_ERROR, (0.92, 0.94, 0.93), (0.161, 0.470, 0.018), *_COST),
    "nle": Published((0.033, 0.133, 0.00404), (0.80, 0.77, 0.90), (0.091, 0.308, 0.017), 1_224_000, 2037.23),
    "synthetic_likelihood": Published(
        (0.504, 0.626, 0.00442), (0.95, 0.95, 0.96), (2.098, 2.794, 0.022), 250_000_000, 89.27
    ),
}


def simulate(theta: Tensor) -> Tensor:
    """Draw one observation `(B, 5)` for each row of theta `(B, 3)`."""
    shortest, spread, rate = theta.T.contiguous()
    service, gaps = theta.new_empty(2, _CUSTOMERS, len(theta)).uniform_()
    service = shortest + spread * service
    gaps = -(1 - gaps).log() / rate
    times = torch.empty_like(service)
    stay = torch.zeros_like(rate)  # how long the previous customer spent in the system
    for k in range(_CUSTOMERS):
        lead = gaps[k] - stay
        times[k] = service[k] + lead.clamp(min=0)
        stay = service[k] - lead.clamp(max=0)
    return times.T.contiguous()


def _report(theta: Tensor) -> Tensor:
    return torch.stack([theta[0], theta[0] + theta[1], theta[2]])


def build() -> Task:
    """Return the model at the paper's truth, n and proposal."""
    return Task(
        name="queue",
        prior=box([0, 0.01, 0.01], [10, 10, 0.5]),
        simulator=simulate,
        truth=host([1.0, 4.0, 0.2]),
        num_observations=500,
        parameter_names=("theta_1", "theta_2_minus_theta_1", "theta_3"),
        report=_report,
        report_names=("theta_1", "theta_2", "theta_3"),
        summaries=moments,
        paper=_PAPER,
    )
