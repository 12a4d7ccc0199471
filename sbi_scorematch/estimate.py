"""The result that users get."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from sbi_scorematch._checks import resolve_device
from sbi_scorematch._common import warn
from sbi_scorematch.fitting.fit import Fit
from sbi_scorematch.model.model import Model
from sbi_scorematch.results.diagnostics import diagnose
from sbi_scorematch.results.result import Origin, Result
from sbi_scorematch.score.config import NetworkConfig
from sbi_scorematch.storage import schema
from sbi_scorematch.storage.archive import PathLike
from sbi_scorematch.storage.networks import has_users_code
from sbi_scorematch.uncertainty.covariance import plug_in_covariances
from sbi_scorematch.uncertainty.terms import Terms

__all__ = ["Estimate", "build_estimate"]


class Estimate(Result):
    """A maximum-likelihood estimate with its confidence sets, as returned by `fit` and `estimate`.

    Methods that simulate take a `seed`. Without one they use a seed fixed by the fit, so they repeat.

    Attributes:
        parameter_names: The parameters' names.
        num_observations: The size of the data set.
        num_simulations: The simulated observations behind the estimate, all stages counted.
        diagnostics: Checks of the fit, and the warnings that it raised.
    """

    def save(self, path: PathLike) -> None:
        """Write the estimate, with its data and its trained score, atomically. The simulator is not saved."""
        origin = self._origin
        if origin is None or has_users_code(origin.solution.equation.network):
            self.bootstrap_draws()  # The file alone could not compute them later.
        fields = {
            "theta": self._theta,
            "covariances": self._covariances,
            "parameter_names": self.parameter_names,
            "num_observations": self.num_observations,
            "num_simulations": self.num_simulations,
            "diagnostics": self.diagnostics,
            "draws": self._draws,
            "score_intervals": list(self._inverted.items()),
            "origin": origin,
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
    ) -> Estimate:
        """Read what `save` wrote. No code in the file is run.

        Args:
            path: The file.
            map_location: The device for the network.
            simulator: Needed again for `goodness_of_fit`, `check_coverage`, `plot_qq` and simulated tests.
            score_estimator: Your own module or embedding, if you used one. Only tests and checks need it.
        """
        fields = schema.load(
            path, "Estimate", schema.Supplied(resolve_device(map_location), score_estimator, simulator)
        )
        inverted = fields.pop("score_intervals")
        estimate = cls(**fields)
        estimate._inverted = dict(inverted)
        return estimate


def build_estimate(fit: Fit, model: Model, num_simulations: int, seed: int, num_bootstrap: int) -> Estimate:
    """Present `fit`, and raise the warnings that it deserves."""
    solution = fit.solution
    covariance = Terms.at_root(solution).covariance()
    covariances = plug_in_covariances(solution.equation, solution.theta, covariance, solution.jacobian)
    diagnostics = diagnose(solution, fit.evidence, covariances["sandwich"], model.names, num_simulations)
    for message in diagnostics.warnings:
        warn(message)
    origin = Origin(solution, model, seed, num_bootstrap, [trained.history for trained in fit.rounds])
    return Estimate(
        solution.theta, covariances, model.names, len(solution.data), num_simulations, diagnostics, origin=origin
    )
