"""A training table laid out on the device, and the loss of any of its rows."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch.score_network.config import TrainingConfig
from sbi_scorematch.score_network.losses import boundary_weight, curvature_penalty, score_matching_loss
from sbi_scorematch.score_network.network import CHUNK_ROWS, ScoreNetwork
from sbi_scorematch.score_network.validity_edge import edge_taper
from sbi_scorematch.simulation.table import TrainingTable, group_labels

__all__ = ["Objective"]

RAMP = 0.2  # In proposal deviations. A steeper weight adds noise; a gentler one wastes rows near the edge.
MIN_DISTINCT = 20
MAX_PENALTY_GROUP = 32  # Rows of one group in one step's curvature penalty.


class Objective:
    """The split of a table into training and held-out rows, and the losses on them.

    Rows that share a parameter stay on one side of the split.

    Attributes:
        labels: Each row's group, `(N,)`, on the CPU like all the row numbers here.
        training: The rows of the score-matching term.
        validation: The held-out rows of that term.
        held_out: All held-out rows.
    """

    def __init__(
        self, network: ScoreNetwork, table: TrainingTable, config: TrainingConfig, rng: np.random.Generator
    ) -> None:
        self.network = network
        self.config = config
        self.rng = rng
        self.labels = group_labels(table.theta)
        sizes = torch.bincount(self.labels)
        if len(sizes) < max(MIN_DISTINCT, 4 * network.dim):
            raise ValueError(
                f"The simulations hold only {len(sizes)} distinct parameter values, too few to learn from. "
                "Draw thousands from the prior; if it is narrow for its location, define it in float64."
            )
        held = torch.zeros_like(sizes, dtype=torch.bool)
        count = min(max(round(config.validation_fraction * len(sizes)), network.dim + 2), len(sizes) - 2)
        self._order = self.labels.argsort(stable=True)
        starts = sizes.cumsum(0) - sizes
        held[_lottery(table.theta.index_select(0, self._order[starts]), count)] = True

        place = torch.empty_like(self.labels)
        place[self._order] = torch.arange(len(place), device="cpu") - starts[self.labels[self._order]]
        matched = (sizes[self.labels] == 1) | (place < config.rows_per_group)
        if int(matched.sum()) < len(sizes) // 2:
            matched |= place == 0
        self.held_out = held[self.labels].nonzero()[:, 0]
        self.training = (matched & ~held[self.labels]).nonzero()[:, 0]
        self.validation = (matched & held[self.labels]).nonzero()[:, 0]
        shared = (sizes > 1) & ~held
        self._starts = starts[shared]
        self._sizes = sizes[shared]

        self._inputs = (network.whiten(table.theta), network.standardize(table.x))
        weight, drift = _weights_and_drifts(table, network.whitener.factor, config.boundary_weight)
        self._weight = weight.float().to(network.device)
        self._drift = drift.float().to(network.device)

    def take(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The whitened parameters, embedded observations, weights and drifts of `rows`."""
        rows = rows.to(self.network.device)
        u, x, weight, drift = (part.index_select(0, rows) for part in (*self._inputs, self._weight, self._drift))
        return u, self.network.body.embedding(x), weight, drift

    def matching(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        """The score-matching loss of each of `rows`; `rng` draws the directions of a sliced trace."""
        u, embedded, weight, drift = self.take(rows)
        if self.config.trace == "exact":
            score, divergence = self.network.body.with_divergence(u, embedded)
        else:
            signs = torch.from_numpy(2 * rng.integers(2, size=(1, *u.shape)) - 1).to(u)
            score, derivative = self.network.body.with_tangents(u, embedded, signs)
            divergence = (derivative * signs).sum((0, 2))
        return score_matching_loss(score, divergence, weight, drift)

    def loss(self, rows: Tensor) -> Tensor:
        """That of one step: score matching on `rows`, and the curvature penalty on as many others."""
        loss = self.matching(rows, self.rng).mean()
        if self.config.curvature_penalty > 0 and len(self._sizes) > 0:
            loss = loss + self.config.curvature_penalty * self._curvature(len(rows))
        return loss

    def _curvature(self, budget: int) -> Tensor:
        size = min(int(self._sizes.median()), MAX_PENALTY_GROUP)
        usable = (self._sizes >= size).nonzero()[:, 0]
        groups = usable[self.rng.integers(len(usable), size=max(budget // size, 1))]
        first = torch.from_numpy(self.rng.integers(self._sizes[groups].numpy()))
        places = (first[:, None] + torch.arange(size, device="cpu")) % self._sizes[groups, None]
        u, embedded, weight, _ = self.take(self._order[self._starts[groups, None] + places].flatten())
        score, jacobian = self.network.body.with_jacobian(u, embedded)
        penalty = curvature_penalty(score.unflatten(0, (-1, size)), jacobian.unflatten(0, (-1, size)))
        # The penalty is of fourth order in the score and the loss of second: this makes lambda_1 unit-free.
        return (weight[::size] * penalty).mean() / score.detach().square().mean().clamp(min=1e-2)


def _weights_and_drifts(table: TrainingTable, factor: Tensor, weighted: bool) -> tuple[Tensor, Tensor]:
    """Those `(N,)` and `(N, d)` of `score_matching_loss`, for parameters that are whitened by `factor` `(d, d)`."""
    if not weighted:
        return torch.ones_like(table.theta[:, 0]), table.gradient @ factor
    ramp = RAMP * factor.norm(dim=1)
    parts = [boundary_weight(theta, table.support, ramp) for theta in table.theta.split(CHUNK_ROWS)]
    weight, slope = map(torch.cat, zip(*parts, strict=True))
    drift = weight[:, None] * table.gradient + slope
    if taper := edge_taper(table.theta, table.failed):
        rise, log_slope = taper
        drift = rise[:, None] * (drift + weight[:, None] * log_slope)
        weight = weight * rise
    return weight / weight.mean(), drift @ factor / weight.mean()


def _lottery(theta: Tensor, count: int) -> Tensor:
    """Pick rows by a hash of their values, so that training again never sees what was held out before."""
    tickets = np.zeros(len(theta), dtype=np.uint64)
    for column in theta.contiguous().numpy().view(np.uint64).T:
        for _ in range(2):
            tickets = (tickets ^ column ^ (tickets >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    return torch.from_numpy(tickets.argpartition(count)[:count])
