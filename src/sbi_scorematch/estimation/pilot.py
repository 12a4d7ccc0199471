"""The pilot: find the neighbourhood of the estimate before any network is trained.

It is simulated minimum distance by the cross-entropy method. Each generation keeps the parameters whose
samples resemble the data most, and sharpens them by regression on the samples' features, which is what lets
it work with many parameters. When they fall into two clusters, each is followed separately.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch._common import HOST, covariance_of, inverse, quadratic_form
from sbi_scorematch.estimation.summaries import Summaries
from sbi_scorematch.simulation.domain import Domain
from sbi_scorematch.simulation.proposal import TruncatedNormal, capped_covariance
from sbi_scorematch.simulation.store import BudgetedSimulator, Proposal
from sbi_scorematch.simulation.table import group_labels, group_means

__all__ = ["run_pilot"]

PLANNED_GENERATIONS = 8
MAX_BRANCHES = 3
ELITE_SHARE = 0.2
INFLATION = (
    2.0  # Of each generation's covariance. The spread then settles near that of one sample's estimate.
)
SETTLED_SHRINKAGE = 1.6  # Stop once no direction's variance falls by more than this factor.
MAX_SHIFT = 3.0  # How far the regression may extrapolate, in deviations of the elite.
SPLIT_SEPARATION = 5.0  # In deviations within a cluster; cutting a uniform cloud in two gives 3.5.
SPLIT_SHARE = 0.12
RIDGES = (1e-3, 1e-2, 1e-1, 1.0, 10.0, 1e3)


@dataclass
class _Branch:
    proposal: Proposal
    settled: bool = False


def run_pilot(simulate: BudgetedSimulator, summaries: Summaries, budget: int) -> list[Proposal]:
    """Return a proposal for each separate region that fits, having used at most `budget` simulations."""
    domain = simulate.prior.domain
    generation = budget // PLANNED_GENERATIONS
    population = min(max(generation // 16, 40 + 15 * domain.dim), 200 + 50 * domain.dim)
    size = min(max(generation // population, 4), 16)
    branches, floor = [_Branch(simulate.prior)], simulate.remaining - budget
    turn = 0
    while simulate.remaining - population * size >= floor:
        waiting = [branch for branch in branches if not branch.settled]
        if not waiting:
            break
        branch, turn = waiting[turn % len(waiting)], turn + 1
        table = simulate(simulate.draw(branch.proposal, population).repeat_interleave(size, 0))
        means = group_means(torch.cat([table.theta, summaries(table.x)], 1), group_labels(table.theta))[0]
        means = means[means[:, domain.dim :].square().sum(1).argsort()]
        theta, features = means[:, : domain.dim], means[:, domain.dim :]
        elite = max(int(ELITE_SHARE * len(theta)), 4 * domain.dim + 8)
        if len(theta) <= elite:
            continue  # Nearly every simulation was invalid.
        clusters = _split(theta[:elite]) if len(branches) < MAX_BRANCHES else None
        if clusters is not None:
            spare = covariance_of(theta[:elite]).diagonal().diag() * 1e-3
            branch.proposal, other = (
                _proposal(part.mean(0), covariance_of(part) + spare, domain) for part in clusters
            )
            branches.append(_Branch(other))
            continue
        kept = max(elite, min(len(theta) // 2, 4 * features.shape[1]))
        branch.proposal = _proposal(*_adjust(theta[:kept], features[:kept]), domain)
        branch.settled = _settled(theta, branch.proposal)
    return [branch.proposal for branch in branches]


def _proposal(centre: Tensor, covariance: Tensor, domain: Domain) -> TruncatedNormal:
    centre = domain.clamp(centre)
    widest = (2 * domain.reach(centre)).maximum(covariance.diagonal().sqrt())
    return TruncatedNormal(centre, capped_covariance(inverse(INFLATION * covariance), widest), domain)


def _adjust(theta: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
    """Predict theta at the data's features, which are zero, with a covariance from left-out residuals."""
    scale, offset = theta.std(0), features.mean(0)
    target = (theta - theta.mean(0)) / scale
    left, singular, right = torch.linalg.svd(features - offset, full_matrices=False)
    ridges = torch.tensor(RIDGES, **HOST)[:, None] * singular.square().median().clamp(min=1e-12)
    shrink = singular.square() / (singular.square() + ridges)
    projected = left.T @ target
    leverage = shrink @ left.square().T + 1 / len(theta)
    residuals = (target - left @ (shrink[:, :, None] * projected)) / (1 - leverage[:, :, None]).clamp(
        min=1e-3
    )
    best = int(residuals.square().mean(1).log().sum(1).argmin())

    weights = -(right @ offset) * singular / (singular.square() + ridges[best])
    shift = weights @ projected
    distance = quadratic_form(shift, inverse(covariance_of(target))).sqrt()
    shift = shift * (MAX_SHIFT * len(scale) ** 0.5 / distance).clamp(max=1)
    # The regression is least sure where the data lie outside the simulations' features.
    covariance = covariance_of(residuals[best]) * (1 + weights.square().sum().clamp(max=9))
    covariance += 1e-3 * covariance_of(target)
    return theta.mean(0) + scale * shift, covariance * torch.outer(scale, scale)


def _settled(before: Tensor, proposal: TruncatedNormal) -> bool:
    precision, spread = inverse(proposal.covariance), covariance_of(before)
    shrinkage = torch.linalg.eigvals(spread @ precision).real.max()
    moved = quadratic_form(before.mean(0) - proposal.mean, precision)
    return bool(shrinkage < SETTLED_SHRINKAGE and moved < 1)


def _split(theta: Tensor) -> tuple[Tensor, Tensor] | None:
    """Cut the rows in two if some coordinate or principal axis shows two well separated clusters."""
    count = len(theta)
    least = max(int(SPLIT_SHARE * count), theta.shape[1] + 2)
    scaled = (theta - theta.mean(0)) / theta.std(0)
    views, order = torch.cat([scaled, scaled @ torch.linalg.eigh(covariance_of(scaled))[1]], 1).sort(0)
    sizes = torch.arange(1, count, **HOST)[:, None]
    sums = views.cumsum(0)[:-1]
    gap = sums * count / (sizes * (count - sizes))
    within = (views.square().sum(0) - gap.square() * sizes * (count - sizes) / count) / count
    separation = (gap.abs() / within.clamp(min=1e-12).sqrt())[least - 1 : count - least]
    cut, view = divmod(int(separation.argmax()), views.shape[1])
    cut += least
    # A skewed cloud also separates well, but leaves no empty stretch between its parts.
    empty = (views[cut, view] - views[cut - 1, view]) / gap[cut - 1, view].abs()
    if separation.max() < SPLIT_SEPARATION or empty < 0.15:
        return None
    return theta[order[:cut, view]], theta[order[cut:, view]]
