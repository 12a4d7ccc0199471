"""Hold each layer's weights and bias in one matrix while training, which saves many small operations a step."""

from __future__ import annotations

from typing import Self, cast

import torch
from torch import Tensor, nn

from sbi_scorematch.score_network.bodies import MLP, Body

__all__ = ["PackedLayers"]


class PackedLayers:
    """A context in which the built-in network's trainable layers are views of `matrices`.

    Attributes:
        matrices: Each such layer's weights, with its bias as a last column.
        others: The body's other trainable parameters.
    """

    def __init__(self, body: Body) -> None:
        layers = cast(list[nn.Linear], body.layers) if isinstance(body, MLP) else []
        self._layers = [layer for layer in layers if layer.weight.requires_grad and layer.bias.requires_grad]
        self.matrices = [_joined(layer.weight, layer.bias) for layer in self._layers]
        taken = {id(tensor) for layer in self._layers for tensor in (layer.weight, layer.bias)}
        self.others: list[Tensor] = [
            tensor for tensor in body.parameters() if tensor.requires_grad and id(tensor) not in taken
        ]

    def __enter__(self) -> Self:
        for layer, matrix in zip(self._layers, self.matrices, strict=True):
            layer.weight.data = matrix[:, :-1]
            layer.bias.data = matrix[:, -1]
            layer.zero_grad()
        return self

    def __exit__(self, *error: object) -> None:
        for layer in self._layers:
            for tensor in (layer.weight, layer.bias):
                tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)

    def collect_gradients(self) -> None:
        """Move the gradients that autograd left on the layers to the matrices, adding to any already there."""
        for layer, matrix in zip(self._layers, self.matrices, strict=True):
            assert layer.weight.grad is not None and layer.bias.grad is not None
            gradient = _joined(layer.weight.grad, layer.bias.grad)
            matrix.grad = gradient if matrix.grad is None else matrix.grad + gradient
            layer.weight.grad = layer.bias.grad = None


def _joined(weight: Tensor, bias: Tensor) -> Tensor:
    return torch.cat([weight.detach(), bias.detach()[:, None]], 1)
