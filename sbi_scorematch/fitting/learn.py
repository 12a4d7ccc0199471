"""Stage 3: train the score network on simulations around the estimate."""

from __future__ import annotations

from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import nn

from sbi_scorematch._common import draw_seed
from sbi_scorematch.fitting.centre import centring_spread, refit
from sbi_scorematch.fitting.config import FitConfig
from sbi_scorematch.fitting.locate import Location, locate
from sbi_scorematch.fitting.plan import training_spread
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.model.budget import BudgetedSimulator
from sbi_scorematch.model.store import Proposal
from sbi_scorematch.model.table import Table, TrainingTable
from sbi_scorematch.score.config import NetworkConfig
from sbi_scorematch.score.network import build_network
from sbi_scorematch.score.trained import TrainedScore, train

__all__ = ["Progress", "learn"]

TIME_SHARE = 0.6  # About so much of a fit is training.


class Progress(Protocol):
    """Receives the stage's name and the share of the whole fit that was just done."""

    def __call__(self, stage: str, share: float) -> None: ...


def learn(
    problem: Problem,
    location: Location | None,
    spec: NetworkConfig | nn.Module,
    device: torch.device,
    config: FitConfig,
    progress: Progress,
) -> tuple[Location, list[TrainedScore]]:
    """Train a new network in each round, and let it move the window. With no `location`, start on the prior."""
    plan, simulate, rounds = problem.plan, problem.simulator, []
    assert simulate is not None
    for index, planned in enumerate(plan.rounds):
        proposal = simulate.prior if location is None else location.window.proposal()
        fresh = _training_table(simulate, proposal, plan.affordable(index, simulate.remaining), config)
        rng = np.random.default_rng(draw_seed(problem.rng))  # So that training's settings change no later simulation.
        network = build_network(spec, fresh, device, rng)
        advance = partial(_advance, progress, f"round {index + 1}", TIME_SHARE * planned / sum(plan.rounds))
        rounds.append(train(network, fresh, config.training, rng, advance))

        location = location or locate(problem, fresh)._replace(table=fresh.take(slice(0)))
        table, last = Table.join([location.table, fresh]), len(rounds) == len(plan.rounds)
        if last and plan.idle_network:
            return location._replace(table=table), rounds
        spread = centring_spread(problem) if last else training_spread(plan.total)
        window = refit(problem, table, location.window, network, spread).step.window
        # The last network has fitted its own rows' noise, so they cannot measure its slope.
        location = Location(location.table if last and config.centring_share else table, window, location.other_roots)
    assert location is not None
    return location, rounds


def _training_table(simulate: BudgetedSimulator, proposal: Proposal, rows: int, config: FitConfig) -> TrainingTable:
    groups = int(config.grouped_share * rows) // config.group_size
    theta = simulate.draw(proposal, rows - groups * (config.group_size - 1))
    shared = theta[:groups].repeat_interleave(config.group_size, 0)
    table = simulate(torch.cat([theta[groups:], shared]), proposal)
    assert isinstance(table, TrainingTable)
    return table


def _advance(progress: Progress, stage: str, weight: float, share: float) -> None:
    progress(stage, weight * share)
