"""Call a user's function that returns an observation and further quantities, as a simulator is called."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import inverse
from sbi_scorematch._signatures import passing_on
from sbi_scorematch.answers.record import Record
from sbi_scorematch.answers.replicates import simulate_rows
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.inputs.columns import Columns
from sbi_scorematch.inputs.covariates import Covariates
from sbi_scorematch.inputs.fields import read_fields
from sbi_scorematch.inputs.steps import StepCovariates, Steps
from sbi_scorematch.inputs.validity import report_invalid, valid_rows
from sbi_scorematch.likelihood.layout import Layout
from sbi_scorematch.model import Model
from sbi_scorematch.priors.constrained import OnFreeParameters, on_free_parameters
from sbi_scorematch.simulation.columns_read import columns_read, step_columns_read
from sbi_scorematch.simulation.resuming import differ_in_distribution
from sbi_scorematch.simulation.simulator import Simulator

__all__ = ["Joint", "with_sites"]

OBSERVATION = "the observation"
ENDLESS = np.finfo(float).max
TRIAL_ROWS = 32
COPIES, COPIES_SHARE = 50, 0.25  # Of the data set and of the budget at most, if only the score can check the function.
SHIFT = 0.5  # In standard errors: how far those copies may move the estimate, beyond
CHANCE = 5.0  # so many times their noise.
DIFFERS = (
    "The function's observations differ from the fitted simulator's. Let both run the same code, with the parameters "
    "in the same order, or fit this model."
)


def with_sites(model: Model, names: str | Sequence[str] | None) -> Callable[..., Any]:
    """A Pyro `model`'s simulator, which also returns the sites with these `names`."""
    function: Any = model.require_simulator("predict, with names of sites,").function if model.arrange else None
    function = function.function if isinstance(function, OnFreeParameters) else function
    if not hasattr(function, "with_sites"):
        raise TypeError(
            "predict takes a function that is called as the simulator is, and returns its observation and a dict of "
            f"quantities; got {names!r}. Only a model from from_pyro has sites to name."
        )
    return function.with_sites([names] if isinstance(names, str) else names)


@dataclass(frozen=True)
class _AsColumns:
    """The `function`, with one flat column for its observation, coded as the fit's `columns`, and for each quantity.

    A quantity's positions are its first axis, or the points of an `image`. It becomes one for each place of any others.
    """

    function: Callable[..., Any]
    columns: Columns
    image: tuple[int, ...]
    __signature__ = property(lambda self: passing_on(self.function))

    def __call__(self, theta: Any, **keywords: Any) -> dict[str, np.ndarray]:
        output = self.function(theta, **keywords)
        if not (isinstance(output, tuple) and len(output) == 2 and isinstance(output[1], Mapping) and output[1]):
            raise TypeError('The function must return an observation and a dict of quantities: x, {"state": states}.')
        batched = theta.ndim == 2
        fields = read_fields(output[0], "The function's observation", record=not batched)
        if not batched:
            fields = replace(fields, arrays=[array[None] for array in fields.arrays])
        # What follows the end of a series may be anything, and must not pass for a failed simulation.
        x = self.columns.including(fields).encode(fields, allow_awaited=True)
        columns = {OBSERVATION: x.reshape(len(x), -1).astype(float).clip(-ENDLESS, ENDLESS)}
        quantities = read_fields(output[1], "The quantities")
        for name, array in zip(quantities.names or (), quantities.arrays, strict=True):
            array = array if batched else array[None]
            if array.shape[:1] != x.shape[:1]:
                raise ValueError(f"{name!r} has shape {array.shape}. It needs one row for each of {len(x)} parameters.")
            if array.dtype != object:  # Otherwise the row would pass for a failed simulation.
                array = array.astype(float).clip(-ENDLESS, ENDLESS)
            if self.image and array.shape[1 : 1 + len(self.image)] == self.image:
                array = array.reshape(len(x), -1, *array.shape[1 + len(self.image) :])
            for index in np.ndindex(*array.shape[2:]):
                label = f"{name}[{','.join(map(str, index))}]" if np.prod(array.shape[2:]) > 1 else name
                if label in columns:
                    raise ValueError(f"The name {label!r} is taken. Give that quantity another.")
                columns[label] = array[(..., *index)].reshape(len(x), -1)
        return columns if batched else {name: column[0] for name, column in columns.items()}


