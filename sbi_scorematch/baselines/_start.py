"""A starting point for the local methods, which the paper leaves open, paid for from their budget."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch.baselines._scaling import Squash
from sbi_scorematch.baselines.protocol import Problem
from sbi_scorematch.priors.proposal import TruncatedNormal

__all__ = ["find_start"]

_GENERATIONS = 6
_ELITE_SHARE = 0.15
# Observations for each candidate: enough to rank candidates, few enough to try hundreds.
_REPEATS = 64
_MIN_CANDIDATES = 20
_MAX_CANDIDATES = 400
_MAX_REFERENCE = 256


def find_start(problem: Problem, x: Tensor, budget: int, rng: np.random.Generator) -> tuple[Tensor, Tensor, int]:
    """Minimise the energy distance between simulations and x `(n, p)` by the cross-entropy method.

    Returns:
        The mean `(d,)` and covariance `(d, d)` of the best candidates, and the simulations spent.
    """
    share = budget // _GENERATIONS
    candidates = min(max(share // _REPEATS, _MIN_CANDIDATES), _MAX_CANDIDATES)
    repeats = min(share // candidates, _REPEATS)
    if repeats < 2:
        raise ValueError(f"A budget of {problem.budget} simulations is too small to find a start. Raise it.")
    rows = rng.permutation(len(x))[:_MAX_REFERENCE]
    theta = problem.draw_prior(candidates, rng)
    for _ in range(_GENERATIONS):
        simulated, observed = _comparable(problem, problem.simulate(theta, repeats), x.float())
        across = torch.cdist(simulated, observed[None, rows].to(simulated)).mean((1, 2))
        within = torch.cdist(simulated, simulated).sum((1, 2)) / (repeats * (repeats - 1))
        distance = (2 * across - within).nan_to_num(torch.inf).cpu()
        elite = theta[distance.argsort()[: round(_ELITE_SHARE * candidates)]]
        mean = elite.mean(0)
        covariance = torch.atleast_2d(elite.T.cov())
        # A few points underestimate the spread in some direction, and the search would collapse along it.
        covariance = covariance + 0.1 * covariance.diagonal().diag()
        theta = TruncatedNormal(mean, covariance, problem.domain).draw(candidates, rng)
    return mean, covariance, _GENERATIONS * candidates * repeats


def _comparable(problem: Problem, simulated: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Put simulations `(B, repeats, p)` and x `(n, p)` in units in which distances mean something."""
    if len(x) > 1 or problem.summaries is None:
        squash = Squash.of(x)
        return squash(simulated), squash(x)
    # Two series from one model are far apart step by step, and one series has no spread to scale by.
    summaries = problem.summaries_for(x)
    statistics = summaries(simulated.flatten(0, 1)[:, None])
    squash = Squash.of(statistics)
    return squash(statistics).unflatten(0, simulated.shape[:2]), squash(summaries(x[None]))
