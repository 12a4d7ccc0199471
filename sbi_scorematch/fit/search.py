"""Stage 2: learn a surface over the whole prior, and again around its highest peaks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import inverse, relative_eigh, standard_normal, thinned
from sbi_scorematch.fit.basis import Learned
from sbi_scorematch.fit.peaks import DataLikelihood, Peak
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.sources import Simulated, allocate
from sbi_scorematch.fit.window import PRIOR_SPREAD, Window
from sbi_scorematch.likelihood.layout import Layout
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.likelihood.outcomes import OutcomeTransform
from sbi_scorematch.likelihood.training import train_likelihood
from sbi_scorematch.score_network.trained import USEFUL_ROWS
from sbi_scorematch.score_network.training import History
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["Search", "Starts", "first_likelihood", "last_round", "peak_window", "search", "simulate_around", "starts"]

SPREAD, LAST_SPREAD = 1.2, 2.0  # Of a round's windows: in one observation's deviations; and in those of a rough window.
SHRINKAGE = 3.0  # The most by which a round narrows a window.
SHARP, SHARP_ROWS = 15.0, 100  # The information, in lengths, of the data or of at least so many observations.
PATIENCE = 2  # In epochs, once two rounds have not sufficed. A discovery often follows a plateau.
GROWTH = 2  # Of a round that follows no sharp peak.
# Of a round's draws. The narrower ones show what the widest blur, such as the late cycles of a wave.
SCALES = (1.2, 1.2, 0.4, 0.13)
SHARPENING = 1.5  # A round that multiplies no information by this has confirmed the last.
STARTED = 0.01  # In lengths: the width of the window on a user's start. It grows if it shows no slope.


class Starts(NamedTuple):
    """What a surface says of the data.

    Attributes:
        windows: On the peaks that may be the highest, best first.
        lower: On the others.
        sharpness: For each parameter `(d,)`, the data's information at the highest, in units of the chart's lengths.
    """

    windows: Sequence[Window] = ()
    lower: Sequence[Window] = ()
    sharpness: Tensor | None = None

    @property
    def sharp(self) -> bool:
        """Whether every parameter is well determined."""
        return self.sharpness is not None and bool(self.sharpness.min() > SHARP)


@dataclass(frozen=True)
class Search:
    """A `surface`, the rows that it has `seen`, the `histories` of its rounds, and the `starts` that it gives."""

    likelihood: LearnedLikelihood
    seen: PatternTable
    histories: list[History]
    starts: Starts

    def learned(self, problem: Problem, window: Window) -> Learned:
        """What the surface adds to the features at `window`: nothing, if it has seen too little."""
        if self.seen.x.numel() < USEFUL_ROWS:
            return Learned()
        return Learned(self.likelihood, DataLikelihood.of(problem, self.likelihood, len(self.seen)).shape(window)[1])


def search(problem: Problem, table: PatternTable, start: dict[int, float]) -> tuple[Search, PatternTable]:
    """Train in rounds until the second confirms the first, or else two in a row confirm those before.

    They take the first rows of `table` while it has enough.
    Without a sharp peak, the surface may yet have to discover how a parameter acts. The next round is then larger,
    and half of it comes from the prior again. A `start` gives some of the coefficients by their numbers.

    Returns:
        What was found, and the other rows.
    """
    plan, found, end, confirmed = problem.plan, None, 0, list[bool]()
    rows, most = (plan.survey, plan.search) if plan.survey else (len(table), len(table))
    while (rows := min(rows, most - end)) >= max(plan.survey, 1):
        problem.progress("search", 0.1)
        before = found.starts if found else Starts()
        if (missing := end + rows - len(table)) > 0:
            anywhere = missing // (1 + bool(found)) * (not before.sharp)
            table = table.plus(simulate_around(problem, [], anywhere)).plus(
                simulate_around(problem, before.windows, missing - anywhere)
            )
        seen = table.take(slice(end + rows))
        likelihood = (found.likelihood if found else first_likelihood(problem, seen)).focused(seen.theta[end:])
        conditions, patience = problem.source.conditions(seen, problem.patterns), PATIENCE * (len(confirmed) > 1)
        likelihood, history = train_likelihood(likelihood, seen, conditions, problem.rng, patience)
        now = starts(problem, likelihood, seen, before, {} if found else start)
        lower = now.lower or (before.windows if len(before.windows) > len(now.windows) else before.lower)
        found = Search(likelihood, seen, [*(found.histories if found else []), history], now._replace(lower=lower))
        rows, end, most = plan.survey * (1 if now.sharp else GROWTH), len(seen), most - (end + rows - len(seen))
        confirmed.append(_confirmed(before, now))
        if not rows or (len(confirmed) > 1 and all(confirmed[1:][-2:])):
            break
    assert found is not None
    if len(confirmed) == 1:  # With few rows for many parameters, a peak can be further off than no guess at all.
        middle = Window.around(problem.patterns, problem.patterns.pooled(problem.domain.middle[None])[0])
        found = replace(found, starts=found.starts._replace(lower=[*found.starts.lower, middle]))
    return found, table.take(slice(end, None))


def last_round(problem: Problem, found: Search, window: Window) -> Search:
    """Train on, around the rough `window` on the root."""
    if not isinstance(source := problem.source, Simulated) or not (
        rows := min(problem.plan.lesson, source.remaining // 4)
    ):
        return found
    problem.progress("training", 0.2)
    window = window.sized(window.covariance * max(LAST_SPREAD * _breadth(problem) / problem.stretch, 1) ** 2)
    if problem.patterns.plain:  # Rows with a known density can also train the paper's network, for a posterior.
        proposal, first = window.proposal(), allocate(problem.patterns, rows, problem.rng)
        fresh = source.simulate.patterns(source.simulate.draw(proposal, rows), first, proposal)
    else:
        fresh = simulate_around(problem, [window], rows)
    seen = found.seen.plus(fresh)
    conditions = source.conditions(seen, problem.patterns)
    likelihood, history = train_likelihood(found.likelihood.focused(fresh.theta), seen, conditions, problem.rng)
    return replace(found, likelihood=likelihood, seen=seen, histories=[*found.histories, history])


def first_likelihood(problem: Problem, table: PatternTable, observed: Tensor | None = None) -> LearnedLikelihood:
    """An untrained surface for rows like those of `table`, on the scale of the data or of other `observed` rows."""
    data = problem.data
    layout = Layout(tuple(table.x.shape[1:]), data.structure)
    outcomes = OutcomeTransform.fit(
        table.x, data.x if observed is None else observed, layout.channels, data.nan_is_outcome
    )
    conditions = problem.source.conditions(table, problem.patterns)
    return LearnedLikelihood.untrained(layout, outcomes, problem.domain, conditions, problem.device, problem.rng)


def starts(
    problem: Problem, likelihood: LearnedLikelihood, seen: PatternTable, before: Starts, start: dict[int, float]
) -> Starts:
    """The peaks in the windows from `before` and, unless those were sharp, anywhere; and a window on any `start`."""
    data_likelihood, patterns, earlier = (
        DataLikelihood.of(problem, likelihood, len(seen)),
        problem.patterns,
        before.windows,
    )
    count, candidates = data_likelihood.capacity // (2 if earlier and not before.sharp else 1), []
    for window in earlier:
        theta = window.parameters(standard_normal(problem.rng, count // len(earlier), problem.domain.dim))
        candidates += [window.coefficients[None], patterns.shifted(window.coefficients, window.centre[None], theta)]
    if not before.sharp:  # The first of some stored rows are the likeliest to span the prior.
        theta = torch.cat([seen.theta[: count // 2], thinned(seen.theta[count // 2 :], count // 2)])
        candidates.append(patterns.pooled(problem.domain.clamp(theta)))
    peaks = data_likelihood.peaks(torch.cat(candidates))
    windows, sharpness = map(
        list, zip(*(peak_window(problem, data_likelihood, peak, earlier) for peak in peaks), strict=True)
    )
    count = sum(peak.height > peaks[0].height - data_likelihood.doubt for peak in peaks)
    if start:
        coefficients = peaks[0].coefficients.clone()
        coefficients[list(start)] = coefficients.new_tensor(list(start.values()))
        window = Window.around(patterns, coefficients)
        given = torch.isin(torch.arange(problem.domain.dim, device="cpu"), patterns.mapping.owners[list(start)])
        windows.insert(0, window.sized((window.lengths * torch.where(given, STARTED, 0.5)).square().diag()))
    return Starts(windows[: count + bool(start)], windows[count + bool(start) :], sharpness[0])


def peak_window(
    problem: Problem, data_likelihood: DataLikelihood, peak: Peak, earlier: Sequence[Window]
) -> tuple[Window, Tensor]:
    """As wide as the surface needs to learn how the parameters act, and not much narrower than it has seen.

    Also its `Starts.sharpness`.
    """
    window = Window.around(problem.patterns, peak.coefficients)
    (information, bend), lengths, before = data_likelihood.shape(window), window.covariance, window.covariance
    wanted = inverse(information / (SPREAD * _breadth(problem)) ** 2 + bend + inverse(PRIOR_SPREAD**2 * lengths))
    if earlier:
        nearest = min(earlier, key=lambda other: other.apart(peak.coefficients))
        before = nearest.covariance * torch.outer(*[window.lengths / nearest.lengths] * 2)
    factor, ratios, axes = relative_eigh(wanted, before)
    covariance = factor @ (axes * ratios.clamp(SHRINKAGE**-2, 4)) @ axes.T @ factor.T
    return window.sized(covariance), information.diagonal() * window.lengths.square() * max(
        len(problem.data), SHARP_ROWS
    )


def _confirmed(before: Starts, now: Starts) -> bool:
    """Whether a round found one sharp peak, where it looked and hardly sharper than it expected."""
    if before.sharpness is None or now.sharpness is None or len(before.windows) + len(now.windows) > 2:
        return False
    same = (now.sharpness < SHARPENING * before.sharpness).all() and before.windows[0].apart(
        now.windows[0].coefficients
    ) < 0.5
    return now.sharp and bool(same)


def _breadth(problem: Problem) -> float:
    """The surface learns from single values, each of which has only a part of an observation's information."""
    return problem.data.x[0].numel() ** 0.25


def simulate_around(problem: Problem, windows: Sequence[Window], rows: int) -> PatternTable:
    """Share `rows` between `windows`; with none, draw from the prior."""
    assert isinstance(problem.source, Simulated)
    simulate, patterns = problem.source.simulate, allocate(problem.patterns, rows, problem.rng)
    if not rows:
        return simulate.stored().take(slice(0))
    if not windows:
        return simulate.patterns(problem.domain.clamp(simulate.draw(simulate.prior, rows)), patterns, simulate.prior)
    z = standard_normal(problem.rng, rows, problem.domain.dim) * torch.from_numpy(problem.rng.choice(SCALES, (rows, 1)))
    parts = zip(windows, z.tensor_split(len(windows)), patterns.tensor_split(len(windows)), strict=True)
    return simulate.patterns(torch.cat([window.parameters(*part) for window, *part in parts]), patterns)
