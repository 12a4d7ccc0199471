"""Wood's synthetic likelihood (Nature 466, 2010), as in the paper's appendix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST, host, standard_normal
from sbi_scorematch.baselines._start import find_start
from sbi_scorematch.baselines.protocol import Fit, Problem
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.priors.proposal import TruncatedNormal, capped_covariance

__all__ = ["SyntheticLikelihood"]

# Shares of the budget for a rough start and for refining it, which a short chain cannot do for itself.
_START_SHARE = 0.2
_REFINE_SHARE = 0.3
_REFINEMENTS = 3
_MAX_REFINE_DATASETS = 300
_MIN_STEPS = 10
# Below the 2.38 of an exact random walk, because noise in the likelihood lowers acceptance.
_STEP_SCALE = 1.7


@dataclass(frozen=True)
class SyntheticLikelihood:
    """Metropolis-Hastings on a normal likelihood for summary statistics, fitted anew at every proposal.

    The estimate is the peak of a quadratic regression of the log likelihood on theta, or the chain's mean
    where that has no peak among the points visited. Intervals are the chain's quantiles. The chain starts
    where the summaries match, with steps shaped by their local slopes; the budget sets its length.

    Attributes:
        num_datasets: The most data sets simulated at a proposal. A small budget lowers it, so as to keep
            the number of steps above the number of data sets in each.
        burn_in: The share of each chain that is discarded.
        num_chains: The number of chains.
    """

    num_datasets: int = 100
    burn_in: float = 0.2
    num_chains: int = 1

    def __post_init__(self) -> None:
        if self.num_datasets < 1 or self.num_chains < 1 or not 0 <= self.burn_in < 1:
            raise ValueError(f"The counts must be positive and burn_in must lie in [0, 1): {self}.")

    def fit(self, problem: Problem, x: Tensor, rng: np.random.Generator) -> Fit:
        """Estimate the parameters from observations x `(n, p)`."""
        summaries = problem.summaries_for(x)
        observed = host(summaries(x.float()[None]))[0]
        n = len(x)

        def discrepancies(theta: Tensor) -> Tensor:
            return host(summaries(problem.simulate(theta, n))) - observed

        start, covariance, spent = find_start(problem, x, int(_START_SHARE * problem.budget), rng)
        batch = min(int(_REFINE_SHARE * problem.budget) // (n * _REFINEMENTS), _MAX_REFINE_DATASETS)
        if batch > problem.domain.dim + len(observed) + 3:
            for _ in range(_REFINEMENTS):
                theta = TruncatedNormal(start, 4 * covariance, problem.domain).draw(batch, rng)
                start, covariance = _match_summaries(theta, discrepancies(theta), problem.domain)
            spent += _REFINEMENTS * batch * n

        available = (problem.budget - spent) // (n * self.num_chains)
        datasets = max(min(self.num_datasets, math.isqrt(available)), len(observed) + 5)
        steps = available // datasets
        if steps < _MIN_STEPS:
            raise ValueError(
                f"A budget of {problem.budget} allows only {steps} steps of {datasets} data sets of {n} "
                f"observations. Synthetic likelihood needs at least {_MIN_STEPS} steps: raise the budget."
            )

        def log_likelihood(theta: Tensor) -> float:
            return _log_density_at_zero(discrepancies(theta.expand(datasets, -1)))

        chains = [
            _metropolis(log_likelihood, start, covariance, problem.domain, steps, rng) for _ in range(self.num_chains)
        ]
        first = int(self.burn_in * steps)
        draws, proposals, values = (torch.cat([chain[i][first:] for chain in chains]) for i in range(3))
        peak = _quadratic_peak(proposals, values)
        acceptance = float((draws == proposals).all(1).double().mean())
        return Fit(
            draws.mean(0) if peak is None else peak,
            draws=draws,
            converged=acceptance > 0,
            details={
                "steps": steps,
                "datasets": datasets,
                "acceptance": acceptance,
                "peak": peak is not None,
            },
        )


def _match_summaries(theta: Tensor, discrepancies: Tensor, domain: Domain) -> tuple[Tensor, Tensor]:
    """Regress theta `(m, d)` on the summaries' discrepancies `(m, s)`; return its fit at zero, and spread."""
    scale = discrepancies.std(0)
    design = torch.cat([torch.ones(len(theta), 1, **HOST), discrepancies / scale.where(scale > 0, 1.0)], 1)
    coefficients = torch.linalg.lstsq(design, theta, driver="gelsd").solution
    residuals = theta - design @ coefficients
    covariance = residuals.T @ residuals / (len(design) - design.shape[1])
    return domain.clamp(coefficients[0]), capped_covariance(covariance.inverse(), domain.scale)


