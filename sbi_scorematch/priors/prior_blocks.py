"""Split whatever was given as a prior into independent blocks with one interface."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal

from sbi_scorematch._common import HOST, draw_seed, host
from sbi_scorematch._seeding import CPU, default_device, seeded
from sbi_scorematch.priors.catalogue import describe, rebuild, tensors_in
from sbi_scorematch.priors.support import SupportError, support_box

__all__ = ["Block", "ScipyBlock", "TorchBlock", "split_into_blocks"]

_QUARTILES = (0.25, 0.5, 0.75)
# Enough for quartiles within a few percent, which only set the scale of the search.
_NUM_DRAWS = 4096


class Block(ABC):
    """Some consecutive parameters, independent of the others. Tensors in and out are host tensors.

    Attributes:
        dim: The number of parameters, k.
        device: Where the user's distribution lives.
        dtype: The precision of its draws.
        precision: The dtype in which `log_prob` is computed.
    """

    dim: int
    device: torch.device = CPU
    dtype: torch.dtype = torch.float64
    precision: torch.dtype = torch.float64

    @abstractmethod
    def bounds(self) -> tuple[Tensor, Tensor]:
        """Return the bounds `(k,)`, or raise `SupportError`."""

    @abstractmethod
    def quartiles(self) -> Tensor:
        """Return the three quartiles `(3, k)`, the same on every call."""

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """Draw `(n, k)`."""

    @abstractmethod
    def log_prob(self, theta: Tensor) -> Tensor:
        """Return the log density `(n,)` of interior points `(n, k)`, with a graph if there is one."""


class TorchBlock(Block):
    """A distribution with `sample` and `log_prob`. One that the catalogue knows is copied to the host."""

    def __init__(self, distribution: Any, dtype: torch.dtype | None = None) -> None:
        description = describe(distribution)
        self.is_copy = description is not None
        if self.is_copy:
            tensors = list(tensors_in(description))
            floats = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
            self.distribution = rebuild(description)
            self.device = next((tensor.device for tensor in tensors if tensor.device != CPU), CPU)
            self.dtype = max(floats, key=lambda d: d.itemsize, default=torch.get_default_dtype())
            self.shape = tuple(distribution.batch_shape + distribution.event_shape)
        else:
            with seeded(0), default_device(CPU):
                draws = torch.as_tensor(distribution.sample(torch.Size([2])))
            self.distribution = distribution
            self.device = draws.device
            self.shape = tuple(draws.shape[1:])
            self.dtype = self.precision = draws.dtype
        self.dtype = dtype or self.dtype
        self.dim = math.prod(self.shape)
        self._location = CPU if self.is_copy else self.device

    def bounds(self) -> tuple[Tensor, Tensor]:
        with default_device(CPU):
            lower, upper = (bound.reshape(-1) for bound in support_box(self.distribution, self.shape))
        if not self.precision.is_floating_point:
            raise SupportError("draws integers, and a score needs continuous parameters")
        if not self.is_copy:
            self._check_declared_bounds(lower, upper)
        return lower, upper

    def quartiles(self) -> Tensor:
        levels = torch.tensor(_QUARTILES, **HOST)
        marginals = self.distribution
        while isinstance(marginals, Independent):
            marginals = marginals.base_dist
        if self.is_copy and not marginals.event_shape:
            try:
                with default_device(CPU):
                    quartiles = marginals.icdf(levels.reshape(3, *[1] * len(self.shape)))
                return quartiles.reshape(3, -1).sort(0).values
            except NotImplementedError:
                pass
        return self.sample(_NUM_DRAWS, np.random.default_rng(0)).quantile(levels, dim=0)

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        with seeded(draw_seed(rng), self._location), default_device(self._location):
            return host(self.distribution.sample(torch.Size([n]))).reshape(n, self.dim)

    def log_prob(self, theta: Tensor) -> Tensor:
        value = theta.to(self.precision).to(self._location).reshape(len(theta), *self.shape)
        with default_device(self._location):
            log_prob = torch.as_tensor(self.distribution.log_prob(value))
        return log_prob.cpu().double().reshape(len(theta), -1).sum(1)

    def _check_declared_bounds(self, lower: Tensor, upper: Tensor) -> None:
        """Step just beyond the draws along each axis: a hidden edge would bias score matching silently."""
        draws = self.sample(256, np.random.default_rng(0))
        low, high = draws.aminmax(dim=0)
        middle = draws.median(0).values.expand(self.dim, -1)
        axes = torch.eye(self.dim, dtype=torch.bool, device="cpu")
        points = torch.cat([torch.where(axes, end, middle) for end in (1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low)])
        points = points[((points > lower) & (points < upper)).all(1)]
        if len(points) and (self.log_prob(points) == -math.inf).any():
            raise SupportError(
                "has zero density inside its declared support. Give it a `support` with its true bounds "
                "(with sbi's `process_prior`, pass `lower_bound` and `upper_bound`)"
            )


class ScipyBlock(Block):
    """A frozen univariate scipy distribution, whose arguments may be arrays."""

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        self.shape = np.broadcast_shapes(*map(np.shape, (*frozen.args, *frozen.kwds.values())))
        self.dim = math.prod(self.shape)

    def bounds(self) -> tuple[Tensor, Tensor]:
        if not hasattr(self.frozen, "logpdf"):
            raise SupportError("is discrete, and a score needs continuous parameters. Fit each value separately")
        lower, upper = (host(bound).expand(self.shape).reshape(-1) for bound in self.frozen.support())
        return lower, upper

    def quartiles(self) -> Tensor:
        return torch.stack([host(self.frozen.ppf(level)).reshape(-1) for level in _QUARTILES])

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        return host(self.frozen.rvs(size=(n, *self.shape), random_state=rng)).reshape(n, self.dim)

    def log_prob(self, theta: Tensor) -> Tensor:
        log_prob = self.frozen.logpdf(theta.detach().numpy().reshape(len(theta), *self.shape))
        return host(log_prob).reshape(len(theta), -1).sum(1)


def split_into_blocks(prior: Any, dtype: torch.dtype | None = None) -> list[Block]:
    """Unwrap lists and sbi's wrappers. `dtype` overrides the precision of what is inside."""
    name = type(prior).__name__
    library = type(prior).__module__.partition(".")[0]
    if isinstance(prior, Block):
        return [prior]
    if isinstance(prior, Sequence) and not isinstance(prior, str | bytes):
        return [block for part in prior for block in split_into_blocks(part, dtype)]
    if library == "sbi" and name == "MultipleIndependent":
        return split_into_blocks(prior.dists, dtype)
    if library == "sbi" and name in ("PytorchReturnTypeWrapper", "OneDimPriorWrapper"):
        return split_into_blocks(prior.prior, dtype or getattr(prior, "return_type", None))
    if getattr(prior, "independent_factors", None):
        return split_into_blocks(prior.independent_factors, dtype)
    if isinstance(prior, Independent) and type(prior.base_dist).__name__ == "PytorchReturnTypeWrapper":
        return split_into_blocks(prior.base_dist, dtype)
    if library == "scipy":
        return [_scipy_block(prior)]
    if isinstance(prior, Distribution) or (_has_methods(prior) and not isinstance(prior, type)):
        return [TorchBlock(prior, dtype)]
    raise TypeError(
        "The prior must be a torch, Pyro or frozen scipy distribution, or a list of them, but got "
        f"{name}. For ranges alone, list one `scipy.stats.uniform(low, high - low)` for each parameter, or give "
        "`sbi.utils.BoxUniform` a tensor of lows and one of highs."
    )


