"""Random effects: which rows share them, and how they enter the rows' parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sbi_scorematch._limits import check_limit
from sbi_scorematch.inputs.covariates import Covariates, plain_value
from sbi_scorematch.inputs.formulas import Formula
from sbi_scorematch.inputs.misreading import warn_of_spellings
from sbi_scorematch.inputs.random_terms import RandomTerm

__all__ = ["Effects"]

LEAST_GROUPS = 3


@dataclass(frozen=True)
class Effects:
    """Each of G groups has q normal effects. Effect a adds itself, times column a, to the predictor of its owner.

    Attributes:
        factor: The covariate that labels the groups.
        levels: Their labels.
        groups: The group `(rows,)` of each of the user's rows; -1 if none of its group's rows counts.
        columns: `(rows, q)`.
        owners: The numbers `(q,)` of the free parameters.
        blocks: Labels `(q,)`. Effects with the same one are correlated.
        terms: The names of the columns.
        aliases: Other names for some estimates of their spreads.
        formulas: Those of the columns, which a file does not hold.
    """

    factor: str
    levels: list[Any]
    groups: Tensor
    columns: Tensor
    owners: Tensor
    blocks: Tensor
    terms: list[str]
    aliases: dict[str, str]
    formulas: tuple[Formula, ...] = ()

    @classmethod
    def read(
        cls, random: Mapping[str, Sequence[RandomTerm]], free: Sequence[str], covariates: Covariates, kept: Tensor
    ) -> Effects | None:
        """Those of the `random` terms, by parameter, if there are any. Only the `kept` rows count."""
        pairs = [(name, term) for name in free for term in random.get(name, ())]
        if not (factors := list(dict.fromkeys(term.factor for _, term in pairs))):
            return None
        if len(factors) > 1:
            raise ValueError(
                f"The formulas group by {' and '.join(map(repr, factors))}, but only one grouping factor can have "
                "random effects. Give the others fixed effects, as C(...) does."
            )
        labels = _labels(covariates, factors[0])
        levels = list(pd.unique(labels[kept.numpy()]))
        warn_of_spellings(levels, factors[0])
        check_limit("groups", len(levels), f"The factor {factors[0]!r}")
        if len(levels) < LEAST_GROUPS:
            raise ValueError(
                f"{factors[0]!r} has only {len(levels)} groups, too few to show a spread. Use C({factors[0]}) instead."
            )
        formulas = tuple(Formula(name, term.text, covariates) for name, term in pairs)
        sizes = [len(formula.names) for formula in formulas]
        check_limit("random effects", sum(sizes), "The model")
        names = [(f.parameter, name.removeprefix(f"{f.parameter}_")) for f in formulas for name in f.names]
        if repeated := [pair for pair in names if names.count(pair) > 1]:
            raise ValueError(
                f"The formula of {repeated[0][0]!r} has the random effect {repeated[0][1]} twice. Each term in "
                "brackets has an intercept, unless it starts with 0 +."
            )
        matrices = [formula.matrix()[0] for formula in formulas]
        for formula, matrix in zip(formulas, matrices, strict=True):
            formula.require_rank(matrix[kept])
        joined = np.repeat([term.correlated for _, term in pairs], sizes)
        return cls(
            factors[0],
            levels,
            _numbers(levels, labels),
            torch.cat(matrices, 1),
            torch.tensor([free.index(owner) for owner, _ in names], device="cpu"),
            torch.from_numpy(np.where(joined, np.repeat(range(len(sizes)), sizes), -1 - np.arange(len(names)))),
            ["1" if term == "Intercept" else term for _, term in names],
            {},
            formulas,
        )

    @property
    def used(self) -> list[str]:
        """The covariates that they read."""
        return [self.factor, *(name for formula in self.formulas for name in formula.columns)]

    def shifts(self, values: Tensor, columns: Tensor, dim: int) -> Tensor:
        """What effects with these `values` `(..., N, q)` add `(..., N, d)` to rows with these `columns` `(N, q)`."""
        return values.new_zeros(*values.shape[:-1], dim).index_add_(-1, self.owners, values * columns)

    def of_new(self, new: Covariates) -> tuple[Tensor, Tensor]:
        """The groups `(N,)` and the columns `(N, q)` of `new` rows. Groups that the fit lacks are numbered from G on.

        Without the factor's column, each row is of a new group of its own.
        """
        if self.factor in new.frame.columns:
            labels = _labels(new, self.factor)
            groups = _numbers(list(dict.fromkeys([*self.levels, *labels])), labels)
        else:
            groups = len(self.levels) + torch.arange(len(new), device="cpu")
        return groups, torch.cat([formula.matrix(new)[0] for formula in self.formulas], 1)


def _labels(covariates: Covariates, factor: str) -> np.ndarray:
    if factor not in covariates.frame.columns:
        known = ", ".join(map(repr, covariates.frame.columns)) or "none: pass covariates="
        raise ValueError(f"The grouping factor {factor!r} is no covariate. The covariates are {known}.")
    covariates.select([factor]).require_complete()
    return np.array([plain_value(label) for label in covariates.frame[factor]], object)


def _numbers(levels: list[Any], labels: np.ndarray) -> Tensor:
    return torch.from_numpy(pd.Index(levels, dtype=object).get_indexer(labels).astype(np.int64))
