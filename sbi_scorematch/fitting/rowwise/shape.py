"""Score matching in closed form within each cell. Only differences within a pattern enter, so no mean is modelled."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch._common import HOST, cholesky, identity, inverse, symmetric
from sbi_scorematch.fitting.local_score import FOLDS
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.rowwise.cells import divide
from sbi_scorematch.fitting.rowwise.frame import Frame
from sbi_scorematch.model.table import PatternTable
from sbi_scorematch.score.cellwise import Cell, CellScore
from sbi_scorematch.score.choice import in_chunks
from sbi_scorematch.score.closed_form import sparse_weights

__all__ = ["Sample", "Shape", "fit_shape", "within"]

CELL_ROWS = 300  # N rows make sqrt(N / this) cells: more cells bend more, and each is noisier.
RUN = 16  # Folds are made of runs of so many simulations, so that they seldom part a pair.
ROWS_PER_FEATURE, MAX_FEATURES, MAX_PRODUCTS = 50, 60, 160
FEATURE_ROWS, CHUNK_ROWS = 3000, 8192


@dataclass(frozen=True)
class Sample:
    """The rows that a score is fitted to.

    Attributes:
        table: N rows.
        sources: The number `(N,)` of each row's simulation. A stored one may serve several patterns.
        others: Whatever else `(N, r)` differs between a row and its pattern, and so is regressed out.
    """

    table: PatternTable
    sources: Tensor
    others: Tensor

    def take(self, rows: Tensor) -> Sample:
        """The sample of the given rows."""
        return Sample(self.table.take(rows), self.sources[rows], self.others[rows])


@dataclass(frozen=True)
class Shape:
    """A score for the frame's coordinates.

    Attributes:
        score: It.
        information: Its covariance in each pattern's cell, `(P, d, d)`, with what noise adds to it.
        slopes: The Jacobians `(P, d, d)` of the patterns' mean scores.
        noise: The share of the score's variance that is noise in its weights.
        leverage: The variance `(d, d)` of a slope that is pooled over all rows, in units of one row's.
    """

    score: CellScore
    information: Tensor
    slopes: Tensor
    noise: float
    leverage: Tensor


def within(values: Tensor, patterns: Tensor) -> Tensor:
    """`values` `(N, k)` less the means of their `patterns`."""
    sizes = torch.bincount(patterns).clamp(min=1).to(values.dtype)
    sums = values.new_zeros(len(sizes), values.shape[1]).index_add_(0, patterns, values)
    return values - (sums / sizes[:, None])[patterns]


def fit_shape(problem: Problem, frame: Frame, conditions: Tensor, sample: Sample, *, rough: bool) -> Shape:
    """Fit the score of each cell. A `rough` one can steer a search from far away."""
    table, dim = sample.table, frame.theta.shape[1]
    distinct = len(sample.sources.unique())
    most, simulated = int((distinct / CELL_ROWS) ** 0.5), torch.bincount(table.patterns, minlength=len(frame.design))
    membership, context = divide(frame, conditions, simulated, most, len(table) // (4 * most + 1) + 20 * dim)
    information, slopes = (torch.zeros(len(context), dim, dim, **HOST) for _ in range(2))
    cells, noise = [], 0.0
    for number in range(int(membership.max()) + 1):
        inside = membership == number
        own, rows = context[:, context[inside].any(0)], inside[table.patterns]
        cell, information[inside], slope, share = _fit_cell(problem, frame, own, sample.take(rows), rough)
        slopes[inside] = (own[inside] @ slope.flatten(1)).unflatten(1, (dim, dim))
        cells.append(cell)
        noise += share * float(frame.design.counts[inside].sum() / frame.design.counts.sum())
    offsets = within(frame.offsets(table), table.patterns)
    leverage = inverse(offsets.T @ offsets) * len(table) / distinct
    return Shape(CellScore(tuple(cells), membership, context), information, slopes, noise, leverage)


def _fit_cell(
    problem: Problem, frame: Frame, context: Tensor, sample: Sample, rough: bool
) -> tuple[Cell, Tensor, Tensor, float]:
    """The cell, its score's covariance, the coefficients `(L, d, d)` of its slope, and its share of noise."""
    table, (size, width), dim = sample.table, (len(sample.table), context.shape[1]), frame.theta.shape[1]
    distinct, picks = len(sample.sources.unique()), problem.rng.permutation(size)[: problem.rows_within(FEATURE_ROWS)]
    most = min(int(problem.stretch * distinct) // ROWS_PER_FEATURE, MAX_FEATURES)
    features = problem.features(table.x[picks], max(most, 10), rough=rough)
    values = within(in_chunks(features, table.x), table.patterns)
    scale = values.square().mean(0).sqrt()
    scale = torch.where(scale > 1e-6, scale, torch.inf)
    values /= scale
    # Every feature counts alone, and the simplest ones with each value of the context too.
    crossed = min(max(min(3 * most, MAX_PRODUCTS) // max(width - 1, 1), 3), len(scale))
    pairs = torch.ones(len(scale), width, dtype=torch.bool, device="cpu")
    pairs[crossed:, 1:] = False

    offsets = frame.offsets(table)
    whiten = inverse(cholesky(offsets.T @ offsets / size + 1e-12 * frame.lengths.square().diag()))
    z = offsets @ whiten.T
    others = within(torch.cat([z.square(), sample.others], 1), table.patterns).float()
    z, around = within(z, table.patterns).float(), context.float()
    terms, count = width * dim + others.shape[1], int(pairs.sum())
    sums, folds = torch.zeros(FOLDS, terms + count, terms + count, **HOST), sample.sources // RUN % FOLDS
    for fold, total in enumerate(sums):
        for rows in (folds == fold).nonzero()[:, 0].split(CHUNK_ROWS):
            own, part = around[table.patterns[rows]], values[rows]
            products = torch.cat([(part[:, :crossed, None] * own[:, None]).flatten(1), part[:, crossed:]], 1)
            block = torch.cat([(own[:, :, None] * z[rows, None]).flatten(1), others[rows], products], 1)
            total += block.T @ block

    freedom, reuse = max(size - len(table.patterns.unique()) - terms, 1), size / distinct
    ridge = torch.diag(torch.cat([torch.full((dim,), 1e-6, **HOST), torch.full((terms - dim,), 3.0 * reuse, **HOST)]))
    total = sums.sum(0)
    explained = total[terms:, :terms] @ inverse(total[:terms, :terms] + ridge) @ total[:terms, terms:]
    covariance = (total[terms:, terms:] - explained) / freedom
    covariance += (0.3 * (count * reuse / freedom) ** 2 + 1e-6) * covariance.diagonal().diag() + 1e-6 * identity(count)

    def match(rows: Tensor) -> tuple[Tensor, Tensor]:
        uncertainty = inverse(rows[:terms, :terms] + ridge)
        pooled, leverages = rows[terms:, :terms] @ uncertainty[:, :dim], reuse * uncertainty.diagonal()[:dim]
        if rough:  # Selecting features would miss a faint slope.
            shrinkage = min(3 * float(leverages.mean()) ** 0.5, 0.1) * covariance.diagonal().diag()
            return inverse(covariance + shrinkage) @ pooled, pooled
        return sparse_weights(covariance, pooled, leverages)[0], pooled

    fits = [match(rows) for rows in ([total] if rough else total - sums)]
    parts = torch.stack([weights for weights, _ in fits])
    # Shrinkage leaves each cell's score on a scale of its own. The information identity puts them back on one.
    mean, pooled = parts.mean(0), torch.stack([slopes for _, slopes in fits]).mean(0)
    parts = parts @ inverse(mean.T @ covariance @ mean + 1e-12 * identity(dim)) @ mean.T @ pooled @ whiten
    mean = parts.mean(0)
    information = symmetric(mean.T @ covariance @ mean) + 1e-9 * frame.lengths.pow(-2).diag()
    # Each fold measures the weights that were fitted without it, so that their noise cannot pass for a slope.
    measured = inverse(total[:terms, :terms] + ridge) @ (sums[:, :terms, terms:] @ parts).sum(0)
    slope = measured[: width * dim].unflatten(0, (width, dim)).mT @ whiten
    scatter = ((parts - mean).mT @ covariance @ (parts - mean)).mean(0) * (FOLDS - 1)
    weights = torch.zeros(len(scale), width, dim, **HOST)
    weights[pairs] = mean
    share = float((inverse(information) @ scatter).trace()) / dim
    return Cell(features, weights / scale[:, None, None]), information, slope, min(share, 1.0)
