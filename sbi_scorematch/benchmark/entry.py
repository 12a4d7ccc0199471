"""One line of a benchmark: a method on a task."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from sbi_scorematch.benchmark.method import Method
from sbi_scorematch.benchmark.rivals import RIVALS, Rival
from sbi_scorematch.benchmark.scorematch import VARIANTS, default_budget
from sbi_scorematch.inputs.values import positive_integer
from sbi_scorematch.tasks import Task

__all__ = ["Entry", "method_names"]

# Names become file names, so they hold nothing that a file system or a table reads specially.
_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,99}")


def method_names() -> tuple[str, ...]:
    """Return the names of all methods, ours first."""
    return (*VARIANTS, *RIVALS)


@dataclass(frozen=True)
class Entry:
    """A method to run on the first `replicates` data sets of a task.

    Attributes:
        task: The model.
        method: The method's name.
        replicates: The number of data sets.
        num_simulations: The budget of one fit; by default, that of a default `fit` on this task.
        options: Keyword arguments of the method.
        trainings: For an amortised method, the number of trainings that the data sets take turns to use.
            Each data set is charged its training's whole time. By default each has a training of its own.
        label: Names the results, to keep runs of one method apart. By default it is the method's name.
    """

    task: Task
    method: str
    replicates: int
    num_simulations: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    trainings: int | None = None
    label: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.task, Task):
            raise TypeError(f"task must be a Task, not {type(self.task).__name__}. See `tasks.get_task`.")
        for name in "replicates", "num_simulations", "trainings":
            if name == "replicates" or getattr(self, name) is not None:
                object.__setattr__(self, name, positive_integer(name, getattr(self, name)))
        object.__setattr__(self, "label", self.label or self.method)
        for name in self.task.name, self.label:
            if not isinstance(name, str) or not _NAME.fullmatch(name):
                raise ValueError(f"{name!r} cannot name a file of results. Use letters, digits, _ and -.")

    @property
    def budget(self) -> int:
        """The most simulations that one fit may spend."""
        return default_budget(self.task) if self.num_simulations is None else self.num_simulations

    def build(self) -> Method:
        """Set the method up with its options."""
        factories = {**VARIANTS, **RIVALS}
        if self.method not in factories:
            raise ValueError(f"There is no method {self.method!r}. Choose from {', '.join(method_names())}.")
        try:
            method = factories[self.method](**self.options)
        except TypeError as error:
            raise TypeError(f"The options of {self.method} are wrong: {error}.") from error
        if self.trainings is not None and not (isinstance(method, Rival) and method.amortised):
            raise ValueError(f"{self.method} needs a fit for each data set. Leave out `trainings`.")
        return method

    def scaled(self, scale: float) -> Entry:
        """Multiply the budget and the number of data sets by `scale`, rounding up."""
        if not 0 < scale < math.inf:
            raise ValueError(f"scale must be a positive number, not {scale}.")
        replicates, budget = (max(math.ceil(round(scale * n, 6)), 1) for n in (self.replicates, self.budget))
        return replace(self, replicates=replicates, num_simulations=budget)
