"""Three ways to run a Pyro program for many values at once, and the choice of one that is verified."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Literal

import pyro
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sbi_scorematch.pyro.examiner import Examiner, trial
from sbi_scorematch.pyro.program import Program, Trace, agree
from sbi_scorematch.simulation.quasi_random import vmap_rows

__all__ = ["Batcher", "at_full_speed", "batchers", "choose_batcher"]

_BUFFERS = frozenset({"zeros", "ones", "full", "tensor", "zeros_like", "ones_like", "empty_like", "new_zeros"})

Reader = Callable[[Trace], dict[str, Tensor]]


@dataclass(frozen=True)
class Batcher:
    """Runs a program for each row of some values.

    Attributes:
        program: The program.
        method: `"vmap"` hides the batch from the model, so `t[0]` and `t.sum()` keep their meaning. `"plate"`
            shows it, which suits samplers that `vmap` cannot follow. `"loop"` always works.
        batch_ndims: The number of batch axes of each random site in a single run.
        until: A site after which to stop.
        buffers: Whether under `vmap` each row gets its own new tensors, for models that fill one step by step.
    """

    program: Program
    method: Literal["vmap", "plate", "loop"]
    batch_ndims: dict[str, int]
    until: str | None = None
    buffers: bool = False

    def map(
        self, read: Reader, values: Mapping[str, Tensor], size: int, randomness: str = "different"
    ) -> dict[str, Tensor]:
        """Apply `read` to a run for each row of `values` `(size, ...)`, and return tensors `(size, k)`."""
        with self.program.context():
            if self.method == "vmap":
                outputs = self._vmap(read, values, size, randomness)
            elif self.method == "plate":
                outputs = self._plate(read, values, size)
            else:
                runs = [self._once(read, {name: v[row] for name, v in values.items()}) for row in range(size)]
                outputs = {name: torch.stack([run[name] for run in runs]) for name in runs[0]}
        return {name: output.reshape(size, -1) for name, output in outputs.items()}

    def _once(self, read: Reader, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return read(self.program.run(values, until=self.until))

    def _vmap(self, read: Reader, values: Mapping[str, Tensor], size: int, randomness: str) -> dict[str, Tensor]:
        def once(zero: Tensor, row: dict[str, Tensor]) -> dict[str, Tensor]:
            with _BatchedDraws(zero, self.buffers):
                return self._once(read, row)

        zeros = torch.zeros(size, dtype=torch.uint8, device=self.program.device)
        return vmap_rows(once, size, randomness, zeros, dict(values))

    def _plate(self, read: Reader, values: Mapping[str, Tensor], size: int) -> dict[str, Tensor]:
        depth = max(self.batch_ndims.values())
        padded = {
            name: value.reshape(size, *[1] * (depth - self.batch_ndims[name]), *value.shape[1:])
            for name, value in values.items()
        }
        with pyro.poutine.block():
            plate = pyro.plate("sbi_scorematch_batch", size, dim=-depth - 1)
        return read(self.program.run(padded, until=self.until, within=plate))


class _BatchedDraws(TorchFunctionMode):
    """Lets `vmap` follow samplers that fill a new, and so unbatched, tensor in place."""

    def __init__(self, zero: Tensor, buffers: bool) -> None:
        super().__init__()
        self.zero = zero
        self.buffers = buffers

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "new" and len(args) == 2 and isinstance(args[1], torch.Size):
            return args[0].new_zeros(args[1]) + self.zero
        if name == "tensor" and args and isinstance(args[0], Tensor):  # a tensor stands in for the model's array
            return torch.as_tensor(*args, **(kwargs or {})).clone()
        if name == "clamp_":  # used by the gamma sampler, and only looped over by `vmap`
            return args[0].copy_(torch.clamp(*args, **(kwargs or {})))
        if func is torch.binomial:  # `vmap` does not broadcast a shared count against each row's probability
            args = [argument + self.zero for argument in args]
        result = func(*args, **(kwargs or {}))
        if name == "empty" or (self.buffers and name in _BUFFERS):
            return (torch.zeros_like(result) if name == "empty" else result) + self.zero.to(result.device, result.dtype)
        return result


@contextmanager
def at_full_speed() -> Iterator[None]:
    """End the block where `vmap` would loop over an operation."""
    with warnings.catch_warnings(), suppress(UserWarning):
        warnings.filterwarnings("error", message=".*performance drop")
        yield


def batchers(examiner: Examiner, program: Program, until: str | None = None) -> list[Batcher]:
    """List the ways to try for `program`, which has the examiner's sites. The last is the loop."""
    trace = examiner.traces[0]
    ndims = {n: s.value.ndim - len(s.distribution.event_shape) for n, s in trace.items() if not s.is_deterministic}
    noise = examiner.unnamed_noise
    ways = []
    # Only `vmap` gives each row its own arguments, and its own unnamed noise if that comes from torch.
    if noise <= {"torch"}:
        ways += [Batcher(program, "vmap", ndims, until, buffers) for buffers in (False, True)]
    if not (noise or program.covariates or program.copied):
        ways.insert(1, Batcher(program, "plate", ndims, until))
    return [*ways, Batcher(program, "loop", ndims, until)]


def choose_batcher(examiner: Examiner, names: Sequence[str], given: Sequence[str], until: str | None = None) -> Batcher:
    """Find the first way of batching that agrees with a loop.

    Args:
        examiner: The program's examiner.
        names: The sites whose distributions must agree.
        given: The sites whose values will be passed in.
        until: A site after which to stop.
    """
    *ways, loop = batchers(examiner, examiner.program, until)
    for batcher in ways:
        with trial(), at_full_speed():
            if _is_verified(batcher, examiner, names, given):
                return batcher
    return loop


def _is_verified(batcher: Batcher, examiner: Examiner, names: Sequence[str], given: Sequence[str]) -> bool:
    """Replay the runs as one batch, whose size is unlike any axis of the model, and then one by one."""
    trace = examiner.traces[0]
    sizes = {size for site in trace.values() for size in site.value.shape}
    least = max(11, len(examiner.traces))
    size = next(size for size in range(least, least + len(sizes) + 1) if size not in sizes)
    runs = [examiner.traces[row % len(examiner.traces)] for row in range(size)]
    values = {name: torch.stack([run[name].value for run in runs]) for name in batcher.batch_ndims}

    def signatures(run: Trace) -> dict[str, Tensor]:
        return {name: run[name].signature() for name in names}

    with examiner.running():
        batched = batcher.map(signatures, values, size, randomness="same")
        drawn = batcher.map(lambda run: {n: run[n].value for n in names}, {n: values[n] for n in given}, size)
    for row in range(len(examiner.traces)):
        with examiner.running():
            single = signatures(examiner.program.run({n: v[row] for n, v in values.items()}, until=batcher.until))
        if not all(agree(single[name], batched[name][row]) for name in names):
            return False
    return all(drawn[name].shape[1] == trace[name].value.numel() for name in names)
