"""The observed data, and how their rows depend on one another."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from sbi_scorematch._common import host, tapered
from sbi_scorematch.inputs.covariates import Covariates, Layout
from sbi_scorematch.inputs.design import Design
from sbi_scorematch.inputs.effects import Effects
from sbi_scorematch.inputs.steps import StepCovariates

__all__ = ["MAX_STEP_VALUES", "STRUCTURES", "Data", "Form", "check_structure"]

STRUCTURES = ("series", "set")
MAX_STEP_VALUES = 20
TAIL = 6.0  # In deviations. Beyond, a step's covariate grows as a logarithm.
SANDWICH_ROWS = 10  # For each parameter and one more. With fewer series or sets, their own variance is too noisy.


@dataclass(frozen=True)
class Data:
    """n observations. They are independent unless `groups` or `lags` say otherwise, and alike unless `design` does.

    Attributes:
        x: `(n, ...)`, on the CPU. A row with a weight is repeated.
        groups: Labels `0, 1, ...` of clusters of dependent rows, `(n,)`.
        lags: How many steps apart two rows, or two clusters, may still be dependent; None until it is chosen.
        structure: One of `STRUCTURES`, if the second axis of x runs over time or over exchangeable trials.
        design: Any covariates, formulas, fixed parameters and gaps.
        sources: With weights, the user's row `(n,)` that each observation repeats.
        num_rows: The number of the user's rows, if it may differ from n.
        nan_is_outcome: Whether the simulator may return NaN, as the data do.
        withheld: Whether the design has lost the rows that do not count, as it does in a file.
        steps: What the simulator reads at each step of each series, as standardised numbers `(n, T, c)`.
        labels: The index of the user's rows, if they had one.
    """

    x: Tensor
    groups: Tensor | None = None
    lags: int | None = 0
    structure: str | None = None
    design: Design | None = None
    sources: Tensor | None = None
    num_rows: int | None = None
    nan_is_outcome: bool = False
    withheld: bool = False
    steps: Tensor | None = None
    labels: pd.Index | None = None

    def __len__(self) -> int:
        return len(self.x)

    @property
    def dependent(self) -> bool:
        """Whether rows may depend on one another."""
        return self.groups is not None or self.lags != 0

    @property
    def effects(self) -> Effects | None:
        """Any random effects of the design."""
        return None if self.design is None else self.design.effects

    @cached_property
    def effect_groups(self) -> Tensor:
        """Each observation's group `(n, F)` in each of the F factors of the effects."""
        assert self.design is not None and self.effects is not None
        return self.effects.groups[self.design.examples[self.design.patterns]]

    @cached_property
    def units(self) -> Tensor:
        """The *unit* `(n,)` of each observation: the least set of them that has a likelihood of its own.

        It is the observation itself; its group, with random effects; or the whole data set, with several factors.
        """
        if self.effects is None:
            return torch.arange(len(self), device="cpu")
        first = self.effect_groups[:, 0]
        return first if len(self.effects.factors) == 1 else torch.zeros_like(first)

    @cached_property
    def num_units(self) -> int:
        """U."""
        return len(self) if self.effects is None else int(self.units.max()) + 1

    @property
    def num_clusters(self) -> int:
        """That of the clusters, or else of the units."""
        return self.num_units if self.groups is None else int(self.groups.max()) + 1

    def reading(self, read: list[Any], needed: list[Any]) -> Data:
        """These data, for a simulator that depends on the covariates `read`, and runs on those `needed`."""
        assert self.design is not None and self.design.covariates is not None
        covariates = self.design.covariates.select(read)
        covariates.require_complete()
        data = replace(self, design=replace(self.design, read=read, used=[*self.design.used, *needed]))
        if isinstance(covariates, StepCovariates):
            return data.with_steps(covariates.step_numbers())
        if self.structure == "series" and not covariates.named and covariates.table.shape[1:2] == self.x.shape[1:2]:
            return data.with_steps(host(covariates.table).reshape(len(covariates), self.x.shape[1], -1))
        return data

    def with_steps(self, numbers: Tensor) -> Data:
        """These data, for a simulator that reads `numbers` `(rows, T, c)` at the steps of the user's series."""
        numbers = numbers if self.sources is None else numbers[self.sources]
        centred = numbers - numbers.nanmean((0, 1))
        deviations = centred.square().nanmean((0, 1)).sqrt()
        varied = deviations > 1e-12 * numbers.abs().nanmean((0, 1))
        standard = (centred / deviations)[..., varied].nan_to_num(0.0)
        return replace(self, steps=tapered(standard, TAIL).float() if varied.any() else None)

    def users_row(self, observation: Tensor | int) -> int:
        """The row of the user's table that holds this `observation`."""
        return int(observation if self.sources is None else self.sources[observation])

    def distinct_rows(self) -> tuple[Tensor, Tensor]:
        """The numbers of the user's rows that count, and the first observation of each."""
        if self.sources is None:
            return torch.arange(len(self), device="cpu"), torch.arange(len(self), device="cpu")
        rows, counts = self.sources.unique_consecutive(return_counts=True)
        return rows, counts.cumsum(0) - counts

    def few(self, dim: int) -> bool:
        """Whether there are too few units to measure the variance of `dim` estimates, so the model must give it."""
        least = SANDWICH_ROWS * (dim + 1) if self.structure and not self.effects else dim
        return not self.dependent and self.num_units <= least

    def for_saving(self) -> Data:
        """Without the covariates that the fit did not use, and with nothing of the rows that it left out.

        Those keep their places, which a row that counts fills.
        """
        # Any other index may be a column of the user's, such as the patients' numbers.
        is_row_numbers = self.labels is not None and self.labels.name is None and self.labels.dtype.kind == "i"
        labels = self.labels if is_row_numbers else None
        design = self.design
        if design is None or design.covariates is None:
            return replace(self, labels=labels)
        counted = self.counted
        rows = torch.arange(len(counted), device="cpu").where(counted, design.examples[0])
        covariates = design.covariates.select(design.used)
        if not counted.all():
            covariates = covariates.only(rows)
            design = replace(design, kept_numbers=design.read_numbers)
        effects = design.effects
        if effects is not None:
            factors = [replace(factor, groups=factor.groups[rows]) for factor in effects.factors]
            effects = replace(effects, factors=factors, columns=effects.columns[rows])
        covariates = covariates.without_unused_levels(but=design.read)
        design = replace(design, rows=design.rows.take(rows), covariates=covariates, effects=effects)
        return replace(self, design=design, withheld=not counted.all(), labels=labels)

    @property
    def counted(self) -> Tensor:
        """Which of the user's rows `(rows,)` are among the observations."""
        if self.sources is None:
            return torch.ones(len(self), dtype=torch.bool, device="cpu")
        return torch.bincount(self.sources, minlength=self.num_rows or 0) > 0


