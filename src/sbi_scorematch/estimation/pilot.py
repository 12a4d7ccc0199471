"""The pilot: find the neighbourhood of the estimate before any network is trained.

It is simulated minimum distance by the cross-entropy method. Each generation keeps the parameters whose
samples resemble the data most. It also predicts the parameters by regression on the samples' features,
which is what copes with many parameters but fails far from the data. So the next generation draws from
both, and selection decides. When the best fall into two clusters, each is followed separately.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import HOST, covariance_of, inverse, normal_draws, quadratic_form
from sbi_scorematch.estimation.summaries import Summaries
from sbi_scorematch.simulation.domain import Domain
from sbi_scorematch.simulation.proposal import TruncatedNormal, capped_covariance
from sbi_scorematch.simulation.store import BudgetedSimulator, Proposal
from sbi_scorematch.simulation.table import Table, group_labels, group_means

__all__ = ["run_pilot"]

PLANNED_GENERATIONS = 8
MAX_BRANCHES = 3
SAMPLE_SIZE = 16  # Observations a parameter. The spread settles near that of one such sample's estimate.
MIN_SAMPLE_SIZE = 4  # Far from the data these tell good from bad, and allow more parameters.
FAR = 3.0  # The elite is far if its distances are this many times what noise alone would give.
INFLATION = 2.0  # Of each generation's covariance, against collapsing too early.
SETTLED_SHRINKAGE = 1.6  # A branch has settled once no direction's variance falls by more than this factor.
UNSETTLED = 1.5
PROGRESS = 0.85  # A far branch outlives the plan while each generation cuts its distance by this factor.
SPREAD_WEIGHT = 2.0
MAX_SHIFT = 3.0  # How far the regression may extrapolate, in deviations of the elite.
SPLIT_SEPARATION = 5.0  # In deviations within a cluster; cutting a uniform cloud in two gives 3.5.
SPLIT_SHARE = 0.12
SPLIT_GAP = 0.25  # The empty stretch between clusters, as a share of the distance between their means.
RIDGES = (1e-3, 1e-2, 1e-1, 1.0, 10.0, 1e3)


@dataclass(frozen=True, eq=False)
class _Branch:
    """One region that is being followed.

    Attributes:
        proposals: Where its next generation comes from, the most trusted first.
        change: How much its last generation moved or narrowed it; below 1 it has settled.
        distance: That of its typical elite sample, in units of the noise.
    """

    proposals: tuple[Proposal, ...]
    change: float = math.inf
    distance: float = math.inf


def run_pilot(simulate: BudgetedSimulator, summaries: Summaries, budget: int, cap: int) -> list[Proposal]:
    """Return a proposal for each separate region that fits.

    The pilot plans for `budget` simulations, and goes on to `cap` only while it is still far from settled,
    as with a prior that is orders of magnitude too wide.
    """
    domain = simulate.prior.domain
    least, most = 40 + 15 * domain.dim, SAMPLE_SIZE * (200 + 50 * domain.dim)
    rows = min(max(budget // PLANNED_GENERATIONS, 2 * least), most)
    branches = [_Branch((simulate.prior,))]
    for turn in range(cap // rows):
        enough = 1 if (turn + 1) * rows <= budget else UNSETTLED
        branch = next((branch for branch in branches if branch.change >= enough), None)
        if branch is None:
            break
        size = min(MIN_SAMPLE_SIZE if branch.distance > FAR else SAMPLE_SIZE, rows // least)
        share = rows // size // len(branch.proposals)
        theta = torch.cat([simulate.draw(proposal, share) for proposal in branch.proposals])
        table = simulate(theta.repeat_interleave(size, 0))
        if len(table) >= size * least // 2:  # Otherwise nearly every simulation was invalid.
            others = [other for other in branches if other is not branch]
            may_split = len(branches) < MAX_BRANCHES
            new = _successors(branch, _rank(table, summaries), domain, simulate.rng, may_split=may_split)
            # Joining the back of the queue, a branch is compared only with those that have had no more turns.
            branches = others + [child for child in new if not any(_beaten(child, other) for other in others)]
    return [branch.proposals[0] for branch in branches]


def _beaten(branch: _Branch, other: _Branch) -> bool:
    """Whether `branch` fits much worse than `other`, or has run into it."""
    if branch.distance == math.inf or other.distance == math.inf:
        return False
    ours, theirs = branch.proposals[0], other.proposals[0]
    assert isinstance(ours, TruncatedNormal) and isinstance(theirs, TruncatedNormal)
    gap = quadratic_form(ours.location - theirs.location, inverse(ours.covariance + theirs.covariance))
    return branch.distance > max(2 * other.distance, FAR) or bool(gap < 2)


class _Generation(NamedTuple):
    """Parameters with their samples' features, best first; `distances` are in units of the noise."""

    theta: Tensor
    features: Tensor
    coarse: Tensor
    distances: Tensor


def _rank(table: Table, summaries: Summaries) -> _Generation:
    labels = group_labels(table.theta)
    (theta, sizes), features = group_means(table.theta, labels), group_means(summaries(table.x), labels)[0]
    location, spread, spread_noise = summaries.coarse(table.x, labels)
    noise = summaries.variance * (1 / sizes.mean() + 1 / summaries.count) + SPREAD_WEIGHT * spread_noise
    distances, order = (features.square().sum(1) + SPREAD_WEIGHT * spread.square().sum(1)).sort()
    return _Generation(theta[order], features[order], torch.cat([location, spread], 1)[order], distances / noise)


