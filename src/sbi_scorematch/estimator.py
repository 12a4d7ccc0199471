"""The amortised estimator: one trained score for any number of data sets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from sbi_scorematch._checks import check_choice, check_count, resolve_device
from sbi_scorematch._common import draw_seed
from sbi_scorematch.estimation.amortised import estimate_amortised
from sbi_scorematch.estimation.reference import Reference
from sbi_scorematch.estimation.roots import SOLVERS
from sbi_scorematch.results import storage
from sbi_scorematch.results.archive import PathLike
from sbi_scorematch.results.estimate import Estimate, build_estimate
from sbi_scorematch.results.model import Model
from sbi_scorematch.score.config import NetworkConfig
from sbi_scorematch.simulation.inputs import as_generator

__all__ = ["ScoreEstimator"]


class ScoreEstimator:
    """A trained score with its simulations, as returned by `build_estimator`.

    Training the inference object further does not change it.
    """

    def __init__(self, reference: Reference, model: Model, num_simulations: int) -> None:
        self._reference, self._model, self._num_simulations = reference, model, num_simulations

    @property
    def score(self) -> nn.Module:
        """The network: `score(theta, x)` gives `(n, d)`."""
        return self._reference.network

    def estimate(self, x_o: Any, *, solver: str = "newton", num_bootstrap: int = 1000, seed: int = 0) -> Estimate:
        """Estimate from a data set, with no new simulations.

        The score is centred on the simulations near the root. The error of that centring is counted
        in the intervals, and draws a warning when it is large.

        Args:
            x_o: n independent observations along the first axis.
            solver: `"newton"`, `"quasi_newton"` or `"gradient"`.
            num_bootstrap: The number of bootstrap replicates.
            seed: For the search's random features, the bootstrap and the result's checks.
        """
        check_choice("solver", solver, SOLVERS)
        check_count("num_bootstrap", num_bootstrap, least=50)
        data, rng = (
            self._model.observations(x_o, self._reference.network.standardizer.event_shape),
            as_generator(seed),
        )
        solution = estimate_amortised(self._reference, data, solver, rng)
        return build_estimate(solution, self._model, self._num_simulations, draw_seed(rng), num_bootstrap)

    def save(self, path: PathLike) -> None:
        """Write the score and its simulations, atomically. The simulator is not saved."""
        fields = {
            "reference": self._reference,
            "model": self._model.state(),
            "num_simulations": self._num_simulations,
        }
        storage.save(path, "ScoreEstimator", fields)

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
        fields = storage.load(path, "ScoreEstimator", resolve_device(map_location), score_estimator)
        storage.require_code(fields["reference"].network)
        return cls(fields["reference"], Model.from_state(fields["model"], simulator), fields["num_simulations"])
