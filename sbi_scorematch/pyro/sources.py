"""Find which of a model's arguments, and which of their elements, become the data of its observed sites."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sbi_scorematch.pyro.examiner import Examiner, trial
from sbi_scorematch.pyro.program import agree, site_data

__all__ = ["Source", "find_sources", "variants"]


class Source(NamedTuple):
    """An argument that holds data.

    Attributes:
        sites: The observed sites whose data change with it.
        given: A mask of its elements that are no site's data, such as the start of an autoregression.
    """

    sites: frozenset[str]
    given: Tensor


def variants(array: Tensor) -> list[Tensor]:
    """Return arrays such that every element differs in one of them, within the array's range where it has one."""
    known = array.nan_to_num()
    ends = [torch.full_like(array, end.item()) for end in (known.max(), known.min())]
    if known.max() == known.min():
        return [~array if array.dtype == torch.bool else known + 1]
    # Shifted rows keep each column's range, which a column of indexes needs.
    return [*ends, known.roll(1, 0)] if array.ndim > 1 else ends


def find_sources(examiner: Examiner, observed: Iterable[str]) -> dict[str, Source]:
    """Change each array among the arguments in turn, and see whose data change."""
    values = examiner.values(0)
    own = site_data(examiner.draw(values), observed)
    sources = {}
    for name, array in examiner.program.arguments.arrays.items() if own else ():

        def changed(mask: Any, name: str = name, array: Tensor = array) -> frozenset[str]:
            sites: set[str] = set()
            for other in variants(array):
                with trial():  # the model cannot take these values
                    data = site_data(examiner.draw(values, 0, {name: torch.where(mask, other, array)}), own)
                    sites |= {site for site in own if not agree(own[site], data[site], 0.0)}
            return frozenset(sites)

        everything = torch.ones_like(array, dtype=torch.bool)
        if sites := changed(everything):
            has_spare = array.numel() > sum(own[site].numel() for site in sites)
            sources[name] = Source(sites, _unused_margins(everything, changed) if has_spare else ~everything)
    return sources


def _unused_margins(everything: Tensor, changed: Callable[[Tensor], frozenset[str]]) -> Tensor:
    """Mark the first and last slices along each axis on which no data depend."""
    unused = ~everything
    for axis, size in enumerate(everything.shape):
        for from_end in (False, True):

            def margin(width: int, axis: int = axis, size: int = size, from_end: bool = from_end) -> Tensor:
                mask = ~everything
                mask.narrow(axis, size - width if from_end else 0, width).fill_(True)
                return mask

            width = 0
            while (wider := 2 * width + 1) < size and not changed(margin(wider)):
                width = wider
            between = range(width + 1, min(wider, size))
            unused |= margin(width + bisect_left(between, True, key=lambda k: bool(changed(margin(k)))))
    return unused
