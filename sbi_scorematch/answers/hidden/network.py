"""Learn the law of each value of some quantities, given an observation and its parameters.

A regression for each position takes out what is linear, such as a moving average of the data. A network that reads the
observation in both directions then gives what is left an `Outcome`: a probability for a flag or a class, and otherwise
a mixture.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal
from torch import Tensor, nn
from torch.nn import functional

from sbi_scorematch._common import draw_seed, host, squashed, thinned
from sbi_scorematch._seeding import seeded
from sbi_scorematch.features.whitening import least_squares, orthonormal
from sbi_scorematch.fit.effects.outcomes import Outcome, Support
from sbi_scorematch.fit.effects.rows import Head
from sbi_scorematch.fit.effects.training import minimise

__all__ = ["Given", "Laws", "learn_laws"]

STATE = 32
WIDTH = 48
OWN = 8  # The numbers that each position of a quantity gets from the whole observation.
RATES = (0.5, 0.85)  # Of the moving averages.
SMALL = 0.03  # Of a column's mean size. Above it, a value is also read as a logarithm.
SAMPLE_VALUES = 20_000  # So many set scales and fit the `Outcome`,
LEAST_SAMPLE = 200  # in at least so many observations.
BATCH_VALUES = 2048
LEAST_BATCH = 16
LEAST_UPDATES = 50  # Of the weights, beside one for the root of the number of values.
MAX_UPDATES = 800
CHUNK_VALUES = 32_768


class Given(NamedTuple):
    """What is known of N observations.

    Attributes:
        x: Their values `(N, T, p)`, with NaN in any gaps. A plain row is one step.
        covariates: Of their steps, `(N, T, c)`.
        parameters: With whatever else holds for a whole observation, `(N, m)`.
    """

    x: Tensor
    covariates: Tensor
    parameters: Tensor

    def take(self, rows: Tensor | slice) -> Given:
        """Some of them."""
        return Given(*(part[rows] for part in self))


def _sample(width: int) -> slice:
    """The first observations, if each has so many values."""
    return slice(max(SAMPLE_VALUES // width, LEAST_SAMPLE))


class _Reader:
    """Describes each of `length` steps by uncorrelated numbers, as they are in a `sample`. The first is a one."""

    def __init__(self, sample: Given, length: int) -> None:
        self.steps = sample.x.shape[1]
        self.length = length
        self._unit = (SMALL * sample.x.abs().nanmean((0, 1))).nan_to_num(0.0).clamp(min=1e-300)
        self._origin = sample.parameters.mean(0)
        known = self._known(sample)[:, : self.steps].flatten(0, 1)
        self._trend = torch.stack([_regression(known, column) for column in sample.x.flatten(0, 1).T], 1)
        curves = self._curves(sample)
        self._scale = curves.square().mean((0, 1)).sqrt().clamp(min=1e-300)
        self._mixing = orthonormal((curves / self._scale).flatten(0, 1)).double()

    def __call__(self, given: Given) -> Tensor:
        """The numbers `(N, L, f)`, in float32."""
        chunks = torch.arange(len(given.x), device="cpu").split(max(CHUNK_VALUES // self.length, 1))
        return torch.cat([(self._curves(given.take(rows)) / self._scale @ self._mixing).float() for rows in chunks])

    def _known(self, given: Given) -> Tensor:
        """What holds at each step whatever the values are: a one, the parameters, the covariates and the time."""
        parameters = (given.parameters - self._origin)[:, None].expand(-1, self.length, -1)
        ahead = parameters.new_zeros(len(parameters), self.length - self.steps, given.covariates.shape[2])
        time = torch.arange(self.length, device="cpu").expand(len(parameters), -1)[..., None] / self.length
        return torch.cat([torch.ones_like(time), parameters, torch.cat([given.covariates, ahead], 1), time], 2)

    def _curves(self, given: Given) -> Tensor:
        x = functional.pad(given.x, (0, 0, 0, self.length - self.steps), value=math.nan)
        known = self._known(given)
        # Beside a strong covariate, a value's own noise would be lost as rounding.
        views = torch.cat([x - known @ self._trend, (x / self._unit).asinh(), (x.abs() / self._unit).log1p()], 2)
        seen = ~x.isnan()
        if self.length == 1:
            return torch.cat([known, seen, views.nan_to_num(0.0)], 2)
        averages = []
        for rate in RATES:
            earlier = _average(views, rate)
            later = _average(views.flip(1), rate).flip(1)
            averages += [earlier.where(~earlier.isnan(), later), later.where(~later.isnan(), earlier)]
        time = torch.arange(self.length, device="cpu")[:, None]
        since = time - (time * seen).cummax(1).values
        filled = views.where(~views.isnan(), averages[0])
        return torch.cat([known, seen, since.double().log1p(), filled, *averages], 2).nan_to_num(0.0)


def _regression(inputs: Tensor, y: Tensor) -> Tensor:
    """The coefficients `(m, ...)` of `y` `(N, ...)` on `inputs` `(N, m)`, which may be collinear. NaN is left out."""
    seen = ~y.reshape(len(y), -1).isnan().any(1)
    return least_squares(inputs[seen], y[seen], 1e-7)


def _average(values: Tensor, rate: float) -> Tensor:
    """The moving average along the second axis, up to each step. It skips gaps, and is NaN before any value."""
    both = torch.stack([values.nan_to_num(0.0), ~values.isnan()]).numpy()
    sums, weights = torch.from_numpy(signal.lfilter([1], [1, -rate], both, 2))
    return sums / weights


@dataclass(frozen=True)
class _Lines:
    """For each of a quantity's W positions, the regressions of its values and of their logarithms on f features.

    Attributes:
        coefficients: `(W, f, 2)`.
        log_errors: The logarithms of their deviations, `(W, 2)`.
        mixing: Makes their predictions, those errors and the features uncorrelated.
    """

    coefficients: Tensor
    log_errors: Tensor
    mixing: Tensor | None = None

    @classmethod
    def fit(cls, features: Tensor, y: Tensor, unit: float) -> _Lines:
        """For the values `y` `(N, W)` with `features` `(N, W, f)`."""
        coefficients = []
        errors = []
        views = torch.stack([y, (y / unit).asinh()], 2)
        views = views - views.nanmean((0, 1))
        views = views / views.abs().nanmean((0, 1)).clamp(min=1e-300)
        for inputs, own in zip(features.unbind(1), views.unbind(1), strict=True):
            coefficients.append(_regression(inputs, own))
            errors.append((own - inputs.double() @ coefficients[-1]).abs().nanmean(0).nan_to_num(1.0))
        bare = cls(torch.stack(coefficients), (torch.stack(errors) + 1e-6).log())
        sample = bare(features[_sample(y.shape[1])])
        return cls(bare.coefficients, bare.log_errors, orthonormal(sample.flatten(0, 1)).double())

    def __call__(self, features: Tensor) -> Tensor:
        """The inputs `(N, W, m)` of an `Outcome`, on the host. The first is a one."""
        features = features.double()
        lines = torch.einsum("nwf,wfv->nwv", features, self.coefficients)
        inputs = torch.cat([features[..., :1], lines, self.log_errors.expand_as(lines), features[..., 1:]], 2)
        return inputs if self.mixing is None else inputs @ self.mixing


class Law(NamedTuple):
    """That of the N W values of a quantity: an `outcome`, with its `inputs` and the network's `outputs` for each."""

    outcome: Outcome
    inputs: Tensor
    outputs: Tensor


