"""Learn, from a few calls, how a simulator is to be called and whether its rows are independent draws."""

from __future__ import annotations

import copy
import math
import traceback
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch

from sbi_scorematch._common import draw_seed
from sbi_scorematch.model.priors.prior import Prior
from sbi_scorematch.model.simulators.arguments import Covariates, take_rows
from sbi_scorematch.model.simulators.calling import Convention, OutputShapeError, UserFunction
from sbi_scorematch.model.simulators.noise_checks import has_frozen_noise, has_shared_noise, moves_with_other_rows
from sbi_scorematch.model.simulators.quasi_random import MAX_NOISE_COLUMNS, SuppliedNoise
from sbi_scorematch.model.simulators.seeding import fingerprints, global_generators, seeded

__all__ = ["MAX_PROBE_SIMULATIONS", "Findings", "Probe"]

MAX_PROBE_SIMULATIONS = 100

# Calls at one repeated parameter. With six calls of six or seven rows, a discrete output looks shared or
# frozen by chance less than once in a million.
_NUM_REPEATS = 6
# Rows are nudged by this many prior scales: enough to show in float32, too little to change a rejection step.
_NUDGE = 1e-3
_NOISE_ROWS = (13, 11)  # Two batch sizes that an axis of the noise is unlikely to share.
_REPLAY_TOLERANCE = 1e-4  # Of a column's spread. Vectorised kernels round by a row's place in the batch.


@dataclass(frozen=True)
class Findings:
    """What a probe found.

    Attributes:
        convention: How to call the simulator.
        reason_to_loop: Why a simulator that accepts batches is called row by row, if it is.
        copies_repeat: Whether copies of the simulator, as workers get, would all draw the same noise.
        noise_columns: The random numbers in a row, if all of them can be `SuppliedNoise`; otherwise zero.
    """

    convention: Convention
    reason_to_loop: str | None
    copies_repeat: bool
    noise_columns: int = 0


@dataclass(frozen=True)
class _Trial:
    """One call: its output `(B, p)` with NaN and inf set to zero, and the generators' states around it."""

    x: np.ndarray
    valid: np.ndarray
    event_shape: tuple[int, ...]
    seed: int
    before: tuple[bytes, ...]
    after: tuple[bytes, ...]


