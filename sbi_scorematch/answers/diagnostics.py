"""What a fit can tell about its own reliability."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from sbi_scorematch.answers.causes import COARSE_SHARE, POOR_SCORE, Findings, all_causes, beyond_the_prior
from sbi_scorematch.answers.record import Record
from sbi_scorematch.fit.equation import propagate
from sbi_scorematch.fit.evidence import Evidence

__all__ = ["Diagnostics", "diagnose"]

TARGET_SHARE = 0.05
GOOD_SCORE = 0.1  # The share of the score's information that is in doubt.
FIT_LEVEL = 0.01


@dataclass(frozen=True)
class Diagnostics:
    """Checks that come with every estimate. Printing them gives their verdicts.

    Attributes:
        mean_residual: The network's mean at the estimate before centring, in its standard deviations, `(d,)`.
            The true score's is zero. Centring removes it.
        curvature_residual: The relative size of `E[s s' + grad s]` for the score at the estimate, before
            calibration. The true score's is zero; a larger one means lost efficiency, not lost validity.
        simulation_share: The share of each variance that a larger budget would remove, `(d,)`.
        recommended_simulations: The budget at which every share would be under 5%.
        converged: Whether the solver found a root, or a maximum on a bound that the data do not clearly reject.
        iterations: The steps that it took.
        root_residual: The estimate's distance from the root, in standard errors.
        warnings: The message of any warning that was raised. A fit names only the first cause for doubt.
        score_doubt: The share of the score's information that is noise, or that its fixed features and its
            network each miss. Intervals stay valid as it grows, but lengthen. None for a file of format 1.
        fit_p_value: Of the test that the model could have made the data, on the fit's own simulations. It is never
            below 0.001. None if the data have gaps, and for files of formats 1 and 5.
        on_bound: The parameters whose estimates lie on a bound of the prior.
        causes: Every cause for doubt, from the most basic on. Later ones may only follow from the first.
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
    fit_p_value: float | None = None
    on_bound: tuple[str, ...] = ()
    causes: tuple[str, ...] = ()

    def lines(self) -> list[str]:
        """The checks in words, without the warnings."""
        share = float(self.simulation_share.max())
        doubt = self.score_doubt
        size = "negligible" if share <= TARGET_SHARE else "noticeable" if share <= COARSE_SHARE else "large"
        # A large one draws a warning, which names a budget if that is the remedy.
        advice = (
            f"; {self.recommended_simulations:,} simulations (resume=True) would bring it under 5%"
            if size == "noticeable"
            else ""
        )
        place = f" on the bound for {', '.join(self.on_bound)}" if self.on_bound and self.converged else ""
        lines = [f"Solver: {'converged' if self.converged else 'NOT converged'}{place}."]
        if self.fit_p_value is not None:
            verdict = "no misfit found" if self.fit_p_value > FIT_LEVEL else "does NOT fit the data"
            lines.append(f"Model: {verdict} (p = {self.fit_p_value:.2g}).")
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


def diagnose(record: Record, evidence: Evidence) -> Diagnostics:
    """Judge the fit behind `record`."""
    solution = record.solution
    coordinates = record.coordinates
    roots = solution.roots
    simulation = propagate(solution.jacobian, solution.equation.simulation_variance(solution.theta))
    share = (simulation.diagonal() / record.covariance.diagonal()).nan_to_num(1.0).clamp(0, 0.9999)
    recommended = _recommended(record.num_simulations, share, evidence)
    causes = all_causes(Findings(record, evidence, share, recommended))
    on_bound = roots.pinned[0].clone()
    on_bound[coordinates.spreads] |= record.theta[coordinates.spreads] <= 0
    on_bound[coordinates.perfect_correlations(record.theta)] = True
    return Diagnostics(
        mean_residual=evidence.mean_residual,
        curvature_residual=evidence.curvature_residual,
        simulation_share=share,
        recommended_simulations=recommended,
        converged=bool(roots.settled[0] and not beyond_the_prior(record).any()),
        iterations=int(roots.iterations[0]),
        root_residual=float(roots.residual[0]),
        warnings=causes[:1],
        score_doubt=evidence.score_doubt,
        fit_p_value=evidence.fit_p_value,
        on_bound=tuple(name for name, own in zip(coordinates.names, on_bound, strict=True) if own),
        causes=causes,
    )


def _recommended(budget: int, share: Tensor, evidence: Evidence) -> int:
    """The budget, to two digits, that would bring each `share` under the target and mend a poor score."""
    growth = 1.0
    if share.max() > TARGET_SHARE:
        # Simulation variance falls in proportion to the budget. The margin allows for the share's own noise, which
        # is large under a wrong model.
        margin = 3 if evidence.misfit > 0 else 1.25
        growth = margin * float((share / (1 - share)).max()) * (1 / TARGET_SHARE - 1)
    poor = evidence.score_doubt > POOR_SCORE and not (evidence.unidentified | evidence.unseen).any()
    needed = budget * max(growth, 5 if poor or evidence.unresolved.any() else 1)
    unit = 10 ** max(int(math.log10(needed + 1)) - 1, 0)
    return math.ceil(needed / unit) * unit if needed > budget else budget
