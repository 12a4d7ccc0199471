"""The regression, the step and their loop, against least squares and models whose answers are known in closed form."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import rng
from windows import Columns, means_of, problem_of, unit_window

from sbi_scorematch._common import identity, standard_normal
from sbi_scorematch.features.selection import sparse_weights
from sbi_scorematch.fit.basis import Learned
from sbi_scorematch.fit.centre import centre, level_checked
from sbi_scorematch.fit.local_score import match_score
from sbi_scorematch.fit.locate import _contenders
from sbi_scorematch.fit.means import observe, regress
from sbi_scorematch.fit.problem import Misfit
from sbi_scorematch.fit.search import Search, Starts, first_likelihood, simulate_around
from sbi_scorematch.fit.step import MAX_STEP, Step, scoring_step
from sbi_scorematch.fit.window import Window
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.priors.transform import Transform
from sbi_scorematch.simulation.table import PatternTable
from sbi_scorematch.storage.quadratic import Quadratic

SLOPES = torch.tensor([[1.0, 0.0], [0.5, 1.0], [0.0, -2.0]]).double()  # Of three columns with unit noise.


def step_to(target, upper=1e3):
    """Where one step from zero leads, for data whose columns have the means that the parameters `target` give."""
    random = rng()
    window = unit_window(2, upper)
    theta = standard_normal(random, 100_000, 2)
    means = means_of(theta, theta @ SLOPES.T + standard_normal(random, len(theta), 3), window=window)
    x = (SLOPES @ torch.tensor(target).double()).expand(10_000, -1)
    problem = problem_of(x, window.domain)
    observed = observe(means.basis, x, problem.patterns, means.table, len(x))
    return scoring_step(problem, means, observed, spread=0.4)


def test_a_step_solves_a_linear_model():
    step = step_to([0.6, -0.3])
    assert step.window.centre.tolist() == pytest.approx([0.6, -0.3], abs=0.03)
    assert abs(step.misfit.distance) < 0.01
    assert not step.pinned


def test_a_step_stops_at_a_bound_and_solves_for_the_other_parameter():
    step = step_to([0.8, -0.3], upper=0.3)
    # The information is [[1.25, 0.5], [0.5, 5]], so the second parameter makes up a tenth of what the first lacks.
    assert step.window.centre.tolist() == pytest.approx([0.3, -0.25], abs=0.03)
    assert step.pinned


def test_a_step_goes_no_further_than_its_window_has_looked():
    step = step_to([-6.0, 0.0])
    assert float(step.window.centre[0]) == pytest.approx(-MAX_STEP, abs=0.05)
    assert not step.settled


@pytest.mark.parametrize("start", [-25, 10])
def test_centring_finds_the_mle_from_afar_with_a_useless_network(start):
    size = 400
    x = 1 + standard_normal(rng(1), size, 1)
    problem = problem_of(x, budget=300_000)
    seen = simulate_around(problem, [], 500)
    untrained = first_likelihood(problem, seen).focused(seen.theta)
    window = Window.around(problem.patterns, x.mean(0) + start / size**0.5).sized(0.25 * identity(1))

    centring = centre(problem, seen.take(slice(0)), seen, window, Learned(untrained))
    score = match_score(centring.means, gain=1)
    slope = score.slope @ centring.means.window.whitening
    # The simulations' own noise is 0.1 standard errors, and 3% of the slope.
    assert abs(float(centring.step.window.centre - x.mean())) * size**0.5 < 1
    assert float(score.covariance.sqrt() / slope) == pytest.approx(1, abs=0.25)
    assert problem.remaining == 0


def test_an_end_on_a_bound_yields_to_a_root_that_fits_as_well():
    # So it is with a circular mean near its cut, where the far bound is all but the same place.
    problem = problem_of(torch.zeros(500, 1), budget=1000)
    problem = replace(problem, plan=replace(problem.plan, batch=100))
    seen = simulate_around(problem, [], 500)
    found = Search(first_likelihood(problem, seen).focused(seen.theta), seen, [], Starts())
    bound, root = (
        Step(Window.around(problem.patterns, torch.tensor([place]).double()), True, place == -3, Misfit(0.02, 8, 500))
        for place in (-3, 2.9)
    )
    assert [end.pinned for end in _contenders(problem, found, [bound, root])] == [False]


def test_patterns_share_their_slopes_and_keep_their_levels():
    random = rng()
    count = 7
    labels = torch.from_numpy(random.choice(count, 3000, p=random.dirichlet(np.full(count, 10))))
    theta = standard_normal(random, len(labels), 1) + labels[:, None] / count
    x = 30 * labels[:, None] + theta + 0.3 * theta**2 + standard_normal(random, len(labels), 1)
    found = regress(Columns(count), unit_window(1, count=count), PatternTable(theta, x, labels), random, folds=4)

    table = pd.DataFrame({"x": x[:, 0], "theta": theta[:, 0], "label": labels})
    exact = smf.ols("x ~ 0 + C(label) + theta + I(theta**2)", table).fit().params.to_numpy()
    levels = found.offset + found.scale * found.levels(found.quadratic)
    assert levels[:, 0].tolist() == pytest.approx(exact[:count], abs=2e-3)
    slope_amid_the_rows = exact[count] + 2 * exact[count + 1] * float(theta.mean())
    assert float(found.scale * found.quadratic.slopes) == pytest.approx(slope_amid_the_rows, abs=2e-3)


def test_beside_a_bound_a_rising_mean_has_a_rising_slope():
    # A parabola through these rows falls at their edge, and a step on that slope would never leave the bound.
    theta = standard_normal(rng(), 5000, 1).abs()
    found = means_of(theta, (4 * theta - 9).sigmoid())
    assert float(found.quadratic.slopes) > 0


@given(st.integers(1, 4), st.integers(0, 1000))
def test_the_level_and_slope_of_a_quadratic_are_recovered(dim, seed):
    random = rng(seed)
    theta = standard_normal(random, 20_000, dim)
    slope = standard_normal(random, 2, dim)
    fit = means_of(theta, 3 + theta @ slope.T + theta.square().sum(1, keepdim=True))
    assert (fit.offset + fit.scale * fit.quadratic.coefficients[0]).tolist() == pytest.approx([3, 3], abs=1e-3)
    torch.testing.assert_close(fit.scale[:, None] * fit.quadratic.slopes, slope + 2 * theta.mean(0), atol=1e-3, rtol=0)


def test_the_regression_knows_the_error_of_its_level():
    random = rng()
    errors = []
    for _ in range(700):
        theta = standard_normal(random, 100, 2).repeat_interleave(5, 0)
        fit = means_of(theta, 1 + theta[:, :1] * (0.5 + theta[:, 1:]) + standard_normal(random, 500, 1))
        errors.append(
            float(
                ((1 - fit.offset) / fit.scale - fit.quadratic.coefficients[0])
                / (fit.covariance * fit.quadratic.uncertainty[0, 0]).sqrt()
            )
        )
    assert torch.tensor(errors).square().mean() == pytest.approx(1, abs=0.3)  # Its deviation is 0.05.


def test_rows_at_the_centre_overrule_a_polynomial_that_does_not_fit():
    random = rng()
    theta = torch.cat([standard_normal(random, 30_000, 1), torch.zeros(10_000, 1)])
    x = theta + 2 * (3 * theta).cos() + standard_normal(random, len(theta), 1)
    fit = means_of(theta, x)
    assert float(fit.offset + fit.scale * fit.levels(fit.cubic)) < 1.5
    fit = level_checked(problem_of(x), fit)
    assert float(fit.offset + fit.scale * fit.levels(fit.cubic)) == pytest.approx(float(x[30_000:].mean()), abs=0.01)


def test_one_wild_row_of_a_feature_does_not_hide_the_slope_of_the_others():
    random = rng()
    theta = standard_normal(random, 400_000, 1)
    rare = 1e-17 * standard_normal(random, len(theta), 1).expand(-1, 8) * standard_normal(random, 8)
    rare[random.integers(len(theta))] = standard_normal(random, 8)
    fit = means_of(theta, torch.cat([theta + standard_normal(random, len(theta), 1), rare], 1))
    assert float(fit.covariance[0, 0] * fit.scale[0] ** 2) == pytest.approx(1, abs=0.02)


def test_a_strong_cubic_does_not_bias_the_slope_of_the_intervals():
    random = rng()
    theta = standard_normal(random, 400_000, 1)
    fit = means_of(theta, 0.1 * theta + 0.02 * theta**3 + 0.2 * standard_normal(random, len(theta), 1))
    assert float(fit.scale * fit.quadratic.slopes) == pytest.approx(0.16, abs=0.015)
    assert float(fit.scale * fit.cubic.slopes) == pytest.approx(0.1, abs=0.015)


def test_noise_in_the_weights_does_not_pass_for_a_slope():
    random = rng()
    honest = []
    own = []
    for _ in range(120):
        theta = standard_normal(random, 1000, 1)
        score = match_score(means_of(theta, standard_normal(random, 1000, 30), folds=4), gain=10)
        honest.append(float(score.slope))
        own.append(float(score.weights.T @ score.means.quadratic.slopes))
    assert abs(sum(honest)) < 0.25 * sum(own)


@given(st.integers(1, 3), st.integers(0, 1000))
def test_without_noise_the_closed_form_solves_the_normal_equations(dim, seed):
    random = rng(seed)
    factor, slopes = standard_normal(random, 30, 8), standard_normal(random, 8, dim)
    weights = sparse_weights(factor.T @ factor, slopes, torch.full((dim,), 1e-16).double())[0]
    torch.testing.assert_close(weights, torch.linalg.solve(factor.T @ factor, slopes), atol=1e-6, rtol=0)


def test_the_closed_form_leaves_out_features_that_show_only_noise():
    slopes = 0.01 * torch.special.ndtri((torch.arange(40).double()[:, None] + 0.5) / 40)
    slopes[7] += 1
    weights = sparse_weights(identity(40), slopes, torch.tensor([1e-4]).double())[0][:, 0]
    assert weights.nonzero().flatten().tolist() == [7]
    assert weights[7] == pytest.approx(1, abs=0.03)


@given(st.floats(1e-3, 0.999), st.floats(-3, 3))
def test_a_transform_is_the_logit_and_inverts(centre, coordinate):
    ones = torch.ones(1).double()
    transform = Transform.around(centre * ones, Domain(0 * ones, ones, ones / 2, ones / 3), 0 * ones)
    theta = transform.parameters(coordinate * transform.length)
    assert float(theta.logit() - transform.centre.logit()) == pytest.approx(coordinate, abs=1e-8)
    assert float(transform(theta) / transform.length) == pytest.approx(coordinate, abs=1e-8)
    assert float(transform.slopes(theta)) == pytest.approx(float(theta * (1 - theta)) / centre / (1 - centre))


def test_beyond_its_radius_an_old_files_centring_follows_its_tangent():
    parabola = torch.tensor([[0.0], [1.0], [-0.25]]).double()
    mean = Quadratic(torch.zeros(1).double(), identity(1), parabola, identity(3), identity(1), radius=1.0)
    points = torch.tensor([[0.5], [9.0]]).double()
    assert mean(points).flatten().tolist() == pytest.approx([0.4375, 0.75 + 8 * 0.5])
    assert mean.jacobian(points).flatten().tolist() == pytest.approx([0.75, 0.5])
