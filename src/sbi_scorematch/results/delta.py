"""Users' functions of the parameters: their values and their Jacobians."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch._common import host

__all__ = ["evaluate", "jacobian"]

DIFFERENCE_STEP = 1e-3  # In standard errors.


def evaluate(function: Callable[[Tensor], Any], theta: Tensor) -> Tensor:
    """The value `(k,)` at `theta` `(d,)`. The function may return tensors, arrays, numbers or a list of them."""
    value = function(theta.clone())
    parts = value if isinstance(value, list | tuple) else [value]
    return torch.cat([host(part).flatten() for part in parts])


def jacobian(function: Callable[[Tensor], Any], theta: Tensor, errors: Tensor) -> Tensor:
    """The Jacobian `(k, d)`, by central differences, which serve NumPy and `math` functions as well."""
    steps = DIFFERENCE_STEP * errors.minimum(theta.abs().maximum(1e-2 * errors))
    rises = [
        evaluate(function, theta + step) - evaluate(function, theta - step) for step in torch.diag(steps)
    ]
    return torch.stack(rises, 1) / (2 * steps)
