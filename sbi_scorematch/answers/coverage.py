"""The report of a coverage check."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from sbi_scorematch.answers import plots
from sbi_scorematch.answers.covariance import METHODS
from sbi_scorematch.answers.replication import check_points, replicate
from sbi_scorematch.fit.solve import Solution
from sbi_scorematch.simulation.simulator import Simulator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["CoverageReport", "check_coverage"]

LIMITS = (
    "The data sets come from the model near this estimate and share one trained score. The check cannot see a "
    "wrong model, dependent observations or a distant root, and it holds the centring error fixed where the "
    "intervals treat it as random. Its bootstrap takes one Newton step a replicate."
)


@dataclass(frozen=True)
class CoverageReport:
    """How often each kind of interval held the parameters that generated the data.

    Attributes:
        parameter_names: The parameters' names.
        level: The nominal coverage.
        truths: Each data set's parameters, `(B, d)`.
        intervals: `(B, 4, d, 2)`, for the sandwich, curvature, outer-product and bootstrap methods.
        num_failures: The data sets without a root inside the prior. They are counted with the rest.
    """

    parameter_names: tuple[str, ...]
    level: float
    truths: Tensor
    intervals: Tensor
    num_failures: int

    def summary(self) -> pd.DataFrame:
        """By method and parameter: `coverage`, its 95% binomial limits `lower` and `upper`, and mean `width`."""
        low, high = self.intervals.unbind(-1)
        hits = ((low <= self.truths[:, None]) & (self.truths[:, None] <= high)).sum(0).flatten().tolist()
        limits = np.array([stats.binomtest(count, len(low)).proportion_ci(method="wilson") for count in hits])
        return pd.DataFrame(
            {
                "coverage": np.array(hits) / len(low),
                "lower": limits[:, 0],
                "upper": limits[:, 1],
                "width": (high - low).mean(0).flatten().numpy(),
            },
            index=pd.MultiIndex.from_product([METHODS, self.parameter_names], names=["method", "parameter"]),
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each method's coverage of each parameter, with binomial error bars."""
        return plots.coverage(self.summary(), self.level, ax)

    def __repr__(self) -> str:
        return (
            f"Coverage of {100 * self.level:g}% intervals over {len(self.truths)} simulated data sets "
            f"({self.num_failures} without a root)\n{self.summary().to_string(float_format='{:.3g}'.format)}\n{LIMITS}"
        )


def check_coverage(
    solution: Solution,
    covariance: Tensor,
    names: Sequence[str],
    simulator: Simulator,
    count: int,
    level: float,
    rng: np.random.Generator,
) -> CoverageReport:
    """Share `count` data sets between the estimate and points around it, and estimate them all."""
    points = check_points(solution, covariance, rng)[:count]
    # These data sets come from the model, so they have its variance, whatever the observed ones had.
    solution = replace(solution, equation=replace(solution.equation, excess_variance=torch.zeros_like(covariance)))
    points = points if solution.data.design else simulator.prior.representable(points)
    sizes = [len(part) for part in np.array_split(np.arange(count), len(points))]
    parts = [replicate(solution, simulator, *pair, level, rng) for pair in zip(points, sizes, strict=True)]
    truths = points.repeat_interleave(torch.tensor(sizes, device="cpu"), 0)
    failures = sum(int((~converged).sum()) for _, converged in parts)
    return CoverageReport(tuple(names), level, truths, torch.cat([intervals for intervals, _ in parts]), failures)
