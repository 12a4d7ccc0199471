"""Simulate data sets around an estimate, solve the same equation for each, and count the intervals that cover."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from sbi_scorematch._common import cholesky, inverse, normal_draws, standard_normal
from sbi_scorematch.answers import plots
from sbi_scorematch.answers.bootstrap import resampled
from sbi_scorematch.answers.covariance import METHODS, plug_in_covariances, term_covariance
from sbi_scorematch.answers.record import Record
from sbi_scorematch.fit.equation import Solution
from sbi_scorematch.fit.roots import Roots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["CoverageReport", "check_coverage"]

POINT_DISTANCES = (2.0, 1.0)  # In standard errors. The first is about the edge of the confidence set.
BATCH_VALUES = 1_000_000
MAX_WEIGHTS = 4_000_000
REPLICATES = 400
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


def check_coverage(record: Record, count: int, level: float, rng: np.random.Generator) -> CoverageReport:
    """Share `count` data sets between the estimate and two opposite pairs of points around it, and estimate each."""
    directions = standard_normal(rng, 2, len(record.theta))
    steps = directions / directions.norm(dim=1, keepdim=True) * directions.new_tensor(POINT_DISTANCES)[:, None]
    offsets = torch.cat([0 * steps[:1], steps, -steps]) @ cholesky(record.covariance).T
    points = record.coordinates.possible(record.theta + offsets)[:count]
    if record.data.design is None:
        points = record.simulator("check_coverage").prior.representable(points)

    # These data sets come from the model, so they have its variance, whatever the observed ones had.
    equation = replace(record.solution.equation, excess_variance=0 * record.covariance)
    solution = replace(record.solution, equation=equation)
    size = len(record.data)
    batch = max(BATCH_VALUES // max(record.data.x.numel(), size * len(record.theta) // 10), 1)
    truths = []
    intervals = []
    converged = []
    for truth, share in zip(points, np.array_split(np.arange(count), len(points)), strict=True):
        for done in range(0, len(share), batch):
            copies = min(batch, len(share) - done)
            x = record.replicate(truth, copies * size, "check_coverage", rng)[: copies * size]
            own, roots = _intervals(solution, truth, equation.score.encode(x).unflatten(0, (copies, -1)), level, rng)
            truths.append(truth.expand(copies, -1))
            intervals.append(own)
            converged.append(roots.converged)
    names = [
        f"{name}**2" if j in record.coordinates.spreads else name for j, name in enumerate(record.coordinates.names)
    ]
    for j in record.coordinates.correlations.tolist():
        names[j] = f"{names[j]}, as a covariance"
    return CoverageReport(
        tuple(names), level, torch.cat(truths), torch.cat(intervals), int((~torch.cat(converged)).sum())
    )


def _intervals(
    solution: Solution, truth: Tensor, encoded: Tensor, level: float, rng: np.random.Generator
) -> tuple[Tensor, Roots]:
    """The intervals `(B, methods, k, 2)` and the roots of B data sets that the score has `encoded`."""
    equation = solution.equation
    start = truth.expand(len(encoded), -1)
    roots = equation.solve(encoded, start, solver="quasi_newton", jacobian=-equation.information, tolerance=0.1)
    jacobians = equation.moments(roots.theta, encoded, derivatives=True).jacobian
    terms = torch.stack([equation.terms(theta, units) for theta, units in zip(roots.theta, encoded, strict=True)])
    variances = torch.stack([term_covariance(equation, own, solution.data) for own in terms])
    tails = truth.new_tensor([(1 - level) / 2, (1 + level) / 2])
    offsets = {
        method: covariance.diagonal(dim1=1, dim2=2).sqrt()[..., None] * torch.special.ndtri(tails)
        for method, covariance in plug_in_covariances(equation, roots.theta, variances, jacobians).items()
    }

    # One Newton step for each bootstrap replicate: solving them all would cost hundreds of fits.
    weights, departures = resampled(solution, max(min(REPLICATES, MAX_WEIGHTS // equation.num_units), 40), rng)
    noise = departures + normal_draws(rng, equation.added_variance(solution.theta), len(weights))
    draws = -(weights @ (terms - terms.mean(1, keepdim=True)) + noise) @ inverse(jacobians).mT
    offsets["bootstrap"] = draws.quantile(tails, dim=1).permute(1, 2, 0)
    return roots.theta[:, None, :, None] + torch.stack([offsets[method] for method in METHODS], 1), roots
