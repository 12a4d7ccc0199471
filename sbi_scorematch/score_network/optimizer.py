"""SOAP (Vyas et al., arXiv:2409.11321): Adam run in the eigenbasis of each layer's gradients.

The score's weakly determined directions converge slowly under Adam. This reaches the same accuracy in a
fraction of the steps, and torch has no equivalent that is fast on a CPU.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from sbi_scorematch._common import host

__all__ = ["Optimizer"]

MOMENTUM = 0.9
MEMORY = 0.98  # Short memories, for runs of a few hundred steps.
EARLY_REFRESHES = (1, 3, 8, 24, 72)  # The eigenbases settle after the first steps.
REFRESH_EVERY = 48
MAX_ROTATED = 256  # The eigendecompositions of wider layers cost more than they save.
OTHER_RATE = 0.15  # Users' modules are built for the smaller steps that plain Adam takes.

Layer = tuple[Tensor, ...]


class _RotatedLayer:
    """The state of one linear layer. Its `parts` are its weights and any bias, which counts as a last column."""

    def __init__(self, parts: Layer) -> None:
        self.parts = parts
        matrix = torch.column_stack([part.detach() for part in parts])
        self.first = torch.zeros_like(matrix)
        self.second = torch.zeros_like(matrix)
        self.row_gram, self.column_gram = (matrix.new_zeros(size, size) for size in matrix.shape)
        self.left, self.right = (torch.eye(size, dtype=matrix.dtype, device=matrix.device) for size in matrix.shape)

    def step(self, step: int, rate: float) -> None:
        gradient = torch.column_stack([cast(Tensor, part.grad) for part in self.parts])
        if step < REFRESH_EVERY or step % 2 == 0:
            self.row_gram.addmm_(gradient, gradient.T, beta=MEMORY)
            self.column_gram.addmm_(gradient.T, gradient, beta=MEMORY)
        if step in EARLY_REFRESHES or step % REFRESH_EVERY == 0:
            self._refresh()
        rotated = self.left.T.mm(gradient).mm(self.right)
        self.first.lerp_(rotated, 1 - MOMENTUM)
        self.second.lerp_(rotated.mul_(rotated), 1 - MEMORY)
        update = self.second.add(1e-16).rsqrt_().mul_(self.first)
        rate *= (1 - MEMORY**step) ** 0.5 / (1 - MOMENTUM**step)
        update = self.left.mm(update).mm(self.right.T)
        for part, own in zip(self.parts, update.split(self.parts[0].shape[1], 1), strict=True):
            part.sub_(own.reshape(part.shape), alpha=rate)

    def _refresh(self) -> None:
        left, right = (
            torch.linalg.eigh(host(gram).nan_to_num(0, 0, 0)).eigenvectors.to(gram.dtype).to(gram.device)
            for gram in (self.row_gram, self.column_gram)
        )
        turn_left = left.T @ self.left
        turn_right = self.right.T @ right
        self.first = turn_left @ self.first @ turn_right
        self.second = turn_left.square() @ self.second @ turn_right.square()
        self.left = left
        self.right = right


class Optimizer:
    """SOAP for linear `layers`, and Adam for the `others`."""

    def __init__(self, layers: Sequence[Layer], others: Sequence[Tensor] = ()) -> None:
        self.parameters = [*(part for layer in layers for part in layer), *others]
        self._layers = [_RotatedLayer(layer) for layer in layers if max(layer[0].shape) <= MAX_ROTATED]
        others = [*others, *(part for layer in layers if max(layer[0].shape) > MAX_ROTATED for part in layer)]
        self._adam = torch.optim.Adam(others, foreach=True) if others else None
        self._steps = 0

    @torch.no_grad()
    def step(self, rate: float, other_rate: float, max_norm: float | None) -> None:
        """Clip, apply and clear the gradients, at `rate` for the rotated layers and `other_rate` elsewhere."""
        if max_norm is not None:
            torch.nn.utils.clip_grad_norm_(self.parameters, max_norm)
        self._steps += 1
        for layer in self._layers:
            layer.step(self._steps, rate)
        if self._adam is not None:
            self._adam.param_groups[0]["lr"] = other_rate
            self._adam.step()
        for tensor in self.parameters:
            tensor.grad = None
