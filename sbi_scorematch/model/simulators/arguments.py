"""What a simulator asks for beside its parameters."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch

__all__ = ["Covariates", "covariate_form", "keyword_defaults", "take_rows"]

Covariates = Any  # A DataFrame or an array with the rows along its first axis, or None.


def keyword_defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """Map the named arguments after theta to their defaults, which are `inspect.Parameter.empty` if required."""
    try:
        signature = inspect.signature(function.forward if isinstance(function, torch.nn.Module) else function)
    except (TypeError, ValueError):  # compiled functions may not tell
        return {}
    after_theta = list(signature.parameters.values())[1:]
    return {p.name: p.default for p in after_theta if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def take_rows(covariates: Covariates, rows: slice | np.ndarray) -> Covariates:
    """Copy some rows, by position. A DataFrame's index starts again from zero."""
    if covariates is None:
        return None
    if isinstance(covariates, np.ndarray):
        return covariates[rows].copy()
    return covariates.iloc[rows].reset_index(drop=True)


def covariate_form(covariates: Covariates) -> Hashable:
    """What a probe's findings depend on: the columns of a DataFrame, or the shape of an array's row."""
    if covariates is None:
        return None
    return covariates.shape[1:] if isinstance(covariates, np.ndarray) else frozenset(covariates.columns)
