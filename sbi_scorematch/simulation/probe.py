"""Learn, from a few calls, how a simulator is to be called and whether its rows are independent draws."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from sbi_scorematch._limits import check_limit
from sbi_scorematch._seeding import CPU, global_generators
from sbi_scorematch._signatures import Covariates, seed_choices, take_rows
from sbi_scorematch.inputs.columns import Columns
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.simulation.calling import Convention, OutputShapeError
from sbi_scorematch.simulation.mixing import mixes_covariates, mixes_parameters
from sbi_scorematch.simulation.noise_checks import has_frozen_noise, has_shared_noise, is_varied
from sbi_scorematch.simulation.quasi_random import MAX_NOISE_COLUMNS, SuppliedNoise
from sbi_scorematch.simulation.trials import Points, Trial, Trials

__all__ = ["Findings", "Probe"]

# Calls at one repeated parameter. With six calls of six or seven rows, a discrete output looks shared or
# frozen by chance less than once in a million.
_NUM_REPEATS = 6
_NUM_REPLAYS = 4  # Of a discrete output, which may repeat once by luck.
_NOISE_ROWS = (13, 11)  # Two batch sizes that an axis of the noise is unlikely to share.
_REPLAY_TOLERANCE = 1e-4  # Of a column's spread. Vectorised kernels round by a row's place in the batch.
_OURS = ("sbi_scorematch.simulation", "sbi_scorematch.inputs", "sbi_scorematch._seeding")
_MIXED_COVARIATES = (
    "One row of the simulator's output depends on other rows' covariates, as when they are centred or "
    "standardised within the batch. Batches are arbitrary, so transform the covariates once, before passing them."
)


@dataclass(frozen=True)
class Findings:
    """What a probe found.

    Attributes:
        convention: How to call the simulator.
        columns: The names and labels of its output so far.
        reason_to_loop: Why a simulator that accepts batches is called row by row, if it is.
        reproducible: Whether our seed fixes its noise.
        noise_columns: The random numbers in a row, if all of them can be `SuppliedNoise`; otherwise zero.
    """

    convention: Convention
    columns: Columns
    reason_to_loop: str | None
    reproducible: bool
    noise_columns: int = 0


class Probe:
    """One examination of a simulator, in at most `MAX_PROBE_SIMULATIONS` simulations.

    Args:
        function: The simulator.
        prior: Where to try it.
        rng: The source of the trial parameters and seeds.
        count: Called with the number of rows of every request.
        covariates: Rows of the user's to try it on, if it takes them.
        columns: What earlier simulations have shown.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        prior: Prior,
        rng: np.random.Generator,
        count: Callable[[int], None],
        covariates: Covariates,
        columns: Columns,
    ) -> None:
        self._trials = Trials(function, rng, count)
        self._prior = prior
        self._rng = rng
        self._columns = columns
        # Two batch sizes, both unlike d, so that no axis of an unbatched output passes for the batch.
        theta = prior.sample(5 if prior.dim == 4 else 4, rng).numpy()
        self._num_copies = 6 if prior.dim == 7 else 7
        self._table = covariates
        self._points = Points(theta, self._some_covariates(len(theta)))
        self._failures: list[tuple[Convention, Exception]] = []

    def run(self) -> Findings:
        """Examine the simulator. Its own error surfaces if no way of calling it works."""
        found = self._find_convention("batch", self._points)
        repeats = None if found is None else self._repeat(*found)
        if found is None or repeats is None:
            convention, first = self._find_loop(None)
            self._refuse_reseeding(convention, first, [])
            return Findings(convention, self._trials.columns, None, self._is_reproducible(convention, first))
        convention, first = found
        self._refuse_reseeding(convention, first, repeats)
        reproducible = self._is_reproducible(convention, first)
        trial = (self._trials, convention, self._points, first)
        if reproducible and self._table is not None and mixes_covariates(*trial, self._table):
            raise ValueError(_MIXED_COVARIATES)
        if has_shared_noise(np.stack([trial.x for trial in repeats])):
            reason = "shares its noise across the rows of a batch"
        elif reproducible and mixes_parameters(*trial, self._prior):
            reason = "lets one row of a batch affect another"
        else:
            noise_columns = self._noise_columns(convention, first) if reproducible else 0
            return Findings(convention, self._trials.columns, None, reproducible, noise_columns)
        return Findings(self._find_loop(convention)[0], self._trials.columns, reason, reproducible)

    def _some_covariates(self, count: int) -> Covariates:
        if self._table is None:
            return None
        return take_rows(self._table, np.resize(self._rng.permutation(len(self._table)), count))

    def _find_convention(
        self, layout: Literal["batch", "vector", "row"], points: Points
    ) -> tuple[Convention, Trial] | None:
        """Try tensors, and then arrays if tensors fail or, on the CPU, the simulator turns out to work in NumPy."""
        found = None
        self._trials.columns = self._columns
        prior = self._prior
        for seeds in seed_choices(self._trials.function.function):
            for numpy in (False, True):
                convention = Convention(layout, numpy, prior.device, prior.dtype, None, seeds, prior.names)
                try:
                    trial = self._trials(convention, points)
                except Exception as error:
                    self._failures.append((convention, error))
                    continue
                check_limit("values in one observation", math.prod(trial.event_shape), "The simulator's output")
                found = replace(convention, event_shape=trial.event_shape, output_dtype=trial.dtype), trial
                if prior.device != CPU or (trial.before[0] != trial.after[0] and not trial.converted):
                    break
            if found is not None:
                break
        return found

    def _repeat(self, convention: Convention, first: Trial) -> list[Trial] | None:
        """Simulate batches of one repeated row, or return None if a second batch size fails."""
        domain = self._prior.domain
        distance = np.abs((self._points.theta - domain.centre.numpy()) / domain.scale.numpy()).max(1)
        copies = self._points.take(np.full(self._num_copies, np.lexsort((distance, ~first.valid))[0]))
        repeats = []
        try:
            repeats.append(self._trials(convention, copies))
        except Exception as error:
            self._failures.append((convention, error))
        else:
            repeats += [self._trials(convention, copies) for _ in range(_NUM_REPEATS - 1)]
        failed = first.valid.any() and not any(trial.valid.any() for trial in repeats)
        if (
            failed
            and self._table is not None
            and first.valid.all()
            and self._needs_unequal_covariates(convention, copies)
        ):
            raise ValueError(_MIXED_COVARIATES)
        return repeats or None

    def _needs_unequal_covariates(self, convention: Convention, copies: Points) -> bool:
        """Tell whether `copies` of a row, which failed, work beside other rows, as when divided by a batch's spread."""
        try:
            return bool(self._trials(convention, Points(copies.theta, self._some_covariates(len(copies)))).valid.all())
        except Exception:  # It takes no batch of this size, and will be looped.
            return False

    def _find_loop(self, batched: Convention | None) -> tuple[Convention, Trial]:
        one = self._points.take(slice(1))
        found = self._find_convention("vector", one)
        if found is None or (batched is not None and _size(found[0]) != _size(batched)):
            found = self._find_convention("row", one)
        if found is None:
            raise self._most_telling_failure()
        return found[0], self._trials(found[0], self._points) if batched is None else found[1]

    def _refuse_reseeding(self, convention: Convention, first: Trial, repeats: list[Trial]) -> None:
        advice = "Remove the seeding from the simulator, or seed from an argument `seed` that has no default."
        noisy = any(not np.array_equal(trial.x, repeats[0].x) for trial in repeats)
        one, other = repeats[:2] if noisy else (first, self._trials(convention, self._points))
        names = [*global_generators(), *["its own generator"] * len(self._trials.function.generators)]
        for name, state, other_state in zip(names, one.after, other.after, strict=True):
            if state == other_state:
                raise ValueError(f"The simulator reseeds {name} on each call, so its noise repeats. {advice}")
        frozen = bool(repeats) and has_frozen_noise(np.stack([trial.x for trial in repeats]))
        if frozen or (one.before == one.after and is_varied(one.x) and np.array_equal(one.x, other.x)):
            raise ValueError(
                "The simulator returns the same values whenever it gets the same parameters: either it "
                f"reseeds a generator on each call, or it has no noise and hence no likelihood. {advice}"
            )

    def _is_reproducible(self, convention: Convention, first: Trial) -> bool:
        by_luck = first.before == first.after and not convention.seed_arguments and not is_varied(first.x)
        for replay in range(_NUM_REPLAYS if by_luck else 1):
            if replay and not self._trials.affords(4 * len(self._points)):
                break
            if not np.array_equal(first.x, self._trials(convention, self._points, first.seed).x):
                return False
        return True

    def _noise_columns(self, convention: Convention, first: Trial) -> int:
        """Supply the noise, and see whether each row's output follows its own to another place, batch and seed."""
        if first.before[0] == first.after[0] or not self._trials.affords(sum(_NOISE_ROWS)):
            return 0
        points = self._points.take(np.arange(_NOISE_ROWS[0]) % len(self._points))
        uniforms = self._rng.random((len(points), MAX_NOISE_COLUMNS))
        rows = np.arange(_NOISE_ROWS[1], 0, -1)
        noise = SuppliedNoise(uniforms)
        moved = SuppliedNoise(uniforms[rows])
        try:
            one = self._trials(convention, points, noise=noise)
            other = self._trials(convention, points.take(rows), noise=moved)
        except Exception:  # it worked on its own noise, and can go on with that
            return 0
        follows = np.allclose(one.x[rows], other.x, rtol=0, atol=_REPLAY_TOLERANCE * one.x.std(0))
        return noise.columns if follows and noise.columns == moved.columns and noise.faithful else 0

    def _most_telling_failure(self) -> Exception:
        """Pick the error of the attempt that got furthest into the simulator."""

        def progress(error: Exception) -> tuple[bool, list[int]]:
            frames = list(traceback.walk_tb(error.__traceback__))
            lines = [line for frame, line in frames if not frame.f_globals.get("__name__", "").startswith(_OURS)]
            return not isinstance(error, OutputShapeError), lines[:1] or [2**31]

        error = max((error for _, error in self._failures), key=progress)
        attempts = "".join(f"\n  with {convention}: {failure!r}" for convention, failure in self._failures)
        error.add_note(f"The simulator failed however it was given theta:{attempts}")
        return error


def _size(convention: Convention) -> int:
    return math.prod(convention.event_shape or ())
