"""The network that gives each value a mixture of normal densities, with its derivatives written out.

Autograd would differentiate every input, where only the parameters' few are needed, and takes several times as long.
The batch is the last axis of every tensor.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from sbi_scorematch._common import standard_normal

__all__ = ["Mixture", "first_layers", "rescaled"]

WIDTH = 48
COMPONENTS = 8
LOG_DEVIATIONS = (-5.5, 3.0)
# The weight and the deviation of a fixed component, which catches outliers. Normal tails count up to 8 deviations.
STRAY = 1e-13
STRAY_DEVIATION = 10.0

Layers = tuple[Tensor, ...]


def first_layers(inputs: int, distant: int, parameters: int, rng: np.random.Generator) -> Layers:
    """Untrained weights. The first `inputs` describe the `parameters`, the next is one, and the last are `distant`."""
    read = inputs - distant
    hidden = standard_normal(rng, WIDTH, read) / read**0.5
    hidden[:, :parameters] = standard_normal(rng, WIDTH, parameters) / (2 * parameters) ** 0.5
    direct = hidden.new_zeros(3 * COMPONENTS + 2, read)
    direct[COMPONENTS : 2 * COMPONENTS, parameters] = torch.from_numpy(np.linspace(-1.5, 1.5, COMPONENTS))
    direct[2 * COMPONENTS : 3 * COMPONENTS, parameters] = -0.3
    filters = 0.01 * standard_normal(rng, WIDTH, inputs)
    second = standard_normal(rng, WIDTH, WIDTH) / WIDTH**0.5
    last = 0.01 * standard_normal(rng, 3 * COMPONENTS, WIDTH)
    return tuple(layer.float() for layer in (torch.cat([hidden, direct]), filters, second, last))


def rescaled(layers: Layers, factors: Tensor, shifts: Tensor) -> Layers:
    """The same function of new inputs for the parameters. The old ones are `factors` times those plus `shifts`."""
    count = len(factors)
    changed = [layer.clone() for layer in layers[:2]]
    for layer in changed:
        layer[:, count] += layer[:, :count] @ shifts.float().to(layer.device)
        layer[:, :count] *= factors.float().to(layer.device)
    return (*changed, *layers[2:])


class Mixture:
    """The `log_density` `(B,)` of values `z` `(B,)`, given the `layers` and their `inputs` `(I, B)`; zero for NaN.

    Two hidden layers give the components' weights, means and deviations, and a shift and a scale of them all. They
    also weigh linear filters of the inputs, which add to the shift, as a long memory or a season needs.
    """

    def __init__(self, layers: Layers, inputs: Tensor, z: Tensor) -> None:
        self._layers = layers
        self._inputs = inputs
        self._known = ~z.isnan()
        z = z.nan_to_num(0.0)
        first, filters, second, last = layers
        self._first, direct, shift, log_scale = (first @ inputs[: first.shape[1]]).split([WIDTH, 3 * COMPONENTS, 1, 1])
        self._inner = functional.silu(self._first)
        self._second = second @ self._inner
        self._hidden = self._inner + functional.silu(self._second)
        self._filtered = filters @ inputs
        logits, self._means, logs = torch.addmm(direct, last, self._hidden).split(COMPONENTS)

        self._log_weights = logits.log_softmax(0)
        self._scale = log_scale.clamp(-20, 20).exp()
        self._raw_logs = logs + log_scale
        logs = self._raw_logs.clamp(*LOG_DEVIATIONS)
        self._precisions = (-logs).exp()
        residuals = z - shift - (self._hidden * self._filtered).sum(0)
        self._errors = (residuals - self._means * self._scale) * self._precisions
        self._terms = (self._log_weights - logs - self._errors.square() / 2).clamp(min=-60)
        stray = (math.log(STRAY / STRAY_DEVIATION) - (z / STRAY_DEVIATION).square() / 2).exp()
        self._density = self._terms.exp().sum(0) + stray + 1e-30
        self.log_density = self._density.log().where(self._known, 0.0)

    @property
    def shape_gradient(self) -> Tensor:
        """That `(3 K, B)` in the components' logits, means and log deviations."""
        return self._backward[0][WIDTH:-2]

    def input_gradient(self, count: int) -> Tensor:
        """That `(count, B)` in the first inputs."""
        first, filters, _, _ = self._layers
        by_first, by_filter, _ = self._backward
        return torch.addmm(first[:, :count].T @ by_first, filters[:, :count].T, by_filter)

    def weight_gradients(self) -> Layers:
        """Those of the sum, in each of the layers."""
        by_first, by_filter, by_second = self._backward
        read = self._inputs[: self._layers[0].shape[1]]
        return (
            by_first @ read.T,
            by_filter @ self._inputs.T,
            by_second @ self._inner.T,
            self.shape_gradient @ self._hidden.T,
        )

    @cached_property
    def _backward(self) -> tuple[Tensor, Tensor, Tensor]:
        """The gradients in the outputs of the first layer, the filters and the second layer."""
        _, _, second, last = self._layers
        shares = self._terms.exp() / self._density.where(self._known, torch.inf)
        pulls = shares * self._errors * self._precisions
        by_means = pulls * self._scale
        by_shift = pulls.sum(0, keepdim=True)
        unclamped = self._raw_logs == self._raw_logs.clamp(*LOG_DEVIATIONS)
        by_logs = (shares * (self._errors.square() - 1)).where(unclamped, 0.0)
        by_shape = torch.cat([shares - self._log_weights.exp() * shares.sum(0), by_means, by_logs])
        by_scale = (by_logs + by_means * self._means).sum(0, keepdim=True)
        by_hidden = torch.addmm(by_shift * self._filtered, last.T, by_shape)
        by_second = torch.ops.aten.silu_backward(by_hidden, self._second)
        by_first = torch.ops.aten.silu_backward(torch.addmm(by_hidden, second.T, by_second), self._first)
        return torch.cat([by_first, by_shape, by_shift, by_scale]), by_shift * self._hidden, by_second
