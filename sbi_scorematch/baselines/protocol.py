"""What every baseline is given and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
from torch import Tensor

from sbi_scorematch._signatures import keyword_defaults
from sbi_scorematch.priors.domain import Domain

__all__ = ["Amortised", "Baseline", "Fit", "Problem"]


@dataclass(frozen=True)
class Problem:
    """A model and a budget, with no word of the truth.

    Attributes:
        draw_prior: Draws a given number of parameters from the prior, as a host tensor `(B, d)`.
        domain: The prior's bounds, medians and scales.
        simulator: Maps float32 parameters `(B, d)` on the CPU to observations `(B, p)` on any device, with noise
            from the global generators.
        budget: The most observations that one fit may simulate.
        summaries: Maps data sets `(m, n, p)` to statistics `(m, s)`, for synthetic likelihood. If it has an
            argument named `observed`, that gets the observed data `(n, p)`.
        device: Where networks run.
    """

    draw_prior: Callable[[int, np.random.Generator], Tensor]
    domain: Domain
    simulator: Callable[[Tensor], Tensor]
    budget: int
    summaries: Callable[[Tensor], Tensor] | None = None
    device: str = "cpu"

    def simulate(self, theta: Tensor, repeats: int = 1) -> Tensor:
        """Simulate `repeats` observations at each row of theta `(B, d)`: float32 `(B, repeats, p)`, not moved."""
        rows = theta.float()[:, None].expand(-1, repeats, -1).reshape(-1, theta.shape[1])
        return self.simulator(rows.contiguous()).detach().float().reshape(len(theta), repeats, -1)

    def summaries_for(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the summaries as a function of data sets alone, given the observations x `(n, p)`."""
        if self.summaries is None:
            raise ValueError("Synthetic likelihood needs summary statistics. Give the problem `summaries`.")
        summaries: Callable[..., Tensor] = self.summaries
        return partial(summaries, observed=x) if "observed" in keyword_defaults(summaries) else summaries


@dataclass(frozen=True)
class Fit:
    """An estimate, with a covariance, draws whose quantiles are its intervals, or neither.

    Attributes:
        theta: The estimate, a host tensor `(d,)`.
        covariance: Its covariance `(d, d)`.
        draws: A Markov chain `(S, d)`.
        converged: Whether the method's own search succeeded.
        details: Plain numbers and text that say how the fit went.
    """

    theta: Tensor
    covariance: Tensor | None = None
    draws: Tensor | None = None
    converged: bool = True
    details: Mapping[str, Any] = field(default_factory=dict)


class Baseline(Protocol):
    """A competing estimator."""

    def fit(self, problem: Problem, x: Tensor, rng: np.random.Generator) -> Fit:
        """Estimate the parameters from observations x `(n, p)`, within the problem's budget."""


@runtime_checkable
class Amortised(Protocol):
    """A baseline that can spend its budget before it sees any data."""

    def train(self, problem: Problem, rng: np.random.Generator) -> Baseline:
        """Return a baseline that fits any data set with no further simulations."""
