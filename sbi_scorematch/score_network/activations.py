"""Smooth activations, each with its derivative written out so that tangents need no autograd."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

__all__ = ["ACTIVATIONS", "Activation"]


class Activation(NamedTuple):
    """An activation alone, and together with its slope."""

    value: Callable[[Tensor], Tensor]
    with_slope: Callable[[Tensor], tuple[Tensor, Tensor]]


def _silu(inputs: Tensor) -> tuple[Tensor, Tensor]:
    gate = inputs.sigmoid()
    value = inputs * gate
    return value, torch.lerp(value, value.new_ones(()), gate)


def _elu(inputs: Tensor) -> tuple[Tensor, Tensor]:
    value = functional.elu(inputs)
    return value, value.clamp(max=0) + 1


def _tanh(inputs: Tensor) -> tuple[Tensor, Tensor]:
    value = inputs.tanh()
    return value, 1 - value.square()


def _softplus(inputs: Tensor) -> tuple[Tensor, Tensor]:
    return functional.softplus(inputs), inputs.sigmoid()


ACTIVATIONS = {
    "silu": Activation(functional.silu, _silu),
    "elu": Activation(functional.elu, _elu),
    "tanh": Activation(torch.tanh, _tanh),
    "softplus": Activation(functional.softplus, _softplus),
}
