"""The paper's real data: the Canadian dollar in US dollars, daily from 2 January 1980 to 21 May 1987."""

from __future__ import annotations

from importlib import resources

import numpy as np
from torch import Tensor

from sbi_scorematch._common import host

__all__ = ["load_exchange_rate_returns"]


def load_exchange_rate_returns() -> Tensor:
    """Return the daily log returns, a float64 tensor `(1866,)`.

    The rates are column `cd` of `Garch` in the R package Ecdat; `data/CREDIT.md` gives source and licence.
    The returns' sizes are autocorrelated, so fit them with `lags="auto"`, or as a series.
    """
    text = (resources.files(__package__) / "data" / "canadian_dollar.csv").read_text(encoding="utf-8")
    return host(np.loadtxt(text.splitlines(), skiprows=1)).log().diff()
