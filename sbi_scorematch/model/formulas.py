"""Read formulas into design matrices. A formula is Python code, so only a caller's own is ever evaluated."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch._limits import check_limit
from sbi_scorematch.model.covariates import Covariates

__all__ = ["Formula"]

COLLINEAR = 1e-4  # Of a column's length: what must be left of it once the columns before it are regressed out.


@dataclass(frozen=True)
class Formula:
    """The formula of one `parameter`, with `spec`, formulaic's record of how it encoded the covariates."""

    parameter: str
    spec: Any

    @classmethod
    def read(cls, parameter: str, text: Any, covariates: Covariates) -> Formula:
        """Parse `text`, and learn its categories and knots from `covariates`."""
        import formulaic  # Slow to import.

        subject = f"The formula of {parameter!r}"
        if not isinstance(text, str):
            raise TypeError(f'{subject} must be text such as "age + C(group)"; got {text!r}.')
        left, tilde, right = text.rpartition("~")
        if tilde and left.strip() not in ("", parameter):
            raise ValueError(f"{subject} must be only a right side, such as {right.strip()!r}; got {text!r}.")
        if "|" in re.sub(r"`[^`]*`|I\(.*\)|\{.*\}", "", right):  # Within those it is a name, or Python.
            raise ValueError(f"{subject} has a random effect. Pass clusters= instead, or draw it in the simulator.")
        try:
            formula = formulaic.Formula(right)
        except Exception as error:
            raise ValueError(f"{subject}, {text!r}, cannot be read: {str(error).splitlines()[0]}") from None
        frame, used = covariates.frame, set(map(str, formula.required_variables))
        covariates.require_complete(used)
        for name in used.intersection(frame.columns):
            if frame[name].dtype.kind not in "biuf" or f"C({name}" in right.replace(" ", ""):
                _check_size(frame[name].nunique(), len(frame), f"{subject}, with a level for each {name!r},")
        try:
            with np.errstate(all="ignore"):
                spec = formula.get_model_matrix(frame, context={}, na_action="ignore", output="sparse").model_spec
        except Exception as error:
            unknown = sorted(name for name in used if name.partition(".")[0] not in frame.columns)
            known = ", ".join(map(repr, frame.columns)) if covariates.named else "unnamed: pass a DataFrame"
            cause = f"names {unknown[0]!r}, which is no covariate" if unknown else f"fails: {error}"
            raise ValueError(f"{subject} {cause}. The covariates are {known or 'none: pass covariates='}.") from None
        if not spec.column_names:
            raise ValueError(f"{subject} has no terms. To hold it at a value, use fixed=.")
        _check_size(len(spec.column_names), len(frame), subject)
        return cls(parameter, spec)

    @property
    def names(self) -> list[str]:
        """The coefficients' names."""
        return [f"{self.parameter}_{column}" for column in self.spec.column_names]

    @property
    def terms(self) -> dict[str, list[str]]:
        """The coefficients of each term."""
        names = self.names
        return {f"{self.parameter}_{term}": [names[j] for j in own] for term, own in self.spec.term_indices.items()}

    def matrix(self, covariates: Covariates) -> Tensor:
        """The design matrix `(n, k)` of these or of new covariates."""
        from formulaic.errors import DataMismatchWarning

        subject = f"The formula of {self.parameter!r}"
        covariates.require_complete(set(map(str, self.spec.required_variables)))
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)  # An unknown level would pass for the first.
                matrix = self.spec.get_model_matrix(covariates.frame, context={}, output="numpy")
        except Exception as error:
            raise ValueError(f"{subject} cannot be applied to these covariates: {error}") from None
        values = np.asarray(matrix, float)
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(f"{self.names[column]} is not finite in row {row}. Mend the covariate or the formula.")
        return host(values)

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


def _check_size(columns: int, rows: int, subject: str) -> None:
    check_limit("coefficients", columns, subject)
    check_limit("values in a design matrix", columns * rows, subject)
