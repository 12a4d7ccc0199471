"""Match and centre a fit's score again at other estimates, where the one at the root no longer holds."""

from __future__ import annotations

import functools
import math

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import quadratic_form
from sbi_scorematch.fit.basis import Learned
from sbi_scorematch.fit.centre import refit
from sbi_scorematch.fit.copies import Copies
from sbi_scorematch.fit.equation import CLEAR_T, Equation, Parabola, Solution
from sbi_scorematch.fit.frozen import FrozenScore
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.plan import Plan, design_spread
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.solve import equation_at
from sbi_scorematch.fit.sources import Simulated
from sbi_scorematch.fit.window import Window
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.simulator import MAX_PROBE_SIMULATIONS, Simulator
from sbi_scorematch.simulation.store import Store
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["Rematcher"]

SPREAD_SHARE = 0.6
PADDING = 2.0  # In a window's deviations.
KEPT_BATCHES = 3  # Of the last places. Their rows serve again,
NEAR = 0.4  # if at most so far `apart`. Further ones would lie to one side of each pattern, and bias its slope.
LEAST_COPIES = 4
COEFFICIENT_ROWS = 150
LEAST_SHARE = 4  # A place gets at most one in so many of the simulations that are left, in case more places follow.
NODES = (3, 8)  # Of the integral along a path: the least and the most.


class Rematcher:
    """Gives the score at any estimates, from simulations on a window like that of the nearest earlier place.

    Args:
        solution: The fit's.
        simulator: Prepared for its data.
        budget: The simulations for all places. Each gets at least what its design needs.
        places: About how many there will be.
        rng: The source of all randomness.

    Attributes:
        faint: The places so far at which some direction's slope did not stand out from the noise.
    """

    def __init__(
        self, solution: Solution, simulator: Simulator, budget: int, places: int, rng: np.random.Generator
    ) -> None:
        data = solution.data
        score = solution.equation.score
        basis = score.basis if isinstance(score, FrozenScore) else None
        self._solution = solution
        self._simulator = simulator
        self._rng = rng
        self._remaining = budget
        self._places = places
        self._patterns = Patterns.of(data, solution.equation.domain, basis.conditions if basis else None)
        self._learned = Learned(likelihood=basis.likelihood, network=basis.network) if basis else Learned()
        self.faint: list[Tensor] = []
        self._batches: list[tuple[Tensor, PatternTable]] = []
        self.at_root = solution.equation.parabola(solution.theta, solution.encoded())

        if basis is None:
            mapping = self._patterns.mapping
            box = self._patterns.domain
            slopes = mapping.slopes(box.clamp(mapping.parameters(solution.theta)))
            variances = mapping.variances(solution.model_covariance()) * slopes.square()
            variances = self._patterns.shares @ variances / torch.bincount(mapping.owners)
            first = design_spread(budget / places) ** 2 * len(data) * variances.diag()
        else:  # Fewer rows need a wider window.
            first = 1.5 * basis.mixing @ basis.mixing.T
        self._known = [self._window(solution.theta, first)]

    def equation_at(self, theta: Tensor, rows: int) -> Equation:
        """The equation that is centred at `theta` `(k,)`, on so many new `rows`."""
        data = self._solution.data
        rows = max(rows, LEAST_COPIES * len(self._patterns), COEFFICIENT_ROWS * (len(theta) + 1))
        self._remaining -= rows
        nearest = min(self._known, key=lambda window: window.apart(theta))
        window = self._window(theta, nearest.covariance)
        ratios = window.lengths / nearest.lengths
        window = window.sized(nearest.covariance * ratios.outer(ratios))
        budget = rows + MAX_PROBE_SIMULATIONS
        simulate = BudgetedSimulator(self._simulator, budget, Store(), self._rng, design=data.design)
        source = Simulated(simulate)
        fresh = source.extend(simulate.stored(), window, rows, SPREAD_SHARE)
        near = [batch for place, batch in self._batches if window.apart(place) < NEAR]
        self._batches = [*self._batches, (theta, fresh)][1 - KEPT_BATCHES :]

        problem = Problem(data, self._patterns, Plan(rows, 0), self._rng, source, torch.device("cpu"))
        table = functools.reduce(PatternTable.plus, [*near, fresh])
        centring = refit(problem, table, window, self._learned, design_spread(rows), final=True)
        self._known.append(self._window(centring.step.window.coefficients, centring.step.window.covariance))
        equation, matched = equation_at(problem, centring)
        if matched.statistics.min() < CLEAR_T:
            self.faint.append(theta)
        return equation.premultiplied(Copies.nearest(problem, centring.means, equation).calibration(equation))

    def at(self, theta: Tensor) -> Parabola:
        """The likelihood near `theta` `(k,)`."""
        equation = self.equation_at(theta, self._remaining // max(self._places, LEAST_SHARE))
        self._places -= 1
        return equation.parabola(theta, equation.score.encode(self._solution.data.x))

    def log_ratio(self, theta: Tensor) -> tuple[Tensor, float]:
        """Each observation's log-likelihood `(n,)` at `theta` less that at the root, and the variance of their sum.

        It is the integral of the score along the line between them, by Gauss and Legendre's rule.
        """
        root = self._solution.theta
        x = self._solution.data.x
        move = theta - root
        length = float(quadratic_form(move, self.at_root.information)) ** 0.5
        count = min(NODES[0] + math.floor(length / 3), NODES[1])
        rows = self._remaining // count
        terms = root.new_zeros(len(x))
        variance = 0.0
        for node, weight in zip(*np.polynomial.legendre.leggauss(count), strict=True):
            place = root + (node + 1) / 2 * move
            equation = self.equation_at(place, rows)
            terms += weight / 2 * equation.terms(place, equation.score.encode(x)) @ move
            noise = equation.simulation_variance(root)  # Taken there, it includes the error of the slope.
            variance += (len(x) * weight / 2) ** 2 * float(quadratic_form(move, noise))
        # Neighbouring places share rows, so their errors do not cancel as independent ones would.
        return terms, min(count, KEPT_BATCHES) * variance

    def _window(self, theta: Tensor, covariance: Tensor) -> Window:
        """Its transform is the plain logit, in which a window keeps its shape along a ridge, unless a bound is near."""
        padding = (PADDING * covariance.diagonal().sqrt()).minimum(self._patterns.domain.scale)
        return Window.around(self._patterns, theta, padding).sized(covariance)
