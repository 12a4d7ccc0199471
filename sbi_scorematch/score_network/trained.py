"""A trained network, with what is known about where it can be trusted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import thinned
from sbi_scorematch.score_network.config import TrainingConfig
from sbi_scorematch.score_network.network import ScoreNetwork
from sbi_scorematch.score_network.training import History, train_score
from sbi_scorematch.simulation.table import TrainingTable

__all__ = ["USEFUL_ROWS", "TrainedScore", "train"]

USEFUL_ROWS = 2000  # Trained on fewer, as in a small fit, a network is mostly noise.
TAIL = 1e-3  # The share of the parameters, on each side, that is too sparse to count as trained on.
MARGIN = 0.15  # In proposal deviations; lets a uniform proposal's region reach its bounds.


@dataclass(frozen=True)
class TrainedScore:
    """The outcome of training.

    Attributes:
        network: The trained and debiased score.
        low: The lower edges of the training table's whitened parameters, `(d,)`.
        high: Their upper edges, `(d,)`.
        radius: Their largest norm.
        rows: The training table's length.
        history: The training curves.
    """

    network: ScoreNetwork
    low: Tensor
    high: Tensor
    radius: float
    rows: int
    history: History

    def covers(self, theta: Tensor) -> Tensor:
        """Tell which of `theta` `(..., d)` lie in the region that was trained on."""
        u = self.network.whitener(theta)
        return ((u >= self.low) & (u <= self.high)).all(-1) & (u.norm(dim=-1) <= self.radius)


def train(
    network: ScoreNetwork,
    table: TrainingTable,
    config: TrainingConfig,
    rng: np.random.Generator,
    advance: Callable[[float], object] = lambda share: None,
) -> TrainedScore:
    """Train `network` on `table` in place; the other arguments are those of `train_score`."""
    history = train_score(network, table, config, rng, advance)
    u = network.whitener(thinned(table.theta, 20_000))
    low, high = torch.quantile(u, u.new_tensor([TAIL, 1 - TAIL]), dim=0)
    radius = float(u.norm(dim=1).max()) + MARGIN
    return TrainedScore(network, low - MARGIN, high + MARGIN, radius, len(table), history)
