"""What every stage of a fit is given."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import thinned
from sbi_scorematch.features.choice import AnyFeatures, fit_features
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.plan import Plan
from sbi_scorematch.fit.sources import Source
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["FEATURE_ROWS", "Misfit", "Problem", "Progress", "widening"]

MISFIT = 0.04  # In variances of one observation: the misfit at which a feature needs twice the evidence.
FAR_MISFIT = 2.0  # In variances of one observation.
MAX_WIDENING = 5.0
FEATURE_ROWS = 5000  # So many place the features.
LEAST_ROUGH_FEATURES = 10
SCALE_VALUES = 10  # No more values than this cannot set the scale of a feature.
EXPLOSION = 10.0  # Times the largest value of a series.
SHORT_ROW = 100  # In values.
AMPLE_BUDGET = 150  # In simulations for each observation.


class Progress(Protocol):
    """Receives the stage's name and the share of the whole fit that was just done."""

    def __call__(self, stage: str, share: float) -> None: ...


class Misfit(NamedTuple):
    """How far the data lie from the model, where a step ends.

    Attributes:
        distance: The squared one between the features' observed and simulated means, in their deviations, less what
            the simulations' noise explains.
        features: Their number.
        size: The number of observations.
    """

    distance: float
    features: int
    size: int

    @property
    def excess(self) -> float:
        """The part of the distance that chance could not plausibly give the data."""
        return self.distance - (2 * self.features + 20) / self.size

    @property
    def is_far(self) -> bool:
        """Whether the distance is gross, beyond what chance gives few observations."""
        return self.distance >= FAR_MISFIT + 2 * self.features / self.size


@dataclass(frozen=True)
class Problem:
    """The data and their patterns, the plan, the source of simulations, and the device of the networks."""

    data: Data
    patterns: Patterns
    plan: Plan
    rng: np.random.Generator
    source: Source
    device: torch.device
    progress: Progress = lambda stage, share: None

    @property
    def domain(self) -> Domain:
        """Where a pattern's parameters may lie."""
        return self.patterns.domain

    @property
    def remaining(self) -> int:
        """The simulations that are still allowed."""
        return self.source.remaining

    @property
    def ample_share(self) -> float:
        """The simulations, as a share of those that would show any slope that the data could make use of."""
        return self.plan.total / len(self.data) / AMPLE_BUDGET

    def features(self, x: Tensor, most: int) -> AnyFeatures:
        """About `most` features that suit the sample `x`."""
        return fit_features(x, self.data.structure, most, dim=self.domain.dim)

    def rough_features(self, x: Tensor) -> AnyFeatures:
        """Slowly growing features that suit the sample `x`, as many as a rough step can measure."""
        most = max(self.plan.batch // 3, LEAST_ROUGH_FEATURES)
        return fit_features(x, self.data.structure, most, rough=True, dim=self.domain.dim)

    @cached_property
    def data_features(self) -> AnyFeatures | None:
        """The `rough_features` on the scales of the data, unless those are too few to have scales."""
        x = thinned(self.data.x, self.rows_within(FEATURE_ROWS))
        values = len(x) * x.shape[1] if self.data.structure else len(x)
        return self.rough_features(x) if values > max(SCALE_VALUES, self.domain.dim) else None

    def rows_within(self, most: int) -> int:
        """`most` rows, or fewer where they are so long that a sample of that many would be slow."""
        return min(most, max(most * SHORT_ROW // self.data.x[0].numel(), most // 10))

    def without_explosions(self, table: PatternTable) -> PatternTable:
        """Drop series that dwarf the data and most others, as some do near the edge of stationarity.

        A few would drown every slope. The model is then conditional on not exploding, which the data did not.
        """
        if self.data.structure != "series":
            return table
        sizes = _largest_values(table.x)
        lower_quartile = float(sizes.kthvalue(len(sizes) // 4 + 1).values)
        limit = EXPLOSION * max(float(_largest_values(self.data.x).max()), lower_quartile)
        return table.take(sizes <= limit) if 0 < limit < sizes.max() else table

    def selection_gain(self, misfit: Misfit) -> float:
        """How many independent rows one counts as, when features are selected.

        The means' curvature gives idle features small slopes, and under a wrong model each would move the root. So the
        further the data are from the model, the more a feature has to show, as far as the budget can afford that.
        A series is exempt: its score is spread over many features, and dropping them moves the root further.
        """
        if misfit.excess <= 0 or self.data.structure == "series":
            return 1.0
        return 1 / (1 + min(misfit.excess / MISFIT, 8) * min(4 * self.ample_share, 1))


def widening(data: Data) -> float:
    """How much further a score keeps its shape. A series has the information of many steps, but curves as one does."""
    if data.structure != "series":
        return 1.0
    return min(max(data.x.shape[1] ** 0.5 / 3, 1), MAX_WIDENING)


def _largest_values(x: Tensor) -> Tensor:
    """The largest absolute value `(N,)` of each observation."""
    return x.flatten(1).nan_to_num(0.0).abs().amax(1)
