"""The map from regression coefficients to each row's parameters, and the chain rule back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

__all__ = ["ParameterMap"]

# Each link's inverse, and the derivative of that in terms of its value.
_LINKS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]] = {
    "identity": (torch.positive, torch.ones_like),
    "log": (torch.exp, torch.positive),
    "logit": (torch.sigmoid, lambda value: value * (1 - value)),
}


@dataclass(frozen=True)
class ParameterMap:
    """Parameter j of row i is `inverse_link_j(offsets[j] + designs[j][i] @ beta_j)`.

    The coefficients are the `beta_j` in order. A plain parameter has a column of ones, and a fixed one no column.

    Attributes:
        designs: A host matrix `(n, k_j)` for each of the simulator's d parameters.
        links: `"identity"`, `"log"` or `"logit"` for each.
        offsets: One for each, on the scale of its link.
    """

    designs: tuple[Tensor, ...]
    links: tuple[str, ...]
    offsets: tuple[float, ...]

    def parameters(self, coefficients: Tensor) -> Tensor:
        """The rows' parameters `(n, d)` for `coefficients` `(k,)`."""
        parts = coefficients.split([design.shape[1] for design in self.designs])
        columns = zip(self.designs, self.links, self.offsets, parts, strict=True)
        return torch.stack([_LINKS[link][0](offset + design @ part) for design, link, offset, part in columns], 1)

    def pull_back(self, coefficients: Tensor, scores: Tensor) -> Tensor:
        """The rows' scores `(n, k)` for the coefficients, from their `scores` `(n, d)` for their own parameters."""
        columns = zip(self.designs, self.links, self.parameters(coefficients).T, scores.T, strict=True)
        return torch.cat(
            [design * (_LINKS[link][1](value) * score)[:, None] for design, link, value, score in columns], 1
        )
