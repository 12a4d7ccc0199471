"""Turn a fit with random effects into the numbers that its result reports."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sbi_scorematch._common import inverse, symmetric
from sbi_scorematch.answers.adaptive import adaptive_variance
from sbi_scorematch.answers.bootstrap import bootstrap_roots
from sbi_scorematch.answers.covariance import plug_in_covariances, propagate, term_covariance
from sbi_scorematch.answers.diagnostics import diagnose
from sbi_scorematch.answers.summary import Notes
from sbi_scorematch.answers.terms import Terms
from sbi_scorematch.mixed.fit import MixedFit
from sbi_scorematch.mixed.intervals import SpreadShape
from sbi_scorematch.mixed.origin import MixedOrigin
from sbi_scorematch.model import Model

__all__ = ["report"]

OUTSIDE_SHARE = 0.03  # Of the simulated rows, that effects may take beyond the prior.


def report(fit: MixedFit, model: Model, num_simulations: int, seed: int, num_bootstrap: int) -> dict[str, Any]:
    """The arguments of a `Result`."""
    solution, marginal, coordinates = fit.solution, fit.marginal, fit.marginal.coordinates
    equation, natural, jacobian, terms = solution.equation, solution.theta, solution.jacobian, Terms.at_root(solution)
    p_value, names, count = fit.misfit and fit.misfit[1], coordinates.names, marginal.count
    covariances = plug_in_covariances(equation, natural, term_covariance(equation, terms), jacobian)
    covariances["adaptive"], shape = adaptive_variance(solution, terms, fit.patterns, fit.copies, jacobian, p_value)
    errors, theta = covariances["adaptive"].diagonal().sqrt(), coordinates.reported(natural)
    slope = coordinates.slope(natural, errors)
    # Where an effect hardly varies, nothing is known of its correlations, and they still lie between -1 and 1.
    doubts = (slope @ covariances["adaptive"] @ slope.T).diagonal().sqrt()[coordinates.correlations]
    slope[coordinates.correlations] /= doubts.clamp(min=1)[:, None]

    remainder = fit.slope @ inverse(equation.information) @ terms.values.sum(0)  # It is not zero on a bound.
    modelled = propagate(jacobian, equation.information / count + equation.simulation_variance(natural))
    bias = marginal(natural).scores.sum(0) - remainder
    origin = MixedOrigin(
        model, seed, fit.histories, marginal, natural, bias, count * symmetric(fit.slope), modelled, fit.misfit
    )
    diagnostics = diagnose(
        solution, fit.evidence, terms, covariances["adaptive"], p_value, names, num_simulations, origin.fitted
    )
    edges = [names[j] for j in coordinates.spreads if not theta[j]]
    edges += [names[j] for j in coordinates.correlations if theta[j].abs() > 1 - 1e-6]
    diagnostics = replace(diagnostics, on_bound=(*diagnostics.on_bound, *edges))
    share, j = fit.outside.max(0)
    if share > OUTSIDE_SHARE and not diagnostics.warnings:
        box, name = marginal.patterns.domain, coordinates.design.free_names[j]
        message = (
            f"The fitted effects take {name} beyond the prior, [{box.lower[j]:g}, {box.upper[j]:g}], in {share:.0%} of "
            "new groups' rows. The model holds those on the bound. Widen the prior, or use a link."
        )
        diagnostics = replace(diagnostics, warnings=(message,))

    notes = Notes.about(solution)
    places = {"spreads": coordinates.spreads, "correlations": coordinates.correlations}
    shape = SpreadShape(**vars(shape), **places, variance_errors=errors[coordinates.spreads])
    variance = f"for {count:,} levels of {coordinates.effects.factor!r}"
    draws = bootstrap_roots(solution, num_bootstrap, np.random.default_rng(seed))[0]
    return {
        "theta": theta,
        "covariances": {method: slope @ matrix @ slope.T for method, matrix in covariances.items()},
        "parameter_names": names,
        "num_observations": len(marginal.data),
        "num_simulations": num_simulations,
        "diagnostics": diagnostics,
        "draws": coordinates.reported(coordinates.possible(draws)),
        "origin": origin,
        "notes": Notes(coordinates.design.fixed, variance, notes.invalid, shape),
    }
