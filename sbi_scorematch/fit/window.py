"""Where the next simulations go, and which of the earlier ones count as near."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import identity, inverse, relative_eigh, symmetric, thinned
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.priors.proposal import TruncatedNormal, capped_covariance
from sbi_scorematch.priors.transform import Transform
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["PRIOR_SPREAD", "Window", "clamped", "narrower", "wider"]

MARGIN = 1.5  # In deviations beyond a typical draw's distance, so that a window holds nearly all of its own draws.
PLACES = 3  # For each term of a plane. Rows that share a parameter show no slope, however many they are.
SCANNED_ROWS = 2000
PRIOR_SPREAD = 1.8  # In a window's lengths: the deviation of a uniform number's logit.
SEARCH_PADDING = 0.15  # In prior scales. A window on a bound still reaches well into the prior.


@dataclass(frozen=True)
class Window:
    """A normal distribution around each pattern's parameters, on the scale of their logits, inside the prior.

    A *length* is the distance that makes one unit of a logit at the centre. All patterns have one shape, which each
    scales by its own lengths. Methods that take `patterns` default to the first, which for plain data is the only one.

    Attributes:
        patterns: P of them.
        coefficients: Place them, `(k,)`.
        transform: The logits around each, with fields `(P, d)`.
        covariance: Of a pattern with the typical `lengths`, `(d, d)`.
    """

    patterns: Patterns
    coefficients: Tensor
    transform: Transform
    covariance: Tensor

    @classmethod
    def around(cls, patterns: Patterns, coefficients: Tensor, padding: Tensor | None = None) -> Window:
        """One length wide. A direct parameter's logit ends at its bounds, but at least `padding` from the centre."""
        box = patterns.domain
        centres = box.clamp(patterns.mapping.parameters(coefficients))
        padding = SEARCH_PADDING * box.scale if padding is None else padding
        to_ends = torch.where(patterns.direct, padding, (patterns.logit_ends[:, None] - centres).abs())
        window = cls(patterns, coefficients, Transform.around(centres, box, to_ends), identity(box.dim))
        return window.sized(window.lengths.square().diag())

    def sized(self, covariance: Tensor) -> Window:
        """The same with this `covariance`, but no wider than the prior."""
        widest = (PRIOR_SPREAD * self.transform.length).minimum(1.5 * self.domain.reach(self.transform.centre))
        return replace(self, covariance=capped_covariance(inverse(covariance), self._typical(widest)))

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
        """The typical distances `(d,)` over which the model may curve, however little information it holds."""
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
        beyond = self.patterns.mapping.parameters(self.coefficients) - self.transform.centre
        return beyond / self.scales @ self.whitening.T

    @cached_property
    def factors(self) -> Tensor:
        """The derivatives `(P, d)` of the parameters in their predictors, over the `scales`."""
        mapping = self.patterns.mapping
        return mapping.slopes(mapping.parameters(self.coefficients)) / self.scales

    @property
    def clearance(self) -> float:
        """The distance from the centre to the nearest bound, in deviations."""
        deviations = self.covariance.diagonal().sqrt()[self.patterns.mapping.owners]
        return float((self.step_limits().abs() / deviations).min())

    def coordinates(self, theta: Tensor, patterns: Tensor | int = 0) -> Tensor:
        """Map `theta` `(..., d)` to where the windows of `patterns` `(...)` are standard normals."""
        transform, scales = self._of(patterns)
        return transform(theta).div_(scales) @ self.whitening.T

    def parameters(self, z: Tensor, patterns: Tensor | int = 0) -> Tensor:
        """Invert `coordinates` for `z` `(N, d)`. A point outside the box is turned round, or else mirrored into it."""
        transform, scales = self._of(patterns)
        moves = z @ self.root.T * scales
        theta = transform.parameters(moves)
        inside = self.domain.contains(theta)
        if inside.all():
            return theta
        turned = transform.parameters(-moves)
        return theta.where(inside[:, None], self.domain.clamp(2 * self.domain.clamp(turned) - turned))

    def moves(self, step: Tensor) -> Tensor:
        """The coordinates `(P, d)` to which a `step` `(k,)` of the coefficients takes the patterns, to first order."""
        return self.patterns.mapping.predictors(step) * self.factors @ self.whitening.T

    def after(self, step: Tensor) -> Tensor:
        """The coefficients after that `step`. A direct parameter follows its logit, clear of a singular bound."""
        mapping = self.patterns.mapping
        move = mapping.take(self.everyone[:1]).predictors(step)[0]
        curved = self.domain.clamp(self.transform.take(0).parameters(move))
        return curved[mapping.owners].where(self.patterns.direct[mapping.owners], self.coefficients + step)

    def step_limits(self) -> Tensor:
        """The least and the greatest steps `(2, k)`. Only a direct parameter has any, at the prior's bounds."""
        bounds = torch.stack([self.domain.lower, self.domain.upper])
        unlimited = bounds.new_tensor([[-torch.inf], [torch.inf]])
        limits = torch.where(bounds.isfinite() & self.patterns.direct, self.transform.take(0)(bounds), unlimited)
        return limits[:, self.patterns.mapping.owners]

    def pull_back(self, scores: Tensor) -> Tensor:
        """The sum `(k,)` of the patterns' `scores` `(P, d)` for their coordinates, as a score for the coefficients."""
        return self.patterns.mapping.pull_back(scores @ self.whitening * self.factors).sum(0)

    def total(self, matrices: Tensor, weights: Tensor) -> Tensor:
        """Likewise the sum `(k, k)` of `matrices` `(P, d, d)` or `(d, d)`, by `weights` `(P,)`."""
        outer = (weights[:, None] * self.factors)[:, :, None] * self.factors[:, None]
        return self.patterns.mapping.total(self.whitening.T @ matrices @ self.whitening * outer)

    def scale_to(self, other: Window) -> Tensor:
        """The factors `(d,)` that take typical distances on this window's logits to those on an `other`'s."""
        return self._typical(self.transform.slopes(other.transform.centre))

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
        distances = self.distance(table)
        reach = 1.0
        if int((distances <= 1).sum()) < least:
            reach = max(float(distances.kthvalue(min(least, len(table))).values), 1.0)
        places = PLACES * (self.domain.dim + 1)
        scanned = thinned(distances[distances <= reach], SCANNED_ROWS)
        if len(np.unique(scanned.float().numpy())) < places:
            # Single precision merges copies that differ by rounding. The margin keeps the last place inside.
            reach = max(1.001 * float(distances.float().unique()[:places][-1]), reach)
        return replace(self, covariance=reach**2 * self.covariance), table.take(distances <= reach)

    def proposal(self) -> TruncatedNormal:
        """The nearest distribution with a plain density that spans all patterns, as the paper's loss needs."""
        shares = self.patterns.shares
        centres = self.transform.centre
        offsets = centres - shares @ centres
        return TruncatedNormal(shares @ centres, self.covariance + 2 * offsets.T * shares @ offsets, self.domain)

    @cached_property
    def _own_lengths(self) -> Tensor:
        return self.transform.length.minimum(self.domain.reach(self.transform.centre))

    def _typical(self, values: Tensor) -> Tensor:
        """The geometric mean `(d,)` of the patterns' `values` `(P, d)`."""
        return (self.patterns.allocation @ values.log()).exp()

    def _of(self, patterns: Tensor | int) -> tuple[Transform, Tensor]:
        """The logits and the `scales` of some `patterns`."""
        patterns = 0 if len(self.patterns) == 1 else patterns
        return self.transform.take(patterns), self.scales[patterns]


def clamped(covariance: Tensor, reference: Tensor, least: float | None, most: float | None) -> Tensor:
    """The `covariance` `(d, d)`, with its ratio to a `reference` between `least` and `most` in every direction."""
    factor, ratios, axes = relative_eigh(symmetric(covariance), reference)
    frame = factor @ axes
    return frame * ratios.clamp(least, most) @ frame.T


def wider(first: Tensor, second: Tensor) -> Tensor:
    """In each direction, the larger of two covariances."""
    return clamped(first, second, 1, None)


def narrower(first: Tensor, second: Tensor) -> Tensor:
    """In each direction, the smaller of two covariances."""
    return clamped(first, second, None, 1)
