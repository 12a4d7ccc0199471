"""Choose the features that suit an observation's structure, gaps and covariates."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch.score.features import Features
from sbi_scorematch.score.gaps import GapFeatures, row_features
from sbi_scorematch.score.series import SeriesFeatures
from sbi_scorematch.score.sets import SetFeatures

__all__ = ["AnyFeatures", "JointFeatures", "fit_features", "in_chunks"]

CHUNK_VALUES = 2**15  # Observed values whose curves are held at once.


@dataclass(frozen=True)
class JointFeatures:
    """For rows in which q covariates follow an observation of `shape`: its `features`, then the first `crossed` of
    them times each covariate. Only such products show how the covariates act."""

    features: AnyFeatures
    shape: tuple[int, ...]
    crossed: int

    def __call__(self, rows: Tensor) -> Tensor:
        width = torch.Size(self.shape).numel()
        values = self.features(rows[:, :width].reshape(-1, *self.shape))
        return torch.cat([values, (values[:, : self.crossed, None] * rows[:, None, width:].float()).flatten(1)], 1)


AnyFeatures = Features | GapFeatures | SeriesFeatures | SetFeatures | JointFeatures


def fit_features(x: Tensor, structure: str | None, most: int, *, rough: bool = False, dim: int = 0) -> AnyFeatures:
    """About `most` features for the sample `x` `(N, ...)`, the simplest first. `rough` ones grow as logarithms."""
    if structure == "series":
        return SeriesFeatures.fit(x, most, rough=rough)
    return SetFeatures.fit(x, most, rough=rough) if structure == "set" else row_features(x, most, rough=rough, dim=dim)


def in_chunks(features: AnyFeatures, x: Tensor) -> Tensor:
    """The features `(N, K)` of any number of rows, in bounded memory. A gap that was not foreseen counts as zero."""
    parts = [features(part).nan_to_num_(0.0) for part in x.split(max(CHUNK_VALUES // x[0].numel(), 1))]
    return parts[0] if len(parts) == 1 else torch.cat([part.T for part in parts], 1).T