@dataclass(frozen=True)
class Form:
    """How stored simulations are read.

    Attributes:
        structure: As for `Data`.
        covariates: The columns of any covariates that they were appended with.
        event_shape: The shape of one observation, if covariates follow its values in a table.
    """

    structure: str | None = None
    covariates: Layout | None = None
    event_shape: tuple[int, ...] | None = None

    def with_covariates(self, given: Any, rows: int, x: Tensor, has_plain_rows: bool) -> tuple[Form, Tensor | None]:
        """The form once `rows` simulations like `x` are appended with the `given` covariates, and those as numbers."""
        if self.covariates is not None if given is None else has_plain_rows:
            raise ValueError(
                "Simulations are appended all with covariates or all without. Use a new StructuredScoreInference."
            )
        if given is None:
            return self, None
        table = Covariates.read(given)
        if len(table) != rows:
            raise ValueError(f"covariates has {len(table):,} rows for {rows:,} simulations. Give one row for each.")
        table.require_complete()
        layout = self.covariates or table.layout()
        return Form(self.structure, layout, tuple(x.shape[1:])), table.numbers(layout)


def check_structure(structure: str | None, event_shape: tuple[int, ...]) -> None:
    """Refuse simulations whose shape does not suit `structure`."""
    if structure is not None and (event_shape[0] < 2 or math.prod(event_shape[1:]) > MAX_STEP_VALUES):
        part = "step" if structure == "series" else "trial"
        raise ValueError(
            f"One simulation has shape {event_shape}, but structure={structure!r} needs its {part}s along the first "
            f"axis: at least two, of at most {MAX_STEP_VALUES} values each. Return (batch, {part}s) or "
            f"(batch, {part}s, values)."
        )