def _is_aligned(y: Tensor, steps: int) -> bool:
    """Whether each of the values `y` `(N, W)` belongs to one of an observation's `steps`, or to one after those."""
    return 1 < steps <= y.shape[1]


class _Quantity(nn.Module):
    """Gives the `Law` of one quantity, with simulated values `y` `(N, W)`, for observations of so many `steps`."""

    def __init__(self, y: Tensor, features: Tensor, steps: int, rng: np.random.Generator) -> None:
        super().__init__()
        self.width = y.shape[1]
        self.aligned = _is_aligned(y, steps)
        self.last = steps - 1
        support = Support.of(thinned(y[~y.isnan()], 10 * SAMPLE_VALUES), y[0, :0], nan_is_outcome=False)
        self.lines = _Lines.fit(self.own(features), y, support.unit)
        first = _sample(self.width)
        inputs = self.lines(self.own(features[first])).flatten(0, 1)
        self.outcome = Outcome.fit(support, y[first].flatten(), inputs, rng)
        self.spread = None if self.aligned else nn.Linear(6 * STATE, self.width * OWN, bias=False, device="cpu")
        self.head = Head(inputs.shape[1] + (2 * STATE if self.aligned else OWN + 6 * STATE), WIDTH, support.num_outputs)

    def own(self, features: Tensor) -> Tensor:
        """Its positions' features `(N, W, f)`, from the steps' `(N, L, f)`."""
        if self.aligned:
            return features[:, : self.width]
        whole = features[:, self.last]
        if self.last:
            whole = torch.cat([whole, features[:, : self.last + 1, 1:].mean(1)], 1)
        return whole[:, None].expand(-1, self.width, -1)

    def forward(self, features: Tensor, states: Tensor) -> Law:
        """For the steps' `features` `(N, L, f)` and the memory's `states` `(N, L, 2 STATE)`."""
        inputs = self.lines(self.own(features))
        if self.spread is None:
            hidden = states[:, : self.width]
        else:
            ends = torch.cat([states[:, self.last, :STATE], states[:, 0, STATE:]], 1)
            whole = torch.cat([ends, states.mean(1), states.amax(1)], 1)
            each = self.spread(whole).unflatten(1, (self.width, OWN))
            hidden = torch.cat([each, whole[:, None].expand(-1, self.width, -1)], 2)
        outputs = self.head(torch.cat([inputs.float().to(states.device), hidden], 2).flatten(0, 1))
        return Law(self.outcome, inputs.flatten(0, 1), outputs)


