"""The record, reduced to one point for each model, method and budget."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from record import Rows


class Point(NamedTuple):
    """The fits of one method to one model on one budget.

    Attributes:
        distance: The root mean square, over parameters and data sets, of the gaps to the exact MLE in its standard
            errors. A baseline's failed fits are left out, and one of ours makes it infinite.
        seconds: The median.
        data_sets: Those that were tried.
    """

    distance: float
    seconds: float
    data_sets: frozenset[int]


Points = dict[tuple[str, str, int], Point]


def points(rows: Rows, data_sets: Collection[int] | None = None) -> Points:
    """Reduce the fits, of all data sets or of some, whose exact MLE is known and inside the prior."""
    groups = defaultdict(list)
    for job, row in rows.items():
        exact = rows.get(job._replace(method="exact", budget=0), {})
        if job.method != "exact" and exact.get("interior") and (data_sets is None or job.data_set in data_sets):
            groups[job[:3]].append((row, exact))
    return {key: _point(pairs) for key, pairs in sorted(groups.items())}


def check_same_data(rows: Rows) -> None:
    """Refuse a record in which two methods had different data under one number."""
    seen: dict[tuple[str, int], float] = {}
    for job, row in rows.items():
        if not math.isclose(seen.setdefault((job.model, job.data_set), row["checksum"]), row["checksum"], abs_tol=0.05):
            raise ValueError(f"The data of {job.model} have changed. Run it again with every method.")


def _point(pairs: list[tuple[dict[str, Any], dict[str, Any]]]) -> Point:
    tried = frozenset(row["data_set"] for row, _ in pairs)
    fitted = [(row, exact) for row, exact in pairs if "failed" not in row]
    if not fitted or (len(fitted) < len(pairs) and pairs[0][0]["method"] == "ours"):
        return Point(math.inf, math.nan, tried)
    gaps = [np.subtract(row["theta"], exact["theta"]) / exact["errors"] for row, exact in fitted]
    return Point(float(np.sqrt(np.square(gaps).mean())), float(np.median([row["seconds"] for row, _ in fitted])), tried)
