"""A law within a design: how it makes data, and their exact likelihood.

On the link's scale, a row's location is `level + slope * covariate + spread * effect`, with a standard normal effect
for each group. In a series the covariate is a summary of the steps before.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from laws import Law
from links import IDENTITY, Link
from numpy import ndarray
from numpy.random import Generator
from quadrature import GroupLikelihood, adapted_rule

Theta = dict[str, float]  # Values of "level", "slope", "spread" and "shape", as a fit reports them.
Ranges = dict[str, tuple[float, float]]

LEAST_LOG_DENSITY = -1e12  # Keeps a search finite where a density underflows.


@dataclass(frozen=True)
class Data:
    """Arrays `(units, rows)`. A unit is independent of the others: a row on its own, a group or a series."""

    y: ndarray
    covariates: dict[str, ndarray]
    present: ndarray


@dataclass(frozen=True)
class Feedback:
    """A moving average of a series' past steps. Each is bounded, so that no parameter makes the series explode."""

    centre: float
    scale: float
    decay: float

    def updated(self, average: ndarray, step: ndarray) -> ndarray:
        """The `average` after one more `step`."""
        return self.decay * average + (1 - self.decay) * np.tanh((step - self.centre) / self.scale)

    def along(self, y: ndarray) -> ndarray:
        """The average before each step of the series `y` `(units, steps)`."""
        averages = np.zeros(y.shape)
        for step in range(1, y.shape[1]):
            averages[:, step] = self.updated(averages[:, step - 1], y[:, step - 1])
        return averages


@dataclass(frozen=True)
class Model:
    """A `law` whose location may depend on a `covariate`, on a group's effect, or on the past through `feedback`."""

    law: Law
    link: Link
    covariate: str | None = None
    grouped: bool = False
    feedback: Feedback | None = None
    fixed: Theta = field(default_factory=dict)

    @property
    def has_formula(self) -> bool:
        """If so, the level is an intercept on the link's scale. If not, it is the location itself."""
        return self.covariate is not None or self.grouped

    @property
    def names(self) -> list[str]:
        """The parameters that are estimated."""
        names = ["level"]
        if self.covariate or self.feedback:
            names.append("slope")
        if self.grouped:
            names.append("spread")
        if self.law.shape:
            names.append("shape")
        return [name for name in names if name not in self.fixed]

    def scale_of(self, name: str) -> Link:
        """The map from a parameter, as it is reported, to the scale on which to search for it."""
        if name == "shape":
            return self.law.shape.link
        if name == "level" and not self.has_formula:
            return self.link
        return IDENTITY

    def column(self, data: Data) -> ndarray:
        """What the slope multiplies, `(units, rows)`."""
        if self.feedback:
            return self.feedback.along(data.y)
        if self.covariate:
            return data.covariates[self.covariate]
        return np.zeros(data.y.shape)

    def predictor(self, theta: Theta, column: ndarray) -> ndarray:
        """The rows' locations on the link's scale, without their groups' effects."""
        theta = theta | self.fixed
        return self.scale_of("level").forward(theta["level"]) + theta.get("slope", 0.0) * column

    def location(self, predictor: ndarray) -> ndarray:
        """The locations at these values on the link's scale, within the law's limits."""
        with np.errstate(over="ignore"):
            return np.clip(self.link.inverse(predictor), *self.law.location.limits)

    def draw_rows(self, theta: Theta, predictor: ndarray, rng: Generator) -> ndarray:
        """One observation for each value of the `predictor`."""
        shape = (theta | self.fixed).get("shape")
        return self.law.draw(rng, self.location(predictor), shape).astype(float)

    def draw_series(self, theta: Theta, size: tuple[int, int], rng: Generator) -> ndarray:
        """Series of this `size`. A parameter may have one value for each series."""
        y = np.empty(size)
        average = np.zeros(len(y))
        for step in range(y.shape[1]):
            y[:, step] = self.draw_rows(theta, self.predictor(theta, average), rng)
            average = self.feedback.updated(average, y[:, step])
        return y

    def draw(self, theta: Theta, like: Data, rng: Generator) -> ndarray:
        """New outcomes for the rows of `like`."""
        if self.feedback:
            return self.draw_series(theta, like.y.shape, rng)
        effects = theta.get("spread", 0.0) * rng.standard_normal((len(like.y), 1))
        return self.draw_rows(theta, self.predictor(theta, self.column(like)) + effects, rng)


class Likelihood:
    """The exact likelihood of `data` under a `model`."""

    def __init__(self, model: Model, data: Data) -> None:
        self.model = model
        self.data = data
        self.column = model.column(data)

    def terms(self, theta: Theta) -> ndarray:
        """The log-likelihood's terms: `(units, rows)`, or `(units, 1)` with random effects."""
        return self.near(theta)(theta)

    def near(self, centre: Theta) -> Callable[[Theta], ndarray]:
        """`terms`, for parameters very near the `centre`. It keeps its quadrature nodes, and so is smooth."""
        if not self.model.grouped:
            return self._row_terms
        rule = adapted_rule(self._given_effects(centre), len(self.data.y))
        return lambda theta: rule.log_integrals(self._given_effects(theta))[:, None]

    def _row_terms(self, theta: Theta) -> ndarray:
        predictor = self.model.predictor(theta, self.column)
        return np.where(self.data.present, self._log_density(self.data.y, predictor, theta), 0.0)

    def _given_effects(self, theta: Theta) -> GroupLikelihood:
        predictor = self.model.predictor(theta, self.column)

        def likelihood(groups: ndarray, effects: ndarray) -> ndarray:
            shifted = predictor[groups, :, None] + theta["spread"] * effects[:, None, :]
            rows = self._log_density(self.data.y[groups, :, None], shifted, theta)
            return np.einsum("grk,gr->gk", rows, self.data.present[groups].astype(float))

        return likelihood

    def _log_density(self, y: ndarray, predictor: ndarray, theta: Theta) -> ndarray:
        shape = (theta | self.model.fixed).get("shape")
        with np.errstate(all="ignore"):
            return np.fmax(self.model.law.log_density(y, self.model.location(predictor), shape), LEAST_LOG_DENSITY)
