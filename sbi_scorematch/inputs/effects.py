"""Random effects: which rows share them, and how they enter the rows' parameters."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._limits import check_limit
from sbi_scorematch.inputs.covariates import Covariates, plain_value
from sbi_scorematch.inputs.formulas import Formula
from sbi_scorematch.inputs.misreading import warn_of_spellings
from sbi_scorematch.inputs.random_terms import RandomTerm

__all__ = ["Effects", "Factor", "check_labels"]

LEAST_GROUPS = 3


@dataclass(frozen=True)
class Factor:
    """A way to put rows into groups.

    Attributes:
        columns: The covariates whose labels together name a group.
        levels: Those labels, as a tuple for each of G groups.
        groups: The group `(rows,)` of each of the user's rows; -1 if none of its group's rows counts.
    """

    columns: tuple[str, ...]
    levels: list[tuple[Any, ...]]
    groups: Tensor

    @classmethod
    def read(cls, columns: tuple[str, ...], covariates: Covariates, kept: Tensor) -> Factor:
        """The groups that the `kept` rows have."""
        labels = _labels(covariates, columns)
        levels = list(dict.fromkeys(labels[row] for row in kept.tolist()))
        factor = cls(columns, levels, _numbers(levels, labels))
        for column, own in zip(columns, zip(*levels, strict=True), strict=True):
            check_labels(set(own), column)
        check_limit("groups", len(levels), f"The factor {factor.name!r}")
        if len(levels) < LEAST_GROUPS:
            raise ValueError(
                f"{factor.name!r} has only {len(levels)} groups, too few to show a spread. Use "
                f"{':'.join(f'C({column})' for column in columns)} instead."
            )
        return factor

    @property
    def name(self) -> str:
        """As lme4 writes it."""
        return ":".join(self.columns)

    @property
    def labels(self) -> list[Any]:
        """One for each group."""
        return [level[0] if len(level) == 1 else ":".join(map(str, level)) for level in self.levels]

    def of_new(self, new: Covariates) -> Tensor:
        """The groups `(N,)` of `new` rows. Those that the fit lacks are numbered from G on.

        Without the factor's columns, each row is of a new group of its own.
        """
        if not set(self.columns) <= set(new.frame.columns):
            return len(self.levels) + torch.arange(len(new), device="cpu")
        labels = _labels(new, self.columns)
        levels = list(dict.fromkeys([*self.levels, *labels]))
        for column, own in zip(self.columns, zip(*levels, strict=True), strict=True):
            _refuse_two_types(set(own), column)
        return _numbers(levels, labels)


@dataclass(frozen=True)
class Effects:
    """A row has q normal effects, which its groups share. Effect a adds itself, times column a, to a predictor.

    Attributes:
        factors: The F ways to group the rows.
        columns: `(rows, q)`.
        owners: The numbers `(q,)` of the free parameters that they act on.
        varies_by: The numbers `(q,)` of their factors.
        blocks: Labels `(q,)`. Effects with the same one are correlated.
        terms: The names of the columns.
        aliases: Other names for some estimates of their spreads and correlations.
        bounds: The least and the greatest value of some spreads, by their own names.
        formulas: Those of the columns, which a file does not hold.
    """

    factors: list[Factor]
    columns: Tensor
    owners: Tensor
    varies_by: Tensor
    blocks: Tensor
    terms: list[str]
    aliases: dict[str, str] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    formulas: tuple[Formula, ...] = ()

    @classmethod
    def read(
        cls, random: Mapping[str, Sequence[RandomTerm]], free: Sequence[str], covariates: Covariates, kept: Tensor
    ) -> Effects | None:
        """Those of the `random` terms, by parameter, if there are any. Only the `kept` rows count."""
        factors: dict[frozenset[str], Factor] = {}
        formulas = []
        matrices = []
        effects: dict[tuple[int, int, str], int] = {}  # The block of each owner, factor and term.
        for owner, parameter in enumerate(free):
            for term in random.get(parameter, ()):
                key = frozenset(term.factor)
                if key not in factors:
                    factors[key] = Factor.read(term.factor, covariates, kept)
                formulas.append(Formula(parameter, term.text, covariates))
                matrices.append(_matrix(formulas[-1], kept))
                first = len(effects)
                for name in formulas[-1].names:
                    name = name.removeprefix(f"{parameter}_")
                    effect = owner, list(factors).index(key), "1" if name == "Intercept" else name
                    if effect in effects:
                        raise ValueError(
                            f"The formula of {parameter!r} has the random effect {name} twice. Each term in brackets "
                            "has an intercept, unless it starts with 0 +."
                        )
                    effects[effect] = first if term.correlated else len(effects)
        if not effects:
            return None
        owners, varies_by, terms = zip(*effects, strict=True)
        found = cls(
            factors=list(factors.values()),
            columns=torch.cat(matrices, 1),
            owners=torch.tensor(owners, device="cpu"),
            varies_by=torch.tensor(varies_by, device="cpu"),
            blocks=torch.tensor(list(effects.values()), device="cpu"),
            terms=list(terms),
            formulas=tuple(formulas),
        )
        found._check_size()
        return found

    @property
    def used(self) -> list[str]:
        """The covariates that they read."""
        labels = [name for factor in self.factors for name in factor.columns]
        return labels + [name for formula in self.formulas for name in formula.columns]

    @cached_property
    def members(self) -> list[Tensor]:
        """For each factor, the numbers of its effects."""
        return [(self.varies_by == number).nonzero()[:, 0] for number in range(len(self.factors))]

    @cached_property
    def groups(self) -> Tensor:
        """Those `(rows, F)` of the user's rows."""
        return torch.stack([factor.groups for factor in self.factors], 1)

    def shifts(self, values: list[Tensor], groups: Tensor, columns: Tensor, dim: int) -> Tensor:
        """What effects add `(..., N, d)` to the predictors of rows with these `groups` `(N, F)` and `columns` `(N, q)`.

        `values` has a table `(..., G, q_f)` for each factor. A row of the group -1 gets nothing from it.
        """
        shifts = columns.new_zeros(*values[0].shape[:-2], len(columns), dim)
        for table, own, members in zip(values, groups.T, self.members, strict=True):
            shifts.index_add_(-1, self.owners[members], table[..., own, :] * columns[:, members] * (own >= 0)[:, None])
        return shifts

    def of_new(self, new: Covariates) -> tuple[Tensor, Tensor]:
        """The groups `(N, F)` and the columns `(N, q)` of `new` rows."""
        groups = torch.stack([factor.of_new(new) for factor in self.factors], 1)
        return groups, torch.cat([formula.matrix(new)[0] for formula in self.formulas], 1)

    def _check_size(self) -> None:
        for factor, members in zip(self.factors, self.members, strict=True):
            check_limit("random effects", len(members), f"The factor {factor.name!r}")
        if len(self.factors) > 1:
            sizes = [len(self.factors[number].levels) for number in self.varies_by.tolist()]
            largest = max(sizes[members[0]] * len(members) for members in self.members)
            check_limit("levels of several factors", sum(len(factor.levels) for factor in self.factors), "The model")
            check_limit("effects outside the largest factor", sum(sizes) - largest, "The model")


