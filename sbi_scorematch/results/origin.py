"""What an estimate came from, which all questions that go beyond its numbers need."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from sbi_scorematch.fitting.solve import Solution
from sbi_scorematch.model.model import Model
from sbi_scorematch.model.simulators.simulator import Simulator
from sbi_scorematch.score.training import History

__all__ = ["Origin"]


@dataclass(frozen=True)
class Origin:
    """A transformed estimate has none.

    Attributes:
        solution: The solved equation.
        model: The parameters and the simulator.
        seed: For whatever simulates later.
        num_bootstrap: The number of replicates.
        histories: The training curves.
        other_roots: Coefficients `(k,)` that fit the data as well.
    """

    solution: Solution
    model: Model
    seed: int
    num_bootstrap: int
    histories: list[History]
    other_roots: list[Tensor]

    def simulator(self, purpose: str) -> Simulator:
        """The simulator, set to make observations like the data; or an error that names the `purpose`."""
        simulator = self.model.require_simulator(purpose)
        self.solution.data.prepare(simulator)
        return simulator
