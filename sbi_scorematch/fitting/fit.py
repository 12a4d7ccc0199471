"""A whole fit: plan, locate, learn, centre, solve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from sbi_scorematch.fitting.centre import centre
from sbi_scorematch.fitting.config import FitConfig
from sbi_scorematch.fitting.evidence import Evidence, gather_evidence
from sbi_scorematch.fitting.learn import Progress, learn
from sbi_scorematch.fitting.locate import locate
from sbi_scorematch.fitting.plan import plan_fit, plan_stored
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.solve import Solution, solve
from sbi_scorematch.model.data import Data
from sbi_scorematch.model.priors.domain import Domain
from sbi_scorematch.model.store import BudgetedSimulator
from sbi_scorematch.model.table import Table
from sbi_scorematch.score.config import NetworkConfig
from sbi_scorematch.score.trained import TrainedScore

__all__ = ["Fit", "fit", "fit_stored"]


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
    location, rounds = learn(problem, location, spec, device, config, progress)
    progress("centring", 0.1)
    centring = centre(problem, location.table, location.window, rounds[-1].network)
    relied_on = None if config.centring_share else rounds[-1]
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
    evidence = gather_evidence(problem, centring, local, solution, location.other_roots, table, trained)
    return Fit(solution, evidence, [trained])
