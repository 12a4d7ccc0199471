"""Where the next simulations go, and which of the stored ones count as near."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import identity, inverse, thinned
from sbi_scorematch.model.priors.chart import Chart
from sbi_scorematch.model.priors.domain import Domain
from sbi_scorematch.model.priors.proposal import TruncatedNormal
from sbi_scorematch.model.table import Table

__all__ = ["Window"]

MARGIN = 1.5  # In deviations beyond a typical draw's distance, so that a window holds nearly all of its own draws.
PLACES = 3  # For each term of a plane. Rows that share a parameter show no slope, however many they are.
SCANNED_ROWS = 2000


@dataclass(frozen=True)
class Window:
    """A normal distribution in the coordinates of `chart`, with `covariance` `(d, d)`, kept inside `domain`."""

    chart: Chart
    covariance: Tensor
    domain: Domain

    @property
    def centre(self) -> Tensor:
        """`(d,)`."""
        return self.chart.centre

    @cached_property
    def root(self) -> Tensor:
        """The factor `(d, d)` of the covariance whose axes stay closest to the parameters' own."""
        scale = self.covariance.diagonal().sqrt()
        values, vectors = torch.linalg.eigh(self.covariance / torch.outer(scale, scale))
        return scale[:, None] * (vectors * values.clamp(min=1e-12).sqrt()) @ vectors.T

    @cached_property
    def whitening(self) -> Tensor:
        """The inverse of `root`."""
        return inverse(self.root)

    @cached_property
    def middle(self) -> Tensor:
        """Roughly the mean `(d,)` of its draws' `coordinates`. It is zero, unless a bound cuts the window."""
        axes = identity(self.domain.dim)
        return self.coordinates(self.parameters(torch.cat([axes, -axes]))).sum(0) / 2

    @property
    def lengths(self) -> Tensor:
        """The distances `(d,)` over which the model may bend, however little information it holds."""
        return self.chart.length.minimum(self.domain.reach(self.centre))

    def coordinates(self, theta: Tensor) -> Tensor:
        """Map `theta` `(..., d)` to where the window is a standard normal."""
        return self.chart(theta) @ self.whitening.T

    def parameters(self, z: Tensor) -> Tensor:
        """Invert `coordinates` for `z` `(N, d)`. A point outside the box is turned round, or else mirrored into it."""
        theta = self.chart.parameters(z @ self.root.T)
        outside = ~self.domain.contains(theta)
        if outside.any():
            turned = self.chart.parameters(-z[outside] @ self.root.T)
            theta[outside] = self.domain.clamp(2 * self.domain.clamp(turned) - turned)
        return theta

    def select(self, table: Table, least: int) -> tuple[Window, Table]:
        """The rows of `table` that it holds, and the window itself, widened to hold `least` rows at several places."""
        distances, reach, places = self.distance(table.theta), 1.0, PLACES * (self.domain.dim + 1)
        if int((distances <= 1).sum()) < least:
            reach = max(float(distances.kthvalue(min(least, len(table))).values), 1.0)
        if len(np.unique(thinned(distances[distances <= reach], SCANNED_ROWS).float().numpy())) < places:
            # Single precision merges copies that differ by rounding. The margin keeps the last place inside.
            reach = max(1.001 * float(distances.float().unique()[:places][-1]), reach)
        return Window(self.chart, reach**2 * self.covariance, self.domain), table.take(distances <= reach)

    def proposal(self) -> TruncatedNormal:
        """The nearest distribution with a plain density, as training needs."""
        return TruncatedNormal(self.centre, self.covariance, self.domain)

    def distance(self, theta: Tensor) -> Tensor:
        """How far `theta` `(..., d)` is from the centre; the window holds what is within one."""
        return self.coordinates(theta).norm(dim=-1) / (self.domain.dim**0.5 + MARGIN)
