"""The search: learn a likelihood over the whole prior, and again around its highest peaks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_scorematch._common import inverse, permutation, standard_normal, thinned
from sbi_scorematch.fit.basis import Learned
from sbi_scorematch.fit.peaks import DataLikelihood, Peak
from sbi_scorematch.fit.problem import Problem, widening
from sbi_scorematch.fit.sources import Simulated, allocate
from sbi_scorematch.fit.window import PRIOR_SPREAD, Window, clamped
from sbi_scorematch.likelihood.layout import Layout
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.likelihood.outcomes import OutcomeTransform
from sbi_scorematch.likelihood.training import train_likelihood
from sbi_scorematch.score_network.trained import USEFUL_ROWS
from sbi_scorematch.score_network.training import History
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["Search", "Starts", "first_likelihood", "last_round", "peak_window", "search", "simulate_around", "starts"]

SPREAD = 1.2  # Of a round's windows, in deviations of one observation's estimate.
LAST_SPREAD = 2.0  # Of the last round's, in deviations of the rough window.
VARIANCE_RATIOS = (1 / 9, 4)  # The least and the most, of a round's window over that of the round before.
SHARP = 15.0  # A peak is sharp if the data have this information on each parameter, in the window's lengths.
SHARP_ROWS = 100  # Fewer observations count as so many there.
SHARPENING = 1.5  # A round that multiplies no information by this has confirmed the last.
PATIENCE = 2  # In epochs, once two rounds have not sufficed. A discovery often follows a plateau.
# Of a round's draws. The narrower ones show what the widest smooth away, such as the late cycles of a wave.
SCALES = (1.2, 1.2, 0.4, 0.13)
STARTED = 0.01  # In lengths: the width of the window on a user's start. It grows if it shows no slope.


class Starts(NamedTuple):
    """What a learned likelihood says of the data.

    Attributes:
        windows: On the peaks that may be the highest, best first.
        lower: On the others.
        sharpness: For each parameter `(d,)`, the data's information at the highest, in the window's lengths.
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
    """A `likelihood`, the rows that it has `seen`, the `histories` of its rounds, and the `starts` that it gives."""

    likelihood: LearnedLikelihood
    seen: PatternTable
    histories: list[History]
    starts: Starts

    def learned(self, problem: Problem, window: Window) -> Learned:
        """What the likelihood adds to the features at `window`: nothing, if it has seen too little."""
        if self.seen.x.numel() < USEFUL_ROWS:
            return Learned()
        curvature = DataLikelihood.of(problem, self.likelihood, len(self.seen)).shape(window)[1]
        return Learned(self.likelihood, curvature)


def search(problem: Problem, table: PatternTable, start: dict[int, float]) -> tuple[Search, PatternTable]:
    """Train in rounds, until one confirms the round before or the search's budget is spent.

    The rounds take the first rows of `table` while it has enough. A `start` gives some coefficients by their numbers.

    Returns:
        What was found, and the other rows.
    """
    least = problem.plan.search_round or len(table)
    allowed = problem.plan.search or len(table)
    found, table = _round(problem, None, table, least, start)
    allowed -= least
    given = found.starts.windows[:1] if start and allowed >= least else []
    while allowed >= least:
        before = found.starts
        # Without a sharp peak, the network may yet have to discover how a parameter acts.
        rows = least if before.sharp else min(2 * least, allowed)
        found, table = _round(problem, found, table, rows, {})
        allowed -= rows
        if _confirmed(before, found.starts):
            return found, table

    # The network may have smoothed a narrow peak at the user's start into a wide one, on which the steps would stray.
    windows, lower, sharpness = found.starts
    narrow = [window for window in given if windows[0].apart(window.coefficients) < 1]
    # A peak that nothing has confirmed can be further off than no guess at all.
    middle = Window.around(problem.patterns, problem.patterns.pooled(problem.domain.middle[None])[0])
    return replace(found, starts=Starts([*narrow, *windows], [*lower, middle], sharpness)), table


