"""A profile likelihood, and the interval and the plot that follow from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sbi_scorematch._checks import check_range
from sbi_scorematch._common import inverse, quadratic_form, warn
from sbi_scorematch.answers import delta, plots
from sbi_scorematch.answers.covariance import propagate
from sbi_scorematch.answers.origin import Origin
from sbi_scorematch.answers.profiling import PLACES, Branch, Ridge
from sbi_scorematch.answers.ratio import Candidate, log_ratio, num_copies
from sbi_scorematch.fit.equation import Equation
from sbi_scorematch.fit.rematch import Rematcher

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Profile", "checked_slope", "trace_profile"]

SAME_ROOT = 2.0  # In standard errors, for each parameter.
ROOT_STEPS = 2  # Another root is known only roughly.


@dataclass(frozen=True)
class Profile:
    """The highest log-likelihood at each value of one quantity, over all other parameters.

    Attributes:
        name: Of the quantity.
        values: Its values in rising order, `(m,)`. They span each mode that the fit found.
        log_likelihood: At those, less its maximum, `(m,)`.
        scale: Twice a fall in it is this times a chi-squared number. It exceeds one by the simulation error, and by
            what `clusters` or `lags` add to the variance.

    Example:
        ```python
        profile = result.profile("sd")
        profile.interval(0.9), profile.plot()
        ```
    """

    name: str
    values: Tensor
    log_likelihood: Tensor
    scale: float
    _branches: tuple[Branch, ...]

    @classmethod
    def of(cls, name: str, branches: list[Branch], scale: float) -> Profile:
        """The upper envelope of the `branches` around each mode."""
        top = max(branch.heights.max() for branch in branches)
        branches = [branch._replace(heights=branch.heights - top) for branch in branches]
        values = np.unique(np.concatenate([branch.values for branch in branches]))
        heights = np.max([np.interp(values, one.values, one.heights, -np.inf, -np.inf) for one in branches], 0)
        return cls(name, torch.from_numpy(values), torch.from_numpy(heights), scale, tuple(branches))

    def interval(self, level: float = 0.95) -> Tensor:
        """The least and the greatest value `(2,)` that the likelihood ratio accepts, in whichever modes."""
        check_range("level", level, below=1)
        cut, ends = self._cut(level), []
        for branch in self._branches:
            inside = np.flatnonzero(branch.heights >= cut)
            for side, index in enumerate(inside[[0, -1]] if len(inside) else []):
                beyond = index + 2 * side - 1
                if 0 <= beyond < len(branch.values):
                    ends.append(np.interp(cut, branch.heights[[beyond, index]], branch.values[[beyond, index]]))
                    continue
                ends.append(branch.values[index])
                if not branch.bounded[side]:
                    warn(
                        f"The profile of {self.name} was followed to {ends[-1]:.4g}, where it has not fallen enough "
                        f"for a {100 * level:g}% interval. The interval goes on beyond that."
                    )
        return self.values.new_tensor([min(ends), max(ends)])

    def plot(self, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Plot the curve, with the height and the ends of the interval at this `level`."""
        ax = plots.single(ax, (5.0, 3.2))
        for branch in self._branches:
            ax.plot(branch.values, branch.heights, color="C0")
        ax.axhline(self._cut(level), color="0.5", linewidth=1, linestyle="--")
        ax.axvspan(*self.interval(level).tolist(), color="C0", alpha=0.12, linewidth=0)
        ax.set(xlabel=plots.plain_text(self.name), ylabel="log-likelihood, less its maximum")
        return ax

    def _cut(self, level: float) -> float:
        return -self.scale * float(stats.chi2.ppf(level, 1)) / 2

    def __repr__(self) -> str:
        best, (lower, upper) = self.values[self.log_likelihood.argmax()], self.interval()
        return f"Profile of {self.name}: highest at {best:.4g}, with the 95% interval [{lower:.4g}, {upper:.4g}]"


def checked_slope(function: Callable[[Tensor], Any], theta: Tensor, errors: Tensor) -> Tensor:
    """The gradient `(k,)` of `function` at the estimate `theta`, if it can have a profile."""
    if len(value := delta.evaluate(function, theta)) != 1:
        raise ValueError(f"A profile needs a function that returns one number; this one returns {len(value)}.")
    slope = delta.jacobian(function, theta, errors)[0]
    if not (value.isfinite() and slope.isfinite().all() and slope.any()):
        raise ValueError(f"The function must be finite at the estimate {theta.tolist()}, and vary there.")
    return slope


def trace_profile(
    origin: Origin,
    function: Callable[[Tensor], Any],
    name: str,
    covariance: Tensor,
    budget: int,
    rng: np.random.Generator,
    bar: Any,
) -> Profile:
    """Follow the ridge of `function` from each root, on about twice `budget` simulations for each.

    The estimate's `covariance` sets the curve's `scale` only if the data are dependent or vary more than the model.
    """
    solution, simulator, errors = origin.solution, origin.simulator("profile"), covariance.diagonal().sqrt()
    equation, x, theta = solution.equation, solution.data.x, solution.theta

    def quantity(point: Tensor) -> tuple[float, Tensor]:
        return float(delta.evaluate(function, point)), delta.jacobian(function, point, errors)[0]

    def equation_at(point: Tensor) -> Equation:
        bar.total = max(bar.total or PLACES * (1 + len(origin.other_roots)), bar.n + 1)
        bar.update()
        return rematch(point)

    slope = checked_slope(function, theta, errors)
    rematch = Rematcher(solution, covariance, simulator, 2 * budget // PLACES, rng)
    widened = solution.data.dependent or equation.excess_variance.any()
    simulation = propagate(solution.jacobian, equation.simulation_variance(theta))
    # The fit's own equation keeps the top at the estimate, but its information is that of a whole window.
    equation = equation.premultiplied(equation_at(theta).information @ inverse(equation.information))
    modelled = inverse(len(x) * equation.information)
    scale = max(
        float(slope @ (covariance if widened else modelled + simulation) @ slope / (slope @ modelled @ slope)), 1.0
    )
    ridge = Ridge(x, equation.domain, quantity, equation_at, scale)
    branches = [ridge.follow(equation, theta, 0.0)]
    for root in origin.other_roots:
        if quadratic_form(root - theta, inverse(covariance)) < len(theta) * SAME_ROOT**2:
            continue
        for _ in range(ROOT_STEPS):
            own = equation_at(root)
            root = own.solve(own.score.encode(x)[None], root[None]).theta[0]
        # No path of scores crosses a deep valley accurately, so the two roots' simulations are compared directly.
        pair = (
            Candidate.simulate(
                solution.fitted._replace(coefficients=point), simulator, num_copies(len(x), budget // 2), rng
            )
            for point in (root, theta)
        )
        branches.append(ridge.follow(own, root, float(log_ratio(next(pair), next(pair), rng).terms.sum())))
    bar.total = bar.n
    return Profile.of(name, branches, scale)
