"""The one record that every kind of fit ends in, and that every answer follows from."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch.answers.replicates import replicate
from sbi_scorematch.fit.coordinates import Coordinates
from sbi_scorematch.fit.effects.score import MarginalLikelihood, MarginalScore, row_residuals
from sbi_scorematch.fit.equation import Parabola, Solution
from sbi_scorematch.fit.frozen import FrozenScore
from sbi_scorematch.fit.goodness import Departures, departures_from_replicates
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.rematch import Rematcher
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.model import Model
from sbi_scorematch.priors.constrained import with_reported
from sbi_scorematch.score_network.training import History
from sbi_scorematch.simulation.simulator import Simulator

__all__ = ["Likelihood", "Record", "following_the_likelihood"]


@contextmanager
def following_the_likelihood() -> Iterator[None]:
    """Say why the algebra fails where the simulations stop responding to the parameters, as around a lost fit."""
    try:
        yield
    except (torch.linalg.LinAlgError, np.linalg.LinAlgError) as error:
        raise ValueError(
            "The likelihood cannot be followed from this estimate, since the simulations near it show no information. "
            "The fit is probably lost: read its warnings, and fit again with more simulations or with start=."
        ) from error


class Likelihood(Protocol):
    """The data's log-likelihood, at the root and away from it."""

    at_root: Parabola
    faint: list[Tensor]  # The places so far at which the simulations were too few to show it.

    def at(self, theta: Tensor) -> Parabola:
        """Its score and information at `theta` `(k,)`."""

    def log_ratio(self, theta: Tensor) -> tuple[Tensor, float]:
        """Each observation's `(n,)` at `theta` less that at the root, and the simulation variance of their sum."""


@dataclass(frozen=True)
class Record:
    """A fit of simulated or stored rows, with or without random effects, new or loaded.

    Attributes:
        solution: The root, each unit's score, the slope and the simulations' variance.
        covariance: The default one `(k, k)` of the root.
        freedom: Its degrees of freedom, `(k,)`.
        model: The parameters and the simulator.
        effects: For each grouping factor, the posterior means and deviations `(2, G, q_f)` of its effects.
        other_roots: Estimates `(k,)` that fit the data as well.
        histories: The training curves.
        num_simulations: Of the fit. By default, no later question spends more.
        num_bootstrap: The number of replicates.
        seed: For whatever simulates later.
    """

    solution: Solution
    covariance: Tensor
    freedom: Tensor
    model: Model
    effects: tuple[Tensor, ...]
    other_roots: list[Tensor]
    histories: list[History]
    num_simulations: int
    num_bootstrap: int
    seed: int

    @property
    def data(self) -> Data:
        """The observations."""
        return self.solution.data

    @property
    def theta(self) -> Tensor:
        """The root, `(k,)`."""
        return self.solution.theta

    @cached_property
    def coordinates(self) -> Coordinates:
        """What its k numbers are."""
        return Coordinates.of(self.data.design, self.model.names, self.model.domain)

    def reported(self, theta: Tensor) -> Tensor:
        """Estimates `(..., k)` as users get them: with spreads, correlations, and constrained parameters in full."""
        return with_reported(self.coordinates.reported(theta), self.coordinates.names, self.model.constrained)

    def with_data(self, data: Data) -> Record:
        """The same, with another description of the same `data`."""
        equation = self.solution.equation
        if isinstance(score := equation.score, MarginalScore):
            equation = replace(equation, score=replace(score, marginal=replace(score.marginal, data=data)))
        return replace(self, solution=replace(self.solution, data=data, equation=equation))

    def at(self, theta: Tensor) -> Record:
        """The same model at other estimates, to simulate from."""
        return replace(self, solution=replace(self.solution, roots=replace(self.solution.roots, theta=theta[None])))

    def simulator(self, purpose: str) -> Simulator:
        """The simulator, set to make observations like the data; or an error that names the `purpose`."""
        simulator = self.model.require_simulator(purpose)
        simulator.prepare_for(self.data)
        return simulator

    def replicate(self, theta: Tensor, count: int, purpose: str, rng: np.random.Generator) -> Tensor:
        """`count` observations at `theta` `(k,)`. Under a design they are whole data sets, each with new effects."""
        return replicate(self.data, self.coordinates, theta, count, self.simulator(purpose), rng)

    @cached_property
    def given_effects(self) -> Record:
        """The rows as a plain regression, in which each group has its estimated effects. It serves to `replicate`."""
        design = self.data.design
        effects = self.data.effects
        if design is None or effects is None:
            return self
        shifts = effects.shifts([table[0] for table in self.effects], effects.groups, effects.columns, len(design.free))
        design = replace(design, rows=replace(design.rows, offsets=design.rows.offsets + shifts), effects=None)
        regression = replace(self, solution=replace(self.solution, data=replace(self.data, design=design)))
        return regression.at(self.theta[self.coordinates.fixed])

    # What follows is all that depends on the kind of learned score.

    @cached_property
    def marginal(self) -> MarginalLikelihood | None:
        """With random effects the learned likelihood is the score, so that it is known everywhere."""
        if self.data.design is None or not isinstance(self.solution.equation.score, MarginalScore):
            return None
        predictors = self.coordinates.predictors(self.theta, [table[0] for table in self.effects])
        return MarginalLikelihood(self.solution, predictors[self.data.design.patterns])

    def likelihood(self, budget: int, places: int, purpose: str, rng: np.random.Generator) -> Likelihood:
        """The log-likelihood at about so many `places`, on at most about `budget` simulations."""
        return self.marginal or Rematcher(self.solution, self.simulator(purpose), budget, places, rng)

    def departures(self, replicates: Tensor, rng: np.random.Generator) -> Departures:
        """Of the data from their `replicates`. Effects would hide the rows' law, so there the rows' scores stand in."""
        data = self.data
        equation = self.solution.equation
        values = torch.cat([data.x.to(replicates.dtype), replicates])
        if isinstance(equation.score, MarginalScore):
            terms = equation.score.marginal(self.theta, values)
            values = scores = row_residuals(equation.score.marginal, terms.row_scores, terms.predictors, rng)
        else:
            scores = equation.terms(self.theta, equation.score.encode(values))
        structure = None if data.effects else data.structure
        return departures_from_replicates(data, self.theta[self.coordinates.fixed], values, structure, scores, rng)

    @cached_property
    def patterns(self) -> tuple[Patterns, Tensor]:
        """Those of the rows `given_effects`, and their free parameters `(P, d)` within the prior."""
        score = self.solution.equation.score
        conditions = score.basis.conditions if isinstance(score, FrozenScore) else None
        patterns = Patterns.of(self.given_effects.data, self.model.domain, conditions)
        return patterns, patterns.domain.clamp(patterns.mapping.parameters(self.given_effects.theta))

    def learned_log_likelihoods(self, x: Tensor, rows: Tensor) -> Tensor | None:
        """Those `(N,)` of `x` `(N, ...)` as the observations numbered `rows`, if the fit kept a learned likelihood."""
        score = self.solution.equation.score
        patterns, theta = self.patterns
        own = patterns.rows[rows]
        if isinstance(score, MarginalScore):
            return score.marginal.rows.log_likelihoods(patterns.mapping.linked(theta[own]), x, patterns.conditions[own])
        if isinstance(score, FrozenScore) and score.basis.likelihood is not None:
            return score.basis.likelihood.log_likelihoods(theta[own], x, patterns.conditions[own])
        return None
