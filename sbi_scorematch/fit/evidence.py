"""What a fit's own simulations say about its reliability. The diagnostics put it into words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, host, identity, inverse, thinned
from sbi_scorematch.fit.centre import Centring
from sbi_scorematch.fit.copies import Copies
from sbi_scorematch.fit.edge import distances_to_ends
from sbi_scorematch.fit.equation import CLEAR_T, Solution
from sbi_scorematch.fit.local_score import LocalScore, match_score
from sbi_scorematch.fit.misfit import fit_p_value
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.solve import Matched
from sbi_scorematch.likelihood.layout import MAX_CHANNELS, Layout
from sbi_scorematch.score_network.trained import TrainedScore
from sbi_scorematch.simulation.table import Table

__all__ = ["FIT_DRAWS", "Evidence", "gather_evidence", "identification", "impossible", "outlying"]

FIT_DRAWS = 999  # Of the null distribution of a fit's own test.
LONG_ROW = 16  # So many values may be the steps of a series. Fewer are more likely separate columns.
HIDDEN_T = 3.0  # About the most that the features' noise can hide of a slope.
EDGE_ROWS = 200
EDGE_SHARE = 0.02
SCANNED_VALUES, LARGEST_WHOLE = 500_000, 1e6  # Single precision makes larger numbers whole.


@dataclass(frozen=True)
class Evidence:
    """Measurements at the root.

    Attributes:
        unidentified: The parameters `(d,)` of directions along which the parameters' effects cancel.
        unseen: Those that showed no effect at all, though the simulations were ample.
        unresolved: Those of the other directions whose slope the simulations have not shown clearly.
        mean_residual: The learned score's mean before centring, in its standard deviations, `(k,)`.
        curvature_residual: The relative size of `E[s s' + grad s]` for the score.
        score_doubt: The share of its information that is noise, or that neither its fixed nor its learned part has.
        fit_p_value: Of the test of fit, unless the data have gaps.
        outlying: By how many ranges of the simulations each observation lies beyond them, `(n,)`.
        impossible: The numbers of the observations that hold a value which the model does not make.
        num_compared: The number of simulations behind that range.
        extrapolated: The numbers of the estimates in which the root lies beyond what was simulated or trained on.
        other_roots: Other roots that fit the data as well.
        misfit: How far the fitted model is from the data beyond chance, in variances of one observation.
        moving_edges: The columns of x whose support ends at a place that depends on the parameters.
        unstructured: Whether the rows look like series or sets, though no structure was given.
        held_on_bounds: For each free parameter, the share of new groups' rows that effects take beyond the prior.
        unlikely: The numbers of any observations in tails too thin to learn, given their effects, from the worst on.
        edge: For data on the edge of the sample space, the `distances_to_ends` of their intervals.
    """

    unidentified: Tensor
    unseen: Tensor
    unresolved: Tensor
    mean_residual: Tensor
    curvature_residual: float
    score_doubt: float
    fit_p_value: float | None
    outlying: Tensor
    impossible: Tensor
    num_compared: int
    extrapolated: Sequence[int] = ()
    other_roots: Sequence[Tensor] = ()
    misfit: float = 0.0
    moving_edges: Sequence[int] = ()
    unstructured: bool = False
    held_on_bounds: Sequence[float] = ()
    unlikely: Sequence[int] = ()
    edge: Tensor | None = None


def gather_evidence(
    problem: Problem,
    centring: Centring,
    matched: Matched,
    solution: Solution,
    copies: Copies,
    other_roots: list[Tensor],
    compared: Table,
    relied_on: TrainedScore | None,
) -> Evidence:
    """Examine a solution.

    Args:
        problem: The fit.
        centring: Its last regression.
        matched: The score that followed from that.
        solution: The solved equation.
        copies: The simulations nearest to its root.
        other_roots: What the search found.
        compared: The simulations that should span the data.
        relied_on: The training whose region must hold the root, if any.
    """
    local = matched.local
    means = centring.means
    window = means.window
    dim = problem.domain.dim
    misfit = centring.step.misfit.excess
    widths = inverse(window.total(identity(dim), problem.patterns.shares)).diagonal().sqrt()
    offsets = ((solution.theta - window.coefficients) / widths).abs()
    outside = window.apart(solution.theta) > 1 and not solution.equation.anchor.any()
    if relied_on is not None and not relied_on.covers(solution.theta):
        whitener = relied_on.network.whitener
        outside = True
        offsets = (solution.theta - whitener.centre).abs() / whitener.factor.norm(dim=1)

    whiten = inverse(cholesky(local.covariance))
    columns = not Layout(tuple(problem.data.x.shape[1:]), problem.data.structure).grid
    mean_residual, gap = _about_the_network(local)
    errors = matched.directions / len(problem.data) ** 0.5 / solution.equation.domain.reach(solution.theta)[:, None]
    edge = (
        distances_to_ends(problem.data.x, solution.theta, compared, problem.domain) if problem.patterns.plain else None
    )
    return Evidence(
        *identification(matched.statistics, errors, ample=problem.ample_share > 1, stalled=misfit > 0),
        extrapolated=(offsets > 0.7 * offsets.max()).nonzero()[:, 0].tolist() if outside else [],
        other_roots=other_roots,
        mean_residual=mean_residual[problem.patterns.mapping.owners],
        curvature_residual=float((whiten @ (local.covariance - local.slope) @ whiten.T).norm()) / dim**0.5,
        score_doubt=max(_share(local.shape_noise(means.covariance).trace(), local.covariance.trace()), gap),
        fit_p_value=fit_p_value(problem, centring, solution, copies, FIT_DRAWS),
        misfit=misfit,
        edge=edge if edge is not None and edge.any() else None,
        outlying=outlying(problem.data.x, compared.x),
        impossible=impossible(problem.data.x, compared.x),
        num_compared=len(compared),
        moving_edges=_moving_edges(means.table) if problem.patterns.plain and columns else [],
        unstructured=problem.data.structure is None
        and _is_repetitive(problem.domain.dim, means.table.x[-EDGE_ROWS * 5 :]),
    )


def identification(
    statistics: Tensor, errors: Tensor, *, ample: bool, stalled: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """The `unidentified`, `unseen` and `unresolved` estimates.

    Args:
        statistics: The t statistics `(k,)` of the slope, in k directions.
        errors: The standard errors `(k, k)` that each direction would give the estimates at a t of one, in units of
            the prior's reach.
        ample: Whether the simulations would show any slope that the data could make use of.
        stalled: Whether the search ended short of the data. It then says nothing about the model.
    """
    least_errors = errors.abs() / (statistics + HIDDEN_T)  # Were the slopes as large as the simulations allow.
    worst = least_errors.amax(0)
    faint = statistics < CLEAR_T
    hopeless = faint & (worst > (0.25 if ample else 0.6)) & (not stalled)
    involved = least_errors > 0.15 * worst
    # Along a curved ridge, a parameter may move little and yet far more than the clear directions would let it.
    involved |= faint & (least_errors > 10 * least_errors[:, ~faint].norm(dim=1, keepdim=True))
    # Parameters whose effects cancel say something about the model. A parameter with
    # no visible effect may have one where neither the features nor the network looked.
    blind = hopeless & (involved.sum(0) == 1)
    return involved[:, hopeless & ~blind].any(1), involved[:, blind].any(1), involved[:, ~hopeless & faint].any(1)


def _about_the_network(local: LocalScore) -> tuple[Tensor, float]:
    """`Evidence.mean_residual`, and the share of the information that neither part of the features has alone."""
    means = local.means
    window = local.means.window
    if not means.basis.learned:
        return torch.zeros_like(window.centre), 0.0
    score = slice(-window.domain.dim, None)
    learned = slice(-means.basis.learned, None)
    scale = means.scale[score].nan_to_num(posinf=0.0)[:, None] * window.whitening
    mean = means.offset[score] @ window.whitening + window.patterns.shares @ means.levels(means.cubic)[:, score] @ scale
    variances = (scale.T @ means.covariance[score, score] @ scale).diagonal()
    alone = [_information(match_score(means, 1.0, part)) for part in (slice(learned.start), learned)]
    return mean / variances.clamp(min=1e-300).sqrt(), 1 - _share(torch.stack(alone).max(), _information(local))


def _is_repetitive(dim: int, x: Tensor) -> bool:
    """Whether the simulated rows `x` are long, and their later values and neighbours are all about alike."""
    if x.shape[1] < max(LONG_ROW, 2 * dim + 1) or x[0, 0].numel() > MAX_CHANNELS:
        return False
    late = host(x[:, x.shape[1] // 4 :]).reshape(len(x), -1, x[0, 0].numel())
    late = (late - late.flatten(0, 1).nanmedian(0).values).div(late.flatten(0, 1).std(0) + 1e-300).tanh()
    means = late.mean(0)
    squares = late.square().mean(0)
    products = (late[:, 1:] * late[:, :-1]).mean(0)
    return bool((means.var(0) + squares.var(0) + 10 * products.var(0) < 0.02 * squares.mean(0)).all())


def _share(part: Tensor, whole: Tensor) -> float:
    return float((part / whole).nan_to_num(1.0).clamp(0, 1))


def _information(score: LocalScore) -> Tensor:
    return (score.slope.T @ inverse(score.covariance) @ score.slope).trace()


def outlying(observed: Tensor, simulated: Tensor) -> Tensor:
    """`Evidence.outlying`."""
    values = simulated.flatten(1).numpy()
    least = host(np.fmin.reduce(values))
    most = host(np.fmax.reduce(values))
    observed = observed.flatten(1)
    outside = ((observed < least) | (observed > most)).any(1)
    # Data and simulations may differ in precision, which must not put a constant column out of range.
    rounding = 1e-6 * least.abs().maximum(most.abs())
    gaps = (least - observed[outside]).maximum(observed[outside] - most) - rounding
    beyond = least.new_zeros(len(observed))
    beyond[outside] = (gaps / (most - least + rounding + 1e-300)).nan_to_num(0.0).amax(1).clamp(min=0)
    return beyond


def impossible(observed: Tensor, simulated: Tensor) -> Tensor:
    """Those that are fractions where all simulations are whole, or lie beyond an extreme that those often reach."""
    observed = host(observed).flatten(1)
    values = host(thinned(simulated, SCANNED_VALUES // simulated[0].numel() + 1)).flatten(1)
    whole = ((values == values.round()) | values.isnan()).all(0) & (
        values.nan_to_num(0.0).abs().amax(0) < LARGEST_WHOLE
    )
    # The greatest count that was simulated may be common, and yet no limit.
    wrong = whole & (
        ((observed - observed.round()).abs() > 1e-4) | ((observed < 0) & (values == 0).any(0) & ~(values < 0).any(0))
    )
    for sign in (1, -1):
        edge = (sign * values).nan_to_num(-torch.inf).amax(0)
        firm = ~whole & ((sign * values == edge).double().mean(0) > EDGE_SHARE)
        wrong |= firm & (sign * observed > edge + 1e-5 * edge.abs())
    return wrong.any(1).nonzero()[:, 0]


def _moving_edges(table: Table) -> list[int]:
    """Find where the density at one point ends abruptly, and rows at other parameters often lie beyond that."""
    at_point = (table.theta == table.theta[-1]).all(1)
    columns = table.x.flatten(1)
    count = int(at_point.sum())
    if count < EDGE_ROWS or count == len(table):
        return []
    rank = max(count // 200, 20)
    found = torch.zeros_like(columns[0], dtype=torch.bool)
    for side in (columns, -columns):
        edge, near, far = side[at_point].topk(4 * rank, 0, largest=False).values[[0, rank - 1, -1]]
        crossings = (side < edge).sum(0) / (len(table) - count)
        # An even density makes the first gap a third of the second. A tail that fades makes it the longer one.
        found |= (edge < near) & (near - edge < 0.6 * (far - near)) & (crossings > 15 / count)
    return found.nonzero()[:, 0].tolist()
