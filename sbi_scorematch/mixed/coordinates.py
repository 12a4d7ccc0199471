"""The k estimates of a model with random effects.

The fit works on *natural* ones: coefficients, variances and covariances. A variance's score does not vanish at zero,
as a spread's does. Users get spreads and correlations in the same places.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sbi_scorematch._common import identity
from sbi_scorematch.inputs.design import Design
from sbi_scorematch.inputs.effects import Effects
from sbi_scorematch.priors.domain import Domain

__all__ = ["Coordinates"]


@dataclass(frozen=True)
class Coordinates:
    """Each parameter's coefficients are followed by its effects' variances, and then by their covariances.

    Attributes:
        design: With the `effects`.
        effects: q of them.
        names: Of the estimates as they are reported.
        fixed: The places of the coefficients.
        random: The m other places.
        entries: The row and the column `(2, m)` that each of those has in the effects' covariance.
    """

    design: Design
    effects: Effects
    names: list[str]
    fixed: Tensor
    random: Tensor
    entries: Tensor

    @classmethod
    def of(cls, design: Design) -> Coordinates:
        """Those of a `design` that has effects."""
        effects = design.effects
        assert effects is not None
        names, entries, terms, factor = list[str](), dict[int, tuple[int, int]](), effects.terms, effects.factor
        for j, parameter in enumerate(design.free_names):
            names += itertools.compress(design.names, (design.rows.owners == j).tolist())
            own = (effects.owners == j).nonzero()[:, 0].tolist()
            for a, b in (*zip(own, own, strict=True), *itertools.combinations(own, 2)):
                if effects.blocks[a] == effects.blocks[b]:
                    entries[len(names)] = a, b
                    label = f"{terms[a]}|{factor}_sigma" if a == b else f"{terms[a]},{terms[b]}|{factor}_corr"
                    names.append(effects.aliases.get(name := f"{parameter}_{label}", name))
        fixed = [place for place in range(len(names)) if place not in entries]
        places = (
            torch.tensor(part, dtype=torch.long, device="cpu") for part in (fixed, [*entries], [*entries.values()])
        )
        return cls(design, effects, names, next(places), next(places), next(places).T)

    @cached_property
    def spreads(self) -> Tensor:
        """The places `(q,)` of the variances."""
        return self.random[self.entries[0] == self.entries[1]]

    @cached_property
    def correlations(self) -> Tensor:
        """Those of the covariances."""
        return self.random[self.entries[0] != self.entries[1]]

    @cached_property
    def units(self) -> Tensor:
        """The effects `(q,)` that would move the rows by the prior's scale."""
        box, columns = self.design.domain, self.effects.columns[self.design.examples]
        return (box.scale / self.design.mapping.slopes(box.centre[None])[0])[
            self.effects.owners
        ] / columns.square().mean(0).sqrt()

    @cached_property
    def domain(self) -> Domain:
        """A box around all that is possible."""
        own, scales = self.design.coefficient_domain, torch.outer(self.units, self.units)
        lower = torch.full_like(scales, -torch.inf).fill_diagonal_(0)
        parts = (own.lower, lower), (own.upper, torch.inf * scales), (own.centre, 0 * scales), (own.scale, scales)
        return Domain(*(self.join(*pair) for pair in parts))

    def join(self, coefficients: Tensor, covariance: Tensor) -> Tensor:
        """The estimates `(..., k)` with these `coefficients` and this `covariance` `(..., q, q)` of the effects."""
        values = coefficients.new_empty(*coefficients.shape[:-1], len(self.names))
        values[..., self.fixed], values[..., self.random] = coefficients, covariance[..., *self.entries]
        return values

    def covariance(self, natural: Tensor) -> Tensor:
        """That `(..., q, q)` of the effects."""
        return torch.einsum("...m,mab->...ab", natural[..., self.random], self.derivatives)

    @cached_property
    def derivatives(self) -> Tensor:
        """Those `(m, q, q)` of the `covariance`."""
        first, second = identity(len(self.units))[self.entries]
        return (first[:, :, None] * second[:, None]).maximum(second[:, :, None] * first[:, None])

    def root(self, natural: Tensor) -> Tensor:
        """A factor `(..., q, q)` of the `covariance`, with the same variances. Impossible correlations shrink."""
        spreads, correlations = self._standardised(natural)
        values, axes = torch.linalg.eigh(correlations)
        root = (axes * values.clamp(min=0).sqrt()[..., None, :]) @ axes.mT
        return spreads[..., None] * root / root.norm(dim=-1, keepdim=True)

    def possible(self, natural: Tensor) -> Tensor:
        """Estimates `(..., k)` near `natural`, within the bounds and with a covariance that effects can have."""
        root = self.root(natural)
        return self.domain.clamp(self.join(natural[..., self.fixed], root @ root.mT))

    def reported(self, natural: Tensor) -> Tensor:
        """With spreads and correlations. An effect with no spread has no correlation."""
        spreads, correlations = self._standardised(natural)
        values = self.join(natural[..., self.fixed], correlations.clamp(-1, 1))
        values[..., self.spreads] = spreads
        return values

    def slope(self, natural: Tensor, errors: Tensor) -> Tensor:
        """The Jacobian `(k, k)` of the `reported` estimates, given the natural ones' standard `errors`.

        Near zero, a spread's is its mean over one standard error of its variance, which is finite.
        """
        point, slope = natural.clone(), identity(len(natural))
        variances = point[self.spreads] = natural[self.spreads].maximum(errors[self.spreads] / 4)
        slope[self.spreads, self.spreads] = variances.rsqrt() / 2
        for place, pair in zip(self.correlations, self.entries.T[self.entries[0] != self.entries[1]], strict=True):
            slope[place, place] = variances[pair].prod().rsqrt()
            slope[place, self.spreads[pair]] = -point[place] * slope[place, place] / variances[pair] / 2
        return slope

    def _standardised(self, natural: Tensor) -> tuple[Tensor, Tensor]:
        spreads = natural[..., self.spreads].clamp(min=0).sqrt()
        correlations = (self.covariance(natural) / spreads[..., None] / spreads[..., None, :]).nan_to_num(0, 0, 0)
        correlations.diagonal(dim1=-2, dim2=-1).fill_(1)
        return spreads, correlations
