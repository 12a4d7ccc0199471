"""For data that are too few to show their variance: the model's own at the root, and data sets to resample."""

from __future__ import annotations

import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, covariance_of, identity, inverse
from sbi_scorematch.fitting.centre import Centring
from sbi_scorematch.fitting.dispersion import allow_for_dispersion, compared_data_sets
from sbi_scorematch.fitting.equation import Equation
from sbi_scorematch.fitting.problem import Problem

__all__ = ["REPLICAS", "with_replicas"]

REPLICAS = 2000
MAX_RATIO = 2.0  # The most by which the nearest rows may correct a variance, and their trend a deviation.
LEAST_SPREAD = 0.1  # In a window's deviations. Rows that are closer together than this show no trend.


def with_replicas(problem: Problem, centring: Centring, equation: Equation) -> tuple[Equation, Tensor]:
    """Calibrate `equation` to the variance at the window's centre, and give the mean terms `(B, d)` of data sets there.

    Both come from the nearest rows, each less its own mean. A whole window's variance may be far from its centre's.
    """
    table, window, x = centring.table, centring.regression.window, problem.data.x
    near = table.take(window.distance(table.theta).argsort()[:REPLICAS])
    terms, factor = equation.terms(near.theta, equation.score.encode(near.x)), cholesky(equation.information)
    terms, whiten = terms - terms.mean(0), inverse(factor)
    variance, growth = _bounded(whiten @ (covariance_of(terms) + equation.anchor) @ whiten.T), identity(len(factor))
    if not problem.plan.budget:  # Stored rows may all lie to one side.
        growth = _growth(terms @ whiten.T, window.coordinates(near.theta))
    stretch, picks = factor @ growth @ whiten, problem.rng.integers(len(near), size=(REPLICAS, len(x)))
    if problem.data.structure:
        equation = allow_for_dispersion(equation, x, near.x[picks[: compared_data_sets(x)]], stretch)
    scale = factor @ inverse(growth @ variance @ growth) @ whiten
    return equation.premultiplied(scale), terms[picks].mean(1) @ (scale @ stretch).T


def _growth(terms: Tensor, places: Tensor) -> Tensor:
    """The factor `(d, d)` that gives whitened `terms` `(N, d)` at `places` `(N, d)` their variance at zero."""
    middle = places.mean(0)
    spread = covariance_of(places) + LEAST_SPREAD**2 * identity(len(middle))
    levers = (middle - places) @ inverse(spread) @ middle
    return _bounded(torch.linalg.matrix_exp((terms.T * levers) @ terms / (2 * len(terms))))


def _bounded(ratio: Tensor) -> Tensor:
    values, axes = torch.linalg.eigh(ratio)
    return (axes * values.clamp(1 / MAX_RATIO, MAX_RATIO)) @ axes.T
