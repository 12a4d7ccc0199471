"""The amortised estimator: one trained score for any number of data sets."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from sbi_scorematch._checks import check_choice, check_count, resolve_device
from sbi_scorematch._common import draw_seed
from sbi_scorematch._limits import check_data_size, check_limit
from sbi_scorematch._seeding import as_generator
from sbi_scorematch.estimate import Estimate, build_estimate
from sbi_scorematch.fit.fit import StoredFitter
from sbi_scorematch.fit.roots import SOLVERS
from sbi_scorematch.inputs.arguments import Arguments
from sbi_scorematch.inputs.arrays import as_pandas
from sbi_scorematch.inputs.data import Form
from sbi_scorematch.model import Model
from sbi_scorematch.preparation import observations, read_start
from sbi_scorematch.score_network.config import NetworkConfig
from sbi_scorematch.score_network.trained import TrainedScore
from sbi_scorematch.simulation.table import Table
from sbi_scorematch.storage import networks, schema
from sbi_scorematch.storage.archive import PathLike

__all__ = ["ScoreEstimator"]


class ScoreEstimator:
    """A trained score with its simulations, as returned by `build_estimator`.

    Training the inference object further does not change it.
    """

    def __init__(
        self,
        trained: TrainedScore | None,
        table: Table,
        model: Model,
        num_simulations: int,
        form: Form,
        device: torch.device,
        pyro: Any = None,
    ) -> None:
        self._trained = trained
        self._table = table
        self._model = model
        self._num_simulations = num_simulations
        self._form = form
        self._pyro = pyro
        self._fit = StoredFitter(table, trained, model.domain, device, form.covariates)

    @property
    def score(self) -> nn.Module:
        """The network: `score(theta, x)` gives `(n, d)`."""
        if self._trained is None:
            raise ValueError("A fit of series or sets trains no score network, unless it is given a score_estimator.")
        return self._trained.network

    def estimate(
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
        solver: str = "newton",
        num_bootstrap: int = 1000,
        seed: int = 0,
    ) -> Estimate:
        """Estimate from a data set, with no new simulations.

        The score is fitted and centred on the stored simulations near the root. Their error is counted
        in the intervals, and draws a warning when it is large.

        Args:
            x_o: The data. This and the arguments up to `start` are those of `fit`.
            covariates: See `fit`. If simulations were appended with covariates, these need the same columns.
            by: See `fit`. Stored simulations cannot depend on covariates that change from step to step.
            formulas: See `fit`.
            links: See `fit`.
            fixed: See `fit`.
            weights: See `fit`.
            clusters: See `fit`.
            lags: See `fit`.
            missing: See `fit`.
            start: See `fit`.
            solver: `"newton"`, `"quasi_newton"` or `"gradient"`.
            num_bootstrap: The number of bootstrap replicates.
            seed: For the samples of stored rows, the bootstrap and the result's checks.
        """
        check_choice("solver", solver, SOLVERS)
        check_count("num_bootstrap", num_bootstrap, least=50)
        check_limit("replicates", num_bootstrap, "num_bootstrap")
        check_data_size(x_o, "x_o")
        model = self._model
        form = self._form
        x = x_o
        rng = as_generator(seed)
        if self._pyro is not None:
            x, own = self._pyro.read(as_pandas(x_o), as_pandas(covariates) if form.covariates else None)
            model = replace(model, arrange=None)
            covariates = covariates if own is None else own
        if form.covariates and covariates is None:
            raise ValueError("The simulations were appended with covariates. Pass the data's own as covariates=.")
        if not form.covariates and model.simulator is not None and model.simulator.needs_covariates:
            raise ValueError("The simulator takes covariates, but append_simulations was given none. Append them too.")
        arguments = Arguments(
            model.names,
            model.domain,
            bool(form.covariates),
            x_o=x_o,
            covariates=covariates,
            formulas=formulas,
            links=links,
            fixed=fixed,
            weights=weights,
            clusters=clusters,
            lags=lags,
            missing=missing,
            by=by,
        )
        if by is not None and (form.covariates or self._pyro is not None):
            raise ValueError("With these simulations, pass each series as one row of x_o, and omit by=.")
        if arguments.random:
            raise ValueError("Random effects need simulated copies of the groups. Use fit, with a simulator.")
        x = observations(model, x, arguments, form.event_shape or tuple(self._table.x.shape[1:]))
        arguments.check_rows(len(x))
        if missing == "outcome" and x.isnan().any() and not self._table.x.isnan().any():
            raise ValueError(
                'No stored simulation holds NaN. Keep those by append_simulations(..., missing="outcome").'
            )
        data = arguments.data(x, form.structure)
        if form.covariates:
            columns = [name for name, _ in form.covariates]
            data = data.reading(columns, columns)
        fit = self._fit(data, solver, rng, read_start(start, data, model))
        return build_estimate(fit, self._model, self._num_simulations, draw_seed(rng), num_bootstrap)

    def save(self, path: PathLike) -> None:
        """Write the score and its simulations, atomically. The simulator is not saved."""
        fields = {
            "trained": self._trained,
            "table": self._table,
            "model": self._model,
            "num_simulations": self._num_simulations,
            "form": self._form,
        }
        schema.save(path, "ScoreEstimator", fields)

    @classmethod
    def load(
        cls,
        path: PathLike,
        map_location: str | torch.device = "cpu",
        *,
        simulator: Callable[..., Any] | None = None,
        score_estimator: NetworkConfig | nn.Module | None = None,
    ) -> ScoreEstimator:
        """Read what `save` wrote. No code in the file is run.

        Args:
            path: The file.
            map_location: The device for the network.
            simulator: Needed again only for the checks of a result that simulate.
            score_estimator: Your own module or embedding, if you used one.
        """
        fields = schema.load(
            path, "ScoreEstimator", schema.Supplied(resolve_device(map_location), score_estimator, simulator)
        )
        if fields["trained"] is not None:
            networks.require_code(fields["trained"].network)
        return cls(**fields, device=resolve_device(map_location))
