"""Reasons to doubt a result, from the most basic on. One fault shows in many ways, so only the first warns."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from scipy import stats
from torch import Tensor

from sbi_scorematch._common import counted, inverse, quadratic_form
from sbi_scorematch.answers.data_checks import dependence, separated
from sbi_scorematch.answers.record import Record
from sbi_scorematch.fit.evidence import Evidence

__all__ = ["COARSE_SHARE", "POOR_SCORE", "Findings", "all_causes", "beyond_the_prior"]

COARSE_SHARE = 1 / 3  # Of a variance, that is simulation error.
POOR_SCORE = 0.3  # The share of the score's information that is in doubt.
BEYOND_ERRORS, DISTANT_ERRORS = 2.5, 4.0  # Of a root from a bound, and from another root.
OUTLYING_LEVEL = 1e-4
FAR_RANGES = 1.0  # One observation this many ranges beyond all simulations is enough to warn.
GROSS_MISFIT = 1.0  # Some feature is off by a whole deviation of one observation,
GROSS_LEVEL = 0.002  # and not by chance.
HELD_SHARE = 0.03  # Of new groups' rows, that effects may take beyond the prior.


class Findings(NamedTuple):
    """All that bears on a result. The `share` of simulation error and the `recommended` budget are the diagnostics'."""

    record: Record
    evidence: Evidence
    share: Tensor
    recommended: int

    def listed(self, chosen: Tensor) -> str:
        """The names of the `chosen` `(k,)` estimates."""
        return ", ".join(itertools.compress(self.record.coordinates.names, chosen.tolist()))


def all_causes(found: Findings) -> tuple[str, ...]:
    """The reasons for doubt, each as a warning would put it."""
    return (*_in_the_setup(found), *_in_the_root(found), *_in_the_precision(found))


def beyond_the_prior(record: Record) -> Tensor:
    """The estimates `(k,)` on a bound whose root lies further beyond it than chance would put it."""
    solution = record.solution
    spreads = record.coordinates.spreads
    step = inverse(solution.jacobian) @ solution.terms().mean(0)
    beyond = solution.roots.pinned[0] & (step.abs() > BEYOND_ERRORS * record.covariance.diagonal().sqrt())
    beyond[spreads] &= record.theta[spreads] > 0  # No prior could let a variance go below zero.
    return beyond


def _in_the_setup(found: Findings) -> Iterator[str]:
    evidence = found.evidence
    rows_model = found.record.given_effects
    data = rows_model.data
    if (design := data.design) is not None and (columns := separated(data, design)):
        yield (
            f"The data show separation: {', '.join(design.names[j] for j in columns)} can predict some outcomes "
            "perfectly, so there is no finite maximum-likelihood estimate. Drop the term, or merge categories."
        )
    if len(rows := evidence.impossible):
        yield (
            f"The model cannot produce {counted(len(rows), 'observation')}, the first in row "
            f"{data.users_row(rows[0])}: a value lies beyond a limit of the "
            "simulations, or between whole numbers. Correct those values, or let the simulator make them."
        )
    count = int((evidence.outlying > 0).sum())
    size = len(data)
    # Under the model, a column's value is a new extreme with probability 2 / rows; 3 allows for their scatter.
    expected = 3 * 2 * data.x[0].numel() * size / evidence.num_compared
    chance = stats.nbinom.sf(count - 1, 2, 2 / (2 + expected))
    many = (count == size and expected < 0.05 * size) or chance < OUTLYING_LEVEL
    if count and (many or (expected < 0.1 and evidence.outlying.max() > FAR_RANGES)):
        yield (
            f"{count:,} of the {size:,} observations lie outside all that was simulated, so the fitted model can "
            "hardly produce them. Check their units and values against the simulator and its ranges."
        )
    if (beyond := beyond_the_prior(found.record)).any():
        yield (
            f"The root lies well beyond the prior's boundary in {found.listed(beyond)}. The estimate stops "
            "there. Widen the prior."
        )
    if evidence.unlikely:
        yield (
            f"The fitted model makes {counted(len(evidence.unlikely), 'observation')} too unlikely for simulations to "
            f"tell how unlikely, the worst in row {data.users_row(evidence.unlikely[0])}. The "
            "estimates and their likelihood may give those too little weight. Check them, or give the model more noise."
        )
    gross = evidence.misfit > GROSS_MISFIT * (data.x.shape[1] if data.structure else 1)
    if gross and (evidence.fit_p_value or 0) <= GROSS_LEVEL:
        pinned = found.listed(found.record.solution.roots.pinned[0])
        where = f" It stopped on the prior's boundary in {pinned}." if pinned else ""
        yield (
            f"Simulations at the estimate look nothing like the data, and the search found no better place.{where} "
            "See where they differ with plot_qq(), and change the model or its ranges."
        )
    if design is not None:
        theta = design.mapping.parameters(rows_model.theta)
        box = design.domain
        outside = (theta < box.lower) | (theta > box.upper)
        for j in (outside.any(0) & ~design.direct).nonzero()[:, 0].tolist():
            yield (
                f"The fitted {design.free_names[j]} leaves the prior, [{box.lower[j]:g}, {box.upper[j]:g}], in "
                f"{int(design.counts[outside[:, j]].sum()):,} of {size:,} rows: it ranges from {theta[:, j].min():.3g} "
                f"to {theta[:, j].max():.3g}. Their scores are extrapolated. Widen the prior, or use a link."
            )
        for j, share in enumerate(evidence.held_on_bounds):
            if share > HELD_SHARE:
                yield (
                    f"The fitted effects take {design.free_names[j]} beyond the prior, [{box.lower[j]:g}, "
                    f"{box.upper[j]:g}], in {share:.0%} of new groups' rows. The model holds those on the bound. Widen "
                    "the prior, or use a link."
                )


