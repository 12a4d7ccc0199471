"""Simulated samples and null distributions, for the checks that follow a fit."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import covariance_of, normal_draws
from sbi_scorematch.model.simulators.simulator import Simulator

__all__ = ["null_means", "pool_size", "simulate_at"]

NULL_DRAWS = 1999
MAX_RESAMPLED = 5000  # A mean of more observations than this is drawn from its normal limit.
MAX_ATTEMPTS = 50


def pool_size(num_observations: int) -> int:
    """Simulations at a null value: at 40 an observation, their noise costs a test 1% of its precision."""
    return min(max(40 * num_observations, 20_000), 400_000)


def simulate_at(simulator: Simulator, theta: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Exactly `count` observations at `theta` `(d,)`, replacing any that are excluded as invalid."""
    theta, parts, missing = simulator.prior.representable(theta[None]), [], count
    for _ in range(MAX_ATTEMPTS):
        parts.append(simulator.run(theta.expand(count, -1), rng, allow_empty=True)[1][:missing])
        missing -= len(parts[-1])
        if missing == 0:
            return torch.cat(parts)
    raise ValueError(f"The simulator returns almost no valid observations at {theta[0].tolist()}.")


def null_means(pool: Tensor, size: int, rng: np.random.Generator) -> Tensor:
    """Draws `(B, k)` of the mean of `size` fresh rows less the mean of the `pool` `(M, k)`, by resampling."""
    centred, covariance = pool - pool.mean(0), covariance_of(pool)
    if size > MAX_RESAMPLED:
        return normal_draws(rng, covariance * (1 / size + 1 / len(pool)), NULL_DRAWS)
    picks = torch.from_numpy(rng.integers(len(pool), size=(NULL_DRAWS, size)))
    means = torch.nn.functional.embedding_bag(picks, centred.float().contiguous(), mode="mean").double()
    return means + normal_draws(rng, covariance / len(pool), NULL_DRAWS)
