"""The exact answers: the MLE, its standard errors, profiles and tests."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from model import Data, Likelihood, Model, Ranges, Theta
from numpy import ndarray
from numpy.random import Generator
from scipy import optimize, stats

STEP = 1e-5  # Of the differences that give scores.
LARGEST_UNIT = 3.0  # Of a search, along a direction in which the scores vanish. A spread adds to it.
MOST_PASSES = 8
SETTLED = 1e-3  # A pass that gains less log-likelihood than this is the last.
NULL_DATA_SETS = 2000
Z_95 = float(stats.norm.isf(0.025))


class Exact:
    """The maximum of a likelihood within `bounds`, searched from each of the `starts`.

    Attributes:
        theta: The MLE.
        maximum: The log-likelihood there.
        on_bound: The parameters whose estimates lie on a bound.
        errors: Standard errors from the curvature. On a bound they are infinite.
        sandwich_errors: Those that allow for a wrong model.
        search_errors: The former on the scales of the search, which are logs and logits for bounded parameters.
        irregular: The parameters that no standard error describes, since a bound is near or the likelihood is skewed.
    """

    def __init__(self, model: Model, data: Data, bounds: Ranges, starts: Sequence[Theta]) -> None:
        self.model = model
        self.likelihood = Likelihood(model, data)
        self.names = model.names
        self.bounds = {name: bounds.get(name, (-np.inf, np.inf)) for name in self.names}
        self._lower = self._point({name: ends[0] for name, ends in self.bounds.items()})
        self._upper = self._point({name: ends[1] for name, ends in self.bounds.items()})
        # The likelihood is even in the spread. A bound at zero would trap the search, since the slope vanishes there.
        if model.grouped:
            self.bounds["spread"] = (0.0, np.inf)
        self._starts = [self._point(start) for start in starts]
        self.maximum, self._peak = self._highest(self._starts, held=None)
        self.theta = {name: float(np.clip(at, *self.bounds[name])) for name, at in self._theta(self._peak).items()}
        self._measure_errors()

    def root(self, name: str, value: float) -> float:
        """The signed root of the likelihood ratio: how many standard errors `value` lies above the estimate."""
        fall = self.maximum - self._restricted(name, value)[0]
        if fall < -10 * SETTLED:
            raise ArithmeticError(f"The exact MLE is no maximum: {name} = {value} is higher by {-fall}.")
        return float(np.sign(value - self.theta[name]) * np.sqrt(2 * max(fall, 0)))

    def interval(self, name: str) -> list[float]:
        """The 95% profile interval."""
        return [self._end(name, -1), self._end(name, 1)]

    def shifted(self, name: str, errors: float) -> float:
        """The value so many standard errors from the estimate, within the bounds."""
        scale = self.model.scale_of(name)
        error = self.search_errors[name]
        if name in self.irregular:
            error = min(error, 1.0)
        return float(np.clip(scale.inverse(scale.forward(self.theta[name]) + errors * error), *self.bounds[name]))

    def score_test(self, name: str, value: float, rng: Generator) -> float:
        """The p-value of the exact efficient score, among data sets simulated under the null."""
        point = self._restricted(name, value)[1]
        data = self.likelihood.data
        covariates = {key: np.tile(column, (NULL_DATA_SETS, 1)) for key, column in data.covariates.items()}
        present = np.tile(data.present, (NULL_DATA_SETS, 1))
        y = self.model.draw(self._theta(point), Data(np.zeros(present.shape), covariates, present), rng)
        simulated = self._scores(Likelihood(self.model, Data(y, covariates, present)), point)[1]
        simulated = simulated.reshape(NULL_DATA_SETS, -1, len(point))
        observed = self._scores(self.likelihood, point)[1].sum(0)
        direction = np.linalg.pinv(np.einsum("bri,brj->ij", simulated, simulated))[self.names.index(name)]
        # The margin counts ties, which whole numbers make common.
        as_far = np.abs(simulated.sum(1) @ direction) >= (1 - 1e-6) * abs(observed @ direction)
        return float((1 + as_far.sum()) / (1 + NULL_DATA_SETS))

    def _point(self, theta: Theta) -> ndarray:
        return np.array([self.model.scale_of(name).forward(theta[name]) for name in self.names], float)

    def _theta(self, point: ndarray) -> Theta:
        theta = {name: float(self.model.scale_of(name).inverse(point[j])) for j, name in enumerate(self.names)}
        if self.model.grouped:
            theta["spread"] = abs(theta["spread"])
        return theta

    def _scores(self, likelihood: Likelihood, point: ndarray, held: int | None = None) -> tuple[float, ndarray]:
        """The log-likelihood, and its terms' gradients `(terms, d)`. That of a `held` parameter is left at zero."""
        terms = likelihood.near(self._theta(point))
        centre = terms(self._theta(point))
        scores = np.zeros((centre.size, len(point)))
        for j, step in enumerate(STEP * np.eye(len(point))):
            if j != held:
                change = terms(self._theta(point + step)) - terms(self._theta(point - step))
                scores[:, j] = change.ravel() / (2 * STEP)
        return float(centre.sum()), scores

    def _units(self, point: ndarray, scores: ndarray) -> ndarray:
        largest = LARGEST_UNIT + self._theta(point).get("spread", 0.0)
        return 1 / np.sqrt(np.square(scores).sum(0) + largest**-2)

    def _climb(self, point: ndarray, held: int | None) -> tuple[float, ndarray]:
        """The nearest maximum's height and place. Each pass is scaled by the scores where the last one ended."""
        point = np.clip(point, self._lower, self._upper)
        for _ in range(MOST_PASSES):
            before, scores = self._scores(self.likelihood, point, held)
            units = self._units(point, scores)

            def loss(move: ndarray, origin: ndarray = point, units: ndarray = units) -> tuple[float, ndarray]:
                height, scores = self._scores(self.likelihood, origin + units * move, held)
                return -height, -units * scores.sum(0)

            box = optimize.Bounds((self._lower - point) / units, (self._upper - point) / units)
            options = {"gtol": 1e-3, "ftol": 1e-12, "maxfun": 60}
            found = optimize.minimize(loss, 0 * point, method="L-BFGS-B", jac=True, bounds=box, options=options)
            point = point + units * found.x
            if -found.fun - before < SETTLED:
                break
        return -float(found.fun), point

    def _highest(self, starts: Sequence[ndarray], held: int | None) -> tuple[float, ndarray]:
        return max((self._climb(start, held) for start in starts), key=lambda found: found[0])

    def _restricted(self, name: str, value: float) -> tuple[float, ndarray]:
        """The maximum with one parameter held. An irregular estimate may lie on a plateau, and so is a poor start."""
        held = self.names.index(name)
        starts = np.array([self._peak, *self._starts] if self.irregular else [self._peak])
        starts[:, held] = self.model.scale_of(name).forward(np.clip(value, *self.bounds[name]))
        return self._highest(starts, held)

    def _end(self, name: str, side: int) -> float:
        inner = self.theta[name]
        for errors in 2.0 ** np.arange(1, 12):
            outer = self.shifted(name, side * errors)
            if side * self.root(name, outer) > Z_95:
                return optimize.brentq(lambda at: side * self.root(name, at) - Z_95, inner, outer, rtol=1e-5)
            if outer in self.bounds[name]:
                return outer
            inner = outer
        return side * np.inf

    def _measure_errors(self) -> None:
        scores = self._scores(self.likelihood, self._peak)[1]
        rows = []
        for step in np.diag(0.02 * self._units(self._peak, scores)):
            above = self._scores(self.likelihood, self._peak + step)[1].sum(0)
            below = self._scores(self.likelihood, self._peak - step)[1].sum(0)
            rows.append((below - above) / (2 * step.sum()))
        room = np.minimum(self._peak - self._lower, self._upper - self._peak)
        inside = room > STEP
        curvature = (np.array(rows) + np.array(rows).T)[inside][:, inside] / 2
        curvature += 1e-12 * np.eye(len(curvature))
        covariance = np.linalg.inv(curvature)
        errors = np.full(len(inside), np.inf)
        errors[inside] = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
        sandwich = np.full(len(inside), np.inf)
        sandwich[inside] = np.linalg.norm(scores[:, inside] @ covariance, axis=0)

        self.on_bound = [name for j, name in enumerate(self.names) if not inside[j]]
        self.search_errors = dict(zip(self.names, errors.tolist(), strict=True))
        self.errors = {}
        self.sandwich_errors = {}
        self.irregular = []
        for j, name in enumerate(self.names):
            scale = self.model.scale_of(name)
            slope = (scale.inverse(self._peak[j] + STEP) - scale.inverse(self._peak[j] - STEP)) / (2 * STEP)
            self.errors[name] = float(slope * errors[j])
            self.sandwich_errors[name] = float(slope * sandwich[j])
            distance = self.theta[name] if name == "spread" else room[j]
            skewed = scale.name != "identity" and errors[j] > 0.5
            if skewed or distance <= 2 * errors[j]:
                self.irregular.append(name)
