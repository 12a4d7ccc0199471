"""The paper's toy model: x = exp(z_1) + z_2, with z normal about theta, unit variances, correlation 0.2."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from sbi_scorematch._common import host
from sbi_scorematch.tasks._box import box
from sbi_scorematch.tasks.summaries import quartiles_and_extremes
from sbi_scorematch.tasks.task import Published, Task

__all__ = ["build"]

_CORRELATION = 0.2
_RESIDUAL_VARIANCE = 1 - _CORRELATION**2
# The integrand is about one unit wide; nodes under half a unit apart, out to eight units, give six digits.
_NODES = 72
_REACH = 8.0

_ERROR = (0.052, 0.097)
_COST = (1_212_000, 598.27)
_PAPER = {
    "outer_product": Published(_ERROR, (0.91, 0.90), (0.222, 0.411), *_COST),
    "curvature": Published(_ERROR, (0.92, 0.94), (0.244, 0.459), *_COST),
    "sandwich": Published(_ERROR, (0.94, 0.96), (0.268, 0.516), *_COST),
    "bootstrap": Published(_ERROR, (0.93, 0.96), (0.267, 0.514), *_COST),
    "nle": Published((0.131, 0.561), (0.75, 0.58), (0.486, 1.339), 1_212_000, 929.24),
    "synthetic_likelihood": Published((0.076, 0.126), (0.93, 0.95), (0.312, 0.660), 50_000_000, 28.62),
    "ilsm": Published((0.655, 2.175)),
}


def simulate(theta: Tensor) -> Tensor:
    """Draw one observation `(B, 1)` for each row of theta `(B, 2)`."""
    first, second = theta.new_empty(2, len(theta)).normal_()
    noise = _CORRELATION * first + math.sqrt(_RESIDUAL_VARIANCE) * second
    return ((theta[:, 0] + first).exp() + theta[:, 1] + noise)[:, None]


def log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
    """Integrate z_1 out of the density of x `(n, 1)` by the trapezoid rule.

    The variable of integration is w, with exp(z_1) = softplus(w). It follows z_1 where exp(z_1) is small
    and exp(z_1) where that is large, so the integrand is about equally wide for every x.
    """
    with torch.no_grad():
        gap = x - theta[1]
        peak = gap - _CORRELATION * (gap.clamp(min=1).log() - theta[0])
        lower = torch.where(peak > _REACH + 1, peak - _REACH, theta[0].clamp(max=0) - _REACH)
        span = peak.clamp(min=0) + _REACH - lower
        w = lower + span * torch.linspace(0, 1, _NODES, dtype=x.dtype, device=x.device)
        growth = softplus(w)
        z = growth.log()
        log_weight = logsigmoid(w) - z + (span / (_NODES - 1)).log()
    first = z - theta[0]
    residual = x - growth - theta[1] - _CORRELATION * first
    exponent = log_weight - (first.square() + residual.square() / _RESIDUAL_VARIANCE) / 2
    return exponent.logsumexp(1) - math.log(2 * math.pi * math.sqrt(_RESIDUAL_VARIANCE))


def build() -> Task:
    """Return the model at the paper's truth, n and proposal."""
    return Task(
        name="toy",
        prior=box([-5, -5], [5, 5]),
        simulator=simulate,
        truth=host([1.0, -2.0]),
        num_observations=500,
        log_likelihood=log_likelihood,
        summaries=quartiles_and_extremes,
        paper=_PAPER,
    )
