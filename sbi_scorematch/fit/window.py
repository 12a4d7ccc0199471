"""Where the next simulations go, and which of the earlier ones count as near."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import identity, inverse, thinned
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.priors.proposal import TruncatedNormal, capped_covariance
from sbi_scorematch.priors.transform import Transform
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["LEAST_ROOM", "PRIOR_SPREAD", "Window"]

MARGIN = 1.5  # In deviations beyond a typical draw's distance, so that a window holds nearly all of its own draws.
PLACES = 3  # For each term of a plane. Rows that share a parameter show no slope, however many they are.
SCANNED_ROWS = 2000
PRIOR_SPREAD = 1.8  # In a chart's lengths: the deviation of a uniform number's logit.
LEAST_ROOM = 0.15  # In prior scales: so far a wall may always move.


@dataclass(frozen=True)
class Window:
    """A normal distribution around each pattern's parameters, in the coordinates of its chart, inside the prior.

    All have one shape, which each stretches by the lengths of its own chart. Methods that take `patterns` default to
    the first, which for plain data is the only one.

    Attributes:
        patterns: P of them.
        coefficients: Place them, `(k,)`.
        chart: Centred on each, with fields `(P, d)`.
        covariance: Of a pattern with the typical `lengths`, `(d, d)`.
    """

    patterns: Patterns
    coefficients: Tensor
    transform: Transform
    covariance: Tensor

    @classmethod
    def around(cls, patterns: Patterns, coefficients: Tensor, room: Tensor | None = None) -> Window:
        """One length wide. The walls of a direct parameter's chart are at least `room` `(2, d)` from the centre."""
        box = patterns.domain
        centres, room = (
            box.clamp(patterns.mapping.parameters(coefficients)),
            LEAST_ROOM * box.scale if room is None else room,
        )
        room = torch.where(patterns.direct, room.expand(2, -1)[:, None], (patterns.walls[:, None] - centres).abs())
        window = cls(patterns, coefficients, Transform.around(centres, box, room), identity(box.dim))
        return window.sized(window.lengths.square().diag())

    def sized(self, covariance: Tensor) -> Window:
        """The same with this `covariance`, but no wider than the prior."""
        widest = self._typical(
            (PRIOR_SPREAD * self.transform.length).minimum(1.5 * self.domain.reach(self.transform.centre))
        )
        return replace(self, covariance=capped_covariance(inverse(covariance), widest))

    @property
    def domain(self) -> Domain:
        """Of a pattern's parameters."""
        return self.patterns.domain

    @property
    def centre(self) -> Tensor:
        """The first pattern's, `(d,)`."""
        return self.transform.centre[0]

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
    def lengths(self) -> Tensor:
        """The typical distances `(d,)` over which the model may bend, however little information it holds."""
        return self._typical(self._own_lengths)

    @cached_property
    def scales(self) -> Tensor:
        """Each pattern's own lengths over those, `(P, d)`."""
        return self._own_lengths / self.lengths

    @property
    def everyone(self) -> Tensor:
        """The patterns' numbers."""
        return torch.arange(len(self.patterns), device="cpu")

    @cached_property
    def overshoot(self) -> Tensor:
        """The coordinates `(P, d)` of the parameters that the coefficients ask for, where those leave the prior."""
        return (
            (self.patterns.mapping.parameters(self.coefficients) - self.transform.centre)
            / self.scales
            @ self.whitening.T
        )

    @cached_property
    def factors(self) -> Tensor:
        """The derivatives `(P, d)` of the parameters in their predictors, over the `scales`."""
        mapping = self.patterns.mapping
        return mapping.slopes(mapping.parameters(self.coefficients)) / self.scales

    def coordinates(self, theta: Tensor, patterns: Tensor | int = 0) -> Tensor:
        """Map `theta` `(..., d)` to where the windows of `patterns` `(...)` are standard normals."""
        transform, scales = self._of(patterns)
        return transform(theta).div_(scales) @ self.whitening.T

    def parameters(self, z: Tensor, patterns: Tensor | int = 0) -> Tensor:
        """Invert `coordinates` for `z` `(N, d)`. A point outside the box is turned round, or else mirrored into it."""
        transform, scales = self._of(patterns)
        theta = transform.parameters(moves := z @ self.root.T * scales)
        if (inside := self.domain.contains(theta)).all():
            return theta
        turned = transform.parameters(-moves)
        return theta.where(inside[:, None], self.domain.clamp(2 * self.domain.clamp(turned) - turned))

    def moves(self, step: Tensor) -> Tensor:
        """The coordinates `(P, d)` to which a `step` `(k,)` of the coefficients takes the patterns, to first order."""
        return self.patterns.mapping.predictors(step) * self.factors @ self.whitening.T

    def after(self, step: Tensor) -> Tensor:
        """The coefficients after that `step`. A direct parameter follows its chart, clear of a singular bound."""
        mapping = self.patterns.mapping
        curved = self.domain.clamp(
            self.transform.take(0).parameters(mapping.take(self.everyone[:1]).predictors(step)[0])
        )
        return curved[mapping.owners].where(self.patterns.direct[mapping.owners], self.coefficients + step)

    def pull_back(self, scores: Tensor) -> Tensor:
        """The sum `(k,)` of the patterns' `scores` `(P, d)` for their coordinates, as a score for the coefficients."""
        return self.patterns.mapping.pull_back(scores @ self.whitening * self.factors).sum(0)

    def total(self, matrices: Tensor, weights: Tensor) -> Tensor:
        """Likewise the sum `(k, k)` of `matrices` `(P, d, d)` or `(d, d)`, by `weights` `(P,)`."""
        outer = (weights[:, None] * self.factors)[:, :, None] * self.factors[:, None]
        return self.patterns.mapping.total(self.whitening.T @ matrices @ self.whitening * outer)

    def stretch(self, other: Window) -> Tensor:
        """The factors `(d,)` that take typical distances in this window's chart to those in an `other`'s."""
        return self._typical(self.transform.stretch(other.transform.centre))

    def distance(self, table: PatternTable) -> Tensor:
        """How far the rows of `table` are from their patterns' centres. The window holds what is within one."""
        z = torch.cat([self.coordinates(table.theta, table.patterns), table.mismatch], 1)
        return z.norm(dim=1) / (z.shape[1] ** 0.5 + MARGIN)

    def apart(self, coefficients: Tensor) -> float:
        """The typical `distance` of the patterns' parameters under other `coefficients`."""
        theta = self.domain.clamp(self.patterns.mapping.parameters(coefficients))
        return float(self.patterns.shares @ self.distance(PatternTable(theta, theta, self.everyone)).square()) ** 0.5

    def select(self, table: PatternTable, least: int) -> tuple[Window, PatternTable]:
        """The rows of `table` that it holds, and the window itself, widened to hold `least` rows at several places."""
        distances, reach, places = self.distance(table), 1.0, PLACES * (self.domain.dim + 1)
        if int((distances <= 1).sum()) < least:
            reach = max(float(distances.kthvalue(min(least, len(table))).values), 1.0)
        if len(np.unique(thinned(distances[distances <= reach], SCANNED_ROWS).float().numpy())) < places:
            # Single precision merges copies that differ by rounding. The margin keeps the last place inside.
            reach = max(1.001 * float(distances.float().unique()[:places][-1]), reach)
        return replace(self, covariance=reach**2 * self.covariance), table.take(distances <= reach)

    def proposal(self) -> TruncatedNormal:
        """The nearest distribution with a plain density that spans all patterns, as the paper's loss needs."""
        shares, centres = self.patterns.shares, self.transform.centre
        offsets = centres - shares @ centres
        return TruncatedNormal(shares @ centres, self.covariance + 2 * offsets.T * shares @ offsets, self.domain)

    @cached_property
    def _own_lengths(self) -> Tensor:
        return self.transform.length.minimum(self.domain.reach(self.transform.centre))

    def _typical(self, values: Tensor) -> Tensor:
        return (self.patterns.allocation @ values.log()).exp()

    def _of(self, patterns: Tensor | int) -> tuple[Transform, Tensor]:
        patterns = 0 if len(self.patterns) == 1 else patterns
        return self.transform.take(patterns), self.scales[patterns]
