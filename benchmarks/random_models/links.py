"""Maps from a parameter's own scale to the whole line."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Link:
    """A map, its inverse and the name that a fit knows it by."""

    name: str
    forward: Callable
    inverse: Callable


IDENTITY = Link("identity", np.positive, np.positive)
LOG = Link("log", np.log, np.exp)
LOGIT = Link("logit", special.logit, special.expit)
