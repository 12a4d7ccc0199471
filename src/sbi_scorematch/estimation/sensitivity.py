"""How much the parameters really move the score's mean, measured without the network's derivatives.

The score is frozen at one point and regressed on the parameters that generated each observation. A direction
that does not change the distribution of x cannot change that mean, however wrong the network is.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, inverse, symmetric, thinned
from sbi_scorematch.estimation.equation import Equation, local_metric, regularised
from sbi_scorematch.estimation.quadratic import fit_quadratic, lack_of_fit
from sbi_scorematch.score.network import ScoreNetwork
from sbi_scorematch.score.standardize import robust_scale
from sbi_scorematch.simulation.domain import Domain
from sbi_scorematch.simulation.table import Table, cell_labels

__all__ = ["flat_directions", "verified"]

FLAT_INFORMATION = 2e-3  # Per observation and squared prior scale: less is not told apart from none.
DETECTION_Z = 2.5
VAGUE_PRIOR = (100.0, 1.0)
TOLERATED_SLOPE = 0.7  # The share of the slope that the equation claims, below which it is not believed.


def flat_directions(
    network: ScoreNetwork,
    theta: Tensor,
    tables: Sequence[Table],
    metric: Tensor,
    domain: Domain,
    num_observations: int,
) -> Tensor:
    """The directions `(d, k)`, in units of the prior's reach, whose information cannot be told from none.

    `tables` are ever larger neighbourhoods of `theta`. The one that identifies most directions decides.
    """
    reach, found = domain.reach(theta), []
    for table in tables:
        lowest = _lowest_information(network, theta, table, metric)
        values, vectors = torch.linalg.eigh(symmetric(lowest) * torch.outer(reach, reach))
        found.append(vectors[:, values < min(FLAT_INFORMATION, 1 / num_observations)])
        if found[-1].numel() == 0:
            break
    return min(reversed(found), key=torch.numel)


def _lowest_information(network: ScoreNetwork, theta: Tensor, table: Table, metric: Tensor) -> Tensor:
    """The frozen score's information `(d, d)`, less what noise and the quadratic's misfit could feign."""
    # Any function of x will do, and a bounded one is not drowned by rows that are extreme under `theta`.
    whitened = network.scores(theta, network.encode(table.x)) @ inverse(cholesky(metric)).T
    median, scale = robust_scale(thinned(whitened, 5000))
    bounded = torch.tanh((whitened - median) / (2 * scale.maximum(whitened.std(0).clamp(max=1))))
    fit = fit_quadratic(table.theta, bounded, theta, metric, VAGUE_PRIOR)
    labels = cell_labels(table.theta @ fit.factor, min(max(len(table).bit_length() - 6, 0), 5))
    # Below one cell's noise, the estimate of the misfit is mostly noise itself.
    misfit = max(len(table) * lack_of_fit(fit, table.theta, bounded, labels) - int(labels.max()), 0)
    doubt = ((len(theta) ** 0.5 + DETECTION_Z) ** 2 + misfit) * fit.slope_uncertainty()
    slope = fit.jacobian(theta)
    return slope.T @ inverse(regularised(fit.noise, torch.ones_like(theta))) @ slope - doubt


def verified(equation: Equation, table: Table) -> Equation:
    """Widen the equation's variance if fresh simulations around its root show that it overstates its slope.

    That happens when the score's mean wiggles faster than the centring can follow.
    """
    theta, information = equation.origin, equation.information
    terms = equation.terms(theta, equation.network.encode(table.x))
    fit = fit_quadratic(table.theta, terms, theta, local_metric(information, equation.domain, theta), VAGUE_PRIOR)
    whiten = inverse(cholesky(information))
    slope = whiten @ (fit.jacobian(theta) @ equation.projector + equation.anchor) @ whiten.T
    values, vectors = torch.linalg.eigh(symmetric(slope))
    direction = equation.projector @ whiten.T @ vectors[:, 0]
    noise = float(direction @ fit.slope_uncertainty() @ direction) ** 0.5
    if values[0] + (len(theta) ** 0.5 + DETECTION_Z) * noise > TOLERATED_SLOPE:
        return equation
    return equation.widened((max(float(values[0]), noise, 0.01) ** -2 - 1) / equation.num_observations)
