"""Data on the edge of the sample space, such as nothing but zeros. Their score has no variance, and so no error.

Their likelihood is the chance of that one value, to the power n, and simulations count that chance directly.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.simulation.table import Table

__all__ = ["FALL", "distances_to_ends"]

FALL = 1.92  # Of the log-likelihood, at the end of a 95% interval.
LEAST_DIFFERENT = 30  # Of the simulations.
CERTAIN = 0.2  # At the bound, fewer than so many of n simulations differ from the data.


def distances_to_ends(x: Tensor, theta: Tensor, table: Table, domain: Domain) -> Tensor:
    """How far `(d,)`, up or down, the 95% intervals of such data `x` reach from `theta`; and otherwise zeros.

    The simulations in `table` lie around that estimate.
    """
    distances = torch.zeros_like(theta)
    if not (x == x[0]).all():
        return distances
    differs = (table.x.float() != x[0].float()).flatten(1).any(1).numpy()
    if differs.sum() < LEAST_DIFFERENT:
        return distances
    for j, values in enumerate(table.theta.T):
        bound = min(domain.lower[j], domain.upper[j], key=lambda end: float((end - theta[j]).abs()))
        if not bound.isfinite():
            continue
        gaps = (values - bound).abs().numpy()
        nearest = gaps <= np.quantile(gaps, 0.01)
        if len(x) * differs[nearest].mean() < CERTAIN and (gaps > gaps.min()).any():
            scale, power = _weibull(gaps[gaps > 0], differs[gaps > 0])
            end = bound + (values.mean() - bound).sign() * scale * (FALL / len(x)) ** (1 / power)
            distances[j] = end.clamp(domain.lower[j], domain.upper[j]) - theta[j]
    return distances


def _weibull(gaps: np.ndarray, differs: np.ndarray) -> tuple[float, float]:
    """The scale and the power with which a simulation is like the data with chance `exp(-(gap / scale) ** power)`."""
    logs = np.log(gaps / gaps.mean())

    def loss(line: np.ndarray) -> float:
        rates = np.exp(line[0] + line[1] * logs)
        return float(np.where(differs, -np.log(-np.expm1(-rates) + 1e-300), rates).mean())

    level, power = optimize.minimize(loss, [np.log(differs.mean()), 1], bounds=[(-30, 5), (0.05, 10)], tol=1e-12).x
    return float(gaps.mean() * np.exp(-level / power)), float(power)
