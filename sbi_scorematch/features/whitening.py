"""Least squares and orthogonalisation, for building features from a sample of curves."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import inverse

__all__ = ["least_squares", "orthonormal", "standardised"]

RESOLVED = 1e-4  # Of a curve's mean square: with less left of it after the earlier curves, it is dropped.


def least_squares(inputs: Tensor, target: Tensor, ridge: float = 1e-6) -> Tensor:
    """The coefficients of `target` `(N,)` or `(N, m)` on `inputs` `(N, k)`, which may be collinear, in its type."""
    inputs = inputs.double()
    gram = inputs.T @ inputs
    return (inverse(gram + (ridge * gram.diagonal() + 1e-12).diag()) @ (inputs.T @ target.double())).to(target)


def standardised(values: Tensor, counts: Tensor) -> Tensor:
    """The columns of `values` `(P, q)` that vary, with mean zero and variance one under the weights `counts`."""
    shares = counts / counts.sum()
    centred = values - shares @ values
    spread = (shares @ centred.square()).sqrt()
    varies = spread > 1e-9 * values.abs().amax(0)
    return centred[:, varies] / spread[varies]


def orthonormal(curves: Tensor) -> Tensor:
    """The float32 matrix `(k, m)` that makes `curves` `(N, k)` orthonormal in their order, by Gram and Schmidt."""
    left = (curves.double().T @ curves.double() / len(curves)).numpy()
    floor = RESOLVED * left.diagonal() + 1e-12
    recipes = np.eye(len(left))
    kept = []
    for k in range(len(left)):
        if left[k, k] > floor[k]:
            kept.append(recipes[k] / left[k, k] ** 0.5)
            shares = left[:, k] / left[k, k]
            recipes = recipes - np.outer(shares, recipes[k])
            left = left - np.outer(shares, left[k])
    return torch.from_numpy(np.array(kept).reshape(-1, len(left)).T.copy()).float()
