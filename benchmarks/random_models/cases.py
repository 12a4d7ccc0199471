"""From a seed to a model, its data, the questions to ask and the exact fits. Nothing here uses the package."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from exact import Exact
from laws import BERNOULLI, LAWS, Law
from links import IDENTITY, LOG, LOGIT
from model import Data, Feedback, Likelihood, Model, Ranges, Theta
from numpy.random import Generator
from priors import bounds_under, draw_prior, widest_bounds

DESIGNS = {"plain": 0.25, "regression": 0.25, "random_effects": 0.35, "series": 0.15}
FLAWS = {None: 0.8, "outlier": 0.1, "wrong law": 0.1}
# Units, and the rows or steps in each.
SIZES = {
    "plain": [(10, 1), (30, 1), (100, 1), (300, 1)],
    "regression": [(20, 1), (50, 1), (100, 1), (300, 1)],
    "random_effects": [(5, 10), (10, 5), (10, 20), (20, 10), (30, 4), (50, 6)],
    "series": [(1, 60), (1, 100), (5, 30), (40, 12)],
}
# The share of fits on the default budget, which is costly for a series.
DEFAULT_SHARES = {"plain": 0.5, "regression": 0.5, "random_effects": 0.5, "series": 0.1}
# A small budget: the least, and the simulations for each observation.
SMALL_BUDGETS = {"plain": (4000, 40), "regression": (8000, 60), "random_effects": (40_000, 200), "series": (2000, 100)}
SPREADS = [0, 0.3, 1, 2, 5, 10, 30]  # In units of the noise.
SLOPES = [0, 0.1, 0.3, 1, 3]  # Likewise.
LARGEST_EFFECT = {IDENTITY: np.inf, LOG: 2.0, LOGIT: 4.0}  # Larger ones would give absurd counts, or constant groups.
DECAYS = [0, 0.5, 0.8]
WIDEST_PRIOR = 100


@dataclass(frozen=True)
class Fit:
    """A model to fit: its `prior`, and the `exact` answer within that."""

    prior: Ranges
    exact: Exact


@dataclass(frozen=True)
class Case:
    """One seed's problem.

    Attributes:
        seed: With the design, it fixes all the rest.
        design: A key of `DESIGNS`.
        description: One line.
        data: What every model is fitted to.
        truth: The parameters that made the data, if the main model did.
        flaw: A key of `FLAWS`.
        budget: The simulations of each fit, or None for the default.
        fits: The "main" model and, where they exist, a "nested" and a "non-nested" one.
        profiled: The parameter to profile.
        null: The parameter to test, and its value.
    """

    seed: int
    design: str
    description: str
    data: Data
    truth: Theta | None
    flaw: str | None
    budget: int | None
    fits: dict[str, Fit]
    profiled: str
    null: tuple[str, float]


def design_of(seed: int) -> str:
    """The design that a seed has, unless one is asked for."""
    return _weighted(DESIGNS, np.random.default_rng(seed))


def draw_case(seed: int, design: str | None = None) -> Case:
    """The problem of this seed. One whose main model has no finite MLE has no exact answer, and is drawn again."""
    design = design or design_of(seed)
    attempts = (_attempt(seed, design, np.random.default_rng([seed, number])) for number in itertools.count(1))
    return next(case for case in attempts if case)


def _attempt(seed: int, design: str, rng: Generator) -> Case | None:
    law = _pick(list(LAWS.values()), rng)
    flaw = None if law is BERNOULLI else _weighted(FLAWS, rng)  # Binary rows can show neither flaw.
    source = LAWS[law.impostor or law.rival] if flaw == "wrong law" else law
    location = law.location.draw(rng)
    shape = {"shape": source.shape.draw(rng)} if source.shape else {}
    model = _draw_model(design, source, location, shape, rng)
    noise = _noise(model, location, shape, rng)
    data = _draw_rows(design, rng)
    truth = _draw_effects(model, data, location, noise, rng) | shape
    data = replace(data, y=model.draw(truth, data, rng))
    if flaw == "outlier":
        data = _with_outlier(model, data, truth, noise, rng)

    guess = truth | {"level": float(model.link.forward(location))}  # On the link's scale, which all models share.
    main = _first_fit(replace(model, law=law), data, guess, noise)
    if main is None:
        return None
    others = {"nested": _nested(main, rng), "non-nested": _non_nested(main.model)}
    found = {role: _first_fit(other, data, guess, noise) for role, other in others.items() if other}
    found = {"main": main} | {role: fit for role, fit in found.items() if fit}

    # `compare` knows that models are nested by their common simulator, so those two also share a prior.
    factor = WIDEST_PRIOR ** rng.uniform()
    sharing = [fit for role, fit in found.items() if role != "non-nested"]
    shared = draw_prior(sharing, None if flaw else truth, factor, rng)
    fits = {}
    for role, fit in found.items():
        prior = draw_prior([fit], None, factor, rng) if role == "non-nested" else shared
        starts = [fit.theta, _start(fit.model, data, guess, noise)]
        exact = Exact(fit.model, data, bounds_under(prior, fit.model), starts)
        fits[role] = Fit(prior, exact)

    budget = _draw_budget(design, data, rng)
    profiled = _pick(main.names, rng)
    null = _draw_null(fits["main"].exact, rng)
    parts = [f"{law.name}, {model.link.name} link", _size_in_words(design, data)]
    parts += [f"{name} {abs(truth[name]) / noise:.2g} x noise" for name in ("slope", "spread") if name in truth]
    parts += [f"prior {factor:.0f} x", f"{budget:,} simulations" if budget else "default budget"]
    if flaw:
        parts.append("an outlier" if flaw == "outlier" else f"{source.name} data")
    return Case(seed, design, "; ".join(parts), data, None if flaw else truth, flaw, budget, fits, profiled, null)


def _pick(options: Sequence[Any], rng: Generator) -> Any:
    return options[rng.integers(len(options))]


def _weighted(chances: dict[Any, float], rng: Generator) -> Any:
    return list(chances)[rng.choice(len(chances), p=list(chances.values()))]


def _draw_model(design: str, law: Law, location: float, shape: Theta, rng: Generator) -> Model:
    link = law.location.link
    if design == "plain":
        return Model(law, link)
    if design == "regression":
        return Model(law, _pick([link, link, IDENTITY], rng), "x")
    if design == "random_effects":
        return Model(law, link, "x", grouped=True)
    steps = law.draw(rng, np.full(2000, location), shape.get("shape"))
    low, high = np.quantile(steps, [0.05, 0.95])
    feedback = Feedback((low + high) / 2, (high - low) / 3 or 1.0, _pick(DECAYS, rng))
    return Model(law, link, feedback=feedback)


def _noise(model: Model, location: float, shape: Theta, rng: Generator) -> float:
    """The standard error of a location on the link's scale, from one row."""
    law = model.law
    y = law.draw(rng, np.full(2000, location), shape.get("shape"))
    step = 1e-5
    below, above = model.location(model.link.forward(location) + np.array([-step, step]))
    change = law.log_density(y, above, shape.get("shape")) - law.log_density(y, below, shape.get("shape"))
    return float(2 * step / np.sqrt(np.mean(change**2)))


