"""Reference tables: simulated pairs of parameters and observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sbi_scorematch._common import thinned
from sbi_scorematch.priors.domain import Domain

__all__ = [
    "PatternTable",
    "Table",
    "TrainingTable",
    "group_labels",
    "group_means",
    "group_sums",
]


@dataclass(frozen=True)
class Table:
    """Host parameters `theta` `(N, d)`, and the observations `x` `(N, ...)` simulated at them, on the CPU."""

    theta: Tensor
    x: Tensor

    def __len__(self) -> int:
        return len(self.theta)

    def take(self, rows: Tensor | slice) -> Any:
        """The table of the given rows."""
        return Table(self.theta[rows], self.x[rows])

    def thinned(self, most: int) -> Self:
        """The table of at most `most` evenly spaced rows."""
        return self.take(thinned(torch.arange(len(self), device="cpu"), most))

    def sample(self, most: int, rng: np.random.Generator) -> Self:
        """The table of at most `most` rows in random order. Unlike `thinned`, it is fair to Sobol rows too."""
        return self.take(torch.from_numpy(rng.choice(len(self), min(most, len(self)), replace=False)))

    @staticmethod
    def join(tables: Sequence[Table]) -> Table:
        """Stack tables."""
        return Table(torch.cat([table.theta for table in tables]), torch.cat([table.x for table in tables]))


@dataclass(frozen=True)
class PatternTable(Table):
    """Simulations of the patterns of a design, with the free parameters and the patterns' gaps.

    Attributes:
        patterns: `(N,)`.
        others: If stored rows stand in for the patterns' own, whatever else `(N, q)` differs between them.
        sources: The numbers `(N,)` of those rows, each of which may serve several patterns.
    """

    patterns: Tensor
    others: Tensor | None = None
    sources: Tensor | None = None

    @property
    def mismatch(self) -> Tensor:
        """The `others`, or no columns."""
        return self.theta[:, :0] if self.others is None else self.others

    @cached_property
    def reuse(self) -> float:
        """The factor by which rows that repeat raise the variance of a mean."""
        return 1.0 if self.sources is None else float(torch.bincount(self.sources).square().sum() / max(len(self), 1))

    def take(self, rows: Tensor | slice) -> Self:
        """The table of the given rows."""
        sources = None if self.sources is None else self.sources[rows]
        return type(self)(self.theta[rows], self.x[rows], self.patterns[rows], self.mismatch[rows], sources)

    def plus(self, other: PatternTable) -> PatternTable:
        """This table, then `other`."""
        if not (len(self) and len(other)):
            return self if len(self) else other
        fields = ((table.theta, table.x, table.patterns, table.mismatch) for table in (self, other))
        theta, x, patterns, others = map(torch.cat, zip(*fields, strict=True))
        sources = None if self.sources is None or other.sources is None else torch.cat([self.sources, other.sources])
        return PatternTable(theta, x, patterns, others, sources)


@dataclass(frozen=True)
class TrainingTable(Table):
    """A table with what score matching needs to know about the proposal that its parameters came from.

    Attributes:
        gradient: The gradient of the proposal's log density at each row, `(N, d)`.
        support: The proposal's support, at whose edge the boundary weight vanishes.
        failed: The parameters `(M, d)` of simulations that were dropped as invalid.
    """

    gradient: Tensor
    support: Domain
    failed: Tensor


def group_labels(theta: Tensor) -> Tensor:
    """Label the rows of `theta` `(N, d)` with `0, 1, ...`; equal rows, adjacent or not, share a label."""
    groups = pd.DataFrame(theta.numpy()).groupby(list(range(theta.shape[1])), sort=False)
    return torch.from_numpy(groups.ngroup().to_numpy(copy=True))


def group_sums(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """The sums `(count, ...)` of `values` `(N, ...)` over each of the labels `0, ..., count - 1`."""
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, labels, values)


def group_means(values: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The means `(G, k)` of `values` `(N, k)` over each label, and the groups' sizes `(G,)`."""
    sizes = torch.bincount(labels).to(values.dtype)
    return group_sums(values, labels, len(sizes)) / sizes[:, None], sizes
