"""Values, typical and extreme, at which to compare the rows of a plate, and comparisons that allow for rounding."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch.pyro.examiner import Examiner
from sbi_scorematch.pyro.program import agree

__all__ = ["Probe", "Probes", "axes_of_size", "one_row", "shuffling", "telling_rows"]

Tensors = dict[str, Tensor]

_NUM_TYPICAL = 4  # after these runs, typical rows turn up only by chance among the extreme ones
_TOLERANCE = 1e-4
# Sums in another order round otherwise, and a narrow density magnifies that. Moving the parameters by a few
# units in their last place shows by how much.
_NUDGE = 1e-6
_NUDGE_MARGIN = 30
_NUM_NUDGES = 3
# Rounding still fools that test now and then, but neither repeatedly in one row nor in much of one run.
_MAX_FLUKES = 2
_MAX_FLUKE_SHARE = 0.05


class Probe(NamedTuple):
    """Values of all random sites, and the signatures that the full program gives them."""

    values: Tensors
    signatures: Tensors


class Probes:
    """Runs of a program at many parameters, for comparing the rows of one plate.

    Attributes:
        examiner: The program's examiner.
        axes: The axis over the plate of each site in it.
        size: The plate's size.
        alike: Runs in which all rows have the same values: a drawn row's, or the most extreme of all draws, which
            reach a censoring time or threshold that few rows do.
        all: The examiner's own runs, and then those.
    """

    def __init__(self, examiner: Examiner, axes: Mapping[str, int | None], size: int) -> None:
        self.examiner = examiner
        self.size = size
        self.axes = {name: axis for name, axis in axes.items() if axis is not None}
        draws = [examiner.values(index) for index in range(len(examiner.traces))]
        plated = {name: axis for name, axis in self.axes.items() if name in draws[0]}
        pools = {n: torch.cat([values[n] for values in draws], axis).nan_to_num() for n, axis in plated.items()}
        ends = {n: (pools[n].amax(axis, True), pools[n].amin(axis, True)) for n, axis in plated.items()}
        rng = np.random.default_rng(0)
        self.alike = []
        for index, values in enumerate(draws):
            typical = one_row(values, plated, index % size)
            extreme = {n: (*ends[n], typical[n])[index if index < 2 else rng.integers(3)] for n in plated}
            for row in (typical, extreme) if index < _NUM_TYPICAL else (extreme,):
                spread = values | {name: row[name].expand_as(values[name]).clone() for name in plated}
                with suppress(RuntimeError):  # extremes that no run would combine may be impossible
                    self.alike.append(Probe(spread, examiner.signatures(spread)))
        self.all = [*map(Probe, draws, examiner.own_signatures), *self.alike]

    def by_row(self, tensors: Mapping[str, Tensor]) -> Tensors:
        """Lay out the signatures of the sites in the plate as `(size, k)`."""
        return {name: tensors[name].movedim(axis, 0).reshape(self.size, -1) for name, axis in self.axes.items()}

    def far_out(self) -> list[Probe]:
        """The runs of `alike` with their rows' real values a hundred times as large, beyond any threshold."""
        probes = []
        for probe in self.alike[: 2 * _NUM_TYPICAL]:
            values = {n: 100 * v if n in self.axes and v.is_floating_point() else v for n, v in probe.values.items()}
            with suppress(RuntimeError, IndexError, ValueError):
                probes.append(Probe(values, self.examiner.signatures(values)))
        return probes

    def uneven_site(self, probes: list[Probe] | None = None) -> str | None:
        """Find a site whose distribution differs between rows that have the same values, by default in `alike`."""
        for probe in self.alike if probes is None else probes:
            for name, rows in self.by_row(probe.signatures).items():
                if not agree(rows, rows[:1].expand_as(rows)):
                    return name
        return None

    def ordered_site(self, arguments: Mapping[str, Tensor] | None = None) -> str | None:
        """Find a site whose rows do not follow when the values, and the given `arguments`, undergo `shuffling`."""
        order = shuffling(self.size)
        axes = self.axes
        back = order.argsort()

        def shuffled(probe: Probe) -> Tensors:
            moved = {n: v.index_select(axes[n], order.to(v.device)) for n, v in probe.values.items() if n in axes}
            signatures = self.examiner.signatures(probe.values | moved, arguments)
            return {name: rows[back] for name, rows in self.by_row(signatures).items()}

        return self.differing_site(shuffled)

    def differing_site(self, other: Callable[[Probe], Tensors], rows: Tensor | None = None) -> str | None:
        """Find a site whose signatures differ by more than rounding from those that `other` gives.

        Args:
            other: Maps a probe to signatures `(len(rows), k)`.
            rows: The rows to compare, if not all.
        """
        chosen = slice(None) if rows is None else rows
        misses: Tensors = {}
        for probe in self.all:
            found = other(probe)
            expected = self.by_row(probe.signatures)
            nudged = None
            for name in self.axes:
                first = expected[name][chosen].cpu()
                second = found[name].cpu()
                if first.shape != second.shape:
                    return name
                if torch.equal(first, second):
                    continue
                first = first.double()
                second = second.double()
                wrong = ~torch.isclose(first, second, _TOLERANCE, 0.0, equal_nan=True)
                if wrong.any():
                    nudged = nudged or self._nudged(probe)
                    rounding = torch.stack([_gap(first, run[name][chosen]) for run in nudged]).amax(0)
                    wrong = (wrong & (_gap(first, second) > _NUDGE_MARGIN * rounding)).any(1)
                    misses[name] = wrong.int() + misses.get(name, 0)
                    if misses[name].max() > _MAX_FLUKES or wrong.sum() > _MAX_FLUKES + _MAX_FLUKE_SHARE * len(wrong):
                        return name
        return None

    def _nudged(self, probe: Probe) -> list[Tensors]:
        rng = np.random.default_rng(0)

        def nudge(value: Tensor) -> Tensor:
            return value * torch.from_numpy(np.array(1 + _NUDGE * rng.standard_normal(value.shape))).to(value)

        shared = {n: value for n, value in probe.values.items() if n not in self.axes and value.is_floating_point()}
        runs = [probe.values | {name: nudge(value) for name, value in shared.items()} for _ in range(_NUM_NUDGES)]
        return [self.by_row(self.examiner.signatures(values)) for values in runs]


def _gap(first: Tensor, second: Tensor) -> Tensor:
    return (first - second.cpu()).abs().nan_to_num(torch.inf, torch.inf)


def one_row(tensors: Mapping[str, Tensor], axes: Mapping[str, int | None], row: int) -> Tensors:
    """Keep one row of the sites in a plate, with its axis."""
    return {n: t if (axis := axes.get(n)) is None else t.narrow(axis, row, 1) for n, t in tensors.items()}


def axes_of_size(array: Tensor, size: int) -> list[int]:
    """List the axes that may run over a plate."""
    return [axis for axis, length in enumerate(array.shape) if length == size]


def telling_rows(table: Tensor, count: int) -> Tensor:
    """Pick the rows of a table `(n, q)` with extreme covariates, and `count` others at random."""
    extreme = torch.cat([table.argmax(0), table.argmin(0)])[: count // 2]
    return torch.cat([extreme, shuffling(len(table))[:count]]).unique()


def shuffling(size: int) -> Tensor:
    """A fixed permutation that moves every row, on the CPU."""
    cycle = np.random.default_rng(0).permutation(size)
    return torch.from_numpy(np.roll(cycle, 1)[np.argsort(cycle)])
