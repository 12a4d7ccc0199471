"""What the harness asks of a method."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from torch import Tensor

from sbi_scorematch.tasks import Task

__all__ = ["LEVEL", "Method", "Outcome", "Trial"]

LEVEL = 0.95


@dataclass(frozen=True)
class Trial:
    """The conditions of one fit.

    Attributes:
        task: The model. Only the exact MLE may look at its truth or its likelihood.
        simulator: The task's simulator, counted.
        budget: The most observations that may be simulated.
        seed: The seed of the fit, the same for every method.
        device: Where networks run.
    """

    task: Task
    simulator: Callable[[Tensor], Tensor]
    budget: int
    seed: int
    device: str


@dataclass(frozen=True)
class Outcome:
    """The result of one fit.

    Attributes:
        theta: The estimate of the task's parameters, a host tensor `(d,)`.
        converged: Whether the method says that its search succeeded.
        intervals: For each kind of interval, a function that gives the bounds `(k, 2)` of the task's
            reported quantities at `LEVEL`. Each is timed apart from the fit.
        details: Plain numbers and text to keep in the record.
    """

    theta: Tensor
    converged: bool
    intervals: Mapping[str, Callable[[], Tensor]]
    details: Mapping[str, Any] = field(default_factory=dict)


class Method(Protocol):
    """An estimator, set up for the harness."""

    def settings(self, task: Task) -> str:
        """Spell out all that determines the results, or raise `ValueError` if the task is unsuitable.

        This is called in each process before any timing, so it is the place for slow imports.
        """

    def fit(self, trial: Trial, x: Tensor) -> Outcome:
        """Estimate the parameters from observations x `(n, p)`."""
