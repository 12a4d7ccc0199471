"""The maximiser of a learned likelihood, with its sandwich covariance."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch.baselines.protocol import Fit, Problem
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.priors.proposal import capped_covariance

__all__ = ["LearnedLikelihood"]

# Candidates are screened on a few observations, and the best are climbed on more, to avoid local maxima.
_CANDIDATES = 256
_SCREENING_ROWS = 64
_CLIMBS = 3
_CLIMBING_ROWS = 256
# A spline's log density has kinks, so the summed score never quite vanishes: allow this many standard errors.
_ROOT_TOLERANCE = 0.5


@dataclass(frozen=True)
class LearnedLikelihood:
    """A conditional density that fits any data set with no further simulations.

    Attributes:
        log_density: Maps host tensors theta `(n, d)` and x `(n, p)` to log densities `(n,)`, differentiably.
        candidates: Parameters `(B, d)` from the region where the density was learned.
        prepare: Maps observations `(n, p)` to the density's x.
        details: How the training went.
    """

    log_density: Callable[[Tensor, Tensor], Tensor]
    candidates: Tensor
    prepare: Callable[[Tensor, np.random.Generator], Tensor]
    details: Mapping[str, Any] = field(default_factory=dict)

    def fit(self, problem: Problem, x: Tensor, rng: np.random.Generator) -> Fit:
        """Maximise the summed log density of x `(n, p)` over the domain."""
        x = self.prepare(host(x), rng)
        domain = problem.domain
        shuffled = x[rng.permutation(len(x))]
        candidates = self.candidates[:_CANDIDATES]
        few = shuffled[:_SCREENING_ROWS]
        with torch.no_grad():
            values = self.log_density(candidates.repeat_interleave(len(few), 0), few.repeat(len(candidates), 1))
        ranking = values.reshape(len(candidates), -1).sum(1).nan_to_num(-torch.inf).argsort(descending=True)
        climbs = [self._climb(start, shuffled[:_CLIMBING_ROWS], domain) for start in candidates[ranking[:_CLIMBS]]]
        theta, _ = self._climb(max(climbs, key=lambda climb: climb[1])[0], x, domain)

        scores = self._scores(theta, x)
        variance = scores.T @ scores
        spread = capped_covariance(variance, domain.scale)
        # Differences of the score over one standard error see the kinks that a second derivative would miss.
        steps = torch.linalg.cholesky(spread).T
        changes = torch.stack([(self._scores(theta - h, x) - self._scores(theta + h, x)).sum(0) for h in steps])
        curvature = torch.linalg.solve(2 * steps, changes)
        bread = ((curvature + curvature.T) / 2).inverse()

        total = scores.sum(0)
        free = ~(((theta <= domain.lower) & (total < 0)) | ((theta >= domain.upper) & (total > 0)))
        converged = bool((total * free) @ spread @ (total * free) < _ROOT_TOLERANCE**2)
        return Fit(theta, bread @ variance @ bread, converged=converged, details=self.details)

    def information(self, theta: Tensor, x: Tensor, rng: np.random.Generator) -> Tensor:
        """Estimate one observation's information `(d, d)` at theta `(d,)` from the scores of x `(n, p)`."""
        scores = self._scores(theta, self.prepare(host(x), rng))
        return scores.T @ scores / len(x)

    def _scores(self, theta: Tensor, x: Tensor) -> Tensor:
        with torch.enable_grad():
            rows = theta.repeat(len(x), 1).requires_grad_()
            return torch.autograd.grad(self.log_density(rows, x).sum(), rows)[0]

    def _climb(self, start: Tensor, x: Tensor, domain: Domain) -> tuple[Tensor, float]:
        scale = self.candidates.std(0)

        def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
            with torch.enable_grad():
                point = host(position).requires_grad_()
                value = -self.log_density((point * scale).expand(len(x), -1), x).mean()
                return value.item(), torch.autograd.grad(value, point)[0].numpy()

        # The gain of a step is half its squared length in standard errors, over n: stop near 0.003 of one.
        found = scipy.optimize.minimize(
            loss,
            (start / scale).numpy(),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds((domain.lower / scale).numpy(), (domain.upper / scale).numpy()),
            options={"maxfun": 200, "ftol": 5e-6 / len(x)},
        )
        theta = host(found.x) * scale
        for bound in domain.lower, domain.upper:
            theta = torch.where(host(found.x) == bound / scale, bound, theta)
        return theta, -float(found.fun)
