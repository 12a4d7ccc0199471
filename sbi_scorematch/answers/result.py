"""The result of a fit, which answers every follow-up question."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution
from tqdm.auto import tqdm

from sbi_scorematch._checks import check_count, check_range
from sbi_scorematch._common import host, inverse, warn
from sbi_scorematch._limits import check_limit
from sbi_scorematch._seeding import as_generator
from sbi_scorematch.answers import delta, fit_plots, plots, predictions
from sbi_scorematch.answers.bootstrap import bootstrap_roots
from sbi_scorematch.answers.conditional_goodness import conditional_goodness
from sbi_scorematch.answers.coverage import CoverageReport, check_coverage
from sbi_scorematch.answers.diagnostics import Diagnostics
from sbi_scorematch.answers.goodness import goodness_of_fit
from sbi_scorematch.answers.origin import Origin, Provenance
from sbi_scorematch.answers.profile import Profile, trace_profile
from sbi_scorematch.answers.score_test import ScoreTest, TestResult
from sbi_scorematch.answers.simulated import pool_size, simulate_like
from sbi_scorematch.answers.summary import Notes, Summary
from sbi_scorematch.fit.plan import design_spread
from sbi_scorematch.inputs.covariates import Covariates
from sbi_scorematch.inputs.fields import row_labels
from sbi_scorematch.inputs.values import as_parameter, positive_integer
from sbi_scorematch.priors.prior import validated_names
from sbi_scorematch.priors.proposal import TruncatedNormal, capped_covariance
from sbi_scorematch.simulation.simulator import Simulator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Result"]

PROPOSAL_ROWS = 30_000  # The size of the next round that `proposal` plans for.
PRIOR_CAP = 1.5  # A proposal spreads at most this many prior scales: nearly flat on a uniform prior.
TOLERATED_FAILURES = 0.05
PLOTTED_DATASETS, PLOTTED_VALUES = 200, 2_000_000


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
        origin: Provenance | None = None,
        notes: Notes | None = None,
    ) -> None:
        self._theta, self._covariances, self.parameter_names = theta, covariances, list(parameter_names)
        self.num_observations, self.num_simulations, self.diagnostics = (
            num_observations,
            num_simulations,
            diagnostics,
        )
        self._draws, self._origin, self._notes = draws, origin, notes or Notes()
        self._inverted: dict[float, Tensor] = {}
        self._profiles: list[Profile] = []

    def bootstrap_draws(self) -> Tensor:
        """The roots `(B, d)` of the equation under Exp(1) weights. They are solved at the first call.

        Example:
            ```python
            (result.bootstrap_draws()[:, 1] > 2).double().mean()
            ```
        """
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

        Example:
            ```python
            result.transform(lambda beta: beta[1] / beta[2], names=["effect size"]).summary()
            ```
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
        shape = self._notes.shape and self._notes.shape.mapped(slope, self.standard_errors())
        counts, notes = (self.num_observations, self.num_simulations), replace(self._notes, fixed={}, shape=shape)
        return type(self)(value, covariances, names, *counts, self.diagnostics, mapped, notes=notes)

    def proposal(self) -> Distribution:
        """The distribution to draw the next round from: a normal around the estimate, inside the prior.

        Example:
            ```python
            theta = result.proposal().sample((1000,))
            ```
        """
        origin = self._source("proposal")
        equation, design = origin.solution.equation, origin.solution.data.design
        variance, centre, domain = design_spread(PROPOSAL_ROWS) ** 2, self._theta, origin.model.domain
        # Where simulation error dominates, the proposal must still span the confidence set.
        covariance = variance * inverse(equation.information) + 2 * self._covariances["sandwich"]
        if design is not None:
            centre, covariance = design.span(self._theta, covariance)
        covariance = capped_covariance(inverse(covariance), PRIOR_CAP * domain.reach(centre))
        return TruncatedNormal(centre, covariance, domain, origin.model.dtype, origin.model.device)

    def test(self, theta0: Any, *, seed: int | None = None) -> TestResult:
        """The score test of `theta0`: a full vector, or a mapping from some names to their values.

        With a simulator, the null distribution is simulated. For a full vector the test then holds its level
        at any n, up to Monte Carlo error; other parameters are estimated under the null, which is approximate.
        Without a simulator, and with clusters or lags, it uses the chi-squared limit. A term of a formula stands
        for all its coefficients: `{"v_C(cue)": 0}` tests that the cue has no effect on v.

        Example:
            ```python
            result.test({"mean_dose": 2.0}).p_value
            ```
        """
        origin = self._source("test")
        if (design := origin.solution.data.design) is not None and isinstance(theta0, Mapping):
            theta0 = {name: value for key, value in theta0.items() for name in design.terms.get(key, [key])}
        null = as_parameter(theta0, self.parameter_names)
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

    def profile(
        self,
        quantity: str | Callable[[Tensor], Any],
        *,
        name: str | None = None,
        seed: int | None = None,
        show_progress_bars: bool = True,
    ) -> Profile:
        """The profile likelihood of a parameter or of a function of them. It takes about twice the fit's simulations.

        The curve goes on until it has fallen by 4, or to the prior's bounds. It includes any other mode of the fit.

        Args:
            quantity: A name, or a function that maps a tensor `(d,)` to one number.
            name: Labels a function's profile.
            seed: For the simulations.
            show_progress_bars: Whether to show one.

        Example:
            ```python
            result.profile("sd").interval()
            result.profile(lambda beta: beta[1] / beta[2], name="effect size").plot()
            ```
        """
        if isinstance(quantity, str):
            (index,) = as_parameter({quantity: 0.0}, self.parameter_names)
            name, quantity = name or quantity, operator.itemgetter(index)
        elif not callable(quantity):
            raise TypeError(f"profile takes one of {', '.join(self.parameter_names)}, or a function; got {quantity!r}.")
        with tqdm(desc="profile", unit=" places", disable=not show_progress_bars) as bar:
            return self._profile(quantity, name or "f", seed, bar)

    def _profile(self, function: Callable[[Tensor], Any], name: str, seed: int | None, bar: Any) -> Profile:
        origin = self._source("profile")
        return trace_profile(origin, function, name, self.covariance(), self.num_simulations, self._rng(seed), bar)

    def goodness_of_fit(self, *, seed: int | None = None) -> TestResult:
        """Test whether the model can produce these data at all. A small `p_value` says that it cannot.

        The null distribution is simulated and allows for the parameters having been estimated. With covariates
        it tests the outcomes given them.

        Example:
            ```python
            result.goodness_of_fit().p_value
            ```
        """
        solution = self._source("goodness_of_fit").solution
        data = solution.data
        plain = data.design is None and data.structure is None and not data.few(len(self._theta))
        test = goodness_of_fit if plain else conditional_goodness
        return test(solution, self._simulator("goodness_of_fit"), self._rng(seed))

    def check_coverage(
        self, num_datasets: int = 500, level: float = 0.95, *, seed: int | None = None
    ) -> CoverageReport:
        """Simulate data sets at and around the estimate, and count how often each kind of interval covers.

        The trained score is reused; the cost is `num_datasets * num_observations` simulations.

        Example:
            ```python
            result.check_coverage(100).summary()
            ```
        """
        check_range("level", level, below=1)
        origin, count = self._source("check_coverage"), positive_integer("num_datasets", num_datasets)
        check_limit("replicates", count, "num_datasets")
        simulator = self._simulator("check_coverage")
        return check_coverage(
            origin.solution, self.covariance(), self.parameter_names, simulator, count, level, self._rng(seed)
        )

    def fitted_parameters(self, covariates: Any = None) -> pd.DataFrame:
        """The simulator's parameters for each row of the data, or of new `covariates`.

        Example:
            ```python
            result.fitted_parameters({"dose": [0.5, 2.5]})
            ```
        """
        origin, new = self._provenance("fitted_parameters"), predictions.read_new(covariates)
        theta = predictions.row_parameters(origin.fitted, new, self._shifts(new, 1, None)).numpy()
        return pd.DataFrame(theta, row_labels(covariates, "covariates"), list(origin.model.names))

    def simulate(self, covariates: Any = None, num_datasets: int = 1, *, seed: int | None = None) -> Tensor:
        """Outcomes `(num_datasets, rows, ...)` from the fitted model, for the data's rows or for new `covariates`.

        Example:
            ```python
            result.simulate({"dose": [0.5, 2.5]}, num_datasets=1000).std(0)
            ```
        """
        count, fitted = positive_integer("num_datasets", num_datasets), self._provenance("simulate").fitted
        simulator, new, rng = self._simulator("simulate"), predictions.read_new(covariates), self._rng(seed)
        check_limit("simulated values", count * len(new or fitted.data) * fitted.data.x[0].numel(), "num_datasets")
        theta = predictions.row_parameters(fitted, new, self._shifts(new, count, rng))
        return predictions.outcomes(fitted, simulator, covariates, theta, count, rng)

    def random_effects(self) -> pd.DataFrame:
        """Each group's effects, on the scales of the links, each followed by its `_std_error`.

        They are the means and deviations given the group's rows, with the estimates taken as known, as in lme4.
        """
        self._provenance("random_effects")
        raise ValueError('This fit has no random effects. Add them to a formula, as in "x + (1 | subject)".')

    def plot_random_effects(self, level: float = 0.95, axes: Any = None) -> np.ndarray:
        """Plot each of the `random_effects` with its intervals, by groups in order of the first; return the axes."""
        check_range("level", level, below=1)
        return plots.effects(self.random_effects(), level, axes)

    def plot_qq(
        self, column: int = 0, ax: Axes | None = None, *, label: str = "fitted model", seed: int | None = None
    ) -> Axes:
        """Plot the quantiles of one `column` of the data against those simulated at the estimate, with a 95% band.

        A row is flattened, but the steps of a series and the trials of a set are pooled. The band takes the values
        to be independent.

        Example:
            ```python
            result.plot_qq()
            ```
        """
        observed, fitted = self._beside_simulations("plot_qq", column, None, seed)
        return fit_plots.quantiles(observed.ravel(), fitted.ravel(), label, ax)

    def plot_fit(self, covariate: Any, column: int = 0, ax: Axes | None = None, *, seed: int | None = None) -> Axes:
        """Plot the observed and the fitted means of one `column` of the data, by levels or bins of a `covariate`.

        Example:
            ```python
            result.plot_fit("dose")
            ```
        """
        values = predictions.covariate_column(self._provenance("plot_fit").data, covariate)
        observed, fitted = self._beside_simulations("plot_fit", column, PLOTTED_DATASETS, seed)
        means = (pd.DataFrame(part).mean(axis=1).to_numpy() for part in (observed, fitted))
        return fit_plots.by_covariate(values, next(means), next(means).reshape(-1, len(values)), ax)

    def plot_series(self, column: int = 0, axes: Any = None, *, index: int = 0, seed: int | None = None) -> np.ndarray:
        """Plot series number `index` among simulated ones, and the autocorrelations of both; return the three axes."""
        data = self._provenance("plot_series").data
        check_count("index", index, least=0)
        if index >= len(data) or data.x.shape[1] < 4:
            raise ValueError(f"The data, of shape {tuple(data.x.shape)}, hold no series number {index}.")
        observed, fitted = self._beside_simulations("plot_series", column, PLOTTED_DATASETS, seed, along_time=True)
        return fit_plots.series(observed[index], fitted[index :: len(data)], axes)

    def plot_training(self, axes: Any = None) -> np.ndarray:
        """Plot each round's training and validation loss; return one axes a round."""
        if not (histories := self._provenance("plot_training").histories):
            raise ValueError("This estimate has no training curves.")
        return plots.training(histories, axes)

    @property
    def iterates(self) -> Tensor:
        """The solver's iterates `(T, d)`, from its start to the estimate."""
        return self._source("iterates").solution.roots.iterates[:, 0].clone()

    def plot_solver(self, ax: Axes | None = None) -> Axes:
        """Plot the solver's iterates, in standard errors from the estimate.

        Example:
            ```python
            result.plot_solver()
            ```
        """
        return plots.solver_trace((self.iterates - self._theta) / self.standard_errors(), self.parameter_names, ax)

    def _score_intervals(self, level: float) -> Tensor:
        if level not in self._inverted:
            self._inverted[float(level)] = self._score_test(None).intervals(level)
        return self._inverted[level].clone()

    def _profile_intervals(self, level: float) -> Tensor:
        for name in self.parameter_names[len(self._profiles) :]:
            self._profiles.append(self.profile(name, show_progress_bars=False))
        return torch.stack([profile.interval(level) for profile in self._profiles])

    def _score_test(self, seed: int | None) -> ScoreTest:
        origin = self._source("the score test")
        if origin.model.lost_simulator and not origin.solution.data.dependent:
            warn(
                "This result had a simulator before it was saved. Without it the score test uses its chi-squared "
                "limit, which differs at small n. Pass simulator= to load."
            )
        simulator = origin.model.simulator and self._simulator("the score test")
        return ScoreTest(origin.solution, simulator, int(self._rng(seed).integers(2**32)))

    def _simulator(self, purpose: str) -> Simulator:
        return self._provenance(purpose).simulator(purpose)

    def _beside_simulations(
        self, purpose: str, column: int, copies: int | None, seed: int | None, *, along_time: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """One column of the data, and of up to so many simulated `copies`, each as `(rows, steps or trials)`."""
        data, coefficients, *_ = self._provenance(purpose).fitted
        steps = data.x.shape[1] if data.structure or along_time else 1
        check_count("column", column, least=0)
        if column >= (width := data.x[0].numel() // steps):
            raise ValueError(f"column must be below {width}, the observations' width; got {column}.")
        count = (
            pool_size(data) if copies is None else min(copies, max(PLOTTED_VALUES // data.x.numel(), 20)) * len(data)
        )
        fitted = simulate_like(data, self._simulator(purpose), coefficients, count, self._rng(seed))
        return host(data.x.reshape(-1, steps, width)[..., column]).numpy(), host(
            fitted.reshape(-1, steps, width)[..., column]
        ).numpy()

    def _rng(self, seed: int | None) -> np.random.Generator:
        return as_generator(self._provenance("simulation").seed if seed is None else seed)

    def _shifts(self, new: Covariates | None, count: int, rng: np.random.Generator | None) -> Tensor | float:
        """What random effects add to the predictors of `new` rows, in `count` data sets."""
        return 0.0

    def _source(self, purpose: str) -> Origin:
        if not isinstance(origin := self._provenance(purpose), Origin):
            raise ValueError(f"An estimate with random effects does not offer {purpose}.")
        return origin

    def _provenance(self, purpose: str) -> Provenance:
        if self._origin is None:
            raise ValueError(f"A transformed estimate does not offer {purpose}. Use the estimate that it came from.")
        return self._origin
