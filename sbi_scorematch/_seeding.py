"""Run other people's random code from a seed of ours, and leave their generators as they were."""

from __future__ import annotations

import numbers
import pickle
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch

__all__ = [
    "CPU",
    "GENERATOR_LOCK",
    "as_generator",
    "borrowed",
    "default_device",
    "fingerprints",
    "global_generators",
    "seeded",
]

CPU = torch.device("cpu")

# Threads share the global generators, so only one at a time may borrow them.
GENERATOR_LOCK = threading.RLock()


def global_generators() -> dict[str, Any]:
    """Return this process's global CPU generators by the name of their library."""
    return {
        "torch": torch.default_generator,
        "numpy.random": np.random.mtrand._rand,
        "random": random._inst,  # type: ignore[attr-defined]
    }


def default_device(device: torch.device) -> AbstractContextManager[Any]:
    """Make `device` torch's default. The context slows every operation, so it is skipped where idle."""
    return nullcontext() if torch.empty(0).device == device else device


@contextmanager
def seeded(seed: int, device: torch.device = CPU, private: Sequence[Any] = ()) -> Iterator[None]:
    """Seed the global generators and the `private` ones, and restore them all on exit."""
    with borrowed(device, private) as reseed:
        reseed(seed)
        yield


@contextmanager
def borrowed(device: torch.device, private: Sequence[Any]) -> Iterator[Callable[[int], None]]:
    """As `seeded`, but yield a function that seeds them. Saving their states costs far more than seeding them."""
    generators = [*global_generators().values(), *private]
    if device.type == "cuda":
        torch.cuda.init()
    if torch.cuda.is_initialized():
        generators += torch.cuda.default_generators
    if torch.backends.mps.is_available():  # whatever `device` is, since the code may move its tensors there
        generators.append(torch.mps._get_default_mps_generator())

    def reseed(seed: int) -> None:
        # Each gets its own seed: torch and NumPy use one algorithm, and would draw the same bits from one seed.
        seeds = np.random.SeedSequence(seed).generate_state(len(generators)).tolist()
        for generator, own_seed in zip(generators, seeds, strict=True):
            _reseed(generator, own_seed)

    with GENERATOR_LOCK:
        states = [_get_state(generator) for generator in generators]
        try:
            yield reseed
        finally:
            for generator, state in zip(generators, states, strict=True):
                _set_state(generator, state)


def fingerprints(generators: Sequence[Any]) -> tuple[bytes, ...]:
    """Return, for each generator, bytes that are equal exactly when its state is."""
    states = map(_get_state, generators)
    return tuple(s.numpy().tobytes() if isinstance(s, torch.Tensor) else pickle.dumps(s) for s in states)


def _get_state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def _reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    elif isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    elif isinstance(generator, np.random.RandomState):
        bits = generator._bit_generator
        if isinstance(bits, np.random.MT19937):
            generator.seed(seed)
        else:
            generator.set_state({**type(bits)(seed).state, "has_gauss": 0, "gauss": 0.0})
    else:
        generator.seed(seed)


def as_generator(seed: int | None) -> np.random.Generator:
    """Make a generator. With no seed it draws one from torch, so `torch.manual_seed` fixes a whole script."""
    if seed is None:
        with GENERATOR_LOCK:  # or it would be drawn from the noise of a fit in another thread
            seed = int(torch.randint(2**62, (), device="cpu"))
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"`seed` must be an integer or None, but got {seed!r}.")
    if seed < 0:
        raise ValueError(f"`seed` must not be negative, but got {seed}.")
    return np.random.default_rng(int(seed))
