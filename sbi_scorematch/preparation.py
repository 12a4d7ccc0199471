"""What `fit` settles before it simulates in earnest: the data as the simulator sees them, and the budget."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import thinned
from sbi_scorematch._limits import check_limit
from sbi_scorematch.fit.config import FitConfig
from sbi_scorematch.fit.plan import check_budget
from sbi_scorematch.inputs.arguments import Arguments
from sbi_scorematch.inputs.arrays import as_pandas
from sbi_scorematch.inputs.covariates import Covariates
from sbi_scorematch.inputs.data import MAX_STEP_VALUES, Data, check_structure
from sbi_scorematch.inputs.steps import Steps
from sbi_scorematch.inputs.values import as_parameter
from sbi_scorematch.model import Model
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.columns_read import columns_read, step_columns_read

if TYPE_CHECKING:
    from sbi_scorematch.pyro.model import PyroModel

__all__ = ["choose_budget", "find_columns_read", "observations", "read_data", "read_inputs", "read_start"]

LEAST_COPIES, DEFAULT_COPIES = 4, 20  # Simulations for each pattern of a design.
LEAST_PER_COEFFICIENT = 500
MIXED_COPIES = 25, 80  # With random effects: the least and the usual for each row.
LEAST_MIXED = 20_000
MIXED_DIM = 4  # Their default budget is at least that of so many parameters.
PROBE_ROWS = 64
TRIAL_ROWS = 32


@dataclass(frozen=True)
class Inputs:
    """The arguments of `fit`, with what a Pyro model adds to them.

    Attributes:
        model: Reads `x`.
        x: The outcomes.
        covariates: The user's or the Pyro model's own, with the groups of its effects.
        formulas: Likewise.
        steps: What it reads at each step of a series, `(n, T, c)`.
        aliases: Its sites' names for the spreads of its effects.
        bounds: Of those spreads.
    """

    model: Model
    x: Any
    covariates: Any
    formulas: Mapping[str, str] | None
    steps: Tensor | None = None
    aliases: dict[str, str] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)


def read_inputs(
    model: Model, pyro: PyroModel | None, x_o: Any, covariates: Any, formulas: Mapping[str, str] | None, by: Any
) -> Inputs:
    """Let any `pyro` model arrange the data, and supply its own."""
    if pyro is None:
        return Inputs(model, x_o, covariates, formulas)
    if by is not None:
        raise ValueError("A Pyro model has its series in a plate, with NaN after their ends. Omit by=.")
    takes_covariates = model.require_simulator("fit").takes_covariates
    x, read = pyro.read(as_pandas(x_o), as_pandas(covariates) if takes_covariates else None)
    own = read if takes_covariates else None
    steps = pyro.step_numbers(own, len(x))
    model = replace(model, arrange=None)
    if not pyro.indexed:
        return Inputs(model, x, own if takes_covariates else covariates, formulas, steps)
    table, random, aliases, bounds = pyro.with_groups(x, own)
    return Inputs(model, x, table, {**random, **(formulas or {})}, steps, aliases, bounds)


def read_data(inputs: Inputs, arguments: Arguments, structure: str | None, rng: np.random.Generator) -> Data:
    """Check the data, probe the simulator, and match the two. All that can be refused before the probe is."""
    data = _likeliest_reading(inputs.model, inputs.x, arguments, structure, rng)
    if data.effects:
        data.effects.aliases.update(inputs.aliases)
        data.effects.bounds.update(inputs.bounds)
    return data


def _likeliest_reading(
    model: Model, x_o: Any, arguments: Arguments, structure: str | None, rng: np.random.Generator
) -> Data:
    """With covariates, the rows of a table may be whole series, or the steps of one."""
    first = observations(model, x_o, arguments, None)
    size, width = first.shape[:2]
    if structure != "series" or arguments.places is not None or (arguments.rows or 0) < 2:
        return _matched(model, x_o, first, arguments, structure, rng)

    def as_one_series() -> Data:
        own = arguments.as_one_series()
        return _matched(model, x_o, own.as_series(first, None), own, structure, rng)

    if sorted([size, width]) == [1, arguments.rows]:
        return as_one_series()
    try:
        return _matched(model, x_o, first, arguments, structure, rng)
    except Exception as error:
        # Only the simulator can tell many short series from one with several values at each step.
        if first.ndim == 2 and size == arguments.rows and width <= MAX_STEP_VALUES:
            try:
                return as_one_series()
            except Exception as other:
                error.add_note(f"That was for {size:,} series of {width} steps. For one of {size:,} steps: {other!r}")
        raise


def observations(
    model: Model, x_o: Any, arguments: Arguments, event_shape: tuple[int, ...] | None, *, await_labels: bool = False
) -> Tensor:
    """As `Model.observations`, also for series in a long table."""
    if arguments.places is None:
        return model.observations(x_o, event_shape, arguments.missing, await_labels=await_labels)
    step_shape = None if event_shape is None else event_shape[1:] or (1,)
    missing = "raise" if arguments.missing == "raise" else "outcome"  # Rows with gaps must keep their places.
    return arguments.as_series(model.observations(x_o, step_shape, missing, await_labels=await_labels), event_shape)


def _matched(
    model: Model, x_o: Any, first: Tensor, arguments: Arguments, structure: str | None, rng: np.random.Generator
) -> Data:
    simulator = model.require_simulator("fit")
    table = arguments.covariates if arguments.passed else None
    # Only the simulator can tell one observation of many values from many observations.
    first = first[None] if arguments.rows == 1 < len(first) else first
    arguments.check_rows(len(first))
    data = arguments.data(first, structure)

    simulator.prepare_for(data)
    simulator.probe(rng, table and table.take(thinned(_fullest_rows(table), PROBE_ROWS)))
    check_structure(structure, simulator.event_shape or ())
    x = observations(model, x_o, arguments, simulator.event_shape, await_labels=True)
    simulator.require_precision(x)
    if x.shape != first.shape or not x.to(first.dtype).allclose(first, 0, 0, equal_nan=True):
        arguments.check_rows(len(x))
        data = arguments.data(x, structure)
    return data


def read_start(start: Any, data: Data, model: Model) -> dict[int, float]:
    """The values that `start` gives to some of the estimates, by their numbers."""
    if start is None:
        return {}
    design = data.design
    names, box = (model.names, model.domain) if design is None else (design.names, design.coefficient_domain)
    values = as_parameter(start, names, "start")
    for j, value in values.items():
        if not box.lower[j] <= value <= box.upper[j]:
            raise ValueError(
                f"start has {names[j]} = {value:g}, outside the prior's support [{box.lower[j]:g}, {box.upper[j]:g}]. "
                "Widen the prior, or start within it."
            )
    return values


def find_columns_read(data: Data, simulate: BudgetedSimulator) -> Data:
    """Tell `data` which covariates the simulator reads. That takes at most about a quarter of the budget."""
    design = data.design
    if design is None or design.covariates is None or not design.passed:
        return data
    columns = list(design.covariates.frame.columns)
    if not design.covariates.named or len(columns) == 1:
        return data.reading(columns, columns)
    # The answer must not depend on the seed, nor use up its random numbers.
    rng = np.random.default_rng(0)
    rows = _fullest_rows(design.covariates)
    telling = rows[Covariates(design.covariates.table).only(rows).telling_rows()]
    count = min(max(simulate.remaining // (8 * len(columns)), 2), max(len(telling), TRIAL_ROWS))
    first, second = (rows[rng.integers(len(rows), size=count)] for _ in range(2))
    table = design.covariates.take(torch.cat([telling, first])[:count])
    theta = design.complete(simulate.prior.sample(count, rng))
    before = simulate.simulator.num_calls
    if isinstance(table, Steps):
        read = needed = step_columns_read(simulate.simulator, theta, table)
    else:
        read, needed = columns_read(simulate.simulator, theta, table, design.covariates.take(second))
    simulate.remaining = max(simulate.remaining - (simulate.simulator.num_calls - before), 0)
    return data.reading(read, needed)


def _fullest_rows(table: Covariates) -> Tensor:
    """The rows with the fewest gaps. Those are refused only once it is known which columns matter."""
    absent = table.gaps().to_numpy(bool)
    gaps = absent[:, absent.mean(0) < 0.5].sum(1)  # A column of occasional notes must not pick the rows.
    return torch.from_numpy(np.flatnonzero(gaps == gaps.min()))


def choose_budget(data: Data, dim: int, given: int | None, num_rounds: int, config: FitConfig) -> int:
    """The budget that was `given`, or else the default, if it suits these data of a simulator with `dim` parameters."""
    design = data.design
    values = data.x[0].numel()
    dim = dim if design is None else len(design.free)
    budget = given or config.budget(len(data), dim, values)
    if design is not None and design.effects:
        least = max(MIXED_COPIES[0] * len(data), LEAST_MIXED)
        wanted = config.budget(len(data), max(dim, MIXED_DIM), values)
        budget = given or max(wanted, MIXED_COPIES[1] * len(data), least)
        if budget < least:
            raise ValueError(
                f"num_simulations={budget:,} is too few for random effects, which need simulated copies of all "
                f"{len(data):,} rows. Use at least {least:,}."
            )
    elif design is not None and not design.uniform:
        count = len(design.names)
        if given is None:
            wanted = config.budget(len(data), count, values)
            budget = max(wanted, DEFAULT_COPIES * len(design), 4 * LEAST_PER_COEFFICIENT * count)
        if budget < (least := max(LEAST_COPIES * len(design), LEAST_PER_COEFFICIENT * count, 1000 * dim)):
            raise ValueError(
                f"num_simulations={budget:,} is too few for {count} coefficients and {len(design):,} distinct rows, "
                f"each of which needs simulations of its own. Use at least {least:,}."
            )
    check_budget(budget, dim, num_rounds)
    check_limit("simulations", budget, "The budget")
    check_limit("simulated values", budget * values, f"A budget of {budget:,}")
    return budget
