"""An estimate with its uncertainty, and everything that follows from those numbers alone."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from sbi_scorematch._checks import check_choice, check_range
from sbi_scorematch._common import counted, covariance_of, warn
from sbi_scorematch.answers import plots
from sbi_scorematch.answers.adaptive import IntervalShape
from sbi_scorematch.answers.covariance import METHODS
from sbi_scorematch.answers.region import ConfidenceRegion
from sbi_scorematch.answers.report import Report
from sbi_scorematch.answers.to_arviz import draws_to_arviz

__all__ = ["Summary"]

USUAL_ALPHA = 0.1  # The largest. statsmodels takes one where we take a level.


class Summary(ABC):
    """The part of `Estimate` that follows from its `Report` alone."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self.parameter_names = list(report.parameter_names)
        self.num_observations = report.num_observations
        self.num_simulations = report.num_simulations
        self.diagnostics = report.diagnostics

    @abstractmethod
    def bootstrap_draws(self) -> Tensor:
        """The bootstrap's roots, `(B, d)`."""

    @abstractmethod
    def _inverted_intervals(self, level: float, method: str) -> Tensor: ...

    @property
    def theta(self) -> Tensor:
        """The estimate: a float64 CPU tensor `(d,)` in the user's units."""
        return self._report.theta.clone()

    @property
    def converged(self) -> bool:
        """Whether the solver found a root, or a maximum on a bound that the data do not clearly reject."""
        return self.diagnostics.converged

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that were held at given values, and so are not in `theta`."""
        return dict(self._report.fixed)

    def covariance(self, method: str = "adaptive") -> Tensor:
        """The estimate's covariance `(d, d)`, simulation error included.

        Args:
            method: `"adaptive"`, a sandwich that leans on the model's own variance where the data are too few to
                measure theirs. Or one of the paper's: `"sandwich"`, `"curvature"`, `"outer_product"` and
                `"bootstrap"`. The second and third of those need the model to be right.

        Example:
            ```python
            result.covariance("bootstrap")
            ```
        """
        check_choice("method", method, ("adaptive", *METHODS))
        if method in self._report.invalid:
            warn(f"The {method} variance is not valid here: {self._report.invalid[method]}. Use the default.")
        return (
            covariance_of(self.bootstrap_draws()) if method == "bootstrap" else self._report.covariances[method].clone()
        )

    def standard_errors(self, method: str = "adaptive") -> Tensor:
        """The square roots `(d,)` of the diagonal of `covariance(method)`.

        Example:
            ```python
            result.theta / result.standard_errors()
            ```
        """
        return self.covariance(method).diagonal().sqrt()

    def confidence_intervals(self, level: float = 0.95, method: str = "adaptive") -> Tensor:
        """Each parameter's lower and upper limit, `(d, 2)`.

        Args:
            level: The coverage to aim at, between 0 and 1.
            method: A method of `covariance`, or `"score"`, which inverts `test`, or `"profile"`, which traces each
                parameter's `profile`. Those two run the simulator. They and the default may be asymmetric, and stay
                inside the prior's support.

        Example:
            ```python
            lower, upper = result.confidence_intervals(0.9, "bootstrap").T
            ```
        """
        check_range("level", level, below=1)
        check_choice("method", method, ("adaptive", *METHODS, "score", "profile"))
        if level <= USUAL_ALPHA:
            warn(f"level is the coverage, so these are {level:.0%} intervals. Did you mean level={1 - level:g}?")
        if method in ("score", "profile"):
            return self._inverted_intervals(level, method)
        if shape := self._shape(method):
            return shape.limits(self._report.theta, self.standard_errors(), level)
        tails = self._report.theta.new_tensor([(1 - level) / 2, (1 + level) / 2])
        if method == "bootstrap":
            return self.bootstrap_draws().quantile(tails, dim=0).T
        normal = torch.from_numpy(stats.norm.ppf(tails.numpy()))
        return self._report.theta[:, None] + self.standard_errors(method)[:, None] * normal

    def confidence_region(self, level: float = 0.95, method: str = "adaptive") -> ConfidenceRegion:
        """The joint ellipsoid, with `.contains(theta)`; `method` is one of `covariance`'s.

        Example:
            ```python
            result.confidence_region().contains([1.0, 2.0, 1.5])
            ```
        """
        return self._region(list(range(len(self._report.theta))), level, method)

    def summary(self, level: float = 0.95, method: str = "adaptive", *, tests: bool = False) -> pd.DataFrame:
        """A table by parameter of `estimate`, `std_error`, and the interval's `lower` and `upper` limits.

        Fixed parameters come last, with only their values. With `tests` it adds `z`, the estimate over its standard
        error, and the `p_value` of that against zero.

        Example:
            ```python
            result.summary(tests=True).loc["mean_dose", "p_value"]
            ```
        """
        lower, upper = self.confidence_intervals(level, method).T.numpy()
        errors = self.standard_errors("adaptive" if method in ("score", "profile") else method)
        columns = {
            "estimate": self.theta.numpy(),
            "std_error": errors.numpy(),
            "lower": lower,
            "upper": upper,
        }
        if tests:
            z = self._report.theta / errors
            shape = self._shape(method)
            columns |= {"z": z.numpy(), "p_value": shape.p_values(z).numpy() if shape else 2 * stats.norm.sf(z.abs())}
        table = pd.DataFrame(columns, index=pd.Index(self.parameter_names, name="parameter"))
        for name, value in self._report.fixed.items():
            table.loc[name, "estimate"] = value
        return table

    def to_arviz(self) -> Any:
        """The bootstrap draws as `InferenceData` (ArviZ 0.23) or a `DataTree` (1.x).

        ArviZ's functions look for a group named `posterior`, so the draws are put there. They are not
        posterior draws, and chain diagnostics do not apply.

        Example:
            ```python
            result.to_arviz()["posterior"]["mean_dose"].std()
            ```
        """
        attributes = {
            "inference_library": "sbi_scorematch",
            "draws": "multiplier bootstrap draws of the maximum-likelihood estimate, not posterior draws",
            "estimate": self.theta.numpy(),
            "num_observations": self.num_observations,
            "num_simulations": self.num_simulations,
            "converged": int(self.converged),
            "warnings": "\n".join(self.diagnostics.warnings) or "none",
        }
        return draws_to_arviz(self.bootstrap_draws().numpy(), self.parameter_names, attributes)

    def plot_intervals(self, level: float = 0.95, methods: Sequence[str] | None = None, axes: Any = None) -> np.ndarray:
        """Plot each parameter's intervals by each of `methods`, by default all the valid ones; return the d axes.

        Example:
            ```python
            result.plot_intervals(methods=["sandwich", "bootstrap"])
            ```
        """
        methods = methods or [method for method in ("adaptive", *METHODS) if method not in self._report.invalid]
        methods = [methods] if isinstance(methods, str) else methods
        bounds = {method: self.confidence_intervals(level, method) for method in methods}
        return plots.intervals(self._report.theta, bounds, self.parameter_names, level, axes)

    def plot_regions(self, level: float = 0.95, method: str = "adaptive", axes: Any = None) -> np.ndarray:
        """Plot the joint region of each pair of parameters; return the `(d - 1, d - 1)` axes.

        Example:
            ```python
            result.plot_regions(0.9)
            ```
        """
        if len(self._report.theta) < 2:
            raise ValueError("One parameter has no pairwise regions. Use plot_intervals.")
        draws = self.bootstrap_draws() if method == "bootstrap" else None
        return plots.regions(lambda pair: self._region(pair, level, method), draws, self.parameter_names, axes)

    def _region(self, chosen: list[int], level: float, method: str) -> ConfidenceRegion:
        check_range("level", level, below=1)
        if method == "bootstrap":
            return ConfidenceRegion.from_draws(self._report.theta[chosen], self.bootstrap_draws()[:, chosen], level)
        covariance = self.covariance(method)[chosen][:, chosen]
        shape = self._shape(method)
        threshold = shape.threshold(chosen, level) if shape else float(stats.chi2.ppf(level, len(chosen)))
        return ConfidenceRegion.normal(self._report.theta[chosen], covariance, threshold, level)

    def _shape(self, method: str) -> IntervalShape | None:
        return self._report.shape if method == "adaptive" else None

    def _heading(self) -> str:
        kind = "adaptive" if self._report.shape else "sandwich"
        return (
            f"Estimate from {counted(self.num_observations, 'observation')} and "
            f"{self.num_simulations:,} simulations, with 95% {kind} intervals {self._report.variance}"
        ).rstrip()

    def _rounded(self) -> pd.DataFrame:
        """The summary as text, each row down to the third digit of its standard error."""

        def digits(row: pd.Series) -> pd.Series:
            error = row["std_error"]
            if row.name in self._report.fixed:
                return pd.Series([f"{row['estimate']:g}", "fixed", "", ""], index=row.index)
            places = 2 - int(np.floor(np.log10(error))) if 0 < error < np.inf else 4
            if -3 <= places <= 8:
                return row.map(lambda value: f"{value:.{max(places, 0)}f}")
            return row.map(lambda value: f"{value:.{max(int(np.log10(abs(value) + error)) + places, 2)}e}")

        return self.summary().apply(digits, axis=1).rename_axis(None)

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self._rounded().to_string()}\n{self.diagnostics}"

    def _repr_html_(self) -> str:
        notes = [html.escape(line) for line in self.diagnostics.lines()]
        notes += [f"<strong>Warning:</strong> {html.escape(message)}" for message in self.diagnostics.warnings]
        # The classes keep a notebook's MathJax away from names with dollar signs.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{self._heading()}</p>'
            f"{self._rounded().to_html(escape=True)}<p>{'<br>'.join(notes)}</p></div>"
        )
