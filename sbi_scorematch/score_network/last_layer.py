"""Finish training by solving for the last layer, in which the loss is quadratic.

A few hundred gradient steps leave the directions of small variance unfitted, and those carry the score's
dependence on the parameters in the tails of x.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from sbi_scorematch._common import host
from sbi_scorematch.score_network.bodies import MLP
from sbi_scorematch.score_network.network import CHUNK_ROWS
from sbi_scorematch.score_network.objective import Objective

__all__ = ["solve_last_layer"]

# A prior on the change of each weight, worth a fixed number of rows. Large weights that cancel on the table
# would not cancel beyond it, where outliers and the ends of wide intervals lie.
RIDGE = 30.0
ROUNDING = 1e-6  # Of the features' mean square: what float32 sums cannot resolve.
LEAST_Z = 2.0  # The held-out rows must favour the change by about this many standard errors.
MIN_ROWS = 40_000  # On fewer, the solution adds more noise where rows are sparse than it removes error elsewhere.


def solve_last_layer(objective: Objective) -> None:
    """Move the last layer towards its optimum on the training rows, as far as the held-out rows agree."""
    body = objective.network.body
    assert isinstance(body, MLP)
    last = body.linears[-1]
    if len(objective.training) < MIN_ROWS or not (last.weight.requires_grad and last.bias.requires_grad):
        return
    gram, gradient = _terms(objective, body, objective.training)
    check_gram, check_gradient = _terms(objective, body, objective.validation)
    values, vectors = torch.linalg.eigh(gram)
    change = -gradient @ (vectors / (values.clamp(min=0) + RIDGE + ROUNDING * values.mean())) @ vectors.T
    slope = -float((change * check_gradient).sum())
    curvature = float((change @ check_gram * change).sum())
    # A whitened drift has about unit variance, which makes that of the slope twice the curvature.
    if curvature > 0 and slope > LEAST_Z * (2 * curvature) ** 0.5:
        change = (min(slope / curvature, 1) * change).to(last.weight)
        last.weight.data += change[:, :-1]
        last.bias.data += change[:, -1]


def _terms(objective: Objective, body: MLP, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The host pair `(G, R)` for which adding A to the last layer adds `tr(A G A') / 2 + tr(A R')` to the rows' loss.

    The bias is A's last column.
    """
    last = body.linears[-1]
    grams = []
    gradients = []
    for part in rows.split(CHUNK_ROWS):
        loss = objective.matching(part, objective.rng).sum()
        gradients.append(torch.column_stack(torch.autograd.grad(loss, [last.weight, last.bias])))
        u, embedded, weight, _ = objective.take(part)
        values = functional.pad(body.hidden(u, embedded).detach(), (0, 1), value=1.0)
        grams.append(2 * values.T * weight @ values)
    return host(torch.stack(grams)).sum(0), host(torch.stack(gradients)).sum(0)
