"""All that a value of a row may depend on, as numbers for regressions and networks."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from sbi_scorematch._common import host
from sbi_scorematch.fit.effects.outcomes import Support
from sbi_scorematch.inputs.coefficients import ParameterMap
from sbi_scorematch.likelihood.layout import Layout, of_steps, of_whole_rows
from sbi_scorematch.priors.domain import Domain

__all__ = ["MAX_LOGIT", "Context", "Regressors", "predictor_bounds"]

MAX_LOGIT = 16.0  # Beyond it, float32 rounds a probability to one.
PADDING = 1e-3  # Of a number's median. It keeps the logarithm of a zero finite.


def predictor_bounds(mapping: ParameterMap, domain: Domain) -> Tensor:
    """The prior's bounds `(2, d)` on the scales of the links."""
    bounds = mapping.linked(torch.stack([domain.lower, domain.upper]))
    is_logit = torch.tensor([link == "logit" for link in mapping.links], device="cpu")
    return bounds.clamp(-MAX_LOGIT, MAX_LOGIT).where(is_logit, bounds)


@dataclass(frozen=True)
class Regressors:
    """Describes a row by its parameters, its predictors and its conditions, and the logarithms of positive ones.

    Attributes:
        links: Of the d parameters.
        bounds: Of their predictors, `(2, d)`. A row beyond them is held on the bound, as its simulations are.
        padding: Is added to each of the d + c numbers before its logarithm is taken. Zero stands for none.
        centre: Of the m regressors.
        spread: Of those.
    """

    links: tuple[str, ...]
    bounds: Tensor
    padding: Tensor
    centre: Tensor
    spread: Tensor

    @classmethod
    def fit(cls, mapping: ParameterMap, domain: Domain, predictors: Tensor, conditions: Tensor) -> Regressors:
        """For rows like those with these `predictors` `(N, d)` and `conditions` `(N, c)`."""
        conditions = of_whole_rows(conditions)
        unlinked = torch.tensor([link == "identity" for link in mapping.links], device="cpu")
        positive = torch.cat([unlinked & (domain.lower >= 0), (conditions > 0).all(0)])
        padding = PADDING * torch.cat([predictors, conditions], 1).abs().median(0).values * positive
        bounds = predictor_bounds(mapping, domain)
        values = cls(mapping.links, bounds, padding, padding.new_zeros(()), padding.new_ones(()))(
            predictors, conditions
        )
        spread = values.std(0)
        spread = spread.where(spread > 1e-12 * values.mean(0).abs(), torch.inf)
        return cls(mapping.links, bounds, padding, values.mean(0), spread)

    def __call__(self, predictors: Tensor, conditions: Tensor) -> Tensor:
        """The standardised regressors `(N, m)`."""
        predictors = predictors.clamp(*self.bounds)
        linked = [j for j, link in enumerate(self.links) if link != "identity"]
        numbers = torch.cat([predictors, of_whole_rows(conditions)], 1)
        logarithms = (numbers[:, self.padding > 0] + self.padding[self.padding > 0]).log()
        theta = ParameterMap((), self.links, predictors).unlinked(predictors)[:, linked]
        return (torch.cat([numbers, logarithms, theta], 1) - self.centre) / self.spread


@dataclass(frozen=True)
class Context:
    """A value depends on its row's `regressors`, its place, the step before and the earlier columns of its own step.

    Attributes:
        layout: Of a row: T steps of p columns.
        regressors: Describe its parameters and conditions.
        supports: Of the columns.
        scales: For each, the centre and the spread `(2, 3 + a)` of what `Support.described` returns.
    """

    layout: Layout
    regressors: Regressors
    supports: tuple[Support, ...]
    scales: tuple[Tensor, ...]

    @classmethod
    def fit(cls, layout: Layout, regressors: Regressors, x: Tensor, observed: Tensor, nan_is_outcome: bool) -> Context:
        """For simulated rows `x` `(N, ...)` and the `observed` ones."""
        supports = []
        scales = []
        for own, seen in zip(*(host(rows).reshape(-1, layout.channels).T for rows in (x, observed)), strict=True):
            supports.append(Support.of(own, seen, nan_is_outcome))
            spread, centre = torch.std_mean(supports[-1].described(own), 0)
            scales.append(torch.stack([centre, spread.where(spread > 0, 1.0)]))
        return cls(layout, regressors, tuple(supports), tuple(scales))

    def steps(self, x: Tensor) -> Tensor:
        """Rows `(N, ...)` as host tensors `(N, T, p)`."""
        return host(x).reshape(len(x), -1, self.layout.channels)

    def __call__(self, predictors: Tensor, x: Tensor, conditions: Tensor) -> list[Tensor]:
        """For each column of `x` `(N, T, p)`, its inputs `(N, T, ...)`. The first is a one."""
        own = functional.pad(self.regressors(predictors, conditions), (1, 0), value=1.0)
        parts = [own[:, None].expand(-1, x.shape[1], -1), of_steps(conditions, x.shape[1]).double()]
        columns = zip(self.supports, x.unbind(2), self.scales, strict=True)
        described = [(support.described(column) - centre) / spread for support, column, (centre, spread) in columns]
        if self.layout.grid:
            parts.append(self.layout.positions[:: x.shape[2]].double().expand(len(x), -1, -1))
            parts.append(functional.pad(torch.cat(described, 2), (0, 0, 1, -1)))
        return [torch.cat([*parts, *described[:column]], 2) for column in range(x.shape[2])]
