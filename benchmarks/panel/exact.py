"""A model with a written likelihood, and the exact answers that the panel compares with."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize


class Exact(NamedTuple):
    """The MLE `(d,)`, its sandwich standard errors `(d,)`, and whether it lies inside the prior."""

    theta: np.ndarray
    errors: np.ndarray
    interior: bool


@dataclass(frozen=True)
class Model:
    """One model of the panel.

    Attributes:
        name: Its row in the reports.
        draw: Maps d columns of parameters, `(B,)` each, to B observations.
        log_density: Maps n observations and d numbers to log densities `(n,)`.
        box: Each parameter's lower bound, true value and upper bound. With real data, the middle one is a start.
        size: The number of observations.
        real: Loads real data, for which the model is wrong.
        tensors: Whether `draw` takes tensors rather than arrays.
        structure: As for `StructuredScoreInference`. The log densities of a series are those of its steps.
        gaps: Puts NaN into simulated data.
        budget: Stands in for the default number of simulations.
    """

    name: str
    draw: Callable[..., Any]
    log_density: Callable[..., np.ndarray]
    box: Sequence[tuple[float, float, float]]
    size: int = 0
    real: Callable[[], np.ndarray] | None = None
    tensors: bool = False
    structure: str | None = None
    gaps: Callable[[np.ndarray], np.ndarray] | None = None
    budget: int | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's keywords."""
        return {"structure": self.structure} if self.structure else {}

    def case(self, seed: int, size: int | None = None) -> tuple[np.ndarray, dict[str, Any], Exact]:
        """A data set, the keywords of its fit, and the exact answer."""
        x, keywords = self.data(seed, size)
        return x, keywords, self.exact(x)

    def data(self, seed: int, size: int | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        """The first two of those."""
        x = self.observe(seed, size)
        x, keywords = (x, {}) if self.gaps is None else (self.gaps(x), {"missing": "ignore"})
        return x, keywords | {"num_simulations": self.budget}

    @property
    def truth(self) -> np.ndarray:
        """The parameters that generate the data."""
        return np.array(self.box, float)[:, 1]

    @property
    def prior(self) -> torch.distributions.Distribution:
        """Uniform on the box."""
        low, _, high = torch.tensor(self.box, dtype=torch.float32).T
        return torch.distributions.Independent(torch.distributions.Uniform(low, high), 1)

    def simulator(self, theta: Any) -> Any:
        """One observation for each row of `theta` `(B, d)`."""
        return self.draw(*(torch.as_tensor(theta).T if self.tensors else np.asarray(theta, float).T))

    def observe(self, seed: int, size: int | None = None) -> np.ndarray:
        """A data set. Real data are the same for every seed."""
        if self.real is not None:
            return self.real()[:size]
        np.random.seed(seed)
        torch.manual_seed(seed)
        return np.asarray(self.simulator(np.tile(self.truth, (size or self.size, 1))), float)

    def exact(self, x: np.ndarray) -> Exact:
        """Maximise the likelihood of `x` within the box."""
        low, theta, high = np.array(self.box, float).T

        def scores(point: np.ndarray) -> np.ndarray:
            return _derivative(lambda at: self.log_density(x, *at), point, 1e-3 * unit)

        unit = 1e-3 * np.minimum(theta - low, high - theta)
        for _ in range(2):  # The second pass starts at the MLE, in units of its standard errors.
            unit, start = np.minimum(np.square(scores(theta)).sum(0) ** -0.5, high - low), theta
            found = optimize.minimize(
                lambda step, start=start, unit=unit: -self.log_density(x, *(start + step * unit)).sum(),
                np.zeros(len(theta)),
                method="SLSQP",
                jac="3-point",
                bounds=np.column_stack([low - start, high - start]) / unit[:, None],
                options={"ftol": 1e-9, "maxiter": 500},
            )
            theta = start + found.x * unit
        bread = np.linalg.pinv(_derivative(lambda at: scores(at).sum(0), theta, 1e-2 * unit) * np.outer(unit, unit))
        errors = unit * np.square((scores(theta) * unit) @ bread).sum(0) ** 0.5
        if self.real is None and (self.structure or len(x) == 1):  # Too few independent terms for a sandwich.
            errors = unit * np.abs(bread.diagonal()) ** 0.5
        return Exact(theta, errors, bool((np.minimum(theta - low, high - theta) > 0.02 * unit).all()))


def _derivative(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return np.stack([(function(point + h) - function(point - h)) / (2 * h.sum()) for h in np.diag(steps)], -1)
