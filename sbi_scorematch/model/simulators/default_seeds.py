"""Decide whether a seed argument that has a default is better given a seed, or left alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sbi_scorematch.model.simulators.arguments import fixed_seed, seed_choices
from sbi_scorematch.model.simulators.calling import Convention
from sbi_scorematch.model.simulators.trials import Points, Trial, Trials

__all__ = ["settle_seed"]


def settle_seed(trials: Trials, convention: Convention, first: Trial, points: Points) -> tuple[Convention, Trial]:
    """Return the convention to use and its trial at `points`, given one that works. It takes two calls at most."""
    function, given = trials.function.function, convention.seed_arguments
    try:
        if not given and (name := fixed_seed(function)):
            # `seed=0` is replaced if it freezes the output. Otherwise it may be a constant of the model.
            if np.array_equal(first.x, trials(convention, points).x):
                seeded = replace(convention, seed_arguments=(name,))
                return seeded, trials(seeded, points)
        elif given in (("seed",), ("random_state",)) and () in seed_choices(function) and first.before == first.after:
            # scipy restarts from an integer in each `rvs`, so two of them would share their noise. With None it
            # draws from NumPy's global generator, which is seeded anyway.
            unseeded = replace(convention, seed_arguments=())
            trial = trials(unseeded, points)
            if trial.before[1] != trial.after[1] and np.array_equal(trial.x, trials(unseeded, points, trial.seed).x):
                return unseeded, trial
    except Exception:  # the other way fails, so the first stands
        pass
    return convention, first
