"""A profile likelihood, and the interval and the plot that follow from it."""

from __future__ import annotations

import itertools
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
from sbi_scorematch.answers.classifier import Candidate, log_ratio, num_copies
from sbi_scorematch.answers.record import Record, following_the_likelihood
from sbi_scorematch.answers.ridge import PLACES, Branch, Ridge
from sbi_scorematch.fit.equation import Parabola

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["DEPTH", "Profile", "trace_profile"]

DEPTH = 0.995  # The level of the longest interval that the curve should hold.
FEW_DEPTH = 0.97  # The same, if it is longer, where few clusters leave the variance in doubt.
SHARED_NOISE = 0.5  # Of the noise in one place's slope, that an end of an interval keeps.
RISE = 1.0  # Of the log-likelihood above the estimate's, beyond four times the simulations' share of the variance.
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
        freedom: Of that scale. With few clusters, Student's quantile takes the normal one's place.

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
    freedom: float
    _branches: tuple[Branch, ...]

    @classmethod
    def of(cls, name: str, branches: list[Branch], scale: float, freedom: float) -> Profile:
        """The upper envelope of the `branches` around each mode."""
        top = max(branch.log_likelihoods.max() for branch in branches)
        branches = [branch._replace(log_likelihoods=branch.log_likelihoods - top) for branch in branches]
        values = np.unique(np.concatenate([branch.values for branch in branches]))
        log_likelihoods = np.max(
            [np.interp(values, one.values, one.log_likelihoods, -np.inf, -np.inf) for one in branches], 0
        )
        return cls(name, torch.from_numpy(values), torch.from_numpy(log_likelihoods), scale, freedom, tuple(branches))

    def interval(self, level: float = 0.95) -> Tensor:
        """The least and the greatest value `(2,)` that the likelihood ratio accepts, in whichever modes.

        An end is on the prior's bound if the curve reaches that, and infinite if the quantity has no end.
        """
        check_range("level", level, below=1)
        cut = self._cut(level)
        ends = []
        for branch in self._branches:
            inside = np.flatnonzero(branch.log_likelihoods >= cut)
            for side, index in enumerate(inside[[0, -1]] if len(inside) else []):
                beyond = index + 2 * side - 1
                if 0 <= beyond < len(branch.values):
                    ends.append(np.interp(cut, branch.log_likelihoods[[beyond, index]], branch.values[[beyond, index]]))
                    continue
                limit = branch.limits[side]
                ends.append(branch.values[index] if np.isnan(limit) else limit)
                if np.isnan(limit):
                    warn(
                        f"The profile of {self.name} was followed to {ends[-1]:.4g}, where it has not fallen enough "
                        f"for a {100 * level:g}% interval. The interval goes on beyond that."
                    )
        return self.values.new_tensor([min(ends), max(ends)])

    def plot(self, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Plot the curve, with the height and the ends of the interval at this `level`."""
        ax = plots.single(ax, (5.0, 3.2))
        for branch in self._branches:
            ax.plot(branch.values, branch.log_likelihoods, color="C0")
        ax.axhline(self._cut(level), color="0.5", linewidth=1, linestyle="--")
        ax.axvspan(
            *self.interval(level).clamp(self.values[0], self.values[-1]).tolist(), color="C0", alpha=0.12, linewidth=0
        )
        ax.set(xlabel=plots.plain_text(self.name), ylabel="log-likelihood, less its maximum")
        return ax

    def _cut(self, level: float) -> float:
        return -self.scale * float(stats.f.ppf(level, 1, self.freedom)) / 2

    def __repr__(self) -> str:
        best = self.values[self.log_likelihood.argmax()]
        lower, upper = self.interval()
        return f"Profile of {self.name}: highest at {best:.4g}, with the 95% interval [{lower:.4g}, {upper:.4g}]"


@following_the_likelihood()
def trace_profile(
    record: Record, function: Callable[[Tensor], Any], name: str, budget: int, rng: np.random.Generator, bar: Any
) -> Profile:
    """Follow the ridge of a `function` of the reported estimates from each root, on about `budget` simulations."""
    theta = record.theta
    covariance = record.covariance

    def quantity(point: Tensor) -> float:
        return float(delta.evaluate(function, record.reported(point)))

    if (count := len(delta.evaluate(function, record.reported(theta)))) != 1:
        raise ValueError(f"A profile needs a function that returns one number; this one returns {count}.")
    slope = delta.jacobian(quantity, theta, covariance.diagonal().sqrt())[0]
    if not (np.isfinite(quantity(theta)) and slope.isfinite().all() and slope.any()):
        raise ValueError(
            f"The function must be finite at the estimate {record.reported(theta).tolist()}, and vary there."
        )
    least = len(theta) * SAME_ROOT**2
    others = [root for root in record.other_roots if quadratic_form(root - theta, inverse(covariance)) >= least]
    places = PLACES + len(others) * 2 * PLACES
    likelihood = record.likelihood(budget, places, "profile", rng)

    def parabola_at(point: Tensor) -> Parabola:
        bar.total = max(places, bar.n + 1)
        bar.update()
        return likelihood.at(point)

    # The estimate's own covariance counts only if the data are dependent, or vary more than the model.
    widened = record.data.dependent or record.solution.equation.excess_variance.any()
    scale = likelihood.at_root.inflation(slope[None], covariance if widened else None)
    shares = slope.square() * covariance.diagonal()
    freedom = float(shares.sum() / (shares / record.freedom).sum()) if record.data.dependent else 1e9
    depth = scale * max(stats.chi2.ppf(DEPTH, 1), stats.f.ppf(FEW_DEPTH, 1, freedom)) / 2

    ridge = Ridge(record.coordinates, quantity, parabola_at, depth, (2 * depth / stats.chi2.ppf(DEPTH, 1)) ** 0.5)
    branch, noise = ridge.follow(theta, likelihood.at_root, 0.0)
    if branch.log_likelihoods.max() > RISE * scale + 4 * noise:
        _refuse_perfect_correlations(record, slope, name)
        warn(
            f"The profile of {name} rises by {branch.log_likelihoods.max():.2g} above the estimate, towards "
            f"{branch.values[branch.log_likelihoods.argmax()]:.4g}. Fit again from there, with start=."
        )
    else:  # The fit knows its root better than the profile's smaller batches do.
        branch = _peaking_at(branch, quantity(theta))
    branches = [branch]
    for root in others:
        for _ in range(ROOT_STEPS):
            parabola = parabola_at(root)
            root = record.coordinates.step(root, parabola.score, parabola.information)
        # No path of scores crosses a deep valley accurately, so the two roots' simulations are compared directly.
        copies = num_copies(len(record.data), budget // (4 * len(others) + 2))
        pair = [Candidate.simulate(own, copies, rng) for own in (record.at(root), record)]
        top = float(log_ratio(pair[0], pair[1], rng).terms.sum())
        branches.append(ridge.follow(root, parabola._replace(score=0 * root), top)[0])
    bar.total = bar.n
    profile = Profile.of(name, branches, scale + SHARED_NOISE * max(noise, 0.0), freedom)
    _warn_if_faint(profile, [quantity(place) for place in likelihood.faint], budget)
    return profile


def _refuse_perfect_correlations(record: Record, slope: Tensor, name: str) -> None:
    """A ridge breaks off where the quantity, with this `slope` `(k,)`, reads a correlation that is on its bound."""
    for place in record.coordinates.perfect_correlations(record.theta).tolist():
        if slope[place]:
            own = record.coordinates.names[place]
            raise ValueError(
                f"The profile of {name} cannot be followed, since it depends on {own}, whose estimate is on its "
                f"bound. Use profile({own!r}), or fit uncorrelated effects with ||."
            )


def _warn_if_faint(profile: Profile, values: list[float], budget: int) -> None:
    """An unseen slope leaves the curve level. That matters at those `values` which the 95% interval holds."""
    is_held = np.interp(values, profile.values, profile.log_likelihood) > profile._cut(0.95)
    if held := list(itertools.compress(values, is_held)):
        warn(
            f"There are too few simulations to show the likelihood's slope at {profile.name} = {held[0]:.3g}. The "
            f"profile may be too level there, and its interval too long. Pass num_simulations={10 * budget:,}."
        )


def _peaking_at(branch: Branch, value: float) -> Branch:
    """With nothing above the estimate's log-likelihood of zero, which lies at this `value`."""
    values = branch.log_likelihoods.clip(max=-1e-12)
    values[np.abs(branch.values - value).argmin()] = 0
    return branch._replace(log_likelihoods=values)
