"""Experiments on a Pyro program: seeded runs that differ only by the values and arguments put in."""

from __future__ import annotations

import random
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._seeding import CPU, seeded
from sbi_scorematch.pyro.program import Program, Trace, agree, site_data

__all__ = ["MODEL_ERRORS", "Examiner", "quoted", "trial"]

# What a model raises on values, shapes or kinds of array that it was not written for.
MODEL_ERRORS = (ArithmeticError, AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)

_MIN_TRACES = 4
_MAX_TRACES = 30
# A model with many sites or rows gets fewer runs, each of which then holds more evidence.
_MAX_SITES = 900
_MAX_VALUES = 3_000_000


def quoted(names: Iterable[str]) -> str:
    """List site names for a message."""
    listed = list(map(repr, names))
    return ", ".join(listed if len(listed) <= 20 else [*listed[:12], "...", listed[-1]])


@contextmanager
def trial() -> Iterator[None]:
    """Run the model in a way that it may not support. Its errors end the block, and its warnings are not shown."""
    with suppress(*MODEL_ERRORS), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class Examiner:
    """Runs a program under fixed seeds, so that two runs differ only by what is put in.

    Attributes:
        program: The program.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self._children: dict[str, set[str]] = {}

    @cached_property
    def traces(self) -> list[Trace]:
        """Independent runs, each at its own draw from the prior."""
        traces = [self.draw({}, seed) for seed in range(_MIN_TRACES)]
        size = sum(site.value.numel() for site in traces[0].values())
        count = min(_MAX_TRACES, _MAX_SITES // max(1, len(traces[0])), _MAX_VALUES // max(1, size))
        for seed in range(_MIN_TRACES, count):
            with suppress(RuntimeError):  # a sampler may overflow far out in a wide prior
                traces.append(self.draw({}, seed))
        return traces

    @cached_property
    def own_signatures(self) -> list[dict[str, Tensor]]:
        """The signatures of each of `traces`."""
        return [self.signatures(self.values(index)) for index in range(len(self.traces))]

    @contextmanager
    def running(self, seed: int = 0) -> Iterator[None]:
        """Seed the generators, and run and evaluate distributions as the program does."""
        with seeded(seed, self.program.device), torch.no_grad(), self.program.context():
            yield

    def draw(self, values: Mapping[str, Tensor], seed: int = 0, arguments: Mapping[str, Any] | None = None) -> Trace:
        """Run once with the given values, and with some `arguments` replaced."""
        with self.running(seed):
            return self.program.with_arguments(arguments).run(values)

    def signatures(
        self, values: Mapping[str, Tensor], arguments: Mapping[str, Any] | None = None, seed: int = 0
    ) -> dict[str, Tensor]:
        """Return the signature of every site when the random sites take `values`."""
        with self.running(seed):
            return {name: s.signature() for name, s in self.program.with_arguments(arguments).run(values).items()}

    def values(self, index: int) -> dict[str, Tensor]:
        """Return the values of the random sites in one of `traces`."""
        return {name: site.value for name, site in self.traces[index].items() if not site.is_deterministic}

    def children(self, name: str) -> set[str]:
        """Find the sites whose distribution changes with the value of the site `name`."""
        if name not in self._children:
            found = self._children[name] = set()
            for index, before in enumerate(self.own_signatures):
                after = self.signatures({**self.values(index), name: self.traces[index - 1][name].value})
                found |= {key for key in before.keys() - found - {name} if not agree(before[key], after[key], 0.0)}
        return self._children[name]

    @cached_property
    def unnamed_noise(self) -> set[str]:
        """The libraries from which a run draws even when every site is given its value."""

        def next_draws() -> dict[str, Any]:
            on_devices = [torch.rand(2, device=device).tolist() for device in (CPU, self.program.device)]
            return {"torch": on_devices, "numpy": np.random.random(), "random": random.random()}

        with self.running():
            untouched = next_draws()
        values = self.values(0)
        with self.running():
            for site in self.program.run(values).values():
                site.signature()
            return {library for library, draws in next_draws().items() if draws != untouched[library]}

    def with_tensors(self, names: Sequence[str]) -> Examiner:
        """Pass these arguments as tensors, which `vmap` needs, if that makes no difference to the model."""
        arguments = self.program.arguments
        if all(isinstance(arguments.leaves[name], Tensor) for name in names):
            return self
        with trial():  # the model needs its own kind of array
            if self.agrees_with(other := Examiner(replace(self.program, arguments=arguments.as_tensors(names)))):
                return other
        return self

    def with_wide_integers(self) -> Examiner:
        """Pass small integers as int64, so that draws and other data fit. Refuse a model in which they overflow."""
        examiner = self
        for name, array in self.program.arguments.arrays.items():
            if array.is_floating_point() or array.dtype in (torch.bool, torch.int64):
                continue
            wide = Examiner(examiner.program.with_arguments({name: array.long()}))
            overflows = False
            with trial():  # the model needs its own type
                overflows = not examiner.agrees_with(wide)
                examiner = wide
            if overflows:
                raise ValueError(
                    f"The model gives other results when `{name}` is int64 than with its {array.dtype}, which may "
                    "overflow. Pass it as int64 or floating-point numbers, or as bool if it is a mask."
                )
        return examiner

    def agrees_with(self, other: Examiner) -> bool:
        """Tell whether another program has the same distributions and data."""
        values = {n: site.value for n, site in self.draw({}).items() if not site.is_deterministic}
        first, second = ([*e.signatures(values).values(), *site_data(e.draw(values)).values()] for e in (self, other))
        return all(map(agree, first, second))
