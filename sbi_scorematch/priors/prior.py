"""One view of every kind of prior and proposal."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST, host
from sbi_scorematch._limits import check_limit
from sbi_scorematch._seeding import CPU
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.priors.prior_blocks import Block, split_into_blocks
from sbi_scorematch.priors.support import SupportError

__all__ = ["PartialPrior", "Prior", "validated_names"]

_NORMAL_IQR = 1.349
# A point on a bound is evaluated this many scales inside it, where the density is positive and finite.
_EDGE_MARGIN = 1e-9


class Prior:
    """A continuous distribution on a box, seen through host tensors.

    Args:
        prior_like: A torch, Pyro, sbi or frozen scipy distribution, or a list of independent ones. Batch and
            event axes are flattened into d parameters. It is never changed.
        names: The parameters' names. The default is `theta_1`, `theta_2` and so on.

    Attributes:
        dim: The number of parameters, d.
        names: Their names.
        domain: Their bounds, medians and scales.
        device: Where the simulator wants theta.
        dtype: The precision in which it wants theta.
        blocks: The independent groups of parameters, in order.
    """

    def __init__(self, prior_like: Any, names: Sequence[str] | None = None) -> None:
        if isinstance(prior_like, Prior):
            names = prior_like.names if names is None else names
            prior_like = prior_like.blocks
        self.blocks: list[Block] = split_into_blocks(prior_like)
        ends = list(itertools.accumulate((block.dim for block in self.blocks), initial=0))
        self._slices = [slice(start, stop) for start, stop in itertools.pairwise(ends)]
        self.dim: int = ends[-1]
        if self.dim == 0:
            raise ValueError("The prior is empty. Give a distribution for at least one parameter.")
        check_limit("parameters", self.dim, "The prior")
        self.names: tuple[str, ...] = validated_names(names, self.dim)
        self.device: torch.device = next((b.device for b in self.blocks if b.device != CPU), CPU)
        dtypes = [block.dtype for block in self.blocks if block.device == self.device]
        self.dtype: torch.dtype = max(dtypes, key=lambda dtype: dtype.itemsize)
        self.domain: Domain = self._find_domain()

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """Draw `(n, d)` representable parameters."""
        if n == 0:
            return torch.empty(0, self.dim, **HOST)
        return self.representable(torch.cat([block.sample(n, rng) for block in self.blocks], 1))

    def log_prob(self, theta: Tensor) -> Tensor:
        """Return the log density `(n,)` at `theta` `(n, d)`: `-inf` outside the closed box."""
        theta = host(theta)
        total = torch.zeros(len(theta), **HOST)
        if len(theta):
            for block, columns in zip(self.blocks, self._slices, strict=True):
                total += block.log_prob(self._interior(theta, block, columns)).detach()
        return total.masked_fill(~self.domain.contains(theta), -math.inf)

    def log_prob_gradient(self, theta: Tensor) -> Tensor:
        """Return the gradient `(n, d)` of the log density at `theta` `(n, d)`, finite on the closed box."""
        theta = host(theta)
        if len(theta) == 0:
            return theta.clone()
        parts = [self._gradient(theta, b, columns) for b, columns in zip(self.blocks, self._slices, strict=True)]
        largest = torch.finfo(torch.float32).max
        return torch.cat(parts, 1).nan_to_num(0.0).clamp(-largest, largest)

    def representable(self, theta: Tensor) -> Tensor:
        """Round `theta` `(n, d)` to `dtype`, strictly inside the bounds, and return it on the host."""
        lower = self.domain.lower.to(self.dtype)
        upper = self.domain.upper.to(self.dtype)
        # The neighbour of zero is subnormal, and its reciprocal overflows.
        tiny = torch.finfo(self.dtype).tiny
        first = torch.maximum(lower.nextafter(upper), lower + tiny)
        last = torch.minimum(upper.nextafter(lower), upper - tiny)
        return host(theta).to(self.dtype).clamp(first, last).double()

    def _find_domain(self) -> Domain:
        boxes = []
        for block, columns in zip(self.blocks, self._slices, strict=True):
            try:
                boxes.append(torch.stack(block.bounds()))
            except SupportError as error:
                raise ValueError(f"The prior of {', '.join(self.names[columns])} {error}.") from None
        lower, upper = torch.cat(boxes, 1)
        first, centre, third = torch.cat([block.quartiles() for block in self.blocks], 1)
        scale = (third - first) / _NORMAL_IQR
        usable = (lower < upper) & (scale > 0) & scale.isfinite()
        if not usable.all():
            names = ", ".join(itertools.compress(self.names, (~usable).tolist()))
            raise ValueError(
                f"The prior of {names} has no finite, positive spread. Check its arguments; a parameter that "
                "is fixed belongs in the simulator."
            )
        return Domain(lower, upper, centre, scale)

    def _interior(self, theta: Tensor, block: Block, columns: slice) -> Tensor:
        """Return the block's columns, with values on or beyond a bound moved just inside."""
        theta = theta[:, columns].to(block.precision).double()
        domain = self.domain
        rounding = 4 * torch.finfo(block.precision).eps
        for bound, inward in ((domain.lower[columns], 1), (domain.upper[columns], -1)):
            margin = torch.maximum(_EDGE_MARGIN * domain.scale[columns], rounding * bound.abs())
            theta = torch.where(inward * (theta - bound) <= 0, bound + inward * margin, theta)
        return theta

    def _gradient(self, theta: Tensor, block: Block, columns: slice) -> Tensor:
        point = self._interior(theta, block, columns)
        with torch.inference_mode(False), torch.enable_grad():
            leaf = point.clone().requires_grad_()
            try:
                log_prob = block.log_prob(leaf)
            except RuntimeError:  # a density written in NumPy rejects a tensor that has a graph
                log_prob = block.log_prob(point)
            if log_prob.requires_grad:
                (gradient,) = torch.autograd.grad(log_prob.sum(), leaf, allow_unused=True)
                if gradient is not None:
                    return gradient
        return self._central_differences(point, block, columns)

    def _central_differences(self, point: Tensor, block: Block, columns: slice) -> Tensor:
        domain = self.domain
        room = torch.minimum(point - domain.lower[columns], domain.upper[columns] - point)
        steps = torch.minimum(torch.finfo(block.precision).eps ** (1 / 3) * domain.scale[columns], room / 100)
        slopes = []
        for j, axis in enumerate(torch.eye(block.dim, **HOST)):
            above, below = ((point + s * steps * axis).to(block.precision).double() for s in (1, -1))
            slopes.append((block.log_prob(above) - block.log_prob(below)).detach() / (above - below)[:, j])
        return torch.stack(slopes, 1)


