"""Find the roots of a trained score from many starts, and choose among them by their fit to the data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import quadratic_form, thinned
from sbi_scorematch.estimation.reference import Reference
from sbi_scorematch.estimation.roots import ROUGH_TOLERANCE, find_roots
from sbi_scorematch.estimation.summaries import Summaries
from sbi_scorematch.simulation.table import cell_labels, group_means

__all__ = ["Choice", "Judge", "search"]

SEARCH_ROWS = 512  # Observations that the search looks at; the chosen root is then refined on all of them.
START_ROWS = 32_768
CELL_ROWS = 64
NUM_STARTS = 10
MAX_CANDIDATES = 4
DISTINCT_ERRORS = 3.0
MISFIT_SLACK = 0.1  # Squared deviations of one observation: the misfit that an imprecise root may add.
MISFIT_NOISE = 40.0  # Over the number of simulations: about three standard errors of a difference of misfits.


class Choice(NamedTuple):
    """The best point `(d,)`, and other roots that fit the data as well."""

    theta: Tensor
    rivals: list[Tensor]


@dataclass(frozen=True)
class Judge:
    """Measures the misfit at a point `(d,)`, from about `rows` simulations."""

    misfit: Callable[[Tensor], float]
    rows: int

    def fits_as_well(self, misfit: float, best: float) -> bool:
        """Whether `misfit` is within what noise and imprecision could add to the `best` one."""
        return misfit <= best + 0.25 * abs(best) + MISFIT_SLACK + MISFIT_NOISE / self.rows

    def choose(self, points: list[Tensor], are_roots: list[bool]) -> Choice:
        """Prefer the best-fitting root, unless a point that is no root fits clearly better."""
        if len(points) == 1:
            return Choice(points[0], [])
        misfits = [self.misfit(point) for point in points]
        order = sorted(range(len(points)), key=misfits.__getitem__)
        roots = [i for i in order if are_roots[i] and self.fits_as_well(misfits[i], misfits[order[0]])]
        return Choice(points[(roots or order)[0]], [points[i] for i in roots[1:]])


def search(reference: Reference, encoded: Tensor, summaries: Summaries, judge: Judge) -> Choice:
    """Climb the debiased score of the data `encoded` `(n, ...)` from the most promising simulated regions."""
    starts, data = _starts(reference, summaries), thinned(encoded, SEARCH_ROWS)[None]
    size = data.shape[1]
    floor = torch.diag_embed(reference.domain.reach(starts) ** -2) / size
    information = torch.stack([reference.information(start) for start in starts]) + floor
    roots = find_roots(
        lambda theta, rows, derivatives: reference.network.moments(theta, data),
        starts,
        information,
        reference.domain,
        size,
        solver="quasi_newton",
        jacobian=-information,
        allowed=lambda theta: reference.excess(theta) <= 0,
        tolerance=ROUGH_TOLERANCE,
        max_iterations=30,
    )
    found = roots.converged & (reference.excess(roots.theta) <= 0)
    kept: list[int] = []
    for index in (~found).int().argsort(stable=True).tolist():
        gaps = quadratic_form(roots.theta[kept] - roots.theta[index], information[index])
        if len(kept) < MAX_CANDIDATES and bool((size * gaps > DISTINCT_ERRORS**2).all()):
            kept.append(index)
    return judge.choose(list(roots.theta[kept]), found[kept].tolist())


def _starts(reference: Reference, summaries: Summaries) -> Tensor:
    """The centres of the cells of held-out simulations that resemble the data most, best first."""
    table = reference.held_out.thinned(START_ROWS)
    theta, x = table.theta, table.x
    depth = max(int(math.log2(len(theta) / CELL_ROWS)), min(3, int(math.log2(len(theta))) - 1))
    labels = cell_labels(reference.network.whitener(theta), depth)
    misfits = group_means(summaries(x), labels)[0].square().sum(1)
    return group_means(theta, labels)[0][misfits.argsort()[:NUM_STARTS]]