def _round(
    problem: Problem, found: Search | None, table: PatternTable, rows: int, start: dict[int, float]
) -> tuple[Search, PatternTable]:
    """Train on so many more `rows`, from `table` or else new, and find the peaks. Also returns the rest of `table`."""
    problem.progress("search", 0.1)
    before = found.starts if found else Starts()
    if rows > len(table):
        table = table.plus(_explore(problem, before, rows - len(table)))
    fresh = table.take(slice(rows))
    if found is None:
        found = Search(first_likelihood(problem, fresh), fresh.take(slice(0)), [], before)
    found = _trained(problem, found, fresh, PATIENCE if len(found.histories) > 1 else 0)

    now = starts(problem, found.likelihood, found.seen, before, start)
    return replace(found, starts=now), table.take(slice(rows, None))


def _explore(problem: Problem, before: Starts, rows: int) -> PatternTable:
    """Simulate around the peaks from `before`. Unless those were sharp, half of the `rows` come from the prior."""
    if before.sharp or not before.windows:
        return simulate_around(problem, before.windows, rows)
    anywhere = simulate_around(problem, [], rows // 2)
    return anywhere.plus(simulate_around(problem, before.windows, rows - rows // 2))


def _trained(problem: Problem, found: Search, fresh: PatternTable, patience: int = 0) -> Search:
    """Train on, with the focus on the `fresh` rows."""
    seen = found.seen.plus(fresh)
    conditions = problem.source.conditions(seen, problem.patterns)
    likelihood, history = train_likelihood(
        found.likelihood.focused(fresh.theta), seen, conditions, problem.rng, patience
    )
    return Search(likelihood, seen, [*found.histories, history], found.starts)


def _confirmed(before: Starts, now: Starts) -> bool:
    """Whether a round found one sharp peak, where it looked and hardly sharper than it expected."""
    if before.sharpness is None or now.sharpness is None or len(before.windows) > 1 or len(now.windows) > 1:
        return False
    as_expected = bool((now.sharpness < SHARPENING * before.sharpness).all())
    return now.sharp and as_expected and before.windows[0].apart(now.windows[0].coefficients) < 0.5


def last_round(problem: Problem, found: Search, window: Window) -> Search:
    """Train on, around the rough `window` on the root."""
    rows = min(problem.plan.last_round, problem.remaining // 4)
    if not rows:
        return found
    assert isinstance(problem.source, Simulated)
    problem.progress("training", 0.2)
    factor = max(LAST_SPREAD * _breadth(problem) / widening(problem.data), 1)
    window = window.sized(factor**2 * window.covariance)
    if not problem.patterns.plain:
        return _trained(problem, found, simulate_around(problem, [window], rows))
    # Rows with a known density can also train the paper's network, for a posterior.
    simulate = problem.source.simulate
    proposal = window.proposal()
    patterns = allocate(problem.patterns, rows, problem.rng)
    return _trained(problem, found, simulate.patterns(simulate.draw(proposal, rows), patterns, proposal))


def first_likelihood(problem: Problem, table: PatternTable, observed: Tensor | None = None) -> LearnedLikelihood:
    """An untrained likelihood for rows like those of `table`, on the scale of the data or of other `observed` rows."""
    data = problem.data
    layout = Layout(tuple(table.x.shape[1:]), data.structure)
    observed = data.x if observed is None else observed
    outcomes = OutcomeTransform.fit(table.x, observed, layout.channels, data.nan_is_outcome)
    conditions = problem.source.conditions(table, problem.patterns)
    return LearnedLikelihood.untrained(layout, outcomes, problem.domain, conditions, problem.device, problem.rng)


def starts(
    problem: Problem, likelihood: LearnedLikelihood, seen: PatternTable, before: Starts, start: dict[int, float]
) -> Starts:
    """The peaks in the windows from `before` and, unless those were sharp, anywhere; and a window on any `start`."""
    data_likelihood = DataLikelihood.of(problem, likelihood, len(seen))
    peaks = data_likelihood.peaks(_candidates(problem, seen, before, data_likelihood.capacity))
    shapes = [peak_window(problem, data_likelihood, peak, before.windows) for peak in peaks]
    windows = [window for window, _ in shapes]
    highest = sum(peak.value > peaks[0].value - data_likelihood.doubt for peak in peaks)
    given = [_start_window(problem, peaks[0], start)] if start else []
    return Starts([*given, *windows[:highest]], windows[highest:], sharpness=shapes[0][1])


def _candidates(problem: Problem, seen: PatternTable, before: Starts, count: int) -> Tensor:
    """About `count` coefficients `(C, k)` to compare."""
    patterns = problem.patterns
    if before.windows and not before.sharp:
        count //= 2
    candidates = []
    for window in before.windows:
        theta = window.parameters(standard_normal(problem.rng, count // len(before.windows), problem.domain.dim))
        candidates.append(window.coefficients[None])
        candidates.append(patterns.shifted(window.coefficients, window.centre[None], theta))
    if not before.sharp:  # The first of some stored rows are the likeliest to span the prior.
        half = count // 2
        theta = torch.cat([seen.theta[:half], thinned(seen.theta[half:], half)])
        candidates.append(patterns.pooled(problem.domain.clamp(theta)))
    return torch.cat(candidates)


def _start_window(problem: Problem, peak: Peak, start: dict[int, float]) -> Window:
    """A window that is narrow on the coefficients of a user's `start`, and takes the others from `peak`."""
    coefficients = peak.coefficients.clone()
    coefficients[list(start)] = coefficients.new_tensor(list(start.values()))
    window = Window.around(problem.patterns, coefficients)
    deviations = window.lengths / 2
    given = problem.patterns.mapping.owners[list(start)]
    deviations[given] = STARTED * window.lengths[given]
    return window.sized(deviations.square().diag())


def peak_window(
    problem: Problem, data_likelihood: DataLikelihood, peak: Peak, earlier: Sequence[Window]
) -> tuple[Window, Tensor]:
    """A window on `peak`, and its `Starts.sharpness`.

    It is as wide as the network needs to learn how the parameters act, and not much narrower than what that has seen.
    """
    window = Window.around(problem.patterns, peak.coefficients)
    information, curvature = data_likelihood.shape(window)
    prior = inverse(PRIOR_SPREAD**2 * window.covariance)
    wanted = inverse(information / (SPREAD * _breadth(problem)) ** 2 + curvature + prior)
    before = window.covariance
    if earlier:
        nearest = min(earlier, key=lambda other: other.apart(peak.coefficients))
        ratios = window.lengths / nearest.lengths
        before = nearest.covariance * torch.outer(ratios, ratios)
    sharpness = information.diagonal() * window.lengths.square() * max(len(problem.data), SHARP_ROWS)
    return window.sized(clamped(wanted, before, *VARIANCE_RATIOS)), sharpness


def _breadth(problem: Problem) -> float:
    """The network learns from single values, each of which has only a part of an observation's information."""
    return problem.data.x[0].numel() ** 0.25


def simulate_around(problem: Problem, windows: Sequence[Window], rows: int) -> PatternTable:
    """Share `rows` between `windows`; with none, draw from the prior."""
    assert isinstance(problem.source, Simulated)
    simulate = problem.source.simulate
    patterns = allocate(problem.patterns, rows, problem.rng)
    if not rows:
        return simulate.stored().take(slice(0))
    if not windows:
        return _from_the_prior(problem, simulate, patterns)
    scales = torch.from_numpy(problem.rng.choice(SCALES, (rows, 1)))
    z = scales * standard_normal(problem.rng, rows, problem.domain.dim)
    parts = zip(windows, z.tensor_split(len(windows)), patterns.tensor_split(len(windows)), strict=True)
    theta = torch.cat([window.parameters(own_z, own_patterns) for window, own_z, own_patterns in parts])
    return simulate.patterns(theta, patterns)


def _from_the_prior(problem: Problem, simulate: BudgetedSimulator, patterns: Tensor) -> PatternTable:
    """A flat prior has next to no mass at its smaller magnitudes. So half of its draws are spread over those."""
    box = problem.domain
    theta = box.clamp(simulate.draw(simulate.prior, len(patterns)))
    if not box.spans_magnitudes.any():
        return simulate.patterns(theta, patterns, simulate.prior)
    half = len(theta) // 2
    spread = box.lower * (box.upper / box.lower) ** torch.from_numpy(problem.rng.random(theta[half:].shape))
    table = simulate.patterns(theta[:half], patterns[:half], simulate.prior)
    table = table.plus(simulate.patterns(spread.where(box.spans_magnitudes, theta[half:]), patterns[half:]))
    return table.take(permutation(problem.rng, len(table)))
