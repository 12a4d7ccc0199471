"""What a fitted model says of each row: its parameters, and outcomes simulated from them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sbi_scorematch._common import warn
from sbi_scorematch._limits import check_limit
from sbi_scorematch.answers.record import Record
from sbi_scorematch.answers.replicates import simulate_rows
from sbi_scorematch.inputs.covariates import Covariates
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.inputs.fields import row_labels
from sbi_scorematch.inputs.formulas import parameter_map
from sbi_scorematch.inputs.steps import StepCovariates
from sbi_scorematch.priors.constrained import reported_names, with_reported

__all__ = ["covariate_column", "effects_table", "outcomes", "parameter_table"]

_UNEVALUATED = "A file's formulas are never evaluated. For new covariates, pass load the same formulas=."
_SAVED = "A saved result holds only those that its fit used."


def parameter_table(record: Record, covariates: Any) -> pd.DataFrame:
    """The simulator's parameters for the user's rows, or for those of new `covariates`."""
    new = _read(record, covariates)
    theta = _row_parameters(record, new, 1, None)[0]
    if covariates is None and record.data.withheld:
        theta[~record.data.counted] = torch.nan
    names = list(record.model.names)
    values = with_reported(theta, names, record.model.constrained)
    index = record.data.labels
    if new is not None:
        index = None if isinstance(new, StepCovariates) else row_labels(covariates, "covariates")
    return pd.DataFrame(values.numpy(), index, reported_names(names, record.model.constrained))


def outcomes(record: Record, covariates: Any, count: int, rng: np.random.Generator) -> Tensor | np.ndarray:
    """`count` simulations `(count, rows, ...)` without gaps, of the user's rows or of new `covariates`."""
    simulator = record.simulator("simulate")
    data = record.data
    design = data.design
    new = _read(record, covariates)
    check_limit("simulated values", count * len(new or data) * data.x[0].numel(), "num_datasets")
    theta = _row_parameters(record, new, count, rng)
    rows = theta.shape[1]
    theta = theta.flatten(0, 1)
    table = None
    if design is not None:
        inside = design.complete(design.domain.clamp(theta[:, design.free]))
        if new is not None and (moved := round((inside != theta).any(1).double().mean().item() * rows)):
            warn(f"The parameters of {moved:,} new rows leave the prior. They are simulated at its bounds.")
        theta = inside
        if design.covariates and design.passed:
            table = design.covariates if new is None else design.covariates.like(covariates, design.read)
    free = slice(None) if design is None else design.free
    x = simulate_rows(
        simulator, theta, lambda numbers: None if table is None else table.take(numbers % rows), rng, free
    )
    x = x.unflatten(0, (count, rows))
    if isinstance(table, StepCovariates):
        x[:, table.places < 0] = torch.nan
    if new is None and data.withheld:
        x[:, ~data.counted] = torch.nan
    return simulator.columns.decode(x.numpy()) if any(simulator.columns.labels) else x


def effects_table(record: Record, factor: str | None) -> pd.DataFrame:
    """The effects of each group of a `factor`, each followed by its standard error."""
    design = record.data.design
    effects = record.data.effects
    if design is None or effects is None:
        raise ValueError('This fit has no random effects. Add them to a formula, as in "x + (1 | subject)".')
    names = [own.name for own in effects.factors]
    if factor not in names and (factor is not None or len(names) > 1):
        raise ValueError(f"Name one of the grouping factors, {', '.join(map(repr, names))}; got {factor!r}.")
    number = names.index(factor or names[0])
    columns = {}
    for a, (means, errors) in zip(
        effects.members[number].tolist(), record.effects[number].permute(2, 0, 1), strict=True
    ):
        name = f"{design.free_names[effects.owners[a]]}_{effects.terms[a]}"
        columns[name] = means.numpy()
        columns[f"{name}_std_error"] = errors.numpy()
    return pd.DataFrame(columns, pd.Index(effects.factors[number].labels, name=names[number]))


def _read(record: Record, covariates: Any) -> Covariates | None:
    """New `covariates`, by step if the fit's were."""
    if covariates is None:
        return None
    new = Covariates.read(covariates, series_is_table=True)
    if not len(new):
        raise ValueError("The new covariates have no rows. Give one for each row that you want.")
    fitted = record.data.design and record.data.design.covariates
    return fitted.of_new(new) if isinstance(fitted, StepCovariates) else new


def _row_parameters(record: Record, new: Covariates | None, count: int, rng: np.random.Generator | None) -> Tensor:
    """All the simulator's parameters `(count, rows, d)` for the user's rows, or for `new` ones.

    A known group has its estimated effects. A new one has none, or draws them from any `rng`.
    """
    data = record.data
    design = data.design
    effects = data.effects
    if design is None:
        return record.theta.repeat(count, len(data.counted if new is None else new), 1)
    mapping = design.rows
    if new is not None:
        if not (design.plain.all() or design.formulas):
            raise ValueError(_UNEVALUATED)
        mapping = parameter_map(design.formulas, design.free_names, mapping.links, len(new), new)
    predictors = (mapping.predictors(record.theta[record.coordinates.fixed]) + mapping.offsets).repeat(count, 1, 1)
    if effects is not None:
        groups, columns = (effects.groups, effects.columns) if new is None else effects.of_new(new)
        if (groups < 0).any() and design.covariates:  # A group of which no row counts is a new one.
            groups = torch.stack([factor.of_new(design.covariates) for factor in effects.factors], 1)
        counts = [
            max(int(own.max()) + 1, len(factor.levels)) for own, factor in zip(groups.T, effects.factors, strict=True)
        ]
        theta = record.theta.expand(count, -1) if rng else 0 * record.theta[None]
        values = record.coordinates.draw_effects(theta, counts, rng or np.random.default_rng(0))
        for table, known in zip(values, record.effects, strict=True):
            table[:, : known.shape[1]] = known[0]
        predictors += effects.shifts(values, groups, columns, len(design.free))
    return design.complete(mapping.unlinked(predictors).flatten(0, 1)).unflatten(0, (count, -1))


def covariate_column(data: Data, name: Any) -> pd.Series:
    """One covariate, with a value for each observation."""
    design = data.design
    sources = data.sources
    if design is None or design.covariates is None:
        raise ValueError("This fit has no covariates. Use plot_qq.")
    frame = design.covariates.frame
    if isinstance(design.covariates, StepCovariates) and name in frame.columns:
        design.covariates.require_constant([name])
    if name not in frame.columns:
        raise ValueError(f"{name!r} is no covariate. They are {', '.join(map(repr, frame.columns))}. {_SAVED}")
    return frame[name] if sources is None else frame[name].iloc[sources.numpy()]
