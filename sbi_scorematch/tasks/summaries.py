"""Summary statistics of whole data sets, for synthetic likelihood."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

__all__ = [
    "autocovariances",
    "general_summaries",
    "moments",
    "quantiles",
    "quartiles_and_extremes",
    "volatility_clustering",
]


def moments(x: Tensor) -> Tensor:
    """Summarise data sets `(m, n, p)` by each column's mean and standard deviation, `(m, 2p)`."""
    columns = x.mT.contiguous()
    mean = columns.mean(-1, keepdim=True)
    variance = (columns - mean).square().sum(-1) / (x.shape[1] - 1)
    return torch.cat([mean[..., 0], variance.sqrt()], -1)


def quantiles(x: Tensor, levels: Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9)) -> Tensor:
    """Summarise data sets `(m, n, p)` by each column's order statistics nearest to `levels`, `(m, kp)`."""
    # NumPy's vectorised sort is many times faster than torch's on the CPU.
    ordered = torch.from_numpy(np.sort(x.mT.numpy(), -1)) if x.is_cpu else x.mT.sort().values
    ranks = [round(level * (x.shape[1] - 1)) for level in levels]
    return ordered[..., ranks].flatten(1)


def quartiles_and_extremes(x: Tensor) -> Tensor:
    """Summarise data sets `(m, n, p)` by each column's minimum, quartiles and maximum, `(m, 5p)`."""
    return quantiles(x, (0.0, 0.25, 0.5, 0.75, 1.0))


def general_summaries(x: Tensor) -> Tensor:
    """Summarise data sets `(m, n, p)` of an unknown model, by moments that heavy tails and ties leave usable.

    Of asinh(x), they are each column's mean, standard deviation and skewness, and its correlation with the
    next column: `(m, 4p - 1)`.
    """
    squashed = x.asinh()
    centred = squashed - squashed.mean(1, keepdim=True)
    unit = centred / centred.norm(dim=1, keepdim=True)
    neighbours = (unit[..., 1:] * unit[..., :-1]).sum(1)
    return torch.cat([moments(squashed), unit.pow(3).sum(1), neighbours], 1)


def autocovariances(x: Tensor, lags: Sequence[int]) -> Tensor:
    """Return the autocovariances `(..., len(lags))` of series `(..., T)`."""
    centred = x - x.mean(-1, keepdim=True)
    steps = x.shape[-1]
    return torch.stack([(centred[..., lag:] * centred[..., : steps - lag]).sum(-1) for lag in lags], -1) / steps


def volatility_clustering(x: Tensor) -> Tensor:
    """Summarise data sets of returns `(m, n, T)` by their sizes and how long those persist, `(m, 8)`.

    Of sqrt|x|, they are the log mean, the log variance and the autocorrelations at six lags, averaged over series.
    """
    size = x.abs().sqrt()
    covariances = autocovariances(size, (0, 1, 2, 4, 8, 16, 32))
    variance = covariances[..., :1]
    return torch.cat([size.mean(-1, keepdim=True).log(), variance.log(), covariances[..., 1:] / variance], -1).mean(1)