def _has_methods(prior: Any) -> bool:
    return callable(getattr(prior, "sample", None)) and callable(getattr(prior, "log_prob", None))


def _scipy_block(prior: Any) -> Block:
    name = type(prior).__name__
    if hasattr(prior, "dist") and hasattr(prior, "kwds"):
        return ScipyBlock(prior)
    if name == "multivariate_normal_frozen":
        with default_device(CPU):
            return TorchBlock(MultivariateNormal(host(prior.mean), host(prior.cov)))
    if name == "multivariate_t_frozen":
        scale = torch.linalg.cholesky(host(prior.shape))
        arguments = {"df": host(prior.df), "loc": host(prior.loc), "scale_tril": scale}
        return TorchBlock(rebuild({"class": "MultivariateStudentT", "arguments": arguments}))
    if name == "dirichlet_frozen":
        return TorchBlock(torch.distributions.Dirichlet(host(prior.alpha)))  # refused later, by name
    if hasattr(prior, "freeze") and not getattr(prior, "numargs", 0) and not hasattr(prior, "pmf"):
        return ScipyBlock(prior.freeze())
    raise TypeError(
        f"scipy's {name} cannot serve as a prior. Use a frozen continuous distribution, such as "
        "`scipy.stats.gamma(2.0)`, `multivariate_normal(mean, cov)` or `multivariate_t(loc, shape)`."
    )
