"""The peaks of the learned log-likelihood of the data, and its shape around them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, identity, inverse, permutation
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.window import Window
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.simulation.table import group_sums

__all__ = ["DataLikelihood", "Peak"]

MAX_PEAKS = 3
MAX_STEPS = 12
STRIDES = (0.1, 0.35, 1.0, 3.0)  # Of a scoring step. Far from a peak, the scores' squares overstate the curvature.
CLIMB_VALUES = 12_000  # The most values of the data that count,
SCREENING_VALUES = 1500  # and the most when many places are compared.
SLOPE_ROWS = 30  # But each slope of a regression gets so many observations.
OWN_ROWS = 10  # A pattern with so many observations can choose a start of its own.
DENSITIES = 10  # A comparison of places computes so many for each value that the network has seen,
MAX_DENSITIES = 200_000  # and at most so many in all.
PLACES = (32, 1000)  # The least and the most that it compares.
WORTH = 20.0  # A likelihood that was learned from N simulations is worth about N over so many observations.
DOUBT = 5.0  # Its log density of a value is in doubt by so much, over the root of the number that it has seen.
FAINT = 0.3  # In a window's lengths: an information below which the score's shape does not matter.
DIFFERENCE = 0.02  # In deviations of the network's inputs: the step that measures the score's curvature.


class Peak(NamedTuple):
    """The `coefficients` `(k,)` of a local maximum, and the mean log-likelihood's `value` there."""

    coefficients: Tensor
    value: float


