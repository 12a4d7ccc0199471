"""The k estimates of a fit.

They are the parameters, or the coefficients of their formulas, and the variances and covariances of any random effects.
A variance's score does not vanish at zero, as a spread's does. Users get spreads and correlations in the same places.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from sbi_scorematch._common import cholesky, host, identity, inverse, quadratic_form, standard_normal
from sbi_scorematch.inputs.design import Design
from sbi_scorematch.priors.domain import Domain

__all__ = ["Coordinates"]

STIFFNESS = 1e5  # Of a constraint, over the standard error of what it holds.
MAX_CUTS = 20
SNAP = 1e-4  # In standard errors. An estimate that is so close to a bound lies on it.


@dataclass(frozen=True)
class Coordinates:
    """Each parameter's coefficients are followed, factor by factor, by its effects' variances and covariances.

    Attributes:
        names: Of the estimates as they are reported.
        domain: A box around all that is possible.
        design: Any design of the rows.
        fixed: The places of the coefficients.
        random: The m other places.
        entries: The row and the column `(2, m)` that each of those has in the covariance of a row's q effects.
    """

    names: list[str]
    domain: Domain
    design: Design | None
    fixed: Tensor
    random: Tensor
    entries: Tensor

    @classmethod
    def of(cls, design: Design | None, names: tuple[str, ...], domain: Domain) -> Coordinates:
        """Those of a `design`; without one, of the parameters with these `names` and this `domain`."""
        if design is not None:
            names = design.names
            domain = design.coefficient_domain
        if design is None or design.effects is None:
            none = _numbers([])
            return cls(list(names), domain, design, _numbers(list(range(len(names)))), none, none.expand(2, -1))

        effects = design.effects
        labels: list[str] = []
        entries: dict[int, tuple[int, int]] = {}
        for j, parameter in enumerate(design.free_names):
            labels += itertools.compress(names, (design.rows.owners == j).tolist())
            for number in dict.fromkeys(effects.varies_by[effects.owners == j].tolist()):
                own = ((effects.owners == j) & (effects.varies_by == number)).nonzero()[:, 0].tolist()
                for a, b in (*zip(own, own, strict=True), *itertools.combinations(own, 2)):
                    if effects.blocks[a] == effects.blocks[b]:
                        entries[len(labels)] = a, b
                        terms = effects.terms[a] if a == b else f"{effects.terms[a]},{effects.terms[b]}"
                        kind = "sigma" if a == b else "corr"
                        labels.append(f"{parameter}_{terms}|{effects.factors[number].name}_{kind}")

        # An effect's unit would move the rows by the prior's scale.
        box = design.domain
        units = (box.scale / design.mapping.slopes(box.centre[None])[0])[effects.owners]
        units = units / effects.columns[design.examples].square().mean(0).sqrt()
        fixed = _numbers([place for place in range(len(labels)) if place not in entries])
        parts = host(np.zeros((4, len(labels))))
        parts[:, fixed] = torch.stack([domain.lower, domain.upper, domain.centre, domain.scale])
        for place, (a, b) in entries.items():
            ends = host(effects.bounds.get(labels[place], (0, np.inf))).square() if a == b else (-np.inf, np.inf)
            parts[:, place] = host([*ends, 0, units[a] * units[b]])
        labels = [effects.aliases.get(label, label) for label in labels]
        return cls(labels, Domain(*parts), design, fixed, _numbers(list(entries)), _numbers(list(entries.values())).T)

    @cached_property
    def spreads(self) -> Tensor:
        """The places `(q,)` of the effects' variances."""
        diagonal = self.entries[0] == self.entries[1]
        return self.random[diagonal][self.entries[0, diagonal].argsort()]

    @cached_property
    def correlations(self) -> Tensor:
        """Those of their covariances."""
        return self.random[self.entries[0] != self.entries[1]]

    @cached_property
    def ranges(self) -> Tensor:
        """Of the estimates as they are `reported`, `(k, 2)`."""
        ranges = torch.stack([self.domain.lower, self.domain.upper], 1)
        ranges[self.spreads] **= 0.5
        ranges[self.correlations] = host([-1, 1])
        return ranges

    @cached_property
    def derivatives(self) -> Tensor:
        """Those `(m, q, q)` of the `covariance`."""
        first, second = identity(len(self.spreads))[self.entries]
        return (first[:, :, None] * second[:, None]).maximum(second[:, :, None] * first[:, None])

    def join(self, coefficients: Tensor, covariance: Tensor) -> Tensor:
        """The estimates `(..., k)` with these `coefficients` and this `covariance` `(..., q, q)` of the effects."""
        values = coefficients.new_empty(*coefficients.shape[:-1], len(self.names))
        values[..., self.fixed] = coefficients
        values[..., self.random] = covariance[..., *self.entries]
        return values

    def covariance(self, theta: Tensor) -> Tensor:
        """That `(..., q, q)` of a row's effects."""
        return torch.einsum("...m,mab->...ab", theta[..., self.random], self.derivatives)

    def possible(self, theta: Tensor) -> Tensor:
        """Estimates `(..., k)` near `theta`, within the bounds and with a covariance that effects can have."""
        theta = self.domain.clamp(theta)
        root = self._root(theta)
        return self.domain.clamp(self.join(theta[..., self.fixed], root @ root.mT))

    def draw_effects(self, theta: Tensor, counts: list[int], rng: np.random.Generator) -> list[Tensor]:
        """For each factor, the effects `(C, G, q_f)` of so many groups, under each row of `theta` `(C, k)`."""
        assert self.design is not None and self.design.effects is not None
        root = self._root(theta)
        factors = zip(counts, self.design.effects.members, strict=True)
        return [standard_normal(rng, len(theta), count, len(own)) @ root[:, own][..., own].mT for count, own in factors]

    def predictors(self, theta: Tensor, effects: list[Tensor] | None = None) -> Tensor:
        """Those `(..., P, d)` of the patterns at `theta` `(..., k)`, with any `effects` `(..., G, q_f)` by factor."""
        design = self.design
        assert design is not None
        predictors = design.mapping.predictors(theta[..., self.fixed]) + design.mapping.offsets
        if effects is None or design.effects is None:
            return predictors
        groups = design.effects.groups[design.examples]
        columns = design.effects.columns[design.examples]
        return predictors + design.effects.shifts(effects, groups, columns, len(design.free))

    def draw_parameters(self, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """The patterns' free parameters `(C, P, d)` under each row of `theta` `(C, k)`, with new effects in each."""
        assert self.design is not None
        effects = self.design.effects
        drawn = self.draw_effects(theta, [len(factor.levels) for factor in effects.factors], rng) if effects else None
        return self.design.mapping.unlinked(self.predictors(theta, drawn))

    def reported(self, theta: Tensor) -> Tensor:
        """With spreads and correlations. An effect with no spread has no correlation."""
        spreads, correlations = self._standardised(theta)
        values = self.join(theta[..., self.fixed], correlations.clamp(-1, 1))
        values[..., self.spreads] = spreads
        return values

    def perfect_correlations(self, theta: Tensor) -> Tensor:
        """The places of those that are one or minus one, but for the climb's precision."""
        return self.correlations[self.reported(theta)[self.correlations].abs() > 1 - 1e-3]

    def reported_slope(self, theta: Tensor, covariance: Tensor) -> Tensor:
        """The Jacobian `(k, k)` that takes the `covariance` of `theta` to that of the `reported` estimates.

        Near zero, a spread's is its mean over one standard error of its variance, which is finite.
        """
        slope = identity(len(theta))
        variances = theta[self.spreads].maximum(covariance.diagonal()[self.spreads].sqrt() / 4)
        slope[self.spreads, self.spreads] = variances.rsqrt() / 2
        for place, pair in zip(self.correlations, self.entries.T[self.entries[0] != self.entries[1]], strict=True):
            slope[place, place] = variances[pair].prod().rsqrt()
            slope[place, self.spreads[pair]] = -theta[place] * slope[place, place] / variances[pair] / 2
            # Where an effect hardly varies, nothing is known of its correlations, and they still lie within one.
            slope[place] /= quadratic_form(slope[place], covariance).sqrt().clamp(min=1)
        return slope

    def step(
        self, theta: Tensor, score: Tensor, information: Tensor, held: Tensor | None = None, moves: Tensor | None = None
    ) -> Tensor:
        """The possible estimates at the top of the parabola that has this `score` and `information` at `theta`.

        Any `held` combinations `(c, k)` of the estimates change by `moves` `(c,)`. Where the top has an impossible
        covariance, the variance of its worst direction is held above zero, until none is left.
        """
        scale = information.diagonal().rsqrt()
        factor = cholesky(scale[:, None] * information * scale)
        covariance = inverse(information)
        units = scale[self.spreads].sqrt()
        rules = theta.new_empty(0, len(theta)) if held is None else held
        targets = theta.new_empty(0) if moves is None else moves
        limits = (torch.stack([self.domain.lower, self.domain.upper]) - theta) / scale
        for cuts in range(MAX_CUTS):
            weights = STIFFNESS / quadratic_form(rules, covariance).sqrt()
            slack = torch.cat([theta.new_zeros(len(theta) + len(rules) - cuts, cuts), -STIFFNESS * identity(cuts)])
            design = torch.cat([torch.cat([factor.T, weights[:, None] * rules * scale]), slack], 1)
            target = torch.cat([inverse(factor) @ (scale * score), weights * targets])
            bounds = np.hstack([limits.numpy(), np.tile([[0.0], [np.inf]], cuts)])
            solved = optimize.lsq_linear(design.numpy(), target.numpy(), tuple(bounds), "bvls", tol=1e-14)
            top = theta + scale * torch.from_numpy(solved.x[: len(theta)])
            variances, axes = torch.linalg.eigh(self.covariance(top) / torch.outer(units, units))
            if not (variances < -10 * SNAP).any():
                break
            worst = axes[:, 0] / units
            cut = torch.zeros_like(theta).index_put_((self.random,), worst @ self.derivatives @ worst)
            rules = torch.cat([rules, cut[None]])
            targets = torch.cat([targets, -(cut @ theta)[None]])
        for bound in (self.domain.lower, self.domain.upper):
            top = top.where((top - bound).abs() > SNAP * scale, bound)
        return self.possible(top)

    def _root(self, theta: Tensor) -> Tensor:
        """A factor `(..., q, q)` of the `covariance`, with the same variances. Impossible correlations shrink."""
        spreads, correlations = self._standardised(theta)
        values, axes = torch.linalg.eigh(correlations)
        root = (axes * values.clamp(min=0).sqrt()[..., None, :]) @ axes.mT
        return spreads[..., None] * root / root.norm(dim=-1, keepdim=True)

    def _standardised(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        spreads = theta[..., self.spreads].clamp(min=0).sqrt()
        correlations = (self.covariance(theta) / spreads[..., None] / spreads[..., None, :]).nan_to_num(0, 0, 0)
        correlations.diagonal(dim1=-2, dim2=-1).fill_(1)
        return spreads, correlations


def _numbers(values: list) -> Tensor:
    return torch.tensor(values, dtype=torch.long, device="cpu")
