"""Show, where it can be shown, that a row of a batch depends on other rows' parameters or covariates.

The other rows are nudged under one seed. That may also change how many random numbers they use, and so hand the
last row different ones. But only true dependence moves it in proportion to the nudge.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from sbi_scorematch.model.priors.prior import Prior
from sbi_scorematch.model.simulators.arguments import Covariates
from sbi_scorematch.model.simulators.calling import Convention
from sbi_scorematch.model.simulators.noise_checks import ROUNDING
from sbi_scorematch.model.simulators.trials import Points, Trial, Trials

__all__ = ["mixes_covariates", "mixes_parameters", "needs_unequal_covariates"]

# In standard deviations: enough to show in float32, and seldom enough to change a rejection step.
_NUDGE = 1e-3
_FURTHER_NUDGES = (-0.5, 0.2)  # As multiples of the first.
_TOLERANCE = 0.2  # Of the proportional change, for curvature and rounding.
_RESERVE = 9  # The simulations that a probe needs after these checks, to set up a loop.


def mixes_parameters(trials: Trials, convention: Convention, points: Points, first: Trial, prior: Prior) -> bool:
    """Tell whether the last row of `first`, the trial at `points`, follows the other rows' parameters."""
    steps = _steps(trials.rng, points.theta.shape) * prior.domain.scale.numpy()

    def nudged(size: float) -> Points:
        return Points(prior.representable(torch.from_numpy(points.theta + size * steps)).numpy(), points.covariates)

    return _follows(trials, convention, first, nudged)


def mixes_covariates(trials: Trials, convention: Convention, points: Points, first: Trial) -> bool:
    """Tell whether the last row of `first`, the trial at `points`, follows the other rows' covariates."""
    for nudged in _covariate_nudges(points, trials.rng):
        try:
            return _follows(trials, convention, first, nudged)
        except Exception:  # the nudged values are not of a kind that it takes
            continue
    return False


def needs_unequal_covariates(trials: Trials, convention: Convention, copies: Points) -> bool:
    """Tell whether `copies` of one row, which failed, work once they differ slightly, as for dividing by a spread."""
    for nudged in _covariate_nudges(copies, trials.rng):
        try:
            return trials.affords(len(copies) + _RESERVE) and bool(trials(convention, nudged(1.0)).valid.all())
        except Exception:
            continue
    return False


def _follows(trials: Trials, convention: Convention, first: Trial, nudged: Callable[[float], Points]) -> bool:
    def change(size: float) -> np.ndarray:
        affordable = trials.affords(len(first.x) + _RESERVE)
        return (trials(convention, nudged(size), first.seed).x if affordable else first.x) - first.x

    whole = change(1.0)
    last = whole[-1]
    follows = (np.abs(last) > 0.01 * np.abs(whole[:-1]).max(0)) & (np.abs(last) > ROUNDING * np.abs(first.x[-1]))
    for size in _FURTHER_NUDGES:
        if follows.any():
            follows &= np.abs(change(size)[-1] / size - last) < _TOLERANCE * np.abs(last)
    return bool(follows.any())


def _steps(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Nudges for all rows but the last. They are unequal, or a contrast would not move."""
    steps = np.zeros(shape)
    steps[:-1] = _NUDGE * rng.uniform(0.5, 2.0, steps[:-1].shape)
    return steps


def _covariate_nudges(points: Points, rng: np.random.Generator) -> list[Callable[[float], Points]]:
    """Ways to nudge the covariates: all numbers, and failing that only floats, since integers may be indices."""
    covariates = points.covariates
    if covariates is None:
        return []
    is_array = isinstance(covariates, np.ndarray)
    columns = {None: covariates} if is_array else dict(covariates.items())
    steps = {}
    for name, column in columns.items():
        if column.dtype.kind in "fiu":
            values = column.astype(float) if is_array else column.to_numpy(float, na_value=np.nan)
            spread = values.std(0)
            varies = spread > ROUNDING * np.abs(values).max(0)
            steps[name] = values, _steps(rng, values.shape) * np.where(varies, spread, 1 + np.abs(values[0]))

    def nudged(names: list[object], size: float) -> Points:
        moved: Covariates = {None: covariates} if is_array else covariates.copy()
        for name in names:
            moved[name] = steps[name][0] + size * steps[name][1]
        return Points(points.theta, moved[None] if is_array else moved)

    floats = [name for name in steps if columns[name].dtype.kind == "f"]
    return [partial(nudged, names) for names in (list(steps), floats if len(floats) < len(steps) else []) if names]
