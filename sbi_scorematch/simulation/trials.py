"""The calls of one probe: seeded, counted against its allowance, and reduced to what the checks compare."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from sbi_scorematch._common import draw_seed
from sbi_scorematch._seeding import fingerprints, global_generators, seeded
from sbi_scorematch._signatures import Covariates, take_rows
from sbi_scorematch.inputs.columns import Columns
from sbi_scorematch.simulation.calling import Convention, UserFunction
from sbi_scorematch.simulation.quasi_random import SuppliedNoise

__all__ = ["MAX_PROBE_SIMULATIONS", "Points", "Trial", "Trials"]

MAX_PROBE_SIMULATIONS = 100


@dataclass(frozen=True)
class Points:
    """Where to simulate: parameters `(B, d)`, and their covariates if the simulator takes any."""

    theta: np.ndarray
    covariates: Covariates = None

    def __len__(self) -> int:
        return len(self.theta)

    def take(self, rows: slice | np.ndarray) -> Points:
        """Some of the rows."""
        return Points(self.theta[rows], take_rows(self.covariates, rows))


@dataclass(frozen=True)
class Trial:
    """One call.

    Attributes:
        x: The output `(B, p)`, with NaN and inf set to zero.
        valid: Which rows had neither.
        event_shape: The shape of one observation.
        seed: Its seed.
        before: The states of the generators before it, torch's first and NumPy's second.
        after: Their states after it.
        converted: Whether NumPy warned that it was handed a tensor.
        dtype: The precision of the output.
    """

    x: np.ndarray
    valid: np.ndarray
    event_shape: tuple[int, ...]
    seed: int
    before: tuple[bytes, ...]
    after: tuple[bytes, ...]
    converted: bool
    dtype: np.dtype


class Trials:
    """Makes a probe's calls.

    Attributes:
        function: The simulator.
        rng: The source of seeds and nudges.
        columns: The names and labels seen so far.
    """

    def __init__(self, function: Callable[..., Any], rng: np.random.Generator, count: Callable[[int], None]) -> None:
        self.function = UserFunction(function)
        self.rng = rng
        self.columns = Columns()
        self._count = count
        self._used = 0

    def affords(self, num_rows: int) -> bool:
        """Tell whether so many more simulations are within the allowance."""
        return self._used + num_rows <= MAX_PROBE_SIMULATIONS

    def __call__(
        self,
        convention: Convention,
        points: Points,
        seed: int | None = None,
        noise: SuppliedNoise | None = None,
    ) -> Trial:
        """Simulate at `points`, with a new seed unless one is given. The simulator's warnings are not shown."""
        function = self.function
        seed = draw_seed(self.rng) if seed is None else seed
        generators = [*global_generators().values(), *function.generators]
        had_cuda = torch.cuda.is_initialized()
        self._count(len(points))
        self._used += len(points)
        # In this order, because the filters of warnings are shared between threads too.
        with seeded(seed, convention.device, function.generators), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            before = fingerprints(generators)
            output = convention.call(function.function, points.theta, seed, points.covariates, noise)
            after = fingerprints(generators)
        if torch.cuda.is_initialized() and not had_cuda:  # the call made generators that were not there to seed
            return self(convention, points, seed, noise)
        x, self.columns = convention.read(output, len(points), self.columns)
        flat = x.reshape(len(x), -1).astype(np.float64)
        finite = np.isfinite(flat)
        converted = any("__array" in str(warning.message) for warning in caught)
        values = np.where(finite, flat, 0.0)
        valid = np.all(finite, axis=1)
        return Trial(values, valid, x.shape[1:], seed, before, after, converted, x.dtype)
