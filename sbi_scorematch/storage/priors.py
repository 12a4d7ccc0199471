"""Store a prior as plain data, so that loading it runs no pickled code."""

from __future__ import annotations

from typing import Any

import torch

from sbi_scorematch._checks import device_or_cpu
from sbi_scorematch._common import host
from sbi_scorematch.priors.catalogue import describe, rebuild
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.priors.prior_blocks import Block, ScipyBlock, TorchBlock, split_into_blocks

__all__ = ["given_from_state", "given_to_state", "prior_from_state", "prior_to_state"]

_DTYPES = {str(dtype): dtype for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.float64)}


def prior_to_state(prior: Prior) -> dict[str, Any] | None:
    """Describe `prior` by nested dicts and lists of strings, numbers and host tensors.

    Returns:
        The description, or None for a prior with a class of the user's own or with dependent Pyro sites.
    """
    blocks = [_block_state(block) for block in prior.blocks]
    if any(block is None for block in blocks):
        return None
    return {"names": list(prior.names), "device": str(prior.device), "dtype": str(prior.dtype), "blocks": blocks}


def prior_from_state(state: dict[str, Any]) -> Prior:
    """Rebuild a prior from `prior_to_state`. It falls back to the CPU if its device is absent."""
    try:
        blocks = [_block_from_state(block) for block in state["blocks"]]
        for block in blocks:
            block.dtype = _DTYPES[state["dtype"]]
            block.device = device_or_cpu(state["device"])
        return Prior(blocks, state["names"])
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError) as error:
        raise ValueError(f"The stored prior is damaged: {error!r}.") from error


def given_to_state(prior: Any) -> list[Any] | None:
    """Describe a prior as the user gave it, with any constrained parts, or return None."""
    blocks = [_block_state(block) for block in split_into_blocks(prior)]
    return None if any(block is None for block in blocks) else blocks


def given_from_state(state: list[Any] | None, dtype: torch.dtype) -> Any:
    """Rebuild what `given_to_state` described, on the CPU: one distribution, or a list of independent ones."""
    if state is None:
        return None
    parts = [_frozen(part) if "scipy" in part else rebuild(part, dtype) for part in state]
    return parts[0] if len(parts) == 1 else parts


def _block_state(block: Block) -> dict[str, Any] | None:
    if isinstance(block, TorchBlock):
        return describe(block.distribution)
    if not isinstance(block, ScipyBlock):
        return None
    family = block.frozen.dist
    if type(_scipy_family(family.name)) is not type(family):
        return None
    return {
        "scipy": family.name,
        "args": [host(value) for value in block.frozen.args],
        "kwds": {key: host(value) for key, value in block.frozen.kwds.items()},
    }


def _block_from_state(state: dict[str, Any]) -> Block:
    return ScipyBlock(_frozen(state)) if "scipy" in state else TorchBlock(rebuild(state))


def _frozen(state: dict[str, Any]) -> Any:
    family = _scipy_family(state["scipy"])
    if family is None:
        raise ValueError(f"{state['scipy']!r} is not a scipy distribution that can be loaded.")
    keywords = {key: host(value).numpy()[()] for key, value in state["kwds"].items()}
    return family(*(host(value).numpy()[()] for value in state["args"]), **keywords)


def _scipy_family(name: str) -> Any:
    from scipy import stats

    family = vars(stats).get(name)
    return family if isinstance(family, stats.rv_continuous) else None