def _draw_rows(design: str, rng: Generator) -> Data:
    """All but the outcomes. Half of the designs with groups have unequal ones."""
    size = _pick(SIZES[design], rng)
    present = np.ones(size, bool)
    if design == "random_effects" and rng.uniform() < 0.5:
        present = np.arange(size[1]) < rng.integers(2, size[1] + 1, (size[0], 1))
    samplers = [
        rng.standard_normal,
        rng.standard_exponential,
        lambda size: rng.permutation(np.indices(size).sum(0) % 2),
    ]
    covariates = {}
    for name in ("x", "z"):
        column = _pick(samplers, rng)(size)
        covariates[name] = (column - column.mean()) / column.std()
    return Data(np.zeros(size), covariates, present)


def _draw_effects(model: Model, data: Data, location: float, noise: float, rng: Generator) -> Theta:
    theta = {"level": float(model.link.forward(location)) if model.has_formula else location}
    largest = LARGEST_EFFECT[model.link]
    if "slope" in model.names:
        steepest = largest / 2
        if model.link is not model.law.location.link:  # Only the slope's size keeps such rows within their range.
            room = np.abs(location - np.array(model.law.location.limits)).min()
            steepest = 0.6 * room / np.abs(model.column(data)).max()
        theta["slope"] = float(_pick([-1, 1], rng) * min(_pick(SLOPES, rng) * noise, steepest))
    if model.grouped:
        theta["spread"] = min(_pick(SPREADS, rng) * noise, largest)
    return theta


