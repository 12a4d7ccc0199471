"""The default network's score and divergence, with the backward pass written out.

Training spends most of its time here, and this takes about half as long as autograd's version.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

__all__ = ["two_layer_divergence"]


class _TwoLayerDivergence(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor, *weights: Tensor) -> tuple[Tensor, Tensor]:
        first, first_bias, middle, middle_bias, last, last_bias = weights
        inner = _Silu(torch.addmm(first_bias, inputs, first.T))
        outer = _Silu(torch.addmm(middle_bias, inner.value, middle.T))
        # tr(W3 D2 W2 D1 W1) = d2' (W2 * (W1 W3)') d1 for diagonal D: one product, however many parameters.
        ends = (first[:, : len(last)] @ last).T
        paths = middle * ends
        carried = inner.slope @ paths.T
        ctx.save_for_backward(inputs, first, middle, last)
        ctx.cache = inner, outer, ends, paths, carried
        return torch.addmm(last_bias, outer.value, last.T), torch.linalg.vecdot(carried, outer.slope)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_score: Tensor, by_divergence: Tensor) -> tuple[Tensor | None, ...]:
        inputs, first, middle, last = ctx.saved_tensors
        inner, outer, ends, paths, carried = ctx.cache
        by_carried = by_divergence[:, None] * outer.slope
        by_paths = by_carried.T @ inner.slope
        by_ends = by_paths * middle
        by_outer = outer.backward(by_score @ last, by_divergence[:, None] * carried)
        by_inner = inner.backward(by_outer @ middle, by_carried @ paths)
        by_first = by_inner.T @ inputs
        by_first[:, : len(last)] += (last @ by_ends).T
        return (
            by_inner @ first if ctx.needs_input_grad[0] else None,
            by_first,
            by_inner.sum(0),
            torch.addmm(by_paths * ends, by_outer.T, inner.value),
            by_outer.sum(0),
            torch.addmm((by_ends @ first[:, : len(last)]).T, by_score.T, outer.value),
            by_score.sum(0),
        )


class _Silu:
    """One layer's SiLU values and slopes."""

    def __init__(self, inputs: Tensor) -> None:
        self.inputs, self.gate = inputs, inputs.sigmoid()
        self.value = inputs * self.gate
        self.slope = torch.lerp(self.value, inputs.new_ones(()), self.gate)

    def backward(self, by_value: Tensor, by_slope: Tensor) -> Tensor:
        """The gradient of the inputs, by `silu'' = gate (1 - gate) (2 + input - 2 value)`."""
        bend = torch.add(self.inputs, self.value, alpha=-2).add_(2).mul_(by_slope).mul_(self.gate)
        return bend.addcmul_(bend, self.gate, value=-1).addcmul_(by_value, self.slope)


def two_layer_divergence(inputs: Tensor, *weights: Tensor) -> tuple[Tensor, Tensor]:
    """The outputs `(B, d)` of two SiLU layers and a linear one, and their divergence in the first d inputs.

    Args:
        inputs: `(B, k)`.
        *weights: The weight and the bias of each of the three layers.
    """
    return _TwoLayerDivergence.apply(inputs, *weights)
