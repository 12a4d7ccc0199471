"""Integrate each group's likelihood over a standard normal effect, with control of the error.

Gauss-Hermite nodes around a mode fail where a group's likelihood is a step, as it is when all its rows are censored. So
intervals are halved until two rules agree on them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from numpy.polynomial import legendre

# Maps groups `(m,)` and standardised effects `(m, k)` to those groups' log-likelihoods `(m, k)`.
GroupLikelihood = Callable[[ndarray, ndarray], ndarray]

FIRST_EDGES = np.array([-300, -7, -2.5, 0, 2.5, 7, 300])
TOLERANCE = 1e-6  # Of the coarse rule, as a share of the integral. The fine rule's error is far smaller.
NEGLIGIBLE = 1e-10
MOST_HALVINGS = 25

FINE_NODES, FINE_WEIGHTS = legendre.leggauss(10)
# Lobatto's rule has nodes at both ends, so no step can hide between two intervals.
COARSE_NODES = np.concatenate([[-1], legendre.Legendre.basis(6).deriv().roots().real, [1]])
COARSE_WEIGHTS = 2 / (7 * 6 * legendre.Legendre.basis(6)(COARSE_NODES) ** 2)


@dataclass(frozen=True)
class Rule:
    """Intervals that cover all that matters of each integral: their `groups`, `centres` and `radii`, `(m,)` each."""

    groups: ndarray
    centres: ndarray
    radii: ndarray

    def log_parts(self, likelihood: GroupLikelihood, nodes: ndarray, weights: ndarray) -> ndarray:
        """The log integral `(m,)` over each interval."""
        effects = self.centres[:, None] + self.radii[:, None] * nodes
        heights = likelihood(self.groups, effects) - effects**2 / 2
        top = heights.max(1)
        return top + np.log(np.exp(heights - top[:, None]) @ weights * self.radii / np.sqrt(2 * np.pi))

    def log_integrals(self, likelihood: GroupLikelihood) -> ndarray:
        """The log marginal likelihood `(G,)` of each group."""
        return _log_totals(self.groups, self.log_parts(likelihood, FINE_NODES, FINE_WEIGHTS))

    def take(self, chosen: ndarray) -> Rule:
        """The `chosen` intervals."""
        return Rule(self.groups[chosen], self.centres[chosen], self.radii[chosen])

    def halved(self) -> Rule:
        """Both halves of each interval."""
        radii = self.radii / 2
        return Rule(self.groups, self.centres - radii, radii).joined(Rule(self.groups, self.centres + radii, radii))

    def joined(self, other: Rule) -> Rule:
        """These intervals, and then the `other` ones."""
        return Rule(
            np.append(self.groups, other.groups),
            np.append(self.centres, other.centres),
            np.append(self.radii, other.radii),
        )


def adapted_rule(likelihood: GroupLikelihood, num_groups: int) -> Rule:
    """A rule for this `likelihood`, which also serves for those very near it."""
    radii = np.diff(FIRST_EDGES) / 2
    groups = np.arange(num_groups).repeat(len(radii))
    rule = Rule(groups, np.tile(FIRST_EDGES[:-1] + radii, num_groups), np.tile(radii, num_groups))
    fine = rule.log_parts(likelihood, FINE_NODES, FINE_WEIGHTS)
    coarse = rule.log_parts(likelihood, COARSE_NODES, COARSE_WEIGHTS)
    for _ in range(MOST_HALVINGS):
        totals = _log_totals(rule.groups, np.maximum(fine, coarse))[rule.groups]
        rough = np.abs(np.exp(fine - totals) - np.exp(coarse - totals)) > TOLERANCE
        if not rough.any():
            break
        halves = rule.take(rough).halved()
        rule = rule.take(~rough).joined(halves)
        fine = np.append(fine[~rough], halves.log_parts(likelihood, FINE_NODES, FINE_WEIGHTS))
        coarse = np.append(coarse[~rough], halves.log_parts(likelihood, COARSE_NODES, COARSE_WEIGHTS))
    return rule.take(fine - _log_totals(rule.groups, fine)[rule.groups] > np.log(NEGLIGIBLE))


def _log_totals(groups: ndarray, log_parts: ndarray) -> ndarray:
    totals = np.full(groups.max() + 1, -np.inf)
    np.logaddexp.at(totals, groups, log_parts)
    return totals
