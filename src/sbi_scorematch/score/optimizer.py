"""SOAP (Vyas et al., arXiv:2409.11321): Adam run in the eigenbasis of each layer's gradients.

The score's weakly determined directions converge slowly under Adam. This reaches the same accuracy in a
fraction of the steps, and torch has no equivalent that is fast on a CPU.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from sbi_scorematch._common import host

__all__ = ["Optimizer"]

MOMENTUM, MEMORY = 0.9, 0.98  # Short memories, for runs of a few hundred steps.
REFRESH_EVERY = 24
EARLY_REFRESHES = (1, 3, 8)
MAX_ROTATED = 256  # The eigendecompositions of wider layers cost more than they save.
OTHER_RATE = 0.15  # Users' modules are built for the smaller steps that plain Adam takes.


class _RotatedLayer:
    """The state of one linear layer, with its bias as a last column."""

    def __init__(self, layer: nn.Linear) -> None:
        self.weight, self.bias = layer.weight, layer.bias
        rows, columns = layer.out_features, layer.in_features + 1
        self.first, self.second = (self.weight.new_zeros(rows, columns) for _ in range(2))
        self.row_gram, self.column_gram = (self.weight.new_zeros(size, size) for size in (rows, columns))
        self.left, self.right = (
            torch.eye(size, dtype=self.weight.dtype, device=self.weight.device) for size in (rows, columns)
        )

    def step(self, step: int, rate: float) -> None:
        if self.weight.grad is None or self.bias.grad is None:
            return
        gradient = torch.cat([self.weight.grad, self.bias.grad[:, None]], 1)
        self.row_gram.addmm_(gradient, gradient.T, beta=MEMORY)
        self.column_gram.addmm_(gradient.T, gradient, beta=MEMORY)
        if step in EARLY_REFRESHES or step % REFRESH_EVERY == 0:
            self._refresh()
        rotated = self.left.T @ gradient @ self.right
        self.first.lerp_(rotated, 1 - MOMENTUM)
        self.second.lerp_(rotated.square_(), 1 - MEMORY)
        update = self.left @ (self.first * (self.second + 1e-16).rsqrt_()) @ self.right.T
        rate *= (1 - MEMORY**step) ** 0.5 / (1 - MOMENTUM**step)
        self.weight.sub_(update[:, :-1], alpha=rate)
        self.bias.sub_(update[:, -1], alpha=rate)

    def _refresh(self) -> None:
        left, right = (
            torch.linalg.eigh(host(gram).nan_to_num(0, 0, 0)).eigenvectors.to(gram.dtype).to(gram.device)
            for gram in (self.row_gram, self.column_gram)
        )
        turn_left, turn_right = left.T @ self.left, self.right.T @ right
        self.first = turn_left @ self.first @ turn_right
        self.second = turn_left.square() @ self.second @ turn_right.square()
        self.left, self.right = left, right


class Optimizer:
    """SOAP for the given linear layers, and Adam for every other trainable parameter of `module`."""

    def __init__(self, module: nn.Module, layers: list[nn.Linear]) -> None:
        self._layers = [_RotatedLayer(layer) for layer in layers if max(layer.weight.shape) <= MAX_ROTATED]
        taken = {id(tensor) for layer in self._layers for tensor in (layer.weight, layer.bias)}
        self.parameters: list[Tensor] = [tensor for tensor in module.parameters() if tensor.requires_grad]
        others = [tensor for tensor in self.parameters if id(tensor) not in taken]
        self._adam = torch.optim.Adam(others, foreach=True) if others else None
        self._steps = 0

    @torch.no_grad()
    def step(self, rate: float, other_rate: float, max_norm: float | None) -> None:
        """Clip, apply and clear the gradients, at `rate` for the rotated layers and `other_rate` elsewhere."""
        gradients = [tensor.grad for tensor in self.parameters if tensor.grad is not None]
        norm = float(torch.cat([gradient.flatten() for gradient in gradients]).norm())
        if max_norm is not None and norm > max_norm:
            for gradient in gradients:
                gradient.mul_(max_norm / norm)
        self._steps += 1
        for layer in self._layers:
            layer.step(self._steps, rate)
        if self._adam is not None:
            self._adam.param_groups[0]["lr"] = other_rate
            self._adam.step()
        for tensor in self.parameters:
            tensor.grad = None
