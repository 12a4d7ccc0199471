"""The package's warning and the few tensor helpers that every layer uses.

Parameters and small matrices live on the *host*: the CPU, in float64. Only networks and their inputs go to
the chosen device, in float32, because MPS has no float64. Randomness comes from a NumPy generator that is
passed in, so it depends neither on the device nor on global state.
"""

from __future__ import annotations

import os
import sys
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

__all__ = ["HOST", "ScoreMatchWarning", "draw_seed", "host", "standard_normal", "warn"]

HOST: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}


class ScoreMatchWarning(UserWarning):
    """A reason to doubt a result, with what to do about it."""


def warn(message: str) -> None:
    """Issue a `ScoreMatchWarning` that points at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ScoreMatchWarning, stacklevel=level)


def host(values: Any) -> Tensor:
    """Return `values` as a float64 CPU tensor with no autograd graph."""
    if isinstance(values, Tensor):
        return values.detach().cpu().double()
    return torch.from_numpy(np.array(values, dtype=np.float64))


def standard_normal(rng: np.random.Generator, *shape: int) -> Tensor:
    """Draw standard normal numbers on the host."""
    return torch.from_numpy(rng.standard_normal(shape))


def draw_seed(rng: np.random.Generator) -> int:
    """Draw a seed that torch, NumPy and `random` all accept."""
    return int(rng.integers(2**32))
