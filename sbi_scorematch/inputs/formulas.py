"""Read formulas into design matrices. A formula is Python code, so only a caller's own is ever evaluated."""

from __future__ import annotations

import builtins
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import formulaic
import numpy as np
import pandas as pd
import torch
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from scipy import linalg
from torch import Tensor

from sbi_scorematch._common import HOST, host, thinned
from sbi_scorematch._limits import check_limit
from sbi_scorematch.inputs.coefficients import ParameterMap
from sbi_scorematch.inputs.covariates import Covariates
from sbi_scorematch.inputs.misreading import refuse_numbers_as_text, warn_of_spellings
from sbi_scorematch.inputs.terms import OFFSET, Expression, parse_terms

__all__ = ["Formula", "parameter_map"]

LONE_ROWS = 12  # So many rows are encoded on their own, to see whether a term depends on the others.
COLLINEAR = 1e-4  # Of a column's length: what must be left of it once the columns before it are regressed out.


class Formula:
    """The formula `text` of one `parameter`. Its categories, knots and summaries are those of the fit's `covariates`.

    Beside random terms, it `may_be_empty`.

    Attributes:
        columns: The covariates that it reads.
        names: Of its coefficients.
        terms: The coefficients of each term.
    """

    def __init__(self, parameter: str, text: Any, covariates: Covariates, *, may_be_empty: bool = False) -> None:
        self.parameter = parameter
        self._subject = f"The formula of {parameter!r}"
        terms = parse_terms(self._subject, parameter, text)
        factors = {factor.expr: factor for term in terms for factor in term.factors}
        code = {key: Expression(f) for key, f in factors.items() if f.eval_method is not Factor.EvalMethod.LITERAL}
        self.columns = self._columns_read(list(code.values()), covariates)
        labels = {name for expression in code.values() for name in expression.variables(within="C")}
        self._rows = covariates.encoded(self.columns, labels)
        self._constants = {OFFSET: TRANSFORMS["I"]}

        scope = {**TRANSFORMS, **self._constants, **dict(self._rows.items())}
        widths = {}
        originals = {}
        for key, expression in code.items():
            widths[key] = self._least_width(key, expression, scope)
            with self._evaluating("fails"):
                expression.freeze(scope, self._rows, self._constants)
            if any(name in (frozen := str(expression)) for name in self._constants):
                factors[key] = Factor(frozen, eval_method="python")
                originals[frozen] = key
        self._check_size(sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in terms))
        formula = formulaic.Formula([Term(factors[f.expr] for f in term.factors) for term in terms], _ordering="none")
        with self._evaluating("fails"):
            options = {"context": self._constants, "na_action": "ignore", "output": "sparse"}
            self._spec = formula.get_model_matrix(self._rows, **options).model_spec

        def title(name: str) -> str:
            for frozen, key in originals.items():
                name = name.replace(frozen, key)
            return f"{parameter}_{name}"

        self._titles = list(map(title, self._spec.column_names))
        self._offsets = np.array([name.startswith(OFFSET) for name in self._spec.column_names], bool)
        self.names = list(itertools.compress(self._titles, ~self._offsets))
        places = {term: own for term, own in self._spec.term_indices.items() if not self._offsets[own].any()}
        self.terms = {title(str(term)): [self._titles[j] for j in own] for term, own in places.items()}
        if not (self.names or may_be_empty):
            raise ValueError(f"{self._subject} has no terms. To hold it at a value, use fixed=.")
        self._check_size(len(self.names))

    def matrix(self, new: Covariates | None = None) -> tuple[Tensor, Tensor]:
        """The design matrix `(n, k)` and the offset `(n,)` of the fit's rows, or of `new` ones."""
        values = self._values(self._rows)
        if new is not None:
            self._require_own_rows(values)
            values = self._values(new.encoded_like(self._rows))
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(f"{self._titles[column]} is not finite in row {row}. Mend the covariate or the formula.")
        return host(values[:, ~self._offsets]), host(values[:, self._offsets].sum(1))

    def require_rank(self, matrix: Tensor) -> None:
        """Refuse a design `matrix` in which a column is a combination of others."""
        values = matrix.numpy() / np.maximum(np.linalg.norm(matrix.numpy(), axis=0), 1e-300)
        triangle = np.asarray(np.linalg.qr(values, mode="r"))
        left = np.pad(np.abs(triangle.diagonal()), (0, values.shape[1] - len(triangle)))
        if (left > COLLINEAR).all():
            return
        j = int(np.argmax(left <= COLLINEAR))
        weights = linalg.solve_triangular(triangle[:j, :j], triangle[:j, j]) if j else np.zeros(0)
        others = ", ".join(pd.Index(self.names[:j])[np.abs(weights) > 1e-6])
        cause = f"is collinear with {others}" if others else "is zero in every row, and so collinear"
        advice = "Drop a term, or merge categories"
        if left[j] > 1e-12:
            advice = "It is only nearly so: subtract the covariate's mean, as center(x) does, or drop a term"
        raise ValueError(f"{self.names[j]} {cause}, so its effect cannot be told apart. {advice}.")

    def _columns_read(self, code: list[Expression], covariates: Covariates) -> list[str]:
        columns = covariates.frame.columns
        for expression in code:
            for name in expression.variables():
                if name not in columns and (expression.is_column or name not in {*TRANSFORMS, *dir(builtins)}):
                    known = ", ".join(map(repr, columns)) if covariates.named else "unnamed: pass a DataFrame"
                    raise ValueError(
                        f"{self._subject} names {name!r}, which is no covariate. The covariates are "
                        f"{known or 'none: pass covariates='}."
                    )
        return list(dict.fromkeys(name for expression in code for name in expression.variables() if name in columns))

    def _least_width(self, key: str, expression: Expression, scope: dict[str, Any]) -> int:
        """Check one factor, and return the fewest columns that it can multiply a term by."""
        if expression.has_caret:
            power = key.replace(" ^ ", "**")
            raise ValueError(f"{self._subject} has {key}, but ^ is no power there. Write {power}, or != for flags.")
        with self._evaluating("fails"):
            value = expression.evaluate(scope)
        value = getattr(value, "__wrapped__", value)
        declared = key.startswith("C(")
        if np.isscalar(value):
            raise ValueError(f"{self._subject} has {key}, which is one number. It needs a value for each row.")
        kind = value.dtype.kind if np.ndim(value) == 1 and hasattr(value, "dtype") else "f"
        if kind in "mM" and not declared:
            raise ValueError(
                f"{self._subject} has {key}, which holds dates or durations and so has no unit. Make it a number, as "
                f"I((date - date.min()).dt.days) does, or categories, as C({key})."
            )
        if not declared and kind != "O":
            return len(value) if isinstance(value, dict) else 1
        if key.startswith("offset("):
            raise ValueError(f"{self._subject} has {key}, which must be numbers and is not.")
        if expression.is_column and value.dtype == object:
            refuse_numbers_as_text(value.to_numpy(), key)
        levels = pd.Series(value).unique()
        warn_of_spellings(levels, key)
        return max(len(levels) - 1, 1)

    def _require_own_rows(self, values: np.ndarray) -> None:
        """Refuse a term whose `values` change when a row is encoded alone, or among other neighbours."""
        extremes = pd.unique(np.column_stack([values.argmax(0), values.argmin(0)]).ravel())
        for some in (np.arange(len(values))[::-2], *thinned(torch.from_numpy(extremes), LONE_ROWS).numpy()[:, None]):
            again = self._values(self._rows.iloc[some].reset_index(drop=True))
            if (moved := ~(np.abs(again - values[some]) <= 1e-6 * np.abs(values).max(0))).any():
                raise ValueError(
                    f"{self._titles[moved.any(0).argmax()]} depends on other rows than its own, so new rows have no "
                    "value for it. Compute it as a column of the covariates, before the fit."
                )

    def _check_size(self, columns: int) -> None:
        check_limit("coefficients", columns, self._subject)
        check_limit("values in a design matrix", columns * len(self._rows), self._subject)

    def _values(self, rows: pd.DataFrame) -> np.ndarray:
        with self._evaluating("cannot be applied to these covariates"):
            return np.asarray(self._spec.get_model_matrix(rows, context=self._constants, output="numpy"), float)

    @contextmanager
    def _evaluating(self, verb: str) -> Iterator[None]:
        """The user's code may raise anything."""
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)  # An unknown level would pass for the first.
                yield
        except Exception as error:
            raise ValueError(f"{self._subject} {verb}: {error}") from None


def parameter_map(
    formulas: Sequence[Formula], names: Sequence[str], links: Sequence[str], rows: int, new: Covariates | None = None
) -> ParameterMap:
    """The map to the parameters `names` of the fit's `rows`, or of `new` ones. Without a formula, one is plain."""
    matrices = {formula.parameter: formula.matrix(new) for formula in formulas}
    plain = torch.ones(rows, 1, **HOST), torch.zeros(rows, **HOST)
    designs, offsets = zip(*(matrices.get(name, plain) for name in names), strict=True)
    return ParameterMap(designs, tuple(links), torch.stack(offsets, 1))
