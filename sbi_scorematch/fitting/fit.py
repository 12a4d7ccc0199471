"""A whole fit: plan, locate, learn, centre, solve."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import nn

from sbi_scorematch.fitting.centre import centre, centring_spread, refit
from sbi_scorematch.fitting.config import FitConfig
from sbi_scorematch.fitting.evidence import Evidence, gather_evidence
from sbi_scorematch.fitting.learn import learn
from sbi_scorematch.fitting.locate import locate
from sbi_scorematch.fitting.plan import plan_fit, plan_stored, training_spread
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.solve import Solution, solve
from sbi_scorematch.model.data import Data
from sbi_scorematch.model.priors.domain import Domain
from sbi_scorematch.model.store import BudgetedSimulator
from sbi_scorematch.model.table import Table
from sbi_scorematch.score.config import NetworkConfig
from sbi_scorematch.score.trained import TrainedScore

__all__ = ["Fit", "Progress", "fit", "fit_stored"]


class Progress(Protocol):
    """Receives the stage's name and the share of the whole fit that was just done."""

    def __call__(self, stage: str, share: float) -> None: ...


class Fit(NamedTuple):
    """The `solution`, the `evidence` on its reliability, and the outcome of each round of training."""

    solution: Solution
    evidence: Evidence
    rounds: list[TrainedScore]


def fit(
    data: Data,
    simulate: BudgetedSimulator,
    spec: NetworkConfig | nn.Module,
    device: torch.device,
    config: FitConfig,
    num_rounds: int,
    progress: Progress,
) -> Fit:
    """Estimate from `data`, spending all that `simulate` allows."""
    prior, own, sobol = simulate.prior, spec != NetworkConfig(), simulate.noise_columns > 0
    plan = plan_fit(simulate.remaining, prior.dim, data.x[0].numel(), num_rounds, config, own_network=own, sobol=sobol)
    problem = Problem(data, prior.domain, plan, simulate.rng, simulate)

    progress("pilot", 0)
    location = locate(problem, simulate(simulate.draw(prior, 2 * plan.generation), prior)) if plan.pilot else None

    rounds = []
    for number, rows in enumerate(plan.rounds, 1):
        advance = partial(_scaled, progress, f"round {number}", 0.6 * rows / sum(plan.rounds))
        proposal, last = prior if location is None else location.window.proposal(), number == len(plan.rounds)
        trained, table = learn(
            simulate, proposal, plan.affordable(number - 1, simulate.remaining), spec, device, config, advance
        )
        rounds.append(trained)
        location = location or locate(problem, table)._replace(table=table.take(slice(0)))
        table, spread = Table.join([location.table, table]), training_spread(plan.budget)
        step = refit(
            problem, table, location.window, trained.network, centring_spread(problem) if last else spread
        ).step
        # The last network has fitted its own rows' noise, so they cannot measure its slope.
        location = location._replace(
            table=location.table if last and config.centring_share else table, window=step.window
        )
    assert location is not None

    progress("centring", 0.1)
    centring = centre(problem, location.table, location.window, trained.network)
    relied_on = None if config.centring_share else trained
    solution, local = solve(problem, centring, config.solver, relied_on.network if relied_on else None)
    evidence = gather_evidence(problem, centring, local, solution, location.other_roots, centring.table, relied_on)
    return Fit(solution, evidence, rounds)


def fit_stored(
    data: Data, table: Table, trained: TrainedScore, domain: Domain, solver: str, rng: np.random.Generator
) -> Fit:
    """Estimate from the stored simulations `table` alone: the same stages, with nothing to simulate or learn."""
    problem = Problem(data, domain, plan_stored(len(table), domain.dim), rng)
    location = locate(problem, table)
    centring = centre(problem, table, location.window, trained.network)
    solution, local = solve(problem, centring, solver)
    return Fit(
        solution, gather_evidence(problem, centring, local, solution, location.other_roots, table, trained), [trained]
    )


def _scaled(progress: Progress, stage: str, weight: float, share: float) -> None:
    progress(stage, weight * share)
