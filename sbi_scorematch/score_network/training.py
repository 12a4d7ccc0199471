"""The one trainer: score matching with early stopping, then debiasing."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import draw_seed, host, one_thread, thinned
from sbi_scorematch._seeding import seeded
from sbi_scorematch.score_network.bodies import MLP, Body
from sbi_scorematch.score_network.config import TrainingConfig
from sbi_scorematch.score_network.debias import MeanRegression, fit_mean_regression
from sbi_scorematch.score_network.last_layer import solve_last_layer
from sbi_scorematch.score_network.network import CHUNK_ROWS, ScoreNetwork
from sbi_scorematch.score_network.objective import Objective
from sbi_scorematch.score_network.optimizer import OTHER_RATE, Optimizer
from sbi_scorematch.simulation.table import TrainingTable, group_means

__all__ = ["History", "train_score"]

WARM_UP = 0.05  # The share of the steps over which the learning rate rises.
VALIDATION_ROWS = 16_384
DEBIAS_ROWS = 80_000  # For each unit of effort.
CELL_ROWS = 400
MAX_CELLS = 64
CURVE_POINTS = 40
SMALL_WIDTH = 100
RESTORE_Z = 1.0  # Go back to an earlier epoch only if it is better by this many standard errors.


@dataclass
class History:
    """What one training run did.

    Attributes:
        training_loss: One value an epoch.
        validation_loss: One value an epoch.
        seconds: One value an epoch.
        epoch_steps: The step at which each epoch ended.
        curve: Pairs of a step and the mean training loss of the steps just before it.
        cut_short: Whether `max_num_epochs` ended it before the planned steps or early stopping would have.
    """

    training_loss: list[float] = field(default_factory=list)
    validation_loss: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    epoch_steps: list[int] = field(default_factory=list)
    curve: list[tuple[int, float]] = field(default_factory=list)
    cut_short: bool = False

    def add(self, step: int, training_loss: float, validation_loss: float, seconds: float) -> None:
        """Record an epoch that ended at `step`."""
        self.epoch_steps.append(step)
        self.training_loss.append(training_loss)
        self.validation_loss.append(validation_loss)
        self.seconds.append(seconds)


def train_score(
    network: ScoreNetwork,
    table: TrainingTable,
    config: TrainingConfig,
    rng: np.random.Generator,
    advance: Callable[[float], object] = lambda share: None,
) -> History:
    """Train and debias `network` in place.

    Args:
        network: The network, trained before or not.
        table: The simulations.
        config: The settings.
        rng: The source of all randomness.
        advance: Called after each step with that step's share of the planned work.
    """
    objective = Objective(network, table, config, rng)
    built_in = isinstance(network.body, MLP) and not network.body.has_embedding
    # The built-in network's operations are too small to share, and on a busy machine threads stall each other.
    small = built_in and max(cast(MLP, network.body).sizes) <= SMALL_WIDTH
    # Users' modules may draw from the global generators, for dropout. Ours leaves them to fits in other threads.
    seed = draw_seed(rng)
    generators = nullcontext() if built_in else seeded(seed, network.device)
    with generators, torch.enable_grad(), one_thread() if small else nullcontext():
        history = _descend(objective, advance, table.x[0].numel())
        if config.solve_last_layer and built_in and config.curvature_penalty == 0:
            solve_last_layer(objective)
        network.regression = (
            _debias(objective) if config.debias else MeanRegression.zero(network.dim).to(network.device)
        )
    return history


def _descend(objective: Objective, advance: Callable[[float], object], columns: int) -> History:
    body = objective.network.body
    config = objective.config
    rows = objective.training
    soap = config.optimizer == "soap"
    optimizer = _optimizer(body, soap)
    size = config.batch_size(len(rows))
    steps = config.num_steps(len(rows), objective.network.dim, columns)
    history = History()
    losses = list[Tensor]()
    best = None
    best_state = {}
    waited = 0
    while optimizer.parameters and len(losses) < steps and waited < config.stop_after_epochs:
        started = time.perf_counter()
        first = len(losses)
        # A copy to the device waits for all its work, so the rows go once an epoch and no step reads a value back.
        shuffled = torch.from_numpy(objective.rng.permutation(rows.numpy())).to(objective.network.device)
        body.train()
        for batch in shuffled[: size * min(len(rows) // size, steps - first)].split(size):
            loss = objective.loss(batch)
            if loss.requires_grad:  # A user may have frozen every weight that the score depends on.
                loss.backward()
            done = (len(losses) + 0.5) / steps
            rate = config.learning_rate * min(done / WARM_UP, (1 - done) / (1 - WARM_UP))
            optimizer.step(rate, rate * OTHER_RATE if soap else rate, config.clip_max_norm)
            losses.append(loss.detach())
            advance(1 / steps)
        body.eval()
        current = _validate(objective)
        mean = float(torch.stack(losses[first:]).mean())
        history.add(len(losses), mean, float(current.mean()), time.perf_counter() - started)
        if not current.isfinite().all():
            raise ValueError(
                "Training diverged: the loss is not finite. Lower learning_rate, and check that a custom "
                "network returns finite values."
            )
        waited += 1
        if best is None or current.mean() < best.mean():
            best = current
            best_state = copy.deepcopy(body.state_dict())
            waited = 0
    if best is not None:
        planned = replace(config, max_num_epochs=None).num_steps(len(rows), objective.network.dim, columns)
        history.cut_short = len(losses) == steps < planned
        # The last epoch has the smallest steps, so it wins unless the validation rows clearly say otherwise.
        excess = current - best
        if excess.mean() > RESTORE_Z * excess.std() / len(excess) ** 0.5:
            body.load_state_dict(best_state)
        parts = host(torch.stack(losses)).tensor_split(min(CURVE_POINTS, len(losses)))
        ends = np.cumsum([len(part) for part in parts])
        history.curve = [(int(end), float(part.mean())) for end, part in zip(ends, parts, strict=True)]
    return history


def _optimizer(body: Body, soap: bool) -> Optimizer:
    """Of all that is not frozen. Only our own layers are rotated."""
    linears = body.linears if soap and isinstance(body, MLP) else []
    layers = [(one.weight, one.bias) for one in linears if one.weight.requires_grad and one.bias.requires_grad]
    rotated = {part for layer in layers for part in layer}
    return Optimizer(layers, [part for part in body.parameters() if part.requires_grad and part not in rotated])


@torch.no_grad()
def _validate(objective: Objective) -> Tensor:
    rng = np.random.default_rng(0)  # The same slices every epoch, so that epochs compare.
    parts = thinned(objective.validation, VALIDATION_ROWS).to(objective.network.device).split(CHUNK_ROWS)
    return host(torch.cat([objective.matching(part, rng) for part in parts]))


def _debias(objective: Objective) -> MeanRegression:
    """Regress on rows that are not held out: those stay independent, to measure what error remains."""
    unseen = torch.ones_like(objective.labels, dtype=torch.bool)
    unseen[objective.held_out] = False
    rows = thinned(unseen.nonzero()[:, 0], int(DEBIAS_ROWS * max(objective.config.effort, 1)))
    with torch.no_grad():
        parts = (objective.take(part)[:3] for part in rows.to(objective.network.device).split(CHUNK_ROWS))
        body = objective.network.body
        values = torch.cat([torch.cat([u, body(u, embedded), weight[:, None]], 1) for u, embedded, weight in parts])
    labels = objective.labels[rows].unique(return_inverse=True)[1].to(values.device)
    dim = objective.network.dim
    # Where the boundary weight is small nothing held the network in check, and near a singularity of the
    # model the score is huge. Either would distort the regression everywhere, were it not weighted down.
    precision = _precision(host(values[:, :dim]), host(values[:, dim:-1]))
    values[:, -1] *= precision.float().to(values.device)
    means, sizes = group_means(values, labels)
    u, scores, weight = means.split(dim, 1)
    penalty = objective.config.debias_curvature_penalty
    return fit_mean_regression(u, scores, sizes * weight[:, 0], penalty, objective.rng)


def _precision(u: Tensor, scores: Tensor) -> Tensor:
    """Weights `(N,)` that fall below one where any component's mean square exceeds its usual size."""
    cells = [torch.arange(len(u), device="cpu")]
    while len(cells) < MAX_CELLS and len(cells[0]) >= 2 * CELL_ROWS:  # Halve each along its widest coordinate.
        cells = [half for rows in cells for half in rows[u[rows, u[rows].var(0).argmax()].argsort()].tensor_split(2)]
    squares = torch.stack([scores[rows].square().mean(0) for rows in cells]) + 1e-30
    weights = torch.empty_like(u[:, 0])
    for rows, weight in zip(cells, (squares.median(0).values / squares).amin(1).clamp(max=1), strict=True):
        weights[rows] = weight
    return weights
