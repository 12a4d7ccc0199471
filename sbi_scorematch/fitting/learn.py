"""Stage 3: train the score network on simulations around the estimate."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import nn

from sbi_scorematch.fitting.config import FitConfig
from sbi_scorematch.model.store import BudgetedSimulator, Proposal
from sbi_scorematch.model.table import Table, TrainingTable
from sbi_scorematch.score.config import NetworkConfig
from sbi_scorematch.score.network import build_network
from sbi_scorematch.score.trained import TrainedScore, train

__all__ = ["learn"]


def learn(
    simulate: BudgetedSimulator,
    proposal: Proposal,
    rows: int,
    spec: NetworkConfig | nn.Module,
    device: torch.device,
    config: FitConfig,
    advance: Callable[[float], object],
) -> tuple[TrainedScore, Table]:
    """Simulate `rows` from `proposal` and train a new network on them. Return it and those rows."""
    groups = int(config.grouped_share * rows) // config.group_size
    theta = simulate.draw(proposal, rows - groups * (config.group_size - 1))
    shared = theta[:groups].repeat_interleave(config.group_size, 0)
    table = simulate(torch.cat([theta[groups:], shared]), proposal)
    assert isinstance(table, TrainingTable)
    network = build_network(spec, table, device, simulate.rng)
    return train(network, table, config.training, simulate.rng, advance), table
