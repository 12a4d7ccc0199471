"""What a simulator asks for beside its parameters."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

__all__ = [
    "Covariates",
    "covariate_form",
    "fixed_seed",
    "keyword_defaults",
    "passing_on",
    "seed_choices",
    "seed_keywords",
    "take_rows",
]

Covariates = Any  # A DataFrame, an array or `Steps` with the rows along its first axis, or None.
_SEED_NAMES = ("rng", "seed", "random_state")
_SEED_LIMIT = 2**31  # Compiled simulators often keep their seed in a signed 32-bit integer.


def keyword_defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """Map the named arguments after theta to their defaults, which are `inspect.Parameter.empty` if required.

    A module has them on `forward`, and a function that numba compiles on `py_func`.
    """
    function = function.forward if isinstance(function, torch.nn.Module) else getattr(function, "py_func", function)
    try:
        signature = inspect.signature(function, follow_wrapped=False)
        if any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):  # a decorator that passes them on
            signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled functions may not tell
        return {}
    after_theta = list(signature.parameters.values())[1:]
    return {p.name: p.default for p in after_theta if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def passing_on(function: Callable[..., Any]) -> inspect.Signature:
    """The signature of a wrapper that takes theta, and passes its keywords on to `function`."""
    parameter = inspect.Parameter
    after = [parameter(key, parameter.KEYWORD_ONLY, default=x) for key, x in keyword_defaults(function).items()]
    return inspect.Signature([parameter("theta", parameter.POSITIONAL_ONLY), *after])


def seed_choices(function: Callable[..., Any]) -> list[tuple[str, ...]]:
    """The sets of arguments through which to seed `function`, in the order to try them.

    An integer never replaces a default: two generators made from `seed=None` differ, and from one integer they do not.
    """
    defaults = _seed_defaults(function)
    required = tuple(name for name, default in defaults.items() if default is inspect.Parameter.empty)
    if required and hasattr(function, "__wrapped__"):  # The decorator may supply them itself.
        return [required, ()]
    return [("rng",), ()] if not required and defaults.get("rng", ...) is None else [required]


def fixed_seed(function: Callable[..., Any]) -> str | None:
    """The name of a seed whose default is a number, if there is one."""
    defaults = _seed_defaults(function)
    return next((name for name, default in defaults.items() if isinstance(default, numbers.Integral)), None)


def seed_keywords(names: tuple[str, ...], seed: int) -> Iterator[dict[str, Any]]:
    """Yield the values of the arguments `names` for one call after another, or nothing if there are none."""
    source = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0,))) if names else None
    while source is not None:
        values = zip(names, source.integers(1, _SEED_LIMIT, len(names)).tolist(), strict=True)
        yield {name: np.random.default_rng(value) if name == "rng" else value for name, value in values}


def _seed_defaults(function: Callable[..., Any]) -> dict[str, Any]:
    defaults = keyword_defaults(function)
    return {name: defaults[name] for name in _SEED_NAMES if name in defaults}


def take_rows(covariates: Covariates, rows: slice | np.ndarray) -> Covariates:
    """Copy some rows, by position. A DataFrame's index starts again from zero."""
    if covariates is None:
        return None
    if isinstance(covariates, pd.DataFrame):
        return covariates.iloc[rows].reset_index(drop=True)
    return covariates[rows].copy()


def covariate_form(covariates: Covariates) -> Hashable:
    """What a probe's findings depend on: the columns of a DataFrame, or else the shape of a row."""
    if covariates is None:
        return None
    if isinstance(covariates, pd.DataFrame):
        return frozenset(covariates.columns)
    return type(covariates).__name__, covariates.shape[1:]
