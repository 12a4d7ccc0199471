"""Match and centre a fit's score again at other parameters, where the one at the root no longer holds."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch.fit.basis import Learned
from sbi_scorematch.fit.centre import refit
from sbi_scorematch.fit.copies import Copies
from sbi_scorematch.fit.equation import Equation
from sbi_scorematch.fit.frozen import FrozenScore
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.plan import Plan, design_spread
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.solve import Solution, equation_at
from sbi_scorematch.fit.sources import Simulated
from sbi_scorematch.fit.window import Window
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.simulator import MAX_PROBE_SIMULATIONS, Simulator
from sbi_scorematch.simulation.store import Store
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["Rematcher"]

SPREAD_SHARE = 0.6
WALL_DEVIATIONS = 2.0
KEPT_BATCHES = 3  # Of the last places. Their rows serve again if they are near.
LEAST_COPIES, COEFFICIENT_ROWS = 4, 300


class Rematcher:
    """Gives the equation at any coefficients, from simulations on a window like that of the nearest earlier place.

    Args:
        solution: The fit's.
        covariance: Of its estimate, `(k, k)`.
        simulator: Prepared for its data.
        rows: The simulations for each place, unless its design needs more.
        rng: The source of all randomness.
    """

    def __init__(
        self, solution: Solution, covariance: Tensor, simulator: Simulator, rows: int, rng: np.random.Generator
    ) -> None:
        data, score = solution.data, solution.equation.score
        basis = score.basis if isinstance(score, FrozenScore) else None
        self._patterns = patterns = Patterns.of(data, solution.equation.domain, basis.conditions if basis else None)
        self._data, self._simulator, self._rng, self._batches = data, simulator, rng, list[PatternTable]()
        self._rows = max(rows, LEAST_COPIES * len(patterns), COEFFICIENT_ROWS * (len(covariance) + 1))
        self._learned = Learned(basis.likelihood, None, basis.network) if basis else Learned()

        mapping, box = patterns.mapping, patterns.domain
        if basis is None:
            slopes = mapping.slopes(box.clamp(mapping.parameters(solution.theta)))
            variances = (
                patterns.shares @ (mapping.variances(covariance) * slopes.square()) / torch.bincount(mapping.owners)
            )
            first = design_spread(self._rows) ** 2 * len(data) * variances.diag()
        else:  # Fewer rows need a wider window.
            first = 1.5 * basis.mixing @ basis.mixing.T
        self._known = [self._window(solution.theta, first)]

    def __call__(self, coefficients: Tensor) -> Equation:
        """The equation that is centred at `coefficients` `(k,)`."""
        data, budget = self._data, self._rows + MAX_PROBE_SIMULATIONS
        nearest = min(self._known, key=lambda window: window.apart(coefficients))
        window = self._window(coefficients, nearest.covariance)
        window = window.sized(nearest.covariance * torch.outer(*[window.lengths / nearest.lengths] * 2))
        simulate = BudgetedSimulator(self._simulator, budget, Store(), self._rng, design=data.design)
        source = Simulated(simulate)
        self._batches = [*self._batches, source.extend(simulate.stored(), window, self._rows, SPREAD_SHARE)][
            -KEPT_BATCHES:
        ]
        problem = Problem(data, self._patterns, Plan(self._rows, 0), self._rng, source, torch.device("cpu"))
        table = functools.reduce(PatternTable.plus, self._batches)
        centring = refit(problem, table, window, self._learned, design_spread(self._rows), final=True)
        self._known.append(self._window(centring.step.window.coefficients, centring.step.window.covariance))
        equation = equation_at(problem, centring)[0]
        return equation.premultiplied(Copies.nearest(problem, centring.means, equation).calibration(equation))

    def _window(self, coefficients: Tensor, covariance: Tensor) -> Window:
        """Its chart is the plain logit, in which a window keeps its shape along a ridge, unless a bound is near."""
        room = (WALL_DEVIATIONS * covariance.diagonal().sqrt()).minimum(self._patterns.domain.scale)
        return Window.around(self._patterns, coefficients, room).sized(covariance)
