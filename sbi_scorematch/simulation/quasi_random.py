"""Give a vectorised torch simulator scrambled Sobol points as its noise.

Each row keeps exactly its distribution, while the rows together cover it far more evenly than independent draws.
Averages over them are then much more precise, for the same number of simulations.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sbi_scorematch._common import draw_seed
from sbi_scorematch._seeding import CPU, default_device, fingerprints

__all__ = ["MAX_NOISE_COLUMNS", "SuppliedNoise", "sobol_points", "vmap_rows"]

MAX_NOISE_COLUMNS = 8  # With more random numbers a row, Sobol points gain too little to pay for themselves.


def sobol_points(rng: np.random.Generator, count: int, dim: int) -> Tensor:
    """Host points `(count, dim)`, each uniform on the open unit cube. Any long run of them is evenly spread."""
    with default_device(CPU):
        engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=draw_seed(rng))
        points = engine.draw(count, dtype=torch.float64)
    half_step = 0.5 ** (engine.MAXBIT + 1)
    return points.add_(half_step).clamp_(max=1 - half_step)


def _normal(u: Tensor, mean: Any = 0.0, std: Any = 1.0, size: Any = None) -> Tensor:
    return mean + std * torch.special.ndtri(u)


def _uniform(u: Tensor, low: float = 0.0, high: float = 1.0) -> Tensor:
    return low + (high - low) * u


# Each maps uniform numbers and the arguments of a call to what the call could have drawn.
_QUANTILES: dict[Any, Callable[..., Tensor]] = {
    torch.randn: lambda u, *shape, size=None: _normal(u),
    torch.randn_like: lambda u, input: _normal(u),
    torch.rand: lambda u, *shape, size=None: u,
    torch.rand_like: lambda u, input: u,
    torch.normal: _normal,
    torch.bernoulli: lambda u, input: u < input,
    Tensor.normal_: lambda u, self, mean=0.0, std=1.0: _normal(u, mean, std),
    Tensor.uniform_: lambda u, self, *bounds: _uniform(u, *bounds),
    Tensor.exponential_: lambda u, self, lambd=1.0: -(-u).log1p() / lambd,
    Tensor.cauchy_: lambda u, self, median=0.0, sigma=1.0: median + sigma * (math.pi * (u - 0.5)).tan(),
}
_PLACEMENT = ("dtype", "device", "layout", "requires_grad", "pin_memory", "memory_format")


class SuppliedNoise(TorchFunctionMode):
    """A context in which torch's draws for a batch of B rows come from `uniforms` `(B, k)`, column by column.

    A draw is left as it is if it is not on the CPU, has no single axis for the batch, has a generator of its own, is
    of a kind not listed above, or needs more columns than are left. Supplied and untouched draws mix validly.

    Attributes:
        uniforms: `(B, k)`.
        columns: How many have been used.
        faithful: False once a draw of a listed kind was left, or torch's generator was set back to repeat one. Such
            draws may be meant as constants, which this context could break in a batch of another size.
    """

    def __init__(self, uniforms: np.ndarray) -> None:
        super().__init__()
        self.uniforms = torch.from_numpy(np.array(uniforms))
        self.columns = 0
        self._states: set[tuple[bytes, ...]] = set()
        self._row: Tensor | None = None
        self.faithful = True

    def __enter__(self) -> SuppliedNoise:
        self._token = _ACTIVE.set(self)
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        _ACTIVE.reset(self._token)
        super().__exit__(*error)

    def vmap(self, function: Callable[..., Any], *inputs: Any) -> Any:
        """Map `function` over the B rows of `inputs`, each with its own row of the uniforms."""

        def once(row: Tensor, *values: Any) -> Any:
            self._row = row
            try:
                return function(*values)
            finally:
                self._row = None

        return torch.vmap(once, randomness="different")(self.uniforms, *inputs)

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in _QUANTILES:
            return func(*args, **kwargs)
        state = fingerprints([torch.default_generator])
        drawn = func(*args, **kwargs)
        if drawn.numel():
            options = {key: value for key, value in kwargs.items() if value is not None and key not in _PLACEMENT}
            self.faithful &= self._overwrite(drawn, _QUANTILES[func], args, options) and state not in self._states
            self._states.add(state)
        return drawn

    @torch.no_grad()
    def _overwrite(self, drawn: Tensor, quantile: Callable[..., Tensor], args: Sequence[Any], options: Any) -> bool:
        u = self._next(list(drawn.shape)) if drawn.is_cpu and drawn.dtype in (torch.float32, torch.float64) else None
        if u is None:
            return False
        # Rounding must not reach one, which torch's own uniform numbers never do.
        u = u.to(drawn.dtype).clamp(max=1 - torch.finfo(drawn.dtype).eps / 2)
        try:
            values = quantile(u, *args, **options)
        except TypeError:  # an argument such as `generator` or `out`
            return False
        drawn.copy_(values)
        return True

    def _next(self, shape: list[int]) -> Tensor | None:
        """Take the next columns, arranged in `shape`, if they can be."""
        rows = len(self.uniforms)
        start = self.columns
        end = start + math.prod(shape) // (rows if self._row is None else 1)
        if end > self.uniforms.shape[1] or (self._row is None and shape.count(rows) != 1):
            return None
        self.columns = end
        if self._row is not None:
            return self._row[start:end].reshape(shape)
        axis = shape.index(rows)
        return self.uniforms[:, start:end].reshape(rows, *shape[:axis], *shape[axis + 1 :]).movedim(0, axis)


_ACTIVE: ContextVar[SuppliedNoise | None] = ContextVar("supplied_noise", default=None)


def vmap_rows(function: Callable[..., Any], size: int, randomness: str, *inputs: Any) -> Any:
    """Apply `torch.vmap` to `size` rows. It hides their axis from a `SuppliedNoise`, so that has to be told."""
    noise = _ACTIVE.get()
    if noise is not None and len(noise.uniforms) == size and randomness == "different":
        return noise.vmap(function, *inputs)
    return torch.vmap(function, randomness=randomness)(*inputs)
