"""Random effects in a file of format 6, which holds their learned likelihood and not their table.

That table came from a parabola through each group's log-likelihood. It is computed once, on loading, as it was then.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sbi_scorematch._common import identity, positive_part, symmetric
from sbi_scorematch.answers.record import Record
from sbi_scorematch.answers.report import Report
from sbi_scorematch.fit.effects.marginal import Marginal
from sbi_scorematch.fit.effects.score import MarginalScore
from sbi_scorematch.fit.equation import Line, Solution, calibrate
from sbi_scorematch.inputs.coefficients import ParameterMap
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.simulation.table import group_sums

__all__ = ["SavedRows", "record_with_effects"]

NODES = 32
MAX_STEPS = 30
MAX_FITS = 5
MODE_GAIN, CHANGE = 0.02, 0.03  # Of the log posterior in a step; and the squared change of a parabola.
LEAST_VARIANCE = 0.02  # Of the points, in units of what the rows alone would leave.
MAX_MOVE, LOST = 2.0, 10.0  # Of a mean, in deviations of the points. A group beyond the latter keeps its mode.

# Of the groups that are chosen `(G,)`, at their effects `(g, q)`: the log-likelihoods `(g,)` and their gradients.
Sums = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class SavedRows:
    """Such a file's `likelihood` as `Rows`, with the `links`, the prior's `box` and one `typical` information."""

    likelihood: LearnedLikelihood
    links: tuple[str, ...]
    box: Domain
    typical: Tensor

    def log_likelihoods(self, predictors: Tensor, x: Tensor, conditions: Tensor) -> Tensor:
        """As `Rows.log_likelihoods`."""
        return self.scores(predictors, x, conditions)[0]

    def scores(self, predictors: Tensor, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """As `Rows.scores`. Beyond the prior a row's parameters stay on its bound, and a gentle slope leads back."""
        mapping = ParameterMap((), self.links, predictors)
        wanted = mapping.unlinked(predictors)
        theta = self.box.clamp(wanted)
        beyond = ((wanted - theta) / self.box.scale).asinh()
        scores = self.likelihood.shape_scores(theta, x, conditions)[0]
        scores = scores.where(beyond == 0, -2 * beyond / beyond.cosh() / self.box.scale) * mapping.slopes(wanted)
        return self.likelihood.log_likelihoods(theta, x, conditions) - beyond.square().sum(1), scores

    def information(self, predictors: Tensor, conditions: Tensor) -> Tensor:
        """As `Rows.information`."""
        return self.typical.expand(len(predictors), -1, -1)


def record_with_effects(saved: dict[str, Any], report: Report) -> Record:
    """The record of what was `saved` as the origin of an estimate with this `report`."""
    data = saved["data"]
    theta = saved["natural"]
    slope = saved["slope"]
    design = data.design
    rows = SavedRows(saved["likelihood"], design.rows.links, design.domain, saved["row_information"])
    marginal = Marginal.near(data, rows, design.rows.offsets[design.examples[design.patterns]], NODES)
    coordinates = marginal.coordinates
    table = _table(marginal, rows, theta)
    scores = marginal(theta, start=coordinates.predictors(theta, [table[0]])[None, design.patterns]).scores[0]

    units = len(scores)
    level = (saved["bias"] / units).expand(units, -1)
    noise = positive_part(slope @ saved["covariance"] @ slope - slope, slope) / units**2
    mean = Line(theta, slope / units, noise, 0 * slope)
    score = MarginalScore(marginal, theta, level, slope)
    equation = calibrate(score, mean, mean.slope, -mean.slope, slope[:, :0], coordinates.domain, units)
    solution = Solution.find(equation, data, scores - level, "newton")
    solution = replace(solution, roots=replace(solution.roots, theta=theta[None]))
    assert report.shape is not None
    kept = saved["histories"], report.num_simulations, 0, saved["seed"]
    return Record(solution, saved["covariance"], report.shape.freedom, saved["model"], (table,), [], *kept)


