"""The result that users get."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from tqdm.auto import tqdm

from sbi_scorematch._checks import check_count, check_range, resolve_device
from sbi_scorematch._common import host, inverse, warn
from sbi_scorematch._limits import check_limit
from sbi_scorematch._seeding import as_generator
from sbi_scorematch.answers import delta, fit_plots, fitted, plots
from sbi_scorematch.answers.bootstrap import bootstrap_roots
from sbi_scorematch.answers.coverage import CoverageReport, check_coverage
from sbi_scorematch.answers.hidden.function import with_sites
from sbi_scorematch.answers.hidden.predict import predict
from sbi_scorematch.answers.hidden.prediction import Prediction
from sbi_scorematch.answers.hypotheses import NULL_DRAWS, ScoreTest, TestResult, read_hypothesis
from sbi_scorematch.answers.profile import Profile, trace_profile
from sbi_scorematch.answers.ratios import covariance_profile, ratio_test
from sbi_scorematch.answers.record import Record
from sbi_scorematch.answers.replicates import pool_size
from sbi_scorematch.answers.report import Report, report
from sbi_scorematch.answers.summary import Summary
from sbi_scorematch.fit.fit import Fit
from sbi_scorematch.fit.goodness import departure_test
from sbi_scorematch.fit.plan import design_spread
from sbi_scorematch.inputs.arguments import with_formulas
from sbi_scorematch.inputs.values import as_parameter, positive_integer
from sbi_scorematch.model import Model
from sbi_scorematch.priors.prior import validated_names
from sbi_scorematch.priors.proposal import TruncatedNormal, capped_covariance
from sbi_scorematch.score_network.config import NetworkConfig
from sbi_scorematch.storage import schema
from sbi_scorematch.storage.archive import PathLike
from sbi_scorematch.storage.networks import has_users_code

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Estimate", "build_estimate"]

PROPOSAL_ROWS = 30_000  # The size of the next round that `proposal` plans for.
PRIOR_CAP = 1.5  # A proposal spreads at most this many prior scales: nearly flat on a uniform prior.
TOLERATED_FAILURES = 0.05
LEAST_BUDGET = 500
PLOTTED_DATASETS = 200
PLOTTED_VALUES = 2_000_000


class Estimate(Summary):
    """A maximum-likelihood estimate with its confidence sets, as returned by `fit` and `estimate`.

    Methods that simulate take a `seed`. Without one they use a seed fixed by the fit, so they repeat. Those
    that take `num_simulations` by default spend no more than the fit did.

    Attributes:
        parameter_names: The parameters' names.
        num_observations: The size of the data set.
        num_simulations: The simulated observations behind the estimate, all stages counted.
        diagnostics: Checks of the fit, and the warnings that it raised.

    Example:
        ```python
        import numpy as np
        from scipy import stats

        from sbi_scorematch import Estimate, StructuredScoreInference


        def simulator(theta):
            return np.random.normal(theta[:, 0], theta[:, 1])


        dose = np.linspace(0, 3, 200)
        y = np.random.default_rng(0).normal(1 + 2 * dose, 1.5)
        prior = [stats.uniform(-20, 40), stats.uniform(0.1, 10)]
        inference = StructuredScoreInference(prior, simulator=simulator, parameter_names=["mean", "sd"])
        result = inference.fit(y, covariates={"dose": dose}, formulas={"mean": "dose"}, num_simulations=20_000, seed=0)
        # The examples of the methods go on from here.
        ```
    """

    def __init__(
        self, report: Report, record: Record | None, draws: Tensor | Callable[[], Tensor] | None = None
    ) -> None:
        super().__init__(report)
        self._record = record
        self._draws = draws
        self._score_intervals: dict[float, Tensor] = {}
        self._profiles: list[Profile] = []

    def bootstrap_draws(self) -> Tensor:
        """The roots `(B, d)` of the equation under Exp(1) weights. They are solved at the first call.

        Example:
            ```python
            (result.bootstrap_draws()[:, 1] > 2).double().mean()
            ```
        """
        if self._draws is None:
            record = self._recorded("bootstrap")
            draws, failures = bootstrap_roots(record.solution, record.num_bootstrap, self._rng(None))
            self._draws = record.reported(draws)
            if failures > TOLERATED_FAILURES * record.num_bootstrap:
                warn(
                    f"{failures} of {record.num_bootstrap} bootstrap replicates have no root near the estimate and "
                    'keep their first Newton step. Prefer confidence_intervals(method="score").'
                )
        elif not isinstance(self._draws, Tensor):
            self._draws = self._draws()
        return self._draws.clone()

    def transform(self, function: Callable[[Tensor], Any], names: Sequence[str] | None = None) -> Estimate:
        """The estimate of a function of the parameters, by the delta method and by mapping the bootstrap.

        Args:
            function: Maps a tensor `(d,)` to k numbers, as `lambda theta: theta[1].exp()` does.
            names: Their k names.

        Example:
            ```python
            result.transform(lambda beta: beta[1] / beta[2], names=["effect size"]).summary()
            ```
        """
        value = delta.evaluate(function, self._report.theta)
        slope = delta.jacobian(function, self._report.theta, self.standard_errors())
        if not (value.isfinite().all() and slope.isfinite().all()):
            raise ValueError(f"The function is not finite at or beside the estimate {self._report.theta.tolist()}.")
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

        return Estimate(replace(self._report.mapped(list(names), value, slope), fixed={}), None, mapped)

    def proposal(self) -> Distribution:
        """The distribution to draw the next round from: a normal around the estimate, inside the prior.

        Example:
            ```python
            theta = result.proposal().sample((1000,))
            ```
        """
        record = self._recorded("proposal")
        model = record.model
        design = record.data.design
        if model.constrained or record.effects:
            raise ValueError(
                "An estimate with constrained parameters or random effects does not offer proposal. Use "
                "fit(..., resume=True)."
            )
        centre = record.theta
        # Where simulation error dominates, the proposal must still span the confidence set.
        covariance = design_spread(PROPOSAL_ROWS) ** 2 * inverse(record.solution.equation.information)
        covariance += 2 * self._report.covariances["sandwich"]
        if design is not None:
            centre, covariance = design.span(centre, covariance)
        covariance = capped_covariance(inverse(covariance), PRIOR_CAP * model.domain.reach(centre))
        return TruncatedNormal(centre, covariance, model.domain, model.dtype, model.device)

    def test(self, theta0: Any, *, num_simulations: int | None = None, seed: int | None = None) -> TestResult:
        """The score test of `theta0`: a full vector, or a mapping from some names to their values.

        With a simulator, the null distribution is simulated. For a full vector the test then holds its level
        at any n, up to Monte Carlo error; other parameters are estimated under the null, which is approximate.
        Without a simulator, and with clusters or lags, it uses the chi-squared limit. A term of a formula stands
        for all its coefficients: `{"v_C(cue)": 0}` tests that the cue has no effect on v.

        With random effects it is the likelihood ratio test, which needs no simulations. A spread may be tested
        against zero.

        Example:
            ```python
            result.test({"mean_dose": 2.0}).p_value
            ```
        """
        record = self._recorded("test")
        null = read_hypothesis(theta0, record)
        return ratio_test(record, null) if record.marginal else self._score_test(num_simulations, seed).test(null)

    def profile(
        self,
        quantity: str | Callable[[Tensor], Any],
        *,
        name: str | None = None,
        num_simulations: int | None = None,
        seed: int | None = None,
        show_progress_bars: bool | None = None,
    ) -> Profile:
        """The profile likelihood of a parameter or of a function of them.

        The curve goes on until it has fallen by 4, or to the prior's bounds. It includes any other mode of the fit.

        Args:
            quantity: A name, or a function that maps a tensor `(d,)` to one number.
            name: Labels a function's profile.
            num_simulations: About how many to spend.
            seed: For the simulations.
            show_progress_bars: Whether to show one. By default, if the fit did.

        Example:
            ```python
            result.profile("sd").interval()
            result.profile(lambda beta: beta[1] / beta[2], name="effect size").plot()
            ```
        """
        record = self._recorded("profile")
        if isinstance(quantity, str):
            (index,) = as_parameter({quantity: 0.0}, self.parameter_names)
            name = name or quantity
            coordinates = record.coordinates
            places = {coordinates.names[place]: place for place in coordinates.random.tolist()}
            if quantity in places and len(coordinates.correlations):
                return covariance_profile(record, places[quantity], name, float(self._report.errors[index]))
            quantity = operator.itemgetter(index)
        elif not callable(quantity):
            raise TypeError(f"profile takes one of {', '.join(self.parameter_names)}, or a function; got {quantity!r}.")
        shown = record.model.show_progress_bars if show_progress_bars is None else show_progress_bars
        with tqdm(desc="profile", unit=" places", disable=not shown) as bar:
            return trace_profile(record, quantity, name or "f", self._budget(num_simulations), self._rng(seed), bar)

    def goodness_of_fit(self, *, num_simulations: int | None = None, seed: int | None = None) -> TestResult:
        """Test whether the model can produce these data at all. A small `p_value` says that it cannot.

        The null distribution is simulated and allows for the parameters having been estimated. With covariates
        it tests the outcomes given them.

        Example:
            ```python
            result.goodness_of_fit().p_value
            ```
        """
        record = self._recorded("goodness_of_fit")
        rng = self._rng(seed)
        count = min(pool_size(record.data), self._budget(num_simulations))
        found = record.departures(record.replicate(record.theta, count, "goodness_of_fit", rng), rng)
        return TestResult(*departure_test(found, record.data, NULL_DRAWS, rng), "simulated")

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
        count = positive_integer("num_datasets", num_datasets)
        check_limit("replicates", count, "num_datasets")
        return check_coverage(self._recorded("check_coverage"), count, level, self._rng(seed))

    def fitted_parameters(self, covariates: Any = None) -> pd.DataFrame:
        """The simulator's parameters for each row of the data, or of new `covariates`.

        Example:
            ```python
            result.fitted_parameters({"dose": [0.5, 2.5]})
            ```
        """
        return fitted.parameter_table(self._recorded("fitted_parameters"), covariates)

    def simulate(self, covariates: Any = None, num_datasets: int = 1, *, seed: int | None = None) -> Any:
        """Outcomes `(num_datasets, rows, ...)` from the fitted model, for the data's rows or for new `covariates`.

        They are a tensor; or, if the simulator returns text, a NumPy array of objects with its labels.

        Example:
            ```python
            result.simulate({"dose": [0.5, 2.5]}, num_datasets=1000).std(0)
            ```
        """
        count = positive_integer("num_datasets", num_datasets)
        return fitted.outcomes(self._recorded("simulate"), covariates, count, self._rng(seed))

    def predict(
        self,
        function: Callable[..., Any] | str | Sequence[str] | None = None,
        *,
        num_simulations: int | None = None,
        seed: int | None = None,
        show_progress_bars: bool | None = None,
    ) -> Prediction:
        """Whatever else the simulator knows, given the data: hidden states, forecasts, values in gaps, classes.

        The intervals include the uncertainty of the estimate, and are calibrated on held-out simulations.

        Args:
            function: Is called as the simulator is, and returns the same observation and a dict of quantities, each
                `(batch,)` or `(batch, positions)`. One that is at least as long as a series is aligned with its steps.
                For a Pyro model, the names of latent or deterministic sites; by default all.
            num_simulations: The most to spend.
            seed: For the simulations and the training.
            show_progress_bars: Whether to show one. By default, if the fit did.
        """
        record = self._recorded("predict")
        if not callable(function):
            function = with_sites(record.model, function)
        shown = record.model.show_progress_bars if show_progress_bars is None else show_progress_bars
        shape = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(desc="predict", total=1.0, bar_format=shape, disable=not shown) as bar:
            budget = self._budget(num_simulations)
            return predict(record, function, budget, self._rng(seed), lambda share: bar.update(min(share, 1 - bar.n)))

    def random_effects(self, factor: str | None = None) -> pd.DataFrame:
        """Each group's effects, on the scales of the links, each followed by its `_std_error`.

        They are the means and deviations given the data, with the estimates taken as known, as in lme4. The grouping
        `factor` may be left out if there is one.
        """
        return fitted.effects_table(self._recorded("random_effects"), factor)

    def plot_random_effects(self, level: float = 0.95, axes: Any = None, *, factor: str | None = None) -> np.ndarray:
        """Plot each of the `random_effects` with its intervals, by groups in order of the first; return the axes."""
        check_range("level", level, below=1)
        return plots.effects(self.random_effects(factor), level, axes)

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
        observed, simulated = self._beside_simulations("plot_qq", column, None, seed)
        return fit_plots.quantiles(observed.ravel(), simulated.ravel(), label, ax)

    def plot_fit(self, covariate: Any, column: int = 0, ax: Axes | None = None, *, seed: int | None = None) -> Axes:
        """Plot the observed and the fitted means of one `column` of the data, by levels or bins of a `covariate`.

        Example:
            ```python
            result.plot_fit("dose")
            ```
        """
        values = fitted.covariate_column(self._recorded("plot_fit").data, covariate)
        observed, simulated = self._beside_simulations("plot_fit", column, PLOTTED_DATASETS, seed)
        means = (pd.DataFrame(part).mean(axis=1).to_numpy() for part in (observed, simulated))
        return fit_plots.by_covariate(values, next(means), next(means).reshape(-1, len(values)), ax)

    def plot_series(self, column: int = 0, axes: Any = None, *, index: int = 0, seed: int | None = None) -> np.ndarray:
        """Plot series number `index` among simulated ones, and the autocorrelations of both; return the three axes."""
        data = self._recorded("plot_series").data
        check_count("index", index, least=0)
        numbers, observations = data.distinct_rows()
        if index not in numbers or data.x.shape[1] < 4:
            raise ValueError(f"The fitted data, of shape {tuple(data.x.shape)}, hold no series number {index}.")
        own = int(observations[numbers == index])
        observed, simulated = self._beside_simulations("plot_series", column, PLOTTED_DATASETS, seed, along_time=True)
        return fit_plots.series(observed[own], simulated[own :: len(data)], axes)

    def plot_training(self, axes: Any = None) -> np.ndarray:
        """Plot each round's training and validation loss; return one axes a round."""
        if not (histories := self._recorded("plot_training").histories):
            raise ValueError("This estimate has no training curves.")
        return plots.training(histories, axes)

    @property
    def iterates(self) -> Tensor:
        """The solver's iterates `(T, d)`, from its start to the estimate."""
        record = self._recorded("iterates")
        return record.reported(record.solution.roots.iterates[:, 0])

    def plot_solver(self, ax: Axes | None = None) -> Axes:
        """Plot the solver's iterates, in standard errors from the estimate.

        Example:
            ```python
            result.plot_solver()
            ```
        """
        return plots.solver_trace(
            (self.iterates - self._report.theta) / self.standard_errors(), self.parameter_names, ax
        )

    def save(self, path: PathLike) -> None:
        """Write the estimate, with its data and its trained score, atomically.

        The simulator is not saved, nor are the covariates and the rows that the fit did not use.

        Example:
            ```python
            result.save("fit.safetensors")
            print(Estimate.load("fit.safetensors", simulator=simulator))
            ```
        """
        record = self._record
        network = None if record is None else record.solution.equation.network
        if record is None or (network is not None and has_users_code(network)):
            self.bootstrap_draws()  # The file alone could not compute them later.
        fields = {
            "report": self._report,
            "record": record and record.with_data(record.data.for_saving()),
            "draws": self._draws,
            "score_intervals": list(self._score_intervals.items()),
            "profiles": self._profiles,
        }
        schema.save(path, "Estimate", fields)

    @classmethod
    def load(
        cls,
        path: PathLike,
        map_location: str | torch.device = "cpu",
        *,
        simulator: Callable[..., Any] | None = None,
        score_estimator: NetworkConfig | nn.Module | None = None,
        formulas: Mapping[str, str] | None = None,
    ) -> Estimate:
        """Read what `save` wrote. No code in the file is run.

        Args:
            path: The file.
            map_location: The device for the network.
            simulator: Needed again for all that simulates, such as `profile`, `goodness_of_fit` and `plot_qq`.
            score_estimator: Your own module or embedding, if you used one. Only tests and checks need it.
            formulas: Those of the fit, needed again only for new covariates. A file's are never evaluated.
        """
        supplied = schema.Supplied(resolve_device(map_location), score_estimator, simulator)
        fields = schema.load(path, "Estimate", supplied)
        record = fields["record"]
        if formulas is not None and record is not None:
            record = record.with_data(with_formulas(record.data, formulas))
        estimate = cls(fields["report"], record, fields["draws"])
        estimate._score_intervals = dict(fields["score_intervals"])
        estimate._profiles = fields["profiles"]
        return estimate

    def _inverted_intervals(self, level: float, method: str) -> Tensor:
        if method == "score" and level in self._score_intervals:
            return self._score_intervals[level].clone()
        # The score test is of the fit's own estimates, which neither spreads nor constrained parameters are.
        record = self._recorded(f"{method} intervals")
        if method == "score" and not (record.effects or record.model.constrained):
            self._score_intervals[float(level)] = self._score_test(None, None).intervals(level)
            return self._score_intervals[level].clone()
        for name in self.parameter_names[len(self._profiles) :]:
            self._profiles.append(self.profile(name, show_progress_bars=False))
        return torch.stack([profile.interval(level) for profile in self._profiles])

    def _score_test(self, num_simulations: int | None, seed: int | None) -> ScoreTest:
        record = self._recorded("the score test")
        if record.model.lost_simulator and not record.data.dependent:
            warn(
                "This result had a simulator before it was saved. Without it the score test uses its chi-squared "
                "limit, which differs at small n. Pass simulator= to load."
            )
        return ScoreTest(record, self._budget(num_simulations), int(self._rng(seed).integers(2**32)))

    def _beside_simulations(
        self, purpose: str, column: int, copies: int | None, seed: int | None, *, along_time: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """One column of the data, and of up to so many simulated `copies`, each as `(rows, steps or trials)`."""
        record = self._recorded(purpose).given_effects
        data = record.data
        steps = data.x.shape[1] if data.structure or along_time else 1
        check_count("column", column, least=0)
        if column >= (width := data.x[0].numel() // steps):
            raise ValueError(f"column must be below {width}, the observations' width; got {column}.")
        if copies is None:
            count = min(pool_size(data), record.num_simulations)
        else:
            count = min(copies, max(PLOTTED_VALUES // data.x.numel(), 20)) * len(data)
        simulated = record.replicate(record.theta, count, purpose, self._rng(seed))
        observed, made = (host(x.reshape(-1, steps, width)[..., column]).numpy() for x in (data.x, simulated))
        return observed, made

    def _budget(self, num_simulations: int | None) -> int:
        if num_simulations is None:
            return self.num_simulations
        budget = positive_integer("num_simulations", num_simulations)
        check_limit("simulations", budget, "num_simulations")
        if budget < LEAST_BUDGET:
            raise ValueError(f"num_simulations={budget:,} is too few. Use at least {LEAST_BUDGET}.")
        return budget

    def _rng(self, seed: int | None) -> np.random.Generator:
        return as_generator(self._recorded("simulation").seed if seed is None else seed)

    def _recorded(self, purpose: str) -> Record:
        if self._record is None:
            raise ValueError(f"A transformed estimate does not offer {purpose}. Use the estimate that it came from.")
        return self._record


def build_estimate(fit: Fit, model: Model, num_simulations: int, seed: int, num_bootstrap: int) -> Estimate:
    """Present `fit`, and raise the warnings that it deserves."""
    # A later fit may change the simulator's settings, so the result keeps its own.
    model = replace(model, simulator=copy.copy(model.simulator))
    estimate = Estimate(*report(fit, model, num_simulations, num_bootstrap, seed))
    for message in estimate.diagnostics.warnings:
        warn(message)
    return estimate
