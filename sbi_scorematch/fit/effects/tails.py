"""Find rows that lie, given their groups' effects, where simulations are too rare to teach the likelihood."""

from __future__ import annotations

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sbi_scorematch.features.whitening import least_squares
from sbi_scorematch.fit.effects.marginal import Marginal, Terms
from sbi_scorematch.likelihood.layout import of_whole_rows

__all__ = ["unlikely_rows"]

TAIL_SHARE, LEAST_TAIL = 0.005, 20  # Of the simulated rows.
LEVEL = 0.005


def unlikely_rows(marginal: Marginal, terms: Terms, predictors: Tensor, copies: Tensor) -> list[int]:
    """The data's rows in the model's tails, from the worst on, if they lie further out than chance would put them.

    Args:
        marginal: The likelihood.
        terms: Of the data.
        predictors: Of the rows of C copies, with their estimated effects, `(C, n, d)`.
        copies: `(C, n, ...)`.
    """
    size = len(marginal.data)
    predictors = torch.cat([terms.predictors, predictors]).flatten(0, 1)
    x = torch.cat([marginal.data.x.to(copies), copies.flatten(0, 1)])
    conditions = torch.cat([marginal.conditions] * (len(x) // size))
    surprises = -marginal.rows.log_likelihoods(predictors, x, conditions)

    # A row whose law is wide is less likely wherever it lies.
    numbers = torch.cat([predictors, of_whole_rows(conditions)], 1)
    numbers = ((numbers - numbers.mean(0)) / numbers.std(0)).nan_to_num(0.0, 0.0, 0.0)
    curves = torch.cat([torch.ones_like(numbers[:, :1]), numbers, numbers.abs(), numbers.tanh()], 1)
    surprises = surprises - curves @ least_squares(curves[size:], surprises[size:])

    observed, simulated = surprises.tensor_split([size])
    tail = simulated.topk(max(int(TAIL_SHARE * len(simulated)), min(LEAST_TAIL, len(simulated)))).values
    excesses = (observed - tail[-1]).clamp(min=0)
    # Under the model, a Poisson number of rows exceed that threshold, each by an exponential amount.
    counts = np.arange(1, size + 1)
    chances = stats.poisson.pmf(counts, size * len(tail) / len(simulated))
    scale = max(float((tail - tail[-1]).mean()), 1.0)
    p_value = chances @ stats.gamma.sf(float(excesses.sum()), counts, scale=scale)
    if not excesses.any() or p_value > LEVEL:
        return []
    return excesses.argsort(descending=True)[: int((excesses > 0).sum())].tolist()
