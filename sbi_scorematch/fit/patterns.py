"""The distinct rows of a data set. Plain data have one; a regression has one for each combination of covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST, inverse, tapered
from sbi_scorematch.features.whitening import standardised
from sbi_scorematch.inputs.coefficients import LINKS, ParameterMap
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.likelihood.layout import of_whole_rows
from sbi_scorematch.priors.domain import Domain

__all__ = ["Patterns", "decorrelated"]

MAX_CONTEXT = 64
MAX_GAP_COLUMNS = 12  # Beyond this, a pattern's gaps are described by their number alone.
TAIL = 4.0  # In deviations. Beyond, a covariate's context grows as a logarithm.
PADDINGS = (0.01, 3.0)  # In prior scales: the least and the most by which a logit ends beyond a bound.


@dataclass(frozen=True)
class Patterns:
    """P patterns, each with its own d parameters, which k coefficients determine.

    Attributes:
        mapping: From the coefficients to the patterns' parameters.
        domain: Of a pattern's parameters.
        coefficient_domain: Of the coefficients.
        direct: The parameters `(d,)` that are their own coefficients.
        rows: The pattern `(n,)` of each observation.
        conditions: Whatever else the simulator's output depends on: `(P, q)`, or `(P, T, q)` along a series.
        gaps: The values `(P, ...)` that each lacks.
    """

    mapping: ParameterMap
    domain: Domain
    coefficient_domain: Domain
    direct: Tensor
    rows: Tensor
    conditions: Tensor
    gaps: Tensor | None = None

    @classmethod
    def alike(cls, domain: Domain, size: int) -> Patterns:
        """The one pattern of `size` plain rows."""
        direct = torch.ones_like(domain.scale, dtype=torch.bool)
        rows = torch.zeros(size, dtype=torch.long, device="cpu")
        return cls(ParameterMap.identity(domain.dim), domain, domain, direct, rows, torch.empty(1, 0, **HOST))

    @classmethod
    def of(cls, data: Data, domain: Domain, conditions: Tensor | None = None) -> Patterns:
        """Those of `data`, under a prior on `domain`. The `conditions` default to the covariates that are read."""
        design = data.design
        if design is None:
            alike = cls.alike(domain, len(data))
            return alike if data.steps is None else replace(alike, conditions=data.steps[:1])
        if conditions is None and data.steps is not None:
            conditions = data.steps[np.unique(design.patterns, return_index=True)[1]]
        conditions = design.read_numbers if conditions is None else conditions
        return cls(
            design.mapping,
            design.domain,
            design.coefficient_domain,
            design.direct,
            design.patterns,
            conditions,
            design.gaps,
        )

    def __len__(self) -> int:
        return len(self.conditions)

    @property
    def plain(self) -> bool:
        """Whether there is one pattern, whose parameters are the coefficients."""
        return len(self) == 1 and bool(self.direct.all())

    @cached_property
    def shares(self) -> Tensor:
        """Of the observations, `(P,)`."""
        return torch.bincount(self.rows).double() / len(self.rows)

    @cached_property
    def allocation(self) -> Tensor:
        """Their shares `(P,)` of the simulations. By the root of their leverage, the levels' errors add up to least."""
        covariance = torch.block_diag(*(inverse(z.T * self.shares @ z) for z in self.mapping.designs))
        weights = self.shares * (self.mapping.variances(covariance).mean(1) + 0.1).sqrt()
        return weights / weights.sum()

    @cached_property
    def logit_ends(self) -> Tensor:
        """Where `(2, d)` the logit of a parameter with a formula ends: with its link's range, if that ends.

        Otherwise a model is often singular at 0, or at 1 and -1. So the logit ends at the next such value beyond the
        prior's bound, though neither on the bound nor very far from it.
        """
        box = self.domain
        below = torch.where(box.lower >= 0, box.lower, (box.lower + 1).where(box.upper <= 1, torch.inf))
        above = torch.where(box.upper <= 0, -box.upper, 1 - box.upper)
        gaps = torch.stack([below, above])
        paddings = gaps.where(gaps >= 0, torch.inf).clamp(PADDINGS[0] * box.scale, PADDINGS[1] * box.scale)
        singular = torch.stack([box.lower - paddings[0], box.upper + paddings[1]])
        link_ends = torch.tensor([LINKS[link].ends for link in self.mapping.links], **HOST).T
        return torch.where(link_ends[0].isfinite(), link_ends, singular)

    def pooled(self, theta: Tensor) -> Tensor:
        """The coefficients `(C, k)` that come closest to giving all patterns each row of `theta` `(C, d)`."""
        middle = self.domain.centre[None]
        return self.shifted(self.mapping.nearest(middle.expand(len(self), -1)), middle, theta)

    def shifted(self, coefficients: Tensor, origin: Tensor, theta: Tensor) -> Tensor:
        """Those `(C, k)` that move all patterns from `coefficients` as far as `theta` `(C, d)` is from `origin`."""
        moves = (self.mapping.linked(theta) - self.mapping.linked(origin)).nan_to_num(0, 30, -30)
        return self.coefficient_domain.clamp(coefficients + moves[:, self.mapping.owners] * self._intercepts)

    def context(self, theta: Tensor, *, curved: bool) -> Tensor:
        """Uncorrelated numbers `(P, L)` that tell apart patterns at `theta` `(P, d)`, with squares if `curved`."""
        weights = self.allocation
        own = standardised(self.mapping.linked(theta).nan_to_num(0, 50, -50), weights)
        parts = [own, tapered(standardised(of_whole_rows(self.conditions), weights), TAIL)]
        if curved:
            parts.append(own.square())
        if self.gaps is not None:
            gaps = self.gaps.flatten(1).double()
            parts.append(gaps if gaps.shape[1] <= MAX_GAP_COLUMNS else (1 - gaps).sum(1, keepdim=True).log())
        return decorrelated(torch.cat(parts, 1), weights)

    @cached_property
    def _intercepts(self) -> Tensor:
        """The change `(k,)` of the coefficients that comes closest to adding one to every predictor."""
        return torch.cat([inverse(z.T @ z) @ z.sum(0) for z in self.mapping.designs])


def decorrelated(values: Tensor, weights: Tensor) -> Tensor:
    """Uncorrelated columns that span `values` `(P, q)`. They stay close to those, to keep weights sparse."""
    values = standardised(values, weights)
    variances, axes = torch.linalg.eigh(values.T * weights @ values)
    kept = variances > 1e-3
    whitened = values @ axes[:, kept] / variances[kept].sqrt()
    return (whitened @ axes.T if kept.all() else whitened.flip(1))[:, :MAX_CONTEXT]
