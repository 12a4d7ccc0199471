"""Show, where it can be shown, that a row of a batch depends on other rows' parameters or covariates.

The other rows are nudged under one seed. That may also change how many random numbers they use, and so hand the
last row different ones. But only true dependence moves it in proportion to the nudge.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch

from sbi_scorematch._signatures import Covariates
from sbi_scorematch.inputs.steps import Steps
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.simulation.calling import Convention
from sbi_scorematch.simulation.noise_checks import ROUNDING
from sbi_scorematch.simulation.trials import Points, Trial, Trials

__all__ = ["mixes_covariates", "mixes_parameters"]

# Of a spread or a range: enough to show in float32, and seldom enough to change a rejection step.
_NUDGE = 1e-3
_FURTHER_NUDGES = (0.5, 0.2, 0.7)  # As multiples of the first.
_JUDGED = 4  # Of the values that move. Among all those of a long series, some would seem to follow by chance.
_TOLERANCE = 0.2  # Of the proportional change, for curvature and rounding.
_RESERVE = 9  # The simulations that a probe needs after these checks, to set up a loop.


def mixes_parameters(trials: Trials, convention: Convention, points: Points, first: Trial, prior: Prior) -> bool:
    """Tell whether the last row of `first`, the trial at `points`, follows the other rows' parameters."""
    steps = _steps(trials.rng, points.theta.shape) * prior.domain.scale.numpy()

    def nudged(size: float) -> Points:
        return Points(prior.representable(torch.from_numpy(points.theta + size * steps)).numpy(), points.covariates)

    return _follows(trials, convention, first, nudged)


def mixes_covariates(trials: Trials, convention: Convention, points: Points, first: Trial, table: Covariates) -> bool:
    """Tell whether the last row of `first`, the trial at `points`, follows the other rows' covariates.

    They stay within the ranges that they have in `table`.
    """
    weights = _steps(trials.rng, (len(points),))

    def moved(values: Any, whole: Any, size: float) -> np.ndarray:
        values = np.asarray(values, float)
        whole = np.asarray(whole, float)
        low = np.fmin.reduce(whole)
        high = np.fmax.reduce(whole)
        further_end = np.where(values[:-1].mean(0) < (low + high) / 2, high, low)
        return values + size * ((further_end - values).T * weights).T

    def nudged(kinds: str, size: float) -> Points:
        if isinstance(table, np.ndarray):
            return Points(points.theta, moved(points.covariates, table, size))
        frame = points.covariates.copy()
        if isinstance(table, Steps):
            for name in (name for name, column in table.columns.items() if column.dtype.kind in kinds):
                frame.columns[name] = moved(np.nan_to_num(frame.columns[name]), table.columns[name], size)
            return Points(points.theta, frame)
        for name in (name for name, column in table.items() if column.dtype.kind in kinds):
            frame[name] = moved(frame[name], table[name], size)
        return Points(points.theta, frame)

    for kinds in ("fiu", "f"):
        with suppress(Exception):  # The simulator may need whole numbers, as indices or counts.
            return _follows(trials, convention, first, partial(nudged, kinds))
    return False


def _follows(trials: Trials, convention: Convention, first: Trial, nudged: Callable[[float], Points]) -> bool:
    def change(size: float) -> np.ndarray:
        affordable = trials.affords(len(first.x) + _RESERVE)
        return (trials(convention, nudged(size), first.seed).x if affordable else first.x) - first.x

    whole = change(1.0)
    last = whole[-1]
    follows = (np.abs(last) > 0.01 * np.abs(whole[:-1]).max(0)) & (np.abs(last) > ROUNDING * np.abs(first.x[-1]))
    follows &= follows.cumsum() <= _JUDGED
    for size in _FURTHER_NUDGES:
        if follows.any():
            follows &= np.abs(change(size)[-1] / size - last) < _TOLERANCE * np.abs(last)
    return bool(follows.any())


def _steps(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Nudges for all rows but the last. They are unequal, or a contrast would not move."""
    steps = np.zeros(shape)
    steps[:-1] = _NUDGE * rng.uniform(0.5, 2.0, steps[:-1].shape)
    return steps