class Laws(nn.Module):
    """Those of some quantities `(N, W)`, for observations that the `reader` has described by `features` `(N, L, f)`."""

    def __init__(self, reader: _Reader, features: Tensor, quantities: list[Tensor], rng: np.random.Generator) -> None:
        super().__init__()
        self.reader = reader
        self.widest = max(reader.length, *(y.shape[1] for y in quantities))
        with seeded(draw_seed(rng)):
            self.memory = nn.LSTM(
                features.shape[2], STATE, bias=False, batch_first=True, bidirectional=True, device="cpu"
            )
            self.quantities = nn.ModuleList(_Quantity(y, features, reader.steps, rng) for y in quantities)

    def forward(self, features: Tensor) -> list[Law]:
        """Each quantity's, for observations with these `features` `(N, L, f)`."""
        states = self.memory(squashed(features.to(next(self.parameters()).device)))[0]
        return [quantity(features, states) for quantity in self.quantities]

    @torch.no_grad()
    def draws(self, given: Given, uniforms: Tensor, stretches: Sequence[float]) -> list[Tensor]:
        """Each quantity's `(N, W, S)` from `uniforms` `(S, 3)`, with its spread times one of the `stretches`."""
        size = max(min(CHUNK_VALUES, 16 * CHUNK_VALUES // len(uniforms)) // self.widest, 1)
        parts: list[list[Tensor]] = [[] for _ in stretches]
        for rows in torch.arange(len(given.x), device="cpu").split(size):
            for own, law, stretch in zip(parts, self(self.reader(given.take(rows))), stretches, strict=True):
                draws = law.outcome.draw(law.inputs, host(law.outputs), uniforms, stretch)
                own.append(draws.unflatten(0, (len(rows), -1)))
        return [torch.cat(own) for own in parts]


def learn_laws(
    given: Given,
    quantities: list[Tensor],
    device: torch.device,
    rng: np.random.Generator,
    progress: Callable[[float], object],
) -> Laws:
    """Learn from simulated `quantities` `(N, W)`, of which so much is `given`. `progress` is told each share."""
    steps = given.x.shape[1]
    length = max([steps, *(y.shape[1] for y in quantities if _is_aligned(y, steps))])
    reader = _Reader(given.take(_sample(length)), length)
    features = reader(given)
    laws = Laws(reader, features, quantities, rng).to(device)
    batch = max(min(BATCH_VALUES // laws.widest, len(features) // 20), LEAST_BATCH)
    updates = min(int((len(features) * laws.widest) ** 0.5) + LEAST_UPDATES, MAX_UPDATES)

    def loss(rows: Tensor) -> Tensor:
        progress(1 / updates)
        pairs = zip(quantities, laws(features[rows]), strict=True)
        terms = [law.outcome.log_probability(y[rows].flatten(), law.inputs, law.outputs) for y, law in pairs]
        # A quantity of many values teaches more, though not in proportion.
        return -torch.stack([term.mean() * len(term) ** 0.5 for term in terms]).sum() / len(terms[0]) ** 0.5

    with torch.inference_mode(False), torch.enable_grad():
        minimise(loss, list(laws.parameters()), len(features), updates, batch, rng)
    return laws
