"""Tell what kind of statement a Pyro message stands for."""

from __future__ import annotations

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

__all__ = ["is_discrete", "is_reparameterised", "refuse_weights", "unwrapped"]


def unwrapped(distribution: Any) -> Any:
    """Undo `.to_event`."""
    while isinstance(distribution, torch.distributions.Independent):
        distribution = distribution.base_dist
    return distribution


def is_discrete(distribution: Any) -> bool:
    """Tell whether a distribution declares a discrete support."""
    try:
        return bool(distribution.support.is_discrete)
    except (NotImplementedError, AttributeError):
        return False


def is_reparameterised(msg: Any) -> bool:
    """Recognise what `poutine.reparam` leaves of a site: its computed value under `Delta(...).mask(False)`."""
    masked = unwrapped(msg["fn"])
    if msg["value"] is None or not isinstance(masked, dist.MaskedDistribution) or masked._mask is not False:
        return False
    return isinstance(unwrapped(masked.base_dist), dist.Delta)


def refuse_weights(msg: Any) -> None:
    """Refuse whatever changes the density but not the draws."""
    name, distribution = msg["name"], unwrapped(msg["fn"])
    if isinstance(distribution, dist.Unit):
        raise ValueError(
            f"Site {name!r} is a `pyro.factor`, which simulation would ignore. Express it with `pyro.sample`."
        )
    masks = [msg["mask"], distribution._mask if isinstance(distribution, dist.MaskedDistribution) else None]
    if any(mask is not None and mask is not True for mask in masks):
        raise ValueError(f"Site {name!r} is masked, which simulation would ignore. Drop the masked rows and the mask.")
    subsampling = 1.0
    for frame in msg["cond_indep_stack"]:
        subsampling *= (frame.full_size or frame.size) / frame.size
    if isinstance(msg["scale"], Tensor) or abs(msg["scale"] / subsampling - 1) > 1e-9:
        raise ValueError(f"Site {name!r} is scaled, which simulation would ignore. Remove `poutine.scale`.")
