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
    distances = torch.stack([theta - support.lower, support.upper - theta])
    rises = (distances / ramp).tanh().clamp(min=1e-30)
    weight = rises.square().prod(0).prod(1)
    from_below, from_above = 2 * (1 / rises - rises) / ramp
    return weight, weight[:, None] * (from_below - from_above)


def score_matching_loss(score: Tensor, divergence: Tensor, weight: Tensor, drift: Tensor) -> Tensor:
    """Each row's `w (|s|^2 + 2 div s) + 2 s . drift`, where `drift = w grad log p + grad w`.

    Its expectation is that of `w |s - s*|^2`, up to a constant, for the true score s*.

    Args:
        score: `(B, d)`.
        divergence: `(B,)`.
        weight: `(B,)`.
        drift: `(B, d)`.
    """
    return weight * (score.square().sum(1) + 2 * divergence) + 2 * (score * drift).sum(1)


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
