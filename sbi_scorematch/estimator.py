"""The amortised estimator: one trained score for any number of data sets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from sbi_scorematch._checks import check_choice, check_count, resolve_device
from sbi_scorematch._common import draw_seed
from sbi_scorematch.estimate import Estimate, build_estimate
from sbi_scorematch.fitting.fit import fit_stored
from sbi_scorematch.fitting.roots import SOLVERS
from sbi_scorematch.model.data import Data
from sbi_scorematch.model.inputs import as_generator
from sbi_scorematch.model.model import Model
from sbi_scorematch.model.table import Table
from sbi_scorematch.score.config import NetworkConfig
from sbi_scorematch.score.trained import TrainedScore
from sbi_scorematch.storage import networks, schema
from sbi_scorematch.storage.archive import PathLike

__all__ = ["ScoreEstimator"]


class ScoreEstimator:
    """A trained score with its simulations, as returned by `build_estimator`.

    Training the inference object further does not change it.
    """

    def __init__(self, trained: TrainedScore, table: Table, model: Model, num_simulations: int) -> None:
        self._trained, self._table, self._model, self._num_simulations = trained, table, model, num_simulations

    @property
    def score(self) -> nn.Module:
        """The network: `score(theta, x)` gives `(n, d)`."""
        return self._trained.network

    def estimate(self, x_o: Any, *, solver: str = "newton", num_bootstrap: int = 1000, seed: int = 0) -> Estimate:
        """Estimate from a data set, with no new simulations.

        The score is fitted and centred on the stored simulations near the root. Their error is counted
        in the intervals, and draws a warning when it is large.

        Args:
            x_o: n independent observations along the first axis.
            solver: `"newton"`, `"quasi_newton"` or `"gradient"`.
            num_bootstrap: The number of bootstrap replicates.
            seed: For the samples of stored rows, the bootstrap and the result's checks.
        """
        check_choice("solver", solver, SOLVERS)
        check_count("num_bootstrap", num_bootstrap, least=50)
        data, rng = Data(self._model.observations(x_o, tuple(self._table.x.shape[1:]))), as_generator(seed)
        fit = fit_stored(data, self._table, self._trained, self._model.domain, solver, rng)
        return build_estimate(fit, self._model, self._num_simulations, draw_seed(rng), num_bootstrap)

    def save(self, path: PathLike) -> None:
        """Write the score and its simulations, atomically. The simulator is not saved."""
        fields = {
            "trained": self._trained,
            "table": self._table,
            "model": self._model,
            "num_simulations": self._num_simulations,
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
        networks.require_code(fields["trained"].network)
        return cls(**fields)
