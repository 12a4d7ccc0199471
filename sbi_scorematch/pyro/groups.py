"""Find which elements of a site each row of the data depends on."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch.pyro.experiments import Experiments, Values

__all__ = ["LONG_STEP", "UNREACHED", "Grouping", "groupings"]

UNREACHED = -1
LONG_STEP = 100.0


@dataclass(frozen=True)
class Grouping:
    """A site read as G groups with q effects each.

    Attributes:
        site: Its name.
        places: The numbers `(G, q)` of its flattened elements.
        groups: Each row's `(n,)`, or `UNREACHED` if it depends on none.
    """

    site: str
    places: Tensor
    groups: Tensor

    @property
    def width(self) -> int:
        """The number of a group's effects, q."""
        return self.places.shape[1]

    def effects(self, values: Values) -> Tensor:
        """The site's value as `(G, q)`."""
        return values[self.site].flatten()[self.places]

    def with_effects(self, values: Values, effects: Tensor) -> Values:
        """The `values`, with these `effects` `(G, q)` at the site."""
        own = values[self.site]
        return values | {self.site: effects.flatten()[self.places.flatten().argsort()].reshape(own.shape).to(own)}


def groupings(experiments: Experiments, site: str) -> Iterator[Grouping]:
    """Those in which no row depends on two groups: of single elements, and then along each axis, the longest first."""
    shape = experiments.draws[0][site].shape
    numbers = torch.arange(shape.numel(), device="cpu").reshape(shape)
    axes = [axis for axis, size in enumerate(shape) if 1 < size < shape.numel()]
    along = [numbers.movedim(axis, 0).flatten(1) for axis in sorted(axes, key=lambda axis: -shape[axis])]
    for places in [numbers.reshape(-1, 1), *along]:
        if (groups := _groups(experiments, site, places)) is not None:
            yield Grouping(site, places, groups)


def _groups(experiments: Experiments, site: str, places: Tensor) -> Tensor | None:
    """Each row's group. It must be the same in two draws, unlike the component of a mixture."""
    first, second, third = experiments.draws[:3]
    found = _decoded(experiments, site, places, first, second[site])
    moves = [(second, third[site])]
    # A row whose outcome is a threshold's may not notice an ordinary change of its effect.
    moves += [(values, values[site] + step) for values in experiments.tested for step in (LONG_STEP, -LONG_STEP)]
    for values, moved in moves:
        if found is None or (groups := _decoded(experiments, site, places, values, moved)) is None:
            return None
        if ((found != groups) & (found.minimum(groups) != UNREACHED)).any():
            return None
        found = found.maximum(groups)
        if (found != UNREACHED).all():
            break
    return found if found is not None and (found != UNREACHED).any() else None


def _decoded(experiments: Experiments, site: str, places: Tensor, values: Values, moved: Tensor) -> Tensor | None:
    """Read each bit of the groups' numbers from the rows that change when the groups with that bit are `moved`."""
    before = experiments.signatures(values)

    def changed(chosen: Tensor) -> Tensor:
        elements = places[chosen].flatten().to(moved.device)
        value = values[site].flatten().index_copy(0, elements, moved.flatten()[elements])
        after = experiments.signatures(values | {site: value.reshape(moved.shape)})
        return ~before.isclose(after, 0, 0, equal_nan=True).all(1)

    numbers = torch.arange(len(places), device="cpu")
    groups = torch.zeros(len(before), dtype=torch.long, device="cpu")
    reached = torch.zeros_like(groups, dtype=torch.bool)
    for bit in range(math.ceil(math.log2(len(places)))):
        has_bit = (numbers >> bit) % 2 == 1
        ones = changed(has_bit)
        zeros = changed(~has_bit)
        if (ones & zeros).any():
            return None
        groups += ones.long() << bit
        reached |= ones | zeros
    return groups.where(reached, UNREACHED)