def _in_the_root(found: Findings) -> Iterator[str]:
    record = found.record
    evidence = found.evidence
    roots = record.solution.roots
    names = record.coordinates.names
    theta = record.theta
    observations = counted(len(record.data), "observation")
    if not roots.settled[0]:
        yield (
            f"The solver did not converge: it stopped {float(roots.residual[0]):.2g} standard errors from a root. Do "
            "not trust the estimate. Use more simulations, keeping these with fit(..., resume=True)."
        )
    if evidence.unidentified.any():
        yield (
            f"A direction involving {found.listed(evidence.unidentified)} is not identified: it changes the "
            f"simulations too little for {observations} to narrow it within the prior. Fix one of those parameters."
        )
    if evidence.unseen.any():
        yield (
            f"No effect of {found.listed(evidence.unseen)} on the simulations could be seen, so its interval spans the "
            "prior. If it has one, let the simulator return a value that shows it; if not, fix that parameter."
        )
    for other in evidence.other_roots:
        apart = (other - theta).abs() > DISTANT_ERRORS * record.covariance.diagonal().sqrt()
        if apart.any() and quadratic_form(other - theta, inverse(record.covariance)) > DISTANT_ERRORS**2:
            values = itertools.compress(zip(names, other, strict=True), apart.tolist())
            place = ", ".join(f"{name} = {value:.3g}" for name, value in values)
            yield (
                f"A second, distant root fits the data as well, near {place}. The intervals describe only the root "
                "reported. Narrow the prior to the region that you mean."
            )
    if evidence.extrapolated:
        listed = ", ".join(names[j] for j in evidence.extrapolated)
        yield (
            f"The root lies outside the region that was trained on, in {listed}, so the "
            "score is extrapolated there. Simulate more: with fit(..., resume=True), or from result.proposal()."
        )


def _in_the_precision(found: Findings) -> Iterator[str]:
    evidence = found.evidence
    data = found.record.data
    advice = (
        f"Use about {found.recommended:,} simulations, keeping these with fit(..., resume=True); or fewer in another "
        "round drawn from result.proposal()."
    )
    if ratio := dependence(found.record.solution):
        # Rows that are alike cannot owe their order to the fit. With covariates, a missed effect looks the same.
        missed = (
            " Or the fit has missed an effect of the covariates, and the search may be lost: see plot_fit(), and "
            "try start= or a narrower prior."
        )
        yield (
            f"The rows' score terms are autocorrelated, so the variances may be {ratio:.1f} times those reported, or "
            'more. For rows in time order pass lags="auto"; for rows that come in groups, clusters=.'
        ) + (missed if data.design is not None and data.design.read else "")
    if evidence.unresolved.any():
        yield (
            f"There are too few simulations to show clearly how {found.listed(evidence.unresolved)} act on the data. "
            "Those intervals are uncertain, and span the prior where no effect shows at all. The others hold only if "
            f"those estimates are about right. {advice}"
        )
    if evidence.moving_edges:
        yield (
            f"The support of the data depends on the parameters, in column {evidence.moving_edges[0]}. The "
            "maximum-likelihood estimate then rests on the most extreme observations. This estimate is less precise, "
            'and may leave some of them outside its support. Prefer confidence_intervals(method="score").'
        )
    if evidence.score_doubt > POOR_SCORE:
        yield (
            f"The learned score is poor: {evidence.score_doubt:.0%} of its information is in doubt. The intervals "
            f"allow for that, but the estimate may be far from the maximum-likelihood one. {advice}"
        )
    if evidence.unstructured:
        yield (
            f"Each row's {data.x.shape[1]} values look like steps of a series, or trials of a set. If they "
            'are, give StructuredScoreInference structure="series" or structure="set" for a more precise estimate.'
        )
    if (coarse := found.share > COARSE_SHARE).any():
        yield (
            f"The score is centred too coarsely for {counted(len(data), 'observation')}: simulation error makes up "
            f"{float(found.share.max()):.0%} of the variance of {found.listed(coarse)}. The intervals are widened to "
            f"match. {advice}"
        )