class PartialPrior(Prior):
    """The parameters `chosen` of a prior. Its density is that of the `whole` with the others at their medians."""

    def __init__(self, whole: Prior, chosen: list[int]) -> None:
        self.whole = whole
        self.chosen = chosen
        self.dim = len(chosen)
        self.domain = whole.domain.take(chosen)
        self.names = tuple(whole.names[j] for j in chosen)
        self.device = whole.device
        self.dtype = whole.dtype

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        return self.whole.sample(n, rng)[:, self.chosen]

    def log_prob_gradient(self, theta: Tensor) -> Tensor:
        full = self.whole.domain.centre.repeat(len(theta), 1)
        full[:, self.chosen] = theta
        return self.whole.log_prob_gradient(full)[:, self.chosen]


def validated_names(names: Sequence[str] | None, dim: int) -> tuple[str, ...]:
    """Require `dim` distinct strings; None gives the default names."""
    if names is None:
        return tuple(f"theta_{j + 1}" for j in range(dim))
    if isinstance(names, str | set) or not np.iterable(names) or not all(isinstance(n, str) for n in names):
        raise TypeError(f"`parameter_names` must be a list of strings, but got {names!r}.")
    names = tuple(map(str, names))
    if len(names) != dim:
        raise ValueError(f"Got {len(names)} parameter names, {names}, for a vector that has {dim} parameters.")
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise ValueError(f"Parameter names must be unique, but {', '.join(repeated)} is repeated.")
    return names
