"""The peaks of a surface's log-likelihood for the data, and how quickly it falls and bends around them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import identity, inverse, permutation
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.window import Window
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.simulation.table import group_sums

__all__ = ["DataLikelihood", "Peak"]

MAX_PEAKS, MAX_STEPS = 3, 12
STRIDES = (0.1, 0.35, 1.0, 3.0)  # Of a scoring step. Far from a peak, the scores' squares overstate the curvature.
CLIMB_VALUES = 2000, 12_000  # Of the data: the least and the most.
SURVEY_VALUES = 1500  # For comparing many places.
OWN_ROWS = 10  # A pattern with so many observations can choose a start of its own.
WORK = (10_000, 200_000)  # The least and the most densities that a comparison computes.
WORTH = 20.0  # A surface from N simulations is worth about N over so many observations.
DOUBT = 5.0  # Its height for a value is in doubt by so much, over the root of the number that it has seen.
FAINT = 0.3  # In a window's lengths: an information below which the score's shape does not matter.


class Peak(NamedTuple):
    """The `coefficients` `(k,)` of a local maximum, and its `height` for one observation."""

    coefficients: Tensor
    height: float


@dataclass(frozen=True)
class DataLikelihood:
    """The mean log-likelihood of some of the data, as a function of the coefficients.

    Beyond what the surface can know, its noise would lead to a bound. So the heights fall gently from the middle of
    the parameters that it was last trained on.

    Attributes:
        problem: The fit.
        surface: The log-likelihood.
        trained_on: The number of its simulations.
        rows: The numbers of the observations that count, in random order.
    """

    problem: Problem
    likelihood: LearnedLikelihood
    trained_on: int
    rows: Tensor

    @classmethod
    def of(cls, problem: Problem, likelihood: LearnedLikelihood, trained_on: int) -> DataLikelihood:
        """With as many of the data as the budget makes worth the time."""
        width, patterns = problem.data.x[0].numel(), problem.patterns
        values = min(max(trained_on * width, CLIMB_VALUES[0]), CLIMB_VALUES[1])
        count = max(values // width, 30 * (len(patterns.mapping.owners) - patterns.domain.dim), 1)
        return cls(problem, likelihood, trained_on, permutation(problem.rng, len(problem.data))[:count])

    @property
    def doubt(self) -> float:
        """A difference between heights that chance or the surface's errors could make."""
        return 4 / len(self.rows) + DOUBT * (self.problem.data.x[0].numel() / self.trained_on) ** 0.5

    @property
    def capacity(self) -> int:
        """The number of places that are worth comparing."""
        width = self.problem.data.x[0].numel()
        work = min(max(6 * self.trained_on * width, WORK[0]), WORK[1])
        return min(max(work // (len(self._surveyed.rows) * width), 32), 1000)

    def heights(self, coefficients: Tensor) -> Tensor:
        """Those `(C, m)` of the m observations, for each row of `coefficients` `(C, k)`."""
        patterns, count = self.problem.patterns, len(coefficients)
        own, x = patterns.rows[self.rows], self.problem.data.x[self.rows]
        wanted = patterns.mapping.take(own).parameters(coefficients).flatten(0, 1)
        theta, x = patterns.domain.clamp(wanted), x.repeat(count, *[1] * (x.ndim - 1))
        heights = self.likelihood.heights(theta, x, patterns.conditions[own].repeat(count, 1))
        heights -= self._pull / 2 * self.likelihood.coordinates(theta)[0].square().sum(1)
        return (heights - ((wanted - theta) / patterns.domain.scale).square().sum(1)).nan_to_num(-1e30).view(count, -1)

    def peaks(self, candidates: Tensor) -> list[Peak]:
        """Climb from the best of `candidates` `(C, k)` on separate hills. The highest peak comes first."""
        survey, patterns = self._surveyed, self.problem.patterns
        by_row = survey.heights(candidates)
        own = patterns.rows[survey.rows]
        if 1 < len(patterns) == len(own.unique()) <= len(own) / OWN_ROWS:  # Each pattern may prefer another place.
            best = group_sums(by_row.T, own, len(patterns)).argmax(1)
            theta = patterns.mapping.parameters(candidates[best]).diagonal().T
            mixed = patterns.coefficient_domain.clamp(patterns.mapping.nearest(patterns.domain.clamp(theta)))[None]
            candidates, by_row = torch.cat([candidates, mixed]), torch.cat([by_row, survey.heights(mixed)])
        starts = survey._separate(candidates, by_row.mean(1), 4 + len(candidates) // 4)
        ends = [self.climb(start.coefficients) for start in starts]
        heights = candidates.new_tensor([end.height for end in ends])
        return self._separate(torch.stack([end.coefficients for end in ends]), heights, MAX_PEAKS)

    def climb(self, coefficients: Tensor) -> Peak:
        """Fisher scoring, with the squares of the values' scores for the information."""
        patterns, height = self.problem.patterns, float(self.heights(coefficients[None]).mean())
        own, every = patterns.rows[self.rows], torch.ones_like(patterns.shares) / len(self.rows)
        for _ in range(MAX_STEPS):
            window = Window.around(patterns, coefficients)
            scores, (inputs, slopes) = self._scores(window), self.likelihood.coordinates(window.transform.centre[own])
            pull = self._pull * (inputs * slopes).unflatten(1, (2, -1)).sum(1) * window.scales[own] @ window.root
            held = self._pull * (
                slopes.square().unflatten(1, (2, -1)).sum(1) * (window.scales[own] * window.root.diagonal()) ** 2
            )
            gradient = window.pull_back(group_sums(scores.sum(1) - pull, own, len(patterns))) / len(own)
            information = window.total(group_sums(scores.mT @ scores + held.diag_embed(), own, len(patterns)), every)
            step = inverse(information + window.total(1e-3 * identity(scores.shape[2]), patterns.shares)) @ gradient
            step /= max(float((patterns.shares @ window.moves(step).square()).max().sqrt()), 1)
            trials = torch.stack([window.after(stride * step) for stride in STRIDES])
            best, index = self.heights(trials).mean(1).max(0)
            gain = float(best) - height
            if gain > 0:
                coefficients, height = trials[index], float(best)
            if not gain > 0.1 * max(1 / len(own), self._pull):
                break
        return Peak(coefficients, height)

    def shape(self, window: Window) -> tuple[Tensor, Tensor]:
        """At the centre of `window`: one observation's information, and the score's *bend*, both `(d, d)`.

        The bend is the metric of the distances over which the score changes by its own size. It is far larger than
        the information where a few observations carry all of that, as those in a narrow peak do.
        """
        unit = Window.around(window.patterns, window.coefficients)
        scores, steps = (
            self._scores(unit).flatten(0, 1),
            0.02 * (self.likelihood.spread[: window.domain.dim] / unit.lengths).clamp(max=1),
        )
        information = scores.T @ scores / len(self.rows)
        whiten = torch.linalg.cholesky(inverse(information + FAINT * identity(len(steps))))
        changes = scores.new_empty(len(steps), scores.numel())  # Filled in place: for 100 parameters it is a gigabyte.
        for change, move in zip(changes, steps.diag(), strict=True):
            change.copy_(((self._scores(unit, move).flatten(0, 1) - scores) @ whiten / move.sum()).flatten())
        bend = changes @ changes.T / len(self.rows)
        return unit.whitening.T @ information @ unit.whitening, unit.whitening.T @ bend @ unit.whitening

    @property
    def _pull(self) -> float:
        return (0.2 / len(self.problem.data) + WORTH / self.trained_on) / 2

    @property
    def _surveyed(self) -> DataLikelihood:
        return replace(self, rows=self.rows[: max(SURVEY_VALUES // self.problem.data.x[0].numel(), 1)])

    def _scores(self, window: Window, offset: Tensor | float = 0.0) -> Tensor:
        """The values' scores `(m, V, d)` for the window's coordinates, at this `offset` `(d,)` from its centres."""
        own = window.patterns.rows[self.rows]
        theta = window.transform.centre[own] + offset * window.root.diagonal() * window.scales[own]
        scores = self.likelihood.scores(theta, self.problem.data.x[self.rows], window.patterns.conditions[own])
        return scores * window.scales[own, None] @ window.root

    def _separate(self, places: Tensor, heights: Tensor, most: int) -> list[Peak]:
        """Of the `most` highest `places`, those that a lower midpoint parts from all higher ones that are chosen."""
        left, chosen = heights.argsort(descending=True)[:most], list[Peak]()
        while len(left) and len(chosen) < MAX_PEAKS:
            chosen.append(Peak(places[left[0]], float(heights[left[0]])))
            if len(left := left[1:]):
                between = self.heights((places[left] + chosen[-1].coefficients) / 2).mean(1)
                left = left[between < heights[left] - 0.5 / len(self.rows)]
        return chosen