def _log_density_at_zero(discrepancies: Tensor) -> float:
    """Fit a normal distribution to the rows `(m, s)`; return its log density at zero, up to a constant."""
    count, size = discrepancies.shape
    covariance = torch.atleast_2d(discrepancies.T.cov())
    factor, singular = torch.linalg.cholesky_ex(covariance)
    if singular or not factor.isfinite().all():
        return -math.inf
    whitened = torch.linalg.solve_triangular(factor, discrepancies.mean(0)[:, None], upper=False)
    # The inverse of a sample covariance is too large by this factor, which matters on a small budget.
    inflation = (count - 1) / (count - size - 2)
    return float(-whitened.square().sum() / (2 * inflation) - factor.diagonal().log().sum())


def _metropolis(
    log_likelihood: Callable[[Tensor], float],
    start: Tensor,
    covariance: Tensor,
    domain: Domain,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor, Tensor]:
    """Walk under a flat prior on the domain; return the states, the proposals and their log likelihoods."""
    moves = standard_normal(rng, steps, domain.dim) @ torch.linalg.cholesky(covariance).T
    moves *= _STEP_SCALE / math.sqrt(domain.dim)
    moves[0] = 0
    state = start
    current = -math.inf
    rows = []
    for move, threshold in zip(moves, -rng.standard_exponential(steps), strict=True):
        proposal = state + move
        value = log_likelihood(proposal) if domain.contains(proposal) else -math.inf
        if value - current > threshold:
            state = proposal
            current = value
        rows.append((state, proposal, value))
    states, proposals, values = zip(*rows, strict=True)
    return torch.stack(states), torch.stack(proposals), host(values)


def _quadratic_peak(theta: Tensor, values: Tensor) -> Tensor | None:
    """Fit a quadratic to the log likelihoods `(S,)` at theta `(S, d)`; return its peak, if among them.

    Rejected proposals count too: the accepted ones are those whose noise happened to be positive.
    """
    theta = theta[values.isfinite()]
    values = values[values.isfinite()]
    dim = theta.shape[1]
    rows, columns = torch.triu_indices(dim, dim)
    if len(theta) < 3 * (1 + dim + len(rows)):
        return None
    centre = theta.mean(0)
    scale = theta.std(0)
    u = (theta - centre) / scale
    design = torch.cat([torch.ones(len(u), 1, **HOST), u, u[:, rows] * u[:, columns]], 1)
    weights = torch.ones(len(u), 1, **HOST)
    for _ in range(3):
        solution = torch.linalg.lstsq(design * weights, values[:, None] * weights, driver="gelsd").solution
        # The noise of an estimated log likelihood grows with its depth below the peak.
        fitted = design @ solution
        weights = 1 / (1 + fitted.max() - fitted)
    upper = torch.zeros(dim, dim, **HOST).index_put((rows, columns), solution[1 + dim :, 0])
    curvature = -(upper + upper.T)
    if torch.linalg.eigvalsh(curvature).min() <= 0:
        return None
    peak = torch.linalg.solve(curvature, solution[1 : 1 + dim, 0])
    return centre + scale * peak if ((peak >= u.amin(0)) & (peak <= u.amax(0))).all() else None
