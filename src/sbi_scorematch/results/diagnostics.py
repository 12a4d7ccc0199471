"""What a fit can tell about its own reliability, and the warnings that follow from it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from sbi_scorematch._common import inverse, quadratic_form, symmetric
from sbi_scorematch.estimation.covariance import propagate
from sbi_scorematch.estimation.solution import Solution

__all__ = ["Diagnostics", "diagnose"]

TARGET_SHARE = 0.05
COARSE_SHARE = 1 / 3
COLLAPSED = 0.1  # A sandwich variance below this share of the model's own.
RIVAL_ERRORS = 4.0
OUTLYING_LEVEL = 1e-4
FAR_RANGES = 1.0  # One observation this many ranges beyond all simulations is enough to warn.
POOR_CURVATURE = 1.0
GROSS_MISFIT = 1.0  # Some feature is off by a whole deviation of one observation; less is for the test of fit.


@dataclass(frozen=True)
class Diagnostics:
    """Checks that come with every estimate.

    Attributes:
        mean_residual: The learned score's mean at the estimate before centring, on fresh or held-out
            simulations, in its standard deviations, `(d,)`. The true score's is zero. Centring removes it.
        curvature_residual: The relative size of `E[s s' + grad s]` on the same simulations, before
            calibration. The true score's is zero; a larger one means lost efficiency, not lost validity.
        simulation_share: The share of each sandwich variance that is simulation error, `(d,)`.
        recommended_simulations: The budget at which every share would be under 5%.
        converged: Whether the solver found a root.
        iterations: The steps that it took.
        root_residual: The estimate's distance from the root, in standard errors.
        warnings: The messages of the warnings that were raised.
    """

    mean_residual: Tensor
    curvature_residual: float
    simulation_share: Tensor
    recommended_simulations: int
    converged: bool
    iterations: int
    root_residual: float
    warnings: tuple[str, ...]

    def lines(self) -> list[str]:
        """The checks in words, without the warnings."""
        share = float(self.simulation_share.max())
        advice = f"; {self.recommended_simulations:,} simulations would bring it under 5%" * (share > TARGET_SHARE)
        return [
            f"Solver: {'converged' if self.converged else 'NOT converged'} after {self.iterations} "
            f"iteration{'s' * (self.iterations != 1)}.",
            f"Structure residuals: mean zero {float(self.mean_residual.abs().max()):.3f}, "
            f"curvature {self.curvature_residual:.2f}.",
            f"Simulation error: up to {share:.1%} of a variance{advice}.",
        ]

    def __str__(self) -> str:
        return "\n".join([*self.lines(), *(f"Warning: {message}" for message in self.warnings)])


def diagnose(solution: Solution, sandwich: Tensor, names: Sequence[str], num_simulations: int) -> Diagnostics:
    """Examine `solution`, whose sandwich covariance is `sandwich`."""
    equation, roots = solution.equation, solution.roots
    simulation = propagate(solution.jacobian, equation.simulation_variance(solution.theta))
    share = (simulation.diagonal() / sandwich.diagonal()).nan_to_num(1.0).clamp(0, 1 - 1e-6)
    # Simulation variance falls in proportion to the budget. The margin allows for the share's own noise.
    needed = 1.25 * num_simulations * float((share / (1 - share)).max()) * (1 / TARGET_SHARE - 1)
    unit = 10 ** max(int(math.log10(needed + 1)) - 1, 0)
    recommended = math.ceil(needed / unit) * unit if share.max() > TARGET_SHARE else num_simulations

    messages = [*_about_the_root(solution, sandwich, names), *_about_the_data(solution)]
    collapsed = sandwich.diagonal() < COLLAPSED * inverse(equation.information).diagonal() / len(solution.data)
    if collapsed.any():
        messages.append(
            f"The data's scores vary far less than the model's, so the sandwich and bootstrap intervals of "
            f'{_listed(names, collapsed)} may be much too narrow. Use confidence_intervals(method="score").'
        )
    elif (share > COARSE_SHARE).any():
        messages.append(
            f"The score is centred too coarsely for {len(solution.data):,} observations: simulation error makes "
            f"up {float(share.max()):.0%} of the variance of {_listed(names, share > COARSE_SHARE)}. The intervals "
            f"are widened to match. Use about {recommended:,} simulations, or far fewer in another round "
            "drawn from result.proposal()."
        )
    return Diagnostics(
        equation.mean_residual,
        equation.curvature_residual,
        share,
        recommended,
        bool(roots.converged[0]),
        int(roots.iterations[0]),
        float(roots.residual[0]),
        tuple(messages),
    )


def _about_the_root(solution: Solution, sandwich: Tensor, names: Sequence[str]) -> Iterator[str]:
    equation, roots, theta = solution.equation, solution.roots, solution.theta
    errors, reach = sandwich.diagonal().sqrt(), equation.domain.reach(theta)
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
            "estimate. Use more simulations, and check the model with goodness_of_fit()."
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
    flat = ~(errors < reach) & ((errors > 2 * reach) | (equation.domain.upper - equation.domain.lower).isfinite())
    if equation.anchor.any():
        loading = equation.anchor.diagonal() * reach**2
        flat |= loading > 0.02 * loading.max()
    if flat.any():
        yield (
            f"A direction involving {_listed(names, flat)} is not identified: the data, or so few simulations, "
            "say almost nothing about it, and those intervals span the prior. Fix a parameter or reparameterise "
            "the model; if it should be identified, use more simulations or a wider prior."
        )
    for rival in solution.rivals:
        apart = (rival - theta).abs() > RIVAL_ERRORS * errors
        if apart.any() and quadratic_form(rival - theta, inverse(sandwich)) > RIVAL_ERRORS**2:
            place = ", ".join(
                f"{name} = {value:.3g}" for name, value, far in zip(names, rival, apart, strict=True) if far
            )
            yield (
                f"A second, distant root fits the data as well, near {place}. The intervals describe only the "
                "root reported. Narrow the prior to the region that you mean, or remove the model's symmetry."
            )
            break
    if solution.untrained:
        offsets = (theta - equation.network.whitener.centre).abs() / equation.network.whitener.factor.norm(dim=1)
        furthest = _listed(names, offsets > 0.7 * offsets.max())
        yield (
            f"The root lies outside the region that was trained on, in {furthest}, "
            "so the score is extrapolated there. Run another round from result.proposal(), or raise num_rounds."
        )
    elif equation.curvature_residual > POOR_CURVATURE and not flat.any():
        yield (
            f"The learned score of {', '.join(names)} breaks the information identity (residual "
            f"{equation.curvature_residual:.1f}), so the estimate may be far from the maximum-likelihood one. "
            "Use more simulations or another round."
        )


def _about_the_data(solution: Solution) -> Iterator[str]:
    count, size = len(solution.outlying), len(solution.data)
    # Under the model, a column's value is a new extreme with probability 2 / rows; 3 allows for their scatter.
    expected = 3 * 2 * solution.data[0].numel() * size / solution.num_compared
    many = count == size or stats.nbinom.sf(count - 1, 2, 2 / (2 + expected)) < OUTLYING_LEVEL
    if count and (many or (expected < 0.1 and solution.outlying.max() > FAR_RANGES)):
        yield (
            f"{count:,} of the {size:,} observations lie outside all that was simulated, so the score is "
            "extrapolated to them. Check the data's units and outliers, widen the prior, and test the model "
            "with goodness_of_fit()."
        )
    elif solution.misfit > GROSS_MISFIT and not solution.roots.pinned.any():
        yield (
            "Simulations at the estimate look nothing like the data, so either the model is wrong or the root "
            "is. Look at plot_qq() and goodness_of_fit(); if the model is right, narrow the prior or use more "
            "simulations."
        )


def _listed(names: Sequence[str], chosen: Tensor) -> str:
    return ", ".join(itertools.compress(names, chosen.tolist()))
