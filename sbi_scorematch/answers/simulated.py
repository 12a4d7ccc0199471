"""Simulated samples and null distributions, for the checks that follow a fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import covariance_of, normal_draws
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.simulation.simulator import Simulator

__all__ = ["null_means", "pool_size", "simulate_like", "simulate_rows"]

NULL_DRAWS = 1999
MAX_RESAMPLED = 5000  # A mean of more observations than this is drawn from its normal limit.
MAX_ATTEMPTS = 50
POOL_VALUES = 1_000_000


def pool_size(data: Data) -> int:
    """Simulations at a null value: at 40 an observation, their noise costs a test 1% of its precision."""
    least = min(max(POOL_VALUES // data.x[0].numel(), 1000), 20_000) if data.structure else 20_000
    rows = min(max(40 * len(data), least), 400_000)
    return rows if data.design is None else max(rows // len(data), 4) * len(data)


def simulate_like(data: Data, simulator: Simulator, theta: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """`count` observations at the estimate-like `theta`. Under a design they are whole copies of it, in order."""
    design = data.design
    if design is None:
        return simulate_rows(simulator, theta.expand(count, -1), lambda rows: None, rng)
    patterns = design.patterns.repeat(count // len(data))
    points = design.complete(design.domain.clamp(design.mapping.parameters(theta)))[patterns]
    x = simulate_rows(simulator, points, lambda rows: design.conditions(patterns[rows]), rng, design.free)
    return design.with_gaps(x.reshape(-1, *data.x.shape[1:]), patterns)


def simulate_rows(
    simulator: Simulator,
    theta: Tensor,
    covariates: Callable[[Tensor], Any],
    rng: np.random.Generator,
    free: list[int] | slice = slice(None),
) -> Tensor:
    """One observation for each row of `theta` `(N, d)`, replacing any that are excluded as invalid.

    `covariates` gives those of the rows with given numbers. Only the `free` parameters are kept off their bounds.
    """
    theta = theta.clone()
    theta[:, free] = simulator.prior.representable(theta)[:, free]
    missing, parts, numbers = torch.arange(len(theta), device="cpu"), list[Tensor](), list[Tensor]()
    for attempt in range(MAX_ATTEMPTS):
        rows = missing.repeat(min(2**attempt, max(len(theta) // len(missing), 1)))

        def keep(points: Tensor, x: Tensor, valid: Tensor, *call: Any, rows: Tensor = rows) -> None:
            parts.append(x)
            numbers.append(rows[valid])

        simulator.run(theta[rows], rng, keep, allow_empty=True, covariates=covariates(rows))
        done, firsts = np.unique(torch.cat([missing[:0], *numbers]).numpy(), return_index=True)
        if len(done) == len(theta):
            return torch.cat(parts)[firsts] if attempt else torch.cat(parts)
        missing = missing[~torch.isin(missing, torch.from_numpy(done))]
    raise ValueError(f"The simulator returns almost no valid observations at {theta[missing[0]].tolist()}.")


def null_means(pool: Tensor, data: Data, rng: np.random.Generator) -> Tensor:
    """Draws `(B, k)` of the mean over a fresh data set less the mean of the `pool` `(M, k)`, by resampling.

    Under a design, each row is drawn from its own copies.
    """
    size = len(data)
    if data.design is None:
        centred = pool - pool.mean(0)
    else:
        copies = pool.unflatten(0, (-1, size))
        centred = ((copies - copies.mean(0)) * (len(copies) / (len(copies) - 1)) ** 0.5).flatten(0, 1)
    covariance = covariance_of(centred)
    if size > MAX_RESAMPLED:
        return normal_draws(rng, covariance * (1 / size + 1 / len(pool)), NULL_DRAWS)
    if data.design is None:
        picks = rng.integers(len(pool), size=(NULL_DRAWS, size))
    else:
        picks = rng.integers(len(pool) // size, size=(NULL_DRAWS, size)) * size + np.arange(size)
    means = torch.nn.functional.embedding_bag(torch.from_numpy(picks), centred.float().contiguous(), mode="mean")
    return means.double() + normal_draws(rng, covariance / len(pool), NULL_DRAWS)
