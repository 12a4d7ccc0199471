"""Centre the score precisely at its root, on fresh simulations.

A wide design comes first, for the slope and in case the root moves. Then one only as wide as the root's
remaining error fixes the level there. Between the two, a quasi-random design may serve to sharpen the network.
Spreads are in deviations of one observation's estimate.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from sbi_scorematch._common import inverse, quadratic_form
from sbi_scorematch.estimation.design import CENTRING_PRIOR, Designs, bend
from sbi_scorematch.estimation.equation import Equation, Sample, calibrate, local_metric
from sbi_scorematch.estimation.reference import Reference
from sbi_scorematch.estimation.roots import scoring_step
from sbi_scorematch.estimation.sensitivity import flat_directions, verified
from sbi_scorematch.score.network import ScoreNetwork
from sbi_scorematch.score.sharpen import can_sharpen
from sbi_scorematch.simulation.store import BudgetedSimulator
from sbi_scorematch.simulation.table import Table

__all__ = ["centre_by_simulation", "expects_to_sharpen"]

WIDE_SHARE, MAX_WIDE_STAGES = 0.25, 4
# Over the sixth root of its rows, the spread that balances a frozen score's noise against its bend.
FROZEN_SPREAD = 0.6
MAX_BEND = 0.9  # Of the spread. A frozen score that bends more needs a narrower design.
# In standard errors. Where a frozen score's design would be narrower than the first, each row is scored at its own
# parameter instead, on a design as wide as the second.
LEAST_ERRORS, WIDE_ERRORS = 1.5, 3.0
MAX_SCORING_STEPS = 4
MAX_SLOPE_CHANGE = 0.05
TRUSTED_SPREADS = 2.0  # Further from its design, the quadratic says nothing about the root.
QUADRATIC_RANGE = 0.1  # Designs this close always share a quadratic.
# If the last design moves the root by more than noise explains, this share of the excess counts as error.
SURPRISE_SHARE = 0.25
IDENTIFICATION_ROWS = 40_000
CALIBRATION_ROWS = 40_000
ROUGH_ROWS = 4000
SHARPEN_ROWS, SHARPEN_SHARE = (2**15, 2**16, 2**17, 2**18), 0.8  # Fewer rows gain nothing, and more gain little.
SHARPEN_SPREAD = 0.03  # A wider design is harder to fit, and a narrower one is noisier.


def centre_by_simulation(
    equation: Equation, theta: Tensor, encoded: Tensor, reference: Reference, simulate: BudgetedSimulator
) -> tuple[Equation, Tensor, Table]:
    """Spend the rest of the budget around the root `theta`.

    Returns:
        The centred equation, its root, and the simulations nearest to it.
    """
    centring = _Centring(equation, theta, encoded, simulate)
    wide, flat = centring.approach(reference)
    centring.sharpen()
    return centring.finish(wide, flat)


def expects_to_sharpen(simulate: BudgetedSimulator, network: ScoreNetwork, rows: int, num_observations: int) -> bool:
    """Whether centring on `rows` simulations will refit `network`, unless the root misbehaves."""
    if not _sharpening_rows(simulate, network, int((1 - WIDE_SHARE) * rows)):
        return False
    error, balanced = _scales(num_observations, rows)
    return balanced > LEAST_ERRORS * error


def _scales(num_observations: int, rows: int) -> tuple[float, float]:
    """The root's standard error, and the best spread of a frozen score's wide design."""
    return (1 / num_observations + 1 / rows) ** 0.5, FROZEN_SPREAD * (WIDE_SHARE * rows) ** (-1 / 6)


def _sharpening_rows(simulate: BudgetedSimulator, network: ScoreNetwork, remaining: int) -> int:
    """A power of two, at which Sobol points are most even; or zero."""
    fitting = [rows for rows in SHARPEN_ROWS if rows <= SHARPEN_SHARE * remaining]
    return max(fitting, default=0) if simulate.noise_columns and can_sharpen(network) else 0


class _Centring:
    """The equation and its root, as successive designs refine them."""

    def __init__(self, equation: Equation, theta: Tensor, encoded: Tensor, simulate: BudgetedSimulator) -> None:
        self.equation, self.theta, self.encoded, self.simulate = equation, theta, encoded, simulate
        self.designs, self.size = Designs(simulate), len(encoded)
        self.error, balanced = _scales(self.size, simulate.remaining)
        self.frozen, self.strayed = balanced > LEAST_ERRORS * self.error, False
        self.spread = balanced if self.frozen else WIDE_ERRORS * self.error

    def approach(self, reference: Reference) -> tuple[Table, Tensor]:
        """Run wide designs until one suits the root. Return the last, and the flat directions."""
        for stages_left in reversed(range(MAX_WIDE_STAGES)):
            centre, planned = self.theta, self.equation
            table = self._simulate(int(WIDE_SHARE * self.simulate.remaining), self.spread)
            flat = self._flat_directions(table, reference)
            if self.frozen:
                self._score_frozen(table.thinned(ROUGH_ROWS), table, flat, self.spread / 2)
            else:
                self._solve_unfrozen(table, flat)
            if self.frozen and stages_left and flat.numel():
                # A design spans the prior along a flat direction, and no frozen score is quadratic that far.
                self.frozen, self.spread = False, WIDE_ERRORS * self.error
                continue
            if self.frozen and stages_left and self._too_bent(table):
                self.theta, self.equation, self.designs = centre, planned, Designs(self.simulate)
                self.spread = max(self.spread / 2, LEAST_ERRORS * self.error)
                continue
            self.strayed = self._distance(centre) > TRUSTED_SPREADS * self.spread
            if self.strayed and not self.frozen:
                self.theta = _scoring_step(self.equation, self.encoded)
            too_wide = torch.linalg.eigvals(inverse(planned.information) @ self.equation.information).real.max() > 9
            if not self.strayed and not too_wide:
                break
        return table, flat

    def sharpen(self) -> None:
        """Refit the network at the root, if the simulator takes quasi-random noise and the budget allows."""
        rows = _sharpening_rows(self.simulate, self.equation.network, self.simulate.remaining)
        if rows and self.frozen and not self.strayed:
            network = self.designs.sharpen(self.equation, self.theta, rows, max(SHARPEN_SPREAD, self.error))
            self.equation = replace(self.equation, network=network)

    def finish(self, wide: Table, flat: Tensor) -> tuple[Equation, Tensor, Table]:
        """Spend all that is left on the narrow design; the results are those of `centre_by_simulation`."""
        start, equation = self.theta, self.equation
        near = self._simulate(self.simulate.remaining, min(len(wide) ** -0.5, self.error))
        if self.frozen:
            # The slope changes between the point of freezing and the root, the more so the more the score bends.
            tolerance = MAX_SLOPE_CHANGE * self.spread**2 / max(bend(equation.centring, wide), 1e-9)
            sample = self._score_frozen(near.take(slice(CALIBRATION_ROWS)), wide, flat, tolerance)
            centring = self.equation.centring.tangent(CENTRING_PRIOR[1])  # Its curvature is the frozen score's alone.
        else:
            sample = Sample.of(equation.network, near.thinned(CALIBRATION_ROWS))
            centring = self.designs.regress(start, self._metric(), self.spread)
        origin, domain = centring.centre, equation.domain
        equation = calibrate(equation.network, centring, origin, sample, flat, domain, self.size, fresh=True)
        self.equation = verified(equation, wide.thinned(IDENTIFICATION_ROWS))
        self.theta = self._root()
        surprise = self._distance(start) ** 2 - 1 / self.size - 8 * len(start) / len(wide)
        return self.equation.widened(SURPRISE_SHARE**2 * max(surprise, 0)), self.theta, near

    def _simulate(self, rows: int, spread: float) -> Table:
        # A quadratic cannot also describe earlier designs that were far off or far too wide.
        reach = max(TRUSTED_SPREADS * self.spread, QUADRATIC_RANGE) if self.strayed else math.inf
        if self.frozen:
            self.designs.keep(self.theta, self.equation.information, 2 * self.spread, reach)
        else:
            self.designs.keep(self.theta, self._metric(), max(1, 2**0.5 * self.spread), reach)
        least = LEAST_ERRORS * self.error if self.frozen else spread
        return self.designs.add(self.equation, self.theta, rows, spread, least)

    def _flat_directions(self, table: Table, reference: Reference) -> Tensor:
        # Outside the region that was trained on, only fresh simulations can vouch for the score.
        joined = Table.join([table, *[reference.held_out] * bool(reference.excess(self.theta) <= 0)])
        tables, equation = [part.thinned(IDENTIFICATION_ROWS) for part in (table, joined)], self.equation
        return flat_directions(equation.network, self.theta, tables, self._metric(), equation.domain, self.size)

    def _solve_unfrozen(self, table: Table, flat: Tensor) -> None:
        old, sample = self.equation, Sample.of(self.equation.network, table.thinned(ROUGH_ROWS))
        centring = self.designs.regress(self.theta, self._metric(), self.spread)
        self.equation = calibrate(old.network, centring, self.theta, sample, flat, old.domain, self.size)
        self.theta = self._root()

    def _score_frozen(self, table: Table, wide: Table, flat: Tensor, tolerance: float) -> Sample:
        """Take scoring steps, freezing the score afresh for each, while they shrink and stay within the design."""
        centre, old, last = self.theta, self.equation, math.inf
        for step in range(MAX_SCORING_STEPS):
            trial = Sample.at(self.theta, old.network, table)
            centring = self.designs.regress_frozen(trial, old.information, wide, self.spread)
            equation = calibrate(old.network, centring, self.theta, trial, flat, old.domain, self.size)
            theta = _scoring_step(equation, self.encoded)
            length = float(quadratic_form(theta - self.theta, old.information)) ** 0.5
            if step > 0 and not length < last:
                break
            self.equation, self.theta, sample, last = equation, theta, trial, length
            if length < tolerance or self._distance(centre) > TRUSTED_SPREADS * self.spread:
                break
        return sample

    def _too_bent(self, table: Table) -> bool:
        return self.spread > LEAST_ERRORS * self.error and bend(self.equation.centring, table) > MAX_BEND * self.spread

    def _root(self) -> Tensor:
        start, metric = self.theta, self._metric()
        return self.equation.rough_root(self.encoded, start, lambda point: quadratic_form(point - start, metric) < 1)

    def _metric(self) -> Tensor:
        return local_metric(self.equation.information, self.equation.domain, self.theta)

    def _distance(self, point: Tensor) -> float:
        return float(quadratic_form(self.theta - point, self.equation.information)) ** 0.5


def _scoring_step(equation: Equation, encoded: Tensor) -> Tensor:
    """One step of Fisher scoring from the equation's origin, which needs the centring at that point alone."""
    origin = equation.origin
    score = equation.moments(origin[None], encoded[None]).mean[0]
    return scoring_step(origin, score, equation.information, equation.domain, len(encoded))
