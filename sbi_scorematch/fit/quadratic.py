"""The terms of a quadratic regression."""

from __future__ import annotations

import torch
from torch import Tensor

from sbi_scorematch._common import identity

__all__ = ["monomial_slopes", "monomials", "pairs"]

# A regression on all products costs d^6. On a symmetric window, those of two coordinates move neither the level nor the
# slopes, so without them there is only more noise.
MAX_CROSSED = 40


def pairs(dim: int, crossed: bool | None = None) -> Tensor:
    """The numbers `(2, T)` of the factors in a quadratic's products. Unless it is `crossed`, they are only squares."""
    crossed = dim <= MAX_CROSSED if crossed is None else crossed
    return torch.triu_indices(dim, dim, device="cpu") if crossed else torch.arange(dim, device="cpu").expand(2, -1)


def monomials(v: Tensor, squares: bool = True, crossed: bool | None = None) -> Tensor:
    """1 and `v` `(..., d)`, then with `squares` the products of its `pairs`."""
    rows, columns = pairs(v.shape[-1] * squares, crossed).to(v.device)
    return torch.cat([torch.ones_like(v[..., :1]), v, v.index_select(-1, rows) * v.index_select(-1, columns)], -1)


def monomial_slopes(places: Tensor) -> Tensor:
    """Those `(..., d, T)` of the `monomials` at `places` `(..., d)`."""
    axes = identity(places.shape[-1])
    return (monomials(places[..., None, :] + axes) - monomials(places[..., None, :] - axes)) / 2
