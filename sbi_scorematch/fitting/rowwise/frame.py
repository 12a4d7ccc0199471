"""Where each pattern's parameters are, and the window around them. It is to a regression what `Window` is to a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_scorematch._common import HOST, inverse
from sbi_scorematch.fitting.window import MARGIN
from sbi_scorematch.model.coefficients import LINKS
from sbi_scorematch.model.design import Design
from sbi_scorematch.model.priors.chart import Chart
from sbi_scorematch.model.priors.proposal import capped_covariance
from sbi_scorematch.model.table import PatternTable

__all__ = ["Frame"]

CHUNK_ROWS = 20_000
LEAST_ROOM, MOST_ROOM = 0.01, 3.0  # In prior scales.


@dataclass(frozen=True)
class Frame:
    """A normal window on each of P patterns, in the coordinates of one `chart` of the d free parameters.

    Attributes:
        design: The data's.
        coefficients: `(k,)`.
        chart: For a parameter with a link, its coordinate is that link.
        covariance: Of the windows, `(P, d, d)`.
        width: Of the windows where their slope is faintest, in deviations of one observation's estimate.
    """

    design: Design
    coefficients: Tensor
    chart: Chart
    covariance: Tensor
    width: float = 1 / 3

    @classmethod
    def start(cls, design: Design, coefficients: Tensor, covariance: Tensor) -> Frame:
        """Put windows of one `covariance` `(d, d)`, in the typical pattern's own units, on `coefficients`.

        A model is often singular at 0, or at 1 and -1, and seldom elsewhere. So each wall of the chart stands at the
        next such value beyond the prior's bound, though neither on the bound nor very far from it.
        """
        box, theta = design.domain, design.domain.clamp(design.mapping.parameters(coefficients))
        ends = torch.tensor([LINKS[link].ends for link in design.mapping.links], **HOST).T
        below = torch.where(box.lower >= 0, box.lower, (box.lower + 1).where(box.upper <= 1, torch.inf))
        above = torch.where(box.upper <= 0, -box.upper, 1 - box.upper)
        gaps = torch.stack([below, above])
        room = gaps.where(gaps >= 0, torch.inf).clamp(LEAST_ROOM * box.scale, MOST_ROOM * box.scale)
        lower, upper = torch.where(ends[0].isfinite(), ends, torch.stack([box.lower - room[0], box.upper + room[1]]))
        centre = theta.median(0).values.clamp(lower + 1e-6 * box.scale, upper - 1e-6 * box.scale)
        chart = Chart.around(centre, replace(box, lower=lower, upper=upper), 0 * centre)
        capped = capped_covariance(inverse(covariance), chart.length.minimum(box.reach(centre)))
        return cls(design, coefficients, chart, capped.expand(len(design), -1, -1))

    @cached_property
    def wanted(self) -> Tensor:
        """The patterns' parameters, `(P, d)`."""
        return self.design.mapping.parameters(self.coefficients)

    @cached_property
    def theta(self) -> Tensor:
        """The nearest parameters within the prior, where the simulations are made."""
        return self.design.domain.clamp(self.wanted)

    @cached_property
    def centres(self) -> Tensor:
        """Their coordinates, `(P, d)`."""
        return self.chart(self.theta)

    @cached_property
    def overshoot(self) -> Tensor:
        """From there to the `wanted` parameters, along the chart's tangent, `(P, d)`."""
        return (self.wanted - self.theta) / self.chart.stretch(self.theta)

    @cached_property
    def factors(self) -> Tensor:
        """The derivatives `(P, d)` of the coordinates in the predictors."""
        return self.design.mapping.slopes(self.wanted) / self.chart.stretch(self.theta)

    @cached_property
    def precision(self) -> Tensor:
        """Of the windows, `(P, d, d)`."""
        return inverse(self.covariance)

    @cached_property
    def lengths(self) -> Tensor:
        """The distances `(d,)` over which the model may bend, however little information it holds."""
        return self.chart.length.minimum(self.design.domain.reach(self.chart.centre))

    def offsets(self, table: PatternTable) -> Tensor:
        """The coordinates `(N, d)` of rows, from the centres of their patterns."""
        return self.chart(table.theta) - self.centres[table.patterns]

    def squares(self, table: PatternTable, metric: Tensor) -> Tensor:
        """The rows' squared `offsets` `(N,)` in each pattern's `metric` `(P, d, d)`."""
        parts = zip(self.offsets(table).split(CHUNK_ROWS), table.patterns.split(CHUNK_ROWS), strict=True)
        return torch.cat([((metric[patterns] * w[:, None]).sum(2) * w).sum(1) for w, patterns in parts])

    def near(self, table: PatternTable) -> PatternTable:
        """The rows that the windows hold."""
        return table.take(self.squares(table, self.precision).sqrt() <= self.theta.shape[1] ** 0.5 + MARGIN)

    def parameters(self, patterns: Tensor, z: Tensor) -> Tensor:
        """The parameters `(N, d)` at standard normal `z` in the windows of `patterns`, mirrored into the prior."""
        root, box = torch.linalg.cholesky_ex(self.covariance).L, self.design.domain
        parts = zip(z.split(CHUNK_ROWS), patterns.split(CHUNK_ROWS), strict=True)
        moved = torch.cat([self.centres[rows] + (root[rows] * part[:, None]).sum(2) for part, rows in parts])
        theta = self.chart.parameters(moved)
        return box.clamp(2 * box.clamp(theta) - theta)

    def total(self, matrices: Tensor, weights: Tensor) -> Tensor:
        """The sum `(k, k)` of the patterns' `matrices` `(P, d, d)` times `weights` `(P,)`, for the coefficients."""
        return self.design.mapping.total(
            matrices * (weights[:, None] * self.factors)[:, :, None] * self.factors[:, None]
        )
