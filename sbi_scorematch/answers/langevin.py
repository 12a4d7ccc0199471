"""Preconditioned Langevin sampling from a density that is known only by its gradient."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import inverse, standard_normal, symmetric
from sbi_scorematch.priors.domain import Domain

__all__ = ["langevin"]

STEP = 0.25  # In units of the target's variance. The scheme is exact on a normal target for any stable step.
MAX_DRIFT = 1.5  # Deviations per coordinate and step; keeps a chain in a stiff corner from being flung out.


def langevin(
    gradient: Callable[[Tensor], Tensor],
    start: Tensor,
    domain: Domain,
    num_draws: int,
    warmup_steps: int,
    thin: int,
    rng: np.random.Generator,
) -> Tensor:
    """Run the Leimkuhler-Matthews scheme for B targets with C chains each, in unconstrained coordinates.

    With no density there is no Metropolis correction, so draws carry an error of second order in the step.

    Args:
        gradient: Maps parameters `(B, C, d)` to the gradients of the log densities.
        start: `(B, C, d)`, spread out within each target.
        domain: The targets' support.
        num_draws: Draws from each chain.
        warmup_steps: Steps in which the preconditioner adapts; they are discarded.
        thin: Steps between draws.
        rng: The source of the noise.

    Returns:
        The draws `(num_draws, B, C, d)`.
    """
    z, noise, draws = domain.unconstrain(start), standard_normal(rng, *start.shape), []
    for step in range(warmup_steps + num_draws * thin):
        theta, slope, volume = domain.constrain(z)
        force = gradient(theta) * slope + volume
        if step < warmup_steps:
            stiffness = force.mT @ force / force.shape[1]
            if step <= warmup_steps // 2:
                # Far from equilibrium the forces overstate the curvature as much as the spread understates it.
                centred = z - z.mean(1, keepdim=True)
                curvature = _geometric_mean(stiffness, inverse(centred.mT @ centred / z.shape[1]))
            else:
                # The forces alone measure the curvature within each mode, however far apart the modes are.
                curvature = curvature.lerp(stiffness, 0.1)
            factor = torch.linalg.cholesky(symmetric(inverse(curvature)))
        fresh = standard_normal(rng, *start.shape)
        drift = (STEP * force @ factor).clamp(-MAX_DRIFT, MAX_DRIFT)
        z, noise = z + (drift + (STEP / 2) ** 0.5 * (noise + fresh)) @ factor.mT, fresh
        if step >= warmup_steps and (step - warmup_steps + 1) % thin == 0:
            draws.append(domain.constrain(z)[0])
    return torch.stack(draws)


def _geometric_mean(first: Tensor, second: Tensor) -> Tensor:
    factor = torch.linalg.cholesky(symmetric(second))
    values, vectors = torch.linalg.eigh(inverse(factor) @ first @ inverse(factor).mT)
    basis = factor @ vectors
    return (basis * values.clamp(min=1e-4).sqrt()[:, None]) @ basis.mT
