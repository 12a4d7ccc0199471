"""Solve for the last layer again, on a narrow quasi-random table around the root.

Training fits a whole proposal, so at any one point it leaves the score short of what its features allow. On a
narrow proposal the loss of independent rows is nearly all noise, but that of Sobol rows is not.
"""

from __future__ import annotations

import copy
import math

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST, cholesky, covariance_of, inverse
from sbi_scorematch.score.bodies import MLP
from sbi_scorematch.score.debias import MeanRegression, fit_mean_regression
from sbi_scorematch.score.last_layer import summed_terms
from sbi_scorematch.score.network import CHUNK_ROWS, ScoreNetwork
from sbi_scorematch.score.objective import lay_out, split_layout
from sbi_scorematch.score.packing import PackedLayers
from sbi_scorematch.score.two_layer import TwoLayerPass
from sbi_scorematch.simulation.table import Table, TrainingTable, group_means, precision_weights, runs

__all__ = ["can_sharpen", "sharpened"]

BLOCKS = 4  # Runs of rows, whose scatter measures the noise.
RIDGES = torch.logspace(-6, -1, 11, **HOST)  # Candidates, per row.
MAX_CHANGE = 0.5  # Of the score's size. Where a parameter bounds the support, the score would sharpen without end.
LEAST_ADVANTAGE = 8.0  # The variance of independent rows over that of these, below which nothing is changed.


def can_sharpen(network: ScoreNetwork) -> bool:
    """Whether `network` is of the default kind, which `TwoLayerPass` describes."""
    body = network.body
    return isinstance(body, MLP) and body.is_two_layer_silu and not body.has_embedding


@torch.no_grad()
def sharpened(
    network: ScoreNetwork, table: TrainingTable, wide: Table, information: Tensor, rng: np.random.Generator
) -> ScoreNetwork:
    """A copy of `network` that is nearer to the true score on `table`, or `network` itself if that is in doubt.

    Args:
        network: The trained score.
        table: Rows in the order of their Sobol points.
        wide: A wider table with many rows at each parameter, on which the copy is debiased.
        information: One observation's, `(d, d)`.
        rng: The source of the debiasing regression's hidden layer.
    """
    gram, gradients = _terms(network, table)
    values, vectors = torch.linalg.eigh(gram)
    values, factor = values.clamp(min=0), network.whitener.factor
    # In these units, a change's mean square is its share of the information.
    whiten = inverse(cholesky(factor.T @ information @ factor)) / network.dim**0.5
    independent = float(inverse(covariance_of(table.theta[:CHUNK_ROWS]) @ information).diagonal().mean())
    gains = _gains(values, whiten @ gradients @ vectors, independent, len(table))
    if not 0 < gains.max() < MAX_CHANGE**2:
        return network
    network = copy.deepcopy(network)
    with PackedLayers(network.body) as layers:
        last = layers.matrices[-1]
        last -= (gradients.mean(0) @ (vectors / (values + RIDGES[gains.argmax()])) @ vectors.T).to(last)
    _debias(network, wide, rng)
    return network


def _gains(values: Tensor, blocks: Tensor, independent: float, rows: int) -> Tensor:
    """For each ridge, Stein's unbiased estimate of the fall in the score's mean square error; zero if in doubt.

    Args:
        values: The mean squares of the features' principal components, `(H,)`.
        blocks: The loss's gradient along them in each block, `(BLOCKS, d, H)`.
        independent: The variance of one row's gradient, for a feature of unit size.
        rows: The rows of all blocks together.
    """
    signal, noise, totals = blocks.mean(0).square().sum(0), blocks.var(0).sum(0) / BLOCKS, values + RIDGES[:, None]
    sizes, errors, usual = (values / totals**2 @ part for part in (signal, noise, values * independent / rows))
    # The blocks' errors partly cancel. Sobol points' advantage over the `usual` error grows as a power of their
    # number, and the advantage within a block tells that power.
    left = (errors / usual).clamp(max=1) ** (math.log(BLOCKS) / math.log(rows / BLOCKS))
    gains = 2 * ((signal - left[:, None] * noise) / totals).sum(1) - sizes
    return gains * ((gains > left * errors) & (usual > LEAST_ADVANTAGE * errors))


def _debias(network: ScoreNetwork, table: Table, rng: np.random.Generator) -> None:
    """The loss hardly sees a curve in the score's mean, but a few standard errors away it would make or lose roots."""
    network.regression = MeanRegression.zero(network.dim).to(network.device)
    scores = network.scores(table.theta, network.encode(table.x)) @ network.whitener.factor
    points, labels = runs(table.theta)
    (means, sizes), squares = group_means(scores, labels), group_means(scores.square(), labels)[0] + 1e-30
    weights = sizes * precision_weights(squares)
    means, weights = (values.float().to(network.device) for values in (means, weights))
    network.regression = fit_mean_regression(network.whiten(points), means, weights, 0, rng)


def _terms(network: ScoreNetwork, table: TrainingTable) -> tuple[Tensor, Tensor]:
    """The means of `last_layer_terms`: the first over the table, the second over each block."""
    layers, grams, gradients = PackedLayers(network.body).matrices, [], []
    for block in lay_out(network, table, weighted=True).tensor_split(BLOCKS):
        parts = (split_layout(rows, network.dim) for rows in block.split(CHUNK_ROWS))
        gram, gradient = summed_terms(TwoLayerPass(layers, *part, 0.5) for part in parts)
        grams.append(gram / len(table))
        gradients.append(gradient / len(block))
    return torch.stack(grams).sum(0), torch.stack(gradients)
