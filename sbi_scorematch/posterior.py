"""The surface as a potential for sbi's own samplers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sbi.inference.posteriors import MCMCPosterior, RejectionPosterior, VIPosterior
from sbi.inference.potentials.base_potential import BasePotential
from sbi.utils import mcmc_transform
from torch import Tensor

from sbi_scorematch._checks import check_choice
from sbi_scorematch._common import cholesky, host, inverse, quadratic_form, relative_eigh
from sbi_scorematch.fit.fit import StoredFitter
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.priors.flat_prior import FlatPrior
from sbi_scorematch.priors.prior import Prior

__all__ = ["sbi_posterior"]

FEW_OBSERVATIONS = 20  # Beyond this many more than d, the posterior is narrow enough for centring to matter.
REACH = 12.0  # In standard errors. Further from the estimate, the surface is left as it is.
NEWTON_STEPS = 3
BATCH_VALUES = 1_000_000


class _Potential(BasePotential):
    """The log prior plus the surface's sum over the observations."""

    def __init__(self, fitter: StoredFitter, prior: Prior, structure: str | None) -> None:
        self._fitter, self._structure = fitter, structure
        self._likelihoods: dict[bytes, Callable[[Tensor], Tensor]] = {}  # sbi binds the same data many times.
        super().__init__(FlatPrior(prior), device=str(prior.device))

    @property
    def x_event_shape(self) -> torch.Size:
        return self._fitter.table.x.shape[1:]

    def __call__(self, theta: Tensor, track_gradients: bool | None = None) -> Tensor:
        x, theta = host(self.x_o), torch.atleast_2d(theta)
        with torch.set_grad_enabled(torch.is_grad_enabled() if track_gradients is None else track_gradients):
            points = theta.reshape(-1, theta.shape[-1]).cpu().double()
            if not self.x_is_iid and len(x) > 1:  # Each row of theta has an observation of its own.
                pairs = x.repeat(len(points) // len(x), *[1] * (x.ndim - 1))
                heights = _heights(self._fitter.likelihood(Data(x, structure=self._structure)), points, pairs)
            else:
                if (key := x.numpy().tobytes()) not in self._likelihoods:
                    self._likelihoods = {key: _centred(self._fitter, Data(x, structure=self._structure))}
                heights = self._likelihoods[key](points)
            return heights.to(theta).reshape(theta.shape[:-1]) + self.prior.log_prob(theta)


def sbi_posterior(fitter: StoredFitter, prior: Prior, structure: str | None, sample_with: str, **options: Any) -> Any:
    """One of sbi's posteriors, by the name of its sampler. The `options` go to its constructor."""
    check_choice("sample_with", sample_with, ("mcmc", "vi", "rejection"))
    potential = _Potential(fitter, prior, structure)
    options = {"theta_transform": mcmc_transform(potential.prior, device=potential.device), **options}
    if sample_with == "vi":
        return VIPosterior(potential, potential.prior, device=potential.device, **options)
    sampler = MCMCPosterior if sample_with == "mcmc" else RejectionPosterior
    return sampler(potential, options.pop("proposal", potential.prior), device=potential.device, **options)


def _heights(likelihood: LearnedLikelihood, theta: Tensor, x: Tensor) -> Tensor:
    """Those `(N,)` of `x` `(N, ...)` at `theta` `(N, d)`, with their first derivative."""
    fixed = theta.detach()
    heights = likelihood.heights(fixed, x, fixed[:, :0])
    if not (theta.requires_grad and torch.is_grad_enabled()):
        return heights
    return heights + (likelihood.shape_scores(fixed, x, fixed[:, :0])[0] * (theta - fixed)).sum(1)


def _estimate(fitter: StoredFitter, data: Data) -> tuple[Tensor, Tensor]:
    """The estimate's place `(d,)`, which may lie beyond a bound, and its precision `(d, d)`.

    The precision counts the simulations' error, and is at least that of the prior's scale.
    """
    solution = fitter(data, "newton", np.random.default_rng(0), {}).solution
    equation = solution.equation
    theta = solution.theta
    floor = fitter.domain.reach(theta).pow(-2).diag()
    information = len(data) * equation.information
    place = theta + inverse(information + floor) @ equation.terms(theta, solution.encoded()).sum(0)
    variance = information + len(data) ** 2 * equation.simulation_variance(theta)
    return place, information @ inverse(variance) @ information + floor


def _centred(fitter: StoredFitter, data: Data) -> Callable[[Tensor], Tensor]:
    """The data's log-likelihood. For many observations, its peak gets the estimate's place and width."""
    likelihood, x, size = fitter.likelihood(data), data.x, len(data)

    def total(theta: Tensor) -> Tensor:
        parts = theta.split(max(BATCH_VALUES // x.numel(), 1))
        sums = [
            _heights(likelihood, part.repeat_interleave(size, 0), x.repeat(len(part), *[1] * (x.ndim - 1)))
            for part in parts
        ]
        return torch.cat(sums).view(-1, size).sum(1)

    if size <= FEW_OBSERVATIONS + likelihood.domain.dim:
        return total
    root, wanted = _estimate(fitter, data)
    floor = likelihood.domain.reach(root).pow(-2).diag()

    def gradient(point: Tensor) -> Tensor:
        return likelihood.shape_scores(point.expand(size, -1), x, x.new_empty(size, 0))[0].sum(0)

    peak, steps = root, cholesky(inverse(wanted)).T
    for _ in range(NEWTON_STEPS):
        slopes = (
            torch.stack([gradient(peak - step) - gradient(peak + step) for step in steps], 1) / 2 @ inverse(steps.T)
        )
        factor, ratios, axes = relative_eigh((slopes + slopes.T) / 2 + floor, wanted)
        frame, ratios = factor @ axes, ratios.clamp(0.25, 4)
        peak = peak + inverse(frame * ratios @ frame.T) @ gradient(peak)
    stretch = inverse(frame).T * (ratios.rsqrt() - 1) @ frame.T

    def centred(points: Tensor) -> Tensor:
        nearness = 1 / (1 + (quadratic_form(points - root, wanted) / REACH**2).square())
        return total(points + nearness[:, None] * (peak - root + (points - root) @ stretch.T))

    return centred
