"""Simulate from a fitted model, for the questions that follow a fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch.fit.coordinates import Coordinates
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.simulation.simulator import Simulator

__all__ = ["pool_size", "replicate", "simulate_rows"]

MAX_ATTEMPTS = 50
POOL_COPIES, LEAST_COPIES = 40, 4  # At the former, the simulations' noise costs a test 1% of its precision.
POOL_ROWS = (20_000, 400_000)  # The least and the most.
POOL_VALUES = 1_000_000
LEAST_LONG_ROWS = 1000


def pool_size(data: Data) -> int:
    """The simulations that a test can make use of."""
    least, most = POOL_ROWS
    if data.structure:
        least = min(max(POOL_VALUES // data.x[0].numel(), LEAST_LONG_ROWS), least)
    return min(max(POOL_COPIES * len(data), least), most)


def replicate(
    data: Data, coordinates: Coordinates, theta: Tensor, count: int, simulator: Simulator, rng: np.random.Generator
) -> Tensor:
    """`count` observations at the estimates `theta`. Under a design they are whole copies of it, and at least four."""
    design = data.design
    if design is None:
        return simulate_rows(simulator, theta.expand(count, -1), lambda rows: None, rng)
    copies = max(count // len(data), LEAST_COPIES)
    patterns = design.patterns.repeat(copies)
    free = design.domain.clamp(coordinates.draw_parameters(theta.expand(copies, -1), rng))
    points = design.complete(free[:, design.patterns].flatten(0, 1))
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
    missing = torch.arange(len(theta), device="cpu")
    parts: list[Tensor] = []
    numbers: list[Tensor] = []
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
