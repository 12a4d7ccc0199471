"""What sets one row apart from another, and how coefficients become the simulator's parameters."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch._common import HOST, inverse
from sbi_scorematch.inputs.coefficients import LINKS, ParameterMap
from sbi_scorematch.inputs.covariates import Covariates
from sbi_scorematch.inputs.effects import Effects
from sbi_scorematch.inputs.formulas import Formula
from sbi_scorematch.priors.domain import Domain

__all__ = ["Design"]

FIXED_SPREAD = 0.1  # In prior scales. A proposal needs a density, even where a parameter is fixed.


@dataclass(frozen=True)
class Design:
    """The design of a data set. Rows that agree in all of it share a *pattern*, and so a distribution.

    Attributes:
        parameter_names: Of all the simulator's parameters.
        support: The prior's, for all of them.
        fixed: The values of some, by name. The d others are *free*.
        rows: Maps the k coefficients to the free parameters of the user's rows.
        names: Of the coefficients.
        terms: The names of the coefficients of each term of a formula.
        covariates: Of the user's rows.
        passed: Whether the simulator gets them.
        read: The columns that the simulator's output depends on.
        used: The columns that a file must hold: those that the formulas read, and those that the simulator needs.
        patterns: The pattern `(n,)` of each observation, of which a row with a weight makes several.
        examples: One of the user's rows `(P,)` for each pattern.
        gaps: The values `(P, ...)` that each pattern lacks.
        effects: Any random effects. The `rows` and the `names` leave them out.
        formulas: The formulas, which a file does not hold.
        kept_numbers: The `read_numbers`, once rows have been withheld. Those rows had a part in coding categories.
    """

    parameter_names: tuple[str, ...]
    support: Domain
    fixed: dict[str, float]
    rows: ParameterMap
    names: tuple[str, ...]
    terms: dict[str, list[str]]
    covariates: Covariates | None
    passed: bool
    read: list[Any]
    used: list[Any]
    patterns: Tensor
    examples: Tensor
    gaps: Tensor | None
    effects: Effects | None = None
    formulas: tuple[Formula, ...] = ()
    kept_numbers: Tensor | None = None

    def __len__(self) -> int:
        return len(self.examples)

    @cached_property
    def free(self) -> list[int]:
        """The numbers of the free parameters."""
        return [j for j, name in enumerate(self.parameter_names) if name not in self.fixed]

    @property
    def free_names(self) -> list[str]:
        """Their names."""
        return [self.parameter_names[j] for j in self.free]

    @cached_property
    def plain(self) -> Tensor:
        """Which free parameters `(d,)` have no formula, and so are their own coefficients."""
        return torch.tensor([name in self.names for name in self.free_names], device="cpu")

    @cached_property
    def direct(self) -> Tensor:
        """Those `(d,)`, and the ones whose formula is no more than an intercept."""
        rows = self.rows
        same = [
            z.shape[1] == 1 and link == "identity" and bool((z == 1).all())
            for z, link in zip(rows.designs, rows.links, strict=True)
        ]
        return torch.tensor(same, device="cpu") & ~rows.offsets.any(0)

    @property
    def uniform(self) -> bool:
        """Whether all rows are alike and have the coefficients as their parameters."""
        return len(self) == 1 and bool(self.direct.all())

    @cached_property
    def mapping(self) -> ParameterMap:
        """Maps the coefficients to the free parameters of the patterns."""
        return self.rows.take(self.examples)

    @cached_property
    def counts(self) -> Tensor:
        """The observations `(P,)` of each pattern."""
        return torch.bincount(self.patterns).double()

    @cached_property
    def domain(self) -> Domain:
        """Where a row's free parameters may lie: within the prior, and within the ranges of their links."""
        box = self.support.take(self.free)
        ends = torch.tensor([LINKS[link].ends for link in self.rows.links], **HOST).T
        lower = box.lower.maximum(ends[0])
        upper = box.upper.minimum(ends[1])
        scale = box.scale.minimum((upper - lower) / 2.7).where((lower > box.lower) | (upper < box.upper), box.scale)
        inside = (box.centre > lower) & (box.centre < upper)
        return Domain(lower, upper, box.centre.where(inside, box.centre.clamp(lower + scale, upper - scale)), scale)

    @cached_property
    def coefficient_domain(self) -> Domain:
        """Only direct parameters have bounds. A coefficient's scale would move the rows by the prior's."""
        mapping = self.mapping
        box = self.domain
        owners = self.mapping.owners
        shares = self.counts / self.counts.sum()
        leverages = torch.cat([inverse(z.T * shares @ z).diagonal() for z in mapping.designs])
        scale = (box.scale / mapping.slopes(box.centre[None])[0])[owners] * leverages.sqrt()
        lower = box.lower.where(self.direct, -torch.inf)
        upper = box.upper.where(self.direct, torch.inf)
        return Domain(lower[owners], upper[owners], mapping.nearest(box.centre.expand(len(self), -1)), scale)

    @cached_property
    def digest(self) -> str:
        """Equal for two designs whose patterns mean the same simulations."""
        digest = hashlib.sha256(repr((self.fixed, self.rows.links, self.names)).encode())
        offsets = [self.mapping.offsets] if self.mapping.offsets.any() else []
        for values in (
            *self.mapping.designs,
            *offsets,
            self.passed_numbers,
            *([] if self.gaps is None else [self.gaps]),
        ):
            digest.update(values.numpy().tobytes())
        return digest.hexdigest()

    @cached_property
    def copies_digest(self) -> str:
        """Equal for two designs whose effects' estimates mean the same copies of the whole data set."""
        effects = self.effects
        assert effects is not None
        parts = self.patterns, effects.groups, effects.columns, effects.owners, effects.varies_by, effects.blocks
        return hashlib.sha256(b"".join(part.numpy().tobytes() for part in parts)).hexdigest()

    @property
    def passed_numbers(self) -> Tensor:
        """All the columns that the simulator gets, as numbers `(P, c)`."""
        if self.covariates is None or not self.passed:
            return self.counts.new_empty(len(self), 0)
        return self.covariates.numbers()[self.examples]

    @property
    def read_numbers(self) -> Tensor:
        """The columns that the simulator reads, as numbers `(P, c)`."""
        if self.kept_numbers is not None:
            return self.kept_numbers
        if self.covariates is None:
            return self.counts.new_empty(len(self), 0)
        table = self.covariates.select(self.read).settled()
        return table.numbers(table.layout(self.read))[self.examples]

    def complete(self, theta: Tensor) -> Tensor:
        """All the simulator's parameters, from the free ones `(N, d)`."""
        full = theta.new_tensor([self.fixed.get(name, 0.0) for name in self.parameter_names]).repeat(len(theta), 1)
        full[:, self.free] = theta
        return full

    def span(self, coefficients: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and covariance of all the rows' parameters, when the coefficients vary by `covariance` `(k, k)`."""
        mapping = self.mapping
        shares = self.counts / self.counts.sum()
        theta = self.domain.clamp(mapping.parameters(coefficients))
        sizes = torch.bincount(mapping.owners)
        variances = shares @ (mapping.variances(covariance) * mapping.slopes(theta).square()) / sizes
        spread = (
            (FIXED_SPREAD * self.support.scale).square().index_put_((torch.tensor(self.free, device="cpu"),), variances)
        )
        theta = self.complete(theta)
        mean = shares @ theta
        return mean, 2 * (theta - mean).T * shares @ (theta - mean) + spread.diag()

    def conditions(self, patterns: Tensor) -> Any:
        """The covariates that the simulator gets for rows of these `patterns`, if it gets any."""
        if self.covariates is None or not self.passed:
            return None
        return self.covariates.for_simulator(self.examples[patterns], self.read)

    def with_gaps(self, x: Tensor, patterns: Tensor) -> Tensor:
        """Give simulations `x` the gaps of their `patterns`."""
        return x if self.gaps is None else x.masked_fill(self.gaps[patterns], torch.nan)
