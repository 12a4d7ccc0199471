"""Integrate the rows' likelihood over their effects.

Fisher scoring finds the effects' mode. With one factor, each group then has a quadrature of its own, whose nodes follow
its posterior. Several factors leave one integral over all effects, which takes Laplace's method.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import torch
from scipy.stats import qmc
from torch import Tensor

from sbi_scorematch._common import inverse, symmetric
from sbi_scorematch.fit.effects.normal import Loadings, Normal
from sbi_scorematch.fit.effects.rows import Rows

__all__ = ["Integral", "Integrand"]

MAX_STEPS = 60
TOLERANCE = 0.02  # Twice the gain in the log posterior that a step must promise, for a group or a whole data set.
MAX_GROWTH = 4.0  # Of a stride, and of its inverse, in one step.
KEPT_SHARE = 0.05  # Of the nodes' first covariance. All the weight may have fallen on one of them.
NODE_ROWS = 100_000  # Rows times nodes, that are evaluated at once.


class Integral(NamedTuple):
    """For C data sets of n rows in U independent units.

    Attributes:
        log_likelihoods: The units' marginal ones, `(C, U)`.
        row_scores: Their gradients in the rows' predictors, `(C, n, d)`.
        means: Of the effects' posterior, `(C, Q)`.
        covariances: Those `(C, G, q_f, q_f)` of each factor's groups.
    """

    log_likelihoods: Tensor
    row_scores: Tensor
    means: Tensor
    covariances: list[Tensor]


@dataclass(frozen=True)
class Integrand:
    """The joint density of C data sets and their effects.

    Attributes:
        rows: The likelihood of a row.
        x: `(C n, ...)`.
        conditions: Of the rows, `(n, ...)`.
        predictors: Of the rows without their effects, `(n, d)`.
        loadings: Of the effects.
        priors: The effects' precision `(q_f, q_f)` for each factor.
    """

    rows: Rows
    x: Tensor
    conditions: Tensor
    predictors: Tensor
    loadings: Loadings
    priors: list[Tensor]

    def integrate(self, nodes: int, start: Tensor | None) -> Integral:
        """With so many `nodes` for a group. The search begins near any predictors `start` `(C, n, d)`."""
        effects = self.predictors.new_zeros(len(self.x) // len(self.predictors), sum(self.loadings.sizes))
        if start is not None:
            information = self._information(start)
            gaps = (information @ (start - self.predictors)[..., None])[..., 0]
            effects = Normal(self.loadings, information, self.priors).solve(self.loadings.pull_back(gaps))
        modes, densities, information = self._modes(effects)
        normal = Normal(self.loadings, information, self.priors)
        if len(self.priors) == 1:
            return self._quadrature(modes, normal, information, nodes)
        return self._laplace(modes, densities, normal, information)

    @cached_property
    def _units(self) -> tuple[Tensor, Tensor]:
        """The unit of each row `(n,)`, and of each effect `(Q,)`."""
        labels = self.loadings.groups[0] if len(self.priors) == 1 else 0 * self.loadings.groups[0]
        places = self.loadings.places
        return labels, labels.new_zeros(sum(self.loadings.sizes)).index_put_(
            (places,), labels[:, None].expand_as(places)
        )

    def _by_unit(self, values: Tensor, labels: Tensor) -> Tensor:
        return values.new_zeros(len(values), int(labels.max()) + 1, *values.shape[2:]).index_add_(1, labels, values)

    def _pulls(self, effects: Tensor) -> Tensor:
        """The prior's precision times `effects` `(C, Q)`."""
        parts = zip(self.loadings.split(effects), self.priors, strict=True)
        return torch.cat([(part @ prior).flatten(1) for part, prior in parts], 1)

    def _information(self, predictors: Tensor) -> Tensor:
        conditions = torch.cat([self.conditions] * len(predictors))
        return self.rows.information(predictors.flatten(0, 1), conditions).unflatten(0, predictors.shape[:2])

    def _density(self, effects: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        """The log joint densities `(C, U)` at `effects`, and their gradients `(C, Q)`, for `active` units `(C, U)`."""
        row_units, effect_units = self._units
        predictors = self.predictors + self.loadings.times(effects)
        chosen = active[:, row_units]
        values = torch.zeros_like(predictors[..., 0])
        scores = torch.zeros_like(predictors)
        conditions = self.conditions.expand(len(effects), *self.conditions.shape)[chosen]
        values[chosen], scores[chosen] = self.rows.scores(predictors[chosen], self.x[chosen.flatten()], conditions)
        pulls = self._pulls(effects)
        densities = self._by_unit(values, row_units) - self._by_unit(effects * pulls, effect_units) / 2
        return densities, self.loadings.pull_back(scores) - pulls

    def _modes(self, effects: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The modes `(C, Q)`, the log densities there `(C, U)`, and the rows' information `(C, n, d, d)`.

        Each unit has a stride of its own, since in a heavy tail its rows curve far less than their information says.
        """
        units = self._units[1]
        strides = torch.ones_like(self._by_unit(effects, units))
        densities, gradients = self._density(effects, strides > 0)
        for _ in range(MAX_STEPS):
            information = self._information(self.predictors + self.loadings.times(effects))
            steps = Normal(self.loadings, information, self.priors).solve(gradients)
            slopes = self._by_unit(steps * gradients, units)
            active = slopes * strides > TOLERANCE
            if not active.any():
                break
            tried = effects + strides[:, units] * steps
            new_densities, new_gradients = self._density(tried, active)
            better = active & (new_densities > densities)
            used_up = 1 - self._by_unit(steps * new_gradients, units) / slopes
            factors = 1 / used_up.clamp(1 / MAX_GROWTH, MAX_GROWTH).where(better, MAX_GROWTH)
            strides = strides * factors.where(active, 1.0)
            effects = tried.where(better[:, units], effects)
            gradients = new_gradients.where(better[:, units], gradients)
            densities = new_densities.where(better, densities)
        return effects, densities, information

    def _at_nodes(self, predictors: Tensor, *, gradients: bool) -> list[Tensor]:
        """The rows' log-likelihoods `(J, C, n)` at `predictors` `(J, C, n, d)`, and their gradients if wanted."""
        parts = []
        for some in predictors.split(max(NODE_ROWS // len(self.x), 1)):
            x = self.x.expand(len(some), *self.x.shape).flatten(0, 1)
            given = some.flatten(0, 2), x, torch.cat([self.conditions] * (len(x) // len(self.conditions)))
            parts.append(self.rows.scores(*given) if gradients else (self.rows.log_likelihoods(*given),))
        return [torch.cat(part).unflatten(0, predictors.shape[:3]) for part in zip(*parts, strict=True)]

    def _quadrature(self, modes: Tensor, normal: Normal, information: Tensor, count: int) -> Integral:
        loadings = self.loadings
        (prior,) = self.priors
        groups = loadings.groups[0]
        points, log_weights = _rule(len(prior), count)
        means = loadings.split(modes)[0]
        covariances = normal.covariances()[0][0]
        for last in (False, True):
            root = torch.linalg.cholesky(symmetric(covariances))
            nodes = means + torch.einsum("cgab,jb->jcga", root, points)
            predictors = self.predictors + loadings.times(nodes.flatten(0, 1).flatten(1)).unflatten(0, (count, -1))
            values, *scores = self._at_nodes(predictors, gradients=last)
            joint = torch.zeros_like(nodes[..., 0]).index_add_(2, groups, values) - (nodes @ prior * nodes).sum(3) / 2
            joint += (log_weights + points.square().sum(1) / 2)[:, None, None]
            weights = joint.softmax(0)[..., None]
            means = (weights * nodes).sum(0)
            centred = nodes - means
            measured = torch.einsum("jcga,jcgb->cgab", weights * centred, centred) + 1e-4 * covariances
            covariances = measured.lerp(covariances, KEPT_SHARE)
        log_likelihoods = joint.logsumexp(0) + root.diagonal(dim1=2, dim2=3).log().sum(2) + prior.logdet() / 2

        # The rows' scores, regressed on the effects, give the parabola that has the same posterior moments. One step of
        # Newton's on that removes the quadrature's error wherever the posterior is normal, at any spread.
        levers = torch.einsum("jcga,cgab->jcgb", weights * centred, inverse(measured))
        row_scores = (weights[:, :, groups] * scores[0]).sum(0)
        slopes = torch.einsum("jcnd,jcna->cnda", scores[0], levers[:, :, groups])
        precisions = prior - symmetric(self._by_unit(loadings.values.mT @ slopes, groups))
        root = torch.linalg.cholesky(symmetric(covariances))
        ratios, axes = torch.linalg.eigh(root.mT @ precisions @ root)
        covariances = (root @ axes / ratios.clamp(1 / MAX_GROWTH, MAX_GROWTH)[..., None, :]) @ (root @ axes).mT
        gradients = loadings.split(loadings.pull_back(row_scores))[0] - means @ prior
        steps = covariances @ gradients[..., None]
        row_scores = row_scores + (slopes @ steps[:, groups])[..., 0]
        means, row_scores = self._balanced((means + steps[..., 0]).flatten(1), row_scores, normal, information)
        return Integral(log_likelihoods, row_scores, means, [covariances])

    def _balanced(self, means: Tensor, scores: Tensor, normal: Normal, information: Tensor) -> tuple[Tensor, Tensor]:
        """The effects' `means` and the rows' `scores` after one step of Fisher scoring.

        In the exact integral, a group's rows pull on its effects as hard as the prior does. After the step they do too.
        """
        steps = normal.solve(self.loadings.pull_back(scores) - self._pulls(means))
        return means + steps, scores - (information @ self.loadings.times(steps)[..., None])[..., 0]

    def _laplace(self, modes: Tensor, densities: Tensor, normal: Normal, information: Tensor) -> Integral:
        """A row's score is its mean over a few points of the row's posterior, which needs no third derivatives."""
        loadings = self.loadings
        covariances, by_row = normal.covariances()
        variances, axes = torch.linalg.eigh(loadings.values @ by_row @ loadings.values.mT)
        varying = int(loadings.values.any(2).any(0).sum())
        offsets = (axes * (varying * variances.clamp(min=0)).sqrt()[:, :, None])[..., -varying:].permute(3, 0, 1, 2)
        predictors = self.predictors + loadings.times(modes) + torch.cat([offsets, -offsets])
        row_scores = self._at_nodes(predictors, gradients=True)[1].mean(0)
        means, row_scores = self._balanced(modes, row_scores, normal, information)
        volume = sum(count * prior.logdet() for (count, _), prior in zip(loadings.shapes, self.priors, strict=True))
        return Integral(densities + (volume - normal.log_determinant[:, None]) / 2, row_scores, means, covariances)


@cache
def _rule(dim: int, count: int) -> tuple[Tensor, Tensor]:
    """Nodes `(count, dim)` and log weights for a standard normal, with its exact mean and covariance.

    They are Sobol points in opposite pairs, from a wider normal so that they reach a skewed posterior's tail.
    """
    half = count // 2
    shares = torch.from_numpy(qmc.Sobol(dim, scramble=False).random(half)) + 0.5 / half
    shares[:, 0] /= 2
    width = 1 + 0.7 / dim
    points = width * torch.special.ndtri(torch.cat([shares, 1 - shares]))
    log_weights = (points.square().sum(1) * (width**-2 - 1) / 2).log_softmax(0)
    covariance = points.T * log_weights.exp() @ points
    return torch.linalg.solve_triangular(
        torch.linalg.cholesky(covariance).T, points, upper=True, left=False
    ), log_weights
