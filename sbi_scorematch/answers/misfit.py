"""What the features' residual says: whether the model fits the data, and their own slope if it does not."""

from __future__ import annotations

import torch
from torch import Tensor

from sbi_scorematch._common import identity, inverse, normal_draws, quadratic_form, relative_eigh, symmetric, thinned
from sbi_scorematch.answers.terms import multipliers
from sbi_scorematch.features.selection import sparse_weights
from sbi_scorematch.features.whitening import least_squares
from sbi_scorematch.fit.centre import Centring
from sbi_scorematch.fit.copies import Copies
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.quadratic import pairs
from sbi_scorematch.fit.solve import Matched, Solution

__all__ = ["fit_p_value", "observed_jacobian"]

DRAWS, MAX_RESAMPLED = 999, 2000  # Of the null distribution. A mean of more rows is drawn from its normal limit.
RIDGE = 0.05  # Of a feature's variance. What the others nearly determine shows rounding and the window's bend.
SLACK = 0.1  # The share of that ridge that counts as noise, so that a model with nothing left to test passes.
DEPENDENT_ROWS = 20_000
SLOPE_ROWS = 40_000
MAX_DIM = 12  # With more parameters, the curvatures are too noisy to show anything.
TAILS = 5.0  # A feature is large where the score's square is, so their product varies about so much more.
LIMITS = (-2.0, 0.6)  # Of the share by which the data's slope differs from the model's.


def fit_p_value(problem: Problem, centring: Centring, solution: Solution, copies: Copies) -> float | None:
    """The p-value of the features' residual, less what estimation removes. It is None if the data have gaps.

    Values that are missing at random leave a residual under the right model too.
    """
    if problem.patterns.gaps is not None:
        return None
    data, means, equation, rng = solution.data, centring.means, solution.equation, problem.rng
    shares, root = centring.observed.shares, copies.shares.sqrt()[:, None]
    explained = least_squares(root * copies.terms, root * copies.features).double()
    errors = copies.features - copies.terms @ explained
    errors -= copies.shares @ errors
    terms = equation.terms(equation.origin, solution.encoded())
    residual = shares @ means.residuals(centring.observed, means.cubic) - terms.mean(0) @ explained
    covariance = errors.T * copies.shares @ errors
    ridge = RIDGE * means.covariance.diagonal().diag() + 1e-4 * identity(len(residual))
    weight = inverse(covariance + ridge)

    level = float(means.level_variances(means.cubic, shares).sum())
    if data.dependent and len(data) <= DEPENDENT_ROWS:
        own = means.standardised(data.x, problem.patterns.rows) - means.levels(means.quadratic)[problem.patterns.rows]
        own -= terms @ explained
        null = multipliers(data, rng, DRAWS) @ (own - own.mean(0))
    elif data.dependent:
        return None
    elif len(data) > MAX_RESAMPLED:
        null = normal_draws(rng, covariance / len(data), DRAWS)
    else:
        picks = torch.searchsorted(copies.shares.cumsum(0), torch.from_numpy(rng.random((DRAWS, len(data)))))
        picks = picks.clamp(max=len(errors) - 1)
        null = torch.nn.functional.embedding_bag(picks, errors.float().contiguous(), mode="mean").double()
    null += normal_draws(rng, level * covariance + SLACK * (level + 1 / len(data)) * ridge, DRAWS)
    return (1 + int((quadratic_form(null, weight) >= quadratic_form(residual, weight)).sum())) / (1 + DRAWS)


def observed_jacobian(problem: Problem, centring: Centring, matched: Matched, solution: Solution) -> Tensor:
    """The Jacobian `(k, k)` of the score over the data. A frozen score's own is its mean under the model.

    The score's derivative is itself a function of x, and is matched on the features as the score is: its covariance
    with a feature is the curvature of that feature's mean, less its covariance with the score's squares. The
    features' residual then gives its mean over the data.
    """
    means, local, dim, equation = centring.means, matched.local, problem.domain.dim, solution.equation
    fits = problem.excess_misfit(centring.step.misfit, centring.step.features) <= 0
    if (
        fits
        or dim > MAX_DIM
        or equation.anchor.any()
        or len(problem.patterns) > 1
        or equation.network is equation.score
    ):
        return solution.jacobian
    residual, slopes = centring.observed.shares @ means.residuals(centring.observed), means.cubic.slopes
    residual = residual - slopes @ torch.linalg.pinv(local.weights.T @ slopes) @ (residual @ local.weights)
    order = means.window.distance(means.table).argsort()
    errors = means.errors(means.table.take(thinned(order[: len(order) // 3], problem.rows_within(SLOPE_ROWS))))
    calibration = inverse(local.covariance) @ local.slope
    scores, change = errors @ local.weights @ calibration, residual.new_zeros(dim, dim)
    gain = min(problem.selection_gain(centring.step.misfit, centring.step.features), 1.0)
    for term, (i, j) in enumerate(pairs(dim).T.tolist(), 1 + dim):
        squares, factor = scores[:, i] * scores[:, j] - (scores[:, i] * scores[:, j]).mean(), 1 + (i == j)
        target = factor * means.cubic.coefficients[term] - squares @ errors / len(errors)
        noise = factor**2 * means.cubic.uncertainty[term, term] + TAILS * squares.var() / len(errors)
        weights = sparse_weights(means.covariance, target[:, None], noise[None] / gain)[0]
        change[i, j] = change[j, i] = residual @ weights[:, 0]
    factor, shares, axes = relative_eigh(change, symmetric(local.slope.T @ calibration))
    change = factor @ (axes * shares.clamp(*LIMITS)) @ axes.T @ factor.T
    return solution.jacobian + means.window.total(change, problem.patterns.shares)
