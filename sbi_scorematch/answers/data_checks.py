"""Checks of how the data were described: whether their rows are independent, and their design has an estimate."""

from __future__ import annotations

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from sbi_scorematch._common import inverse, thinned
from sbi_scorematch.fit.dependence import cluster_sums, usual_lags
from sbi_scorematch.fit.equation import Solution
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.inputs.design import Design

__all__ = ["dependence", "separated"]

CLEAR_Z, NOTABLE_RATIO = 4.0, 1.3  # Of the variance with lags to that without.
SORTED_SHARE = 0.85
SEPARATION_ROWS = 2000


def dependence(solution: Solution) -> float | None:
    """How much lags would raise some estimate's variance, if that is clear and the rows are not merely sorted."""
    data = solution.data
    if data.effects or data.dependent or (data.x == data.x[0]).all():
        return None
    influence = cluster_sums(solution.terms(), data) @ inverse(solution.jacobian).T
    x = data.x.flatten(1)
    if data.sources is not None:  # The copies of a row lie side by side.
        first = data.sources.diff(prepend=data.sources.new_tensor([-1])) > 0
        influence = influence[first] - influence[first].mean(0)
        x = x[first]
    span = usual_lags(len(x)) + 1
    if len(x) < 50:
        return None
    lagged = sum((1 - lag / span) * influence.roll(lag, 0) for lag in range(1, span))
    products = influence * lagged
    ratios = 1 + 2 * products.sum(0) / influence.square().sum(0)
    clear = (products.sum(0) > CLEAR_Z * products.norm(dim=0)) & (ratios > NOTABLE_RATIO)
    keys = torch.cat([x[:, :20], x[:, :20].abs(), x.sum(1, keepdim=True)], 1)
    return float(ratios[clear].max()) if clear.any() and not _is_sorted(keys.nan_to_num(0.0)) else None


def _is_sorted(keys: Tensor) -> bool:
    """Whether some column of `keys` nearly always moves one way, as when it is sorted, even within groups."""
    steps = keys.diff(dim=0)
    rises = (steps > 0).sum(0)
    falls = (steps < 0).sum(0)
    one_way = rises.maximum(falls) > SORTED_SHARE * (rises + falls)
    # Two sorted values alternate from group to group, but seldom change at all.
    few_runs = (rises + falls > 0) & (rises + falls < 0.1 * (keys != keys.median(0).values).sum(0))
    return bool((one_way | few_runs).any())


def separated(data: Data, design: Design) -> list[int]:
    """Coefficients that can push rows at the outcome's lowest or highest value on, without moving any other row."""
    if data.x[0].numel() > 1:
        return []
    x = data.x.flatten().nan_to_num(float(data.x.nanmedian()))
    low = x == x.min()
    high = x == x.max()
    signs = high.double() * bool(high.sum() > 0.05 * len(x) or (low | high).all()) - low.double() * bool(low.sum() > 1)
    for j, matrix in enumerate(design.mapping.designs):
        if design.direct[j] or not signs.any():
            continue
        z = matrix[design.patterns] / matrix.abs().amax(0)
        # If a sample of the rows is not separated in any direction, the whole is not.
        sample = thinned(torch.arange(len(x), device="cpu"), max(SEPARATION_ROWS, 20 * z.shape[1]))
        if _direction(z[sample], signs[sample]) is None and torch.linalg.matrix_rank(z[sample]) == z.shape[1]:
            continue
        if (direction := _direction(z, signs)) is not None:
            return (design.mapping.owners == j).nonzero()[np.abs(direction) > 1e-6, 0].tolist()
    return []


def _direction(z: Tensor, signs: Tensor) -> np.ndarray | None:
    pushed = (z * signs[:, None])[signs != 0].numpy()
    others = z[signs == 0]
    still = torch.linalg.qr(others, mode="r").R.numpy() if len(others) else np.zeros((1, z.shape[1]))
    if len(pushed) == 0 or np.linalg.matrix_rank(still) == z.shape[1]:
        return None
    found = optimize.linprog(-pushed.sum(0), -pushed, np.zeros(len(pushed)), still, np.zeros(len(still)), (-1, 1))
    return found.x if found.success and -found.fun > 1e-4 else None
