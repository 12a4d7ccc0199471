"""What the features' residual says: whether the model fits the data, and their own slope if it does not."""

from __future__ import annotations

from torch import Tensor

from sbi_scorematch._common import inverse, relative_eigh, symmetric, thinned
from sbi_scorematch.features.selection import sparse_weights
from sbi_scorematch.fit.centre import Centring
from sbi_scorematch.fit.copies import Copies
from sbi_scorematch.fit.equation import Solution
from sbi_scorematch.fit.goodness import Departures, departure_test
from sbi_scorematch.fit.problem import Problem
from sbi_scorematch.fit.quadratic import pairs
from sbi_scorematch.fit.solve import Matched

__all__ = ["fit_p_value", "observed_jacobian"]

DEPENDENT_ROWS = 20_000
SLOPE_ROWS = 40_000
MAX_DIM = 12  # With more parameters, the curvatures are too noisy to show anything.
TAILS = 5.0  # A feature is large where the score's square is, so their product varies about so much more.
LIMITS = (-2.0, 0.6)  # Of the share by which the data's slope differs from the model's.


def fit_p_value(problem: Problem, centring: Centring, solution: Solution, copies: Copies, draws: int) -> float | None:
    """That of the test of fit on the last regression's features, which needs no more simulations.

    It is None if the data have gaps, since values that are missing at random leave a residual under the right model.
    """
    data = solution.data
    equation = solution.equation
    means = centring.means
    if problem.patterns.gaps is not None or (data.dependent and len(data) > DEPENDENT_ROWS):
        return None
    scores = equation.terms(equation.origin, solution.encoded())
    shares = centring.observed.shares
    own = problem.patterns.rows
    if data.dependent:
        features = means.standardised(data.x, own) - means.levels(means.cubic)[own]
    else:
        features = (shares @ means.residuals(centring.observed, means.cubic))[None]
        scores = scores.mean(0, keepdim=True)
    noise = float(means.level_variances(means.cubic, shares).sum())
    found = Departures(features, scores, copies.features, copies.terms, copies.shares, noise)
    return departure_test(found, data, draws, problem.rng)[1]


def observed_jacobian(problem: Problem, centring: Centring, matched: Matched, solution: Solution) -> Tensor:
    """The Jacobian `(k, k)` of the score over the data. A frozen score's own is its mean under the model.

    The score's derivative is itself a function of x, and is matched on the features as the score is: its covariance
    with a feature is the curvature of that feature's mean, less its covariance with the score's squares. The
    features' residual then gives its mean over the data.
    """
    means = centring.means
    local = matched.local
    dim = problem.domain.dim
    equation = solution.equation
    is_measurable = len(problem.patterns) == 1 and dim <= MAX_DIM and not equation.anchor.any()
    if centring.step.misfit.excess <= 0 or not is_measurable or equation.network is equation.score:
        return solution.jacobian
    residual = local.unexplained(centring.observed)
    order = means.window.distance(means.table).argsort()
    errors = means.errors(means.table.take(thinned(order[: len(order) // 3], problem.rows_within(SLOPE_ROWS))))
    calibration = inverse(local.covariance) @ local.slope
    scores = errors @ local.weights @ calibration
    change = residual.new_zeros(dim, dim)
    gain = problem.selection_gain(centring.step.misfit)
    for term, (i, j) in enumerate(pairs(dim).T.tolist(), 1 + dim):
        squares = scores[:, i] * scores[:, j]
        squares = squares - squares.mean()
        count = 2 if i == j else 1
        target = count * means.cubic.coefficients[term] - squares @ errors / len(errors)
        noise = count**2 * means.cubic.uncertainty[term, term] + TAILS * squares.var() / len(errors)
        weights = sparse_weights(means.covariance, target[:, None], noise[None] / gain)[0]
        change[i, j] = change[j, i] = residual @ weights[:, 0]
    factor, shares, axes = relative_eigh(change, symmetric(local.slope.T @ calibration))
    change = factor @ (axes * shares.clamp(*LIMITS)) @ axes.T @ factor.T
    return solution.jacobian + means.window.total(change, problem.patterns.shares)
