"""A whole fit: plan, locate, learn, centre, solve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from sbi_scorematch._common import warn
from sbi_scorematch.fitting.carrying.centre import centre_stored
from sbi_scorematch.fitting.centre import centre
from sbi_scorematch.fitting.config import FitConfig
from sbi_scorematch.fitting.evidence import Evidence, gather_evidence
from sbi_scorematch.fitting.learn import Progress, learn
from sbi_scorematch.fitting.locate import locate
from sbi_scorematch.fitting.plan import Plan, plan_fit, plan_stored
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.rowwise.fit import fit_rowwise
from sbi_scorematch.fitting.rowwise.stored import fit_rowwise_stored
from sbi_scorematch.fitting.solve import Solution, solve
from sbi_scorematch.model.budget import BudgetedSimulator
from sbi_scorematch.model.data import Data
from sbi_scorematch.model.priors.domain import Domain
from sbi_scorematch.model.table import Table
from sbi_scorematch.model.tables.covariates import Layout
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
    design, prior, stored = data.design, simulate.prior, simulate.stored()
    if design is not None and not design.uniform:
        if spec != NetworkConfig():
            warn("A regression matches its score in closed form, so your score_estimator is not used.")
        plan = Plan(simulate.remaining, 0, len(stored))
        problem = Problem(data, design.coefficient_domain, plan, simulate.rng, simulate)
        return Fit(*fit_rowwise(problem, config.solver, progress), [])

    own, sobol, columns = spec != NetworkConfig(), simulate.noise_columns > 0, data.x[0].numel()
    if data.structure and not own and config.pilot_share and config.centring_share:
        num_rounds = 0  # The built-in network would read a series or a set as unrelated columns.
    plan = plan_fit(
        simulate.remaining, prior.dim, columns, num_rounds, config, own_network=own, sobol=sobol, stored=len(stored)
    )
    problem, table = Problem(data, prior.domain, plan, simulate.rng, simulate), Table(stored.theta, stored.x)

    progress("pilot", 0)
    if plan.pilot and len(table) < 2 * plan.generation:
        table = Table.join([table, simulate(simulate.draw(prior, 2 * plan.generation - len(table)), prior)])
    location = locate(problem, table) if len(table) >= 2 * plan.generation or plan.pilot or not plan.rounds else None
    location, rounds = learn(problem, location, spec, device, config, progress)
    progress("centring", 0.1)
    network = rounds[-1].network if rounds and not plan.idle_network else None
    centring = centre(problem, location.table, location.window, network)
    relied_on = None if config.centring_share or not rounds else rounds[-1]
    solution, local = solve(problem, centring, config.solver, network if relied_on else None)
    evidence = gather_evidence(problem, centring, local, solution, location.other_roots, centring.table, relied_on)
    return Fit(solution, evidence, rounds)


def fit_stored(
    data: Data,
    table: Table,
    trained: TrainedScore | None,
    domain: Domain,
    solver: str,
    rng: np.random.Generator,
    layout: Layout | None = None,
) -> Fit:
    """Estimate from the stored simulations `table` alone: the same stages, with nothing to simulate or learn.

    If they depend on covariates, those follow the values of x, as numbers in this `layout`.
    """
    rounds = [] if trained is None else [trained]
    if (design := data.design) is not None:
        problem = Problem(data, design.coefficient_domain, plan_stored(len(table), domain.dim), rng)
        x, covariates = table.x.flatten(1).tensor_split([data.x[0].numel()], 1)
        wanted = table.theta.new_empty(len(design), 0)
        if layout and design.covariates:
            wanted = design.covariates.numbers(layout)[design.examples]
        table = Table(table.theta, x.reshape(-1, *data.x.shape[1:]))
        return Fit(*fit_rowwise_stored(problem, table, covariates.double(), wanted, solver), rounds)

    problem = Problem(data, domain, plan_stored(len(table), domain.dim), rng)
    location = locate(problem, table)
    centring = centre_stored(problem, table, location.window, trained.network if trained else None)
    solution, local = solve(problem, centring, solver)
    evidence = gather_evidence(problem, centring, local, solution, location.other_roots, table, trained)
    return Fit(solution, evidence, rounds)
