"""Centre the score precisely at its root, on fresh simulations."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from sbi_scorematch._common import inverse, quadratic_form, thinned
from sbi_scorematch.estimation.equation import Equation, calibrate, local_metric
from sbi_scorematch.estimation.quadratic import Quadratic, fit_quadratic
from sbi_scorematch.estimation.reference import Reference
from sbi_scorematch.estimation.sensitivity import flat_directions, verified
from sbi_scorematch.simulation.proposal import TruncatedNormal, capped_covariance
from sbi_scorematch.simulation.store import BudgetedSimulator
from sbi_scorematch.simulation.table import Table

__all__ = ["centre_by_simulation"]

# A wide design first, for the slope and in case the root moves; then one only as wide as the root's remaining
# error, which fixes the level there. Spreads are in standard errors.
WIDE_SPREAD, WIDE_SHARE = 3.0, 0.25
NARROW_SPREAD = 1.0  # At most.
# What debiasing leaves of the slope and the curvature of the score's mean is well below these sizes.
CENTRING_PRIOR = (0.1, 0.3)
MAX_WIDE_STAGES = 4
TRUSTED_MOVE = 2 * WIDE_SPREAD  # Further from its design, the quadratic says nothing about the root.
QUADRATIC_RANGE = 0.1  # In deviations of one observation's estimate: designs this close always share a quadratic.
# If the last design moves the root by more than noise explains, this share of the excess counts as error.
SURPRISE_SHARE = 0.25
DESIGN_POINTS = 1000
IDENTIFICATION_ROWS = 40_000
CALIBRATION_ROWS = 20_000
ROUGH_ROWS = 4000


def centre_by_simulation(
    equation: Equation, theta: Tensor, encoded: Tensor, reference: Reference, simulate: BudgetedSimulator
) -> tuple[Equation, Tensor, Table]:
    """Spend the rest of the budget around the root `theta`.

    Returns:
        The centred equation, its root, and the simulations nearest to it.
    """
    network, domain, size = equation.network, equation.domain, len(encoded)
    squared_error = 1 / size + 1 / simulate.remaining
    strayed = False
    stages: list[tuple[Table, Tensor]] = []

    def run_stage(rows: int, spread: float) -> tuple[Quadratic, Table]:
        covariance = capped_covariance(equation.information / (spread**2 * squared_error), domain.reach(theta))
        repeats = math.ceil(rows / DESIGN_POINTS)
        points = simulate.draw(TruncatedNormal(theta, covariance, domain), math.ceil(rows / repeats))
        table = simulate(points.repeat_interleave(repeats, 0)[:rows])
        if len(table) < min(rows // 2, 10 * domain.dim):
            raise ValueError(
                f"The simulator fails almost everywhere around the root {theta.tolist()}. Narrow the prior to "
                "where it works."
            )
        metric = local_metric(equation.information, domain, theta)
        # A quadratic cannot also describe earlier designs that were far off or far too wide.
        limit = domain.dim * max(1, 2 * WIDE_SPREAD**2 * squared_error)
        reach = max(TRUSTED_MOVE**2 * squared_error, QUADRATIC_RANGE**2) if strayed else math.inf
        offsets = [thinned(old.theta, 200) - theta for old, _ in stages]
        stages[:] = [
            stage
            for stage, offset in zip(stages, offsets, strict=True)
            if quadratic_form(offset, metric).mean() < limit and quadratic_form(offset.mean(0), metric) < reach
        ]
        stages.append((table, network.scores(table.theta, network.encode(table.x))))
        thetas, scores = (
            torch.cat([old.theta for old, _ in stages]),
            torch.cat([score for _, score in stages]),
        )
        return fit_quadratic(thetas, scores, theta, metric, CENTRING_PRIOR), table

    def root() -> Tensor:
        metric = local_metric(equation.information, domain, theta)
        return equation.rough_root(encoded, theta, lambda point: quadratic_form(point - theta, metric) < 1)

    for _ in range(MAX_WIDE_STAGES):
        centring, table = run_stage(int(WIDE_SHARE * simulate.remaining), WIDE_SPREAD)
        # Outside the region that was trained on, only fresh simulations can vouch for the score.
        wide = Table.join([table, *[reference.held_out] * bool(reference.excess(theta) <= 0)])
        metric = local_metric(equation.information, domain, theta)
        flat = flat_directions(network, theta, [wide.thinned(IDENTIFICATION_ROWS)], metric, domain, size)
        planned = equation.information
        equation = calibrate(network, centring, theta, table.thinned(ROUGH_ROWS), flat, domain, size)
        theta = root()
        moved = quadratic_form(theta - equation.origin, equation.information)
        strayed = bool(moved > TRUSTED_MOVE**2 * squared_error)
        if strayed:
            theta = _scoring_step(equation, encoded)
        too_wide = torch.linalg.eigvals(inverse(planned) @ equation.information).real.max() > 9
        if not strayed and not too_wide:
            break
    centring, near = run_stage(simulate.remaining, min((len(table) * squared_error) ** -0.5, NARROW_SPREAD))
    equation = calibrate(network, centring, theta, near.thinned(CALIBRATION_ROWS), flat, domain, size, fresh=True)
    equation = verified(equation, table.thinned(IDENTIFICATION_ROWS))
    final = root()
    explained = 1 / size + 8 * domain.dim / len(table)
    surprise = float(quadratic_form(final - theta, equation.information)) - explained
    return equation.widened(SURPRISE_SHARE**2 * max(surprise, 0)), final, near


def _scoring_step(equation: Equation, encoded: Tensor) -> Tensor:
    """One step of Fisher scoring from the equation's origin, which needs the centring at that point alone."""
    theta, domain = equation.origin, equation.domain
    step = inverse(equation.information) @ equation.moments(theta[None], encoded[None]).mean[0]
    length = quadratic_form(step, local_metric(equation.information, domain, theta)).sqrt()
    return domain.clamp(theta + step / length.clamp(min=1))
