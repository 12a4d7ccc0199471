"""The map from regression coefficients to each row's parameters, and the chain rule back."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import HOST, quadratic_form

__all__ = ["LINKS", "ParameterMap"]


class Link(NamedTuple):
    """A link, its inverse, the derivative of the inverse in terms of its value, and the ends of its range."""

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]
    ends: tuple[float, float]


LINKS = {
    "identity": Link(torch.positive, torch.positive, torch.ones_like, (-math.inf, math.inf)),
    "log": Link(torch.log, lambda value: value.clamp(max=200).exp(), torch.positive, (0.0, math.inf)),
    "logit": Link(torch.logit, torch.sigmoid, lambda value: value * (1 - value), (0.0, 1.0)),
}


@dataclass(frozen=True)
class ParameterMap:
    """Parameter j of row i is `inverse_link_j(designs[j][i] @ beta_j + offsets[i, j])`.

    The k coefficients are the `beta_j` in order.

    Attributes:
        designs: A host matrix `(n, k_j)` for each of d parameters. Without a formula it is a column of ones.
        links: A key of `LINKS` for each.
        offsets: `(n, d)`.
    """

    designs: tuple[Tensor, ...]
    links: tuple[str, ...]
    offsets: Tensor

    @classmethod
    def identity(cls, dim: int) -> ParameterMap:
        """The map of one row whose `dim` parameters are the coefficients."""
        return cls((torch.ones(1, 1, **HOST),) * dim, ("identity",) * dim, torch.zeros(1, dim, **HOST))

    @cached_property
    def owners(self) -> Tensor:
        """The parameter `(k,)` that each coefficient belongs to."""
        return torch.tensor([j for j, design in enumerate(self.designs) for _ in design.T], device="cpu")

    def take(self, rows: Tensor) -> ParameterMap:
        """The map of some rows."""
        return ParameterMap(tuple(design[rows] for design in self.designs), self.links, self.offsets[rows])

    def predictors(self, coefficients: Tensor) -> Tensor:
        """The rows' parameters `(n, d)` on the scales of their links, less the offsets."""
        parts = coefficients.split([design.shape[1] for design in self.designs], -1)
        return torch.stack([part @ design.T for design, part in zip(self.designs, parts, strict=True)], -1)

    def parameters(self, coefficients: Tensor) -> Tensor:
        """The rows' parameters `(..., n, d)` for `coefficients` `(..., k)`."""
        return self.unlinked(self.predictors(coefficients) + self.offsets)

    def unlinked(self, predictors: Tensor) -> Tensor:
        """The inverse of `linked`."""
        return self._each("inverse", predictors)

    def linked(self, theta: Tensor) -> Tensor:
        """Parameters `(n, d)` on the scales of their links."""
        return self._each("forward", theta)

    def slopes(self, theta: Tensor) -> Tensor:
        """The derivatives `(n, d)` of the parameters `theta` in their predictors."""
        return self._each("slope", theta)

    def nearest(self, theta: Tensor) -> Tensor:
        """The coefficients `(k,)` whose predictors are nearest to those of `theta` `(n, d)`."""
        columns = zip(self.designs, (self.linked(theta) - self.offsets).T, strict=True)
        return torch.cat([torch.linalg.lstsq(z, value[:, None], driver="gels").solution[:, 0] for z, value in columns])

    def pull_back(self, scores: Tensor) -> Tensor:
        """The rows' scores `(..., n, k)` for the coefficients, from their `scores` `(..., n, d)` for the predictors."""
        return torch.cat(self.designs, 1) * scores[..., self.owners]

    def total(self, matrices: Tensor) -> Tensor:
        """The sum `(k, k)` of the rows' `matrices` `(n, d, d)`, such as informations, pulled back on both sides."""
        return torch.cat([design.T @ self.pull_back(matrices[:, j]) for j, design in enumerate(self.designs)])

    def variances(self, covariance: Tensor) -> Tensor:
        """The variances `(n, d)` of the predictors, given the coefficients' `covariance` `(k, k)`."""
        own = (covariance[self.owners == j][:, self.owners == j] for j in range(len(self.designs)))
        return torch.stack(list(map(quadratic_form, self.designs, own)), 1)

    def _each(self, function: str, values: Tensor) -> Tensor:
        pairs = zip(self.links, values.unbind(-1), strict=True)
        return torch.stack([getattr(LINKS[link], function)(column) for link, column in pairs], -1)
