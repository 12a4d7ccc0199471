"""Train the network by maximum likelihood, for as long as held-out simulations gain from it."""

from __future__ import annotations

import copy
import time
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import one_thread
from sbi_scorematch.likelihood.examples import Examples, Stretches, Values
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


class _Descent:
    """Stochastic gradient descent on a copy of a `likelihood`'s weights. It counts its `steps`."""

    def __init__(self, likelihood: LearnedLikelihood, examples: Examples, rng: np.random.Generator) -> None:
        self.steps = 0
        self._likelihood = _copy(likelihood)
        self._optimizer = Optimizer([(weight.requires_grad_(),) for weight in _weights(self._likelihood)])
        self._examples = examples
        self._rng = rng

    def run(self, steps: int, rate: float) -> tuple[LearnedLikelihood, float]:
        """Take so many `steps`. Returns the weights' means over them, which favour the later, and the mean loss."""
        likelihood = self._likelihood
        layers = tuple(layer.detach() for layer in likelihood.layers)
        means = _copy(likelihood)
        loss = layers[0].new_zeros(())
        for step, batch in enumerate(self._examples.batches(likelihood, steps, self._rng)):
            mixture = Mixture(layers, batch.inputs, batch.z)
            for layer, gradient in zip(likelihood.layers, mixture.weight_gradients(), strict=True):
                layer.grad = gradient.div_(-len(batch.z))
            batch.backward(mixture)
            self.steps += 1
            warm_rate = rate * min(self.steps / WARM_UP, 1)
            self._optimizer.step(warm_rate, warm_rate, MAX_NORM)
            loss -= mixture.log_density.mean()
            for mean, weight in zip(_weights(means), _weights(likelihood), strict=True):
                mean.lerp_(weight.detach(), 3 / (step + 3))
        return means, float(loss) / (step + 1)


def _weights(likelihood: LearnedLikelihood) -> list[Tensor]:
    return [*likelihood.layers, *(likelihood.memory.parameters() if likelihood.memory else ())]


def _copy(likelihood: LearnedLikelihood) -> LearnedLikelihood:
    memory = likelihood.memory and copy.deepcopy(likelihood.memory).requires_grad_(False)
    return replace(likelihood, layers=tuple(layer.detach().clone() for layer in likelihood.layers), memory=memory)


def train_likelihood(
    likelihood: LearnedLikelihood, table: Table, conditions: Tensor, rng: np.random.Generator, patience: int = 0
) -> tuple[LearnedLikelihood, History]:
    """Go on from `likelihood` with the rows of `table` that are in its focus, made under `conditions` `(N, ...)`.

    The weights that count are the means over an epoch, which have little of the optimiser's noise. With
    `patience`, so many more epochs may pass without a gain.
    """
    width = table.x[0].numel()
    rows = (likelihood.coordinates(table.theta)[0].abs().amax(1) < MAX_DISTANCE).nonzero()[:, 0]
    rows = rows[-max(MAX_VALUES // width, 200) :]
    held = rows % HELD_OUT == 1  # The same rows in every round, so that none has been trained on.
    training: Examples
    held_out: Examples
    parts = [(table.take(own), conditions[own]) for own in (rows[~held], rows[held])]
    if likelihood.memory is None:
        chances = _chances(likelihood, table, conditions, rows[-max(HELD_OUT_VALUES // width, 30) :])
        training, held_out = (Values(likelihood, *part, chances) for part in parts)
    else:
        training, held_out = (Stretches(likelihood, *part) for part in parts)
    check = held_out.check(HELD_OUT_VALUES, rng)
    epoch = int(EPOCH * (len(parts[0][0]) * width) ** (1 / 3))

    descent = _Descent(likelihood, training, rng)
    history = History()
    best = check(likelihood)
    stalls = -patience
    with one_thread(), torch.enable_grad():
        while stalls < STALLS:
            started = time.perf_counter()
            steps = max(epoch, int(GROWTH * descent.steps))
            trained, loss = descent.run(steps, RATE * SLOWING ** max(stalls, 0))
            values = check(trained)
            history.add(descent.steps, loss, -float(values.mean()), time.perf_counter() - started)

            gains = values - best
            if gains.mean() > 0:
                likelihood = trained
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
