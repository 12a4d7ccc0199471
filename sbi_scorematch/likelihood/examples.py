"""Batches to train the network on: single values, or stretches of series for one that has a memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import host, standard_normal
from sbi_scorematch.likelihood.memory import STATE, State
from sbi_scorematch.likelihood.mixture import Mixture
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.simulation.table import Table

__all__ = ["Examples", "Stretches", "Values"]

BATCH = (128, 1024)  # The least and the most values in a step.
STRETCH = 32  # In steps. The state carries on to the next stretch, but its gradient does not.
LEAST_SERIES = 16  # In a batch.


class Batch(NamedTuple):
    """The `inputs` `(I, B)` and the dequantised values `z` `(B,)`. Any memory's `states` follow the `first` inputs."""

    inputs: Tensor
    z: Tensor
    states: Tensor | None = None
    first: int = 0

    def backward(self, mixture: Mixture) -> None:
        """Pass the gradient of the mean loss on to the memory."""
        if self.states is not None:
            gradient = mixture.input_gradient(self.first + STATE)[self.first :].T
            self.states.backward(gradient.reshape(*self.states.shape[:2], -1, STATE).sum(2) / -len(self.z))


class Examples:
    """The simulations of a `table`, made under these `conditions`, on the network's device."""

    def __init__(self, likelihood: LearnedLikelihood, table: Table, conditions: Tensor) -> None:
        self.reading = likelihood.reading(likelihood.coordinates(table.theta)[0], table.x, conditions)
        self.deviations = likelihood.outcomes.dequantisation(table.x).to(likelihood.device)
        self.size = min(max(int(4 * self.deviations.numel() ** 0.5), BATCH[0]), BATCH[1])

    def batches(self, likelihood: LearnedLikelihood, count: int, rng: np.random.Generator) -> Iterator[Batch]:
        """So many, each for the `likelihood` as it then stands."""
        raise NotImplementedError

    def check(self, values: int, rng: np.random.Generator) -> Callable[[LearnedLikelihood], Tensor]:
        """Gives any likelihood's log densities of the same sample of about so many `values`."""
        raise NotImplementedError

    def _noise(self, rng: np.random.Generator, *shape: int) -> Tensor:
        return standard_normal(rng, *shape).float().to(self.deviations.device)


class Values(Examples):
    """Batches take each place of an observation by its `chances`."""

    def __init__(self, likelihood: LearnedLikelihood, table: Table, conditions: Tensor, chances: np.ndarray) -> None:
        super().__init__(likelihood, table, conditions)
        self.chances = chances
        self.positions, self.neighbours = (part.T.contiguous() for part in likelihood.tables)

    def batches(self, likelihood: LearnedLikelihood, count: int, rng: np.random.Generator) -> Iterator[Batch]:
        """As `Examples.batches`."""
        return map(self._batch, *self._draw(rng, count, self.size))

    def check(self, values: int, rng: np.random.Generator) -> Callable[[LearnedLikelihood], Tensor]:
        """As `Examples.check`."""
        batch = self._batch(*self._draw(rng, min(2 * self.deviations.numel(), values)))
        return lambda likelihood: host(Mixture(likelihood.layers, batch.inputs, batch.z).log_density)

    def _draw(self, rng: np.random.Generator, *shape: int) -> tuple[Tensor, Tensor, Tensor]:
        """Random rows and places, and their noise."""
        rows = torch.from_numpy(rng.integers(len(self.deviations), size=shape))
        places = torch.from_numpy(rng.choice(len(self.chances), size=shape, p=self.chances))
        return rows.to(self.deviations.device), places.to(self.deviations.device), self._noise(rng, *shape)

    def _batch(self, rows: Tensor, places: Tensor, noise: Tensor) -> Batch:
        shared, z, extended, _ = self.reading
        seen = extended[rows[:, None], self.neighbours.index_select(0, places)]
        inputs = torch.cat([shared.index_select(0, rows), self.positions.index_select(0, places), seen], 1)
        return Batch(inputs.T, z[rows, places] + self.deviations[rows, places] * noise)


class Stretches(Examples):
    """Successive batches follow some series from their starts to their ends."""

    def batches(self, likelihood: LearnedLikelihood, count: int, rng: np.random.Generator) -> Iterator[Batch]:
        """As `Examples.batches`."""
        length = likelihood.layout.shape[0]
        stretches = min(-(-length // STRETCH), count)
        size = max(self.size * stretches // self.deviations.shape[1], LEAST_SERIES)
        for _ in range(count // stretches):
            rows = torch.from_numpy(rng.integers(len(self.deviations), size=size)).to(likelihood.device)
            yield from self._along(likelihood, rows, self._noise(rng, size, self.deviations.shape[1]), stretches)

    def check(self, values: int, rng: np.random.Generator) -> Callable[[LearnedLikelihood], Tensor]:
        """As `Examples.check`."""
        total, width = self.deviations.shape
        rows = torch.from_numpy(rng.permutation(total)[: max(values // width, 2 * LEAST_SERIES)])
        noise = self._noise(rng, len(rows), width)

        def log_densities(likelihood: LearnedLikelihood) -> Tensor:
            (batch,) = self._along(likelihood, rows.to(likelihood.device), noise, 1)
            return host(Mixture(likelihood.layers, batch.inputs, batch.z).log_density)

        return log_densities

    def _along(self, likelihood: LearnedLikelihood, rows: Tensor, noise: Tensor, stretches: int) -> Iterator[Batch]:
        assert likelihood.memory is not None
        reading = self.reading.take(rows)
        z = reading.z + self.deviations[rows] * noise
        steps = likelihood.steps(reading)
        channels = likelihood.layout.channels
        state: State | None = None
        for own in np.array_split(np.arange(steps.shape[1]), stretches):
            times = slice(own[0], own[-1] + 1)
            places = slice(channels * times.start, channels * times.stop)
            states, (hidden, cell) = likelihood.memory(reading.shared[:, likelihood.logits], steps[:, times], state)
            inputs = likelihood.inputs(reading, torch.cat([states.detach(), reading.covariates[:, times]], 2), places)
            yield Batch(inputs, z[:, places].flatten(), states, reading.shared.shape[1])
            state = hidden.detach(), cell.detach()
