"""The shape of a regression's score: as many cells as its simulations can afford, each fitted on its own."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch._common import inverse
from sbi_scorematch.fitting.local_score import FOLDS
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.rowwise.cells import divide
from sbi_scorematch.fitting.rowwise.frame import Frame
from sbi_scorematch.fitting.rowwise.matching import Purpose, Sample, fit_cell, within
from sbi_scorematch.score.cellwise import CellScore

__all__ = ["Shape", "fit_shape"]

CELL_SIGNAL = 25  # More cells can bend more, but each adds its weights' noise.


@dataclass(frozen=True)
class Shape:
    """A score for the frame's coordinates.

    Attributes:
        score: It.
        information: Its covariance in each pattern's cell, `(P, d, d)`, with what noise adds to it.
        known: The part of that which stands out from the noise.
        slopes: The Jacobians `(P, d, d)` of the patterns' mean scores, at their centres.
        flattening: Each pattern's `CellFit.flattening`, `(P, d, d)`.
        bend: Each pattern's `CellFit.bend`, `(P, d, d)`.
        noise: The share of the score's variance that is noise in its weights.
        leverage: The variance `(d, d)` of a slope that is pooled over all rows, in units of one row's.
        misfit: How far the model is from the data beyond chance, in variances of one observation.
        variance: What the weights' noise then adds to the sum of the observations' terms, `(k, k)`, by the jackknife.
    """

    score: CellScore
    information: Tensor
    known: Tensor
    slopes: Tensor
    flattening: Tensor
    bend: Tensor
    noise: float
    leverage: Tensor
    misfit: float
    variance: Tensor


def fit_shape(problem: Problem, frame: Frame, conditions: Tensor, sample: Sample, purpose: Purpose) -> Shape:
    """Divide the patterns, whose `conditions` are `(P, q)`, into cells, and fit the score of each."""
    table, dim, counts = sample.table, frame.theta.shape[1], frame.design.counts
    distinct = len(sample.sources.unique())
    signal = distinct * float(frame.squares(table, frame.precision).mean()) / dim * frame.width**2
    varying = conditions.shape[1] + int((frame.centres.std(0, correction=0) > 1e-9 * frame.lengths).sum())
    most = int((signal / (5 + 2 * varying) / CELL_SIGNAL) ** 0.5 + 0.5) + bool(varying)
    simulated = torch.bincount(table.patterns, minlength=len(frame.design))
    membership, context = divide(frame, conditions, simulated, most, len(table) // (4 * most + 1) + 20 * dim)
    fits, slopes = [], torch.zeros_like(frame.covariance)
    for number in range(int(membership.max()) + 1):
        inside = membership == number
        own = context[:, context[inside].any(0)]
        fits.append(fit_cell(problem, frame, own, sample.take(inside[table.patterns]), purpose))
        slopes[inside] = (own[inside] @ fits[-1].slope.flatten(1)).unflatten(1, (dim, dim))

    def by_pattern(name: str) -> Tensor:
        return torch.stack([torch.as_tensor(getattr(fit, name), device="cpu").double() for fit in fits])[membership]

    whole, scatter = (torch.tensordot(counts, by_pattern(name), 1) for name in ("information", "scatter"))
    offsets, flattening = within(frame.offsets(table), table.patterns), by_pattern("flattening")
    pulls = frame.design.mapping.pull_back(counts[:, None] * frame.factors)
    shifts = torch.cat(
        [
            pulls[membership == number].sum(0) * fit.shifts[:, frame.design.mapping.owners]
            for number, fit in enumerate(fits)
        ]
    )
    return Shape(
        CellScore(tuple(fit.cell for fit in fits), membership, context),
        by_pattern("information"),
        by_pattern("known"),
        slopes @ flattening,
        flattening,
        by_pattern("bend"),
        min(float((inverse(whole) @ scatter).trace()) / dim, 1.0),
        inverse(offsets.T @ offsets) * len(table) / distinct,
        float(counts @ by_pattern("misfit") / counts.sum()),
        shifts.T @ shifts * (FOLDS - 1) / FOLDS,
    )
