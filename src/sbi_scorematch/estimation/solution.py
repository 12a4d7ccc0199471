"""What an estimation leaves behind, for the result object to present."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch.estimation.equation import Equation
from sbi_scorematch.estimation.reference import Reference
from sbi_scorematch.estimation.roots import Roots
from sbi_scorematch.score.training import History

__all__ = ["Solution", "conclude"]


@dataclass(frozen=True)
class Solution:
    """An equation solved for one data set.

    Attributes:
        equation: The equation.
        data: The observations, `(n, ...)`.
        roots: The solver's record, a batch of one.
        covariance: Of the observations' terms at the root, `(d, d)`.
        jacobian: Their mean Jacobian there, `(d, d)`.
        rivals: Other roots that fit the data as well.
        misfit: How far the fitted model is from the data beyond chance, in variances of one observation.
        untrained: Whether the root lies outside the region that was trained on.
        outlying: By how many ranges of the simulations each observation lies beyond them, where it does.
        num_compared: The number of simulations behind that range.
        histories: The training curves of each round.
        round_estimates: The estimate after each round, before centring.
    """

    equation: Equation
    data: Tensor
    roots: Roots
    covariance: Tensor
    jacobian: Tensor
    rivals: list[Tensor]
    misfit: float
    untrained: bool
    outlying: Tensor
    num_compared: int
    histories: list[History]
    round_estimates: list[Tensor]

    @property
    def theta(self) -> Tensor:
        """The root, `(d,)`."""
        return self.roots.theta[0]

    def encoded(self) -> Tensor:
        """The observations as the network's body reads them."""
        return self.equation.network.encode(self.data)


def conclude(
    equation: Equation,
    data: Tensor,
    encoded: Tensor,
    start: Tensor,
    solver: str,
    rivals: list[Tensor],
    misfit: float,
    rounds: list[tuple[Reference, Tensor]],
) -> Solution:
    """Solve `equation` from `start`; `rounds` pairs each round's outcome with its estimate."""
    roots = equation.solve(encoded[None], start[None], solver=solver)
    moments = equation.moments(roots.theta, encoded[None], derivatives=True)
    last, columns = rounds[-1][0], data.flatten(1)
    least, most = last.span.least, last.span.most
    outside = host(columns[((columns < least) | (columns > most)).any(1)])
    # Data and simulations may differ in precision, which must not put a constant column out of range.
    rounding = 1e-6 * least.abs().maximum(most.abs())
    beyond = (((least - outside).maximum(outside - most) - rounding) / (most - least + rounding + 1e-300)).amax(1)
    return Solution(
        equation,
        data,
        roots,
        moments.covariance[0],
        moments.jacobian[0],
        rivals,
        misfit,
        bool(last.excess(roots.theta[0]) > 0),
        beyond[beyond > 0],
        last.span.rows,
        [reference.history for reference, _ in rounds],
        [estimate for _, estimate in rounds],
    )
