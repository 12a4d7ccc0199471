"""Users' functions of the parameters: their values and their Jacobians."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch._common import host

__all__ = ["evaluate", "jacobian"]

STEPS = (0.2, 1e-3, 1e-6)  # In standard errors. The first survives float32; the others fit a narrow domain.


def evaluate(function: Callable[[Tensor], Any], theta: Tensor) -> Tensor:
    """The value `(k,)` at `theta` `(d,)`. The function may return tensors, arrays, numbers or a list of them."""
    value = function(theta.clone())
    parts = value if isinstance(value, list | tuple) else [value]
    return torch.cat([host(part).flatten() for part in parts])


def jacobian(function: Callable[[Tensor], Any], theta: Tensor, errors: Tensor) -> Tensor:
    """The Jacobian `(k, d)`, by central differences, which serve NumPy and `math` functions as well."""

    def slope(step: Tensor) -> Tensor:
        near, far = (evaluate(function, theta + k * step) - evaluate(function, theta - k * step) for k in (0.5, 1))
        return (8 * near - far) / (6 * step.sum())  # Richardson's extrapolation, of fourth order.

    for size in STEPS:
        try:
            slopes = torch.stack([slope(step) for step in torch.diag(size * errors)], 1)
        except ValueError:  # As from math.log, just outside its domain.
            if size == STEPS[-1]:
                raise
            continue
        if slopes.isfinite().all():
            break
    return slopes
