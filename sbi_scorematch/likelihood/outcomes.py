"""The scale on which the network reads observations. On it, counts, categories and censored values have densities."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch._common import HOST, host, thinned
from sbi_scorematch.features.derived import common_values
from sbi_scorematch.features.standardize import robust_scale

__all__ = ["OutcomeTransform"]

FIT_VALUES = 20_000  # Of one channel.
LEAST_VALUES = 10  # No more observed ones than this cannot set its scale.
LINEAR_RANGE = 4.0  # In deviations. Beyond, values grow as logarithms.
MAX_ATOMS = 4
GAP = 1.0  # Is opened on each side of an atom.
NOISE = 0.35  # That dequantises a value, in distances to the next possible one.
LEAST_NOISE = 0.005  # In deviations.
ABSENT = -6.0  # Where NaN lies, if it is an outcome.


@dataclass(frozen=True)
class OutcomeTransform:
    """An increasing map of each of p channels.

    Attributes:
        median: `(p,)`.
        scale: `(p,)`.
        steps: One for a channel of whole numbers, and zero for any other, `(p,)`.
        atoms: Values `(a, p)` that a continuous channel often takes exactly, padded with inf.
        nan_is_outcome: Whether NaN is a value, and not a gap.
    """

    median: Tensor
    scale: Tensor
    steps: Tensor
    atoms: Tensor
    nan_is_outcome: bool

    @classmethod
    def fit(cls, simulated: Tensor, observed: Tensor, channels: int, nan_is_outcome: bool) -> OutcomeTransform:
        """Take the scale from the `observed` rows, if there are enough, and the kind from the `simulated` ones."""
        simulated = _sample(simulated, channels)
        observed = _sample(observed, channels)
        median, scale = robust_scale(observed if len(observed) > LEAST_VALUES else simulated)
        whole = ((simulated == simulated.round()) | simulated.isnan()).all(0)
        atoms = torch.full((MAX_ATOMS, channels), torch.inf, **HOST)
        for j in (~whole).nonzero()[:, 0].tolist():
            found = common_values(simulated[:, j][~simulated[:, j].isnan()].numpy(), MAX_ATOMS)
            atoms[: len(found), j] = host(found)
        atoms = atoms[atoms.isfinite().any(1)]
        steps = whole.double()
        return cls(median, scale.maximum(steps / 2), steps, atoms, nan_is_outcome)

    def __call__(self, x: Tensor) -> Tensor:
        """The places `(N, V)` of the values of `x` `(N, ...)`, in float32 on the CPU. A gap stays NaN."""
        values = host(x).reshape(len(x), -1, len(self.median))
        z = (LINEAR_RANGE * self._linear(values).asinh()).float()
        for atom in self.atoms:
            z += GAP * (self._sides(values, atom) - self._sides(self.median, atom))
        return (z.nan_to_num(ABSENT) if self.nan_is_outcome else z).flatten(1)

    def dequantisation(self, x: Tensor) -> Tensor:
        """The deviations `(N, V)` of the noise that training adds, so that no value has an infinite density."""
        values = host(x).reshape(len(x), -1, len(self.median))
        steps = self.steps / self.scale * (self._linear(values).square() + 1).rsqrt()
        for atom in self.atoms:
            steps = steps.masked_fill(self._sides(values, atom) == 0, GAP)
        return (NOISE * steps.masked_fill(values.isnan(), GAP)).clamp(min=LEAST_NOISE).float().flatten(1)

    def _linear(self, values: Tensor) -> Tensor:
        return ((values - self.median) / (LINEAR_RANGE * self.scale)).clamp(-1e12, 1e12)

    @staticmethod
    def _sides(values: Tensor, atom: Tensor) -> Tensor:
        """-1, 0 or 1. Data and simulations may differ in precision."""
        return (values.float() > atom.float()).float() - (values.float() < atom.float()).float()


def _sample(x: Tensor, channels: int) -> Tensor:
    rows = thinned(x, max(FIT_VALUES * channels // x[0].numel(), 100))
    return host(rows).reshape(-1, channels)