class Probe:
    """One examination of a simulator, in at most `MAX_PROBE_SIMULATIONS` simulations.

    Args:
        function: The simulator.
        prior: Where to try it.
        rng: The source of the trial parameters and seeds.
        count: Called with the number of rows of every request.
        covariates: Rows of the user's to try it on, if it takes them.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        prior: Prior,
        rng: np.random.Generator,
        count: Callable[[int], None],
        covariates: Covariates = None,
    ) -> None:
        self._function, self._prior, self._rng, self._count = UserFunction(function), prior, rng, count
        # Two batch sizes, both unlike d, so that no axis of an unbatched output passes for the batch.
        self._theta = prior.sample(5 if prior.dim == 4 else 4, rng).numpy()
        self._covariates = covariates
        self._num_copies = 6 if prior.dim == 7 else 7
        self._failures: list[tuple[Convention, Exception]] = []

    def run(self) -> Findings:
        """Examine the simulator. Its own error surfaces if no way of calling it works."""
        found = self._find_convention("batch", self._theta)
        repeats = None if found is None else self._repeat(*found)
        if found is None or repeats is None:
            return self._examine_loop(None, None)
        convention, first = found
        self._refuse_reseeding(convention, first, repeats)
        if has_shared_noise(np.stack([trial.x for trial in repeats])):
            return self._examine_loop(convention, "shares its noise across the rows of a batch")
        reproducible = self._is_reproducible(convention, first)
        if reproducible and self._mixes_rows(convention, first):
            return self._examine_loop(convention, "lets one row of a batch affect another")
        if not reproducible:
            return Findings(convention, None, self._copies_repeat(convention))
        return Findings(convention, None, False, self._noise_columns(convention, first))

    def _call(
        self,
        convention: Convention,
        theta: np.ndarray,
        seed: int | None = None,
        function: UserFunction | None = None,
        noise: SuppliedNoise | None = None,
        rows: np.ndarray | None = None,
    ) -> _Trial:
        function, seed = function or self._function, draw_seed(self._rng) if seed is None else seed
        generators = [*global_generators().values(), *function.generators]
        rows = np.arange(len(theta)) if rows is None else rows
        covariates = None if self._covariates is None else take_rows(self._covariates, rows % len(self._covariates))
        self._count(len(theta))
        with seeded(seed, convention.device, function.generators):
            before = fingerprints(generators)
            with noise or nullcontext():
                x = convention.call(function.function, theta, covariates)
            after = fingerprints(generators)
        flat = x.reshape(len(x), -1).astype(np.float64)
        finite = np.isfinite(flat)
        return _Trial(np.where(finite, flat, 0.0), np.all(finite, axis=1), x.shape[1:], seed, before, after)

    def _find_convention(
        self, layout: Literal["batch", "vector", "row"], theta: np.ndarray
    ) -> tuple[Convention, _Trial] | None:
        """Try tensors, and then arrays if tensors fail or the simulator turns out to use NumPy on them."""
        found = None
        for numpy in (False, True):
            convention = Convention(layout, numpy, self._prior.device, self._prior.dtype)
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    trial = self._call(convention, theta)
            except Exception as error:
                self._failures.append((convention, error))
                continue
            found = replace(convention, event_shape=trial.event_shape), trial
            uses_torch = trial.before[0] != trial.after[0]
            if uses_torch and not any("__array" in str(warning.message) for warning in caught):
                break
        return found

    def _repeat(self, convention: Convention, first: _Trial) -> list[_Trial] | None:
        """Simulate batches of one repeated parameter, or return None if a second batch size fails."""
        domain = self._prior.domain
        distance = np.abs((self._theta - domain.centre.numpy()) / domain.scale.numpy()).max(1)
        theta = np.tile(self._theta[np.lexsort((distance, ~first.valid))[0]], (self._num_copies, 1))
        rows = np.zeros(len(theta), int)
        try:
            trial = self._call(convention, theta, rows=rows)
        except Exception as error:
            self._failures.append((convention, error))
            return None
        return [trial, *(self._call(convention, theta, rows=rows) for _ in range(_NUM_REPEATS - 1))]

    def _examine_loop(self, batched: Convention | None, reason: str | None) -> Findings:
        found = self._find_convention("vector", self._theta[:1])
        if found is None or (batched is not None and _size(found[0]) != _size(batched)):
            found = self._find_convention("row", self._theta[:1])
        if found is None:
            raise self._most_telling_failure()
        convention = found[0]
        first = self._call(convention, self._theta)
        if batched is None:
            self._refuse_reseeding(convention, first, [])
        reproducible = self._is_reproducible(convention, first)
        return Findings(convention, reason, not reproducible and self._copies_repeat(convention))

    def _refuse_reseeding(self, convention: Convention, first: _Trial, repeats: list[_Trial]) -> None:
        advice = "Remove the seeding from the simulator, and pass `seed=` to `fit` instead."
        noisy = any(not np.array_equal(trial.x, repeats[0].x) for trial in repeats)
        one, other = repeats[:2] if noisy else (first, self._call(convention, self._theta))
        names = [*global_generators(), *["its own generator"] * len(self._function.generators)]
        for name, state, other_state in zip(names, one.after, other.after, strict=True):
            if state == other_state:
                raise ValueError(f"The simulator reseeds {name} on each call, so its noise repeats. {advice}")
        frozen = bool(repeats) and has_frozen_noise(np.stack([trial.x for trial in repeats]))
        if frozen or (one.before == one.after and self._is_repeat(one, other)):
            raise ValueError(
                "The simulator returns the same values whenever it gets the same parameters: either it "
                f"reseeds a generator on each call, or it has no noise and hence no likelihood. {advice}"
            )

    @staticmethod
    def _is_repeat(one: _Trial, other: _Trial) -> bool:
        """Tell whether two calls agree in a way that discrete outputs would not by chance."""
        varied = len(np.unique(one.x, axis=0)) == len(one.x) and len(np.unique(one.x)) > 3
        return varied and np.array_equal(one.x, other.x)

    def _is_reproducible(self, convention: Convention, first: _Trial) -> bool:
        return np.array_equal(first.x, self._call(convention, self._theta, first.seed).x)

    def _mixes_rows(self, convention: Convention, first: _Trial) -> bool:
        """Nudge all rows but the last under one seed, both ways, and see whether the last output follows."""
        if first.before == first.after:  # equal outputs were luck: the seed does not control the noise
            return False
        for sign in (1, -1):
            theta = self._theta.copy()
            steps = self._rng.uniform(0.5, 2.0, theta[:-1].shape)  # unequal, or a contrast would not move
            theta[:-1] += sign * _NUDGE * steps * self._prior.domain.scale.numpy()
            trial = self._call(convention, self._prior.representable(torch.from_numpy(theta)).numpy(), first.seed)
            if trial.after != first.after or not moves_with_other_rows(first.x, trial.x):
                return False
        return True

    def _noise_columns(self, convention: Convention, first: _Trial) -> int:
        """Supply the noise, and see whether each row's output follows its own to another place, batch and seed."""
        if first.before[0] == first.after[0]:
            return 0
        theta = np.resize(self._theta, (_NOISE_ROWS[0], self._prior.dim))
        uniforms = self._rng.random((len(theta), MAX_NOISE_COLUMNS))
        rows = np.arange(_NOISE_ROWS[1], 0, -1)
        noise, moved = SuppliedNoise(uniforms), SuppliedNoise(uniforms[rows])
        try:
            one, other = (
                self._call(convention, theta, noise=noise),
                self._call(convention, theta[rows], noise=moved, rows=rows),
            )
        except Exception:  # it worked on its own noise, and can go on with that
            return 0
        follows = np.allclose(one.x[rows], other.x, rtol=0, atol=_REPLAY_TOLERANCE * one.x.std(0))
        return noise.columns if follows and noise.columns == moved.columns and noise.faithful else 0

    def _copies_repeat(self, convention: Convention) -> bool:
        """For noise that our seed misses, tell fresh entropy from state that a copy would replay."""
        try:
            copies = [UserFunction(copy.copy(self._function).function) for _ in range(2)]
        except Exception:  # it cannot reach another process, and joblib will say so
            return False
        seed = draw_seed(self._rng)
        one, other = (self._call(convention, self._theta, seed, function) for function in copies)
        return np.array_equal(one.x, other.x)

    def _most_telling_failure(self) -> Exception:
        """Pick the error of the attempt that got furthest into the simulator."""

        def progress(error: Exception) -> tuple[bool, list[int]]:
            frames = list(traceback.walk_tb(error.__traceback__))
            lines = [line for frame, line in frames if frame.f_globals.get("__package__") != __package__]
            return not isinstance(error, OutputShapeError), lines[:1] or [2**31]

        error = max((error for _, error in self._failures), key=progress)
        attempts = "".join(f"\n  with {convention}: {failure!r}" for convention, failure in self._failures)
        error.add_note(f"The simulator failed however it was given theta:{attempts}")
        return error


def _size(convention: Convention) -> int:
    return math.prod(convention.event_shape or ())
