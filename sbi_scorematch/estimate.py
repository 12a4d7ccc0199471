"""The result that users get."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, cast

import pandas as pd
import torch
from torch import nn

from sbi_scorematch._checks import resolve_device
from sbi_scorematch._common import warn
from sbi_scorematch.answers.adaptive import adaptive_variance
from sbi_scorematch.answers.constrained import ConstrainedResult
from sbi_scorematch.answers.covariance import plug_in_covariances, term_covariance
from sbi_scorematch.answers.diagnostics import diagnose
from sbi_scorematch.answers.misfit import fit_p_value, observed_jacobian
from sbi_scorematch.answers.origin import Origin
from sbi_scorematch.answers.result import Result
from sbi_scorematch.answers.summary import Notes
from sbi_scorematch.answers.terms import Terms
from sbi_scorematch.fit.fit import Fit
from sbi_scorematch.inputs.covariates import Covariates
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.inputs.design import Design
from sbi_scorematch.inputs.effects import Effects
from sbi_scorematch.inputs.formulas import Formula, parameter_map
from sbi_scorematch.inputs.random_terms import split_formula
from sbi_scorematch.mixed.fit import MixedFit
from sbi_scorematch.mixed.origin import MixedOrigin
from sbi_scorematch.mixed.report import report
from sbi_scorematch.mixed.result import MixedResult
from sbi_scorematch.model import Model
from sbi_scorematch.score_network.config import NetworkConfig
from sbi_scorematch.storage import schema
from sbi_scorematch.storage.archive import PathLike
from sbi_scorematch.storage.networks import has_users_code

__all__ = ["Estimate", "build_estimate"]


class Estimate(Result):
    """A maximum-likelihood estimate with its confidence sets, as returned by `fit` and `estimate`.

    Methods that simulate take a `seed`. Without one they use a seed fixed by the fit, so they repeat.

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

    def save(self, path: PathLike) -> None:
        """Write the estimate, with its data and its trained score, atomically.

        The simulator is not saved, nor are covariates that the fit did not use.

        Example:
            ```python
            result.save("fit.safetensors")
            print(Estimate.load("fit.safetensors", simulator=simulator))
            ```
        """
        origin = self._origin
        network = origin.solution.equation.network if isinstance(origin, Origin) else None
        if origin is None or (network is not None and has_users_code(network)):
            self.bootstrap_draws()  # The file alone could not compute them later.
        if origin is not None and (design := origin.data.design) and design.covariates:
            used = design.covariates.select(design.used).without_unused_levels(but=design.read)
            origin = origin.with_data(replace(origin.data, design=replace(design, covariates=used)))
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
            "notes": self._notes,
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
            simulator: Needed again for `goodness_of_fit`, `check_coverage`, `plot_qq` and simulated tests.
            score_estimator: Your own module or embedding, if you used one. Only tests and checks need it.
            formulas: Those of the fit, needed again only for new covariates. A file's are never evaluated.
        """
        fields = schema.load(
            path, "Estimate", schema.Supplied(resolve_device(map_location), score_estimator, simulator)
        )
        inverted = fields.pop("score_intervals")
        if formulas is not None and (origin := fields["origin"]) is not None:
            fields["origin"] = origin.with_data(replace(origin.data, design=_with_formulas(origin.data, formulas)))
        estimate = (MixedEstimate if isinstance(fields["origin"], MixedOrigin) else cls)(**fields)
        estimate._inverted = dict(inverted)
        return _presented(estimate)


class MixedEstimate(MixedResult, Estimate):
    """An `Estimate` whose formulas have random terms."""


class ConstrainedEstimate(ConstrainedResult, Estimate):
    """An `Estimate` with parameters on a simplex, in order or among correlation matrices."""

    def save(self, path: PathLike) -> None:
        """As `Estimate.save`. The file holds the free parameters."""
        Estimate.save(self if self._origin is None else cast(Estimate, self._free), path)


def build_estimate(fit: Fit | MixedFit, model: Model, num_simulations: int, seed: int, num_bootstrap: int) -> Estimate:
    """Present `fit`, and raise the warnings that it deserves."""
    # A later fit may change the simulator's settings, so the result keeps its own.
    given = replace(model, simulator=copy.copy(model.simulator)), num_simulations, seed, num_bootstrap
    estimate = MixedEstimate(**report(fit, *given)) if isinstance(fit, MixedFit) else _plain_estimate(fit, *given)
    for message in estimate.diagnostics.warnings:
        warn(message)
    return _presented(estimate)


def _presented(estimate: Estimate) -> Estimate:
    return ConstrainedEstimate._of(estimate) if estimate._origin and estimate._origin.model.constrained else estimate


def _plain_estimate(fit: Fit, model: Model, num_simulations: int, seed: int, num_bootstrap: int) -> Estimate:
    solution, data = fit.solution, fit.solution.data
    terms, names = Terms.at_root(solution), model.names if data.design is None else data.design.names
    if data.lags is None:
        data = replace(data, lags=terms.plug_in_lags())
        solution, terms = replace(solution, data=data), replace(terms, data=data)
    equation, jacobian = solution.equation, solution.jacobian
    covariances = plug_in_covariances(equation, solution.theta, term_covariance(equation, terms), jacobian)
    if data.dependent:  # The plain outer product would otherwise shrink as the dependence grows.
        plain = Terms(terms.values, Data(data.x)).covariance()
        covariances["outer_product"] = plug_in_covariances(equation, solution.theta, plain, jacobian)["outer_product"]
    p_value = fit_p_value(fit.problem, fit.centring, solution, fit.copies)
    observed = observed_jacobian(fit.problem, fit.centring, fit.matched, solution)
    covariances["adaptive"], shape = adaptive_variance(
        solution, terms, fit.problem.patterns, fit.copies, observed, p_value
    )
    diagnostics = diagnose(
        solution, fit.evidence, terms, covariances["adaptive"], p_value, names, num_simulations, solution.fitted
    )
    origin = Origin(model, seed, fit.histories, solution, num_bootstrap, fit.evidence.other_roots)
    notes = replace(Notes.about(solution), shape=shape)
    return Estimate(solution.theta, covariances, names, len(data), num_simulations, diagnostics, None, origin, notes)


def _with_formulas(data: Data, texts: Mapping[str, str]) -> Design:
    """Read the caller's formulas again, and check that they give the saved design."""
    if (design := data.design) is None or design.plain.all():
        raise ValueError("The saved estimate has no formulas. Omit formulas=.")
    saved, size = design.rows, len(design.rows.offsets)
    covariates = design.covariates or Covariates(pd.DataFrame(index=range(size)))
    parts = {name: split_formula(name, text) for name, text in texts.items()}
    formulas = tuple(Formula(name, text, covariates, may_be_empty=bool(own)) for name, (text, own) in parts.items())
    random = {name: own for name, (_, own) in parts.items()}
    effects = Effects.read(random, design.free_names, covariates, design.examples)
    given = parameter_map(formulas, design.free_names, saved.links, size)
    columns = (own.columns if own else saved.offsets[:, :0] for own in (effects, design.effects))
    pairs = zip(
        (*given.designs, given.offsets, next(columns)), (*saved.designs, saved.offsets, next(columns)), strict=True
    )
    if set(texts) != set(design.free_names) - set(design.names) or any(
        new.shape != old.shape or ((new - old).abs() > 1e-5 * old.abs().amax(0)).any() for new, old in pairs
    ):
        raise ValueError(f"These formulas are not those of the saved estimate, whose coefficients are {design.names}.")
    return replace(
        design,
        formulas=formulas,
        effects=design.effects and effects and replace(design.effects, formulas=effects.formulas),
    )
