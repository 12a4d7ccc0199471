"""Turn the last measurement of a regression into a solved equation, and examine it."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from sbi_scorematch._common import HOST, cholesky, identity, inverse, quadratic_form, relative_eigh, symmetric
from sbi_scorematch.fitting.equation import calibrate
from sbi_scorematch.fitting.evidence import Evidence, identification, outlying
from sbi_scorematch.fitting.problem import Problem
from sbi_scorematch.fitting.quadratic import Quadratic
from sbi_scorematch.fitting.rowwise.scoring import Measurement
from sbi_scorematch.fitting.solve import Solution, find_root, flat_directions
from sbi_scorematch.score.cellwise import RegressionScore

__all__ = ["finish"]

# The equation is linear, so it holds only for a last step within so many standard errors or so many deviations of
# one observation's estimate.
MAX_ERRORS, MAX_DEVIATIONS = 2.5, 0.1
MAX_SWELLING = 1.5  # A window's blur alone can raise a score's variance by this factor, without raising its slope.
BLIND_SWELLING = 3.0  # A window that raises it by more shows its fringes, and not the slope at its centre.
SCANT = 0.5  # On a less ample budget, steps can stall where the model is flat, and the misfit need not show it.


def finish(
    problem: Problem, measured: Measurement, solver: str, compared: Tensor, other_roots: list[Tensor]
) -> tuple[Solution, Evidence]:
    """Solve the equation. The simulations `compared` `(N, ...)` should span the data."""
    frame, data, size = measured.frame, problem.data, len(problem.data)
    design, shares, dim = frame.design, frame.design.counts * measured.known / size, len(frame.coefficients)
    slope = frame.total(_deflation(measured, shares) @ measured.slopes, shares)
    covariance = symmetric(frame.total(measured.covariances, shares))
    whole = frame.total(measured.shape.information, design.counts / size)
    covariance += 1e-9 * whole
    leverage = frame.total(measured.shape.leverage.expand_as(measured.slopes), design.counts / size)
    scale = inverse(cholesky(leverage)).T
    _, statistics, axes = torch.linalg.svd(inverse(cholesky(covariance)) @ slope @ scale)
    resolution = statistics, scale @ axes.T

    noise = symmetric(measured.noise) / size**2
    uncertainty = torch.block_diag(identity(1), leverage * dim / (inverse(covariance) * noise).sum())
    coefficients = torch.cat([torch.zeros(1, dim, **HOST), slope.T])
    mean = Quadratic(frame.coefficients, identity(dim), coefficients, uncertainty, noise)
    factors = frame.factors * measured.known[:, None]
    score = RegressionScore(measured.shape.score, measured.extended_levels, factors, design.mapping, design.patterns)
    equation = calibrate(score, mean, covariance, -slope, flat_directions(problem, *resolution), problem.domain, size)
    solution = find_root(replace(equation, shape_variance=measured.shape.variance / size**2), data, solver)

    step = solution.theta - frame.coefficients
    offsets = step.abs() / inverse(equation.information).diagonal().sqrt()
    far = quadratic_form(step, equation.information) > max(MAX_ERRORS**2 * dim / size, MAX_DEVIATIONS**2)
    whiten = inverse(cholesky(covariance))
    stalled = measured.shape.misfit > 0 or problem.ampleness < SCANT
    unidentified, unresolved = identification(problem, solution.theta, *resolution, stalled=stalled)
    blurred = inverse(covariance).diagonal() > BLIND_SWELLING * inverse(whole).diagonal()
    return solution, Evidence(
        unidentified,
        unresolved | (blurred & ~unidentified),
        extrapolated=(offsets > 0.7 * offsets.max()) & far,
        other_roots=other_roots,
        mean_residual=torch.zeros(dim, **HOST),
        curvature_residual=float((whiten @ (covariance - slope) @ whiten.T).norm()) / dim**0.5,
        score_noise=measured.shape.noise,
        score_gap=0.0,
        misfit=measured.shape.misfit,
        outlying=outlying(data.x, compared),
        num_compared=len(compared),
        moving_edges=[],
    )


def _deflation(measured: Measurement, shares: Tensor) -> Tensor:
    """The factor `(d, d)` on the left of the slopes that takes out what they owe to the windows' fringes.

    A score that rests on rare values, as at the edge of a skewed density, meets many more of them off the centre.
    Its slope and its variance over a window then swell alike, and the variance at the centre shows by how much.
    """
    parts = measured.covariances, measured.shape.information, measured.slopes
    central, whole, slope = (symmetric(torch.tensordot(shares, part, 1)) for part in parts)
    factor, swellings, axes = relative_eigh(whole, central + 1e-9 * whole)
    whiten = inverse(factor)
    swellings = swellings.minimum(quadratic_form(axes.T @ whiten, slope))
    return factor @ axes / (swellings / MAX_SWELLING).clamp(min=1) @ axes.T @ whiten