@dataclass(frozen=True)
class DataLikelihood:
    """The mean log-likelihood of some of the data, as a function of the coefficients.

    Beyond what the network can know, its noise would lead to a bound. So a gentle penalty pulls towards the middle of
    the parameters that it was last trained on.

    Attributes:
        problem: The fit.
        likelihood: Of one observation.
        trained_on: The number of its simulations.
        rows: The numbers `(m,)` of the observations that count, in random order.
    """

    problem: Problem
    likelihood: LearnedLikelihood
    trained_on: int
    rows: Tensor

    @classmethod
    def of(cls, problem: Problem, likelihood: LearnedLikelihood, trained_on: int) -> DataLikelihood:
        """With no more of the data than the network has seen simulations."""
        slopes = len(problem.patterns.mapping.owners) - problem.domain.dim
        count = min(trained_on, CLIMB_VALUES // problem.data.x[0].numel())
        count = max(count, SLOPE_ROWS * slopes, 1)
        return cls(problem, likelihood, trained_on, permutation(problem.rng, len(problem.data))[:count])

    @property
    def doubt(self) -> float:
        """A difference between mean log-likelihoods that chance or the network's errors could make."""
        return 4 / len(self.rows) + DOUBT * (self._width / self.trained_on) ** 0.5

    @property
    def capacity(self) -> int:
        """The number of places that are worth comparing."""
        densities = min(DENSITIES * self.trained_on * self._width, MAX_DENSITIES)
        affordable = densities // (len(self._screening.rows) * self._width)
        return min(max(affordable, PLACES[0]), PLACES[1])

    def at(self, coefficients: Tensor) -> float:
        """The mean log-likelihood at `coefficients` `(k,)`."""
        return float(self.by_row(coefficients[None]).mean())

    def by_row(self, coefficients: Tensor) -> Tensor:
        """The penalised log-likelihoods `(C, m)` of the observations, for each row of `coefficients` `(C, k)`."""
        patterns = self.problem.patterns
        count = len(coefficients)
        own = patterns.rows[self.rows]
        box = patterns.domain
        mapping = patterns.mapping.take(own)
        predictors = (mapping.predictors(coefficients) + mapping.offsets).flatten(0, 1)
        theta = box.clamp(mapping.unlinked(predictors))
        x = self.problem.data.x[self.rows.repeat(count)]
        values = self.likelihood.log_likelihoods(theta, x, patterns.conditions[own.repeat(count)])
        values -= self._pull / 2 * self.likelihood.coordinates(theta)[0].square().sum(1)
        # Beyond the prior the likelihood is level. Only on its link's scale does a tiny value lie far beyond a bound.
        beyond = predictors - predictors.clamp(*mapping.linked(torch.stack([box.lower, box.upper])))
        values -= (beyond * mapping.slopes(box.centre) / box.scale).square().sum(1)
        return values.nan_to_num(-1e30).view(count, -1)

    def peaks(self, candidates: Tensor) -> list[Peak]:
        """Climb from the best of `candidates` `(C, k)` on separate hills. The highest peak comes first."""
        screening = self._screening
        candidates, values = screening._screen(candidates)
        starts = screening._separate(candidates, values, MAX_PEAKS + len(candidates) // 4)
        ends = [self.climb(start.coefficients) for start in starts]
        places = torch.stack([end.coefficients for end in ends])
        return self._separate(places, places.new_tensor([end.value for end in ends]), MAX_PEAKS)

    def climb(self, coefficients: Tensor) -> Peak:
        """Fisher scoring from `coefficients` `(k,)`, with a search along each step."""
        peak = Peak(coefficients, self.at(coefficients))
        for _ in range(MAX_STEPS):
            window = Window.around(self.problem.patterns, peak.coefficients)
            step = self._scoring_step(window)
            trials = torch.stack([window.after(stride * step) for stride in STRIDES])
            best, index = self.by_row(trials).mean(1).max(0)
            gain = float(best) - peak.value
            if gain > 0:
                peak = Peak(trials[index], float(best))
            if not gain > 0.1 * max(1 / len(self.rows), self._pull):
                break
        return peak

    def shape(self, window: Window) -> tuple[Tensor, Tensor]:
        """At the centre of `window`: one observation's information, and the score's curvature, both `(d, d)`.

        The curvature is the metric of the distances over which the score changes by its own size. It is far larger than
        the information where a few observations carry all of that, as those in a narrow peak do.
        """
        dim = window.domain.dim
        unit = Window.around(window.patterns, window.coefficients)
        scores = self._scores(unit).flatten(0, 1)
        information = scores.T @ scores / len(self.rows)
        whiten = inverse(cholesky(information + FAINT * identity(dim))).T

        steps = DIFFERENCE * (self.likelihood.spread[:dim] / unit.lengths).clamp(max=1)
        changes = scores.new_empty(dim, scores.numel())  # Filled in place: for 100 parameters it is a gigabyte.
        for j, move in enumerate(steps.diag()):
            moved = self._scores(unit, move).flatten(0, 1)
            changes[j] = ((moved - scores) @ whiten / steps[j]).flatten()
        curvature = changes @ changes.T / len(self.rows)
        return unit.whitening.T @ information @ unit.whitening, unit.whitening.T @ curvature @ unit.whitening

    @property
    def _width(self) -> int:
        """The values in an observation."""
        return self.problem.data.x[0].numel()

    @property
    def _pull(self) -> float:
        """The penalty's precision for one observation, in the network's inputs."""
        return (0.2 / len(self.problem.data) + WORTH / self.trained_on) / 2

    @property
    def _screening(self) -> DataLikelihood:
        """The same on fewer observations."""
        return replace(self, rows=self.rows[: max(SCREENING_VALUES // self._width, 1)])

    def _screen(self, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """The `candidates` `(C, k)` and their values `(C,)`. A further one gives each large pattern its own best."""
        patterns = self.problem.patterns
        own = patterns.rows[self.rows]
        by_row = self.by_row(candidates)
        if 1 < len(patterns) == len(own.unique()) <= len(own) / OWN_ROWS:
            best = group_sums(by_row.T, own, len(patterns)).argmax(1)
            theta = patterns.domain.clamp(patterns.mapping.parameters(candidates[best]).diagonal().T)
            combined = patterns.coefficient_domain.clamp(patterns.mapping.nearest(theta))[None]
            candidates = torch.cat([candidates, combined])
            by_row = torch.cat([by_row, self.by_row(combined)])
        return candidates, by_row.mean(1)

    def _scoring_step(self, window: Window) -> Tensor:
        """The step `(k,)` from the centre of `window`, with the squares of the values' scores for the information."""
        patterns = window.patterns
        own = patterns.rows[self.rows]
        scores = self._scores(window)

        # The network has two inputs for each parameter, and the penalty is on both.
        inputs, slopes = self.likelihood.coordinates(window.transform.centre[own])
        units = window.scales[own] * window.root.diagonal()
        slopes = slopes.unflatten(1, (2, -1)) * units[:, None]
        penalty_gradient = self._pull * (inputs.unflatten(1, (2, -1)) * slopes).sum(1)
        penalty_curvature = self._pull * slopes.square().sum(1).diag_embed()

        gradients = group_sums(scores.sum(1) - penalty_gradient, own, len(patterns)) / len(own)
        informations = group_sums(scores.mT @ scores + penalty_curvature, own, len(patterns)) / len(own)
        information = window.total(informations, torch.ones_like(patterns.shares))
        information += window.total(1e-3 * identity(window.domain.dim), patterns.shares)
        step = inverse(information) @ window.pull_back(gradients)
        length = float((patterns.shares @ window.moves(step).square()).max().sqrt())
        return step / max(length, 1)

    def _scores(self, window: Window, offset: Tensor | float = 0.0) -> Tensor:
        """The values' scores `(m, V, d)` for the window's coordinates, at this `offset` `(d,)` from its centres."""
        own = window.patterns.rows[self.rows]
        theta = window.transform.centre[own] + offset * window.root.diagonal() * window.scales[own]
        scores = self.likelihood.scores(theta, self.problem.data.x[self.rows], window.patterns.conditions[own])
        return scores * window.scales[own, None] @ window.root

    def _separate(self, places: Tensor, values: Tensor, most: int) -> list[Peak]:
        """Of the `most` highest `places`, those that a lower midpoint parts from all higher ones that are chosen."""
        chosen: list[Peak] = []
        left = values.argsort(descending=True)[:most]
        while len(left) and len(chosen) < MAX_PEAKS:
            peak = Peak(places[left[0]], float(values[left[0]]))
            chosen.append(peak)
            left = left[1:]
            if len(left):
                between = self.by_row((places[left] + peak.coefficients) / 2).mean(1)
                left = left[between < values[left] - 1 / (2 * len(self.rows))]
        return chosen
