"""Maximise the marginal likelihood by Fisher scoring, among the estimates that are possible."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from sbi_scorematch.fit.effects.marginal import Marginal, Terms

__all__ = ["Maximum", "climb"]

MAX_STEPS, MEMORY = 50, 3
LEAST_GAIN = 0.003  # Of the log-likelihood, that a step must promise.
STRIDES = (1.0, 0.3, 0.08, 0.02)

# At some estimates: combinations `(c, k)` of them that are held, and by how much `(c,)` those have yet to change.
Hypothesis = Callable[[Tensor], tuple[Tensor, Tensor]]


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
        terms = marginal(point, start=start)
        return Maximum(point, float(terms.log_likelihoods.sum() - level @ point), terms.scores[0].sum(0) - level, terms)

    def step(point: Tensor, score: Tensor, information: Tensor) -> Tensor:
        return coordinates.step(point, score, information, *(held(point) if held else ()))

    best = visit(step(theta, 0 * theta, marginal.information(theta, predictors)), predictors[None])
    for _ in range(MAX_STEPS):
        information = marginal.information(best.theta, best.terms.predictors[0])
        for secant in secants[-MEMORY:]:
            information = _updated(information, *secant)
        move = step(best.theta, best.score, information) - best.theta
        if move @ (best.score - information @ move / 2) < LEAST_GAIN:
            break
        for stride in STRIDES:
            tried = visit(step(best.theta, stride * best.score, information), best.terms.predictors)
            if tried.log_likelihood > best.log_likelihood:
                break
        else:
            break
        # The information changes with the variances, so only a short step says how it is wrong here.
        move = tried.theta - best.theta
        secants = [*secants, (move, best.score - tried.score)] if move @ information @ move < len(theta) else []
        best = tried
    return best


def _updated(information: Tensor, move: Tensor, drop: Tensor) -> Tensor:
    """The BFGS update for the `drop` of the score over a `move`. Powell's damping keeps it positive."""
    expected = information @ move
    square, product = move @ expected, move @ drop
    if product < 0.2 * square:
        drop = expected.lerp(drop, 0.8 * square / (square - product))
    return information + drop.outer(drop) / (move @ drop) - expected.outer(expected) / square
