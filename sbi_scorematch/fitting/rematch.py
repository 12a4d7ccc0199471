"""Match and centre a fit's score again at other parameters, where the one at the root no longer holds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch.fitting.basis import Learned
from sbi_scorematch.fitting.centre import refit
from sbi_scorematch.fitting.equation import Equation
from sbi_scorematch.fitting.frozen import FrozenScore
from sbi_scorematch.fitting.patterns import Patterns
from sbi_scorematch.fitting.plan import Plan, design_spread
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.solve import Solution, equation_at
from sbi_scorematch.fitting.sources import Simulated
from sbi_scorematch.fitting.window import LEAST_ROOM, Window
from sbi_scorematch.model.budget import BudgetedSimulator
from sbi_scorematch.model.simulators.simulator import MAX_PROBE_SIMULATIONS, Simulator
from sbi_scorematch.model.store import Store
from sbi_scorematch.model.table import PatternTable

__all__ = ["Rematcher"]

SPREAD_SHARE = 0.6
WALL_ERRORS = 4.0
KEPT_BATCHES = 3  # Of the last places. Their rows serve again if they are near.
LEAST_COPIES, COEFFICIENT_ROWS = 4, 300


class Rematcher:
    """Simulates around any coefficients, on a window of the fit's own shape, and gives the equation there.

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
        self._learned = Learned(basis.surface, None, basis.network) if basis else Learned()

        mapping, box = patterns.mapping, patterns.domain
        slopes = mapping.slopes(box.clamp(mapping.parameters(solution.theta)))
        variances = patterns.shares @ (mapping.variances(covariance) * slopes.square())
        self._room = (WALL_ERRORS * variances.sqrt()).minimum(LEAST_ROOM * box.scale)
        window = Window.around(patterns, solution.theta, self._room)
        if basis is None:
            spread = design_spread(self._rows) ** 2 * len(data)
            window = window.sized(spread * (variances / torch.bincount(mapping.owners)).diag())
        else:  # Fewer rows need a wider window.
            window = window.sized(1.5 * basis.mixing @ basis.mixing.T)
        self._shape = window.covariance / torch.outer(window.lengths, window.lengths)

    def __call__(self, coefficients: Tensor) -> Equation:
        """The equation that is centred at `coefficients` `(k,)`."""
        data, budget = self._data, self._rows + MAX_PROBE_SIMULATIONS
        simulate = BudgetedSimulator(self._simulator, budget, Store(), self._rng, design=data.design)
        window, source = Window.around(self._patterns, coefficients, self._room), Simulated(simulate)
        window = replace(window, covariance=self._shape * torch.outer(window.lengths, window.lengths))
        self._batches = [*self._batches, source.extend(simulate.stored(), window, self._rows, SPREAD_SHARE)][
            -KEPT_BATCHES:
        ]
        table = simulate.stored()
        for batch in self._batches:
            table = table.plus(batch)
        problem = Problem(data, self._patterns, Plan(self._rows, 0), self._rng, source, torch.device("cpu"))
        centring = refit(problem, table, window, self._learned, design_spread(self._rows), final=True)
        return equation_at(problem, centring)[0]
