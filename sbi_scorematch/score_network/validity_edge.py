"""Where a simulator fails for a whole region of parameters, that region's edge is a boundary too.

Score matching needs the density of the parameters that it sees to fall smoothly to zero. Failures that are
only more or less likely keep it smooth, and need nothing.
"""

from __future__ import annotations

import torch
from torch import Tensor

from sbi_scorematch._common import HOST, cholesky, covariance_of, identity, inverse, thinned

__all__ = ["edge_taper"]

FIT_ROWS = 4000
MIN_FAILURES = 10
MAX_OVERLAP = 0.1  # The share of failures that may lie on the valid side of an edge that counts as hard.
RAMP = 0.3  # In deviations of the proposal.
NEWTON_STEPS = 12
RIDGE = 0.01


def edge_taper(valid: Tensor, failed: Tensor) -> tuple[Tensor, Tensor] | None:
    """A weight that vanishes where the parameters `failed` `(M, d)` lie, if a quadric separates them.

    Returns:
        The weights `(N,)` of the `valid` rows `(N, d)` and the gradients of their logs, or None.
    """
    if len(failed) < MIN_FAILURES:
        return None
    good = thinned(valid, FIT_ROWS)
    bad = thinned(failed, FIT_ROWS)
    centre = good.mean(0)
    whiten = inverse(cholesky(covariance_of(torch.cat([good, bad]))))
    rows, columns = torch.triu_indices(len(centre), len(centre), device="cpu")

    def terms(theta: Tensor) -> Tensor:
        u = (theta - centre) @ whiten.T
        return torch.cat([torch.ones_like(u[:, :1]), u, 0.2 * u[:, rows] * u[:, columns]], 1)

    signed = torch.cat([terms(good), -terms(bad)])
    coefficients = torch.zeros(signed.shape[1], **HOST)
    for _ in range(NEWTON_STEPS):  # Logistic regression.
        miss = torch.sigmoid(-signed @ coefficients)
        hessian = signed.T * (miss * (1 - miss)) @ signed + RIDGE * identity(len(coefficients))
        coefficients += torch.linalg.solve(hessian, signed.T @ miss - RIDGE * coefficients)
    if (signed @ coefficients < 0).sum() > MAX_OVERLAP * min(len(good), len(bad)):
        return None

    with torch.enable_grad():
        theta = valid.clone().requires_grad_()
        margin = torch.cat([terms(part) @ coefficients for part in theta.split(FIT_ROWS)])
        (slope,) = torch.autograd.grad(margin.sum(), theta)
    margin = margin.detach() - (terms(bad) @ coefficients).quantile(0.99).clamp(min=0)
    edge = margin.abs().argsort()[: max(len(margin) // 20, 5)]
    ramp = RAMP * (slope[edge] @ inverse(whiten)).norm(dim=1).median()
    rise = torch.tanh(margin / ramp).clamp(min=1e-6)
    return rise.square(), (2 * (1 / rise - rise) * (margin > 0) / ramp)[:, None] * slope
