"""The uniform prior that most of the models have."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch.distributions import Distribution, Independent, Uniform

__all__ = ["box"]


def box(lower: Sequence[float], upper: Sequence[float]) -> Distribution:
    """Return the uniform distribution on a box."""
    low, high = (torch.tensor(bound, dtype=torch.float32) for bound in (lower, upper))
    return Independent(Uniform(low, high, validate_args=False), 1, validate_args=False)