def _successors(
    branch: _Branch, generation: _Generation, domain: Domain, rng: np.random.Generator, *, may_split: bool
) -> list[_Branch]:
    theta = generation.theta
    count = min(30 + 5 * domain.dim, len(theta) // 3)
    distance = float(generation.distances[count // 2])
    # Near the data, the very best samples are mostly the lucky ones.
    elite = theta[: count if distance > FAR else max(count, len(theta) // 5)]
    clusters = _split(elite) if may_split else None
    if clusters is not None:
        spare = 1e-3 * covariance_of(elite).diagonal().diag()
        return [_Branch((_proposal(part.mean(0), covariance_of(part) + spare, domain),)) for part in clusters]

    kept = max(len(elite), min(len(theta) // 2, 4 * generation.features.shape[1]))
    centre, covariance, leverage = _regress(theta[:kept], generation.features[:kept], MAX_SHIFT)
    predicted = _proposal(centre, covariance, domain)
    if distance <= FAR:
        # The small samples that are used far from the data cannot narrow a branch, so they cannot settle it.
        change = _change(theta, predicted)
        return [_Branch((predicted,), max(change, 1) if branch.distance > FAR else change, distance)]

    shift = elite.mean(0) - theta.mean(0)
    # An elite at the generation's edge must keep its stride, or it would narrow before it arrives.
    travelling = quadratic_form(shift, inverse(covariance_of(theta))) > 2 + domain.dim / 2
    selected = _proposal(elite.mean(0), covariance_of(elite) + travelling * torch.outer(shift, shift), domain)
    proposals = (*[predicted] * (leverage < 1), selected, _leap(generation, domain, rng))
    return [_Branch(proposals, math.inf if distance < PROGRESS * branch.distance else 1, distance)]


def _leap(generation: _Generation, domain: Domain, rng: np.random.Generator) -> TruncatedNormal:
    """Regress on locations and log spreads, in logarithms, which can cross orders of magnitude at once."""
    half = len(generation.theta) // 2
    theta = generation.theta[:half]
    centre, covariance, _ = _regress(domain.unconstrain(theta), generation.coarse[:half], 3 * MAX_SHIFT)
    draws = domain.constrain(centre + normal_draws(rng, covariance, 500))[0]
    # A simulator may fail far from anything that the prior suggests.
    room = 4 * theta.std(0).maximum(domain.scale)
    draws = torch.clamp(draws, theta.amin(0) - room, theta.amax(0) + room)
    floor = 1e-10 * covariance_of(theta).diagonal().diag()
    return _proposal(draws.mean(0), covariance_of(draws) + floor, domain)


def _proposal(centre: Tensor, covariance: Tensor, domain: Domain) -> TruncatedNormal:
    centre = domain.clamp(centre)
    widest = (2 * domain.reach(centre)).maximum(covariance.diagonal().sqrt())
    return TruncatedNormal(centre, capped_covariance(inverse(INFLATION * covariance), widest), domain)


def _regress(theta: Tensor, features: Tensor, max_shift: float) -> tuple[Tensor, Tensor, float]:
    """Predict theta at the data's features, which are zero.

    Returns:
        The prediction, its covariance from left-out residuals, and the data's leverage in the regression.
    """
    scale, offset = theta.std(0), features.mean(0)
    target = (theta - theta.mean(0)) / scale
    left, singular, right = torch.linalg.svd(features - offset, full_matrices=False)
    ridges = torch.tensor(RIDGES, **HOST)[:, None] * singular.square().median().clamp(min=1e-12)
    shrink = singular.square() / (singular.square() + ridges)
    projected = left.T @ target
    leverage = shrink @ left.square().T + 1 / len(theta)
    residuals = (target - left @ (shrink[:, :, None] * projected)) / (1 - leverage[:, :, None]).clamp(min=1e-3)
    best = int(residuals.square().mean(1).log().sum(1).argmin())

    weights = -(right @ offset) * singular / (singular.square() + ridges[best])
    shift = weights @ projected
    distance = quadratic_form(shift, inverse(covariance_of(target))).sqrt()
    shift = shift * (max_shift * len(scale) ** 0.5 / distance).clamp(max=1)
    # The regression is least sure where the data lie outside the simulations' features.
    covariance = covariance_of(residuals[best]) * (1 + weights.square().sum().clamp(max=9))
    covariance += 1e-3 * covariance_of(target)
    return (
        theta.mean(0) + scale * shift,
        covariance * torch.outer(scale, scale),
        float(weights.square().sum()),
    )


def _change(before: Tensor, proposal: TruncatedNormal) -> float:
    precision, spread = inverse(proposal.covariance), covariance_of(before)
    shrinkage = torch.linalg.eigvals(spread @ precision).real.max()
    moved = quadratic_form(before.mean(0) - proposal.mean, precision)
    return max(float(shrinkage) / SETTLED_SHRINKAGE, float(moved) / len(spread) ** 0.5)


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
    if separation.max() < SPLIT_SEPARATION or empty < SPLIT_GAP:
        return None
    return theta[order[:cut, view]], theta[order[cut:, view]]
