"""Safeguarded root finding for a batch of estimating equations, inside a box."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_scorematch._common import inverse, symmetric
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.score_network.network import Moments

__all__ = ["SOLVERS", "Roots", "find_roots"]

SOLVERS = ("newton", "quasi_newton", "gradient")
TRUST_RADIUS = 1.0  # The longest step, in standard deviations of one observation's estimate.
MAX_STRIDE = 16.0  # How far Fisher scoring may lengthen its steps while it keeps going uphill.


@dataclass(frozen=True)
class Roots:
    """Where a batch of B searches ended.

    Attributes:
        theta: The last iterates, `(B, d)`.
        residual: Their distances from a root in standard errors, ignoring pinned parameters, `(B,)`.
        settled: Whether the residual met the tolerance, `(B,)`.
        pinned: The parameters that the score presses against a bound, `(B, d)`.
        iterations: The steps that each search tried, `(B,)`.
        iterates: All iterates, the start included, `(T, B, d)`.
    """

    theta: Tensor
    residual: Tensor
    settled: Tensor
    pinned: Tensor
    iterations: Tensor
    iterates: Tensor

    @property
    def converged(self) -> Tensor:
        """Whether each search found a true root, `(B,)`."""
        return self.settled & ~self.pinned.any(1)


def find_roots(
    evaluate: Callable[[Tensor, Tensor, bool], Moments],
    start: Tensor,
    information: Tensor,
    domain: Domain,
    num_observations: int,
    *,
    solver: str = "newton",
    jacobian: Tensor | None = None,
    fixed: Tensor | None = None,
    tolerance: float = 1e-3,
    max_iterations: int | None = None,
) -> Roots:
    """Solve `mean score = 0` from each row of `start`, uphill.

    Newton's method uses the Jacobian at each iterate, and the quasi-Newton method Broyden's updates of the
    first. Where that Jacobian is not negative definite, both take a Fisher scoring step. Gradient ascent
    uses the largest fixed step that cannot overshoot. A step is halved until it either lowers the residual
    or still points uphill where it lands.

    Args:
        evaluate: Maps parameters `(b, d)`, the numbers `(b,)` of their equations, and whether Jacobians are
            wanted, to the equations' moments.
        start: `(B, d)`.
        information: One observation's information, `(d, d)` or `(B, d, d)`, positive definite.
        domain: The box.
        num_observations: Sets the size of a standard error.
        solver: One of `SOLVERS`.
        jacobian: The quasi-Newton method's first Jacobian, if it is known.
        fixed: Parameters `(d,)` that keep their starting values; their equations are ignored.
        tolerance: In standard errors.
        max_iterations: By default 60, and 2,000 for gradient ascent.
    """
    theta = domain.clamp(start).clone()
    count, dim = theta.shape
    information = information.expand(count, dim, dim)
    metric = information + torch.diag_embed(domain.reach(theta) ** -2)
    movable = torch.ones_like(theta[0], dtype=torch.bool) if fixed is None else ~fixed

    def measure(points: Tensor, mean: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        pinned = _blocked(points, mean, domain) & movable
        scoring = _solve_free(information[rows], mean, movable & ~pinned)
        return (num_observations * (scoring * mean).sum(1)).clamp(min=0).sqrt(), pinned

    rows = torch.arange(count, device="cpu")
    first = evaluate(theta, rows, solver == "newton" or (solver == "quasi_newton" and jacobian is None))
    mean = first.mean
    known = first.jacobian if first.jacobian is not None else jacobian
    curvature = (information if known is None else -known).expand(count, dim, dim).clone()
    residual, pinned = measure(theta, mean, rows)
    stride = torch.ones_like(residual)
    iterations = torch.zeros_like(rows)
    iterates = [theta.clone()]

    for _ in range(max_iterations or (2000 if solver == "gradient" else 60)):
        rows = ((residual >= tolerance) & (stride > 1e-6)).nonzero()[:, 0]
        if len(rows) == 0:
            break
        here = theta[rows]
        free = movable & ~pinned[rows]
        if solver == "gradient":
            step = mean[rows] * free / torch.linalg.eigvalsh(information[rows])[:, -1:]
            limit = torch.ones_like(stride[rows])
        else:
            concave = torch.linalg.cholesky_ex(symmetric(_restricted(curvature[rows], free))).info == 0
            matrix = torch.where(concave[:, None, None], curvature[rows], information[rows])
            step = _solve_free(matrix, mean[rows], free)
            while (blocked := _blocked(here, step, domain)).any():
                free = free & ~blocked
                step = _solve_free(matrix, mean[rows], free)
            limit = torch.where(concave, 1.0, MAX_STRIDE).to(stride)
        length = (step * (metric[rows] @ step[..., None])[..., 0]).sum(1).sqrt()
        used = stride[rows].minimum(limit).minimum(TRUST_RADIUS / length)
        trial = _advance(here, used[:, None] * step, domain)

        new = evaluate(trial, rows, solver == "newton")
        new_residual, new_pinned = measure(trial, new.mean, rows)
        better = (new_residual < residual[rows]) | ((new.mean * (trial - here)).sum(1) > 0)
        better &= new_residual.isfinite()
        if solver == "quasi_newton":
            curvature[rows] = _broyden(curvature[rows], trial - here, mean[rows] - new.mean, metric[rows])
        elif solver == "newton":
            curvature[rows[better]] = -new.jacobian[better]
        stride[rows] = torch.where(better, (2 * used).maximum(stride[rows].minimum(limit)), used / 2)
        iterations[rows] += 1
        moved = rows[better]
        theta[moved] = trial[better]
        mean[moved] = new.mean[better]
        residual[moved] = new_residual[better]
        pinned[moved] = new_pinned[better]
        iterates.append(theta.clone())
    return Roots(theta, residual, residual < tolerance, pinned, iterations, torch.stack(iterates))


def _blocked(theta: Tensor, direction: Tensor, domain: Domain) -> Tensor:
    return ((theta <= domain.lower) & (direction < 0)) | ((theta >= domain.upper) & (direction > 0))


def _restricted(matrix: Tensor, free: Tensor) -> Tensor:
    """Replace the rows and columns of parameters that are not free by the identity's."""
    return torch.where(free[:, :, None] & free[:, None, :], matrix, torch.diag_embed((~free).to(matrix)))


def _solve_free(matrix: Tensor, vector: Tensor, free: Tensor) -> Tensor:
    return (inverse(_restricted(matrix, free)) @ (vector * free)[..., None])[..., 0] * free


def _advance(theta: Tensor, step: Tensor, domain: Domain) -> Tensor:
    """Take `step`, or the part of it that ends exactly on the first bound in its way."""
    bound = torch.where(step > 0, domain.upper, domain.lower)
    room = torch.where(step != 0, (bound - theta) / step, torch.inf)
    share = room.amin(1, keepdim=True).clamp(max=1)
    return torch.where(room <= share, bound, domain.clamp(theta + share * step))


def _broyden(curvature: Tensor, step: Tensor, drop: Tensor, metric: Tensor) -> Tensor:
    """The least change, in `metric`, after which `curvature @ step` equals the score's `drop`."""
    dual = metric @ step[..., None]
    change = (drop[..., None] - curvature @ step[..., None]) * dual.mT / (step[:, None] @ dual)
    return curvature + change.nan_to_num(0, 0, 0)
