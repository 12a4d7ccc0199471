"""The whole of `fit`: pilot, rounds of training, and centring."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor, nn

from sbi_scorematch._common import identity, quadratic_form, thinned
from sbi_scorematch.estimation.centring import centre_by_simulation, expects_to_sharpen
from sbi_scorematch.estimation.climb import Climber
from sbi_scorematch.estimation.config import FitConfig, proposal_variance
from sbi_scorematch.estimation.pilot import run_pilot
from sbi_scorematch.estimation.reference import Reference, train_reference
from sbi_scorematch.estimation.search import Judge, search
from sbi_scorematch.estimation.solution import Solution, conclude
from sbi_scorematch.estimation.summaries import Summaries
from sbi_scorematch.estimation.uncentred import held_out_equation, ideal_equation, refined_root
from sbi_scorematch.score.config import NetworkConfig, TrainingConfig
from sbi_scorematch.score.network import ScoreNetwork, build_network
from sbi_scorematch.simulation.domain import Domain
from sbi_scorematch.simulation.proposal import TruncatedNormal, capped_covariance
from sbi_scorematch.simulation.store import BudgetedSimulator, Proposal
from sbi_scorematch.simulation.table import TrainingTable

__all__ = ["Fit", "Progress", "check_budget", "next_proposal"]

MAX_EARLY_ROUNDS = 4
EARLY_EFFORT = 0.6  # An early round needs only a rough root and a rough information.
SHARPENED_EFFORT = 0.8  # Centring will solve for the last layer, so training need only find good features.
MAX_SHRINKAGE = 5.0  # A network cannot resolve a score much sharper than its proposal is wide: go again.
MAX_GROWTH = 3.0
PRIOR_CAP = 1.5  # A proposal spreads at most this many prior scales: nearly flat on a uniform prior.
SMALL_PILOT = 20_000  # The pilot's share grows until it has this many simulations.
SMALL_ROUND = 10_000
MIN_ROUND = 400  # Rows for each parameter, and one more.
MISFIT_ROWS = 5000
CLIMB_OBSERVATIONS = 20_000
CLIMB_SHARE = 1 / 8  # The most that one step of a climb simulates, as a share of its round's rows.
ROWS_PER_WEIGHT = 1600  # With fewer, on a narrow proposal, solving for the last layer adds as much error as it removes.
CHECK_SHARE = 0.01  # Without centring, this much is still kept back to check the root against the data.


class Progress(Protocol):
    """Receives the stage's name and the share of the whole fit that was just done."""

    def __call__(self, stage: str, share: float) -> None: ...


def check_budget(budget: int, dim: int, num_rounds: int | None) -> None:
    """Refuse a budget on which some stage could not run at all."""
    least = 300 * (dim + 1) * max((num_rounds or 2) - 1, 1)
    if budget < least:
        raise ValueError(
            f"num_simulations={budget:,} is too few for {dim} parameters and {num_rounds or 2} rounds. Use at "
            f"least {least:,}; good intervals take 20,000 or more."
        )


def next_proposal(theta: Tensor, precision: Tensor, domain: Domain) -> TruncatedNormal:
    """A normal at `theta` with this `precision`, capped by the prior."""
    covariance = capped_covariance(precision, PRIOR_CAP * domain.reach(theta))
    return TruncatedNormal(theta, covariance, domain)


