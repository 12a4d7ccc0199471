"""Maximise the marginal likelihood by Fisher scoring, among the estimates that are possible."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from sbi_scorematch._common import host, inverse
from sbi_scorematch.mixed.coordinates import Coordinates
from sbi_scorematch.mixed.integral import bfgs
from sbi_scorematch.mixed.marginal import GroupTerms, Marginal

__all__ = ["Constraints", "Summit", "climb", "nearest"]

MAX_STEPS, MEMORY = 40, 3
LEAST_GAIN = 0.003  # Of the log-likelihood, that a step must promise.
STRIDES = (1.0, 0.3, 0.08)
MAX_STEP = 0.5  # In the prior's reach.
SNAP = 1e-6  # In standard errors. An estimate that is so close to a bound lies on it.


class Constraints(NamedTuple):
    """Natural estimates that are `held` at values, by their places, and functions of them that must be `zero`."""

    held: Mapping[int, float] = {}
    zero: Sequence[Callable[[Tensor], float]] = ()


class Summit(NamedTuple):
    """The `natural` estimates `(k,)` at a maximum, its `height`, and the groups' `terms` there."""

    natural: Tensor
    height: float
    terms: GroupTerms


def climb(marginal: Marginal, start: Tensor, bias: Tensor | None = None, within: Constraints | None = None) -> Summit:
    """Climb from `start`, on a likelihood whose score is the groups' sum less any `bias` `(k,)`."""
    coordinates, pairs, level = marginal.coordinates, list[tuple[Tensor, Tensor]](), 0 * start if bias is None else bias

    def visit(natural: Tensor) -> tuple[Summit, Tensor]:
        terms = marginal(natural)
        return Summit(natural, float(terms.heights.sum() - level @ natural), terms), terms.scores.sum(0) - level

    def metric(natural: Tensor) -> Tensor:
        matrix = marginal.information(natural) + coordinates.domain.reach(natural).pow(-2).diag()
        for pair in pairs[-MEMORY:]:
            matrix = bfgs(matrix, *pair)
        return matrix

    best, score = visit(nearest(coordinates, start, 0 * start, metric(start), within))
    for _ in range(MAX_STEPS):
        matrix = metric(here := best.natural)
        step = nearest(coordinates, here, score, matrix, within) - here
        if step @ (score - matrix @ step / 2) < LEAST_GAIN:
            break
        share = 1 / max(float((step / coordinates.domain.reach(here)).abs().max()) / MAX_STEP, 1)
        for stride in STRIDES:
            tried, ahead = visit(nearest(coordinates, here, stride * share * score, matrix, within))
            if tried.height > best.height:
                break
        else:
            break
        pairs.append((tried.natural - here, score - ahead))
        best, score = tried, ahead
    return best


def nearest(
    coordinates: Coordinates, natural: Tensor, score: Tensor, information: Tensor, within: Constraints | None = None
) -> Tensor:
    """The possible estimates at the top of the parabola that has this `score` and `information` at `natural`."""
    scale, free = information.diagonal().rsqrt(), natural + inverse(information) @ score
    if within is None and ((coordinates.possible(free) - free).abs() < SNAP * scale).all():
        return coordinates.possible(free)
    held, zero = within or Constraints()
    matrix, slope = (scale[:, None] * information * scale).numpy(), (scale * score).numpy()
    bounds, units = torch.stack([coordinates.domain.lower, coordinates.domain.upper]), scale[coordinates.spreads].sqrt()
    bounds[:, list(held)] = host(list(held.values()))

    def point(step: np.ndarray) -> Tensor:
        return natural + scale * torch.from_numpy(step)

    def eigenvalues(step: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh((coordinates.covariance(point(step)) / torch.outer(units, units)).numpy())

    rules = [{"type": "eq", "fun": lambda step, rule=rule: rule(point(step))} for rule in zero]
    rules += [{"type": "ineq", "fun": eigenvalues}] * bool(len(coordinates.correlations))
    limits = ((bounds - natural) / scale).numpy()
    found = optimize.minimize(
        lambda step: (step @ (matrix @ step / 2 - slope), matrix @ step - slope),
        np.zeros(len(scale)).clip(*limits),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(*limits),
        constraints=rules,
        options={"ftol": 1e-9},
    )
    values = point(np.nan_to_num(found.x))
    for bound in bounds:
        values = values.where((values - bound).abs() > SNAP * scale, bound)
    return coordinates.possible(values)
