"""The package's warning and the few tensor helpers that every layer uses.

Parameters and small matrices live on the *host*: the CPU, in float64. Only networks and their inputs go to
the chosen device, in float32, because MPS has no float64. Randomness comes from a NumPy generator that is
passed in, so it depends neither on the device nor on global state.
"""

from __future__ import annotations

import ctypes
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import threadpoolctl
import torch
from torch import Tensor

__all__ = [
    "HOST",
    "ScoreMatchWarning",
    "cholesky",
    "counted",
    "covariance_of",
    "draw_seed",
    "host",
    "identity",
    "inverse",
    "normal_draws",
    "one_thread",
    "permutation",
    "positive_part",
    "quadratic_form",
    "relative_eigh",
    "squashed",
    "standard_normal",
    "symmetric",
    "tapered",
    "thinned",
    "warn",
]

HOST: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}
# Once anyone has called `torch.set_num_threads`, torch's LU of a batch of matrices above 150 rows hangs or is wrong
# (pytorch/pytorch#141358). One matrix at a time is safe, and from this size a loop costs little.
MAX_BATCHED_ROWS = 64
SQUASH = 3.0  # In deviations.


class ScoreMatchWarning(UserWarning):
    """A reason to doubt a result, with what to do about it."""


def warn(message: str) -> None:
    """Issue a `ScoreMatchWarning` that points at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    level = 1
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, ScoreMatchWarning, stacklevel=level)


def counted(count: int, noun: str) -> str:
    """As in "1 observation" and "2,000 observations"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def host(values: Any) -> Tensor:
    """Return `values` as a float64 CPU tensor with no autograd graph."""
    if isinstance(values, Tensor):
        return values.detach().cpu().double()
    return torch.from_numpy(np.array(values, dtype=np.float64))


def standard_normal(rng: np.random.Generator, *shape: int) -> Tensor:
    """Draw standard normal numbers on the host."""
    return torch.from_numpy(rng.standard_normal(shape))


def draw_seed(rng: np.random.Generator) -> int:
    """Draw a seed that torch, NumPy and `random` all accept."""
    return int(rng.integers(2**32))


def inverse(matrix: Tensor) -> Tensor:
    """Invert `(..., d, d)` after scaling its diagonal to one, so that the parameters' units do not matter."""
    if matrix.ndim > 2 and len(matrix) > 0 and matrix.shape[-1] > MAX_BATCHED_ROWS:
        return torch.stack([inverse(one) for one in matrix])
    scale = matrix.diagonal(0, -2, -1).abs().rsqrt().nan_to_num(1.0, 1.0).unsqueeze(-1)
    outer = scale * scale.mT
    return torch.linalg.inv_ex(matrix * outer).inverse * outer


def symmetric(matrix: Tensor) -> Tensor:
    """The symmetric part of `(..., d, d)`."""
    return (matrix + matrix.mT) / 2


def cholesky(matrix: Tensor) -> Tensor:
    """Factor a covariance whose scales may differ by many orders and whose rank may be barely full."""
    return torch.linalg.cholesky(symmetric(matrix) + torch.diag(1e-10 * matrix.diagonal()))


def relative_eigh(matrix: Tensor, metric: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The factor of the covariance `metric`, and the symmetric `matrix`'s eigenvalues and vectors in its units."""
    factor = cholesky(metric)
    whiten = inverse(factor)
    values, vectors = torch.linalg.eigh(whiten @ matrix @ whiten.T)
    return factor, values, vectors


def positive_part(matrix: Tensor, metric: Tensor) -> Tensor:
    """The symmetric `matrix` without its negative directions, in units of the covariance `metric`."""
    factor, values, vectors = relative_eigh(matrix, metric)
    return factor @ (vectors * values.clamp(min=0)) @ vectors.T @ factor.T


def covariance_of(rows: Tensor) -> Tensor:
    """The sample covariance `(k, k)` of `rows` `(N, k)`, a matrix even when k is 1."""
    centred = rows - rows.mean(0)
    return centred.T @ centred / max(len(rows) - 1, 1)


def quadratic_form(vectors: Tensor, matrix: Tensor) -> Tensor:
    """`v' matrix v` for each row v of `vectors` `(..., d)`."""
    return ((vectors @ matrix) * vectors).sum(-1)


def identity(dim: int) -> Tensor:
    """The identity matrix on the host."""
    return torch.eye(dim, **HOST)


def permutation(rng: np.random.Generator, count: int) -> Tensor:
    """Shuffle `0, ..., count - 1` on the CPU."""
    return torch.from_numpy(rng.permutation(count))


def thinned(rows: Tensor, most: int) -> Tensor:
    """At most `most` evenly spaced rows."""
    if len(rows) <= most:
        return rows
    return rows[torch.linspace(0, len(rows) - 1, most, **HOST).long().to(rows.device)]


def squashed(values: Tensor) -> Tensor:
    """Standardised `values`, levelling off at a few deviations, as a network's hidden layers should get them."""
    return SQUASH * (values / SQUASH).tanh()


def tapered(values: Tensor, knee: float) -> Tensor:
    """The `values`, about unchanged up to the `knee` and growing as a logarithm beyond it."""
    return knee * (values / knee).asinh()


def normal_draws(rng: np.random.Generator, covariance: Tensor, count: int) -> Tensor:
    """Draw `(count, k)` from a centred normal whose `covariance` may be singular and badly scaled."""
    scale = covariance.diagonal().clamp(min=0).sqrt()
    values, vectors = torch.linalg.eigh((covariance / torch.outer(scale, scale)).nan_to_num(0, 0, 0))
    # The symmetric root does not depend on the eigenvectors' signs, so equal seeds give nearby draws.
    root = (vectors * values.clamp(min=0).sqrt()) @ vectors.T
    return standard_normal(rng, count, len(scale)) @ root * scale


@contextmanager
def one_thread() -> Iterator[None]:
    """Let torch use one core for the calling thread's work, then leave its pools exactly as they were.

    `torch.set_num_threads` cannot be undone: it fixes MKL's count of threads, which breaks later batched LUs.
    """
    torch.get_num_threads()  # torch sizes a thread's pool at its first use, which would lift the limit.
    # MKL follows OpenMP unless it has a count of its own, as in joblib's workers. threadpoolctl cannot see the copy
    # inside torch, and not every build has one. This call returns the former count, or 0 for none.
    set_mkl = getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", lambda count: 0)
    with _openmp().limit(limits=1):
        former = set_mkl(1)
        try:
            yield
        finally:
            set_mkl(former)


@cache
def _openmp() -> threadpoolctl.ThreadpoolController:
    """OpenMP alone. Its limit is each thread's own, so fits in several threads cannot undo each other's."""
    return threadpoolctl.ThreadpoolController().select(user_api="openmp")
