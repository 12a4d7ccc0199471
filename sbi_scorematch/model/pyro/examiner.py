"""Experiments on a Pyro program: seeded runs that differ only by the values and arguments put in."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch.model.pyro.program import Program, Trace, agree
from sbi_scorematch.model.simulators.private_generators import find_private_generators
from sbi_scorematch.model.simulators.seeding import fingerprints, global_generators, seeded

__all__ = ["Examiner", "quoted", "trial"]

_MIN_TRACES, _MAX_TRACES = 4, 30
# A model with many sites or rows gets fewer runs, each of which then holds more evidence.
_MAX_SITES, _MAX_VALUES = 900, 3_000_000


def quoted(names: Iterable[str]) -> str:
    """List site names for a message."""
    listed = list(map(repr, names))
    return ", ".join(listed if len(listed) <= 20 else [*listed[:12], "...", listed[-1]])


@contextmanager
def trial() -> Iterator[None]:
    """Run the model in a way that it may not support. Its errors end the block, and its warnings are not shown."""
    with suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class Examiner:
    """Runs a program under fixed seeds, so that two runs differ only by what is put in.

    Attributes:
        program: The program.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.private = find_private_generators(program.model)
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

    def draw(self, values: Mapping[str, Tensor], seed: int = 0, arguments: Mapping[str, Any] | None = None) -> Trace:
        """Run once with the given values, and with some `arguments` replaced."""
        with seeded(seed, self.program.device, self.private), torch.no_grad():
            return self.program.with_arguments(arguments).run(values)

    def signatures(self, values: Mapping[str, Tensor], arguments: Mapping[str, Any] | None = None) -> dict[str, Tensor]:
        """Return the signature of every site when the random sites take `values`."""
        with seeded(0, self.program.device, self.private), torch.no_grad(), self.program.context():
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

    def unnamed_noise(self) -> set[str]:
        """Name the libraries from which a run draws even when every site is given its value."""
        names = [*global_generators(), *["private"] * len(self.private)]
        generators, values = [*global_generators().values(), *self.private], self.values(0)
        with seeded(0, self.program.device, self.private), torch.no_grad(), self.program.context():
            before = fingerprints(generators)
            for site in self.program.run(values).values():
                site.signature()
            after = fingerprints(generators)
        return {name for name, old, new in zip(names, before, after, strict=True) if old != new}

    def with_tensors(self, names: Sequence[str]) -> Examiner:
        """Pass these arguments as tensors, which `vmap` needs, if that makes no difference to the model."""
        arguments = self.program.arguments
        if all(isinstance(arguments.leaves[name], Tensor) for name in names):
            return self
        with trial():  # the model needs its own kind of array
            other = Examiner(replace(self.program, arguments=arguments.as_tensors(names)))
            found = other.signatures(self.values(0))
            if all(agree(signature, found[name]) for name, signature in self.own_signatures[0].items()):
                return other
        return self
