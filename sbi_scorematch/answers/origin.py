"""What an estimate came from, which all questions that go beyond its numbers need."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from sbi_scorematch.fit.solve import Fitted, Solution
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.model import Model
from sbi_scorematch.score_network.training import History
from sbi_scorematch.simulation.simulator import Simulator

__all__ = ["Origin", "Provenance"]


@dataclass(frozen=True)
class Provenance(ABC):
    """What every kind of fit leaves. A transformed estimate has none.

    Attributes:
        model: The parameters and the simulator.
        seed: For whatever simulates later.
        histories: The training curves.
    """

    model: Model
    seed: int
    histories: list[History]

    @property
    @abstractmethod
    def data(self) -> Data:
        """The observations."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of free estimates."""

    @property
    @abstractmethod
    def fitted(self) -> Fitted:
        """The model of each row at the estimate."""

    @abstractmethod
    def with_data(self, data: Data) -> Self:
        """The same, with another description of the same `data`."""

    def simulator(self, purpose: str) -> Simulator:
        """The simulator, set to make observations like the data; or an error that names the `purpose`."""
        simulator = self.model.require_simulator(purpose)
        simulator.prepare_for(self.data)
        return simulator


@dataclass(frozen=True)
class Origin(Provenance):
    """That of a fit without random effects.

    Attributes:
        solution: The solved equation.
        num_bootstrap: The number of replicates.
        other_roots: Coefficients `(k,)` that fit the data as well.
    """

    solution: Solution
    num_bootstrap: int
    other_roots: list[Tensor]

    @property
    def data(self) -> Data:
        """The observations."""
        return self.solution.data

    @property
    def dim(self) -> int:
        """The number of free estimates."""
        return len(self.solution.theta)

    @property
    def fitted(self) -> Fitted:
        """The model of each row at the estimate."""
        return self.solution.fitted

    def with_data(self, data: Data) -> Self:
        """The same, with another description of the same `data`."""
        return replace(self, solution=replace(self.solution, data=data))
