"""Check the arguments that describe a data set, and join them into `Data`."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sbi_scorematch._checks import check_choice, check_count
from sbi_scorematch._common import warn
from sbi_scorematch._limits import check_limit
from sbi_scorematch.inputs.arrays import as_column, as_real_array
from sbi_scorematch.inputs.coefficients import LINKS, ParameterMap
from sbi_scorematch.inputs.covariates import Covariates
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.inputs.design import Design
from sbi_scorematch.inputs.effects import Effects, check_labels
from sbi_scorematch.inputs.fields import row_labels, shared_labels
from sbi_scorematch.inputs.formulas import Formula, parameter_map
from sbi_scorematch.inputs.random_terms import split_formula
from sbi_scorematch.inputs.steps import StepCovariates, first_of_each, series_places
from sbi_scorematch.priors.domain import Domain

__all__ = ["Arguments", "with_formulas"]

MISSING = ("raise", "ignore", "outcome")


class Arguments:
    """The keywords that `fit` and `estimate` share, for a model with these parameter `names` and this `support`.

    `passed` says whether its simulations depend on the covariates themselves.
    """

    def __init__(
        self,
        names: tuple[str, ...],
        support: Domain,
        passed: bool,
        *,
        x_o: Any,
        covariates: Any,
        formulas: Mapping[str, str] | None,
        links: Mapping[str, str] | None,
        fixed: Mapping[str, float] | None,
        weights: Any,
        clusters: Any,
        lags: int | str | None,
        missing: str,
        by: Any = None,
    ) -> None:
        check_choice("missing", missing, MISSING)
        if isinstance(lags, str):
            check_choice("lags, if it is no number,", lags, ["auto"])
        else:
            check_count("lags", lags, least=0, optional=True)
        self.names = names
        self.support = support
        self.missing = missing
        self.lags = None if isinstance(lags, str) else int(lags or 0)
        self.texts = _by_name("formulas", formulas, names)
        self.links = _by_name("links", links, names)
        self.fixed = _by_name("fixed", fixed, names)
        parts = {name: split_formula(name, text) for name, text in self.texts.items()}
        self.texts = {name: text for name, (text, _) in parts.items()}
        self.random = {name: terms for name, (_, terms) in parts.items() if terms}
        if self.random and (clusters is not None or self.lags != 0):
            raise ValueError("Random effects take the groups to be independent. Omit clusters= and lags=.")
        self._check_parameters()
        self.covariates = None if covariates is None else Covariates.read(covariates, series_is_table=bool(self.texts))
        self.passed = passed and covariates is not None
        by_names = self._series_columns(by)
        names_a_column = bool(by_names) or isinstance(weights, str) or isinstance(clusters, str)
        if covariates is not None and not (passed or self.texts or names_a_column):
            raise ValueError(
                "Nothing uses the covariates. Say which parameters they act on with formulas=, or give the simulator "
                "an argument named covariates."
            )
        given = {"x_o": x_o, "covariates": covariates, "weights": weights, "clusters": clusters, "by": by}
        self._labels = {name: row_labels(values, name) for name, values in given.items()}
        self.weights = self._column("weights", weights)
        self.clusters = self._column("clusters", clusters)
        if self.clusters is not None:
            check_labels(pd.unique(self.clusters), "clusters")
        self.places: np.ndarray | None = None
        if by is not None:
            own = self.covariates.select(by_names) if self.covariates and by_names else None
            labels = own or Covariates(pd.DataFrame({"by": self._column("by", by)}))
            for _, column in labels.frame.items():
                check_labels(pd.unique(column.dropna()), "by")
            self._divide(series_places(labels), by_names)

    def as_one_series(self) -> Arguments:
        """The same, with a row for each step of a single series."""
        arguments = copy.copy(self)
        arguments._divide(np.arange(self.rows or 0)[None], ())
        return arguments

    def as_series(self, x: Tensor, event_shape: tuple[int, ...] | None) -> Tensor:
        """The rows `x` of a long table as series `(n, T, ...)`, as long as any `event_shape`, padded with NaN."""
        assert self.places is not None
        rows = int(self.places.max()) + 1
        x = x[0] if len(x) == 1 and x.shape[1] == rows else x
        if len(x) != rows:
            raise ValueError(
                f"x_o has {len(x):,} rows, but by= and covariates have {rows:,}. Give one row for each step."
            )
        longest = self.places.shape[1]
        length = longest if event_shape is None else event_shape[0]
        if length < longest or (self.passed and length > longest):
            raise ValueError(
                f"The simulator returns {length:,} steps, but the longest series has {longest:,}. Return that many, "
                "as (batch, steps) or (batch, steps, values). Each of its covariates is (batch, steps)."
            )
        places = torch.from_numpy(np.pad(self.places, [(0, 0), (0, length - longest)], constant_values=-1))
        series = x[places]
        series[places < 0] = torch.nan
        return series if event_shape is None else series.reshape(-1, *event_shape)

    @property
    def rows(self) -> int | None:
        """The number of rows that the per-row arguments have, if any is given."""
        return next(
            (len(values) for values in (self.covariates, self.weights, self.clusters) if values is not None), None
        )

    def check_rows(self, rows: int, unit: str = "observations") -> None:
        """Refuse per-row arguments that do not match the `rows` of the data, by number or by index."""
        for name, values in {"covariates": self.covariates, "weights": self.weights, "clusters": self.clusters}.items():
            if values is not None and len(values) != rows:
                raise ValueError(
                    f"{name} has {len(values):,} rows, but x_o has {rows:,} {unit}. Give one row for each. A whole "
                    "series or set is one observation, unless by= tells the series of a long table apart."
                )
        shared_labels(self._labels)

    def data(self, x: Tensor, structure: str | None) -> Data:
        """Join the arguments with the observations `x` `(n, ...)`."""
        if self.places is not None and structure != "series":
            raise ValueError('by= divides a long table into series. Give StructuredScoreInference structure="series".')
        sources = self._sources(x)
        kept = torch.arange(len(x), device="cpu") if sources is None else sources
        groups = None if self.clusters is None else _labels(self.clusters, kept)
        design = self._design(x, kept)
        data = Data(
            x if sources is None else x[kept],
            groups,
            self.lags,
            structure,
            design,
            sources,
            len(x),
            self.missing == "outcome",
            labels=next((index for index in self._labels.values() if index is not None and len(index) == len(x)), None),
        )
        dim = len(design.names if design else self.names)
        if data.dependent and (data.num_clusters < 2 or len(data) <= dim or (self.lags or 0) >= data.num_clusters):
            raise ValueError(
                f"There are only {data.num_clusters:,} {'rows' if groups is None else 'clusters'}, too few for these "
                'clusters= or lags=. If one simulation is a whole series, use structure="series" instead.'
            )
        return data

    def _series_columns(self, by: Any) -> tuple[Any, ...]:
        """The columns of the covariates that `by` names, unless it holds the labels themselves."""
        known = () if self.covariates is None else self.covariates.frame.columns
        if isinstance(by, pd.Series) and self.covariates and by.name in known:
            return (by.name,) if np.array_equal(by, self.covariates.frame[by.name]) else ()
        if (
            isinstance(by, list | tuple)
            and len(by) < len(self.covariates or ())
            and all(isinstance(n, str) for n in by)
        ):
            names = tuple(by)
        else:
            names = (by,) if isinstance(by, str) else ()
        for name in names:
            if name not in known:
                raise ValueError(f"by={name!r} names no column of covariates. Pass the whole table as covariates=.")
        return names

    def _divide(self, places: np.ndarray, by: tuple[Any, ...]) -> None:
        """Take the rows for the steps at these `places`. What has a value for each row then has one for each series."""
        self.check_rows(int(places.max()) + 1, "steps")
        self.places = places
        long = self.covariates or Covariates(pd.DataFrame(index=range(places.max() + 1)))
        self.covariates = StepCovariates.of(long, places, by)
        self.weights = None if self.weights is None else first_of_each(self.weights, places, "weights")
        self.clusters = None if self.clusters is None else first_of_each(self.clusters, places, "clusters")

    def _check_parameters(self) -> None:
        for name, link in self.links.items():
            check_choice(f"The link of {name!r}", link, LINKS)
            j = self.names.index(name)
            (low, high) = LINKS[link].ends
            if self.support.upper[j] <= low or self.support.lower[j] >= high:
                raise ValueError(f"The {link} link keeps {name!r} in ({low:g}, {high:g}), where its prior has no mass.")
            if not low <= self.support.centre[j] <= high:
                warn(
                    f"The {link} link keeps {name!r} in ({low:g}, {high:g}), but most of its prior lies outside that. "
                    "Choose another link, or narrow the prior."
                )
        for name, given in self.fixed.items():
            value = given.item() if getattr(given, "ndim", None) == 0 else given
            j = self.names.index(name)
            if not isinstance(value, Real) or not math.isfinite(value):
                raise ValueError(f"fixed[{name!r}] must be one finite number; got {given!r}.")
            if name in self.texts:
                raise ValueError(f"{name!r} is both fixed and given a formula. Choose one.")
            low, high, slack = map(float, (self.support.lower[j], self.support.upper[j], 1e-6 * self.support.scale[j]))
            if not low - slack <= float(value) <= high + slack:
                raise ValueError(f"fixed[{name!r}] = {value} lies outside its prior, [{low:g}, {high:g}]. Widen that.")
            self.fixed[name] = float(value)
        if len(self.fixed) == len(self.names):
            raise ValueError("Every parameter is fixed, so nothing is left to estimate.")

    def _column(self, name: str, values: Any) -> np.ndarray | None:
        if isinstance(values, str):
            if self.covariates is None or values not in self.covariates.frame.columns:
                raise ValueError(f"{name}={values!r} names no column of covariates.")
            values = self.covariates.frame[values]
        if values is None:
            return None
        array = np.atleast_1d(np.asarray(as_column(values, name)))
        if array.size != len(array):
            raise ValueError(f"{name} must have one value for each row; got shape {array.shape}.")
        if pd.isna(array).any():
            raise ValueError(f"{name} has a gap in row {int(pd.isna(array).argmax())}. Every row needs a value.")
        return array.ravel()

    def _sources(self, x: Tensor) -> Tensor | None:
        """Repeat each row by its weight. A row of nothing but gaps has no information, and is left out."""
        weights = np.ones(len(x)) if self.weights is None else as_real_array(self.weights, "weights")
        for wrong, rule in ((weights < 0, "cannot be negative"), (~np.isfinite(weights), "must be finite")):
            if wrong.any():
                raise ValueError(f"weights {rule}, but row {int(wrong.argmax())} has {weights[wrong][0]:g}.")
        if (wrong := np.abs(weights - weights.round()) > 1e-6).any():
            raise ValueError(
                f"weights are frequencies, so they must be whole numbers, but row {int(wrong.argmax())} has "
                f"{weights[wrong][0]:g}. For sampling weights, scale and round them, and give each row its own cluster."
            )
        if self.missing == "ignore":
            weights = weights * ~x.isnan().flatten(1).all(1).numpy()
        check_limit("observations", total := int(weights.round().sum()), "The sum of the weights")
        check_limit("observed values", total * x[0].numel(), "x_o, with its weights,")
        if total == 0:
            raise ValueError("No observation is left: every row has a weight of zero, or nothing but gaps.")
        return None if (weights == 1).all() else torch.from_numpy(np.arange(len(x)).repeat(weights.round().astype(int)))

    def _gaps(self, x: Tensor) -> Tensor:
        """Which values of `x` `(n, ...)` were not observed. Where NaN is an outcome, only those after a series' end."""
        gaps = x.isnan()
        if self.missing != "outcome":
            return gaps
        lengths = x.shape[1] if self.places is None else torch.from_numpy((self.places >= 0).sum(1))[:, None]
        gaps[(torch.arange(x.shape[1], device="cpu") < lengths).expand(x.shape[:2])] = False
        return gaps

    def _design(self, x: Tensor, kept: Tensor) -> Design | None:
        unobserved = self._gaps(x)
        gaps = unobserved if unobserved[kept].any() else None
        has_labels = isinstance(self.covariates, StepCovariates) and self.covariates.by
        if not (self.texts or self.fixed or self.passed or has_labels or gaps is not None):
            return None
        free = [name for name in self.names if name not in self.fixed]
        covariates = self.covariates or Covariates(pd.DataFrame(index=range(len(x))))
        formulas = {
            name: Formula(name, text, covariates, may_be_empty=name in self.random) for name, text in self.texts.items()
        }
        effects = Effects.read(self.random, free, covariates, kept)
        used = [name for formula in formulas.values() for name in formula.columns] + (effects.used if effects else [])
        if isinstance(covariates, StepCovariates):
            covariates.require_constant(used)
            used += covariates.by
        names = tuple(own for name in free for own in (formulas[name].names if name in formulas else [name]))
        check_limit("coefficients", len(names), "The regression")
        check_limit("values in a design matrix", len(names) * len(x), "The regression")
        if len(set(names)) < len(names) or any(name in names for name in formulas):
            raise ValueError(f"The coefficients' names, {names}, repeat a name. Rename a parameter or a covariate.")
        # A parameter with no formula is reported in its own units, where a link would change nothing.
        links = [self.links.get(name, "identity") if name in formulas else "identity" for name in free]
        rows = parameter_map(list(formulas.values()), free, links, len(x))
        apart = [*rows.designs, rows.offsets, *([covariates.codes()] if self.passed else [])]
        apart += [effects.groups, effects.columns] if effects else []
        examples, patterns = _patterns([*apart, *([] if gaps is None else [gaps.flatten(1)])], kept)
        for name, formula in formulas.items():
            formula.require_rank(rows.designs[free.index(name)][examples])
        return Design(
            self.names,
            self.support,
            self.fixed,
            rows,
            names,
            terms={term: own for formula in formulas.values() for term, own in formula.terms.items()},
            covariates=self.covariates,
            passed=self.passed,
            read=[],
            used=used,
            patterns=patterns,
            examples=examples,
            gaps=None if gaps is None else gaps[examples],
            effects=effects,
            formulas=tuple(formulas.values()),
        )


