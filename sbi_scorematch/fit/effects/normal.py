"""The normal distribution of all groups' effects, given rows whose log-likelihoods are parabolas.

Its precision is `Z' W Z + prior`. The factor with the most effects makes a block-diagonal part of that, which is
eliminated first. Only the other factors' m effects need a dense matrix, and with one factor m is zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sbi_scorematch._common import inverse

__all__ = ["Loadings", "Normal"]


@dataclass(frozen=True)
class Loadings:
    """Z: how a vector of all Q effects, by factor and then by group, enters the predictors of n rows.

    Attributes:
        groups: Of the rows, `(n,)` for each factor. The one with the most effects comes first.
        members: For each factor, the numbers of its effects among the q that a row has.
        values: The derivatives `(n, d, q)` of the predictors in those.
    """

    groups: list[Tensor]
    members: list[Tensor]
    values: Tensor

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        """For each factor, the numbers of its groups and of their effects."""
        return [(int(groups.max()) + 1, len(own)) for groups, own in zip(self.groups, self.members, strict=True)]

    @cached_property
    def sizes(self) -> list[int]:
        """Their products."""
        return [count * width for count, width in self.shapes]

    @cached_property
    def places(self) -> Tensor:
        """Where `(n, q)` a row's effects lie in the vector."""
        places = self.groups[0].new_empty(len(self.values), self.values.shape[2])
        numbers = self.split(torch.arange(sum(self.sizes), device="cpu"))
        for own, groups, members in zip(numbers, self.groups, self.members, strict=True):
            places[:, members] = own[groups]
        return places

    def split(self, effects: Tensor) -> list[Tensor]:
        """Vectors `(..., Q)` as a table `(..., G, q_f)` for each factor."""
        return [
            part.unflatten(-1, shape) for part, shape in zip(effects.split(self.sizes, -1), self.shapes, strict=True)
        ]

    def times(self, effects: Tensor) -> Tensor:
        """What `effects` `(C, Q)` add `(C, n, d)` to the predictors."""
        return (self.values * effects[:, self.places][:, :, None]).sum(3)

    def pull_back(self, scores: Tensor) -> Tensor:
        """The scores `(C, Q)` for the effects, from those `(C, n, d)` for the predictors."""
        own = (self.values * scores[..., None]).sum(2)
        return own.new_zeros(len(own), sum(self.sizes)).index_add_(1, self.places.flatten(), own.flatten(1))

    def pull_back_variances(self, information: Tensor) -> Tensor:
        """The diagonal `(Q,)` of `Z' W Z`, for rows with this `information` `(n, d, d)`."""
        own = (self.values * (information @ self.values)).sum(1)
        return own.new_zeros(sum(self.sizes)).index_add_(0, self.places.flatten(), own.flatten())


class Normal:
    """For C data sets whose rows have this `information` `(C, n, d, d)`, under prior precisions `(q_f, q_f)`."""

    def __init__(self, loadings: Loadings, information: Tensor, priors: list[Tensor]) -> None:
        self._loadings = loadings
        copies = len(information)
        count, width = loadings.shapes[0]
        self._first = loadings.members[0]
        self._rest = torch.cat([self._first[:0], *loadings.members[1:]])
        self._places = loadings.places[:, self._rest] - loadings.sizes[0]
        others = sum(loadings.sizes[1:])
        products = loadings.values.mT @ information @ loadings.values

        within = products[:, :, self._first][..., self._first]
        within = within.new_zeros(copies, count, width, width).index_add_(1, loadings.groups[0], within) + priors[0]
        cells = loadings.places[:, self._first, None] * others + self._places[:, None]
        crossed = _summed(products[:, :, self._first][..., self._rest], cells, (count, width, others))
        cells = self._places[:, :, None] * others + self._places[:, None]
        dense = _summed(products[:, :, self._rest][..., self._rest], cells, (others, others))
        for numbers, prior in zip(self._numbers(), priors[1:], strict=True):
            dense[:, numbers[:, :, None], numbers[:, None]] += prior

        self._within_inverse = inverse(within)
        self._eliminated = (self._within_inverse @ crossed).flatten(1, 2)
        self._factor = torch.linalg.cholesky(dense - crossed.flatten(1, 2).mT @ self._eliminated)
        self.log_determinant = within.logdet().sum(1) + 2 * self._factor.diagonal(dim1=1, dim2=2).log().sum(1)

    def solve(self, scores: Tensor) -> Tensor:
        """The covariance times `scores` `(C, Q)`."""
        first, rest = scores[..., None].tensor_split([self._loadings.sizes[0]], 1)
        rest = torch.cholesky_solve(rest - self._eliminated.mT @ first, self._factor)
        first = (self._within_inverse @ first.unflatten(1, self._loadings.shapes[0])).flatten(1, 2)
        return torch.cat([first - self._eliminated @ rest, rest], 1)[..., 0]

    def covariances(self) -> tuple[list[Tensor], Tensor]:
        """Those `(C, G, q_f, q_f)` of each factor's groups, and those `(C, n, q, q)` of each row's effects."""
        loadings = self._loadings
        places = self._places
        dense = torch.cholesky_inverse(self._factor)
        eliminated = self._eliminated.unflatten(1, loadings.shapes[0])
        crossed = -self._eliminated @ dense
        within = self._within_inverse - crossed.unflatten(1, loadings.shapes[0]) @ eliminated.mT
        by_group = [within, *(dense[:, numbers[:, :, None], numbers[:, None]] for numbers in self._numbers())]

        mixed = crossed[:, loadings.places[:, self._first, None], places[:, None]]
        upper = torch.cat([within[:, loadings.groups[0]], mixed], 3)
        lower = torch.cat([mixed.mT, dense[:, places[:, :, None], places[:, None]]], 3)
        order = torch.cat([self._first, self._rest]).argsort()
        return by_group, torch.cat([upper, lower], 2)[:, :, order][..., order]

    def _numbers(self) -> list[Tensor]:
        """For each factor but the first, the places `(G, q_f)` of its effects in the dense matrix."""
        loadings = self._loadings
        return loadings.split(torch.arange(sum(loadings.sizes), device="cpu") - loadings.sizes[0])[1:]


def _summed(values: Tensor, cells: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Add up `values` `(C, ...)` in the `cells` `(...)` of flattened tensors `(C, *shape)`."""
    sums = values.new_zeros(len(values), *shape)
    sums.flatten(1).index_add_(1, cells.flatten(), values.flatten(1))
    return sums
