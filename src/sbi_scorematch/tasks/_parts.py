"""Priors and summary statistics that several models share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Uniform

__all__ = ["box", "moments", "quantiles", "quartiles_and_extremes"]


def box(lower: Sequence[float], upper: Sequence[float]) -> Distribution:
    """Return the uniform distribution on a box."""
    low, high = (torch.tensor(bound, dtype=torch.float32) for bound in (lower, upper))
    return Independent(Uniform(low, high, validate_args=False), 1, validate_args=False)


def moments(x: Tensor) -> Tensor:
    """Summarise data sets `(m, n, p)` by each column's mean and standard deviation, `(m, 2p)`."""
    columns = x.mT.contiguous()
    mean = columns.mean(-1, keepdim=True)
    variance = (columns - mean).square().sum(-1) / (x.shape[1] - 1)
    return torch.cat([mean[..., 0], variance.sqrt()], -1)


def quantiles(x: Tensor, levels: Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9)) -> Tensor:
    """Summarise data sets `(m, n, p)` by each column's order statistics nearest to `levels`, `(m, kp)`."""
    # NumPy's vectorised sort is many times faster than torch's on the CPU.
    ordered = np.sort(x.mT.cpu().numpy(), -1)
    ranks = [round(level * (x.shape[1] - 1)) for level in levels]
    return torch.from_numpy(ordered[..., ranks]).flatten(1)


def quartiles_and_extremes(x: Tensor) -> Tensor:
    """Summarise data sets `(m, n, p)` by each column's minimum, quartiles and maximum, `(m, 5p)`."""
    return quantiles(x, (0.0, 0.25, 0.5, 0.75, 1.0))
