"""The variance that a wrong model adds for a few series or sets, which are too few for a sandwich.

A series' term is a sum along time, so its steps show how much it varies. Simulated data sets tell how much of that
is the model's own variance, and how much chance could add.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from sbi_scorematch._common import cholesky, inverse, positive_part
from sbi_scorematch.fit.equation import Equation
from sbi_scorematch.score_network.network import ScoreNetwork

__all__ = ["allow_for_dispersion", "compared_data_sets"]

COMPARED, COMPARED_VALUES = (100, 400), 1_000_000  # The least and the most data sets, and the values to aim at.
LEVEL = 0.98  # Under the model, this share of data sets keeps the model's own variance.
LEAST_VARIANCE = 0.01  # Of the model's. The terms do not vary at all along a flat direction.


def compared_data_sets(x: Tensor) -> int:
    """How many simulated data sets to compare with the data `x`."""
    return min(max(COMPARED_VALUES // x.numel(), COMPARED[0]), COMPARED[1])


def allow_for_dispersion(equation: Equation, x: Tensor, simulated: Tensor) -> Equation:
    """Add an `excess_variance` if the terms of `x` `(n, ...)` vary more than those of `simulated` `(B, n, ...)`."""
    score = equation.score
    if isinstance(score, ScoreNetwork):
        return equation
    data_sets = torch.cat([x[None].to(simulated), simulated])
    parts = data_sets.split(max(COMPARED_VALUES // (30 * x.numel()), 1))
    steps = torch.cat([score.steps(part.flatten(0, 1)).unflatten(0, part.shape[:2]) for part in parts])
    if steps[0, ..., 0].numel() <= 2 * (len(equation.origin) + 1):
        return equation
    variances = _variances((steps - steps[1:].mean(0)) @ equation.multiplier.T)
    usual = variances[1:].mean(0) + LEAST_VARIANCE * equation.information / len(x)
    whiten = inverse(cholesky(usual))
    largest = torch.linalg.eigvalsh(whiten @ variances @ whiten.T)[:, -1]
    if largest[0] <= largest[1:].quantile(LEVEL):
        return equation
    return replace(equation, excess_variance=positive_part(variances[0] - usual, usual))


def _variances(steps: Tensor) -> Tensor:
    """For each of B data sets, the variance `(d, d)` of its mean term, from the terms' `steps` `(B, n, T, d)`.

    Sums over runs of T^(1/4) steps allow for the dependence between them.
    """
    size, length = steps.shape[1:3]
    span = round(length**0.25)
    centred = steps - steps.mean((1, 2), keepdim=True)
    runs = functional.avg_pool1d(centred.flatten(0, 1).mT, span, max(span // 2, 1))
    return (runs @ runs.mT / runs.shape[2]).unflatten(0, (-1, size)).mean(1) * span * length / size
