"""Checks of scalar settings, with messages that name the setting."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import torch

__all__ = ["check_choice", "check_count", "check_range", "device_or_cpu", "resolve_device"]


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_count(name: str, value: Any, *, least: int = 1, optional: bool = False) -> None:
    """Require a whole number of at least `least`, or None if `optional`."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number; got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}; got {value!r}.")


def check_range(name: str, value: Any, *, below: float = math.inf, zero: bool = False) -> None:
    """Require a number above 0 (or equal to it, if `zero`) and below `below`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    if not (0 < float(value) < below or (zero and value == 0)):
        limit = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{name} must be {'at least' if zero else 'above'} 0 and {limit}; got {value!r}.")


def resolve_device(device: str | torch.device) -> torch.device:
    """Return the device, or say that this machine lacks it. As in sbi, `"gpu"` means whichever is present."""
    if device == "gpu":
        device = "mps" if torch.backends.mps.is_available() else "cuda"
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError):
        resolved = None
    if resolved is None or resolved.type not in {"cpu", "cuda", "mps"}:
        raise ValueError(f'device must be "cpu", "cuda", "cuda:N" or "mps"; got {device!r}.')
    counts = {"cpu": math.inf, "cuda": torch.cuda.device_count(), "mps": torch.backends.mps.is_available()}
    if (resolved.index or 0) >= counts[resolved.type]:
        raise ValueError(f'The device "{resolved}" is not available on this machine. Use device="cpu".')
    return resolved


def device_or_cpu(device: str) -> torch.device:
    """The device named in a saved file, or the CPU on a machine that lacks it."""
    try:
        return resolve_device(device)
    except ValueError:
        return torch.device("cpu")
