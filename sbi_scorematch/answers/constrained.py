"""Report parameters on a simplex, in order or among correlation matrices in their natural form."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sbi_scorematch.answers.adaptive import IntervalShape
from sbi_scorematch.answers.profile import Profile
from sbi_scorematch.answers.result import Result
from sbi_scorematch.answers.score_test import TestResult
from sbi_scorematch.inputs.covariates import Covariates

__all__ = ["ConstrainedResult"]

INSIDE = 1e-6  # A share's slope is taken so far from its bounds.
MAX_GROWTH = 0.4


class ConstrainedResult(Result):
    """Presents a `free` result, which answers whatever needs the fit itself."""

    _free: Result

    @classmethod
    def _of(cls, free: Result) -> Any:
        """The result in natural form."""
        blocks, names = free._provenance("constraints").model.constrained, list(free.parameter_names)
        point, ranges = free.theta, [(-np.inf, np.inf)] * len(names)
        for block in reversed(blocks):
            span = slice(first := names.index(block.free_names[0]), first + len(block.free_names))
            names[span], ranges[span] = block.names, [block.range] * len(block.names)
            point[span] = point[span].clamp(INSIDE, 1 - INSIDE) if np.isfinite(block.range[1]) else point[span]
        theta = _natural(free, free.theta)
        with torch.inference_mode(False):
            slope = torch.autograd.functional.jacobian(lambda values: _natural(free, values), point.clone())
        covariances = {method: slope @ matrix @ slope.T for method, matrix in free._covariances.items()}

        assert free._notes.shape is not None
        shape, (lower, upper) = free._notes.shape.mapped(slope, free.standard_errors()), theta.new_tensor(ranges).T
        # As for a binomial share, the standard error is about the root of the distance from a bound.
        growth = covariances["adaptive"].diagonal().sqrt() * (1 / (theta - lower) - 1 / (upper - theta)) / 2
        shape = IntervalShape(
            shape.freedom, shape.inflation, growth.nan_to_num(0.0).clamp(-MAX_GROWTH, MAX_GROWTH), lower, upper
        )
        counts, notes = (free.num_observations, free.num_simulations), replace(free._notes, shape=shape)
        result = cls(
            theta,
            covariances,
            names,
            *counts,
            free.diagnostics,
            lambda: _natural(free, free.bootstrap_draws()),
            free._origin,
            notes,
        )
        result._free = free
        return result

    def confidence_intervals(self, level: float = 0.95, method: str = "adaptive") -> Tensor:
        """As `Summary.confidence_intervals`."""
        limits = super().confidence_intervals(level, method)
        if method == "adaptive" and self._origin is not None:  # The other parameters keep their own shapes and bounds.
            for name, own in zip(self._free.parameter_names, self._free.confidence_intervals(level), strict=True):
                if name in self.parameter_names:
                    limits[self.parameter_names.index(name)] = own
        return limits

    def test(self, theta0: Any, *, seed: int | None = None) -> TestResult:
        """As `Result.test`, for the parameters that are not constrained."""
        blocks = self._provenance("test").model.constrained
        if not isinstance(theta0, Mapping) or any(name in theta0 for block in blocks for name in block.names):
            raise ValueError(
                "Only parameters without a constraint can be tested, by name. For the others, see whether "
                "profile(name).interval() holds the value."
            )
        return self._free.test(theta0, seed=seed)

    def goodness_of_fit(self, *, seed: int | None = None) -> TestResult:
        """As `Result.goodness_of_fit`."""
        return self._inner("goodness_of_fit").goodness_of_fit(seed=seed)

    def check_coverage(self, num_datasets: int = 500, level: float = 0.95, *, seed: int | None = None) -> Any:
        """As `Result.check_coverage`, for the free parameters."""
        return self._inner("check_coverage").check_coverage(num_datasets, level, seed=seed)

    def fitted_parameters(self, covariates: Any = None) -> pd.DataFrame:
        """As `Result.fitted_parameters`."""
        free = self._inner("fitted_parameters").fitted_parameters(covariates)
        for block in self._provenance("fitted_parameters").model.constrained:
            first, values = (
                free.columns.get_loc(block.free_names[0]),
                torch.tensor(free[block.free_names].to_numpy(), device="cpu"),
            )
            own = pd.DataFrame(block.reported(values).numpy(), free.index, block.names)
            free = pd.concat([free.iloc[:, :first], own, free.iloc[:, first + len(block.free_names) :]], axis=1)
        return free

    def random_effects(self) -> pd.DataFrame:
        """As `Result.random_effects`."""
        return self._inner("random_effects").random_effects()

    def proposal(self) -> Any:
        """Constrained parameters are fitted by `fit` alone, so they have none."""
        raise ValueError("An estimate with constrained parameters does not offer proposal. Use fit(..., resume=True).")

    @property
    def iterates(self) -> Tensor:
        """As `Result.iterates`."""
        return _natural(free := self._inner("iterates"), free.iterates)

    def _profile(self, function: Callable[[Tensor], Any], name: str, seed: int | None, bar: Any) -> Profile:
        free = self._inner("profile")
        return free._profile(lambda theta: function(_natural(free, theta)), name, seed, bar)

    def _score_intervals(self, level: float) -> Tensor:
        return self._profile_intervals(level)

    def _shifts(self, new: Covariates | None, count: int, rng: np.random.Generator | None) -> Tensor | float:
        return self._free._shifts(new, count, rng)

    def _inner(self, purpose: str) -> Result:
        self._provenance(purpose)
        return self._free


def _natural(free: Result, theta: Tensor) -> Tensor:
    """The reported estimates, from those `(..., k)` of the `free` result."""
    for block in reversed(free._provenance("constraints").model.constrained):
        first = free.parameter_names.index(block.free_names[0])
        before, own, after = theta.tensor_split([first, first + len(block.free_names)], -1)
        theta = torch.cat([before, block.reported(own), after], -1)
    return theta
