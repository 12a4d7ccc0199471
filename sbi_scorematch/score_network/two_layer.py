"""The default network's loss and its derivatives, written out.

Training spends most of its time here, and this takes well under half as long as autograd. Hidden values hold
one row of the table a column, and each bias is the last column of its weights: both make the products quicker.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

__all__ = ["TwoLayerPass"]


class _Silu:
    """One layer's SiLU slopes `(H, B)`, and its values `(H + 1, B)` above a row of ones. It reuses `inputs`."""

    def __init__(self, inputs: Tensor) -> None:
        self.gate = inputs.sigmoid()
        self.values = inputs.new_empty(len(inputs) + 1, inputs.shape[1])
        values, ones = self.values.split_with_sizes([len(inputs), 1])
        self.slope = torch.lerp(torch.mul(inputs, self.gate, out=values), ones.fill_(1), self.gate, out=inputs)

    def backward(self, by_value: Tensor, by_slope: Tensor) -> Tensor:
        """The gradient of the inputs, by `silu'' = gate + slope - 2 gate slope`."""
        curvature = torch.addcmul(self.gate, self.gate, self.slope, value=-2).add_(self.slope)
        return curvature.mul_(by_slope).addcmul_(by_value, self.slope)


class TwoLayerPass:
    """A batch through two SiLU layers and a linear one, and its `score_matching_loss`.

    Args:
        layers: Each of the three layers' weights, with its bias as a last column.
        inputs: `(B, k + 1)`: the d parameters, then the observation, then a one.
        weight: The boundary weights, `(B,)`.
        drift: `(B, d)`.
        scale: Multiplies the sum of the rows' losses.
    """

    def __init__(self, layers: Sequence[Tensor], inputs: Tensor, weight: Tensor, drift: Tensor, scale: float) -> None:
        first, middle, last = layers
        # Twice the scale: the loss is then s . (w s + 2 drift) / 2 + w div s.
        self._inputs = inputs
        self._weight = weight * (2 * scale)
        self._drift = drift.T.contiguous() * (2 * scale)
        self._first = first[:, : len(last)]
        self._middle = middle[:, :-1]
        self._last = last[:, :-1]
        self._inner = _Silu(first @ inputs.T)
        self._outer = _Silu(middle @ self._inner.values)
        self._score = last @ self._outer.values
        self._by_score = torch.addcmul(self._drift, self._score, self._weight)
        # The divergence is tr(W3 D2 W2 D1 W1) = d2' (W2 * (W1 W3)') d1 for diagonal D: one product for any d.
        self._weighted_slope = self._inner.slope * self._weight
        self._by_paths = self._outer.slope @ self._weighted_slope.T
        self._by_ends = self._by_paths * self._middle

    def loss_and_gradients(self) -> tuple[Tensor, list[Tensor]]:
        """The loss, and its gradient for each of the layers."""
        ends = self._last.T @ self._first.T
        paths = self._middle * ends
        by_outer = self._outer.backward(self._last.T @ self._by_score, paths @ self._weighted_slope)
        by_inner = self._inner.backward(self._middle.T @ by_outer, (paths.T @ self._outer.slope).mul_(self._weight))
        by_first = by_inner @ self._inputs
        by_middle = by_outer @ self._inner.values.T
        by_first[:, : len(self._last)].addmm_(self._by_ends.T, self._last.T)
        by_middle[:, :-1].addcmul_(self._by_paths, ends)
        loss = torch.add(
            (self._by_ends * ends).sum(), (self._by_score + self._drift).mul_(self._score).sum(), alpha=0.5
        )
        return loss, [by_first, by_middle, self._by_last()]

    def last_layer_terms(self) -> tuple[Tensor, Tensor]:
        """The pair `(G, R)` for which adding A to the last layer adds `tr(A G A') / 2 + tr(A R')` to the loss."""
        values = self._outer.values
        return (values * self._weight) @ values.T, self._by_last()

    def _by_last(self) -> Tensor:
        gradient = self._by_score @ self._outer.values.T
        gradient[:, :-1].addmm_(self._first.T, self._by_ends.T)
        return gradient