def _with_outlier(model: Model, data: Data, truth: Theta, noise: float, rng: Generator) -> Data:
    """Draw one row again from 5 to 20 noises away, on the side where it is less likely."""
    unit = rng.integers(len(data.y))
    row = rng.integers(data.present[unit].sum())
    shift = min(rng.uniform(5, 20) * noise, 2 * LARGEST_EFFECT[model.link])
    predictor = model.predictor(truth, model.column(data))[unit, row]
    options = []
    for value in model.draw_rows(truth, predictor + np.array([-shift, shift]), rng):
        y = data.y.copy()
        y[unit, row] = value
        options.append(replace(data, y=y))
    return min(options, key=lambda option: Likelihood(model, option).terms(truth).sum())


def _start(model: Model, data: Data, guess: Theta, noise: float) -> Theta:
    """A start for the exact search: the `guess`, with a spread above zero and the best of some shapes."""
    start = {"slope": 0.0} | guess
    start["level"] = float(model.scale_of("level").inverse(guess["level"]))
    if model.grouped:
        start["spread"] = max(guess["spread"], noise / 2)
    if "shape" not in model.names:
        return start
    shape = model.law.shape
    shapes = shape.link.inverse(np.linspace(*shape.link.forward(shape.limits), 14)[1:-1])
    likelihood = Likelihood(model, data)
    return max((start | {"shape": value} for value in shapes), key=lambda theta: likelihood.terms(theta).sum())


def _first_fit(model: Model, data: Data, guess: Theta, noise: float) -> Exact | None:
    """The exact fit before there is a prior, unless its coefficients run off or its rows leave the law's limits."""
    fit = Exact(model, data, widest_bounds(model), [_start(model, data, guess, noise)])
    if fit.names == ["level"] and not model.has_formula:
        return fit  # The prior bounds this estimate, even if all the data are zeros.
    largest_error = max(fit.search_errors[name] for name in fit.names if name != "shape")
    if largest_error > 10 * (noise + guess.get("spread", 0.0)):
        return None
    rows = model.predictor(fit.theta, fit.likelihood.column)
    margin = 3 * fit.theta.get("spread", 0.0)
    low, high = model.link.forward(model.law.location.limits)
    return fit if low < rows.min() - margin and rows.max() + margin < high else None


def _nested(main: Exact, rng: Generator) -> Model:
    """A model with one parameter fewer, or with one more if the main model has no more than its level."""
    model = main.model
    if model.feedback:
        return replace(model, fixed={"slope": 0.0})
    if model.grouped and rng.uniform() < 0.5:
        return replace(model, grouped=False)
    if model.covariate:
        return replace(model, covariate=None)
    if model.law.shape:
        return replace(model, fixed={"shape": main.shifted("shape", rng.uniform(-4, 4))})
    return replace(model, covariate="x")


def _non_nested(model: Model) -> Model | None:
    """The rival law. A law with none gets another covariate, or another memory of the past."""
    if model.law.rival:
        return replace(model, law=LAWS[model.law.rival])
    if model.feedback:
        decay = DECAYS[DECAYS.index(model.feedback.decay) - 1]
        return replace(model, feedback=replace(model.feedback, decay=decay))
    return replace(model, covariate="z") if model.covariate else None


def _draw_budget(design: str, data: Data, rng: Generator) -> int | None:
    if rng.uniform() < DEFAULT_SHARES[design]:
        return None
    least, each = SMALL_BUDGETS[design]
    observations = len(data.y) if design == "series" else int(data.present.sum())
    return max(least, each * observations)


def _draw_null(main: Exact, rng: Generator) -> tuple[str, float]:
    """A spread is tested against zero. Other nulls lie within three errors of the estimate, where p-values matter."""
    name = _pick(main.names, rng)
    return name, 0.0 if name == "spread" else main.shifted(name, rng.uniform(-3, 3))


def _size_in_words(design: str, data: Data) -> str:
    units, rows = data.y.shape
    if design == "series":
        return f"{units} series of {rows} steps"
    if design == "random_effects":
        return f"{data.present.sum()} rows in {units} groups"
    return f"{units} rows"
