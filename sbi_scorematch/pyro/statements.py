"""Look inside the distribution of a Pyro statement, for its parts and for weights that its draws ignore."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Independent, Transform
from torch.distributions.transforms import _InverseTransform as _Inverse

__all__ = ["CENSORING", "DISTRIBUTIONS", "factor_error", "is_discrete", "parts", "unmasked", "unwrapped", "weighting"]

DISTRIBUTIONS = (torch.distributions.Distribution, dist.Distribution)

CENSORING = (
    "For censored times, keep every row: draw the event's time `t` and the censoring time `c` with `pyro.sample` in "
    "the plate, give `c` a parameter of its own, and observe `Delta(torch.minimum(t, c))` and "
    "`Delta((t < c).float())`. If `c` is known for all rows, those with an event too, pass it as an argument instead."
)


def parts(item: Any) -> Iterator[Any]:
    """Yield a distribution, and the distributions and transforms that it is made of."""
    if isinstance(item, (*DISTRIBUTIONS, Transform)):
        yield item
        yield from parts([value for key, value in vars(item).items() if key != "_inv" or isinstance(item, _Inverse)])
    elif isinstance(item, list | tuple):
        for member in item:
            yield from parts(member)


def unwrapped(distribution: Any) -> Any:
    """Undo `.to_event`."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    return distribution


def unmasked(distribution: Any) -> Any:
    """Undo `.mask`, also inside `.to_event`."""
    if not isinstance(unwrapped(distribution), dist.MaskedDistribution):
        return distribution
    base = unmasked(distribution.base_dist)
    return base.to_event(len(distribution.event_shape) - len(base.event_shape))


def is_discrete(distribution: Any) -> bool:
    """Tell whether a distribution declares a discrete support."""
    try:
        return bool(distribution.support.is_discrete)
    except (NotImplementedError, AttributeError):
        return False


def weighting(msg: Any) -> str | None:
    """Tell whether the density of a statement is "masked" or "scaled"."""
    masks = [msg["mask"], *(part._mask for part in parts(msg["fn"]) if isinstance(part, dist.MaskedDistribution))]
    if any(mask is not None and mask is not True for mask in masks):
        return "masked"
    subsampling = 1.0
    for frame in msg["cond_indep_stack"]:
        subsampling *= (frame.full_size or frame.size) / frame.size
    return "scaled" if isinstance(msg["scale"], Tensor) or abs(msg["scale"] / subsampling - 1) > 1e-9 else None


def factor_error(name: str, kind: str) -> ValueError:
    """The refusal of a term that is added to the log density."""
    return ValueError(
        f"Site {name!r} is a {kind}, which simulation would ignore. Remove the term only if it belongs to the prior. "
        f"If it belongs to the likelihood, draw the data that it describes with `pyro.sample`. {CENSORING}"
    )
