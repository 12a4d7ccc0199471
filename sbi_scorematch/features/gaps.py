"""Features of rows that hold NaN."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch.features.rows import Features
from sbi_scorematch.features.standardize import robust_scale

__all__ = ["GapFeatures", "row_features"]


@dataclass(frozen=True)
class GapFeatures:
    """The `features` of a row whose gaps hold `fill` `(p,)`, then an indicator of a gap in each of `columns`."""

    features: Features
    fill: Tensor
    columns: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        gaps = x.flatten(1).isnan()
        values = self.features(torch.where(gaps, self.fill, x.flatten(1)))
        return torch.cat([values, gaps[:, self.columns].float()], 1)


def row_features(x: Tensor, most: int, *, rough: bool = False, dim: int = 0) -> Features | GapFeatures:
    """As `Features.fit`, for a sample that may hold NaN."""
    gaps = x.flatten(1).isnan()
    if not gaps.any():
        return Features.fit(x, most, rough=rough, dim=dim)
    fill = robust_scale(x.flatten(1).double())[0]
    features = Features.fit(torch.where(gaps, fill, x.flatten(1)), most, rough=rough, dim=dim)
    return GapFeatures(features, fill, (gaps.any(0) & ~gaps.all(0)).nonzero()[:, 0])
