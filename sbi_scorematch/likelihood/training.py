"""Train the network by maximum likelihood, for as long as held-out simulations gain from it."""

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

MAX_VALUES = 4_000_000
HELD_OUT = 7  # One row in so many,
HELD_OUT_VALUES = 16_384  # of which so many values are checked.
MAX_DISTANCE = 4.5  # In deviations of the network's inputs. Rows from further away are left out.
BATCH = (128, 1024)  # The least and the most values in a step.
RATE = 0.01
WARM_UP = 10  # In steps.
MAX_NORM = 2.0
EPOCH = 2.0  # Its steps, over the cube root of the number of values.
GROWTH = 0.25  # An epoch is at least this share of all before it.
MAX_EPOCHS = 8  # After the steps of so many, none counts as a gain.
STALLS = 3  # Training ends after so many epochs without a clear gain.
SLOWING = 0.3  # Each of them multiplies the rate by this.
CLEAR_T = 2.0  # A clear gain has so many standard errors,
LEAST_GAIN = 0.003  # and is so large for a whole observation.


class _Examples:
    """The values of a table on the network's device, from which batches take each place by its `chances`."""

    def __init__(self, likelihood: LearnedLikelihood, table: Table, conditions: Tensor, chances: np.ndarray) -> None:
        shared = torch.cat([likelihood.coordinates(table.theta)[0], likelihood.described(conditions)], 1).float()
        self.shared = shared.to(likelihood.device)
        self.z = likelihood.outcomes(table.x).to(likelihood.device)
        self.deviations = likelihood.outcomes.dequantisation(table.x).to(likelihood.device)
        self.extended = likelihood.layout.extended(self.z)
        self.chances = chances
        positions, neighbours = likelihood.tables
        self.positions = positions.T.contiguous()
        self.neighbours = neighbours.T.contiguous()

    def batch(self, picks: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs `(I, B)` and the dequantised values with the numbers `picks` `(B,)`."""
        rows = picks // self.z.shape[1]
        places = picks % self.z.shape[1]
        seen = self.extended[rows[:, None], self.neighbours.index_select(0, places)]
        inputs = torch.cat([self.shared.index_select(0, rows), self.positions.index_select(0, places), seen], 1)
        return inputs.T, self.z[rows, places] + self.deviations[rows, places] * noise

    def draw(self, rng: np.random.Generator, *shape: int) -> tuple[Tensor, Tensor]:
        """Random numbers of values, and their noise."""
        rows = torch.from_numpy(rng.integers(len(self.z), size=shape))
        places = torch.from_numpy(rng.choice(len(self.chances), size=shape, p=self.chances))
        picks = rows * len(self.chances) + places
        return picks.to(self.z.device), standard_normal(rng, *shape).float().to(self.z.device)


class _Descent:
    """Stochastic gradient descent on a copy of the `layers`. It counts its `steps`."""

    def __init__(self, layers: tuple[Tensor, ...], examples: _Examples, rng: np.random.Generator) -> None:
        self.steps = 0
        self._layers = tuple(layer.clone() for layer in layers)
        self._optimizer = Optimizer([*self._layers], [])
        self._examples = examples
        self._size = min(max(int(4 * examples.z.numel() ** 0.5), BATCH[0]), BATCH[1])
        self._rng = rng

    def run(self, steps: int, rate: float) -> tuple[tuple[Tensor, ...], float]:
        """Take so many `steps`. Returns the weights' means over them, which favour the later, and the mean loss."""
        means = tuple(torch.zeros_like(layer) for layer in self._layers)
        loss = self._layers[0].new_zeros(())
        picks, noise = self._examples.draw(self._rng, steps, self._size)
        for step in range(steps):
            mixture = Mixture(self._layers, *self._examples.batch(picks[step], noise[step]))
            for layer, gradient in zip(self._layers, mixture.weight_gradients(), strict=True):
                layer.grad = gradient.div_(-self._size)
            self.steps += 1
            warm_rate = rate * min(self.steps / WARM_UP, 1)
            self._optimizer.step(warm_rate, warm_rate, MAX_NORM)
            loss -= mixture.log_density.mean()
            for mean, layer in zip(means, self._layers, strict=True):
                mean.lerp_(layer, 3 / (step + 3))
        return means, float(loss) / steps


def train_likelihood(
    likelihood: LearnedLikelihood, table: Table, conditions: Tensor, rng: np.random.Generator, patience: int = 0
) -> tuple[LearnedLikelihood, History]:
    """Go on from `likelihood` with the rows of `table` that are in its focus, made under `conditions` `(N, q)`.

    The weights that count are the means over an epoch, which have little of the optimiser's noise. With
    `patience`, so many more epochs may pass without a gain.
    """
    width = table.x[0].numel()
    rows = (likelihood.coordinates(table.theta)[0].abs().amax(1) < MAX_DISTANCE).nonzero()[:, 0]
    rows = rows[-max(MAX_VALUES // width, 200) :]
    held = rows % HELD_OUT == 1  # The same rows in every round, so that none has been trained on.
    chances = _chances(likelihood, table, conditions, rows[-max(HELD_OUT_VALUES // width, 30) :])
    training = _Examples(likelihood, table.take(rows[~held]), conditions[rows[~held]], chances)
    held_out = _Examples(likelihood, table.take(rows[held]), conditions[rows[held]], chances)
    check = held_out.batch(*held_out.draw(rng, min(2 * held_out.z.numel(), HELD_OUT_VALUES)))
    epoch = int(EPOCH * training.z.numel() ** (1 / 3))

    descent = _Descent(likelihood.layers, training, rng)
    history = History()
    best = host(Mixture(likelihood.layers, *check).log_density)
    stalls = -patience
    with one_thread():
        while stalls < STALLS:
            started = time.perf_counter()
            steps = max(epoch, int(GROWTH * descent.steps))
            layers, loss = descent.run(steps, RATE * SLOWING ** max(stalls, 0))
            values = host(Mixture(layers, *check).log_density)
            history.add(descent.steps, loss, -float(values.mean()), time.perf_counter() - started)

            gains = values - best
            if gains.mean() > 0:
                likelihood = replace(likelihood, layers=layers)
                best = values
            clear = gains.mean() > max(CLEAR_T * gains.std() / len(gains) ** 0.5, LEAST_GAIN / width)
            if descent.steps > MAX_EPOCHS * epoch:
                stalls = max(stalls, 0) + 1
            elif not clear:
                stalls += 1
    return likelihood, replace(history, curve=list(zip(history.epoch_steps, history.training_loss, strict=True)))


def _chances(likelihood: LearnedLikelihood, table: Table, conditions: Tensor, rows: Tensor) -> np.ndarray:
    """How often `(V,)` to train on each place: more where the parameters act, as on a small spot in an image."""
    scores = likelihood.scores(table.theta[rows], table.x[rows], conditions[rows])
    scores *= likelihood.spread[: likelihood.domain.dim]
    weights = scores.square().mean((0, 2)).nan_to_num(0.0, 0.0).numpy() + 1e-30
    weights += weights.mean() / 2
    return weights / weights.sum()