def with_formulas(data: Data, texts: Mapping[str, str]) -> Data:
    """Loaded `data` with the caller's formulas read again, if those give the saved design."""
    if (design := data.design) is None or design.plain.all():
        raise ValueError("The saved estimate has no formulas. Omit formulas=.")
    size = len(design.rows.offsets)
    covariates = design.covariates or Covariates(pd.DataFrame(index=range(size)))
    parts = {name: split_formula(name, text) for name, text in texts.items()}
    formulas = tuple(Formula(name, text, covariates, may_be_empty=bool(own)) for name, (text, own) in parts.items())
    random = {name: own for name, (_, own) in parts.items()}
    effects = Effects.read(random, design.free_names, covariates, design.examples)
    rows = parameter_map(formulas, design.free_names, design.rows.links, size)

    def numbers(mapping: ParameterMap, own: Effects | None) -> Tensor:
        return torch.cat([*mapping.designs, mapping.offsets, *((own.columns, own.groups) if own else ())], 1)

    new = numbers(rows, effects)
    old = numbers(design.rows, design.effects)
    same_names = set(texts) == set(design.free_names) - set(design.names)
    if not same_names or new.shape != old.shape or ((new - old).abs() > 1e-5 * old.abs().amax(0)).any():
        hint = (
            " If they are, a term such as center(x) depends on rows that the fit left out, which a file does not hold. "
            "Drop those rows before the fit."
        )
        message = f"These formulas are not those of the saved estimate, whose coefficients are {design.names}."
        raise ValueError(message + hint if data.withheld else message)
    effects = effects and design.effects and replace(design.effects, formulas=effects.formulas)
    return replace(data, design=replace(design, formulas=formulas, effects=effects))


