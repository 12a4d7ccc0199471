"""Group sites such as `y_0, y_1, ...` into numbered families."""

from __future__ import annotations

import re
from collections.abc import Iterable

__all__ = ["MAX_PLAIN_LENGTH", "families"]

# Up to this many steps or trials, a row's columns are few enough to be learned one by one.
MAX_PLAIN_LENGTH = 8


def families(names: Iterable[str]) -> dict[str, list[str]]:
    """Return the families of at least two sites, each in the given order and under its name without the number."""
    alike: dict[tuple[str, ...], list[list[str]]] = {}
    for name in names:
        parts = re.split(r"(\d+)", name)
        if len(parts) > 1:
            alike.setdefault(tuple(parts[::2]), []).append(parts)
    found: dict[str, list[str]] = {}
    for group in alike.values():
        # In `y2_17` the step is the number that takes the most values.
        step = max((len({parts[at] for parts in group}), at) for at in range(1, len(group[0]), 2))[1]
        for parts in group:
            before = "".join(parts[:step])
            after = "".join(parts[step + 1 :])
            stem = (before.rstrip("_-.[( ") + after.lstrip("])")).strip("_")
            found.setdefault(stem, []).append("".join(parts))
    return {stem: members for stem, members in found.items() if len(members) > 1}
