"""Choose the features that suit an observation's structure and gaps."""

from __future__ import annotations

import torch
from torch import Tensor

from sbi_scorematch.features.gaps import GapFeatures, row_features
from sbi_scorematch.features.rows import Features
from sbi_scorematch.features.series import SeriesFeatures
from sbi_scorematch.features.sets import SetFeatures

__all__ = ["AnyFeatures", "fit_features", "in_chunks"]

CHUNK_VALUES = 2**15  # Observed values whose curves are held at once.


AnyFeatures = Features | GapFeatures | SeriesFeatures | SetFeatures


def fit_features(x: Tensor, structure: str | None, most: int, *, rough: bool = False, dim: int = 0) -> AnyFeatures:
    """About `most` features for the sample `x` `(N, ...)`, the simplest first. `rough` ones grow as logarithms."""
    if structure == "series":
        return SeriesFeatures.fit(x, most, rough=rough)
    return SetFeatures.fit(x, most, rough=rough) if structure == "set" else row_features(x, most, rough=rough, dim=dim)


def in_chunks(features: AnyFeatures, x: Tensor) -> Tensor:
    """The features `(N, K)` of any number of rows, in bounded memory. A gap that was not foreseen counts as zero."""
    parts = [features(part).nan_to_num_(0.0) for part in x.split(max(CHUNK_VALUES // x[0].numel(), 1))]
    return parts[0] if len(parts) == 1 else torch.cat([part.T for part in parts], 1).T
