"""Maximise the marginal likelihood by Fisher scoring, among the estimates that are possible."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch.fit.effects.marginal import Marginal, Terms

__all__ = ["Maximum", "climb"]

MAX_STEPS = 50
MEMORY = 3
LEAST_GAIN = 0.003  # Of the log-likelihood, that a step must promise.
LONGEST_LINKED = 3.0  # Of a step on the scale of a logarithm or a logit. Otherwise it is the prior's scale.
LONGEST_SPREAD = 3.0  # In those. No step adds more than its square to a variance.
MAX_TILT = 1.0  # The most that the bias may add to the gain of a step under a hypothesis. Far out it rises without end.
STRIDES = (1.0, 0.3, 0.08, 0.02)


class Hypothesis(NamedTuple):
    """A restriction of the estimates.

    Attributes:
        tangent: At some estimates: combinations `(c, k)` that are held, and by how much `(c,)` they have yet to change.
        restored: Estimates that meet it exactly, from some that a step along the tangent has left near it.
    """

    tangent: Callable[[Tensor], tuple[Tensor, Tensor]]
    restored: Callable[[Tensor], Tensor]


class Maximum(NamedTuple):
    """The estimates `theta` `(k,)`, with the `log_likelihood`, the `score` and the data's `terms` there."""

    theta: Tensor
    log_likelihood: float
    score: Tensor
    terms: Terms


def climb(
    marginal: Marginal, theta: Tensor, predictors: Tensor, bias: Tensor | None = None, held: Hypothesis | None = None
) -> Maximum:
    """Climb from `theta`, where the rows have about these `predictors` `(n, d)`. Any `bias` `(k,)` leaves the score."""
    coordinates = marginal.coordinates
    level = 0 * theta if bias is None else bias
    secants: list[tuple[Tensor, Tensor]] = []

    def visit(point: Tensor, start: Tensor) -> Maximum:
        point = held.restored(point) if held else point
        terms = marginal(point, start=start)
        return Maximum(point, float(terms.log_likelihoods.sum() - level @ point), terms.scores[0].sum(0) - level, terms)

    def step(point: Tensor, score: Tensor, information: Tensor) -> Tensor:
        return coordinates.step(point, score, information, *(held.tangent(point) if held else ()))

    information = marginal.normal_information(theta, marginal.rows.information(predictors, marginal.conditions))
    best = visit(step(theta, 0 * theta, information), predictors[None])
    for _ in range(MAX_STEPS):
        information = marginal.information(best.theta, best.terms)
        for secant in secants[-MEMORY:]:
            information = _updated(information, *secant)
        move = step(best.theta, best.score, information) - best.theta
        if move @ (best.score - information @ move / 2) < LEAST_GAIN:
            break
        share = 1 / max(_length(marginal, move), 1)
        for stride in STRIDES:
            tried = visit(step(best.theta, share * stride * best.score, information), best.terms.predictors)
            by_the_tilt = float(level @ (best.theta - tried.theta)) if held else 0.0
            if tried.log_likelihood > best.log_likelihood + max(by_the_tilt - MAX_TILT, 0):
                break
        else:
            break
        # The information changes with the variances, so only a short step says how it is wrong here.
        move = tried.theta - best.theta
        secants = [*secants, (move, best.score - tried.score)] if move @ information @ move < len(theta) else []
        best = tried
    return best


def _length(marginal: Marginal, move: Tensor) -> float:
    """How far a `move` of the estimates takes the rows, in units of the longest step.

    A longer one could leave the prior, beyond which the likelihood is flat and shows no way back.
    """
    mapping = marginal.design.mapping
    linked = torch.tensor([link != "identity" for link in mapping.links], device="cpu")
    longest = marginal.design.domain.scale.where(~linked, LONGEST_LINKED)
    coordinates = marginal.coordinates
    effects = marginal.effects
    by_rows = mapping.predictors(move[coordinates.fixed]).square().mean(0).sqrt() / longest
    growth = move[coordinates.spreads] * effects.columns.square().mean(0)  # A tilted likelihood may rise without end.
    return float(torch.cat([by_rows, growth / (LONGEST_SPREAD * longest[effects.owners]).square()]).max())


def _updated(information: Tensor, move: Tensor, drop: Tensor) -> Tensor:
    """The BFGS update for the `drop` of the score over a `move`. Powell's damping keeps it positive."""
    expected = information @ move
    square = move @ expected
    product = move @ drop
    if product < 0.2 * square:
        drop = expected.lerp(drop, 0.8 * square / (square - product))
    return information + drop.outer(drop) / (move @ drop) - expected.outer(expected) / square
