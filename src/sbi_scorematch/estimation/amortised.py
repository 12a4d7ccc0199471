"""Estimate for a new data set from a trained score alone, centring it on the simulations at hand."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, inverse, quadratic_form, thinned
from sbi_scorematch.estimation.equation import Sample, calibrate, local_metric
from sbi_scorematch.estimation.quadratic import Quadratic, fit_quadratic, lack_of_fit
from sbi_scorematch.estimation.reference import Reference
from sbi_scorematch.estimation.search import Judge, search
from sbi_scorematch.estimation.sensitivity import flat_directions
from sbi_scorematch.estimation.solution import Solution, conclude
from sbi_scorematch.estimation.summaries import Summaries
from sbi_scorematch.simulation.table import cell_labels, group_means

__all__ = ["estimate_amortised"]

RADIUS = 1.0  # Of the smallest neighbourhood, in deviations of one observation's estimate.
GROWTHS = (1, 3, 9)  # The sizes of the neighbourhoods that are tried, in multiples of the smallest.
MAX_GROWN = 8000  # Beyond this many rows, reaching further adds bias that is as large as the noise, and unseen.
ROWS_PER_OBSERVATION = 400  # More would not shorten the intervals.
MIN_ROWS = 20_000
CENTRING_PRIOR = (0.3, 1.0)  # Debiasing over a whole prior leaves more slope and curvature than in a fit.
CELL_DEPTH = 5
NEAR_ROWS = 2000
IDENTIFICATION_ROWS = (1000, 4000, 16_000)
MAX_CENTRINGS = 3


def _misfit(reference: Reference, summaries: Summaries, theta: Tensor) -> float:
    metric = local_metric(reference.information(theta), reference.domain, theta)
    order, least = _by_distance(reference, theta, metric, NEAR_ROWS)
    near = reference.table.take(thinned(order[:least], NEAR_ROWS))
    fit = fit_quadratic(near.theta, summaries(near.x), theta, metric, (10.0, 1.0))
    return float(fit(theta).square().sum() - fit.variance(theta).trace())


def estimate_amortised(reference: Reference, data: Tensor, solver: str, rng: np.random.Generator) -> Solution:
    """Estimate from `data` `(n, ...)` with no new simulations."""
    network, domain, size = reference.network, reference.domain, len(data)
    encoded, summaries = network.encode(data), Summaries(data, rng)
    judge = Judge(lambda theta: _misfit(reference, summaries, theta), NEAR_ROWS // 4)
    start, rivals = search(reference, encoded, summaries, judge)

    theta = start
    for attempt in range(MAX_CENTRINGS):
        metric = local_metric(reference.information(theta), domain, theta)
        wide = reference.near(theta, metric, max(IDENTIFICATION_ROWS))
        tables = [wide.take(slice(rows)) for rows in IDENTIFICATION_ROWS]
        flat = flat_directions(network, theta, tables, metric, domain, size)
        if attempt == 0 and flat.numel():
            theta = reference.recentred(theta, flat)
            continue
        near = Sample.of(network, wide.take(slice(max(NEAR_ROWS, len(reference.held_out) // 100))))
        equation = calibrate(network, _centre_on_table(reference, theta, metric, size), theta, near, flat, domain, size)
        root = equation.rough_root(encoded, theta)
        if quadratic_form(root - theta, metric) < (RADIUS / 4) ** 2:
            break
        theta = root
    misfit = judge.misfit(theta) - summaries.allowance
    return conclude(equation, data, encoded, theta, solver, rivals, misfit, [(reference, start)])


def _centre_on_table(reference: Reference, theta: Tensor, metric: Tensor, num_observations: int) -> Quadratic:
    """Regress the score on the simulations around `theta`, in the neighbourhood that gives the least error.

    Training rows count too: without them the error would be several times as large.
    """
    most = max(ROWS_PER_OBSERVATION * num_observations, MIN_ROWS)
    order, least = _by_distance(reference, theta, metric, most)
    counts = sorted({min(least * growth, max(MAX_GROWN, least), len(order)) for growth in GROWTHS})
    fits = [_centre(reference, theta, metric, order[:count]) for count in counts]
    return min(fits, key=lambda fit: float((inverse(metric) * fit.variance(theta)).sum()))


def _centre(reference: Reference, theta: Tensor, metric: Tensor, rows: Tensor) -> Quadratic:
    """Fit one neighbourhood.

    Its rows lie further out than fresh ones would, so a quadratic may miss some of the mean's shape. What it
    misses shows as excess scatter between cells of the neighbourhood, and is added to its variance.
    """
    points, scores = reference.table.theta[rows], reference.all_scores[rows]
    labels = cell_labels((points - theta) @ cholesky(metric), min(CELL_DEPTH, max(len(rows).bit_length() - 6, 0)))
    # The score's variance can differ many times over within the neighbourhood, so noisy cells count for less.
    # A row's own square is left out of its weight, or a skewed score would bias the mean.
    squares, sizes = (values[labels] for values in group_means(scores.square(), labels))
    others = (squares * sizes[:, None] - scores.square()) / (sizes[:, None] - 1)
    weights = (scores[: max(len(rows) // 20, 300)].square().mean(0) / (others + 1e-300)).amin(1).clamp(1e-6, 1)
    fit = fit_quadratic(points, scores, theta, metric, CENTRING_PRIOR, weights)
    uncertainty = fit.uncertainty.clone()
    # Debiasing has already fitted these rows' noise, so a regression smoother than it cannot see that error.
    uncertainty[0, 0].clamp_(min=float(reference.network.regression.leverage))
    uncertainty[0, 0] += lack_of_fit(fit, points, scores, labels, group_means(weights[:, None], labels)[0][:, 0])
    return replace(fit, uncertainty=uncertainty)


def _by_distance(reference: Reference, theta: Tensor, metric: Tensor, most: int) -> tuple[Tensor, int]:
    """The table's rows, nearest first, and the size of the smallest neighbourhood worth fitting.

    That one reaches `RADIUS` or holds `most` rows, unless it takes more to have enough distinct parameters.
    """
    distances = quadratic_form(reference.table.theta - theta, metric).numpy()
    order = distances.argsort()
    distinct = np.cumsum(np.diff(distances[order]) > 0)
    needed = max(int((distinct < 20 + 10 * len(theta)).sum()) + 1, 300 + 100 * len(theta))
    return torch.from_numpy(order), max(min(int((distances < RADIUS**2).sum()), most), needed)
