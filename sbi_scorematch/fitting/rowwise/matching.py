"""Score matching in closed form for one cell. Only differences within a pattern enter, so no mean is modelled."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import HOST, cholesky, covariance_of, identity, inverse, symmetric, thinned
from sbi_scorematch.fitting.bend import Bend
from sbi_scorematch.fitting.local_score import FOLDS
from sbi_scorematch.fitting.locate import DATA_ROWS, VARIANCE_FLOOR
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.quadratic import monomials, pairs
from sbi_scorematch.fitting.rowwise.frame import Frame
from sbi_scorematch.model.table import PatternTable, group_means
from sbi_scorematch.score.cellwise import Cell, CellBasis
from sbi_scorematch.score.closed_form import cautious_weights, sparse_weights

__all__ = ["CellFit", "Purpose", "Sample", "fit_cell", "within"]

Purpose = Literal["search", "step", "solve"]  # A score that steers a search from far away has rough features.
RUN = 16  # Folds are made of runs of so many simulations, so that they seldom part a pair.
ROWS_PER_FEATURE, FEATURES_PER_VALUE, MAX_FEATURES, MAX_PRODUCTS = 50, 40, 100, 160
MAX_RESIDUALS = 8  # Values in an observation.
FEATURE_ROWS, CHUNK_ROWS = 3000, 8192
RIDGE_ROWS = 3.0  # On all but the plain slopes.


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


class CellFit(NamedTuple):
    """A cell's score for the frame's coordinates.

    Attributes:
        cell: It.
        information: Its covariance `(d, d)`, with what noise adds to it.
        known: The part of that which stands out from the noise.
        slope: The coefficients `(L, d, d)`, in the context, of the Jacobian of its mean, on average over a window.
        flattening: What takes such a Jacobian to the window's centre, as a factor `(d, d)` on its right.
        bend: The metric `(d, d)` of the distances over which that changes by a factor e.
        scatter: The covariance `(d, d)` that the noise of its weights gives it.
        misfit: How far the model is from the data beyond chance, in variances of one observation.
        shifts: How much leaving out each fold moves the data's mean score, `(F, d)`; zero if they fit the model.
    """

    cell: Cell
    information: Tensor
    known: Tensor
    slope: Tensor
    flattening: Tensor
    bend: Tensor
    scatter: Tensor
    misfit: float
    shifts: Tensor


def within(values: Tensor, patterns: Tensor) -> Tensor:
    """`values` `(N, k)` less the means of their `patterns`."""
    return values - group_means(values, patterns)[0][patterns]


def fit_cell(problem: Problem, frame: Frame, context: Tensor, sample: Sample, purpose: Purpose) -> CellFit:
    """Fit to the `sample` of one cell, given all patterns' `context` `(P, L)`."""
    table, width, dim = sample.table, context.shape[1], frame.theta.shape[1]
    reuse, rough, stored = len(table) / len(sample.sources.unique()), purpose == "search", not problem.plan.budget
    affordable = int(problem.stretch * len(table) / reuse) // ROWS_PER_FEATURE
    most = min(affordable, FEATURES_PER_VALUE * table.x[0].numel(), MAX_FEATURES)
    basis = _basis(problem, table, context, most, rough)
    values = basis(table.x, context[table.patterns])
    observed, observed_patterns = _observed_residuals(problem, basis, context, values, table.patterns)
    values = within(values, table.patterns)
    scale = values.square().mean(0).sqrt()
    scale = torch.where(scale > 1e-6, scale, torch.inf)
    # Every feature counts alone, and the simplest ones with each value of the context too.
    crossed = min(max(min(3 * most, MAX_PRODUCTS) // max(width - 1, 1), 3), len(scale))
    observed = _crossed(observed / scale, context[observed_patterns].float(), crossed).double()

    offsets = frame.offsets(table)
    whiten = inverse(cholesky(offsets.T @ offsets / len(table) + 1e-12 * frame.lengths.square().diag()))
    z = offsets @ whiten.T
    sums, weighted = _fold_sums(sample, z, values / scale, context.float(), crossed, frame.design.counts)
    total, count = sums.sum(0), observed.shape[1]
    terms, plain = len(total) - count, torch.arange(dim, device="cpu") * width
    ridge = torch.full((terms,), RIDGE_ROWS * reuse, **HOST).index_fill_(0, plain, 1e-6).diag()
    uncertainty = inverse(total[:terms, :terms] + ridge)
    freedom = max(len(table) - len(table.patterns.unique()) - terms, 1)
    covariance = (total[terms:, terms:] - total[terms:, :terms] @ uncertainty @ total[:terms, terms:]) / freedom
    covariance += (0.3 * (count * reuse / freedom) ** 2 + 1e-6) * covariance.diagonal().diag() + 1e-6 * identity(count)

    residual, weight = observed.mean(0), inverse(covariance + 0.05 * identity(count))
    misfit = float(residual @ weight @ residual - (weight * covariance_of(observed)).sum() / len(observed))
    gain = min(problem.selection_gain(misfit, count, len(observed)), 1.0)

    def match(rows: Tensor) -> tuple[Tensor, Tensor, float]:
        """Weights, the slopes at the cell's mean context, and how many features' noise the weights hold."""
        spread = inverse(rows[:terms, :terms] + ridge)
        slopes, leverages = rows[terms:, :terms] @ spread[:, plain], reuse * spread.diagonal()[plain]
        if not rough:
            weights, used = sparse_weights(covariance, slopes, leverages / gain)
            return weights, slopes, used + math.log(count)
        floor = VARIANCE_FLOOR * observed.square().mean(0)
        weights, used = cautious_weights(covariance, slopes, leverages, residual, floor)
        return weights, slopes, used

    fits = [match(rows) for rows in ([total] if rough else total - sums)]
    parts, slopes = torch.stack([fit[0] for fit in fits]), torch.stack([fit[1] for fit in fits]).mean(0)
    mean, floor = parts.mean(0), 1e-9 * frame.lengths.pow(-2).diag()
    chance, excess = (
        fits[0][2] * reuse * uncertainty[plain][:, plain],
        problem.excess_misfit(misfit, count, len(observed)),
    )
    squares, axes = torch.linalg.eigh(symmetric(mean.T @ slopes) - chance)
    known = whiten.T @ (axes * squares.clamp(min=0)) @ axes.T @ whiten
    # Undo the shrinkage. A step takes the score's covariance for its slope. And where data depart from the model, as
    # those with gaps at random do within a pattern, the cells' scores cancel only if they are on one scale.
    if purpose != "solve" or excess > 0:
        least = chance if purpose == "solve" else 1e-12 * identity(dim)
        parts = parts @ inverse(mean.T @ covariance @ mean + least) @ (mean.T @ slopes + least * (purpose == "solve"))
    parts = parts @ whiten
    mean = parts.mean(0)
    # Each fold measures the weights that were fitted without it, so that their noise cannot pass for a slope.
    # Patterns with more information got more rows, and would overstate the data's slope if they counted so.
    measured = inverse(weighted[:, :, :terms].sum(0) + ridge) @ (weighted[:, :, terms:] @ parts).sum(0)
    information = symmetric(mean.T @ covariance @ mean) + floor
    weights = torch.zeros(len(scale), width, dim, **HOST)
    weights[:crossed], weights[crossed:, 0] = mean[: crossed * width].unflatten(0, (-1, width)), mean[crossed * width :]
    return CellFit(
        Cell(basis, weights / scale[:, None, None]),
        information,
        known,
        *_slope_and_bend(measured, reuse * uncertainty.diagonal(), information, z, whiten, width, stored),
        ((parts - mean).mT @ covariance @ (parts - mean)).mean(0) * (FOLDS - 1),
        excess,
        residual @ (parts - mean) * (excess > 0),
    )


def _slope_and_bend(
    measured: Tensor, leverages: Tensor, information: Tensor, z: Tensor, whiten: Tensor, width: int, stored: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """A `CellFit`'s slope, flattening and bend, from the score's regression `measured` on the terms of `_fold_sums`.

    The offsets times `whiten.T` are `z`, and the context has `width` columns. Each term's coefficients have the
    covariance `information` times its one of the `leverages`.
    """
    dim = z.shape[1]
    slopes = measured[: width * dim].unflatten(0, (dim, width)).permute(1, 2, 0)
    products = slice(width * dim, width * dim + pairs(dim).shape[1])
    variance = max(float(z.pow(4).mean()), 1) / 3  # That of the rows off the centre, which alone show a slope.
    bend = Bend(slopes[0] / variance**0.5, measured[products], information, leverages[products])
    flattening = bend.flattening(whole=stored)  # Stored rows fill a ball, over which even fast growth looks mild.
    return slopes @ whiten, inverse(whiten) @ flattening @ whiten, whiten.T @ bend.metric @ whiten / variance


def _basis(problem: Problem, table: PatternTable, context: Tensor, most: int, rough: bool) -> CellBasis:
    picks = problem.rng.permutation(len(table))[: problem.rows_within(FEATURE_ROWS)]
    features = problem.features(table.x[picks], max(most, 10), rough=rough)
    if problem.data.structure or context.shape[1] == 1 or table.x[0].numel() > MAX_RESIDUALS:
        return CellBasis(features)
    return CellBasis.fit(features, table.x[picks], context[table.patterns[picks]], max(most // 2, 10), rough=rough)


def _fold_sums(
    sample: Sample, z: Tensor, values: Tensor, context: Tensor, crossed: int, counts: Tensor
) -> tuple[Tensor, Tensor]:
    """Each fold's cross-products of: the offsets `z` times the context, their products, the others; and the features.

    The second result has the rows of the former alone, with each pattern weighted as its `counts` are in the data.
    """
    patterns, folds = sample.table.patterns, sample.sources // RUN % FOLDS
    others = within(torch.cat([monomials(z)[:, 1 + z.shape[1] :], sample.others], 1), patterns).float()
    z = within(z, patterns).float()
    shares = (counts[patterns] / torch.bincount(patterns)[patterns]).float()
    shares, sums, weighted = shares / shares.mean(), [], []
    for fold in range(FOLDS):
        products = []
        for rows in (folds == fold).nonzero()[:, 0].split(CHUNK_ROWS):
            own = context[patterns[rows]]
            terms = torch.cat([_crossed(z[rows], own, z.shape[1]), others[rows]], 1)
            block = torch.cat([terms, _crossed(values[rows], own, crossed)], 1)
            products.append((torch.cat([block, terms * shares[rows, None]], 1).T @ block).double())
        both = torch.stack(products).sum(0)
        sums.append(both[: both.shape[1]])
        weighted.append(both[both.shape[1] :])
    return torch.stack(sums), torch.stack(weighted)


def _crossed(values: Tensor, context: Tensor, count: int) -> Tensor:
    """The first `count` columns of `values` times each column of `context`, then the other columns."""
    return torch.cat([(values[:, :count, None] * context[:, None]).flatten(1), values[:, count:]], 1)


def _observed_residuals(
    problem: Problem, basis: CellBasis, context: Tensor, simulated: Tensor, patterns: Tensor
) -> tuple[Tensor, Tensor]:
    """For data of the simulated `patterns`: their `basis` less its `simulated` means, and their own patterns."""
    data = problem.data
    assert data.design is not None
    rows = thinned(torch.isin(data.design.patterns, patterns.unique()).nonzero()[:, 0], DATA_ROWS)
    own = data.design.patterns[rows]
    return basis(data.x[rows], context[own]) - group_means(simulated, patterns)[0][own], own
