"""A learned log-likelihood l(theta, x, c) of one observation x, given its conditions c.

It is a sum over the values of x. Each has a mixture of normal densities, whose weights, means and deviations one small
network computes from theta, c, the value's place and the values before it. So theta can shift and scale a peak or an
edge, a long series or an image teaches as much as its many values, and distant parameters can be compared.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import host, thinned
from sbi_scorematch.features.standardize import robust_scale
from sbi_scorematch.likelihood.layout import CURVES, Layout, cosines
from sbi_scorematch.likelihood.mixture import Mixture, first_layers, rescaled
from sbi_scorematch.likelihood.outcomes import OutcomeTransform
from sbi_scorematch.priors.domain import Domain

__all__ = ["LearnedLikelihood"]

CHUNK_VALUES = 2048  # In one pass, which keeps the hidden layers in the CPU's cache.
PADDING = 0.01  # In prior scales. It keeps the logit of a parameter on its bound finite.
MAX_INPUT = 8.0  # In deviations. Beyond, the likelihood goes on level.
ROWS_PER_CURVE = 200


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
    """

    layout: Layout
    outcomes: OutcomeTransform
    domain: Domain
    centre: Tensor
    spread: Tensor
    condition_scales: Tensor
    condition_curves: Tensor
    layers: tuple[Tensor, ...]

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
        """One for simulations like the first ones, which were made under `conditions` `(N, q)`."""
        sample = thinned(conditions, 5000)
        scales = torch.stack([*robust_scale(sample), sample.amin(0), sample.amax(0)])
        levels = torch.tensor([len(column.unique()) for column in sample.T], dtype=torch.long, device="cpu")
        share = min(CURVES, len(conditions) // ROWS_PER_CURVE) // max(int((levels > 2).sum()), 1) ** 2
        unit = torch.ones_like(domain.scale).repeat(2)
        curves = (levels - 2).clamp(0, share)
        likelihood = cls(layout, outcomes, domain, torch.zeros_like(unit), unit, scales, curves, layers=())
        inputs = len(unit) + likelihood.described(sample[:1]).shape[1]
        inputs += layout.positions.shape[1] + layout.neighbours.shape[1]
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
        untrained = (self.centre == 0).all() and (self.spread == 1).all()
        layers = self.layers
        if not untrained:
            layers = rescaled(layers, spread / self.spread, (centre - self.centre) / self.spread)
        return replace(self, centre=centre, spread=spread, layers=layers)

    def coordinates(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs `(..., 2 d)` for `theta` `(..., d)`, and their derivatives."""
        views, slopes = self._views(theta)
        return ((views - self.centre) / self.spread).clamp(-MAX_INPUT, MAX_INPUT), slopes / self.spread

    def described(self, conditions: Tensor) -> Tensor:
        """A one, and the inputs for `conditions` `(N, q)`."""
        median, scale, least, most = self.condition_scales
        shares = ((conditions - least) / (most - least)).nan_to_num(0.0).clamp(0, 1)
        curves = [cosines(*pair) for pair in zip(shares.T, self.condition_curves.tolist(), strict=True)]
        tamed = 3 * ((conditions - median) / scale / 3).asinh()
        return torch.cat([conditions.new_ones(len(conditions), 1), tamed, *curves], 1)

    def heights(self, theta: Tensor, x: Tensor, conditions: Tensor) -> Tensor:
        """The host log-likelihoods `(N,)` of `x` `(N, ...)` at `theta` `(N, d)` under `conditions` `(N, q)`."""
        passes = self._passes(self.coordinates(theta)[0], x, conditions)
        return host(torch.cat([one.log_density.view(-1, x[0].numel()).sum(1) for one in passes]))

    def log_densities(self, theta: Tensor, x: Tensor, conditions: Tensor) -> Tensor:
        """Each value's part `(N, V)` of the `heights`."""
        passes = self._passes(self.coordinates(theta)[0], x, conditions)
        return host(torch.cat([one.log_density for one in passes])).view(len(x), -1)

    def scores(self, theta: Tensor, x: Tensor, conditions: Tensor, shapes: Tensor | None = None) -> Tensor:
        """Each value's part `(N, V, d)` of the gradients of `heights`, followed by that of any of the `shapes`."""
        coordinates, slopes = self.coordinates(theta)
        parts = []
        for one in self._passes(coordinates, x, conditions):
            own = one.input_gradient(slopes.shape[1])
            parts.append(own if shapes is None else torch.cat([own, one.shape_gradient[shapes.to(self.device)]]))
        own, others = host(torch.cat(parts, 1)).T.unflatten(0, (len(x), -1)).tensor_split([slopes.shape[1]], 2)
        return torch.cat([(own * slopes[:, None]).unflatten(2, (2, -1)).sum(2), others], 2)

    def slopes(self, theta: Tensor, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """The `heights` `(N,)`, and their gradients `(N, d)`."""
        coordinates, slopes = self.coordinates(theta)
        parts = []
        for one in self._passes(coordinates, x, conditions):
            both = torch.cat([one.log_density[None], one.input_gradient(slopes.shape[1])])
            parts.append(both.unflatten(1, (-1, x[0].numel())).sum(2))
        values = host(torch.cat(parts, 1))
        return values[0], (values[1:].T * slopes).unflatten(1, (2, -1)).sum(1)

    def shape_scores(self, theta: Tensor, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of `heights`: `(N, d)` in theta, and `(N, 3 K)` in the weights, means and deviations.

        The latter span the score of any model that moves the mixture's components, however well theta's effect on
        them has been learned.
        """
        coordinates, slopes = self.coordinates(theta)
        parts = []
        for one in self._passes(coordinates, x, conditions):
            both = torch.cat([one.input_gradient(slopes.shape[1]), one.shape_gradient])
            parts.append(both.unflatten(1, (-1, x[0].numel())).sum(2))
        own, shapes = torch.cat(parts, 1).cpu().tensor_split([slopes.shape[1]])
        return (own.T * slopes).unflatten(1, (2, -1)).sum(1), shapes.T

    @cached_property
    def tables(self) -> tuple[Tensor, Tensor]:
        """The layout's positions `(m, V)` and neighbours `(L, V)`, on the device."""
        positions = self.layout.positions.T.contiguous().to(self.device)
        neighbours = self.layout.neighbours.T.contiguous().to(self.device)
        return positions, neighbours

    def _passes(self, coordinates: Tensor, x: Tensor, conditions: Tensor) -> Iterator[Mixture]:
        """The densities of one chunk of whole observations after another."""
        positions, neighbours = self.tables
        z = self.outcomes(x).to(self.device)
        shared = torch.cat([coordinates, self.described(conditions)], 1).T.float().contiguous().to(self.device)
        extended = self.layout.extended(z)
        size = max(CHUNK_VALUES // z.shape[1], 1)
        for own, values, earlier in zip(shared.split(size, 1), z.split(size), extended.split(size), strict=True):
            seen = earlier.gather(1, neighbours.flatten().expand(len(values), -1)).view(len(values), *neighbours.shape)
            inputs = [
                own[:, :, None].expand(-1, *values.shape),
                positions[:, None].expand(-1, *values.shape),
                seen.transpose(0, 1),
            ]
            yield Mixture(self.layers, torch.cat(inputs).flatten(1), values.flatten())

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
