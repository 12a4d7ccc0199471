"""Present any `Prior` as an ordinary torch distribution, for sbi's trainers."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_scorematch._seeding import as_generator
from sbi_scorematch.priors.prior import Prior

__all__ = ["FlatPrior"]


class FlatPrior(Distribution):
    """A distribution with event shape `(d,)` that draws from torch's global generator.

    Attributes:
        independent_factors: The parts from which `Prior` rebuilds it without loss.
    """

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        self.independent_factors = prior.blocks
        super().__init__(event_shape=torch.Size([prior.dim]), validate_args=False)

    def __repr__(self) -> str:
        return f"FlatPrior({', '.join(self._prior.names)})"

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:  # type: ignore[override]
        return {}

    @property
    def support(self) -> constraints.Constraint:
        """The box, in a form that `torch.distributions.biject_to` accepts."""
        return self._prior.domain.constraint()

    def to(self, device: str | torch.device) -> FlatPrior:
        """A copy that draws on `device`. Without this, sbi would move the tensors that a fit keeps on the CPU."""
        blocks = [copy.copy(block) for block in self._prior.blocks]
        for block in blocks:
            block.device = torch.device(device)
        return FlatPrior(Prior(blocks, self._prior.names))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw `(*sample_shape, d)`."""
        prior = self._prior
        theta = prior.sample(math.prod(sample_shape), as_generator(None))
        return theta.to(prior.dtype).to(prior.device).reshape(*sample_shape, prior.dim)

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log density `(...)` of `value` `(..., d)`, with its first derivative."""
        if value.shape[-1:] != self.event_shape:
            raise ValueError(f"theta has shape {tuple(value.shape)}, but must end in {self._prior.dim}.")
        theta = value.reshape(-1, self._prior.dim)
        dtype = theta.dtype if theta.is_floating_point() else self._prior.dtype
        log_prob = self._prior.log_prob(theta).to(dtype).to(theta.device)
        if theta.requires_grad:
            gradient = self._prior.log_prob_gradient(theta).to(dtype).to(theta.device)
            log_prob = log_prob + (gradient * (theta - theta.detach())).sum(1)
        return log_prob.reshape(value.shape[:-1])
