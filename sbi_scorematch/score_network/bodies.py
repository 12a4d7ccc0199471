"""The trainable part of a score network, a map from whitened parameters and standardised observations."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from sbi_scorematch._common import standard_normal
from sbi_scorematch.score_network.activations import ACTIVATIONS

__all__ = ["MLP", "Body", "CustomBody"]

# Initial spreads of the first layer's pre-activations. The score varies sharply with x and gently with theta.
OBSERVATION_GAIN = 1.5
PARAMETER_GAIN = 0.3
OUTPUT_GAIN = 0.05  # Start near the zero score.


class Body(nn.Module, ABC):
    """Maps `u` `(B, d)` and embedded observations `(B, ...)` to scores `(B, d)`, each row on its own."""

    embedding: nn.Module

    @abstractmethod
    def with_tangents(self, u: Tensor, embedded: Tensor, tangents: Tensor) -> tuple[Tensor, Tensor]:
        """The scores, and their derivatives `(k, B, d)` along `tangents` `(k, B or 1, d)`."""

    def with_jacobian(self, u: Tensor, embedded: Tensor) -> tuple[Tensor, Tensor]:
        """The scores and their Jacobians `(B, d, d)`, whose entry `[b, i, j]` is `d s_i / d u_j`."""
        basis = torch.eye(u.shape[1], dtype=u.dtype, device=u.device)
        score, derivatives = self.with_tangents(u, embedded, basis[:, None])
        return score, derivatives.permute(1, 2, 0)

    def with_divergence(self, u: Tensor, embedded: Tensor) -> tuple[Tensor, Tensor]:
        """The scores and the traces `(B,)` of their Jacobians."""
        score, jacobian = self.with_jacobian(u, embedded)
        return score, jacobian.diagonal(dim1=1, dim2=2).sum(1)


class MLP(Body):
    """A multilayer perceptron whose derivatives in `u` are pushed through the forward pass by hand.

    Args:
        sizes: The widths of all layers: `d` plus the embedding's first, and `d` last.
        activation: A key of `ACTIVATIONS`.
        rng: The source of the initial weights.
        embedding: The module that observations pass through first; by default they are flattened.
    """

    def __init__(
        self,
        sizes: Sequence[int],
        activation: str,
        rng: np.random.Generator,
        embedding: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.sizes = tuple(sizes)
        self.activation = activation
        self.dim = sizes[-1]
        self.embedding = nn.Flatten() if embedding is None else nn.Sequential(embedding, nn.Flatten())
        self.has_embedding = embedding is not None
        self.linears = [_linear(inputs, outputs, rng) for inputs, outputs in pairwise(sizes)]
        self.layers = nn.ModuleList(self.linears)
        first, *_, last = self.linears
        with torch.no_grad():
            first.weight[:, : self.dim] *= PARAMETER_GAIN * (3 * sizes[0] / self.dim) ** 0.5
            first.weight[:, self.dim :] *= OBSERVATION_GAIN * (3 * sizes[0] / (sizes[0] - self.dim)) ** 0.5
            first.bias.mul_(0.7 * OBSERVATION_GAIN * (3 * sizes[0]) ** 0.5)
            last.weight *= OUTPUT_GAIN
            last.bias.zero_()

    def forward(self, u: Tensor, embedded: Tensor) -> Tensor:
        return self.linears[-1](self.hidden(u, embedded))

    def hidden(self, u: Tensor, embedded: Tensor) -> Tensor:
        """The values `(B, H)` of the last hidden layer."""
        values = torch.cat([u, embedded], 1)
        for layer in self.linears[:-1]:
            values = ACTIVATIONS[self.activation].value(layer(values))
        return values

    def with_tangents(self, u: Tensor, embedded: Tensor, tangents: Tensor) -> tuple[Tensor, Tensor]:
        first, *others = self.linears
        values = first(torch.cat([u, embedded], 1))
        tangents = functional.linear(tangents, first.weight[:, : self.dim])
        for layer in others:
            hidden, slope = ACTIVATIONS[self.activation].with_slope(values)
            values = layer(hidden)
            tangents = functional.linear(tangents * slope, layer.weight)
        return values, tangents

    def with_divergence(self, u: Tensor, embedded: Tensor) -> tuple[Tensor, Tensor]:
        """With two hidden layers it is one product for any d: `tr(W3 D2 W2 D1 W1) = d2' (W2 * (W1 W3)') d1`."""
        if len(self.linears) != 3:
            return super().with_divergence(u, embedded)
        first, middle, last = self.linears
        with_slope = ACTIVATIONS[self.activation].with_slope
        inner, inner_slope = with_slope(first(torch.cat([u, embedded], 1)))
        outer, outer_slope = with_slope(middle(inner))
        paths = middle.weight * (first.weight[:, : self.dim] @ last.weight).T
        return last(outer), torch.linalg.vecdot(outer_slope @ paths, inner_slope)


class CustomBody(Body):
    """A copy of the user's `module(theta, x)`, differentiated by `torch.func`."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = copy.deepcopy(module)
        self.embedding = nn.Identity()

    def forward(self, u: Tensor, embedded: Tensor) -> Tensor:
        return self.module(u, embedded)

    def with_tangents(self, u: Tensor, embedded: Tensor, tangents: Tensor) -> tuple[Tensor, Tensor]:
        u = u.contiguous()
        pairs = [
            torch.func.jvp(lambda point: self.module(point, embedded), (u,), (tangent.expand_as(u).clone(),))
            for tangent in tangents
        ]
        return pairs[0][0], torch.stack([pair[1] for pair in pairs])


def _linear(inputs: int, outputs: int, rng: np.random.Generator) -> nn.Linear:
    """A layer with torch's usual initial variance, drawn without touching the global generator."""
    layer = nn.Linear(inputs, outputs, device="meta")
    layer.weight = nn.Parameter(standard_normal(rng, outputs, inputs).float() / (3 * inputs) ** 0.5)
    layer.bias = nn.Parameter(standard_normal(rng, outputs).float() / (3 * inputs) ** 0.5)
    return layer
