"""Split a request for simulations into seeded chunks, and run them here or on joblib's workers."""

from __future__ import annotations

import itertools
import math
import traceback
import warnings
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass

import joblib
import numpy as np
import torch
from joblib.externals.loky import ProcessPoolExecutor

from sbi_scorematch._seeding import borrowed
from sbi_scorematch._signatures import Covariates
from sbi_scorematch.inputs.fields import Fields
from sbi_scorematch.simulation.calling import Convention, UserFunction
from sbi_scorematch.simulation.quasi_random import SuppliedNoise

__all__ = ["Chunk", "plan_chunks", "processes_repeat", "simulate_chunks"]

# A vectorised call has a fixed cost, so a request becomes only enough chunks to keep a few workers level.
# A loop has none, so it is cut finely. The pairs are (chunks to aim for, most rows in a chunk).
_BATCHED = (12, 16384)
_LOOPED = (64, 256)
_MAX_CHUNK_VALUES = 2**22
# Chunks grow from this size, so that an early failure or Ctrl-C still leaves something.
_FIRST_CHUNK_ROWS = 64
_GROWTH = 4


@dataclass(frozen=True)
class Chunk:
    """Parameters `(B, d)` with the seed of their noise, any `uniforms` `(B, k)` to make it of, and covariates."""

    theta: np.ndarray
    seed: int
    uniforms: np.ndarray | None = None
    covariates: Covariates = None


def plan_chunks(num_rows: int, convention: Convention, least: int = 1) -> list[slice]:
    """Cut `num_rows` into chunks. Seeded results depend on the plan, so it ignores workers and timing.

    Batches are not cut into fewer than `least` rows, unless so many would take too much memory.
    """
    target, most = _BATCHED if convention.layout == "batch" else _LOOPED
    fitting = max(1, _MAX_CHUNK_VALUES // math.prod(convention.event_shape or ()))
    least = min(least, fitting) if convention.layout == "batch" else 1
    largest = max(least, min(-(-num_rows // target), most, fitting))
    ends = [0]
    size = max(least, min(_FIRST_CHUNK_ROWS, -(-largest // _GROWTH)))
    while left := num_rows - ends[-1]:
        takes_the_rest = left < size + least and left <= fitting
        ends.append(ends[-1] + (left if takes_the_rest else size))
        size = min(size * _GROWTH, largest)
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


def simulate_chunks(
    function: UserFunction, convention: Convention, chunks: Iterable[Chunk], num_workers: int
) -> Generator[Fields, None, None]:
    """Yield each chunk's output in order. An error follows the chunks before it."""
    if num_workers == 1:
        yield from _simulate(function, convention, chunks)
        return
    outcomes = _dispatch(function, convention, chunks, num_workers)
    try:
        for outcome in outcomes:
            if isinstance(outcome, BaseException):
                raise outcome
            yield outcome
    finally:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*adjusting the input task iterator")
            outcomes.close()


def processes_repeat(function: UserFunction, convention: Convention, chunk: Chunk) -> bool:
    """Tell whether two new processes give one `chunk` the same output, as they do with C's `rand()`."""
    task = _work, function, convention, chunk, torch.get_default_dtype(), False
    with ProcessPoolExecutor(1) as one, ProcessPoolExecutor(1) as other:
        outputs = [future.result() for future in [one.submit(*task), other.submit(*task)]]
    for output in outputs:
        if isinstance(output, BaseException):
            raise output
    return all(
        a.astype(str).tolist() == b.astype(str).tolist() for a, b in zip(*(o.arrays for o in outputs), strict=True)
    )


def _dispatch(
    function: UserFunction, convention: Convention, chunks: Iterable[Chunk], num_workers: int
) -> Generator[Fields | BaseException, None, None]:
    dtype = torch.get_default_dtype()
    cuda = torch.cuda.is_initialized()
    tasks = (joblib.delayed(_work)(function, convention, chunk, dtype, cuda) for chunk in chunks)
    try:
        parallel = joblib.Parallel(num_workers, batch_size=1, return_as="generator")
    except ValueError:  # some backends, such as Ray's, return only whole lists
        with joblib.Parallel(num_workers, batch_size=1) as parallel:
            while wave := list(itertools.islice(tasks, 4 * joblib.effective_n_jobs(num_workers))):
                yield from parallel(wave)
    else:
        yield from parallel(tasks)


def _simulate(function: UserFunction, convention: Convention, chunks: Iterable[Chunk]) -> Iterator[Fields]:
    with borrowed(convention.device, function.generators) as reseed:
        for chunk in chunks:
            reseed(chunk.seed)
            noise = None if chunk.uniforms is None else SuppliedNoise(chunk.uniforms)
            yield convention.call(function.function, chunk.theta, chunk.seed, chunk.covariates, noise)


def _work(
    function: UserFunction, convention: Convention, chunk: Chunk, dtype: torch.dtype, cuda: bool
) -> Fields | BaseException:
    """Simulate in a worker. An error is returned, since joblib would drop finished chunks to raise it."""
    torch.set_default_dtype(dtype)
    try:
        if cuda and torch.cuda.is_available():
            torch.cuda.init()  # A fresh worker has no CUDA generators to seed until then.
        (output,) = _simulate(function, convention, [chunk])
        return output
    except (Exception, KeyboardInterrupt) as error:
        error.add_note("Raised in a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return error
