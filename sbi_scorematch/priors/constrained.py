"""Parameters on a simplex, in order, or among correlation matrices. The fit works on free ones, which fill a box."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from inspect import Signature
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Beta, Normal, biject_to

from sbi_scorematch._common import host
from sbi_scorematch._signatures import passing_on
from sbi_scorematch.priors.prior import Prior, validated_names
from sbi_scorematch.priors.prior_blocks import Block, TorchBlock, split_into_blocks

__all__ = [
    "Constrained",
    "OnFreeParameters",
    "freed",
    "kind_of",
    "natural_values",
    "on_free_parameters",
    "reported_names",
    "with_reported",
]

# The range of each kind's values. Where it has two ends, the free parameters are shares, so that they can reach those.
RANGES = {
    "simplex": (0.0, 1.0),
    "corr_cholesky": (-1.0, 1.0),
    "corr_matrix": (-1.0, 1.0),
    "ordered_vector": (-math.inf, math.inf),
    "positive_ordered_vector": (0.0, math.inf),
}
DRAWS = 4096
EDGE = 1e-12


@dataclass(frozen=True)
class Constrained:
    """One block of the simulator's parameters.

    Attributes:
        kind: A key of `RANGES`, and the name of a constraint of torch's or Pyro's.
        shape: Of its values.
        first: The number of its first free parameter.
        free_names: Of its m free parameters.
        names: Of what is reported: its values, or the correlations below a matrix's diagonal.
    """

    kind: str
    shape: tuple[int, ...]
    first: int
    free_names: list[str]
    names: list[str]

    @property
    def range(self) -> tuple[float, float]:
        """Of what is reported."""
        return RANGES[self.kind]

    def values(self, free: Tensor) -> Tensor:
        """Those `(..., *shape)` that `free` parameters `(..., m)` stand for."""
        transform = _transform(self.kind)
        free = free.logit(EDGE) * _steepness(self.kind) if math.isfinite(self.range[1]) else free
        return transform(free.reshape(*free.shape[:-1], *transform.inverse_shape(self.shape)))

    def reported(self, free: Tensor) -> Tensor:
        """The values of the `names`."""
        values = self.values(free)
        values = values @ values.mT if self.kind == "corr_cholesky" else values
        return values.flatten(free.ndim - 1)[..., _reported(self.kind, self.shape)]


@dataclass(frozen=True)
class OnFreeParameters:
    """A simulator `function` that is called with the free parameters of these `blocks`, and gets their values."""

    function: Callable[..., Any]
    blocks: tuple[Constrained, ...]

    @property
    def __signature__(self) -> Signature:
        return passing_on(self.function)

    def __call__(self, theta: Any, **keywords: Any) -> Any:
        return self.function(natural_values(theta, self.blocks), **keywords)


def natural_values(theta: Any, blocks: tuple[Constrained, ...]) -> Any:
    """The simulator's parameters, as the same kind of array as the free ones `(..., d)`."""
    values = host(theta)
    for block in reversed(blocks):
        before, free, after = values.tensor_split([block.first, block.first + len(block.free_names)], -1)
        values = torch.cat([before, block.values(free).flatten(free.ndim - 1), after], -1)
    return values.to(theta) if isinstance(theta, Tensor) else values.numpy().astype(theta.dtype)


def reported_names(names: Sequence[str], blocks: tuple[Constrained, ...]) -> list[str]:
    """The `names` of some estimates, with what is reported of each block in place of its free parameters."""
    names = list(names)
    for block in blocks:
        first = names.index(block.free_names[0])
        names[first : first + len(block.free_names)] = block.names
    return names


def with_reported(theta: Tensor, names: Sequence[str], blocks: tuple[Constrained, ...]) -> Tensor:
    """Estimates `(..., k)` with these `names`, with what is reported of each block in place of its free parameters."""
    for block in reversed(blocks):
        first = names.index(block.free_names[0])
        before, own, after = theta.tensor_split([first, first + len(block.free_names)], -1)
        theta = torch.cat([before, block.reported(own), after], -1)
    return theta


def on_free_parameters(function: Any, blocks: tuple[Constrained, ...]) -> Any:
    """The simulator `function` as the fit calls it."""
    wanted = blocks and callable(function) and not isinstance(function, OnFreeParameters)
    return OnFreeParameters(function, blocks) if wanted else function


def kind_of(distribution: Any) -> str | None:
    """The key of `RANGES` for the support of a `distribution`, if there is one."""
    support = getattr(distribution, "support", None) if hasattr(distribution, "event_shape") else None
    while hasattr(support, "base_constraint"):
        support = support.base_constraint  # type: ignore[union-attr]
    return next((kind for kind in RANGES if type(support).__name__.lower() == "_" + kind.replace("_", "")), None)


def freed(prior: Any, names: Sequence[str] | None) -> tuple[Prior, tuple[Constrained, ...]]:
    """The prior of the free parameters, and the blocks of `prior` that they stand for. `names` are the simulator's."""
    blocks = prior.blocks if isinstance(prior, Prior) else split_into_blocks(prior)
    kinds = [kind_of(block.distribution) if isinstance(block, TorchBlock) else None for block in blocks]
    if not any(kinds):
        return Prior(prior if isinstance(prior, Prior) else blocks, names), ()
    left = list(validated_names(names, sum(b.dim for b in blocks)))
    parts = []
    found = []
    free_names: list[str] = []
    for block, kind in zip(blocks, kinds, strict=True):
        own = left[: block.dim]
        left = left[block.dim :]
        if kind is not None and isinstance(block, TorchBlock):
            reported = [own[j] for j in _reported(kind, block.shape).tolist()]
            if kind == "corr_cholesky":
                reported = [re.sub(r"\[|$", r"_corr\g<0>", name, count=1) for name in reported]
            own = [f"{name}_free" for j, name in enumerate(reported, 1) if kind != "simplex" or j % block.shape[-1]]
            found.append(Constrained(kind, block.shape, len(free_names), own, reported))
            block = _free_prior(block, kind)
        parts.append(block)
        free_names += own
    return Prior(parts, free_names), tuple(found)


def _free_prior(block: TorchBlock, kind: str) -> Block:
    """Independent laws with the free parameters' means and variances. A prior only says where to look."""
    draws = block.sample(DRAWS, np.random.default_rng(0)).reshape(DRAWS, *block.shape)
    free = _transform(kind).inv(draws).flatten(1).nan_to_num(0.0, 30, -30)
    if math.isfinite(RANGES[kind][1]):
        variance, mean = torch.var_mean((free / _steepness(kind)).sigmoid(), 0)
        weight = (mean * (1 - mean) / variance - 1).clamp(min=1)
        law: Any = Beta(weight * mean, weight * (1 - mean))
    else:
        law = Normal(free.mean(0), free.std(0))
    result = TorchBlock(law, block.dtype)
    result.device = block.device
    return result


def _reported(kind: str, shape: tuple[int, ...]) -> Tensor:
    """The numbers of the flattened values that are reported."""
    chosen = torch.ones(shape, dtype=torch.bool, device="cpu")
    return (chosen.tril(-1) if kind.startswith("corr") else chosen).flatten().nonzero()[:, 0]


def _steepness(kind: str) -> float:
    """With it, a share is linear in a partial correlation."""
    return 0.5 if kind.startswith("corr") else 1.0


def _transform(kind: str) -> Any:
    from pyro.distributions import constraints  # Pyro is slow to import.

    return biject_to(getattr(constraints, kind))
