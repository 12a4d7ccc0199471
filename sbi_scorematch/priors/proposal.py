"""The proposal of later rounds: a normal distribution truncated to the prior's support."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_scorematch._common import HOST, cholesky, covariance_of, host, standard_normal
from sbi_scorematch.priors.domain import Domain

__all__ = ["TruncatedNormal", "capped_covariance"]

MIN_ACCEPTANCE = 0.05  # Below this, rejection sampling would cost more than a cheap simulator.
PROBE_DRAWS = 4096
MAX_BLOCK = 200_000  # Rows drawn at a time, to bound memory.


def capped_covariance(precision: Tensor, scale: Tensor) -> Tensor:
    """Invert `precision` `(d, d)`, letting no direction spread further than `scale` `(d,)`."""
    outer = torch.outer(scale, scale)
    values, vectors = torch.linalg.eigh(precision * outer)
    return (vectors / values.clamp(min=1.0)) @ vectors.T * outer


class TruncatedNormal(Distribution):
    """A multivariate normal distribution restricted to a box, sampled by rejection.

    Where the box holds too little of the normal's mass, as in a corner in many dimensions, the normal is
    first moved inwards and narrowed, so `location` and `covariance` can differ from the arguments.

    Args:
        location: The mean before truncation, `(d,)`.
        covariance: The covariance before truncation, `(d, d)`.
        domain: The box.
        dtype: The type of the samples.
        device: The device of the samples.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(
        self,
        location: Tensor,
        covariance: Tensor,
        domain: Domain,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__(event_shape=torch.Size([domain.dim]), validate_args=False)
        self.domain = domain
        self.dtype = dtype
        self.device = torch.device(device)
        self.location = host(location)
        self.factor = cholesky(host(covariance))
        noise = standard_normal(np.random.default_rng(0), PROBE_DRAWS, domain.dim)
        draws = self.location + noise @ self.factor.T
        while domain.contains(draws).double().mean() < MIN_ACCEPTANCE:
            # Folding keeps a spread in coordinates where every draw was outside, which clamping would lose.
            folded = domain.clamp(2 * domain.clamp(draws) - draws)
            self.location = folded.mean(0)
            self.factor = 0.9 * cholesky(covariance_of(folded) + 0.01 * self.covariance)
            draws = self.location + noise @ self.factor.T
        self._acceptance = float(domain.contains(draws).double().mean())

    @property
    def covariance(self) -> Tensor:
        """The covariance before truncation, `(d, d)`."""
        return self.factor @ self.factor.T

    @property
    def support(self) -> constraints.Constraint:
        """The box."""
        return self.domain.constraint()

    @property
    def mean(self) -> Tensor:
        """The mean after truncation, by Monte Carlo."""
        return self._export(self._reference.mean(0))

    @property
    def variance(self) -> Tensor:
        """The variances after truncation, by Monte Carlo."""
        return self._export(self._reference.var(0))

    def draw(self, count: int, rng: np.random.Generator) -> Tensor:
        """Draw `(count, d)` on the host."""
        return self._reject(count, lambda rows: standard_normal(rng, rows, self.domain.dim))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw with torch's global generator, as every torch distribution does."""
        shape = torch.Size(sample_shape)
        draws = self._reject(shape.numel(), lambda rows: torch.randn(rows, self.domain.dim, **HOST))
        return self._export(draws).reshape(*shape, self.domain.dim)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density, `-inf` outside the box. Its normalising constant is a Monte Carlo estimate."""
        theta = value.cpu().double()
        normal = torch.distributions.MultivariateNormal(self.location, scale_tril=self.factor, validate_args=False)
        # Rounding to `dtype` can put a draw on the far side of a bound that `dtype` cannot represent.
        rounded = (theta >= self.domain.lower.to(self.dtype)) & (theta <= self.domain.upper.to(self.dtype))
        inside = rounded.all(-1) | self.domain.contains(theta)
        return self._export((normal.log_prob(theta) - self._log_mass).masked_fill(~inside, -torch.inf))

    def log_prob_gradient(self, theta: Tensor) -> Tensor:
        """The gradient of the log density at the rows of `theta` `(N, d)`, on the host."""
        return (self.location - theta) @ torch.cholesky_inverse(self.factor)

    @cached_property
    def _reference(self) -> Tensor:
        return self.draw(4 * PROBE_DRAWS, np.random.default_rng(0))

    @cached_property
    def _log_mass(self) -> float:
        noise = standard_normal(np.random.default_rng(1), MAX_BLOCK, self.domain.dim)
        return float(self.domain.contains(self.location + noise @ self.factor.T).double().mean().log())

    def _reject(self, count: int, noise: Callable[[int], Tensor]) -> Tensor:
        kept = [torch.empty(0, self.domain.dim, **HOST)]
        missing = count
        while missing > 0:
            rows = min(int(1.05 * missing / self._acceptance) + 16, MAX_BLOCK)
            draws = self.location + noise(rows) @ self.factor.T
            kept.append(draws[self.domain.contains(draws)][:missing])
            missing -= len(kept[-1])
        return torch.cat(kept)

    def _export(self, values: Tensor) -> Tensor:
        return values.to(self.dtype).to(self.device)

    def __repr__(self) -> str:
        return f"TruncatedNormal(location={self.location.tolist()})"
