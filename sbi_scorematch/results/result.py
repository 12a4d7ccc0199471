"""The result of a fit, which answers every follow-up question."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_scorematch._checks import check_count, check_range
from sbi_scorematch._common import host, inverse, warn
from sbi_scorematch.fitting.plan import training_spread
from sbi_scorematch.fitting.solve import Solution
from sbi_scorematch.model.inputs import as_generator, as_parameter, positive_integer
from sbi_scorematch.model.model import Model
from sbi_scorematch.model.priors.prior import validated_names
from sbi_scorematch.model.priors.proposal import TruncatedNormal, capped_covariance
from sbi_scorematch.results import delta, plots
from sbi_scorematch.results.coverage import CoverageReport, check_coverage
from sbi_scorematch.results.diagnostics import Diagnostics
from sbi_scorematch.results.summary import Summary
from sbi_scorematch.score.training import History
from sbi_scorematch.uncertainty.bootstrap import bootstrap_roots
from sbi_scorematch.uncertainty.goodness import goodness_of_fit
from sbi_scorematch.uncertainty.score_test import ScoreTest, TestResult
from sbi_scorematch.uncertainty.simulated import pool_size, simulate_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Origin", "Result"]

PROPOSAL_ROWS = 30_000  # The size of the next round that `proposal` plans for.
PRIOR_CAP = 1.5  # A proposal spreads at most this many prior scales: nearly flat on a uniform prior.
TOLERATED_FAILURES = 0.05


@dataclass(frozen=True)
class Origin:
    """What an estimate came from. A transformed estimate has none."""

    solution: Solution
    model: Model
    seed: int
    num_bootstrap: int
    histories: list[History]


class Result(Summary):
    """All of `Estimate` but its files."""

    def __init__(
        self,
        theta: Tensor,
        covariances: dict[str, Tensor],
        parameter_names: Sequence[str],
        num_observations: int,
        num_simulations: int,
        diagnostics: Diagnostics,
        draws: Tensor | Callable[[], Tensor] | None = None,
        origin: Origin | None = None,
    ) -> None:
        self._theta, self._covariances, self.parameter_names = theta, covariances, list(parameter_names)
        self.num_observations, self.num_simulations, self.diagnostics = (
            num_observations,
            num_simulations,
            diagnostics,
        )
        self._draws, self._origin = draws, origin
        self._inverted: dict[float, Tensor] = {}

    def bootstrap_draws(self) -> Tensor:
        """The roots `(B, d)` of the equation under Exp(1) weights. They are solved at the first call."""
        if self._draws is None:
            origin = self._source("bootstrap")
            self._draws, failures = bootstrap_roots(origin.solution, origin.num_bootstrap, self._rng(None))
            if failures > TOLERATED_FAILURES * origin.num_bootstrap:
                warn(
                    f"{failures} of {origin.num_bootstrap} bootstrap replicates have no root near the estimate and "
                    'keep their first Newton step. Prefer confidence_intervals(method="score").'
                )
        elif not isinstance(self._draws, Tensor):
            self._draws = self._draws()
        return self._draws.clone()

    def transform(self, function: Callable[[Tensor], Any], names: Sequence[str] | None = None) -> Self:
        """The estimate of a function of the parameters, by the delta method and by mapping the bootstrap.

        Args:
            function: Maps a tensor `(d,)` to k numbers, as `lambda theta: theta[1].exp()` does.
            names: Their k names.
        """
        value = delta.evaluate(function, self._theta)
        slope = delta.jacobian(function, self._theta, self.standard_errors())
        if not (value.isfinite().all() and slope.isfinite().all()):
            raise ValueError(f"The function is not finite at or beside the estimate {self._theta.tolist()}.")
        names = [names] if isinstance(names, str) else names
        names = validated_names([f"f_{i + 1}" for i in range(len(value))] if names is None else names, len(value))

        def mapped() -> Tensor:
            draws = torch.stack([delta.evaluate(function, draw) for draw in self.bootstrap_draws()])
            finite = draws.isfinite().all(1)
            if not finite.all():
                warn(
                    f"The function is not finite at {int((~finite).sum())} of {len(draws)} bootstrap draws, which "
                    "are left out. The estimate is close to the edge of its domain: do not trust these intervals."
                )
            return draws[finite]

        covariances = {method: slope @ matrix @ slope.T for method, matrix in self._covariances.items()}
        return type(self)(
            value, covariances, names, self.num_observations, self.num_simulations, self.diagnostics, mapped
        )

    def proposal(self) -> Distribution:
        """The distribution to draw the next round from: a wide normal at the estimate, inside the prior."""
        origin = self._source("proposal")
        equation = origin.solution.equation
        variance = training_spread(PROPOSAL_ROWS) ** 2
        # Where simulation error dominates, the proposal must still span the confidence set.
        covariance = variance * inverse(equation.information) + 4 * self._covariances["sandwich"]
        covariance = capped_covariance(inverse(covariance), PRIOR_CAP * equation.domain.reach(self._theta))
        return TruncatedNormal(self._theta, covariance, equation.domain, origin.model.dtype, origin.model.device)

    def test(self, theta0: Any, *, seed: int | None = None) -> TestResult:
        """The score test of `theta0`: a full vector, or a mapping from some names to their values.

        With a simulator, the null distribution is simulated. For a full vector the test then holds its level
        at any n, up to Monte Carlo error; other parameters are estimated under the null, which is approximate.
        Without a simulator it uses the chi-squared limit.
        """
        origin, null = self._source("test"), as_parameter(theta0, self.parameter_names)
        domain = origin.solution.equation.domain
        for index, value in null.items():
            if (
                not domain.lower[index] - 1e-6 * domain.scale[index]
                <= value
                <= domain.upper[index] + 1e-6 * domain.scale[index]
            ):
                raise ValueError(
                    f"{self.parameter_names[index]} = {value:g} lies outside the prior's support "
                    f"[{domain.lower[index]:g}, {domain.upper[index]:g}]. Widen the prior to test it."
                )
        return self._score_test(seed).test(null)

    def goodness_of_fit(self, *, seed: int | None = None) -> TestResult:
        """Test whether the model can produce these data at all. A small `p_value` says that it cannot.

        The null distribution is simulated and allows for the parameters having been estimated.
        """
        origin = self._source("goodness_of_fit")
        return goodness_of_fit(origin.solution, origin.model.require_simulator("goodness_of_fit"), self._rng(seed))

    def check_coverage(
        self, num_datasets: int = 500, level: float = 0.95, *, seed: int | None = None
    ) -> CoverageReport:
        """Simulate data sets at and around the estimate, and count how often each kind of interval covers.

        The trained score is reused; the cost is `num_datasets * num_observations` simulations.
        """
        check_range("level", level, below=1)
        origin, count = self._source("check_coverage"), positive_integer("num_datasets", num_datasets)
        simulator = origin.model.require_simulator("check_coverage")
        return check_coverage(
            origin.solution, self.covariance(), self.parameter_names, simulator, count, level, self._rng(seed)
        )

    def plot_qq(
        self, column: int = 0, ax: Axes | None = None, *, label: str = "fitted model", seed: int | None = None
    ) -> Axes:
        """Plot the quantiles of one `column` of the flattened data against those simulated at the estimate."""
        origin = self._source("plot_qq")
        data = origin.solution.data.x.flatten(1)
        check_count("column", column, least=0)
        if column >= data.shape[1]:
            raise ValueError(f"column must be below {data.shape[1]}, the observations' width; got {column}.")
        fitted = simulate_at(
            origin.model.require_simulator("plot_qq"), self._theta, pool_size(len(data)), self._rng(seed)
        )
        return plots.quantiles(host(data[:, column]), host(fitted.flatten(1)[:, column]), label, ax)

    def plot_training(self, axes: Any = None) -> np.ndarray:
        """Plot each round's training and validation loss; return one axes a round."""
        return plots.training(self._source("plot_training").histories, axes)

    @property
    def iterates(self) -> Tensor:
        """The solver's iterates `(T, d)`, from its start to the estimate."""
        return self._source("iterates").solution.roots.iterates[:, 0].clone()

    def plot_solver(self, ax: Axes | None = None) -> Axes:
        """Plot the solver's iterates, in standard errors from the estimate."""
        return plots.solver_trace((self.iterates - self._theta) / self.standard_errors(), self.parameter_names, ax)

    def _score_intervals(self, level: float) -> Tensor:
        if level not in self._inverted:
            self._inverted[float(level)] = self._score_test(None).intervals(level)
        return self._inverted[level].clone()

    def _score_test(self, seed: int | None) -> ScoreTest:
        origin = self._source("the score test")
        if origin.model.lost_simulator:
            warn(
                "This result had a simulator before it was saved. Without it the score test uses its chi-squared "
                "limit, which differs at small n. Pass simulator= to load."
            )
        return ScoreTest(origin.solution, origin.model.simulator, int(self._rng(seed).integers(2**32)))

    def _rng(self, seed: int | None) -> np.random.Generator:
        return as_generator(self._source("simulation").seed if seed is None else seed)

    def _source(self, purpose: str) -> Origin:
        if self._origin is None:
            raise ValueError(f"A transformed estimate does not offer {purpose}. Use the estimate that it came from.")
        return self._origin
