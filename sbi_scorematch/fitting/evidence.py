"""What a fit's own simulations say about its reliability. The diagnostics put it into words."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, host, inverse
from sbi_scorematch.fitting.centre import Centring
from sbi_scorematch.fitting.local_score import LocalScore, match_score
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.solve import CLEAR_T, Solution
from sbi_scorematch.model.table import Table
from sbi_scorematch.score.trained import TrainedScore

__all__ = ["Evidence", "gather_evidence"]

HIDDEN_T = 3.0  # About the most that the features' noise can hide of a slope.
EDGE_ROWS = 200


@dataclass(frozen=True)
class Evidence:
    """Measurements at the root.

    Attributes:
        unidentified: The parameters `(d,)` of directions that the data could not narrow on any budget.
        unresolved: Those of the other directions whose slope the simulations have not shown clearly.
        extrapolated: Those in which the root lies beyond what was simulated or trained on.
        other_roots: Other roots that fit the data as well.
        mean_residual: The network's mean, in its standard deviations, `(d,)`.
        curvature_residual: The relative size of `E[s s' + grad s]` for the local score.
        score_noise: The share of the local score's variance that is noise in its weights.
        score_gap: The share of its information that neither the fixed features nor the network has alone.
        misfit: How far the fitted model is from the data beyond chance, in variances of one observation.
        outlying: By how many ranges of the simulations each observation lies beyond them, where it does.
        num_compared: The number of simulations behind that range.
        moving_edges: The columns of x whose support ends at a place that depends on the parameters.
    """

    unidentified: Tensor
    unresolved: Tensor
    extrapolated: Tensor
    other_roots: list[Tensor]
    mean_residual: Tensor
    curvature_residual: float
    score_noise: float
    score_gap: float
    misfit: float
    outlying: Tensor
    num_compared: int
    moving_edges: list[int]


def gather_evidence(
    problem: Problem,
    centring: Centring,
    local: LocalScore,
    solution: Solution,
    other_roots: list[Tensor],
    compared: Table,
    relied_on: TrainedScore | None,
) -> Evidence:
    """Examine a solution.

    Args:
        problem: The fit.
        centring: Its last regression.
        local: The score that followed from that.
        solution: The solved equation.
        other_roots: What the search found.
        compared: The simulations that should span the data.
        relied_on: The training whose region must hold the root, if any.
    """
    regression, size, dim = local.regression, len(problem.data), problem.domain.dim
    window, (statistics, directions) = regression.window, local.resolution
    reach = problem.domain.reach(solution.theta)[:, None]
    # Each direction's standard errors, were its slope as large as the simulations allow.
    least_errors = directions.abs() / (statistics + HIDDEN_T) / size**0.5 / reach
    worst, faint = least_errors.amax(0), statistics < CLEAR_T
    hopeless, involved = worst > torch.where(faint & (problem.ampleness > 1), 0.25, 0.6), least_errors > 0.15 * worst
    misfit = problem.excess_misfit(centring.step.misfit, len(centring.observed))
    hopeless &= ~faint | (misfit <= 0)  # A search that stalled short of the data says nothing about the model.

    offsets = ((solution.theta - window.centre) / window.covariance.diagonal().sqrt()).abs()
    outside = window.distance(solution.theta) > 1 and not solution.equation.anchor.any()
    if relied_on is not None and not relied_on.covers(solution.theta):
        whitener = relied_on.network.whitener
        outside, offsets = True, (solution.theta - whitener.centre).abs() / whitener.factor.norm(dim=1)

    whiten, network = inverse(cholesky(local.covariance)), slice(-dim, None)
    scale = regression.scale[network].nan_to_num(posinf=0.0)[:, None] * window.whitening
    mean = regression.offset[network] @ window.whitening + regression.cubic.coefficients[0, network] @ scale
    variances = (scale.T @ regression.covariance[network, network] @ scale).diagonal()
    alone = (match_score(regression, 1.0, part) for part in (slice(-dim), network))
    return Evidence(
        unidentified=involved[:, hopeless].any(1),
        unresolved=involved[:, ~hopeless & faint].any(1),
        extrapolated=(offsets > 0.7 * offsets.max()) & bool(outside),
        other_roots=other_roots,
        mean_residual=mean / variances.clamp(min=1e-300).sqrt(),
        curvature_residual=float((whiten @ (local.covariance - local.slope) @ whiten.T).norm()) / dim**0.5,
        score_noise=_share(local.shape_noise(regression.covariance).trace(), local.covariance.trace()),
        score_gap=1 - _share(torch.stack([_information(part) for part in alone]).max(), _information(local)),
        misfit=misfit,
        outlying=_outlying(problem.data.x.flatten(1), compared.x.flatten(1)),
        num_compared=len(compared),
        moving_edges=_moving_edges(centring.table),
    )


def _share(part: Tensor, whole: Tensor) -> float:
    return float((part / whole).nan_to_num(1.0).clamp(0, 1))


def _information(score: LocalScore) -> Tensor:
    return (score.slope.T @ inverse(score.covariance) @ score.slope).trace()


def _outlying(observed: Tensor, simulated: Tensor) -> Tensor:
    least, most = host(simulated.amin(0)), host(simulated.amax(0))
    outside = host(observed[((observed < least) | (observed > most)).any(1)])
    # Data and simulations may differ in precision, which must not put a constant column out of range.
    rounding = 1e-6 * least.abs().maximum(most.abs())
    beyond = (((least - outside).maximum(outside - most) - rounding) / (most - least + rounding + 1e-300)).amax(1)
    return beyond[beyond > 0]


def _moving_edges(table: Table) -> list[int]:
    """Find where the density at one point ends abruptly, and rows at other parameters often lie beyond that."""
    at_point, columns = (table.theta == table.theta[-1]).all(1), table.x.flatten(1)
    count = int(at_point.sum())
    if count < EDGE_ROWS or count == len(table):
        return []
    rank, found = max(count // 200, 20), torch.zeros_like(columns[0], dtype=torch.bool)
    for side in (columns, -columns):
        edge, near, far = side[at_point].topk(2 * rank, 0, largest=False).values[[0, rank - 1, -1]]
        crossings = (side < edge).sum(0) / (len(table) - count)
        found |= (edge < near) & (near - edge < 2 * (far - near)) & (crossings > 15 / count)
    return found.nonzero()[:, 0].tolist()
