"""Warnings about how the data were described: their dependence, their design and their number."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from scipy import optimize, stats
from torch import Tensor

from sbi_scorematch._common import inverse, thinned
from sbi_scorematch.fitting.solve import Solution
from sbi_scorematch.model.data import Data
from sbi_scorematch.model.design import Design
from sbi_scorematch.uncertainty.covariance import propagate
from sbi_scorematch.uncertainty.terms import Terms, usual_lags

__all__ = ["about_the_description"]

FEW_CLUSTERS = 30
CLEAR_Z, NOTABLE_RATIO = 4.0, 1.3  # Of the variance with lags to that without.
SORTED_SHARE = 0.85
SEPARATION_ROWS = 2000
SKEWED, BENT = 0.6, 0.25  # The skewness of the estimating function, and its bend over two standard errors.


def about_the_description(solution: Solution, terms: Terms, sandwich: Tensor, names: list[str]) -> Iterator[str]:
    """The warnings that `solution` deserves. `names` are those of its coefficients."""
    data = solution.data
    if data.groups is not None and data.units < max(FEW_CLUSTERS, len(names) + 1):
        yield (
            f"There are only {data.units} clusters, and with so few the robust intervals tend to be too narrow. If "
            'the simulator can draw a whole cluster, fit that with structure="set".'
        )
    if not data.dependent and (ratio := _dependence(solution, terms)):
        yield (
            f"The rows' score terms are autocorrelated, so the variances may be {ratio:.1f} times those reported, or "
            'more. For rows in time order pass lags="auto"; for rows that come in groups, clusters=.'
        )
    if data.design is not None and not data.design.uniform:
        yield from _about_the_design(data, data.design, solution.theta, names)
    if (excess := solution.equation.excess_variance).any():
        ratios = sandwich.diagonal() / (sandwich - propagate(solution.jacobian, excess)).diagonal()
        yield (
            "The data's scores vary more than the model's, as when their tails are heavier. The standard errors are "
            f"widened to match, by up to {float(ratios.max().sqrt()) - 1:.0%}. They describe the model that comes "
            "closest to the data: see goodness_of_fit()."
        )
    if solution.replicas is not None and (poor := _far_from_normal(solution, solution.replicas, sandwich)).any():
        yield (
            f"The normal approximation is poor for {', '.join(np.array(names)[poor.numpy()])}, and so are intervals "
            'of equal width on both sides. Use confidence_intervals(method="score").'
        )


def _dependence(solution: Solution, terms: Terms) -> float | None:
    """How much lags would raise some estimate's variance, if that is clear and the rows are not merely sorted."""
    data, influence = solution.data, terms.sums() @ inverse(solution.jacobian).T
    x = data.x.flatten(1)
    if data.sources is not None:  # The copies of a row lie side by side.
        first = data.sources.diff(prepend=data.sources.new_tensor([-1])) > 0
        influence, x = influence[first] - influence[first].mean(0), x[first]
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
    rises, falls = (steps > 0).sum(0), (steps < 0).sum(0)
    one_way = rises.maximum(falls) > SORTED_SHARE * (rises + falls)
    # Two sorted values alternate from group to group, but seldom change at all.
    few_runs = (rises + falls > 0) & (rises + falls < 0.1 * (keys != keys.median(0).values).sum(0))
    return bool((one_way | few_runs).any())


def _about_the_design(data: Data, design: Design, coefficients: Tensor, names: list[str]) -> Iterator[str]:
    if separated := _separated(data, design):
        yield (
            f"The data show separation: {', '.join(names[j] for j in separated)} can predict some outcomes perfectly, "
            "so there is no finite maximum-likelihood estimate. Ignore those estimates and their intervals, and drop "
            "the term or merge categories."
        )
    theta, box = design.mapping.parameters(coefficients), design.domain
    outside = ((theta < box.lower) | (theta > box.upper)) & ~design.plain
    for j in outside.any(0).nonzero()[:, 0].tolist():
        name, rows = design.parameter_names[design.free[j]], int(design.counts[outside[:, j]].sum())
        yield (
            f"The fitted {name} leaves the prior, [{box.lower[j]:g}, {box.upper[j]:g}], in {rows:,} of {len(data):,} "
            f"rows: it ranges from {theta[:, j].min():.3g} to {theta[:, j].max():.3g}. Their scores are extrapolated. "
            "Widen the prior, or keep them inside by a link."
        )


def _separated(data: Data, design: Design) -> list[int]:
    """Coefficients that can push rows at the outcome's lowest or highest value on, without moving any other row."""
    if data.x[0].numel() > 1:
        return []
    x = data.x.flatten().nan_to_num(float(data.x.nanmedian()))
    low, high = x == x.min(), x == x.max()
    signs = high.double() * bool(high.sum() > 0.05 * len(x) or (low | high).all()) - low.double() * bool(low.sum() > 1)
    for j, matrix in enumerate(design.mapping.designs):
        if design.plain[j] or not signs.any():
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
    pushed, others = (z * signs[:, None])[signs != 0].numpy(), z[signs == 0]
    still = torch.linalg.qr(others, mode="r").R.numpy() if len(others) else np.zeros((1, z.shape[1]))
    if len(pushed) == 0 or np.linalg.matrix_rank(still) == z.shape[1]:
        return None
    found = optimize.linprog(-pushed.sum(0), -pushed, np.zeros(len(pushed)), still, np.zeros(len(still)), (-1, 1))
    return found.x if found.success and -found.fun > 1e-4 else None


def _far_from_normal(solution: Solution, replicas: Tensor, sandwich: Tensor) -> Tensor:
    """The parameters `(d,)` whose estimating function is skewed or bent, or whose interval leaves the prior."""
    equation, theta, errors = solution.equation, solution.theta, sandwich.diagonal().sqrt()
    bread = inverse(solution.jacobian)
    skewness = torch.from_numpy(stats.skew((replicas @ bread.T).numpy())).abs()
    steps, centring = 2 * sandwich / errors[:, None], equation.centring
    bend = (centring(theta + steps) + centring(theta - steps) - 2 * centring(theta)) @ (bread @ equation.multiplier).T
    outside = (theta - 2 * errors < equation.domain.lower) | (theta + 2 * errors > equation.domain.upper)
    return (skewness > SKEWED) | (bend.diagonal().abs() / (4 * errors) > BENT) | outside
