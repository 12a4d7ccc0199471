"""Maximisation of an exact log-likelihood."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

__all__ = ["derivatives", "maximise"]

_MAX_ITERATIONS = 200
_MAX_HALVINGS = 40
# A step's gain is its squared length in standard errors, so this stops within 1e-5 of one.
_GAIN_TOLERANCE = 1e-10


def derivatives(function: Callable[[Tensor], Tensor], theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the value, gradient `(d,)` and Hessian `(d, d)` of a scalar function at `theta` `(d,)`."""
    with torch.enable_grad():
        theta = theta.detach().requires_grad_()
        value = function(theta)
        (gradient,) = torch.autograd.grad(value, theta, create_graph=True)
        hessian = torch.stack([torch.autograd.grad(entry, theta, retain_graph=True)[0] for entry in gradient])
    return value.detach(), gradient.detach(), (hessian + hessian.T) / 2


def maximise(function: Callable[[Tensor], Tensor], start: Tensor) -> tuple[Tensor, Tensor]:
    """Climb a log-likelihood by Newton's method with step halving.

    Args:
        function: Maps theta `(d,)` to the log-likelihood of the whole data set.
        start: Where to begin, `(d,)`.

    Returns:
        The local maximiser `(d,)` and the inverse of the observed information there, `(d, d)`.

    Raises:
        RuntimeError: If no strict local maximum is reached.
    """
    theta = start
    for _ in range(_MAX_ITERATIONS):
        value, gradient, hessian = derivatives(function, theta)
        if not (value.isfinite() and hessian.isfinite().all()):
            break
        # Absolute eigenvalues make the step go uphill where the function is not concave.
        curvatures, axes = torch.linalg.eigh(-hessian)
        inverse = axes / curvatures.abs() @ axes.T
        step = inverse @ gradient
        if gradient @ step < _GAIN_TOLERANCE and curvatures.min() > 0:
            return theta, inverse
        for _ in range(_MAX_HALVINGS):
            if function(theta + step) >= value - 1e-12 * value.abs():
                break
            step = step / 2
        else:
            break
        theta = theta + step
    raise RuntimeError(
        f"The exact likelihood has no maximum within reach of {start.tolist()}: the search ended at "
        f"{theta.tolist()}. Give a start nearer to the data."
    )
