"""What a fitted model says of each row: its parameters, and outcomes simulated from them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from sbi_scorematch._common import warn
from sbi_scorematch._limits import check_limit
from sbi_scorematch.fitting.solve import Solution
from sbi_scorematch.model.simulators.simulator import Simulator
from sbi_scorematch.model.tables.covariates import Covariates
from sbi_scorematch.model.tables.formulas import parameter_map
from sbi_scorematch.uncertainty.simulated import simulate_rows

__all__ = ["covariate_column", "outcomes", "row_parameters"]

_SAVED = "A saved result holds only those that its fit used."


def row_parameters(solution: Solution, covariates: Any) -> Tensor:
    """All the simulator's parameters `(rows, d)` for the user's rows, or for new `covariates`."""
    data, design = solution.data, solution.data.design
    new = None if covariates is None else Covariates.read(covariates, series_is_table=True)
    if design is None:
        return solution.theta.repeat((data.num_rows or len(data)) if new is None else len(new), 1)
    mapping = design.rows
    if new is not None:
        if not (design.plain.all() or design.formulas):
            raise ValueError("A file's formulas are never evaluated. For new covariates, pass load the same formulas=.")
        mapping = parameter_map(design.formulas, design.free_names, mapping.links, len(new), new)
    return design.complete(mapping.parameters(solution.theta))


def outcomes(solution: Solution, simulator: Simulator, covariates: Any, count: int, rng: np.random.Generator) -> Tensor:
    """`count` simulations `(count, rows, ...)` of each of the user's rows, or of new `covariates`, without gaps."""
    theta, design, table = row_parameters(solution, covariates), solution.data.design, None
    check_limit("simulated values", count * len(theta) * solution.data.x[0].numel(), "num_datasets")
    if design is not None:
        inside = design.complete(design.domain.clamp(theta[:, design.free]))
        if covariates is not None and (moved := int((inside != theta).any(1).sum())):
            warn(f"The parameters of {moved:,} new rows leave the prior. They are simulated at its bounds.")
        theta = inside
        if design.covariates and design.passed:
            table = design.covariates if covariates is None else design.covariates.like(covariates, design.read)
    x = simulate_rows(
        simulator,
        theta.repeat(count, 1),
        lambda rows: None if table is None else table.take(rows % len(theta)),
        rng,
        slice(None) if design is None else design.free,
    )
    return x.reshape(count, len(theta), *solution.data.x.shape[1:])


def covariate_column(solution: Solution, name: Any) -> pd.Series:
    """One covariate, with a value for each observation."""
    design, sources = solution.data.design, solution.data.sources
    if design is None or design.covariates is None:
        raise ValueError("This fit has no covariates. Use plot_qq.")
    frame = design.covariates.frame
    if name not in frame.columns:
        raise ValueError(f"{name!r} is no covariate. They are {', '.join(map(repr, frame.columns))}. {_SAVED}")
    return frame[name] if sources is None else frame[name].iloc[sources.numpy()]
