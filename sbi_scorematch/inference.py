"""The front door: it holds the prior, the simulations and the trained score, and delegates all the work."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from sbi_scorematch import monitor
from sbi_scorematch._checks import check_choice, resolve_device
from sbi_scorematch._common import draw_seed, warn
from sbi_scorematch._limits import check_data_size, check_limit
from sbi_scorematch._seeding import as_generator
from sbi_scorematch.checkpoint import Checkpoint, Training, journal, locked
from sbi_scorematch.estimate import Estimate, build_estimate
from sbi_scorematch.estimator import ScoreEstimator
from sbi_scorematch.fit.attempts import fit_until_precise
from sbi_scorematch.fit.config import FitConfig
from sbi_scorematch.fit.effects.fit import fit_effects
from sbi_scorematch.fit.fit import Fit, StoredFitter, fit
from sbi_scorematch.fit.plan import check_budget
from sbi_scorematch.fit.problem import Progress
from sbi_scorematch.inputs.arguments import Arguments
from sbi_scorematch.inputs.arrays import as_real_tensor
from sbi_scorematch.inputs.columns import Columns
from sbi_scorematch.inputs.data import STRUCTURES, Data, Form, check_structure
from sbi_scorematch.inputs.fields import row_labels, shared_labels
from sbi_scorematch.inputs.validity import valid_rows
from sbi_scorematch.inputs.values import as_simulations, positive_integer
from sbi_scorematch.model import Model
from sbi_scorematch.preparation import choose_budget, find_columns_read, read_data, read_inputs, read_start
from sbi_scorematch.priors.constrained import freed, natural_values, on_free_parameters, reported_names
from sbi_scorematch.score_network.config import AMORTISED_TRAINING, NetworkConfig, TrainingConfig
from sbi_scorematch.score_network.network import build_network
from sbi_scorematch.score_network.proposal_check import mismatched_parameters
from sbi_scorematch.score_network.trained import train
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.resuming import require_same_model
from sbi_scorematch.simulation.simulator import MAX_PROBE_SIMULATIONS, Simulator
from sbi_scorematch.simulation.store import Batch, Store, as_proposal
from sbi_scorematch.simulation.table import Table
from sbi_scorematch.storage.archive import PathLike

__all__ = ["StructuredScoreInference"]

SMALL_ROUND = 20  # A round this many times smaller than the one before is probably a mistake.


class StructuredScoreInference:
    """Maximum-likelihood estimation from simulations, by structured score matching.

    Call `fit` for one data set. Or, as with sbi's NLE, call `append_simulations` and `train` once, and then
    `build_estimator().estimate` for many.

    Args:
        prior: A torch, Pyro, sbi or frozen scipy distribution, or a list of independent ones. It only says
            where to look: it never enters the estimate. Parts of it may lie on a simplex, in order or among
            correlation matrices.
        score_estimator: A `NetworkConfig`, or your own `module(theta, x) -> (batch, d)`. Your module gets
            whitened parameters and standardised observations, and must treat each row on its own. A copy of
            it is trained.
        device: Where networks train and run: `"cpu"`, `"cuda"`, `"cuda:N"` or `"mps"`.
        simulator: Maps parameters `(batch, d)` to one observation a row. NumPy and unbatched functions work
            too. It gets tensors where the prior lives.
        parameter_names: d distinct strings.
        structure: `"series"` if one simulation is a whole series, `(batch, T)` or `(batch, T, p)`; `"set"` if it is
            a set of exchangeable trials.
        tracker: Receives the training curves, by sbi's `Tracker` protocol.
        show_progress_bars: Whether `fit` and `train` show their progress.

    Example:
        ```python
        prior = torch.distributions.Uniform(-5 * torch.ones(1), 5 * torch.ones(1))
        inference = StructuredScoreInference(prior, simulator=lambda theta: theta + torch.randn_like(theta))
        print(inference.fit(1 + torch.randn(500), seed=0))
        ```
    """

    def __init__(
        self,
        prior: Any,
        score_estimator: NetworkConfig | nn.Module | None = None,
        device: str | torch.device = "cpu",
        *,
        simulator: Callable[..., Any] | None = None,
        parameter_names: Sequence[str] | None = None,
        structure: str | None = None,
        tracker: Any = None,
        show_progress_bars: bool = True,
    ) -> None:
        if not isinstance(score_estimator, NetworkConfig | nn.Module | None):
            raise TypeError(
                f"score_estimator must be a NetworkConfig or a torch.nn.Module; got {score_estimator!r}. "
                "Pass a simulator by keyword, as simulator=."
            )
        if structure is not None:
            check_choice("structure", structure, STRUCTURES)
        self._given_prior = prior
        self._prior, constrained = freed(prior, parameter_names)
        self._spec = NetworkConfig() if score_estimator is None else score_estimator
        self._device = resolve_device(device)
        self._tracker = tracker
        self._show_progress_bars = show_progress_bars
        adapter = None if simulator is None else Simulator(on_free_parameters(simulator, constrained), self._prior)
        self._given_simulator = simulator
        free = self._prior
        self._model = Model(
            free.names,
            free.domain,
            free.dtype,
            free.device,
            adapter,
            constrained=constrained,
            show_progress_bars=show_progress_bars,
            network_device=self._device,
        )
        self._store = Store()
        self._summary = monitor.empty_summary()
        self._training: Training | None = None
        self._form = Form(structure)
        self._budget = cast(int | None, None)
        self._pyro = cast(Any, None)

    @classmethod
    def from_pyro(
        cls,
        model: Callable[..., Any],
        model_args: Sequence[Any] = (),
        model_kwargs: Mapping[str, Any] | None = None,
        parameters: Sequence[str] | None = None,
        observed: Sequence[str] | None = None,
        prior: Any = None,
        *,
        plate: str | None = None,
        structure: str | None = None,
        **options: Any,
    ) -> StructuredScoreInference:
        """Read the prior, the simulator and the parameters' names from a Pyro model written as for NUTS.

        Args:
            model: The model, with its independent observations in a plate.
            model_args: Its positional arguments, usually with the data.
            model_kwargs: Its keyword arguments.
            parameters: The sites to estimate. By default, the latent sites outside the data plate.
            observed: The sites that form an observation. By default, those with `obs=`. With several, pass
                data as a dict.
            prior: Replaces the sites' priors: one for all parameters, or a dict by site name.
            plate: The plate that runs over the observations, if it is not found.
            structure: `"series"` or `"set"`. By default a sequential model is a series, and long nested plates sets.
            **options: The constructor's `score_estimator`, `device`, `tracker` and `show_progress_bars`.
        """
        from sbi_scorematch.pyro.model import PyroModel  # Pyro is slow to import.

        adapter = PyroModel(
            model, model_args, model_kwargs, parameters, observed, prior, plate=plate, structure=structure
        )
        options.setdefault("parameter_names", adapter.parameter_names)
        inference = cls(adapter.prior, simulator=adapter.simulator, structure=adapter.structure, **options)
        inference._pyro = adapter
        inference._model = dataclasses.replace(
            inference._model, arrange=adapter.observations, constrained=adapter.constrained
        )
        return inference

    @property
    def prior(self) -> Any:
        """The prior, as it was given."""
        if self._given_prior is None:
            raise ValueError(
                "The file does not hold this constrained prior as it was given. Pass load the same prior=."
            )
        return self._given_prior

    @property
    def simulator(self) -> Callable[..., Any] | None:
        """The simulator, as it was given."""
        return self._given_simulator

    @property
    def parameter_names(self) -> list[str]:
        """The parameters' names, as a result without formulas has them."""
        return reported_names(self._prior.names, self._model.constrained)

    @property
    def summary(self) -> dict[str, list[Any]]:
        """The losses and epochs of every training so far, under the keys that NLE uses."""
        return copy.deepcopy(self._summary)

    def fit(
        self,
        x_o: Any = None,
        *,
        covariates: Any = None,
        by: Any = None,
        formulas: Mapping[str, str] | None = None,
        links: Mapping[str, str] | None = None,
        fixed: Mapping[str, float] | None = None,
        weights: Any = None,
        clusters: Any = None,
        lags: int | str | None = None,
        missing: str = "raise",
        start: Mapping[str, float] | None = None,
        seed: int | None = None,
        num_simulations: int | None = None,
        resume: bool = False,
        checkpoint: PathLike | None = None,
        num_rounds: int | None = None,
        num_workers: int = 1,
        exclude_invalid_x: bool = False,
        config: FitConfig | None = None,
    ) -> Estimate:
        """Simulate, learn the score and estimate. Each call adds its simulations to the rest.

        Args:
            x_o: n observations along the first axis, or one with the shape of a simulation. A Pyro model's own
                data by default.
            covariates: One row an observation. `formulas` read them, and so does a simulator with an argument of
                this name, which gets the rows of its batch. For one series, or with `by`, one row a step: the
                simulator then gets each column as `(batch, T)`, with NaN after a series' end.
            by: Divides a long table into series: one or more columns of `covariates`, or a label for each row. The
                rows of a label are its steps, in the table's order. Lengths may differ.
            formulas: For some parameters by name, the right side of a formula, such as `"age + C(group)"`. Random
                effects are written as in lme4: `"age + (1 + age | subject)"`.
            links: For parameters with a formula: `"identity"` (the default), `"log"` or `"logit"`.
            fixed: Values by name. Those parameters are not estimated.
            weights: Frequencies: a weight of 3 is three equal rows. Or the name of a column of `covariates`.
            clusters: Labels of groups of dependent rows. Or the name of a column of `covariates`.
            lags: For rows in time order, how far their dependence reaches; or `"auto"`.
            missing: What NaN in `x_o` means. `"raise"` refuses it. `"ignore"`: missing at random, and simulations
                get the same gaps. `"outcome"`: a value that the simulator returns too.
            start: A place to search from, beside those that the fit finds: values for some of the estimates, by name.
            seed: Makes the fit repeatable. Without it, one is drawn from torch's global generator.
            num_simulations: A hard cap on the simulator's rows in all stages. By default 250,000 to 1,000,000,
                growing with n and d, and fewer if each is long: a fit to series, sets, curves or images stops early
                if more would not help. A smaller budget gives wider intervals.
            resume: Go on from the stored simulations, which then count towards `num_simulations`. That is the
                last fit's by default. A simulator that is no longer the same model is refused.
            checkpoint: A file that gets each finished batch of simulations, so that a killed job loses none. With
                `resume=True`, the fit goes on from it if it exists. `load` opens it too. One job at a time may use it.
            num_rounds: The rounds in which the paper's network is trained. By default one, if you set up that network.
            num_workers: The joblib workers that simulate, or -1 for all. The result does not depend on it.
            exclude_invalid_x: Drop simulations with NaN or inf instead of refusing them. The model is then
                conditional on validity.
            config: Further settings.
        """
        config = FitConfig() if config is None else config
        if not isinstance(config, FitConfig):
            raise TypeError(f"config must be a FitConfig; got {type(config).__name__}.")
        simulator = self._model.require_simulator("fit")
        rng = as_generator(seed)
        simulator.num_workers = num_workers
        simulator.exclude_invalid_x = exclude_invalid_x
        rounds = 1 if num_rounds is None else positive_integer("num_rounds", num_rounds)
        requested = self._requested_budget(num_simulations, fixed, rounds)
        own_network = self._spec != NetworkConfig()
        paper_rounds = config.paper_rounds(num_rounds, own_network, self._form.structure)
        check_data_size(x_o, "x_o")

        with locked(checkpoint):
            if checkpoint is not None and (saved := self._state().ahead_in(checkpoint, self._device, resume)):
                simulator.columns = saved.columns or Columns()
                self._restore(saved)
            if resume and len(self._store):  # The same seed must not make the same simulations again.
                rng = np.random.default_rng([draw_seed(rng), len(self._store)])
            result_seed = draw_seed(rng)  # Drawn first, so that it does not depend on the fit's course.

            inputs = read_inputs(self._model, self._pyro, x_o, covariates, formulas, by)
            arguments = Arguments(
                inputs.model.names,
                inputs.model.domain,
                simulator.takes_covariates,
                x_o=x_o,
                covariates=inputs.covariates,
                formulas=inputs.formulas,
                links=links,
                fixed=fixed,
                weights=weights,
                clusters=clusters,
                lags=lags,
                missing=missing,
                by=by,
            )
            self._check_arguments(arguments, uses_network=config.paper_rounds(num_rounds, own_network) > 0)
            simulator.reset_warnings()
            earlier_calls = simulator.num_calls
            data = read_data(inputs, arguments, self._form.structure, rng)
            start_values = read_start(start, data, inputs.model)

            self._store.require_shape(simulator.event_shape)
            stored = self._store.resumable(data, requested) if resume else 0
            given = requested or (self._budget if stored else None)
            budget = choose_budget(data, self._prior.dim, given, rounds, config)
            bar = monitor.progress_bar(self._show_progress_bars, None if given else budget)
            with bar as progress, torch.inference_mode(False):
                options: dict[str, Any] = {"design": data.design, "resume": resume, "quasi_random": config.quasi_random}
                simulate = BudgetedSimulator(simulator, budget, self._store, rng, on_rows=progress.rows, **options)
                require_same_model(simulate)
                data = find_columns_read(data, simulate)
                data = data if inputs.steps is None else data.with_steps(inputs.steps)
                self._budget = given  # A default fit that is killed goes on as a default one.
                with journal(checkpoint, self._state, simulate):
                    may_stop = not given and not paper_rounds
                    outcome = self._run(data, simulate, start_values, config, paper_rounds, progress, may_stop)
                    if inputs.model.known_columns is not None:  # By now the simulator should have shown every label.
                        inputs.model.as_numbers(inputs.x, missing)
                    used = stored + simulator.num_calls - earlier_calls
                    self._budget = budget if requested else min(budget, used + MAX_PROBE_SIMULATIONS)
                    self._keep_training(outcome, used)
        return build_estimate(outcome, self._model, used, result_seed, config.num_bootstrap)

    def _requested_budget(self, num_simulations: int | None, fixed: Any, rounds: int) -> int | None:
        """`num_simulations`, refused here already if no data could be fitted on it."""
        if num_simulations is None:
            return None
        budget = positive_integer("num_simulations", num_simulations)
        check_limit("simulations", budget, "num_simulations")
        free = self._prior.dim - (len(fixed) if isinstance(fixed, Mapping) else 0)
        check_budget(budget, max(free, 1), rounds)
        return budget

    def _run(
        self,
        data: Data,
        simulate: BudgetedSimulator,
        start: dict[int, float],
        config: FitConfig,
        paper_rounds: int,
        progress: Progress,
        may_stop: bool,
    ) -> Fit:
        """Make the kind of fit that suits the `data`. If it `may_stop`, it need not spend all of its budget."""
        if data.effects:
            return fit_effects(data, simulate, self._device, config, start, progress)

        def attempt(start: dict[int, float]) -> Fit:
            return fit(data, simulate, self._spec, self._device, config, paper_rounds, start, progress)

        return fit_until_precise(attempt, data, simulate, start) if may_stop else attempt(start)

    def _keep_training(self, outcome: Fit, used: int) -> None:
        """Keep a fit's curves for `summary`, and its network for `build_estimator` if that can serve other data."""
        for history in outcome.histories:
            monitor.record(self._summary, history, self._tracker)
        if outcome.solution.data.design is None and self._form.covariates is None:
            self._training = Training(outcome.last, self._store.batches[-1].round, len(self._store), used)

    def _check_arguments(self, arguments: Arguments, uses_network: bool) -> None:
        for name in (name for block in self._model.constrained for name in block.free_names):
            if name in arguments.texts or name in arguments.fixed:
                raise ValueError(
                    f"{name} stands for part of a constrained block, so it takes no formula or fixed value."
                )
        if arguments.random and uses_network:
            raise ValueError("Random effects use no score network. Omit score_estimator, num_rounds and its config.")

    def append_simulations(
        self,
        theta: Any,
        x: Any,
        proposal: Any = None,
        *,
        covariates: Any = None,
        missing: str = "raise",
        exclude_invalid_x: bool = False,
        data_device: str | torch.device | None = None,
    ) -> StructuredScoreInference:
        """Add simulations, one observation a row. Rows that share a parameter form the paper's second table.

        Args:
            theta: `(N, d)`.
            x: `(N, ...)`.
            proposal: The distribution that `theta` was drawn from, if not the prior. A new one starts a round.
            covariates: Those that the simulator was given, one row a simulation, drawn apart from `theta`.
            missing: `"outcome"` if NaN in `x` is a value, as for an omitted response.
            exclude_invalid_x: Drop rows with NaN or inf instead of refusing them.
            data_device: Accepted as in sbi. Tables are kept on the CPU and copied to the device to train.

        Returns:
            This object, so that calls chain.
        """
        self._require_plain_parameters()
        if data_device is not None:
            resolve_device(data_device)
        from_prior = proposal is None or proposal is self._given_prior
        check_choice("missing", missing, ("raise", "outcome"))
        given = {"theta": theta, "x": x, "covariates": covariates}
        shared_labels({name: row_labels(values, name) for name, values in given.items()})
        model, x = self._model.with_simulations(x)
        shape = self._store.event_shape or (
            model.arrange.event_shape if model.arrange and self._form.structure else None
        )
        valid, kept, failed = as_simulations(theta, x, self._prior, shape, exclude_invalid_x, missing == "outcome")
        check_structure(self._form.structure, tuple(kept.shape[1:]))
        form, numbers = self._form.with_covariates(
            covariates, len(valid) + len(failed), kept, self._store.has_plain_rows
        )
        if numbers is not None and len(failed):
            numbers = numbers[valid_rows(as_real_tensor(x, "x").reshape(len(numbers), -1), missing == "outcome")]
        source = self._prior if from_prior else as_proposal(proposal, self._prior.dim)
        truncated = len(failed) > 0 and missing != "outcome"
        batch = Batch(Table(valid, kept), 0, from_prior, numbers, truncated=truncated)
        table = self._store.add_for_training(batch, failed, source)
        self._model = model
        self._form = form
        if exclude_invalid_x and self._model.simulator is not None:
            self._model.simulator.exclude_invalid_x = True
        # Dropping rows changes the parameters' density, in a way that debiasing absorbs.
        mismatched = [] if len(failed) else mismatched_parameters(table)
        if mismatched:
            warn(
                f"The values of {', '.join(self._prior.names[j] for j in mismatched)} do not look like draws from "
                f"the {'prior' if from_prior else 'proposal'}, and score matching needs their true density. "
                "Pass the distribution that they came from as proposal=."
            )
        return self

    def get_simulations(self, starting_round: int = 0) -> tuple[Tensor, Tensor, Tensor]:
        """Return `theta` `(N, d)`, `x` `(N, ...)` and a mask `(N, 1)` of the rows drawn from the prior."""
        table, from_prior = self._store.since(starting_round, self._prior.dim)
        return natural_values(table.theta, self._model.constrained).to(self._prior.dtype), table.x, from_prior[:, None]

    def train(
        self,
        *,
        resume_training: bool = False,
        retrain_from_scratch: bool = False,
        show_train_summary: bool = False,
        seed: int | None = None,
        **settings: Any,
    ) -> nn.Module:
        """Train and debias the score on the latest round's simulations.

        Training again in the same round continues from the last weights. A new round gets a new network,
        in the coordinates of its own proposal.

        Args:
            resume_training: Insist on continuing from the last weights.
            retrain_from_scratch: Start from new weights even in the same round.
            show_train_summary: Print the epochs and the validation loss.
            seed: Makes training repeatable. Without it, one is drawn from torch's global generator.
            **settings: Fields of `TrainingConfig`, which has NLE's names: `training_batch_size`,
                `learning_rate`, `validation_fraction`, `stop_after_epochs`, `max_num_epochs`,
                `clip_max_norm`, and more. Here `effort` defaults to 3 and `validation_fraction` to 0.2.

        Returns:
            The score: `score(theta, x)` gives `(n, d)`.
        """
        self._require_plain_parameters()
        config = AMORTISED_TRAINING.updated(settings)
        rng = as_generator(seed)
        number, table = self._store.latest_round()
        last = self._training
        earlier = (
            last.trained.network
            if last and last.trained and last.round == number and not retrain_from_scratch
            else None
        )
        if resume_training and earlier is None:
            raise ValueError(
                "resume_training needs an earlier train() in the same round, and excludes retrain_from_scratch."
            )
        if last and last.trained and len(table) < last.trained.rows / SMALL_ROUND:
            warn(
                f"Training uses only the latest round, which has {len(table):,} simulations where the one before "
                f"had {last.trained.rows:,}. Append more from the same proposal."
            )
        with monitor.progress_bar(self._show_progress_bars) as progress, torch.inference_mode(False):
            network = build_network(self._spec, table, self._device, rng) if earlier is None else copy.deepcopy(earlier)
            trained = train(network, table, config, rng, lambda share: progress("training", share))
        self._training = Training(trained, number, len(self._store), len(self._store))
        monitor.record(self._summary, trained.history, self._tracker)
        if show_train_summary:
            print(monitor.describe(self._summary))
        return network

    def build_estimator(self, score: nn.Module | None = None) -> ScoreEstimator:
        """The estimator of the last trained score, which may be passed as in sbi."""
        last = self._last(score)
        if last.trained is None and not self._form.structure:  # A default fit leaves this until it is needed.
            table = Store(self._store.leading(last.stored)).latest_round()[1]
            rng = as_generator(0)
            with torch.inference_mode(False):
                network = build_network(self._spec, table, self._device, rng)
                last = self._training = last._replace(trained=train(network, table, TrainingConfig(), rng))
        return ScoreEstimator(
            last.trained,
            self._store.first(last.stored),
            self._model,
            last.num_simulations,
            self._form,
            self._device,
            self._pyro,
        )

    def build_posterior(
        self,
        score: nn.Module | None = None,
        *,
        sample_with: str = "mcmc",
        posterior_parameters: Any = None,
        **options: Any,
    ) -> Any:
        """Learn a likelihood from the stored simulations, and return sbi's posterior for it and the prior.

        The posterior refuses data that the simulations do not cover, as after a `fit` to very different data.

        Args:
            score: What `train` returned last; optional, as in sbi.
            sample_with: `"mcmc"`, `"vi"`, `"rejection"` or `"importance"`.
            posterior_parameters: Such as sbi's `MCMCPosteriorParameters`. Their kind takes the place of `sample_with`.
            **options: Go to the constructor of sbi's posterior.
        """
        from sbi_scorematch.posterior import sbi_posterior  # sbi is slow to import.

        last = self._last(score)
        if self._form.covariates is not None:
            raise ValueError("A posterior needs simulations without covariates. For a regression, use fit().")
        fitter = StoredFitter(self._store.first(last.stored), last.trained, self._prior.domain, self._device)
        return sbi_posterior(fitter, self._prior, self._form.structure, sample_with, posterior_parameters, options)

    def save(self, path: PathLike) -> None:
        """Write the prior, the simulations and the trained score, atomically. The simulator is not saved."""
        self._state().save(path)

    @classmethod
    def load(
        cls,
        path: PathLike,
        map_location: str | torch.device = "cpu",
        *,
        prior: Any = None,
        score_estimator: NetworkConfig | nn.Module | None = None,
        **options: Any,
    ) -> StructuredScoreInference:
        """Read what `save` wrote. No code in the file is run.

        Args:
            path: The file.
            map_location: The device for the network.
            prior: Needed again only if it was a class of your own or a hierarchical Pyro prior.
            score_estimator: Your own module or embedding, if you used one.
            **options: The constructor's `simulator`, `tracker` and `show_progress_bars`.
        """
        state = Checkpoint.load(path, resolve_device(map_location), prior, score_estimator)
        simulator = options.pop("simulator", None)
        inference = cls(
            state.prior, state.spec, map_location, simulator=on_free_parameters(simulator, state.constrained), **options
        )
        inference._given_simulator = simulator
        inference._given_prior = state.given_prior
        inference._restore(state)
        return inference

    def _state(self) -> Checkpoint:
        return Checkpoint(
            self._prior,
            self._given_prior,
            self._spec,
            self._store,
            self._training,
            self._summary,
            self._model.arrange,
            self._model.known_columns,
            self._form,
            self._budget,
            self._model.constrained,
        )

    def _restore(self, state: Checkpoint) -> None:
        self._model = dataclasses.replace(
            self._model, arrange=state.arrange, columns=state.columns, constrained=state.constrained
        )
        self._form = state.form
        self._budget = state.budget
        self._store = state.store
        self._training = state.training
        self._summary = state.summary

    def _require_plain_parameters(self) -> None:
        if self._model.constrained or (self._pyro is not None and self._pyro.indexed):
            raise ValueError("Constrained parameters, and a Pyro model's random effects, are fitted only by fit().")

    def _last(self, score: nn.Module | None) -> Training:
        self._require_plain_parameters()
        if self._training is None:
            raise ValueError("There is no trained score yet. Call train(), or a fit(x_o) that is no regression.")
        if score is not None and score is not (self._training.trained and self._training.trained.network):
            raise ValueError("Only the score that train() returned last can be used. Omit the argument.")
        return self._training
