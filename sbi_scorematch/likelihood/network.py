"""A learned log-likelihood l(theta, x, c) of one observation x, given its conditions c.

It is a sum over the values of x. Each has a mixture of normal densities, whose weights, means and deviations one small
network computes from theta, c, the value's place and the values before it. So theta can shift and scale a peak or an
edge, a long series or an image teaches as much as its many values, and distant parameters can be compared. Along a
series the network also reads each step's covariates, and a recurrent `Memory` of all earlier steps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import host, tapered, thinned
from sbi_scorematch.features.standardize import robust_scale
from sbi_scorematch.likelihood.layout import CURVES, Layout, cosines, of_steps, of_whole_rows
from sbi_scorematch.likelihood.memory import STATE, Memory
from sbi_scorematch.likelihood.mixture import Mixture, first_layers, rescaled
from sbi_scorematch.likelihood.outcomes import OutcomeTransform
from sbi_scorematch.priors.domain import Domain

__all__ = ["LearnedLikelihood", "Reading"]

CHUNK_VALUES = 4096  # In one pass, which keeps the hidden layers in the CPU's cache.
DEVICE_VALUES = 2**19  # The same on an accelerator, which needs large batches.
PADDING = 0.01  # In prior scales. It keeps the logit of a parameter on its bound finite.
MAX_INPUT = 8.0  # In deviations. Beyond, the likelihood goes on level.
ROWS_PER_CURVE = 200
LONG_SERIES = 300  # In steps. With one value a step and no covariates, a memory then triples the time for no gain.


class Reading(NamedTuple):
    """N observations as the network reads them, on its device.

    Attributes:
        shared: Describe their parameters and conditions, `(N, m)`.
        z: Their values, `(N, V)`.
        extended: Those, as `Layout.extended` gives them.
        covariates: Of any steps, `(N, T, c)`.
    """

    shared: Tensor
    z: Tensor
    extended: Tensor
    covariates: Tensor

    def take(self, rows: Tensor | slice) -> Reading:
        """Some of them."""
        return Reading(*(part[rows] for part in self))


@dataclass(frozen=True)
class LearnedLikelihood:
    """A learned log-likelihood, up to a term that is free of the parameters.

    Attributes:
        layout: Of an observation.
        outcomes: The scale of its values.
        domain: Of the d parameters.
        centre: Of the `(2 d,)` inputs that describe them: themselves, then their logits.
        spread: Of those, `(2 d,)`.
        condition_scales: The medians, scales, least and greatest values of the q conditions, `(4, q)`.
        condition_curves: The number of `cosines` `(q,)` of each.
        layers: The network's weights, on its device.
        memory: Of a series, on that device.
    """

    layout: Layout
    outcomes: OutcomeTransform
    domain: Domain
    centre: Tensor
    spread: Tensor
    condition_scales: Tensor
    condition_curves: Tensor
    layers: tuple[Tensor, ...]
    memory: Memory | None = None

    @classmethod
    def untrained(
        cls,
        layout: Layout,
        outcomes: OutcomeTransform,
        domain: Domain,
        conditions: Tensor,
        device: torch.device,
        rng: np.random.Generator,
    ) -> LearnedLikelihood:
        """One for simulations like the first ones, which were made under `conditions` `(N, ...)`."""
        sample = of_whole_rows(thinned(conditions, 5000))
        scales = torch.stack([*robust_scale(sample), sample.amin(0), sample.amax(0)])
        levels = torch.tensor([len(column.unique()) for column in sample.T], dtype=torch.long, device="cpu")
        share = min(CURVES, len(conditions) // ROWS_PER_CURVE) // max(int((levels > 2).sum()), 1) ** 2
        unit = torch.ones_like(domain.scale).repeat(2)
        curves = (levels - 2).clamp(0, share)
        likelihood = cls(layout, outcomes, domain, torch.zeros_like(unit), unit, scales, curves, layers=())
        described = likelihood.described(sample[:1])
        inputs = len(unit) + described.shape[1] + layout.positions.shape[1] + layout.neighbours.shape[1]
        is_long_and_plain = layout.channels == 1 and conditions.ndim == 2 and layout.shape[0] > LONG_SERIES
        if layout.structure == "series" and not is_long_and_plain:
            covariates = of_steps(conditions[:1], layout.shape[0])
            steps = Memory.steps(covariates.new_zeros(1, layout.shape[0], layout.channels), described, covariates)
            likelihood = replace(likelihood, memory=Memory.untrained(domain.dim, steps.shape[2], rng).to(device))
            inputs += STATE + covariates.shape[2]
        layers = first_layers(inputs, layout.distant, len(unit), rng)
        return replace(likelihood, layers=tuple(layer.to(device) for layer in layers))

    @property
    def device(self) -> torch.device:
        """Where the network computes."""
        return self.layers[0].device

    def focused(self, theta: Tensor) -> LearnedLikelihood:
        """The same function, with its inputs standardised for parameters like `theta` `(N, d)`."""
        views = self._views(thinned(theta, 5000))[0]
        centre, spread = robust_scale(views)
        spread = spread.maximum((views - centre).abs().quantile(0.98, 0) / 2.5)
        focused = replace(self, centre=centre, spread=spread)
        if (self.centre == 0).all() and (self.spread == 1).all():  # It is untrained.
            return focused
        factors = spread / self.spread
        shifts = (centre - self.centre) / self.spread
        memory = self.memory and self.memory.rescaled(factors[self.logits], shifts[self.logits])
        return replace(focused, layers=rescaled(self.layers, factors, shifts), memory=memory)

    @property
    def logits(self) -> slice:
        """Those of the `coordinates` that a memory reads."""
        return slice(self.domain.dim, 2 * self.domain.dim)

    def coordinates(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs `(..., 2 d)` for `theta` `(..., d)`, and their derivatives."""
        views, slopes = self._views(theta)
        return ((views - self.centre) / self.spread).clamp(-MAX_INPUT, MAX_INPUT), slopes / self.spread

    def described(self, conditions: Tensor) -> Tensor:
        """A one, and the inputs for `conditions` `(N, ...)`."""
        conditions = of_whole_rows(conditions)
        median, scale, least, most = self.condition_scales
        shares = ((conditions - least) / (most - least)).nan_to_num(0.0).clamp(0, 1)
        curves = [cosines(*pair) for pair in zip(shares.T, self.condition_curves.tolist(), strict=True)]
        tamed = tapered((conditions - median) / scale, 3)
        return torch.cat([conditions.new_ones(len(conditions), 1), tamed, *curves], 1)

    def log_likelihoods(self, theta: Tensor, x: Tensor, conditions: Tensor) -> Tensor:
        """The host log-likelihoods `(N,)` of `x` `(N, ...)` at `theta` `(N, d)` under `conditions` `(N, ...)`."""
        passes = self._passes(self.coordinates(theta)[0], x, conditions)
        return host(torch.cat([one.log_density.view(-1, x[0].numel()).sum(1) for one, _ in passes]))

    def log_densities(self, theta: Tensor, x: Tensor, conditions: Tensor) -> Tensor:
        """Each value's part `(N, V)` of the `log_likelihoods`."""
        passes = self._passes(self.coordinates(theta)[0], x, conditions)
        return host(torch.cat([one.log_density for one, _ in passes])).view(len(x), -1)

    def scores(self, theta: Tensor, x: Tensor, conditions: Tensor, shapes: Tensor | None = None) -> Tensor:
        """Each value's part `(N, V, d)` of the gradients of `log_likelihoods`, and then of any of the `shapes`."""
        coordinates, slopes = self.coordinates(theta)
        parts = []
        for one, gradient in self._passes(coordinates, x, conditions):
            own = gradient()
            parts.append(own if shapes is None else torch.cat([own, one.shape_gradient[shapes.to(self.device)]]))
        own, others = host(torch.cat(parts, 1)).T.unflatten(0, (len(x), -1)).tensor_split([slopes.shape[1]], 2)
        return torch.cat([(own * slopes[:, None]).unflatten(2, (2, -1)).sum(2), others], 2)

    def slopes(self, theta: Tensor, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """The `log_likelihoods` `(N,)`, and their gradients `(N, d)`."""
        coordinates, slopes = self.coordinates(theta)
        parts = []
        for one, gradient in self._passes(coordinates, x, conditions):
            both = torch.cat([one.log_density[None], gradient()])
            parts.append(both.unflatten(1, (-1, x[0].numel())).sum(2))
        values = host(torch.cat(parts, 1))
        return values[0], (values[1:].T * slopes).unflatten(1, (2, -1)).sum(1)

    def shape_scores(self, theta: Tensor, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of `log_likelihoods`: `(N, d)` in theta, and `(N, 3 K)` in the weights, means and deviations.

        The latter span the score of any model that moves the mixture's components, however well theta's effect on
        them has been learned.
        """
        coordinates, slopes = self.coordinates(theta)
        parts = []
        for one, gradient in self._passes(coordinates, x, conditions):
            both = torch.cat([gradient(), one.shape_gradient])
            parts.append(both.unflatten(1, (-1, x[0].numel())).sum(2))
        own, shapes = torch.cat(parts, 1).cpu().tensor_split([slopes.shape[1]])
        return (own.T * slopes).unflatten(1, (2, -1)).sum(1), shapes.T

    @cached_property
    def tables(self) -> tuple[Tensor, Tensor]:
        """The layout's positions `(m, V)` and neighbours `(L, V)`, on the device."""
        positions = self.layout.positions.T.contiguous().to(self.device)
        neighbours = self.layout.neighbours.T.contiguous().to(self.device)
        return positions, neighbours

    def reading(self, coordinates: Tensor, x: Tensor, conditions: Tensor) -> Reading:
        """What the network reads of `x` `(N, ...)`, at the `coordinates` `(N, 2 d)`."""
        shared = torch.cat([coordinates, self.described(conditions)], 1).float().to(self.device)
        z = self.outcomes(x).to(self.device)
        covariates = of_steps(conditions, x.shape[1]).to(self.device)
        return Reading(shared, z, self.layout.extended(z), covariates)

    def steps(self, reading: Reading) -> Tensor:
        """The part of a `reading` that goes to the memory, beside the parameters."""
        z = reading.z.unflatten(1, (-1, self.layout.channels))
        return Memory.steps(z, reading.shared[:, 2 * self.domain.dim :], reading.covariates)

    def inputs(self, reading: Reading, states: Tensor | None, places: slice = slice(None)) -> Tensor:
        """The network's inputs `(I, N V)` for some `places` of a `reading`, with any `states` `(N, T, ...)` there."""
        positions, neighbours = (table[:, places] for table in self.tables)
        shape = (len(reading.z), positions.shape[1])
        seen = reading.extended.gather(1, neighbours.flatten().expand(shape[0], -1)).unflatten(1, neighbours.shape)
        parts = [reading.shared.T[:, :, None].expand(-1, *shape), positions[:, None].expand(-1, *shape)]
        if states is not None:
            parts.insert(1, states.repeat_interleave(self.layout.channels, 1).permute(2, 0, 1))
        return torch.cat([*parts, seen.transpose(0, 1)]).flatten(1)

    def _passes(
        self, coordinates: Tensor, x: Tensor, conditions: Tensor
    ) -> Iterator[tuple[Mixture, Callable[[], Tensor]]]:
        """For one chunk of whole observations after another: the densities, and their gradients `(2 d, B)` on call."""
        whole = self.reading(coordinates, x, conditions)
        size = max((CHUNK_VALUES if self.device.type == "cpu" else DEVICE_VALUES) // x[0].numel(), 1)
        for first in range(0, len(x), size):
            reading = whole.take(slice(first, first + size))
            if self.memory is None:
                one = Mixture(self.layers, self.inputs(reading, None), reading.z.flatten())
                yield one, partial(one.input_gradient, coordinates.shape[1])
            else:
                yield self._with_memory(self.memory, reading)

    def _with_memory(self, memory: Memory, reading: Reading) -> tuple[Mixture, Callable[[], Tensor]]:
        theta = reading.shared[:, self.logits]
        steps = self.steps(reading)
        states = memory(theta, steps)[0]
        one = Mixture(
            self.layers, self.inputs(reading, torch.cat([states, reading.covariates], 2)), reading.z.flatten()
        )

        def gradient() -> Tensor:
            first = reading.shared.shape[1]
            found = one.input_gradient(first + STATE)
            by_state = found[first:].T.reshape(*states.shape[:2], -1, STATE)
            found[self.logits] += (memory.slopes(theta, steps, states)[:, :, :, None] * by_state).sum(4).flatten(1)
            return found[: 2 * self.domain.dim]

        return one, gradient

    def _views(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The parameters and their logits, or the logarithms of their distances from an only bound; and the slopes."""
        box = self.domain
        inside = box.clamp(theta)
        above = inside - (box.lower - PADDING * box.scale)
        below = box.upper + PADDING * box.scale - inside
        free = box.lower.isinf() & box.upper.isinf()
        logits = torch.where(free, theta, above.log().nan_to_num_(posinf=0.0) - below.log().nan_to_num_(posinf=0.0))
        slopes = torch.where(free, 1.0, 1 / above + 1 / below)
        return torch.cat([theta, logits], -1), torch.cat([torch.ones_like(theta), slopes], -1)
