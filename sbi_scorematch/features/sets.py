"""Features of a set of exchangeable trials: functions of the means of its trials' features.

A random effect moves all the trials of a set together, so a few combinations of those means estimate it. The score
is a curve of that estimate, plus what is left of the other means, with weights that vary with it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, covariance_of, host, inverse
from sbi_scorematch.features.gaps import GapFeatures, row_features
from sbi_scorematch.features.rows import Features
from sbi_scorematch.features.whitening import least_squares, orthonormal

__all__ = ["SetFeatures"]

FIT_TRIALS = 200_000
TRIAL_FEATURES = 12  # For each value of a trial.
MAX_EFFECTS = 3
SHARED = 2.0  # An effect's means vary between sets at least this many times as much as their trials explain.
CURVES = 16  # Of each effect.


@dataclass(frozen=True)
class SetFeatures:
    """Features of sets `(N, M, ...)`. A trial that is all gaps does not count.

    Attributes:
        trial: k features of a trial.
        effects: Each turns the k means and the features of the earlier effects into one more effect.
        curves: For each effect, features of it and those before. Rough features have none.
        mixing: Makes the last of those, then the k means, orthonormal.
        count: The number of features.
    """

    trial: Features | GapFeatures
    effects: tuple[Tensor, ...]
    curves: tuple[Features, ...]
    mixing: Tensor | None
    count: int

    @classmethod
    def fit(cls, x: Tensor, most: int, *, rough: bool = False) -> SetFeatures:
        """Find the effects in the sample `x`, and choose about `most` features."""
        x = x[: max(FIT_TRIALS // x.shape[1], 200)]
        trials = _trials(x).flatten(0, 1)
        trials = trials[~trials.isnan().all(1)]
        sample = trials[:: max(len(trials) // 5000, 1)]
        fitted = cls(row_features(sample, TRIAL_FEATURES * trials.shape[1], rough=rough), (), (), None, max(most, 24))
        if rough or x.shape[1] < 2:
            return fitted
        # Two halves of a set share its effects, and differ by the noise of its trials.
        means = fitted._means(x)
        noise = covariance_of(host(fitted._means(x[:, ::2]) - fitted._means(x[:, 1::2]))) / 4
        whiten = inverse(cholesky(noise + (1e-4 * noise.diagonal() + 1e-12).diag())).T
        for _ in range(MAX_EFFECTS):
            known = fitted._known(means)[1]
            explained = least_squares(known, means)
            ratios, axes = torch.linalg.eigh(covariance_of(host(means - known @ explained) @ whiten))
            if ratios[-1] < SHARED and fitted.effects:
                break
            direction = (whiten @ axes[:, -1] / ratios[-1].clamp(min=1e-12).sqrt()).float()
            effect = torch.cat([direction, -explained @ direction])
            values = torch.cat([fitted._known(means)[0], (torch.cat([means, known], 1) @ effect)[:, None]], 1)
            curves = Features.fit(values, min(CURVES * values.shape[1], max(most // 3, 8)))
            fitted = replace(fitted, effects=(*fitted.effects, effect), curves=(*fitted.curves, curves))
        return replace(fitted, mixing=orthonormal(torch.cat([fitted._known(means)[1], means], 1)))

    def __call__(self, x: Tensor) -> Tensor:
        """The features `(N, K)`, in float32 on the CPU."""
        means = self._means(x)
        if self.mixing is None:
            leading = means[:, : 2 * _trials(x).shape[2]]
            first, second = torch.triu_indices(leading.shape[1], leading.shape[1], device="cpu")
            return torch.cat([means, (leading[:, first] * leading[:, second]).asinh()], 1)
        effects, known = self._known(means)
        values = torch.cat([known, means], 1) @ self.mixing
        left = values[:, self.mixing[known.shape[1] :].any(0)]
        bent = effects.asinh()
        crossed = (left[:, :, None] * torch.cat([bent, bent.square()], 1)[:, None]).flatten(1)
        return torch.cat([values[:, 1:], crossed[:, : max(self.count - values.shape[1], 0)]], 1)

    def _means(self, x: Tensor) -> Tensor:
        trials = _trials(x)
        seen = ~trials.isnan().all(2, keepdim=True)
        values = self.trial(trials.flatten(0, 1)).nan_to_num_(0.0).unflatten(0, trials.shape[:2])
        return (values if seen.all() else values * seen).sum(1) / seen.sum(1).clamp(min=1)

    def _known(self, means: Tensor) -> tuple[Tensor, Tensor]:
        """The effects `(N, e)`, and a constant with their features."""
        effects = means[:, :0]
        known = torch.ones_like(means[:, :1])
        for effect, curves in zip(self.effects, self.curves, strict=True):
            effects = torch.cat([effects, (torch.cat([means, known], 1) @ effect)[:, None]], 1)
            known = torch.cat([known[:, :1], curves(effects)], 1)
        return effects, known


def _trials(x: Tensor) -> Tensor:
    return x.reshape(len(x), x.shape[1], -1)