class Joint:
    """Simulates observations like those of a `record` together with the quantities that `function` returns.

    Attributes:
        widths: The number of values of each quantity, by name.
        conditions: What the function reads of each observation's covariates: `(n, q)`, or by step `(n, T, q)`.
    """

    def __init__(self, record: Record, function: Callable[..., Any], budget: int, rng: np.random.Generator) -> None:
        model = record.model
        shape = tuple(record.data.x.shape[1:])
        image = Layout(shape, record.data.structure).grid or shape
        called = _AsColumns(on_free_parameters(function, model.constrained), model.known_columns or Columns(), image)
        workers = model.simulator.num_workers if model.simulator else 1
        self._record = record
        self._rng = rng
        self._simulator = Simulator(
            called, model.stand_in, num_workers=workers, exclude_invalid_x=model.excludes_invalid
        )
        self._simulator.prepare_for(record.data)
        self._simulator.nan_is_outcome = True
        if record.data.design and record.data.design.read and not self._simulator.takes_covariates:
            raise ValueError("The fitted simulator reads covariates. Give the function an argument of that name too.")
        self._simulator.probe(rng, self._covariates(torch.arange(len(record.data), device="cpu")[:TRIAL_ROWS]))
        columns = self._simulator.columns
        self.widths = dict(zip(columns.names or (), columns.widths, strict=True))
        if (width := self.widths.pop(OBSERVATION)) != record.data.x[0].numel():
            raise ValueError(
                f"The function's observation has {width:,} values, and the fit's have {record.data.x[0].numel():,}. "
                "Return first just what the fitted simulator does. Later steps belong among the quantities."
            )
        self.conditions = self._conditions_read()
        if model.simulator is None and self._moves_the_estimate(budget):
            raise ValueError(DIFFERS)

    @property
    def num_calls(self) -> int:
        """The simulations so far."""
        return self._simulator.num_calls

    def __call__(self, theta: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """Simulate the observations numbered `rows` `(N,)` at their free parameters `theta` `(N, d)`.

        Returns:
            The numbers of the valid simulations, their observations with the data's gaps, and their quantities
            `(N, W)`. A quantity of text becomes a flag for each of its labels.
        """
        data = self._record.data
        simulator = self._simulator
        kept: list[Tensor] = []
        theta = self._complete(theta)
        flat = simulator.run(theta, self._rng, lambda *chunk: kept.append(chunk[2]), covariates=self._covariates(rows))[
            1
        ]
        x, *parts = flat.transpose(1, -1).flatten(1).double().split(list(simulator.columns.widths), 1)
        numbers = torch.cat(kept)
        x = x.where(x.abs() != ENDLESS, torch.inf).reshape(-1, *data.x.shape[1:])
        gaps = self._gaps(rows[numbers])
        valid = valid_rows(x.masked_fill(gaps, 0.0), data.nan_is_outcome)
        if not valid.all():
            report_invalid(
                theta[numbers], valid, simulator.prior.names, simulator.exclude_invalid_x, data.nan_is_outcome
            )
        quantities: dict[str, Tensor] = {}
        for name, labels, values in zip(self.widths, simulator.columns.labels[1:], parts, strict=True):
            if (values[valid].abs() == ENDLESS).any():
                raise ValueError(f"{name!r} is infinite at times. Return NaN there, and a flag that says when.")
            flags = {f"{name}={label}": (values == code) + 0 * values for code, label in enumerate(labels)}
            quantities |= {key: own[valid] for key, own in (flags or {name: values}).items()}
        return numbers[valid], x.masked_fill(gaps, torch.nan)[valid], quantities

    def require_like_the_simulator(self, theta: Tensor, rows: Tensor, x: Tensor) -> None:
        """Refuse the function, which made `x` from these `theta` and `rows`, if any fitted simulator differs."""
        record = self._record
        if record.model.simulator is None:
            return
        design = record.data.design
        free = slice(None) if design is None else design.free
        simulator = record.simulator("predict")
        theta = self._complete(theta)
        fitted = simulate_rows(
            simulator, theta, lambda own: design and design.conditions(design.patterns[rows[own]]), self._rng, free
        )
        if differ_in_distribution(theta, fitted.double().masked_fill(self._gaps(rows), torch.nan), x):
            raise ValueError(DIFFERS)

    def _moves_the_estimate(self, budget: int) -> bool:
        """A loaded result may have no simulator. Its score still has mean zero under the fitted model alone."""
        record = self._record
        solution = record.solution
        design = record.data.design
        size = len(record.data)
        copies = min(max(int(COPIES_SHARE * budget) // size, 1), COPIES)
        theta = record.theta.expand(copies, -1)
        if design is None:
            theta = theta.repeat_interleave(size, 0)
        else:
            theta = design.domain.clamp(record.coordinates.draw_parameters(theta, self._rng))
            theta = theta[:, design.patterns].flatten(0, 1)
        x = self(theta, torch.arange(len(theta), device="cpu") % size)[1]
        if len(x) < len(theta) and design is not None:  # Some were invalid, so there are no whole copies to score.
            record.simulator("predict")
        terms = solution.equation.terms(record.theta, solution.equation.score.encode(x))
        shifts = inverse(solution.jacobian) @ terms.mean(0) / record.covariance.diagonal().sqrt()
        return bool((shifts.abs() > SHIFT + CHANCE * (size / len(x)) ** 0.5).any())

    def _complete(self, theta: Tensor) -> Tensor:
        design = self._record.data.design
        theta = theta if design is None else design.complete(theta)
        inside = self._simulator.prior.representable(theta)
        return inside if design is None else design.complete(inside[:, design.free])

    def _covariates(self, rows: Tensor) -> Any:
        """Those of the observations numbered `rows`. What is returned after a series' end stays as it is."""
        data = self._record.data
        if data.design is None or data.design.covariates is None:
            return None
        own = data.design.covariates.take(rows if data.sources is None else data.sources[rows])
        return replace(own, present=np.ones_like(own.present)) if isinstance(own, Steps) else own

    def _conditions_read(self) -> Tensor:
        """The function may read columns that the fitted simulator does not, and the network must be told those too."""
        record = self._record
        simulator = self._simulator
        data = record.data
        table = data.design and data.design.covariates
        patterns, theta = record.patterns
        if not (table and table.named and simulator.takes_covariates):
            own = Patterns.of(data, record.model.domain)
            return own.conditions[own.rows]
        rows, observations = data.distinct_rows()
        telling = observations[Covariates(table.table).only(rows).telling_rows()]
        first, second = torch.from_numpy(self._rng.integers(len(data), size=(2, max(len(telling), TRIAL_ROWS))))
        first[: len(telling)] = telling
        second[: len(telling)] = telling.roll(1)  # So every column differs in some row.
        trial = simulator, self._complete(theta[patterns.rows[first]]), self._covariates(first)
        if isinstance(table, StepCovariates):
            steps = data.with_steps(table.select(step_columns_read(*trial)).step_numbers()).steps
            return theta.new_empty(len(data), 0) if steps is None else steps
        table = table.select(columns_read(*trial, self._covariates(second))[0]).settled()
        table.require_complete()
        return table.numbers() if data.sources is None else table.numbers()[data.sources]

    def _gaps(self, rows: Tensor) -> Tensor:
        data = self._record.data
        if data.design is None or data.design.gaps is None:
            return torch.zeros((), dtype=torch.bool, device="cpu")
        return data.design.gaps[data.design.patterns[rows]]