def check_labels(levels: Iterable[Any], name: str) -> None:
    """Refuse the distinct `levels` of a column if a number is there as text too, and query near spellings."""
    levels = list(levels)
    _refuse_two_types(levels, name)
    warn_of_spellings(levels, name)


def _refuse_two_types(levels: Iterable[Any], name: str) -> None:
    numbers = {level: level for level in map(plain_value, levels) if not isinstance(level, str)}
    for text in (level for level in levels if numbers and isinstance(level, str)):
        try:
            number = numbers[float(text)]
        except (ValueError, KeyError):
            continue
        raise ValueError(
            f"{name} has the label {number!r} as a number and {text!r} as text, which would be two groups. Give the "
            "column one type, as .astype(str) does."
        )


def _matrix(formula: Formula, kept: Tensor) -> Tensor:
    matrix, offsets = formula.matrix()
    if offsets.any():
        raise ValueError(
            f"A random term of {formula.parameter!r} has an offset, which cannot vary by group. Move it out of the "
            "brackets, or drop offset() to give that covariate a random slope."
        )
    formula.require_rank(matrix[kept])
    return matrix


def _labels(covariates: Covariates, columns: tuple[str, ...]) -> list[tuple[Any, ...]]:
    for column in columns:
        if column not in covariates.frame.columns:
            known = ", ".join(map(repr, covariates.frame.columns)) or "none: pass covariates="
            raise ValueError(f"The grouping factor {column!r} is no covariate. The covariates are {known}.")
    covariates.select(columns).require_complete()
    return list(zip(*(map(plain_value, covariates.frame[column]) for column in columns), strict=True))


def _numbers(levels: list[tuple[Any, ...]], labels: list[tuple[Any, ...]]) -> Tensor:
    places = {level: place for place, level in enumerate(levels)}
    return torch.from_numpy(np.array([places.get(label, -1) for label in labels], np.int64))
