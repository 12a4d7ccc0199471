"""Centre the score precisely at its root, on fresh simulations."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from sbi_scorematch._common import quadratic_form, thinned
from sbi_scorematch.estimation.equation import Equation, calibrate, flat_directions, local_metric
from sbi_scorematch.estimation.quadratic import fit_quadratic
from sbi_scorematch.estimation.reference import Reference
from sbi_scorematch.simulation.proposal import TruncatedNormal, capped_covariance
from sbi_scorematch.simulation.store import BudgetedSimulator
from sbi_scorematch.simulation.table import Table

__all__ = ["centre_by_simulation"]

# A wide design first, for the slope and in case the root moves; then a narrow one, which fixes the level at
# the root almost as well as simulating there alone would. Spreads are in standard errors.
WIDE_SPREAD, WIDE_SHARE = 3.0, 0.25
NARROW_SPREAD = 1.0
# What debiasing leaves of the slope and the curvature of the score's mean is well below these sizes.
CENTRING_PRIOR = (0.1, 0.3)
MAX_WIDE_STAGES = 4
DESIGN_POINTS = 1000
IDENTIFICATION_ROWS = 40_000


def centre_by_simulation(
    equation: Equation, theta: Tensor, encoded: Tensor, reference: Reference, simulate: BudgetedSimulator
) -> tuple[Equation, Tensor]:
    """Spend the rest of the budget around the root `theta`; return the centred equation and its root."""
    network, domain, size = equation.network, equation.domain, len(encoded)
    precision = equation.information / (1 / size + 1 / simulate.remaining)
    stages: list[tuple[Table, Tensor]] = []

    def run_stage(rows: int, spread: float) -> tuple[Equation, Tensor]:
        design = TruncatedNormal(theta, capped_covariance(precision / spread**2, domain.reach(theta)), domain)
        points = simulate.draw(design, min(DESIGN_POINTS, rows))
        table = simulate(points.repeat_interleave(rows // len(points), 0))
        stages.append((table, network.scores(table.theta, network.encode(table.x))))
        metric = local_metric(equation.information, domain, theta)
        # A quadratic cannot also describe designs that the root has left far behind.
        close = [stage for stage in stages[:-1] if quadratic_form(stage[0].theta.mean(0) - theta, metric) < 1]
        close.append(stages[-1])
        thetas, scores = (
            torch.cat([table.theta for table, _ in close]),
            torch.cat([score for _, score in close]),
        )
        centred = replace(equation, centring=fit_quadratic(thetas, scores, theta, metric, CENTRING_PRIOR))
        roots = centred.solve(encoded[None], theta[None], solver="quasi_newton", tolerance=0.05)
        return centred, roots.theta[0]

    for _ in range(MAX_WIDE_STAGES):
        before = theta
        equation, theta = run_stage(int(WIDE_SHARE * simulate.remaining), WIDE_SPREAD)
        if quadratic_form(theta - before, precision) < (2 * WIDE_SPREAD) ** 2:
            break
    wide = Table.join([reference.held_out, stages[-1][0]])
    wide = Table(thinned(wide.theta, IDENTIFICATION_ROWS), thinned(wide.x, IDENTIFICATION_ROWS))
    flat = flat_directions(
        network, theta, wide, local_metric(equation.information, domain, theta), domain, size
    )
    equation, theta = run_stage(simulate.remaining, NARROW_SPREAD)
    return calibrate(network, equation.centring, theta, stages[-1][0], flat, domain, size), theta