def _table(marginal: Marginal, rows: SavedRows, theta: Tensor) -> Tensor:
    """The posterior means and deviations `(2, G, q)`. Each group's units make its information about one."""
    data = marginal.data
    design = marginal.design
    effects = marginal.effects
    coordinates = marginal.coordinates
    labels = data.units
    loadings = identity(len(design.free))[effects.owners] * effects.columns[design.examples[design.patterns], :, None]
    within = group_sums(loadings @ rows.typical @ loadings.mT, labels, data.num_units)
    factor = torch.linalg.cholesky(within + (1 / coordinates.domain.scale[coordinates.spreads]).diag())
    back = torch.linalg.inv(factor)
    loadings = back[labels] @ loadings
    predictors = coordinates.predictors(theta)[design.patterns]

    def sums(chosen: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        mine = chosen[labels]
        own = (chosen.cumsum(0) - 1)[labels[mine]]
        shifted = predictors[mine] + (values[own, None] @ loadings[mine])[:, 0]
        found, scores = rows.scores(shifted, data.x[mine], marginal.conditions[mine])
        return group_sums(found, own, len(values)), group_sums(_times(loadings[mine], scores), own, len(values))

    prior = factor.mT @ coordinates.covariance(theta) @ factor
    pulls, curvature = _parabolas(sums, prior, *_modes(sums, prior, back @ within @ back.mT))
    variances = (back.mT @ _posterior(prior, curvature) @ back).diagonal(dim1=1, dim2=2)
    return torch.stack([_times(back.mT @ prior, pulls), variances.clamp(min=0).sqrt()])


def _modes(sums: Sums, prior: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """By BFGS. An effect is kept as its *pull* `(G, q)`, which the `prior`'s covariance multiplies."""
    pulls = torch.zeros_like(prior[..., 0])
    strides = torch.ones_like(pulls[:, :1])
    best, slopes = sums(strides[:, 0] > 0, pulls)
    for _ in range(MAX_STEPS):
        change = strides * _newton(prior, curvature, slopes - pulls)
        moves = _times(prior, change)
        if not (active := ((slopes - pulls) * moves).sum(1) > 2 * MODE_GAIN).any():
            break
        tried = (pulls + change)[active]
        values, ahead = sums(active, effects := _times(prior[active], tried))
        values -= (tried * effects).sum(1) / 2
        better = values > best[active]
        strides[active] = torch.where(better[:, None], (2 * strides[active]).clamp(max=1), strides[active] / 3)
        moved = active.nonzero()[better, 0]
        curvature[moved] = _bfgs(curvature[moved], moves[moved], slopes[moved] - ahead[better])
        pulls[moved] = tried[better]
        best[moved] = values[better]
        slopes[moved] = ahead[better]
    return pulls, curvature


def _parabolas(sums: Sums, priors: Tensor, modes: Tensor, at_modes: Tensor) -> tuple[Tensor, Tensor]:
    """Fit each group's parabola at 2 q points, until it agrees with the posterior that follows from it."""
    pulls = modes.clone()
    curvature = at_modes.clone()
    dim = pulls.shape[1]
    active = torch.ones_like(pulls[:, 0], dtype=torch.bool)
    lost = ~active
    for _ in range(MAX_FITS):
        prior = priors[active]
        means = _times(prior, pulls[active])
        posterior = _posterior(prior, curvature[active])
        variances, turn = torch.linalg.eigh(posterior)
        axes = turn * (dim * variances.clamp(min=LEAST_VARIANCE)).sqrt()[:, None]
        above, below = (
            torch.stack([sums(active, means + side * axis)[1] for axis in axes.unbind(2)], 2) for side in (1, -1)
        )
        back = torch.linalg.inv(axes)
        values, directions = torch.linalg.eigh(symmetric((below - above) / 2 @ back))
        values = values.maximum(-0.5 / prior.diagonal(dim1=1, dim2=2).sum(1, keepdim=True))
        fitted = (directions * values[:, None]) @ directions.mT
        change = _newton(prior, fitted, (above + below).mean(2) / 2 - pulls[active])
        length = _times(back @ prior, change).norm(dim=1) * dim**0.5
        reshaped = posterior @ (fitted - curvature[active])
        pulls[active] += change * (MAX_MOVE / length).clamp(max=1)[:, None]
        curvature[active] = fitted
        lost[active] = length > LOST
        active[active.clone()] = length.square() + (reshaped * reshaped.mT).sum((1, 2)) / 2 > CHANGE
        if not active.any():
            break
    return modes.where(lost[:, None], pulls), at_modes.where(lost[:, None, None], curvature)


def _bfgs(curvature: Tensor, move: Tensor, drop: Tensor) -> Tensor:
    expected = _times(curvature, move)
    square, product = ((move * part).sum(-1, keepdim=True) for part in (expected, drop))
    drop = torch.lerp(expected, drop, torch.where(product < 0.2 * square, 0.8 * square / (square - product), 1.0))
    added, removed = (v[..., None] * (v / (v * move).sum(-1, keepdim=True))[..., None, :] for v in (drop, expected))
    return curvature + (added - removed).nan_to_num(0, 0, 0)


def _newton(prior: Tensor, curvature: Tensor, gradient: Tensor) -> Tensor:
    return torch.linalg.solve(identity(gradient.shape[1]) + curvature @ prior, gradient[..., None])[..., 0]


def _posterior(prior: Tensor, curvature: Tensor) -> Tensor:
    return symmetric(torch.linalg.solve(identity(prior.shape[1]) + prior @ curvature, prior))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[..., None, :]).sum(-1)