@dataclass
class Fit:
    """One run of `fit` on the observations `data` `(n, ...)`."""

    data: Tensor
    simulate: BudgetedSimulator
    spec: NetworkConfig | nn.Module
    device: torch.device
    config: FitConfig
    progress: Progress

    def __post_init__(self) -> None:
        self.domain, self.budget = self.simulate.prior.domain, self.simulate.remaining
        self.summaries = Summaries(self.data, self.simulate.rng)
        self.judge = Judge(self._misfit, min(max(self.budget // 200, 20), 2000))
        self.rounds: list[tuple[Reference, Tensor]] = []
        self.rivals: list[Tensor] = []
        self.information = identity(self.domain.dim)  # Of one observation, at the latest root.

    def run(self, num_rounds: int | None) -> tuple[Solution, Reference]:
        """Fit in `num_rounds` rounds; with None, in two, and more while the proposal has not settled."""
        proposal = self._pilot()
        reserved = int(max(self.config.centring_share, CHECK_SHARE) * self.simulate.remaining)
        early = self._share(self.config.early_share, SMALL_ROUND, 2)
        if num_rounds is not None:
            early = min(early, (self.simulate.remaining - reserved) // num_rounds)

        def last_rows() -> int:
            """What checking the early roots has spent comes out of centring, once the last round gets small."""
            return max(self.simulate.remaining - reserved, min(early, self.simulate.remaining // 2))

        # A network trained on a handful of rows would place the next proposal worse than the pilot did.
        done = num_rounds == 1 or (num_rounds is None and early < MIN_ROUND * (self.domain.dim + 1))
        while not done:
            self._round(proposal, early, EARLY_EFFORT, 0.15 / 2 ** len(self.rounds))
            proposal, settled = self._move(last_rows())
            if num_rounds is None:
                poor = self.simulate.remaining - reserved < 2.5 * early
                done = settled or poor or len(self.rounds) == MAX_EARLY_ROUNDS
            else:
                done = len(self.rounds) == num_rounds - 1
            if not done:
                proposal = self._move(early)[0]
        rows = last_rows()
        encoded = self._round(proposal, rows, 1.0, 0.55)
        if num_rounds is None and self.config.centring_share > 0 and not self._move(rows)[1]:
            # A score that was trained well around the root is worth more than precise centring.
            rows = self.simulate.remaining // 2
            encoded = self._round(self._move(rows)[0], rows, 1.0, 0.05)
        reference, start = self.rounds[-1]

        self.progress("centring", 0)
        rivals, theta = self._confirmed_rivals(), start
        if self.config.centring_share > 0:
            equation = ideal_equation(reference, theta, self.information, len(self.data))
            equation, theta, near = centre_by_simulation(equation, theta, encoded, reference, self.simulate)
        else:
            equation = held_out_equation(reference, theta, self.information, len(self.data))
            near = self.simulate(theta.expand(self.simulate.remaining, -1))
        misfit = self.summaries.misfit(thinned(near.x, MISFIT_ROWS)) - self.summaries.allowance
        # The solver's trace is most telling from the uncentred root, but that may be far from the centred one.
        start = start if quadratic_form(start - theta, equation.information) < 0.01 else theta
        return conclude(equation, self.data, encoded, start, self.config.solver, rivals, misfit, self.rounds), reference

    def _share(self, share: float, enough: int, boost: float) -> int:
        """A share of the budget, raised by up to `boost` (but to no more than a quarter) to reach `enough`."""
        return int(max(share * self.budget, min(enough, min(boost * share, 0.25) * self.budget)))

    def _pilot(self) -> Proposal:
        self.progress("pilot", 0)
        planned = self._share(self.config.pilot_share, SMALL_PILOT, 4)
        proposals = run_pilot(self.simulate, self.summaries, planned, max(planned, min(4 * planned, self.budget // 3)))
        self.progress("pilot", 0.05)
        if len(proposals) == 1:
            return proposals[0]
        centres = [self.simulate.draw(proposal, 1000).mean(0) for proposal in proposals]
        misfits = [self._misfit(centre) for centre in centres]
        best = misfits.index(min(misfits))
        self.rivals += centres[:best] + centres[best + 1 :]
        return proposals[best]

    def _misfit(self, theta: Tensor) -> float:
        rows = min(self.judge.rows, self.simulate.remaining // 20)
        return self.summaries.misfit(self.simulate(theta.expand(max(rows, 8), -1)).x)

    def _round(self, proposal: Proposal, rows: int, effort: float, share: float) -> Tensor:
        """Simulate, train and find the root. Return the encoded data."""
        stage, rng = f"round {len(self.rounds) + 1}", self.simulate.rng
        self.progress(stage, 0)
        groups = int(self.config.grouped_share * rows) // self.config.group_size
        theta = self.simulate.draw(proposal, rows - groups * (self.config.group_size - 1))
        shared = theta[:groups].repeat_interleave(self.config.group_size, 0)
        table = self.simulate(torch.cat([theta[groups:], shared]), proposal)
        assert isinstance(table, TrainingTable)
        network = build_network(self.spec, table, self.device, rng)
        reference = train_reference(
            network,
            table,
            self.domain,
            self._training(network, rows, effort),
            rng,
            lambda done: self.progress(stage, share * done),
        )
        encoded = network.encode(self.data)
        step_rows = min(self.judge.rows, int(CLIMB_SHARE * rows))
        climber = Climber(reference, thinned(encoded, CLIMB_OBSERVATIONS), self.simulate, step_rows)
        root, rivals = search(reference, encoded, self.summaries, self.judge)
        root, self.information, rivals = climber.summit(refined_root(reference, encoded, root), rivals)
        self.rivals = [rival for rival in self.rivals if reference.excess(rival) > 0] + rivals
        self.rounds.append((reference, root))
        return encoded

    def _training(self, network: ScoreNetwork, rows: int, effort: float) -> TrainingConfig:
        config, dim = self.config.training, self.domain.dim
        centring_rows = min(int(self.config.centring_share * self.budget), self.simulate.remaining)
        if expects_to_sharpen(self.simulate, network, centring_rows, len(self.data)):
            return replace(config, effort=min(effort, SHARPENED_EFFORT) * config.effort, solve_last_layer=False)
        weights = dim * (self.spec.width(dim) + 1) if isinstance(self.spec, NetworkConfig) else 0
        worthwhile = rows >= ROWS_PER_WEIGHT * weights * min(config.effort, 1)
        return replace(config, effort=effort * config.effort, solve_last_layer=config.solve_last_layer and worthwhile)

    def _move(self, rows: int) -> tuple[TruncatedNormal, bool]:
        """The proposal for a round of `rows`, and whether the last round was good enough to place it."""
        reference, theta = self.rounds[-1]
        factor, back = reference.network.whitener.factor, reference.network.whitener.inverse
        variance = proposal_variance(rows, len(self.data), self.domain.dim, self.data[0].numel())
        values, vectors = torch.linalg.eigh(factor.T @ self.information @ factor / variance)
        # A proposal that was too narrow shows almost no information, which would make the next far too wide.
        precision = back.T @ (vectors * values.clamp(min=MAX_GROWTH**-2)) @ vectors.T @ back
        settled = reference.excess(theta) <= 0 and values.max() < MAX_SHRINKAGE**2
        return next_proposal(theta, precision, self.domain), bool(settled)

    def _confirmed_rivals(self) -> list[Tensor]:
        if not self.rivals:
            return []
        best = self._misfit(self.rounds[-1][1])
        return [rival for rival in self.rivals[-3:] if self.judge.fits_as_well(self._misfit(rival), best)]
