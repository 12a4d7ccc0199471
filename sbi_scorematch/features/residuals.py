"""Features of an observation's residual. Rows may differ by far more than their noise, which only it then shows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from sbi_scorematch.features.choice import AnyFeatures, in_chunks
from sbi_scorematch.features.gaps import row_features
from sbi_scorematch.features.whitening import least_squares

__all__ = ["Residuals"]

EXPLAINED = 0.9  # Residuals are used if they are smaller than this share of the deviations from the median.


@dataclass(frozen=True)
class Residuals:
    """The `features` of each of p values, less its mean and over its mean absolute deviation.

    Attributes:
        features: Of the residuals.
        location: The means' coefficients `(1 + L, p)` in a one and a context.
        log_scale: Those of the deviations' logarithms.
    """

    features: AnyFeatures
    location: Tensor
    log_scale: Tensor

    @classmethod
    def fit(cls, x: Tensor, context: Tensor, most: int, *, rough: bool) -> Residuals | None:
        """Fit to a sample `x` `(N, ...)` in contexts `(N, L)`, unless those explain too little of it."""
        values = x.flatten(1).double()
        terms = functional.pad(context, (1, 0), value=1.0)
        values = torch.where(values.isnan(), values.nanmedian(0).values.nan_to_num(0.0), values)
        location = torch.stack([_robust_line(terms, column) for column in values.T], 1)
        sizes = (values - terms @ location).abs()
        binary = ((values == values.amin(0)) | (values == values.amax(0))).all(0)
        if (binary | (sizes.mean(0) >= EXPLAINED * (values - values.median(0).values).abs().mean(0))).all():
            return None
        log_scale = least_squares(terms, (sizes + 0.3 * sizes.median(0).values + 1e-300).log())
        return cls(row_features(_residuals(x, context, location, log_scale), most, rough=rough), location, log_scale)

    @cached_property
    def size(self) -> int:
        """K."""
        return self.features(self.location[:1]).shape[1]

    def __call__(self, x: Tensor, context: Tensor) -> Tensor:
        """The features `(N, K)`, in float32 on the CPU."""
        return in_chunks(self.features, _residuals(x, context, self.location, self.log_scale))


def _residuals(x: Tensor, context: Tensor, location: Tensor, log_scale: Tensor) -> Tensor:
    terms = functional.pad(context, (1, 0), value=1.0)
    return (x.flatten(1) - terms @ location) / (terms @ log_scale).exp()


def _robust_line(terms: Tensor, column: Tensor) -> Tensor:
    """Least squares, with outliers pulled in to the line before."""
    line = terms.new_zeros(terms.shape[1])
    target = column - column.median()
    for _ in range(3):
        errors = target - terms @ line
        reach = 3 * errors.abs().quantile(0.75)
        line += least_squares(terms, errors.clamp(-reach, reach) if reach > 0 else errors)
    line[0] += column.median()
    return line
