"""Fresh simulations around a root, and the regression of the score's mean on their parameters.

There are two ways to regress. With each row scored at its own parameter, the mean is nearly zero however wide
the design, but it has the network's wiggles, which a quadratic cannot follow. With all rows scored at one point
the score is *frozen*: its mean is as smooth as the model, but bends once the design is wide on the model's scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, inverse, quadratic_form, symmetric, thinned
from sbi_scorematch.estimation.equation import Equation, Sample, regularised
from sbi_scorematch.estimation.quadratic import Quadratic, fit_quadratic
from sbi_scorematch.score.network import ScoreNetwork
from sbi_scorematch.score.sharpen import sharpened
from sbi_scorematch.simulation.proposal import TruncatedNormal, capped_covariance
from sbi_scorematch.simulation.store import BudgetedSimulator
from sbi_scorematch.simulation.table import Table, TrainingTable, cell_labels, group_means, precision_weights

__all__ = ["CENTRING_PRIOR", "Designs", "bend"]

DESIGN_POINTS = 1000
BOUND_MARGIN = 2.5  # In deviations of the design.
# What debiasing leaves of the slope and the curvature of the score's mean is well below these sizes.
CENTRING_PRIOR = (0.1, 0.3)
FROZEN_PRIOR = (0.1, 1.0)  # A frozen score's mean has the model's own curvature.
CELL_ROWS, MAX_CELL_DEPTH = 400, 6
USUAL_VARIANCE, STEEPNESS = 1.15, 4  # Above this multiple of the median, a cell's weight falls as this power.
TOLERATED_EXCESS = 0.4  # Of the slope without those weights, over that with them.
MILD_WEIGHT = 0.5  # Weights that are all above this cannot cause such an excess.
DOUBTFUL_BEND = 0.3  # Of the spread. Here the measured slope and the score's covariance count equally.
SHORTFALL_TRUST = 0.7  # A slope below the covariance may mean a poor score, and believing it only lengthens intervals.


@dataclass(frozen=True)
class _Design:
    table: Table
    network: ScoreNetwork

    @cached_property
    def own_scores(self) -> Tensor:
        return self.scores(self.table.theta)

    @cached_property
    def _encoded(self) -> Tensor:
        return self.network.encode(self.table.x)

    def scores(self, theta: Tensor) -> Tensor:
        return self.network.scores(theta, self._encoded)


@dataclass
class Designs:
    """The designs that one quadratic is to describe. Distances are in deviations of one observation's estimate."""

    simulate: BudgetedSimulator
    _kept: list[_Design] = field(default_factory=list)
    _unscored: int = 0

    @property
    def _points(self) -> Tensor:
        return torch.cat([design.table.theta for design in self._kept])

    def add(self, equation: Equation, theta: Tensor, rows: int, spread: float, least: float) -> Table:
        """Simulate `rows` observations on a normal design around `theta`. Near a bound, `spread` falls to `least`."""
        domain, repeats = equation.domain, math.ceil(rows / DESIGN_POINTS)
        points = self.simulate.draw(_normal(equation, theta, spread, least), math.ceil(rows / repeats))
        table = self.simulate.evenly(points, repeats, rows)
        if len(table) < min(rows // 2, 10 * domain.dim):
            raise ValueError(
                f"The simulator fails almost everywhere around the root {theta.tolist()}. Narrow the prior to "
                "where it works."
            )
        self._kept.append(_Design(table, equation.network))
        return table

    def sharpen(self, equation: Equation, theta: Tensor, rows: int, spread: float) -> ScoreNetwork:
        """Simulate `rows` on a quasi-random design around `theta`, and return the network refitted to them."""
        design, network = _normal(equation, theta, spread, spread / 2), equation.network
        before, table = self.simulate.remaining, self.simulate.evenly_on(design, rows)
        # Rows that failed would change the parameters' density, which score matching must know.
        if len(table) == before - self.simulate.remaining:
            gradient = design.log_prob_gradient(table.theta)
            known = TrainingTable(table.theta, table.x, gradient, design.domain, table.theta[:0])
            network = sharpened(network, known, self._kept[-1].table, equation.information, self.simulate.rng)
        if network is equation.network:
            self._kept.append(_Design(table, network))
        else:
            self._kept, self._unscored = [_Design(old.table, network) for old in self._kept], len(table)
        return network

    def keep(self, theta: Tensor, metric: Tensor, spread: float, reach: float) -> None:
        """Forget the designs that spread further than `spread` around `theta`, or are centred beyond `reach`."""
        offsets = [thinned(design.table.theta, 200) - theta for design in self._kept]
        self._kept = [
            design
            for design, offset in zip(self._kept, offsets, strict=True)
            if quadratic_form(offset, metric).mean() < len(theta) * spread**2
            and quadratic_form(offset.mean(0), metric) < reach**2
        ]

    def regress(self, theta: Tensor, metric: Tensor, spread: float) -> Quadratic:
        """The mean of the rows' own scores around `theta`, where the wide design has this `spread`."""
        scores = torch.cat([design.own_scores for design in self._kept])
        weights = torch.cat([_nearness(design, design.own_scores, metric, spread) for design in self._kept])
        fit = fit_quadratic(self._points, scores, theta, metric, CENTRING_PRIOR, weights)
        return replace(fit, noise=fit.noise / weights.mean())

    def regress_frozen(self, sample: Sample, metric: Tensor, wide: Table, spread: float) -> Quadratic:
        """The mean of the score frozen where `sample` was, plus the network's own slope over that sample.

        Its level and slope at that point are those of the score's mean. Its curvature is the frozen score's.
        The slope rests on the design `wide`, which was planned with this `spread`.
        """
        theta, points = sample.centre, self._points
        covariance, jacobian = sample.moments.covariance[0], sample.moments.jacobian[0]
        # The frozen mean should rise at the rate of the covariance, and of minus the Jacobian. Either can be wrong,
        # so its slope is shrunk towards their average, and less the more they differ.
        expected, doubt = (covariance - jacobian) / 2, (covariance + jacobian) / 2
        whiten = inverse(cholesky(metric))
        prior = (max(FROZEN_PRIOR[0], float((whiten @ doubt @ whiten.T).norm()) / len(theta) ** 0.5), FROZEN_PRIOR[1])
        scores = [design.scores(theta) for design in self._kept]
        weights = torch.cat([_nearness(*pair, metric, spread) for pair in zip(self._kept, scores, strict=True)])
        rest = torch.cat(scores).addmm_(theta - points, expected.T)
        fit = fit_quadratic(points, rest, theta, metric, prior, spread=spread)
        # The weights cost precision and flatten the slope a little, so they count only where they matter.
        if weights.min() < MILD_WEIGHT:
            near = fit_quadratic(points, rest, theta, metric, prior, weights, spread=spread)
            excess = symmetric(whiten @ (fit.jacobian(theta) - near.jacobian(theta)) @ whiten.T)
            if torch.linalg.eigvalsh(excess)[-1] > TOLERATED_EXCESS:
                fit = replace(near, noise=near.noise / weights.mean())
        covariance = regularised(covariance, metric.diagonal().rsqrt())
        slope = _tempered(expected + fit.jacobian(theta), covariance, bend(fit, wide) / spread)
        coefficients = fit.coefficients.clone()
        coefficients[1 : 1 + len(theta)] = inverse(fit.factor) @ (slope + jacobian).T
        # Sharpening needs Sobol points to beat independent ones by far more than its own rows would add here. So
        # those rows are counted, as if all were independent, without the cost of scoring them.
        uncertainty = fit.uncertainty * (len(points) / (len(points) + self._unscored))
        return replace(fit, coefficients=coefficients, uncertainty=uncertainty)


def _tempered(slope: Tensor, covariance: Tensor, relative_bend: float) -> Tensor:
    """Move a frozen score's `slope` towards its `covariance`, the more so the less a polynomial can follow its mean."""
    factor, trust = cholesky(covariance), 1 / (1 + (relative_bend / DOUBTFUL_BEND) ** 4)
    gap = inverse(factor) @ (slope - covariance) @ inverse(factor).T
    values, vectors = torch.linalg.eigh(symmetric(gap))
    shortfall = (vectors * values.clamp(max=0)) @ vectors.T
    return covariance + factor @ (trust * gap + max(SHORTFALL_TRUST - trust, 0) * shortfall) @ factor.T


def _normal(equation: Equation, theta: Tensor, spread: float, least: float) -> TruncatedNormal:
    """Models often turn singular at or just beyond a bound, so towards one the `spread` falls, down to `least`."""
    domain = equation.domain
    room = (theta - domain.lower).minimum(domain.upper - theta) / BOUND_MARGIN
    limit = room.maximum(least * inverse(equation.information).diagonal().sqrt())
    limit = domain.reach(theta).minimum(limit) if spread > least else domain.reach(theta)
    return TruncatedNormal(theta, capped_covariance(equation.information / spread**2, limit), domain)


def _nearness(design: _Design, scores: Tensor, metric: Tensor, spread: float) -> Tensor:
    """Weights `(N,)` that fall steeply where the `scores` vary more than usual.

    There the model is much further from the root than `metric` says, and no polynomial follows the mean.
    """
    factor, points = cholesky(metric), design.table.theta
    depth = min((len(points) // CELL_ROWS).bit_length() - 1, MAX_CELL_DEPTH)
    if depth < 2 or (thinned(points, 200) @ factor).std(0).max() < spread / 4:
        return torch.ones_like(points[:, 0])
    labels, centred = cell_labels(points @ factor, depth), scores - scores.mean(0)
    squares = group_means(torch.cat([centred, centred @ inverse(factor).T], 1).square(), labels)[0] + 1e-300
    return (precision_weights(squares, USUAL_VARIANCE) ** STEEPNESS)[labels]


def bend(fit: Quadratic, table: Table) -> float:
    """The size of the second-order terms of `fit` over the design `table`, in deviations of one score."""
    offsets = thinned(table.theta, 500) - fit.centre
    even = (fit(fit.centre + offsets) + fit(fit.centre - offsets)) / 2 - fit(fit.centre)
    precision = inverse(regularised(fit.noise, torch.ones_like(fit.centre)))
    return float(quadratic_form(even, precision).mean() / len(fit.centre)) ** 0.5
