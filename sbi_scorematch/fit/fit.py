"""A whole fit: plan, search, locate, centre, solve."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sbi_scorematch._common import thinned
from sbi_scorematch.fit.carrying.centre import centre_stored
from sbi_scorematch.fit.centre import Centring, centre
from sbi_scorematch.fit.config import FitConfig
from sbi_scorematch.fit.copies import ModelScores
from sbi_scorematch.fit.equation import Solution
from sbi_scorematch.fit.evidence import Evidence, gather_evidence
from sbi_scorematch.fit.locate import Location, locate
from sbi_scorematch.fit.misfit import observed_jacobian
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.plan import plan_fit, plan_stored
from sbi_scorematch.fit.problem import Problem, Progress
from sbi_scorematch.fit.recipe import train_paper_network
from sbi_scorematch.fit.search import Search, Starts, first_likelihood, search, starts
from sbi_scorematch.fit.solve import solve
from sbi_scorematch.fit.sources import Simulated, Stored
from sbi_scorematch.inputs.covariates import Layout
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.likelihood.training import train_likelihood
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.score_network.config import NetworkConfig
from sbi_scorematch.score_network.network import ScoreNetwork
from sbi_scorematch.score_network.trained import TrainedScore
from sbi_scorematch.score_network.training import History
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.table import Table

__all__ = ["Fit", "StoredFitter", "fit"]

WIDTH = 0.3  # Of a window on stored rows: in a fixed parameter's prior scales, and in a covariate's deviations.
FOCUS_ROWS = 1000
LIKELIHOOD_ROWS = 50_000


class Fit(NamedTuple):
    """All that a fit has found.

    Attributes:
        solution: The solved equation.
        observed_jacobian: That `(k, k)` of the data's own score. Under a wrong model it is not the model's.
        model_scores: What the model makes near the root.
        evidence: On its reliability.
        histories: The training curves.
        last: Any last network of the paper's.
        effects: For each grouping factor, the posterior means and deviations `(2, G, q_f)` of its effects.
    """

    solution: Solution
    observed_jacobian: Tensor
    model_scores: ModelScores
    evidence: Evidence
    histories: list[History]
    last: TrainedScore | None = None
    effects: tuple[Tensor, ...] = ()


def fit(
    data: Data,
    simulate: BudgetedSimulator,
    spec: NetworkConfig | nn.Module,
    device: torch.device,
    config: FitConfig,
    rounds: int,
    start: dict[int, float],
    progress: Progress,
) -> Fit:
    """Estimate from `data`, spending all that `simulate` allows.

    The paper's network, of this `spec`, is trained in so many `rounds`. `start` gives some coefficients by number.
    """
    patterns = Patterns.of(data, simulate.prior.domain)
    table = simulate.stored()
    own_network = spec != NetworkConfig()
    plan = plan_fit(simulate.remaining, patterns, data.x[0].numel(), rounds, config, own_network, len(table))
    problem = Problem(data, patterns, plan, simulate.rng, Simulated(simulate), device, progress)

    location = None
    if plan.search_round:  # Only the paper's recipe does without.
        peaks, other_rows = search(problem, table, start)
        location = locate(problem, peaks, other_rows)
    trained: list[TrainedScore] = []
    if plan.rounds:
        location, trained = train_paper_network(problem, location, spec, config, start)
    assert location is not None
    centring = centre(problem, location.table, location.seen, location.window, location.learned)

    last = trained[-1] if trained else None
    # With no centring, the estimate is the root of the paper's network itself.
    relied_on = last if patterns.plain and not config.centring_share else None
    network = relied_on.network if relied_on else None
    found = _finish(problem, centring, location, config.solver, network, centring.means.table, relied_on)
    return found._replace(histories=[one.history for one in trained] or location.histories, last=last)


def _finish(
    problem: Problem,
    centring: Centring,
    location: Location,
    solver: str,
    network: ScoreNetwork | None,
    compared: Table,
    relied_on: TrainedScore | None,
) -> Fit:
    """Solve, and examine the solution. The arguments are those of `solve` and of `gather_evidence`."""
    solution, matched, copies = solve(problem, centring, solver, network)
    evidence = gather_evidence(problem, centring, matched, solution, copies, location.other_roots, compared, relied_on)
    jacobian = observed_jacobian(problem, centring, matched, solution)
    return Fit(solution, jacobian, ModelScores.of_rows(copies, problem.patterns), evidence, [])


@dataclass(frozen=True)
class StoredFitter:
    """Estimates from stored simulations alone: the same stages, with nothing to simulate.

    Attributes:
        table: The simulations. If they depend on covariates, those follow the values of x, as numbers.
        trained: Any network of the paper's.
        domain: The prior's support.
        device: Where the learned likelihood computes.
        layout: Of those numbers.
    """

    table: Table
    trained: TrainedScore | None
    domain: Domain
    device: torch.device
    layout: Layout | None = None
    _likelihoods: dict[tuple[object, ...], LearnedLikelihood] = field(default_factory=dict)

    def __call__(self, data: Data, solver: str, rng: np.random.Generator, start: dict[int, float]) -> Fit:
        """Estimate from `data`."""
        source, patterns = self._source(data, rng)
        plan = plan_stored(len(self.table), patterns)
        rows = source.rows()
        problem = Problem(data, patterns, plan, rng, source, self.device)
        likelihood = self._likelihood(problem, source)
        found = Search(likelihood, rows, [], starts(problem, likelihood, rows, Starts(), start))
        location = locate(problem, found, rows.take(slice(0)))
        trained = self.trained if data.design is None else None
        learned = location.learned._replace(network=trained.network if trained else None)
        centring = centre_stored(problem, rows, location.window, learned)
        fitted = _finish(problem, centring, location, solver, None, rows, trained)
        return fitted._replace(histories=[self.trained.history] if self.trained else [], last=self.trained)

    def _source(self, data: Data, rng: np.random.Generator) -> tuple[Stored, Patterns]:
        """The rows, with the fixed parameters and the covariates as their conditions."""
        theta = self.table.theta
        design = data.design
        none = self.table.theta[:, :0]
        if design is None:
            return Stored(self.table, none, none[0], rng), Patterns.of(data, self.domain)
        x, covariates = self.table.x.flatten(1).tensor_split([data.x[0].numel()], 1)
        held = [j for j in range(self.domain.dim) if j not in design.free]
        wanted: list[Tensor] = [design.complete(design.domain.centre[None])[:, held].expand(len(design), -1)]
        if self.layout and design.covariates:
            wanted.append(design.covariates.numbers(self.layout)[design.examples])
        spreads = covariates.double().sub(covariates.double().mean(0)).square().mean(0).sqrt()
        widths = WIDTH * torch.cat([self.domain.scale[held], spreads.where(spreads > 0, 1.0)])
        table = Table(theta[:, design.free], x.reshape(-1, *data.x.shape[1:]))
        source = Stored(table, torch.cat([theta[:, held], covariates], 1), widths, rng)
        return source, Patterns.of(data, self.domain, torch.cat(wanted, 1))

    def _likelihood(self, problem: Problem, source: Stored) -> LearnedLikelihood:
        """It is trained at the first estimate, and depends neither on the data nor on the seed."""
        design = problem.data.design
        key = (design and (*design.free, *design.rows.links), problem.data.nan_is_outcome)
        if key not in self._likelihoods:
            rows = source.rows()
            rows = rows.take(slice(FOCUS_ROWS)).plus(rows.take(slice(FOCUS_ROWS, None)).thinned(LIKELIHOOD_ROWS))
            problem = Problem(
                problem.data, problem.patterns, problem.plan, np.random.default_rng(0), source, self.device
            )
            focus = torch.cat([rows.theta[:FOCUS_ROWS], thinned(rows.theta, FOCUS_ROWS)])
            likelihood = first_likelihood(problem, rows, rows.x).focused(focus)
            conditions = source.conditions(rows, problem.patterns)
            self._likelihoods[key] = train_likelihood(likelihood, rows, conditions, problem.rng)[0]
        return self._likelihoods[key]
