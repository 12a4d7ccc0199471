"""The paper's recipe: rounds of score matching, with its curvature penalty and its debiasing.

A fit runs it if the user sets up the network or its training. With `centring_share=0` the estimate is the root of the
last network, as in the paper. Otherwise that network's outputs join the features.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import nn

from sbi_scorematch._common import draw_seed
from sbi_scorematch.fit.basis import Learned
from sbi_scorematch.fit.centre import centring_spread, refit
from sbi_scorematch.fit.config import FitConfig
from sbi_scorematch.fit.locate import Location, locate
from sbi_scorematch.fit.plan import training_spread
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.search import search
from sbi_scorematch.fit.sources import Simulated, allocate
from sbi_scorematch.score_network.config import NetworkConfig
from sbi_scorematch.score_network.network import ScoreNetwork, build_network
from sbi_scorematch.score_network.trained import TrainedScore, train
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.store import Proposal
from sbi_scorematch.simulation.table import PatternTable, TrainingTable

__all__ = ["train_paper_network"]

TIME_SHARE = 0.4  # About so much of such a fit is training.


def train_paper_network(
    problem: Problem,
    location: Location | None,
    spec: NetworkConfig | nn.Module,
    config: FitConfig,
    start: dict[int, float],
) -> tuple[Location, list[TrainedScore]]:
    """Train a new network in each round, and let it move the window. With no `location`, start on the prior."""
    assert isinstance(problem.source, Simulated)
    plan = problem.plan
    simulate = problem.source.simulate
    available = simulate.remaining
    rounds: list[TrainedScore] = []
    for number, share in enumerate(plan.rounds, 1):
        proposal = simulate.prior if location is None else location.window.proposal()
        fresh, table = _tables(problem, simulate, proposal, max(int(share * available), plan.batch), config)
        rng = np.random.default_rng(draw_seed(problem.rng))  # So that training's settings change no later simulation.
        network = build_network(spec, table, problem.device, rng)
        advance = partial(_advance, problem, f"round {number}", TIME_SHARE * share / sum(plan.rounds))
        rounds.append(train(network, table, config.training, rng, advance))

        if location is None:
            found, others = search(problem, fresh, start)
            none = fresh.take(slice(0))
            location = locate(problem, found, others)._replace(learned=Learned(), table=none, seen=none)
        location = _moved(problem, location, fresh, network, config, last=number == len(plan.rounds))
    assert location is not None
    return location, rounds


def _moved(
    problem: Problem, location: Location, fresh: PatternTable, network: ScoreNetwork, config: FitConfig, *, last: bool
) -> Location:
    """Take a step with the `network` of a round among the features. Only the `last` one stays among them."""
    rows = location.table.plus(fresh)
    learned = location.learned._replace(network=network)
    spread = centring_spread(problem) if last else training_spread(problem.plan.total)
    window = refit(problem, location.seen.plus(rows), location.window, learned, spread).step.window
    if not last:
        return location._replace(window=window, table=rows)
    # The network has fitted its own rows' noise, so they cannot measure its slope for centring.
    return location._replace(window=window, learned=learned, table=location.table if config.centring_share else rows)


def _tables(
    problem: Problem, simulate: BudgetedSimulator, proposal: Proposal, rows: int, config: FitConfig
) -> tuple[PatternTable, TrainingTable]:
    """The paper's two tables, as one: single rows, then groups that share their parameters."""
    groups = int(config.grouped_share * rows) // config.group_size
    theta = problem.domain.clamp(simulate.draw(proposal, rows - groups * (config.group_size - 1)))
    theta = torch.cat([theta[groups:], theta[:groups].repeat_interleave(config.group_size, 0)])
    return simulate.for_training(theta, allocate(problem.patterns, len(theta), problem.rng), proposal)


def _advance(problem: Problem, stage: str, weight: float, share: float) -> None:
    problem.progress(stage, weight * share)