def _by_name(argument: str, values: Mapping[str, Any] | None, names: tuple[str, ...]) -> dict[str, Any]:
    if values is not None and not isinstance(values, Mapping | pd.Series):
        raise TypeError(f"{argument} must be a dict by parameter name, such as {{{names[0]!r}: ...}}; got {values!r}.")
    given = {} if values is None else dict(values)
    for name in given.keys() - set(names):
        raise ValueError(f"{argument} names the unknown parameter {name!r}. The parameters are {', '.join(names)}.")
    return {name: given[name] for name in names if name in given}


def _labels(clusters: np.ndarray, kept: Tensor) -> Tensor:
    """Numbered as they first appear, which is the order that lags refer to."""
    return torch.from_numpy(pd.factorize(clusters[kept.numpy()])[0].astype(np.int64))


def _patterns(parts: list[Tensor], kept: Tensor) -> tuple[Tensor, Tensor]:
    """A row `(P,)` for each distinct row of the `parts` `(rows, ...)`, and the pattern of each `kept` row."""
    labels = np.zeros(len(kept), np.int64)
    for column in (column for part in parts for column in part.numpy().T):
        codes, values = pd.factorize(column[kept.numpy()])
        labels = pd.factorize(labels * len(values) + codes)[0]
    return kept[np.unique(labels, return_index=True)[1]], torch.from_numpy(labels.astype(np.int64))
