"""Describe well-known distributions as plain data, and rebuild them on the host.

A description is `{"class": name, "arguments": {...}}`. Only the classes listed here are ever built, so a
description read from a file cannot run code.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch._seeding import CPU, default_device

__all__ = ["describe", "rebuild", "tensors_in"]

_LOCATION_SCALE = ("loc", "scale")
_CONCENTRATIONS = ("concentration1", "concentration0")

# The constructor's arguments, which are also the attributes that hold them, except as in `_ATTRIBUTES`.
_TORCH: dict[str, tuple[str, ...]] = {
    "Beta": _CONCENTRATIONS,
    "Categorical": ("logits",),
    "Cauchy": _LOCATION_SCALE,
    "Chi2": ("df",),
    "Dirichlet": ("concentration",),
    "Exponential": ("rate",),
    "FisherSnedecor": ("df1", "df2"),
    "Gamma": ("concentration", "rate"),
    "Gumbel": _LOCATION_SCALE,
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "Independent": ("base_distribution", "reinterpreted_batch_ndims"),
    "InverseGamma": ("concentration", "rate"),
    "Kumaraswamy": _CONCENTRATIONS,
    "LKJCholesky": ("dim", "concentration"),
    "Laplace": _LOCATION_SCALE,
    "LogNormal": _LOCATION_SCALE,
    "LowRankMultivariateNormal": ("loc", "cov_factor", "cov_diag"),
    "MixtureSameFamily": ("mixture_distribution", "component_distribution"),
    "MultivariateNormal": ("loc", "scale_tril"),
    "Normal": _LOCATION_SCALE,
    "Pareto": ("scale", "alpha"),
    "StudentT": ("df", "loc", "scale"),
    "TransformedDistribution": ("base_distribution", "transforms"),
    "Uniform": ("low", "high"),
    "VonMises": ("loc", "concentration"),
    "Weibull": ("scale", "concentration"),
    "AffineTransform": ("loc", "scale", "event_dim"),
    "ComposeTransform": ("parts",),
    "ExpTransform": (),
    "IndependentTransform": ("base_transform", "reinterpreted_batch_ndims"),
    "PowerTransform": ("exponent",),
    "SigmoidTransform": (),
    "SoftplusTransform": (),
    "TanhTransform": (),
    "_InverseTransform": ("transform",),
}
_PYRO: dict[str, tuple[str, ...]] = {
    "AffineBeta": (*_CONCENTRATIONS, *_LOCATION_SCALE),
    "AsymmetricLaplace": ("loc", "scale", "asymmetry"),
    "FoldedDistribution": ("base_dist",),
    "LKJ": ("dim", "concentration"),
    "Logistic": _LOCATION_SCALE,
    "MultivariateStudentT": ("df", "loc", "scale_tril"),
    "SkewLogistic": ("loc", "scale", "asymmetry"),
    "SoftLaplace": _LOCATION_SCALE,
    "OrderedTransform": (),
}
_ATTRIBUTES = {"base_distribution": "base_dist", "transform": "_inv"}


class _NotListedError(Exception):
    """Some part of a distribution is not in the catalogue."""


def describe(distribution: Any) -> dict[str, Any] | None:
    """Describe a torch, Pyro or sbi distribution, or return None. Tensors keep their device and dtype."""
    try:
        with default_device(CPU):
            return _describe(distribution)
    except _NotListedError:
        return None


def rebuild(description: Any, dtype: torch.dtype = torch.float64) -> Any:
    """Build what `describe` described on the CPU, with no validation of values."""
    if isinstance(description, Tensor):
        return host(description).to(dtype, copy=True)
    if isinstance(description, list):
        return [rebuild(part, dtype) for part in description]
    if not isinstance(description, dict):
        return description
    name = description["class"]
    if name in _TORCH:
        module: Any = torch.distributions
    elif name in _PYRO:
        import pyro.distributions as module  # type: ignore[no-redef]
    else:
        raise ValueError(f"{name!r} is not a distribution that can be loaded.")
    arguments = {key: rebuild(description["arguments"][key], dtype) for key in (_TORCH | _PYRO)[name]}
    if name.endswith("Transform"):
        module = module.transforms
    else:
        arguments["validate_args"] = False
    with default_device(CPU):
        return getattr(module, name)(**arguments)


def tensors_in(description: Any) -> Iterator[Tensor]:
    """Yield every tensor of a description."""
    if isinstance(description, Tensor):
        yield description
    elif isinstance(description, dict | list):
        for part in description.values() if isinstance(description, dict) else description:
            yield from tensors_in(part)


def _describe(item: Any) -> Any:
    if isinstance(item, Tensor):
        return item.detach()
    if isinstance(item, int | float):
        return item
    if isinstance(item, list | tuple):
        return [_describe(part) for part in item]
    # A user's subclass may change anything, so the class itself must come from the library.
    # Importing zuko rewrites the `__name__` of inverse transforms, but not the `__qualname__`.
    name = type(item).__qualname__
    library = type(item).__module__.partition(".")[0]
    if (library, name) == ("sbi", "BoxUniform"):
        name = "Independent"
    elif library not in ("torch", "pyro") or name not in _TORCH | _PYRO:
        raise _NotListedError
    keys = (_TORCH | _PYRO)[name]
    return {"class": name, "arguments": {k: _describe(getattr(item, _ATTRIBUTES.get(k, k))) for k in keys}}
