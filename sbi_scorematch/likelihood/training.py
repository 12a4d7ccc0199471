"""Train a surface by maximum likelihood, for as long as held-out simulations gain from it."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import host, one_thread, standard_normal
from sbi_scorematch.likelihood.mixture import Mixture
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.score_network.optimizer import Optimizer
from sbi_scorematch.score_network.training import History
from sbi_scorematch.simulation.table import Table

__all__ = ["train_likelihood"]

MAX_VALUES, HELD_OUT_VALUES = 4_000_000, 16_384
HELD_OUT = 7  # One row in so many.
MAX_DISTANCE = 4.5  # In deviations of the surface's inputs. Rows from further away are left out.
BATCH = (128, 1024)  # The least and the most values in a step.
RATE, WARM_UP, MAX_NORM = 0.01, 10, 2.0
EPOCH = 2.0  # Its steps, over the cube root of the number of values.
GROWTH, MAX_EPOCHS = 0.25, 8  # An epoch is at least this share of those before; after so many, none counts as a gain.
STALLS, SLOWING = 3, 0.3  # Training ends after so many epochs without a clear gain. Each multiplies the rate by this.
CLEAR_T, LEAST_GAIN = 2.0, 0.003  # A clear gain has so many standard errors, and is so large for a whole observation.


class _Examples:
    """The values of a table on the surface's device, from which batches take each place by its `chances`."""

    def __init__(self, likelihood: LearnedLikelihood, table: Table, conditions: Tensor, chances: np.ndarray) -> None:
        shared = torch.cat([likelihood.coordinates(table.theta)[0], likelihood.described(conditions)], 1).float()
        parts = shared, likelihood.outcomes(table.x), likelihood.outcomes.blur(table.x)
        self.shared, self.z, self.blur = (part.to(likelihood.device) for part in parts)
        self.chances, self.extended = chances, likelihood.layout.extended(self.z)
        self.positions, self.neighbours = (part.T.contiguous() for part in likelihood.tables)

    def batch(self, picks: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs `(I, B)` and the blurred values with the numbers `picks` `(B,)`."""
        rows, places = picks // self.z.shape[1], picks % self.z.shape[1]
        seen = self.extended[rows[:, None], self.neighbours.index_select(0, places)]
        inputs = torch.cat([self.shared.index_select(0, rows), self.positions.index_select(0, places), seen], 1)
        return inputs.T, self.z[rows, places] + self.blur[rows, places] * noise

    def draw(self, rng: np.random.Generator, *shape: int) -> tuple[Tensor, Tensor]:
        """Random numbers of values, and their noise."""
        rows = torch.from_numpy(rng.integers(len(self.z), size=shape))
        places = torch.from_numpy(rng.choice(len(self.chances), size=shape, p=self.chances))
        picks = rows * len(self.chances) + places
        return picks.to(self.z.device), standard_normal(rng, *shape).float().to(self.z.device)


def train_likelihood(
    likelihood: LearnedLikelihood, table: Table, conditions: Tensor, rng: np.random.Generator, patience: int = 0
) -> tuple[LearnedLikelihood, History]:
    """Go on from `surface` with the rows of `table` that are in its focus, made under `conditions` `(N, q)`.

    The weights that count are the means over an epoch, which have little of the optimiser's noise. With
    `patience`, so many more epochs may pass without a gain.
    """
    width = table.x[0].numel()
    rows = (likelihood.coordinates(table.theta)[0].abs().amax(1) < MAX_DISTANCE).nonzero()[:, 0]
    rows = rows[-max(MAX_VALUES // width, 200) :]
    held = rows % HELD_OUT == 1  # The same rows in every round, so that none has been trained on.
    chances = _chances(likelihood, table, conditions, rows[-max(HELD_OUT_VALUES // width, 30) :])
    training, held_out = (
        _Examples(likelihood, table.take(part), conditions[part], chances) for part in (rows[~held], rows[held])
    )
    check = held_out.batch(*held_out.draw(rng, min(2 * held_out.z.numel(), HELD_OUT_VALUES)))
    size = min(max(int(4 * training.z.numel() ** 0.5), BATCH[0]), BATCH[1])
    epoch = int(EPOCH * training.z.numel() ** (1 / 3))

    layers = tuple(layer.clone() for layer in likelihood.layers)
    optimizer, history, done, stalls = Optimizer([*layers], []), History(), 0, -patience
    best = host(Mixture(layers, *check).log_density)
    with one_thread():
        while stalls < STALLS:
            started, steps = time.perf_counter(), max(epoch, int(GROWTH * done))
            means, total = tuple(torch.zeros_like(layer) for layer in layers), layers[0].new_zeros(())
            for step, draws in enumerate(zip(*training.draw(rng, steps, size), strict=True)):
                mixture = Mixture(layers, *training.batch(*draws))
                for layer, gradient in zip(layers, mixture.weight_gradients(), strict=True):
                    layer.grad = gradient.div_(-size)
                rate = RATE * SLOWING ** max(stalls, 0) * min((done := done + 1) / WARM_UP, 1)
                optimizer.step(rate, rate, MAX_NORM)
                total -= mixture.log_density.mean()
                for mean, layer in zip(means, layers, strict=True):
                    mean.lerp_(layer, 3 / (step + 3))
            values = host(Mixture(means, *check).log_density)
            history.add(done, float(total) / steps, -float(values.mean()), time.perf_counter() - started)
            gains = values - best
            if gains.mean() > 0:
                likelihood, best = replace(likelihood, layers=means), values
            clear = gains.mean() > max(CLEAR_T * gains.std() / len(gains) ** 0.5, LEAST_GAIN / width)
            stalls = max(stalls + 1, 1) if done > MAX_EPOCHS * epoch else stalls + (not clear)
    return likelihood, replace(history, curve=list(zip(history.epoch_steps, history.training_loss, strict=True)))


def _chances(likelihood: LearnedLikelihood, table: Table, conditions: Tensor, rows: Tensor) -> np.ndarray:
    """How often `(V,)` to train on each place: more where the parameters act, as on a small spot in an image."""
    scores = (
        likelihood.scores(table.theta[rows], table.x[rows], conditions[rows])
        * likelihood.spread[: likelihood.domain.dim]
    )
    weights = scores.square().mean((0, 2)).nan_to_num(0.0, 0.0).numpy() + 1e-30
    weights += weights.mean() / 2
    return weights / weights.sum()
