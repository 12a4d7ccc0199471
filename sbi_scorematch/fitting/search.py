"""Stage 2: learn a surface over the whole prior, and again around its highest peaks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_scorematch._common import inverse, relative_eigh, standard_normal, thinned
from sbi_scorematch.fitting.basis import Learned
from sbi_scorematch.fitting.peaks import Landscape, Peak
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.sources import Simulated, allocate
from sbi_scorematch.fitting.window import PRIOR_SPREAD, Window
from sbi_scorematch.model.table import PatternTable
from sbi_scorematch.score.trained import USEFUL_ROWS
from sbi_scorematch.score.training import History
from sbi_scorematch.surface.layout import Layout
from sbi_scorematch.surface.network import Surface
from sbi_scorematch.surface.ruler import Ruler
from sbi_scorematch.surface.training import train_surface

__all__ = ["Search", "first_surface", "last_round", "search", "starts"]

SPREAD, LAST_SPREAD = 1.2, 2.0  # Of a round's windows: in one observation's deviations; and in those of a rough window.
SHRINKAGE = 3.0  # The most by which a round narrows a window.
STARTED = 0.1  # In lengths: the width of the window on a user's start.


@dataclass(frozen=True)
class Search:
    """A `surface`, the rows that it has `seen`, the `history` of each round, and `windows` on its peaks, best first."""

    surface: Surface
    seen: PatternTable
    histories: list[History]
    windows: list[Window]

    def learned(self, problem: Problem, window: Window) -> Learned:
        """What the surface adds to the features at `window`: nothing, if it has seen too little."""
        if self.seen.x.numel() < USEFUL_ROWS:
            return Learned()
        return Learned(self.surface, Landscape.of(problem, self.surface, len(self.seen)).shape(window)[1])


def search(problem: Problem, table: PatternTable, start: dict[int, float]) -> tuple[Search, PatternTable]:
    """Run the plan's rounds, on the first rows of `table` while it has enough. Return the rest of them too.

    A `start` gives some of the coefficients by their numbers.
    """
    found, end, sizes = None, 0, problem.plan.search or (len(table),)
    for rows in sizes:
        problem.progress("search", 0.3 / len(sizes))
        if (missing := end + rows - len(table)) > 0:
            table = table.plus(_simulate(problem, found.windows if found else [], missing))
        seen, latest = table.take(slice(end + rows)), table.theta[end : end + rows]
        if found is None:
            surface = first_surface(problem, seen)
        end, conditions = len(seen), problem.source.conditions(seen, problem.patterns)
        surface, history = train_surface(surface.focused(latest), seen, conditions, problem.rng)
        windows = starts(problem, surface, seen, found.windows if found else [], {} if found else start)
        earlier, found = found, Search(surface, seen, [*(found.histories if found else []), history], windows)
        if earlier and _confirmed(earlier.windows, windows):
            break
    assert found is not None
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
        fresh = _simulate(problem, [window], rows)
    seen = found.seen.plus(fresh)
    conditions = source.conditions(seen, problem.patterns)
    surface, history = train_surface(found.surface.focused(fresh.theta), seen, conditions, problem.rng)
    return replace(found, surface=surface, seen=seen, histories=[*found.histories, history])


def first_surface(problem: Problem, table: PatternTable, observed: Tensor | None = None) -> Surface:
    """An untrained surface for rows like those of `table`, on the scale of the data or of other `observed` rows."""
    data = problem.data
    layout = Layout(tuple(table.x.shape[1:]), data.structure)
    ruler = Ruler.fit(table.x, data.x if observed is None else observed, layout.channels, data.nan_is_outcome)
    conditions = problem.source.conditions(table, problem.patterns)
    return Surface.untrained(layout, ruler, problem.domain, conditions, problem.device, problem.rng)


def starts(
    problem: Problem, surface: Surface, seen: PatternTable, earlier: list[Window], start: dict[int, float]
) -> list[Window]:
    """Windows on the highest peaks within the `earlier` ones, or anywhere; and on any `start`."""
    landscape, patterns = Landscape.of(problem, surface, len(seen)), problem.patterns
    count, candidates = landscape.capacity, []
    for window in earlier:
        theta = window.parameters(standard_normal(problem.rng, count // len(earlier), problem.domain.dim))
        candidates += [window.coefficients[None], patterns.shifted(window.coefficients, window.centre[None], theta)]
    if not earlier:  # The first of some stored rows are the likeliest to span the prior.
        theta = torch.cat([seen.theta[: count // 2], thinned(seen.theta[count // 2 :], count // 2)])
        candidates = [patterns.pooled(problem.domain.clamp(theta))]
    peaks = landscape.peaks(torch.cat(candidates))
    windows = [_window(problem, landscape, peak, earlier) for peak in peaks]
    if start:
        coefficients = peaks[0].coefficients.clone()
        coefficients[list(start)] = coefficients.new_tensor(list(start.values()))
        window = Window.around(patterns, coefficients)
        given = torch.isin(torch.arange(problem.domain.dim, device="cpu"), patterns.mapping.owners[list(start)])
        windows.insert(0, window.sized((window.lengths * torch.where(given, STARTED, 0.5)).square().diag()))
    return windows


def _window(problem: Problem, landscape: Landscape, peak: Peak, earlier: list[Window]) -> Window:
    """As wide as the surface needs to learn how the parameters act, and not much narrower than it has seen."""
    window = Window.around(problem.patterns, peak.coefficients)
    information, bend = landscape.shape(window)
    wanted = inverse(
        information / (SPREAD * _breadth(problem)) ** 2 + bend + (PRIOR_SPREAD * window.lengths).pow(-2).diag()
    )
    before = window.covariance
    if earlier:
        nearest = min(earlier, key=lambda other: other.apart(peak.coefficients))
        before = nearest.covariance * torch.outer(*[nearest.stretch(window)] * 2)
    factor, ratios, axes = relative_eigh(wanted, before)
    return window.sized(factor @ (axes * ratios.clamp(SHRINKAGE**-2, 4)) @ axes.T @ factor.T)


def _confirmed(earlier: list[Window], windows: list[Window]) -> bool:
    """Whether a round found one clear peak, where it looked and about as sharp as it expected."""
    if len(earlier) > 1 or len(windows) > 1:
        return False
    (before,), (window,) = earlier, windows
    ratios = relative_eigh(window.covariance, before.covariance * torch.outer(*[before.stretch(window)] * 2))[1]
    clear = (window.covariance.diagonal().sqrt() / window.lengths).log().mean() < 0
    return bool(clear and ratios.min() > 0.3 and before.apart(window.coefficients) < 0.5)


def _breadth(problem: Problem) -> float:
    """The surface learns from single values, each of which has only a part of an observation's information."""
    return problem.data.x[0].numel() ** 0.25


def _simulate(problem: Problem, windows: list[Window], rows: int) -> PatternTable:
    """Share `rows` between `windows`; with none, draw from the prior."""
    assert isinstance(problem.source, Simulated)
    simulate, patterns = problem.source.simulate, allocate(problem.patterns, rows, problem.rng)
    if not windows:
        return simulate.patterns(problem.domain.clamp(simulate.draw(simulate.prior, rows)), patterns, simulate.prior)
    z = standard_normal(problem.rng, rows, problem.domain.dim)
    parts = zip(windows, z.tensor_split(len(windows)), patterns.tensor_split(len(windows)), strict=True)
    return simulate.patterns(torch.cat([window.parameters(*part) for window, *part in parts]), patterns)
