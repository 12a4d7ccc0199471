"""Simulate copies of the whole data set, to measure the mean, the variance and the slope of its units' scores.

That removes the bias of the learned likelihood and of the integral alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, identity, inverse, quadratic_form, standard_normal
from sbi_scorematch.fit.effects.context import predictor_bounds
from sbi_scorematch.fit.effects.marginal import Marginal, Terms
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.store import WholeCopies

__all__ = ["LEAST_COPIES", "Centring", "Replicator", "centre", "clear_bias"]

LEAST_COPIES = 8
CENTRAL_SHARE = 0.65  # Of the copies. The others lie around the estimate, and show the slope.
REACH = 2.0  # Of those, in standard errors, at the least.
LEVEL_REACH = 0.2  # The same, times the root of the number of groups: a score of many is straight for longer.
CLEAR_SLOPE = 8.0  # The t statistic that they should give it.
MAX_REACH = 0.35  # Of the distance from an estimate to its bound.
CHANCE = 3.0  # So many times its noise are taken off a measured departure's square.


class Centring(NamedTuple):
    """What copies say of the total score at some estimates.

    Attributes:
        level: The mean of each unit's score, `(U, k)`.
        errors: The units' scores less those means in the C central copies, with their full variance, `(C, U, k)`.
        covariance: Of their sum, `(k, k)`.
        slope: Of its mean, `(k, k)`.
        leverage: The covariance `(k, k)` of each row of that, in units of the `covariance`.
        central: Those copies.
        terms: Their likelihood's.
    """

    level: Tensor
    errors: Tensor
    covariance: Tensor
    slope: Tensor
    leverage: Tensor
    central: WholeCopies
    terms: Terms


@dataclass(frozen=True)
class Replicator:
    """Makes copies of the data set of a `marginal` likelihood, and keeps them with the fit's other simulations."""

    marginal: Marginal
    simulate: BudgetedSimulator

    def add(self, estimates: Tensor) -> None:
        """Simulate a copy with new effects at each row of `estimates` `(C, k)`."""
        design = self.marginal.design
        theta = self.marginal.coordinates.draw_parameters(estimates, self.simulate.rng)
        self.simulate.add_copies(design.domain.clamp(theta[:, design.patterns]), estimates)

    def add_around(self, theta: Tensor, information: Tensor, count: int) -> None:
        """Simulate `count` copies in opposite pairs around `theta`. All lie about as far, so that none is wild."""
        design = self.design(theta, information, count)
        signs = standard_normal(self.simulate.rng, (count + 1) // 2, len(theta)).sign()
        moves = signs @ cholesky(design).T
        self.add(self.marginal.coordinates.possible(theta + torch.stack([moves, -moves], 1).flatten(0, 1)[:count]))

    def design(self, theta: Tensor, information: Tensor, count: int) -> Tensor:
        """The covariance `(k, k)` of the estimates of so many copies around `theta`."""
        coordinates = self.marginal.coordinates
        fewest = min(len(factor.levels) for factor in self.marginal.effects.factors)
        least = CLEAR_SLOPE / max(count, 1) ** 0.5
        reach = max(REACH, LEVEL_REACH * fewest**0.5, least)
        # Towards a bound, the score of a scale or a shape grows without limit. That of a variance does not.
        box = coordinates.domain
        gaps = (theta - box.lower).minimum(box.upper - theta).index_fill(0, coordinates.random, torch.inf)
        longest = (MAX_REACH * gaps).maximum(least * inverse(information).diagonal().sqrt())
        longest = longest.minimum(MAX_REACH * (box.upper - box.lower))
        return inverse(information / reach**2 + longest.pow(-2).diag())

    def terms(self, theta: Tensor, copies: WholeCopies) -> Terms:
        """Those of `copies` at `theta`. Their true predictors are known, and save a search."""
        design = self.marginal.design
        start = design.mapping.linked(copies.theta).clamp(*predictor_bounds(design.mapping, design.domain))
        return self.marginal(theta, copies.x.flatten(0, 1), start)


def centre(replicator: Replicator, theta: Tensor, information: Tensor) -> Centring:
    """Measure the score at `theta` on all copies so far. A normal model would give it this `information` `(k, k)`."""
    copies = replicator.simulate.whole_copies()
    moves = copies.estimates - theta
    order = quadratic_form(moves, information).argsort(stable=True)
    near, far = order.tensor_split([round(CENTRAL_SHARE * len(order))])
    central = copies.take(near)
    terms = replicator.terms(theta, central)
    count, units, dim = terms.scores.shape
    # A unit's own slope is unknown, and matters only for copies of an earlier fit.
    scores = terms.scores - (moves[near] @ information / units)[:, None]
    bias = clear_bias(scores.sum(1), information)
    scores = scores * _scales(replicator.marginal, theta, terms, information)[:, None]
    errors = (scores - scores.mean(0)) * (count / (count - 1)) ** 0.5
    level = scores.mean(0) + (bias - scores.mean(0).sum(0)) / units

    factor = cholesky(information)
    white = errors.flatten(0, 1) @ inverse(factor).T
    measured = white.T @ white / count
    noise = (white.square().T @ white.square() / count - measured.square() / units) / count
    variances, axes = torch.linalg.eigh(identity(dim) + _shrunk(measured - identity(dim), noise))
    factor = factor @ (axes * variances.clamp(min=0.01).sqrt()) @ axes.T

    # By the information identity the slope is the covariance. What departs from that is measured.
    far_terms = replicator.terms(theta, copies.take(far))
    scales = _scales(replicator.marginal, theta, far_terms, information)
    weights = scales.clamp(max=1)  # No copy outweighs one like the data.
    steps = (weights * moves[far] / scales) @ factor
    gaps = (weights * scales * (far_terms.scores.sum(1) - bias)) @ inverse(factor).T - steps
    leverage = inverse(steps.T @ steps + 1e-6 * identity(dim))
    excess = gaps.T @ steps @ leverage
    # By a sandwich, so that one wild copy cannot pass for a slope.
    squares = ((gaps - steps @ excess.T).square() * len(far) / max(len(far) - dim, 1)).clamp(min=0.5)
    noise = squares.T @ (steps @ leverage).square()
    slope = factor @ (identity(dim) + _shrunk(excess, noise)) @ factor.T
    level = level - moves[near].mean(0) @ (slope - information).T / units
    leverage = inverse(len(far) * replicator.design(theta, information, len(far)))
    return Centring(level, errors, factor @ factor.T, slope, leverage, central, terms)


def _scales(marginal: Marginal, theta: Tensor, terms: Terms, information: Tensor) -> Tensor:
    """The factors `(C, k)` that give the scores of C copies the `information` of the data.

    A group with large counts says far more than one with small counts, and the intervals are for the groups at hand.
    """
    own = [marginal.information(theta, terms.of_copy(number)).diagonal() for number in range(len(terms.scores))]
    return (information.diagonal() / torch.stack(own)).sqrt()


def clear_bias(totals: Tensor, information: Tensor) -> Tensor:
    """The mean of C copies' total scores `(C, k)`, as far as it stands out from its noise.

    Copies whose scores vary far more than the data's `information` have groups unlike theirs, and count for less.
    """
    factor = cholesky(information)
    white = totals @ inverse(factor).T
    noise = white.var(0, correction=0).clamp(min=1).square() / len(white)
    return factor @ _shrunk(white.mean(0).diag(), noise.diag()).diagonal()


def _shrunk(departures: Tensor, noise: Tensor) -> Tensor:
    """The measured `departures` `(k, k)` as far as each stands out from its `noise`: a variance."""
    dim = len(departures)
    on_diagonal = identity(dim) > 0
    # Among many entries, some are large by chance.
    chance = torch.where(on_diagonal, CHANCE, CHANCE + 2 * departures.new_tensor(dim).log())
    return departures * (1 - chance * noise / departures.square()).nan_to_num(0.0).clamp(min=0)
