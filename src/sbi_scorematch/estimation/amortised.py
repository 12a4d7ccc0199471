"""Estimate for a new data set from a trained score alone, centring it on held-out simulations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, inverse, quadratic_form
from sbi_scorematch.estimation.equation import calibrate, flat_directions, local_metric, regularised
from sbi_scorematch.estimation.quadratic import Quadratic, fit_quadratic
from sbi_scorematch.estimation.reference import Reference
from sbi_scorematch.estimation.search import Choice, search
from sbi_scorematch.estimation.solution import Solution, conclude
from sbi_scorematch.estimation.summaries import Summaries
from sbi_scorematch.simulation.table import cell_labels, group_means

__all__ = ["centre_on_held_out", "estimate_amortised", "locate"]

RADIUS = 1.0  # Of the neighbourhood, in deviations of one observation's estimate: a quadratic holds that far.
ROWS_PER_OBSERVATION = 400  # More would not shorten the intervals.
MIN_ROWS = 20_000
CENTRING_PRIOR = (0.3, 1.0)  # Debiasing over a whole prior leaves more slope and curvature than in a fit.
CELL_DEPTH = 5
RECENTRINGS = 2
NEAR_ROWS = 5000
IDENTIFICATION_ROWS = 20_000
MISFIT_ROWS = 2000


def locate(reference: Reference, encoded: Tensor, summaries: Summaries) -> Choice:
    """Search for the debiased score's roots, judging each by the held-out simulations around it."""
    return search(reference, encoded, summaries, lambda theta: _misfit(reference, summaries, theta))


def _misfit(reference: Reference, summaries: Summaries, theta: Tensor) -> float:
    metric = local_metric(reference.information(theta), reference.domain, theta)
    near = reference.held_out.take(_neighbourhood(reference, theta, metric, MISFIT_ROWS))
    fit = fit_quadratic(near.theta, summaries(near.x), theta, metric, (10.0, 1.0))
    return float(fit(theta).square().sum() - fit.variance(theta).trace())


def estimate_amortised(reference: Reference, data: Tensor, solver: str, rng: np.random.Generator) -> Solution:
    """Estimate from `data` `(n, ...)` with no new simulations."""
    network, domain, held_out, size = reference.network, reference.domain, reference.held_out, len(data)
    encoded, summaries = network.encode(data), Summaries(data, rng)
    start, rivals = locate(reference, encoded, summaries)
    theta = start
    for remaining in reversed(range(RECENTRINGS)):
        metric = local_metric(reference.information(theta), domain, theta)
        centring, rows = centre_on_held_out(reference, theta, metric, size)
        wide = held_out.take(rows[:IDENTIFICATION_ROWS])
        flat = flat_directions(network, theta, wide, metric, domain, size)
        equation = calibrate(network, centring, theta, held_out.take(rows[:NEAR_ROWS]), flat, domain, size)
        if remaining:
            theta = equation.solve(encoded[None], theta[None], solver="quasi_newton", tolerance=0.05).theta[0]
    misfit = _misfit(reference, summaries, theta) - summaries.allowance
    return conclude(equation, data, encoded, theta, solver, rivals, misfit, [(reference, start)])


def centre_on_held_out(
    reference: Reference, theta: Tensor, metric: Tensor, num_observations: int
) -> tuple[Quadratic, Tensor]:
    """Regress the score on the held-out rows around `theta`; return the fit and the rows, nearest first.

    These rows lie further out than fresh ones would, so a quadratic may miss some of the mean's shape. What
    it misses shows as excess scatter between cells of the neighbourhood, and is added to its variance.
    """
    rows = _neighbourhood(reference, theta, metric, max(ROWS_PER_OBSERVATION * num_observations, MIN_ROWS))
    points, scores = reference.held_out.theta[rows], reference.scores[rows]
    fit = fit_quadratic(points, scores, theta, metric, CENTRING_PRIOR)
    depth = min(CELL_DEPTH, max(len(rows).bit_length() - 4, 0))
    residuals = scores - torch.cat([fit(part) for part in points.split(8192)])
    means, sizes = group_means(residuals, cell_labels((points - theta) @ cholesky(metric), depth))
    scatter = quadratic_form(means, inverse(regularised(fit.noise, reference.domain.reach(theta)))) / len(
        theta
    )
    uncertainty = fit.uncertainty.clone()
    uncertainty[0, 0] += (scatter - 1 / sizes).mean().clamp(min=0)
    return replace(fit, uncertainty=uncertainty), rows


def _neighbourhood(reference: Reference, theta: Tensor, metric: Tensor, most: int) -> Tensor:
    """Up to `most` rows within `RADIUS`, or as many more as it takes to have enough distinct parameters."""
    distances, order = reference.distances(theta, metric).sort()
    distinct = torch.cat([distances.new_ones(1), distances.diff()]).gt(0).cumsum(0)
    needed = max(int((distinct <= 20 + 10 * len(theta)).sum()), 300 + 100 * len(theta))
    return order[: max(min(int((distances < RADIUS**2).sum()), most), needed)]
