"""Runs of a Pyro model that show which changes of its sites leave the distributions of its rows as they are."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sbi_scorematch.pyro.examiner import Examiner, trial
from sbi_scorematch.pyro.program import Trace
from sbi_scorematch.pyro.statements import unwrapped

__all__ = ["Experiments", "Invariance", "Setting", "Values", "is_normal"]

Values = dict[str, Tensor]

TESTED_DRAWS = 6
TOLERANCE = 1e-3  # What rounding may change in the rows, as a share of what the effects themselves do.


def is_normal(law: Any) -> bool:
    """Tell whether a distribution is normal, or a transformation of a normal one."""
    law = unwrapped(law)
    if type(law) in (dist.LogNormal, dist.TransformedDistribution):
        return is_normal(law.base_dist)
    return type(law) in (dist.Normal, dist.MultivariateNormal)


def _from_noise(law: Any, noise: Tensor) -> Tensor:
    """The draw that a law which `is_normal` makes of standard normal `noise`."""
    law = unwrapped(law)
    if type(law) is dist.Normal:
        return law.loc + law.scale * noise
    if type(law) is dist.MultivariateNormal:
        return law.loc + (law.scale_tril * noise[..., None, :]).sum(-1)
    value = _from_noise(law.base_dist, noise)
    for transform in law.transforms:
        value = transform(value)
    return value


class Setting(Messenger):
    """Gives normal sites their standard `noise` and others `fixed` values, and hides both from the handlers outside."""

    def __init__(self, noise: Values, fixed: Values) -> None:
        super().__init__()
        self.noise = noise
        self.fixed = fixed

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        if name in self.fixed:
            msg.update(value=self.fixed[name].clone(), done=True, stop=True)
        elif name in self.noise:
            noise = self.noise[name].expand(msg["fn"].shape(*msg["args"], **msg["kwargs"]))
            msg.update(value=_from_noise(msg["fn"], noise), done=True, stop=True)


class Experiments:
    """A model at draws from its prior, in which centred and non-centred effects are alike.

    Args:
        examiner: The model's examiner.
        rows: The axis over rows of each site that is drawn for every row.
        standardised: Normal sites whose values are their standard noise.

    Attributes:
        shared: The latent sites that all rows share.
        draws: Values of all random sites.
    """

    def __init__(self, examiner: Examiner, rows: Mapping[str, int | None], standardised: Sequence[str] = ()) -> None:
        self.examiner = examiner
        self.rows = rows
        self.standardised = standardised
        trace = examiner.traces[0]
        outside = [name for name in examiner.values(0) if name not in rows]
        self.shared = [name for name in outside if trace[name].data is None]
        device = examiner.program.device
        constants = {n: torch.as_tensor(trace[n].data, device=device) for n in outside if n not in self.shared}
        self.draws: list[Values] = []
        rng = np.random.default_rng(0)
        for index in range(len(examiner.traces)):
            values = examiner.values(index) | constants
            for name in standardised:
                values[name] = values[name].new_tensor(rng.standard_normal(values[name].shape))
            self.draws.append(values)

    @property
    def tested(self) -> list[Values]:
        """The few of the `draws` at which a change is tested."""
        return self.draws[:TESTED_DRAWS]

    def signatures(self, values: Values) -> Tensor:
        """Numbers `(n, k)` that change when the distribution of a row does."""
        with self.examiner.running():
            trace = self._run(values)
            parts = []
            for name, axis in self.rows.items():
                signature = trace[name].signature().cpu().double()
                parts.append(signature[None] if axis is None else signature.movedim(axis, 0))
        return torch.cat([part.flatten(1) for part in parts], 1)

    def intermediates(self, values: Values) -> list[Tensor]:
        """The real tensors that the model computes, in order, until it ends or fails."""
        with self.examiner.running(), trial(), _Tape() as tape:
            self._run(values)
        return tape.tensors

    def has_parents(self, name: str) -> bool:
        """Tell whether the distribution of a site depends on other latent sites."""
        own = {name: self.draws[0][name]}
        first, *others = (self.examiner.signatures(values | own)[name] for values in self.draws[:3])
        return any(_gaps(first, other).any() for other in others)

    def _run(self, values: Values) -> Trace:
        noise = {name: values[name] for name in self.standardised}
        return self.examiner.program.run(values, within=Setting(noise, {}))


class Invariance:
    """Tests whether changes leave the rows as they are at the `draws`, given what it does to go `without` an effect.

    Only the `chosen` rows of each draw count, if any are given.
    """

    def __init__(
        self, experiments: Experiments, draws: list[Values], without: list[Values], chosen: Sequence[Any] = ()
    ) -> None:
        self._signatures = experiments.signatures
        self._chosen = chosen or [slice(None)] * len(draws)
        self._expected = [experiments.signatures(values) for values in draws]
        self._allowed = TOLERANCE * sum(self._distances(without))

    def holds(self, changed: Iterable[Values]) -> bool:
        """Tell whether the `changed` draws give the same rows."""
        return all(total < self._allowed for total in itertools.accumulate(self._distances(changed)))

    def _distances(self, draws: Iterable[Values]) -> Iterator[float]:
        for values, expected, chosen in zip(draws, self._expected, self._chosen, strict=True):
            yield float(_gaps(expected, self._signatures(values))[chosen].sum())


def _gaps(first: Tensor, second: Tensor) -> Tensor:
    """Relative differences, from 0 to 1, so that no row of a wide prior outweighs the rest."""
    gaps = ((first - second).abs() / (first.abs() + second.abs())).nan_to_num(1.0)
    return gaps.masked_fill(first.isclose(second, 0, 0, equal_nan=True), 0)


class _Tape(TorchFunctionMode):
    """Keeps a copy of the real result of each operation."""

    def __init__(self) -> None:
        super().__init__()
        self.tensors: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.is_floating_point() and result.layout == torch.strided:
            self.tensors.append(result.detach().clone())
        return result
