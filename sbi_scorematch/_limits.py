"""The largest inputs that are accepted. Each is checked before any work that would grow with it."""

from __future__ import annotations

import math
from typing import Any

__all__ = ["LIMITS", "check_data_size", "check_limit"]

# What is counted, the most of it, and what to do about more.
LIMITS = {
    "simulations": (100_000_000, "A thousand for each observation already leave almost no simulation error."),
    "simulated values": (2_000_000_000, "All are kept in memory. Lower num_simulations, or summarise each row."),
    "observations": (10_000_000, "Fit a random sample of them."),
    "values in one observation": (100_000, "Summarise them, or check that the first axis runs over observations."),
    "observed values": (200_000_000, "Fit a random sample of the rows, or summarise each."),
    "parameters": (100, "For a regression, give the simulator few parameters and use formulas=."),
    "coefficients": (1000, "Merge categories, or use clusters= for a label with many values."),
    "random effects": (6, "Drop some random terms, or give those fixed effects."),
    "groups": (100_000, "Fit a random sample of the groups."),
    "levels of several factors": (5000, "Fit a random sample of the groups, or keep one grouping factor."),
    "effects outside the largest factor": (5000, "Drop some random slopes."),
    "values in a design matrix": (200_000_000, "Fit a random sample of the rows, or use fewer terms."),
    "predicted values": (500_000, "Return fewer quantities, or fewer steps of each."),
    "replicates": (1_000_000, "A few thousand are enough for any interval."),
}


def check_limit(what: str, count: int, subject: str) -> None:
    """Refuse a `subject`, such as an argument's name, that comes to `count` of `what`."""
    most, advice = LIMITS[what]
    if count > most:
        raise ValueError(f"{subject} comes to {count:,} {what}, and the limit is {most:,}. {advice}")


def check_data_size(data: Any, subject: str) -> None:
    """Check an array or table by its shape, before it is copied."""
    shape = tuple(getattr(data, "shape", ()))
    if shape:
        check_limit("observations", shape[0], subject)
        check_limit("values in one observation", math.prod(shape[1:]), subject)
        check_limit("observed values", math.prod(shape), subject)
