"""The ranges that some fits need, and priors that are wider by a given factor."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from exact import Exact
from laws import Parameter
from links import IDENTITY
from model import Model, Ranges, Theta
from numpy.random import Generator

REACH = 4  # In standard errors, and in spreads.
UNBOUNDED = Parameter(IDENTITY, (0, 0), (-np.inf, np.inf))


def widest_bounds(model: Model) -> Ranges:
    """The bounds on a model's estimates before there is a prior."""
    return bounds_under({name: parameter.limits for name, parameter in _parameters(model).items()}, model)


def bounds_under(prior: Ranges, model: Model) -> Ranges:
    """The bounds that a `prior` on the simulator's parameters puts on the estimates. Coefficients have none."""
    bounds = {name: ends for name, ends in prior.items() if name != "location"}
    if not model.has_formula:
        bounds["level"] = prior["location"]
    return bounds


def draw_prior(fits: Sequence[Exact], truth: Theta | None, factor: float, rng: Generator) -> Ranges:
    """A range for each parameter of the simulator that these `fits` share, `factor` times as wide as they need.

    They need the `truth`, and room for each estimate to move by `REACH` errors and for each group by `REACH` spreads.
    """
    values = [_arguments(fit, theta) for fit in fits for theta in _plausible(fit)]
    if truth:
        values.append(_arguments(fits[0], truth))
    prior = {}
    for name, parameter in _parameters(fits[0].model).items():
        needed = np.clip(np.concatenate([value[name] for value in values]), *parameter.limits)
        prior[name] = _widened(needed.min(), needed.max(), parameter, factor, rng)
    return prior


def _parameters(model: Model) -> dict[str, Parameter]:
    parameters = {"location": model.law.location}
    if model.feedback:
        parameters["slope"] = UNBOUNDED
    if model.law.shape:
        parameters["shape"] = model.law.shape
    return parameters


def _plausible(fit: Exact) -> list[Theta]:
    return [fit.theta | {name: fit.shifted(name, errors)} for name in fit.names for errors in (-REACH, REACH)]


def _arguments(fit: Exact, theta: Theta) -> dict[str, np.ndarray]:
    """The values that the simulator gets under `theta`."""
    model = fit.model
    arguments = {name: np.array([value]) for name, value in (theta | model.fixed).items()}
    if not model.has_formula:
        return arguments | {"location": arguments["level"]}
    rows = model.predictor(theta, fit.likelihood.column)
    # The groups that were seen lie within the estimated spread, so its error needs no room on top of its reach.
    margin = REACH * min(theta.get("spread", 0.0), fit.shifted("spread", 1) if model.grouped else 0.0)
    return arguments | {"location": model.location(np.array([rows.min() - margin, rows.max() + margin]))}


def _widened(low: float, high: float, parameter: Parameter, factor: float, rng: Generator) -> tuple[float, float]:
    """On the line, the excess is split at random. A positive range, or one of odds, grows by `factor` at each end."""
    link = parameter.link
    if link is IDENTITY:
        excess = (factor - 1) * (high - low)
        ends = np.array([low, high + excess]) - rng.uniform() * excess
    else:
        ends = link.inverse(link.forward([low, high]) + np.log(factor) * np.array([-1, 1]))
    return tuple(np.clip(ends, *parameter.limits).tolist())
