"""What a fit can tell about its own reliability, and the warnings that follow from it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from sbi_scorematch._common import counted, inverse, quadratic_form, symmetric
from sbi_scorematch.fitting.evidence import Evidence
from sbi_scorematch.fitting.solve import Solution
from sbi_scorematch.results.data_checks import about_the_description
from sbi_scorematch.uncertainty.covariance import propagate
from sbi_scorematch.uncertainty.terms import Terms

__all__ = ["Diagnostics", "diagnose"]

TARGET_SHARE = 0.05
COARSE_SHARE = 1 / 3
COLLAPSED = 0.1  # A sandwich variance below this share of the model's own.
DISTANT_ERRORS = 4.0
OUTLYING_LEVEL = 1e-4
FAR_RANGES = 1.0  # One observation this many ranges beyond all simulations is enough to warn.
GOOD_SCORE, POOR_SCORE = 0.1, 0.3  # Shares of the score's information that are in doubt.
GROSS_MISFIT = 1.0  # Some feature is off by a whole deviation of one observation; less is for the test of fit.
FIRST_THINGS = "Attend to the warnings above before you raise the budget."


@dataclass(frozen=True)
class Diagnostics:
    """Checks that come with every estimate. Printing them gives their verdicts.

    Attributes:
        mean_residual: The network's mean at the estimate before centring, in its standard deviations, `(d,)`.
            The true score's is zero. Centring removes it.
        curvature_residual: The relative size of `E[s s' + grad s]` for the score at the estimate, before
            calibration. The true score's is zero; a larger one means lost efficiency, not lost validity.
        simulation_share: The share of each sandwich variance that a larger budget would remove, `(d,)`.
        recommended_simulations: The budget at which every share would be under 5%.
        converged: Whether the solver found a root.
        iterations: The steps that it took.
        root_residual: The estimate's distance from the root, in standard errors.
        warnings: The messages of the warnings that were raised.
        score_doubt: The share of the score's information that is noise, or that its fixed features and its
            network each miss. Intervals stay valid as it grows, but lengthen. None for a file of format 1.
    """

    mean_residual: Tensor
    curvature_residual: float
    simulation_share: Tensor
    recommended_simulations: int
    converged: bool
    iterations: int
    root_residual: float
    warnings: tuple[str, ...]
    score_doubt: float | None = None

    def lines(self) -> list[str]:
        """The checks in words, without the warnings."""
        share, doubt = float(self.simulation_share.max()), self.score_doubt
        size = "negligible" if share <= TARGET_SHARE else "noticeable" if share <= COARSE_SHARE else "large"
        advice = f"; {self.recommended_simulations:,} simulations (resume=True) would bring it under 5%" * (
            size == "noticeable"  # A large one draws a warning, which names a budget if that is the remedy.
        )
        lines = [f"Solver: {'converged' if self.converged else 'NOT converged'}."]
        if doubt is not None:
            verdict = "good" if doubt <= GOOD_SCORE else "fair" if doubt <= POOR_SCORE else "POOR"
            lines.append(f"Learned score: {verdict} ({doubt:.0%} of its information is in doubt).")
        shown = max(share, 0.001)  # "Up to 0.0%" would be untrue.
        return [
            *lines,
            f"Simulation error: {size} (up to {shown:.1%} of a variance, counted in the intervals){advice}.",
        ]

    def __str__(self) -> str:
        return "\n".join([*self.lines(), *(f"Warning: {message}" for message in self.warnings)])


def diagnose(
    solution: Solution, evidence: Evidence, terms: Terms, sandwich: Tensor, names: Sequence[str], num_simulations: int
) -> Diagnostics:
    """Judge `solution`, whose sandwich covariance is `sandwich`."""
    equation, roots = solution.equation, solution.roots
    simulation = propagate(solution.jacobian, equation.simulation_variance(solution.theta))
    share = (simulation.diagonal() / sandwich.diagonal()).nan_to_num(1.0).clamp(0, 1 - 1e-6)
    # Simulation variance falls in proportion to the budget. The margin allows for the share's own noise, which
    # is large under a wrong model.
    margin = 3 if evidence.misfit > 0 else 1.25
    growth = margin * float((share / (1 - share)).max()) * (1 / TARGET_SHARE - 1) if share.max() > TARGET_SHARE else 1
    doubt = max(evidence.score_noise, evidence.score_gap)
    poor = doubt > POOR_SCORE and not evidence.unidentified.any()
    needed = num_simulations * max(growth, 5 if poor or evidence.unresolved.any() else 1)
    unit = 10 ** max(int(math.log10(needed + 1)) - 1, 0)
    recommended = math.ceil(needed / unit) * unit if needed > num_simulations else num_simulations
    advice = (
        f"Use about {recommended:,} simulations, keeping these with fit(..., resume=True); or fewer in another round "
        "drawn from result.proposal()."
    )
    messages = list(_about_the_data(solution, evidence))
    wrong_setup = bool(messages or roots.pinned.any())
    advice = FIRST_THINGS if wrong_setup else advice

    if evidence.unstructured:
        messages.append(
            f"Each row's {solution.data.x.shape[1]} values look like steps of a series, or trials of a set. If they "
            'are, give StructuredScoreInference structure="series" or structure="set" for a more precise estimate.'
        )
    messages += _about_the_root(solution, evidence, sandwich, names, wrong_setup)
    messages += about_the_description(solution, terms, sandwich, list(names))
    if evidence.unresolved.any():
        messages.append(
            f"There are too few simulations to show clearly how {_listed(names, evidence.unresolved)} act on the "
            f"data. Those intervals are uncertain, and span the prior where no effect shows at all. The others hold "
            f"only if those estimates are about right. {advice}"
        )
    if poor:
        ending = "" if evidence.unresolved.any() else f" {advice}"  # The warning above has given it.
        messages.append(
            f"The learned score is poor: {doubt:.0%} of its information is in doubt. The intervals allow for that, "
            f"but the estimate may be far from the maximum-likelihood one.{ending}"
        )
    collapsed = sandwich.diagonal() < COLLAPSED * inverse(equation.information).diagonal() / len(solution.data)
    if collapsed.any():
        messages.append(
            f"The data's scores vary far less than the model's, so the sandwich and bootstrap intervals of "
            f'{_listed(names, collapsed)} may be much too narrow. Use confidence_intervals(method="score").'
        )
    elif (share > COARSE_SHARE).any():
        messages.append(
            f"The score is centred too coarsely for {counted(len(solution.data), 'observation')}: simulation error "
            f"makes up {float(share.max()):.0%} of the variance of {_listed(names, share > COARSE_SHARE)}. The "
            f"intervals are widened to match. {advice}"
        )
    return Diagnostics(
        evidence.mean_residual,
        evidence.curvature_residual,
        share,
        recommended,
        bool(roots.converged[0]),
        int(roots.iterations[0]),
        float(roots.residual[0]),
        tuple(messages),
        doubt,
    )


def _about_the_root(
    solution: Solution, evidence: Evidence, sandwich: Tensor, names: Sequence[str], wrong_setup: bool
) -> Iterator[str]:
    equation, roots, theta = solution.equation, solution.roots, solution.theta
    if roots.pinned.any():
        yield (
            f"The root lies on or beyond the prior's boundary in {_listed(names, roots.pinned[0])}. The estimate "
            "stops there and the usual intervals do not hold. Widen the prior; if the bound is part of the "
            'model, use confidence_intervals(method="score").'
        )
    if not roots.settled[0]:
        yield (
            f"The solver did not converge: after {int(roots.iterations[0])} iterations it is "
            f"{float(roots.residual[0]):.2g} standard errors from a root in {', '.join(names)}. Do not trust the "
            "estimate. Use more simulations with resume=True, and check the model with goodness_of_fit()."
        )
    elif (
        roots.converged[0]
        and not equation.anchor.any()
        and torch.linalg.cholesky_ex(-symmetric(solution.jacobian)).info != 0
    ):
        yield (
            f"The root in {', '.join(names)} is not a clear maximum: the data's curvature is not negative "
            'definite there. Prefer confidence_intervals(method="score"), and check goodness_of_fit().'
        )
    if evidence.unidentified.any():
        yield (
            f"A direction involving {_listed(names, evidence.unidentified)} is not identified: it changes the model "
            f"too little for {counted(len(solution.data), 'observation')} to narrow it within the prior, however many "
            "simulations are made. Fix a parameter, or reparameterise the model."
        )
    for other in evidence.other_roots:
        apart = (other - theta).abs() > DISTANT_ERRORS * sandwich.diagonal().sqrt()
        if apart.any() and quadratic_form(other - theta, inverse(sandwich)) > DISTANT_ERRORS**2:
            place = ", ".join(
                f"{name} = {value:.3g}" for name, value, far in zip(names, other, apart, strict=True) if far
            )
            yield (
                f"A second, distant root fits the data as well, near {place}. The intervals describe only the "
                "root reported. Narrow the prior to the region that you mean, or remove the model's symmetry."
            )
            break
    if evidence.extrapolated.any():
        advice = "Run another round from result.proposal(), or raise the budget with resume=True."
        yield (
            f"The root lies outside the region that was trained on, in {_listed(names, evidence.extrapolated)}, "
            f"so the score is extrapolated there. {FIRST_THINGS if wrong_setup else advice}"
        )
    if evidence.moving_edges:
        yield (
            f"The support of the data depends on the parameters, in column {evidence.moving_edges[0]}. The "
            "maximum-likelihood estimate then rests on the most extreme observations. This estimate is less precise, "
            'and may leave some of them outside its support. Prefer confidence_intervals(method="score").'
        )


def _about_the_data(solution: Solution, evidence: Evidence) -> Iterator[str]:
    count, size = len(evidence.outlying), len(solution.data)
    # Under the model, a column's value is a new extreme with probability 2 / rows; 3 allows for their scatter.
    expected = 3 * 2 * solution.data.x[0].numel() * size / evidence.num_compared
    many = (count == size and expected < 0.3 * size) or stats.nbinom.sf(
        count - 1, 2, 2 / (2 + expected)
    ) < OUTLYING_LEVEL
    if count and (many or (expected < 0.1 and evidence.outlying.max() > FAR_RANGES)):
        yield (
            f"{count:,} of the {size:,} observations lie outside all that was simulated, so the score is "
            "extrapolated to them. Check the data's units and outliers, widen the prior, and test the model "
            "with goodness_of_fit()."
        )
    elif evidence.misfit > GROSS_MISFIT * (solution.data.x.shape[1] if solution.data.structure else 1):
        yield (
            "Simulations at the estimate look nothing like the data, so either the model is wrong or the root "
            "is. Check the data's units and the prior's ranges, and look at plot_qq() and goodness_of_fit(). If all "
            "is right, use more simulations."
        )


def _listed(names: Sequence[str], chosen: Tensor) -> str:
    return ", ".join(itertools.compress(names, chosen.tolist()))
