"""Integrate each group's likelihood over its effects.

Near the effects' posterior, the group's log-likelihood is replaced by a parabola, whose integral has a closed form.
The parabola is fitted at 2 q points, a deviation or so from the posterior's mean. Laplace's method would take its
curvature at one point, where a learned surface is rough, and would need third derivatives for the score.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import identity, symmetric
from sbi_scorematch.simulation.table import group_sums

__all__ = ["Groups", "Integral"]

MAX_STEPS, MAX_FITS = 30, 5
MODE_GAIN, CHANGE = 0.02, 0.03  # Of the log posterior in a step; and the squared change of a parabola.
LEAST_VARIANCE = 0.02  # Of the points, in units of what the rows alone would leave. Some is needed at a spread of zero.
MAX_MOVE = 2.0  # Of a mean in one fit, in deviations of the points.
LOST = 10.0  # In the same. A parabola whose top is so far off has met a cliff, where the surface was never trained.


class Integral(NamedTuple):
    """Of G groups with N rows.

    Attributes:
        heights: The marginal log-likelihoods, `(G,)`.
        row_scores: Their gradients in the rows' predictors, `(N, d)`.
        covariance_scores: Those in the effects' covariance, `(G, q, q)`.
        means: Of the effects' posteriors, `(G, q)`.
        covariances: Of those, `(G, q, q)`.
    """

    heights: Tensor
    row_scores: Tensor
    covariance_scores: Tensor
    means: Tensor
    covariances: Tensor


@dataclass(frozen=True)
class Groups:
    """N rows in G groups. Each group's effects are in its own units, in which its rows' information is about one.

    Attributes:
        rows: Given the numbers `(m,)` of some rows and their effects `(m, q)`, it returns their log-likelihoods
            `(m,)`, and the gradients of those in the effects `(m, q)` and in the predictors `(m, d)`.
        labels: Of the rows' groups, `(N,)`.
        covariance: Of the effects, `(G, q, q)`. It may be singular.
        information: A guess at the rows' information about the effects, `(G, q, q)`.
    """

    rows: Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
    labels: Tensor
    covariance: Tensor
    information: Tensor

    def integrate(self) -> Integral:
        """Fit each group's parabola again and again, until it agrees with the posterior that follows from it.

        A group whose last parabola is `LOST` takes the one at its mode instead.
        """
        (modes, at_modes), (count, dim, _) = self._modes(), self.covariance.shape
        pulls, curvature, lost = modes.clone(), at_modes.clone(), torch.zeros_like(modes[:, 0], dtype=torch.bool)
        heights, active, row_scores = pulls.new_zeros(count), torch.ones_like(pulls[:, 0], dtype=torch.bool), None
        for _ in range(MAX_FITS):
            prior, own = self.covariance[active], (active.cumsum(0) - 1)[self.labels[active[self.labels]]]
            means, posterior = _times(prior, pulls[active]), _posterior(prior, curvature[active])
            variances, turn = torch.linalg.eigh(posterior)
            axes = turn * (dim * variances.clamp(min=LEAST_VARIANCE)).sqrt()[:, None]
            points = [self._sums(active, means + side * axes[..., a]) for side in (1, -1) for a in range(dim)]
            values, slopes, scores = (
                torch.stack(part, -1).unflatten(-1, (2, dim)) for part in zip(*points, strict=True)
            )

            back, slope = torch.linalg.inv(axes), slopes.mean((-2, -1))
            bends, directions = torch.linalg.eigh(symmetric(slopes.diff(dim=-2)[..., 0, :] / 2 @ back))
            # A log-likelihood may curve upwards, but not so much that the integral diverges.
            bends = bends.maximum(-0.5 / prior.diagonal(dim1=1, dim2=2).sum(1, keepdim=True))
            fitted = (directions * bends[:, None]) @ directions.mT
            change = _newton(prior, fitted, pulls[active], slope)
            length = _times(back @ prior, change).norm(dim=1) * dim**0.5
            change *= (MAX_MOVE / length).clamp(max=1)[:, None]
            move, pull = _times(prior, change), pulls[active] + change

            level = values.mean((1, 2)) + (axes * (fitted @ axes)).sum((1, 2)) / (2 * dim)
            gain = ((slope - _times(fitted, move) / 2) * move - pull * (means + move) / 2).sum(1)
            heights[active] = level + gain - torch.linalg.slogdet(identity(dim) + prior @ fitted)[1] / 2
            at_mean = scores.mean((-2, -1)) - _times(scores.diff(dim=-2)[..., 0, :] / 2, _times(back, move)[own])
            row_scores = at_mean if row_scores is None else row_scores.index_put_((active[self.labels],), at_mean)
            reshaped = posterior @ (fitted - curvature[active])
            pulls[active], curvature[active], lost[active] = pull, fitted, length > LOST
            active[active.clone()] = length.square() + (reshaped * reshaped.mT).sum((1, 2)) / 2 > CHANGE
            if not active.any():
                break
        assert row_scores is not None
        if lost.any():
            pulls[lost], curvature[lost], prior = modes[lost], at_modes[lost], self.covariance[lost]
            values, _, row_scores[lost[self.labels]] = self._sums(lost, means := _times(prior, modes[lost]))
            spread = torch.linalg.slogdet(identity(dim) + prior @ at_modes[lost])[1]
            heights[lost] = values - ((modes[lost] * means).sum(1) + spread) / 2
        known = symmetric(torch.linalg.solve(identity(dim) + curvature @ self.covariance, curvature))
        means, covariances = _times(self.covariance, pulls), _posterior(self.covariance, curvature)
        return Integral(heights, row_scores, (pulls[:, :, None] * pulls[:, None] - known) / 2, means, covariances)

    def _modes(self) -> tuple[Tensor, Tensor]:
        """The posteriors' modes by BFGS, and its curvatures `(G, q, q)`.

        An effect is kept as its *pull* `(G, q)`, which the covariance multiplies, so that the latter is never inverted.
        """
        pulls, curvature = torch.zeros_like(self.covariance[..., 0]), self.information.clone()
        strides = torch.ones_like(pulls[:, :1])
        heights, slopes, _ = self._sums(strides[:, 0] > 0, pulls)
        for _ in range(MAX_STEPS):
            change = strides * _newton(self.covariance, curvature, pulls, slopes)
            moves = _times(self.covariance, change)
            if not (active := ((slopes - pulls) * moves).sum(1) > 2 * MODE_GAIN).any():
                break
            tried = (pulls + change)[active]
            values, ahead, _ = self._sums(active, effects := _times(self.covariance[active], tried))
            values -= (tried * effects).sum(1) / 2
            better = values > heights[active]
            strides[active] = torch.where(better[:, None], (2 * strides[active]).clamp(max=1), strides[active] / 3)
            moved = active.nonzero()[better, 0]
            curvature[moved] = bfgs(curvature[moved], moves[moved], slopes[moved] - ahead[better])
            pulls[moved], heights[moved], slopes[moved] = tried[better], values[better], ahead[better]
        return pulls, curvature

    def _sums(self, active: Tensor, effects: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For the `active` groups at their `effects`: the log-likelihoods, their slopes, and the rows' own scores."""
        numbers = active[self.labels].nonzero()[:, 0]
        own = (active.cumsum(0) - 1)[self.labels[numbers]]
        heights, slopes, scores = self.rows(numbers, effects[own])
        return group_sums(heights, own, len(effects)), group_sums(slopes, own, len(effects)), scores


def bfgs(curvature: Tensor, move: Tensor, drop: Tensor) -> Tensor:
    """Update a `curvature` `(..., d, d)` by the `drop` of a slope over a `move`. Powell's damping keeps it positive."""
    expected = _times(curvature, move)
    square, product = ((move * part).sum(-1, keepdim=True) for part in (expected, drop))
    drop = torch.lerp(expected, drop, torch.where(product < 0.2 * square, 0.8 * square / (square - product), 1.0))
    added, removed = (v[..., None] * (v / (v * move).sum(-1, keepdim=True))[..., None, :] for v in (drop, expected))
    return curvature + (added - removed).nan_to_num(0, 0, 0)


def _newton(covariance: Tensor, curvature: Tensor, pulls: Tensor, slopes: Tensor) -> Tensor:
    """The change of the pulls that leads to the top of the posterior."""
    return torch.linalg.solve(identity(pulls.shape[1]) + curvature @ covariance, (slopes - pulls)[..., None])[..., 0]


def _posterior(covariance: Tensor, curvature: Tensor) -> Tensor:
    return symmetric(torch.linalg.solve(identity(covariance.shape[1]) + covariance @ curvature, covariance))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[..., None, :]).sum(-1)
