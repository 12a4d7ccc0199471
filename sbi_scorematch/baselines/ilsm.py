"""Iterative local score matching (Khoo, Wang, Liu and Beaumont, arXiv:2506.06542)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST, host, standard_normal
from sbi_scorematch.baselines._start import find_start
from sbi_scorematch.baselines.protocol import Fit, Problem

__all__ = ["ILSM"]


@dataclass(frozen=True)
class ILSM:
    """Stochastic ascent along a score that is linear in x and refitted at every iterate.

    Each step draws theta_j ~ N(theta, sigma^2 I), simulates x_j, ridge-regresses (theta_j - theta) / sigma^2
    on x_j, sums the fit over the observations and takes an Adam step. The estimate is the mean of the later
    half of the iterates; there are no intervals. A linear score sees only the mean of x, so any direction
    that leaves that mean unchanged stays near its start. The defaults are the best overall of five
    pairs of sigma and step tried on the toy, queue and g-and-k models.

    Attributes:
        sigma: The spread of the local draws, in units of the prior's scale.
        step_size: Adam's step, in the same units.
        num_steps: The number of iterates.
        ridge: The penalty on the slopes of standardised x, relative to the number of draws.
        start_share: The share of the budget that may go to finding a start.
    """

    sigma: float = 0.015
    step_size: float = 0.003
    num_steps: int = 200
    ridge: float = 1e-3
    start_share: float = 0.3

    def __post_init__(self) -> None:
        if min(self.sigma, self.step_size, self.num_steps, self.ridge) <= 0 or not 0 < self.start_share < 1:
            raise ValueError(f"Every setting must be positive, and start_share below 1: {self}.")

    def fit(self, problem: Problem, x: Tensor, rng: np.random.Generator) -> Fit:
        """Estimate the parameters from observations x `(n, p)`."""
        domain = problem.domain
        observed_mean = host(x).mean(0)
        start, _, spent = find_start(problem, x, int(self.start_share * problem.budget), rng)
        draws = (problem.budget - spent) // self.num_steps
        if draws < x.shape[1] + 2:
            raise ValueError(
                f"A budget of {problem.budget} leaves {draws} simulations for each of {self.num_steps} "
                "regressions. Raise the budget or lower num_steps."
            )
        position = start / domain.scale
        optimiser = torch.optim.Adam([position], lr=self.step_size, maximize=True)
        iterates = []
        for _ in range(self.num_steps):
            noise = self.sigma * standard_normal(rng, draws, domain.dim)
            # Clamped draws stay in the support, where the simulator is defined.
            theta = domain.clamp((position + noise) * domain.scale)
            simulated = host(problem.simulate(theta)[:, 0])
            position.grad = self._mean_score(theta / domain.scale, simulated, observed_mean)
            optimiser.step()
            iterates.append(domain.clamp(position * domain.scale))
            position.copy_(iterates[-1] / domain.scale)
        return Fit(torch.stack(iterates[self.num_steps // 2 :]).mean(0))

    def _mean_score(self, theta: Tensor, x: Tensor, observed_mean: Tensor) -> Tensor:
        centre = x.mean(0)
        scale = x.std(0)
        scale = torch.where(scale > 0, scale, 1.0)
        features = (x - centre) / scale
        # The target's mean, and so the intercept, is known to be zero: estimating it would only add noise.
        target = (theta - theta.mean(0)) / self.sigma**2
        gram = features.T @ features + self.ridge * len(x) * torch.eye(x.shape[1], **HOST)
        return ((observed_mean - centre) / scale) @ torch.linalg.solve(gram, features.T @ target)
