"""What a fitted model says of each row: its parameters, and outcomes simulated from them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from sbi_scorematch._common import warn
from sbi_scorematch.answers.simulated import simulate_rows
from sbi_scorematch.fit.solve import Fitted
from sbi_scorematch.inputs.covariates import Covariates
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.inputs.formulas import parameter_map
from sbi_scorematch.simulation.simulator import Simulator

__all__ = ["UNEVALUATED", "covariate_column", "outcomes", "read_new", "row_parameters"]

UNEVALUATED = "A file's formulas are never evaluated. For new covariates, pass load the same formulas=."
_SAVED = "A saved result holds only those that its fit used."


def row_parameters(fitted: Fitted, new: Covariates | None, shifts: Tensor | float = 0.0) -> Tensor:
    """All the simulator's parameters `(rows, d)` for the user's rows, or for `new` ones.

    With `shifts` `(m, rows, d)` of the free parameters' predictors, they are `(m rows, d)`.
    """
    data, design = fitted.data, fitted.data.design
    if design is None:
        return fitted.coefficients.repeat((data.num_rows or len(data)) if new is None else len(new), 1)
    mapping = design.rows
    if new is not None:
        if not (design.plain.all() or design.formulas):
            raise ValueError(UNEVALUATED)
        mapping = parameter_map(design.formulas, design.free_names, mapping.links, len(new), new)
    predictors = mapping.predictors(fitted.coefficients) + mapping.offsets + shifts
    return design.complete(mapping.unlinked(predictors).flatten(0, -2))


def read_new(covariates: Any) -> Covariates | None:
    """Any new rows."""
    return None if covariates is None else Covariates.read(covariates, series_is_table=True)


def outcomes(
    fitted: Fitted, simulator: Simulator, covariates: Any, theta: Tensor, count: int, rng: np.random.Generator
) -> Tensor:
    """`count` simulations `(count, rows, ...)` without gaps, of the user's rows or of new `covariates`.

    `theta` has the rows' parameters, once or for each simulation.
    """
    data, design, table = fitted.data, fitted.data.design, None
    rows = len(theta) if (new := read_new(covariates)) is None else len(new)
    if design is not None:
        inside = design.complete(design.domain.clamp(theta[:, design.free]))
        if new is not None and (moved := round((inside != theta).any(1).double().mean().item() * rows)):
            warn(f"The parameters of {moved:,} new rows leave the prior. They are simulated at its bounds.")
        theta = inside
        if design.covariates and design.passed:
            table = design.covariates if new is None else design.covariates.like(covariates, design.read)
    x = simulate_rows(
        simulator,
        theta.repeat(count * rows // len(theta), 1),
        lambda numbers: None if table is None else table.take(numbers % rows),
        rng,
        slice(None) if design is None else design.free,
    )
    return x.reshape(count, rows, *data.x.shape[1:])


def covariate_column(data: Data, name: Any) -> pd.Series:
    """One covariate, with a value for each observation."""
    design, sources = data.design, data.sources
    if design is None or design.covariates is None:
        raise ValueError("This fit has no covariates. Use plot_qq.")
    frame = design.covariates.frame
    if name not in frame.columns:
        raise ValueError(f"{name!r} is no covariate. They are {', '.join(map(repr, frame.columns))}. {_SAVED}")
    return frame[name] if sources is None else frame[name].iloc[sources.numpy()]
