"""The terms of the training objective, as functions of tensors in whitened coordinates."""

from __future__ import annotations

import torch
from torch import Tensor

from sbi_scorematch.priors.domain import Domain

__all__ = ["boundary_weight", "curvature_penalty", "debias_curvature_penalty", "score_matching_loss"]


def boundary_weight(theta: Tensor, support: Domain, ramp: Tensor) -> tuple[Tensor, Tensor]:
    """A weight that rises from zero on the support's edge to one inside, and its gradient.

    Each finite face contributes `tanh(distance / ramp)^2`. The square keeps the loss finite for proposals
    whose density is infinite at the edge.

    Args:
        theta: `(N, d)`.
        support: The proposal's support.
        ramp: The distance over which the weight rises, `(d,)`.

    Returns:
        The weights `(N,)` and their gradients `(N, d)`.
    """
    columns = theta.T.contiguous()  # Operations along a few columns are slow.
    weight = torch.ones_like(columns[0])
    log_gradient = torch.zeros_like(columns)
    for bounds, sign in ((support.lower, 1), (support.upper, -1)):
        distance = (columns - bounds[:, None]).mul_(sign / ramp[:, None])
        near = distance.amin(1) < 10  # Further off, a face's factor rounds to one.
        rise = distance[near].tanh_().clamp_(min=1e-30)
        weight *= rise.square().prod(0)
        log_gradient[near] += (1 / rise - rise) * (2 * sign / ramp[near, None])
    return weight, (weight * log_gradient).T


def score_matching_loss(score: Tensor, divergence: Tensor, weight: Tensor, drift: Tensor) -> Tensor:
    """Each row's `w (|s|^2 + 2 div s) + 2 s . drift`, where `drift = w grad log p + grad w`.

    Its expectation is that of `w |s - s*|^2`, up to a constant, for the true score s*.

    Args:
        score: `(B, d)`.
        divergence: `(B,)`.
        weight: `(B,)`.
        drift: `(B, d)`.
    """
    inner = (score * torch.addcmul(2 * drift, weight[:, None], score)).sum(1)
    return torch.addcmul(inner, weight, divergence, value=2)


def curvature_penalty(score: Tensor, jacobian: Tensor) -> Tensor:
    """An unbiased estimate of `|E[s s' + grad s]|^2` for each group of rows that share a parameter.

    The square of a sample mean is biased by its variance, so two independent halves are multiplied.

    Args:
        score: `(G, m, d)`, with m at least 2.
        jacobian: `(G, m, d, d)`.
    """
    residual = score[..., :, None] * score[..., None, :] + jacobian
    first, second = residual.tensor_split(2, dim=1)
    return (first.mean(1) * second.mean(1)).sum((1, 2))


def debias_curvature_penalty(fitted: Tensor, jacobian: Tensor, means: Tensor) -> Tensor:
    """The mean squared change in `E[s s' + grad s]` that subtracting the regression causes.

    Args:
        fitted: The regression's values, `(G, d)`.
        jacobian: Its Jacobians, `(G, d, d)`.
        means: The score's means under the model, `(G, d)`.
    """
    cross = means[:, :, None] * fitted[:, None, :]
    change = fitted[:, :, None] * fitted[:, None, :] - jacobian - cross - cross.mT
    return change.square().sum((1, 2)).mean()
