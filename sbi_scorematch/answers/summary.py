"""An estimate with its uncertainty, and everything that follows from those numbers alone."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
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
from sbi_scorematch.answers.diagnostics import Diagnostics
from sbi_scorematch.answers.region import ConfidenceRegion
from sbi_scorematch.answers.to_arviz import draws_to_arviz
from sbi_scorematch.fit.solve import Solution

__all__ = ["Notes", "Summary"]

USUAL_ALPHA = 0.1  # The largest. statsmodels takes one where we take a level.


@dataclass(frozen=True)
class Notes:
    """What a table must say beside its numbers.

    Attributes:
        fixed: The values of the parameters that were not estimated.
        variance: Where the variance comes from, unless from independent rows.
        invalid: Why a method's variance does not hold, for each method to which that applies.
        shape: Of the adaptive intervals. A file of format 1 or 5 has none, and its sandwich stands in for them.
    """

    fixed: dict[str, float] = field(default_factory=dict)
    variance: str = ""
    invalid: dict[str, str] = field(default_factory=dict)
    shape: IntervalShape | None = None

    @classmethod
    def about(cls, solution: Solution) -> Notes:
        """The notes on the estimate of `solution`."""
        data = solution.data
        fixed = {} if data.design is None else data.design.fixed
        if data.few(len(solution.theta)):
            reason = f"n = {len(data)} is too few observations for it, so it repeats the model's own variance"
            if not solution.equation.excess_variance.any():
                return cls(fixed, "from the model's variance", {"outer_product": reason})
            invalid = {"outer_product": reason, "curvature": "the data vary more than the model allows"}
            return cls(fixed, "widened beyond the model's variance", invalid)
        if not data.dependent:
            return cls(fixed)
        parts = [f"{data.units:,} clusters"] * (data.groups is not None) + [f"{data.lags} lags"] * bool(data.lags)
        invalid = dict.fromkeys(("curvature", "outer_product"), "it takes the rows to be independent")
        return cls(fixed, f"allowing for {' and '.join(parts)}", invalid)


class Summary(ABC):
    """The part of `Estimate` that needs neither the network nor the simulator."""

    _theta: Tensor
    _covariances: dict[str, Tensor]
    parameter_names: list[str]
    num_observations: int
    num_simulations: int
    diagnostics: Diagnostics
    _notes: Notes

    @abstractmethod
    def bootstrap_draws(self) -> Tensor:
        """The bootstrap's roots, `(B, d)`."""

    @abstractmethod
    def _score_intervals(self, level: float) -> Tensor: ...

    @abstractmethod
    def _profile_intervals(self, level: float) -> Tensor: ...

    @property
    def theta(self) -> Tensor:
        """The estimate: a float64 CPU tensor `(d,)` in the user's units."""
        return self._theta.clone()

    @property
    def converged(self) -> bool:
        """Whether the solver found a root, or a maximum on a bound that the data do not clearly reject."""
        return self.diagnostics.converged

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that were held at given values, and so are not in `theta`."""
        return dict(self._notes.fixed)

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
        if method in self._notes.invalid:
            warn(f"The {method} variance is not valid here: {self._notes.invalid[method]}. Use the default.")
        return covariance_of(self.bootstrap_draws()) if method == "bootstrap" else self._covariances[method].clone()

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
        if method == "score":
            return self._score_intervals(level)
        if method == "profile":
            return self._profile_intervals(level)
        if shape := self._shape(method):
            return shape.limits(self._theta, self.standard_errors(), level)
        tails = self._theta.new_tensor([(1 - level) / 2, (1 + level) / 2])
        if method == "bootstrap":
            return self.bootstrap_draws().quantile(tails, dim=0).T
        normal = torch.from_numpy(stats.norm.ppf(tails.numpy()))
        return self._theta[:, None] + self.standard_errors(method)[:, None] * normal

    def confidence_region(self, level: float = 0.95, method: str = "adaptive") -> ConfidenceRegion:
        """The joint ellipsoid, with `.contains(theta)`; `method` is one of `covariance`'s.

        Example:
            ```python
            result.confidence_region().contains([1.0, 2.0, 1.5])
            ```
        """
        return self._region(list(range(len(self._theta))), level, method)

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
            z, shape = self._theta / errors, self._shape(method)
            columns |= {"z": z.numpy(), "p_value": shape.p_values(z).numpy() if shape else 2 * stats.norm.sf(z.abs())}
        table = pd.DataFrame(columns, index=pd.Index(self.parameter_names, name="parameter"))
        for name, value in self._notes.fixed.items():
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
        methods = methods or [method for method in ("adaptive", *METHODS) if method not in self._notes.invalid]
        methods = [methods] if isinstance(methods, str) else methods
        bounds = {method: self.confidence_intervals(level, method) for method in methods}
        return plots.intervals(self._theta, bounds, self.parameter_names, level, axes)

    def plot_regions(self, level: float = 0.95, method: str = "adaptive", axes: Any = None) -> np.ndarray:
        """Plot the joint region of each pair of parameters; return the `(d - 1, d - 1)` axes.

        Example:
            ```python
            result.plot_regions(0.9)
            ```
        """
        if len(self._theta) < 2:
            raise ValueError("One parameter has no pairwise regions. Use plot_intervals.")
        draws = self.bootstrap_draws() if method == "bootstrap" else None
        return plots.regions(lambda pair: self._region(pair, level, method), draws, self.parameter_names, axes)

    def _region(self, chosen: list[int], level: float, method: str) -> ConfidenceRegion:
        check_range("level", level, below=1)
        if method == "bootstrap":
            return ConfidenceRegion.from_draws(self._theta[chosen], self.bootstrap_draws()[:, chosen], level)
        covariance, shape = self.covariance(method)[chosen][:, chosen], self._shape(method)
        threshold = shape.threshold(chosen, level) if shape else float(stats.chi2.ppf(level, len(chosen)))
        return ConfidenceRegion.normal(self._theta[chosen], covariance, threshold, level)

    def _shape(self, method: str) -> IntervalShape | None:
        return self._notes.shape if method == "adaptive" else None

    def _heading(self) -> str:
        kind = "adaptive" if self._notes.shape else "sandwich"
        return (
            f"Estimate from {counted(self.num_observations, 'observation')} and "
            f"{self.num_simulations:,} simulations, with 95% {kind} intervals {self._notes.variance}"
        ).rstrip()

    def _rounded(self) -> pd.DataFrame:
        """The summary as text, each row down to the third digit of its standard error."""

        def digits(row: pd.Series) -> pd.Series:
            error = row["std_error"]
            if row.name in self._notes.fixed:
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
