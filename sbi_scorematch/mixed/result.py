"""The questions that a result answers in another way if it has random effects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sbi_scorematch._common import standard_normal
from sbi_scorematch.answers import delta
from sbi_scorematch.answers.predictions import UNEVALUATED
from sbi_scorematch.answers.profile import Profile, checked_slope
from sbi_scorematch.answers.result import Result
from sbi_scorematch.answers.score_test import TestResult
from sbi_scorematch.inputs.covariates import Covariates
from sbi_scorematch.inputs.values import as_parameter
from sbi_scorematch.mixed.origin import MixedOrigin

__all__ = ["MixedResult"]


class MixedResult(Result):
    """A `Result` whose formulas have random terms."""

    def random_effects(self) -> pd.DataFrame:
        """As `Result.random_effects`."""
        origin = self._mixed("random_effects")
        coordinates, terms = origin.marginal.coordinates, origin.terms
        effects, errors = coordinates.effects, terms.covariances.diagonal(dim1=1, dim2=2).clamp(min=0).sqrt()
        columns: dict[str, np.ndarray] = {}
        for a, (owner, term) in enumerate(zip(effects.owners.tolist(), effects.terms, strict=True)):
            name = f"{coordinates.design.free_names[owner]}_{term}"
            columns |= {name: terms.means[:, a].numpy(), f"{name}_std_error": errors[:, a].numpy()}
        return pd.DataFrame(columns, pd.Index(effects.levels, name=effects.factor))

    def test(self, theta0: Any, *, seed: int | None = None) -> TestResult:
        """The likelihood ratio test of `theta0`, as for `Result.test`. A spread may be tested against zero."""
        origin = self._mixed("test")
        coordinates, terms = origin.marginal.coordinates, origin.marginal.coordinates.design.terms
        if isinstance(theta0, Mapping):
            theta0 = {name: value for key, value in theta0.items() for name in terms.get(key, [key])}
        null, box = as_parameter(theta0, self.parameter_names), coordinates.domain
        for j, value in null.items():
            low, high = (-1, 1) if j in coordinates.correlations else (box.lower[j], box.upper[j])
            if not low <= value <= high:
                raise ValueError(f"{self.parameter_names[j]} = {value:g} lies outside its range, [{low:g}, {high:g}].")
        return origin.test(null)

    def goodness_of_fit(self, *, seed: int | None = None) -> TestResult:
        """The fit's own test, of the rows' distribution given their groups' effects."""
        if (misfit := self._mixed("goodness_of_fit").misfit) is None:
            raise ValueError("A fit with random effects has no test of fit if the data have gaps. Use plot_qq.")
        return TestResult(*misfit, "simulated")

    def _profile(self, function: Callable[[Tensor], Any], name: str, seed: int | None, bar: Any) -> Profile:
        origin = self._mixed("profile")
        coordinates, errors = origin.marginal.coordinates, origin.covariance.diagonal().sqrt()
        slope = checked_slope(function, self._theta, self.standard_errors()) @ coordinates.slope(origin.natural, errors)
        return origin.profile(
            lambda natural: float(delta.evaluate(function, coordinates.reported(natural))), slope, name, bar
        )

    def _score_intervals(self, level: float) -> Tensor:
        return self._profile_intervals(level)

    def _shifts(self, new: Covariates | None, count: int, rng: np.random.Generator | None) -> Tensor | float:
        """A known group has its estimated effects. A new one has none, or draws them from any `rng`."""
        if new is None:
            return 0.0
        origin = self._mixed("predictions")
        coordinates, known = origin.marginal.coordinates, origin.terms.means
        if not coordinates.effects.formulas:
            raise ValueError(UNEVALUATED)
        groups, columns = coordinates.effects.of_new(new)
        shape = count, max(int(groups.max()) + 1 - len(known), 0), known.shape[1]
        drawn = standard_normal(rng, *shape) @ coordinates.root(origin.natural).T if rng else known.new_zeros(shape)
        values = torch.cat([known.expand(count, -1, -1), drawn], 1)[:, groups]
        return coordinates.effects.shifts(values, columns, len(coordinates.design.free))

    def _mixed(self, purpose: str) -> MixedOrigin:
        origin = self._provenance(purpose)
        assert isinstance(origin, MixedOrigin)
        return origin
