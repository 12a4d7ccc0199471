"""Kinds of model on which a fit can go wrong, each against its exact MLE."""

import functools
import re
import warnings

import numpy as np
import pytest
import torch
from models import NORMAL, box, fit, inference_for, normal_mle
from scipy import stats
from torch.distributions import StudentT

from sbi_scorematch import ScoreMatchWarning, StructuredScoreInference
from sbi_scorematch.tasks import Task, load_exchange_rate_returns

GAMMA_BOX = box([0.1, 0.1], [20, 20])


def fit_numpy(draw, prior, x, seed=0, **options):
    def simulator(theta):
        return draw(*np.asarray(theta, float).T)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScoreMatchWarning)  # The tests read them from the result.
        inference = StructuredScoreInference(prior, simulator=simulator, show_progress_bars=False)
        return inference.fit(x, seed=seed, **options)


def sandwich(log_density, theta):
    """The exact standard errors, from a torch `log_density(theta)` with one value an observation."""
    theta = torch.tensor(theta)
    bread = torch.func.hessian(lambda point: log_density(point).sum())(theta).inverse()
    return (torch.func.jacfwd(log_density)(theta) @ bread).norm(dim=0).numpy()


def gamma_case(seed):
    x = stats.gamma.rvs(4, 0, 1.5, size=250, random_state=seed)
    exact, values = np.array(stats.gamma.fit(x, floc=0)[::2]), torch.tensor(x)
    errors = sandwich(lambda t: (t[0] - 1) * values.log() - values / t[1] - t[0] * t[1].log() - t[0].lgamma(), exact)
    return x, exact, errors


@functools.cache
def student_fit():
    """The fit's distances from the exact MLE, and its standard errors, both over the exact standard errors."""

    def simulator(theta):
        return StudentT(*theta.unbind(1)).sample()[:, None]

    task = Task("student", box([1, -5, 0.1], [15, 5, 5]), simulator, [3.0, 1.0, 0.7], 3000)
    x = task.observe(0)
    result = fit(task, x, num_simulations=400_000)
    exact = torch.tensor(stats.t.fit(x.double().numpy().ravel()))
    information = -torch.func.hessian(lambda theta: StudentT(*theta, validate_args=False).log_prob(x).sum())(exact)
    errors = information.inverse().diagonal().sqrt()
    return (result.theta - exact) / errors, result.standard_errors() / errors


def test_student_t_is_fitted_although_large_degrees_of_freedom_say_almost_nothing():
    assert student_fit()[0].abs().max() < 0.5


def test_student_t_gets_the_exact_standard_errors():
    assert (student_fit()[1] - 1).abs().max() < 0.25


@pytest.mark.parametrize("data", range(3))
def test_a_ridge_on_a_small_budget(data):
    x, exact, errors = gamma_case(data)
    result = fit_numpy(np.random.gamma, GAMMA_BOX, x, num_simulations=10_000)
    assert np.abs((result.theta.numpy() - exact) / errors).max() < 0.7
    assert result.standard_errors().numpy() == pytest.approx(errors, rel=0.5)  # Their own noise is 15%.
    assert result.diagnostics.warnings == ()


def linear_rows(sd, intercept, *slopes):
    inputs = np.random.randn(len(sd), len(slopes))
    return np.column_stack([inputs, np.random.normal(intercept + (inputs * np.column_stack(slopes)).sum(1), sd)])


def test_a_regression_whose_covariates_are_columns_on_a_small_budget():
    np.random.seed(0)
    x = linear_rows(*np.tile([1, 2, 1, -2, 0.5, 0, 1.5, -1, 0.3], (500, 1)).T)
    design = np.column_stack([np.ones(len(x)), x[:, :-1]])
    coefficients, squares = np.linalg.lstsq(design, x[:, -1])[:2]
    exact = np.r_[np.sqrt(squares / len(x)), coefficients]
    errors = exact[0] * np.r_[1 / (2 * len(x)), np.linalg.inv(design.T @ design).diagonal()] ** 0.5
    result = fit_numpy(linear_rows, box([0.1] + [-6] * 8, [8] + [6] * 8), x, num_simulations=10_000)
    assert np.mean(((result.theta.numpy() - exact) / errors) ** 2) ** 0.5 < 1.5
    assert np.median(result.standard_errors().numpy() / errors) < 2


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_a_ridge_step_by_step():
    torch.manual_seed(0), np.random.seed(0)
    x, exact, errors = gamma_case(0)
    inference, proposal = StructuredScoreInference(GAMMA_BOX, show_progress_bars=False), GAMMA_BOX
    for widest in (4, 1.5):
        theta = proposal.sample((20_000,))
        inference.append_simulations(theta, np.random.gamma(*theta.double().numpy().T), proposal).train(seed=0)
        result = inference.build_estimator().estimate(x)
        assert result.confidence_region().contains(exact)
        assert (result.standard_errors().numpy() < widest * errors).all()
        proposal = result.proposal()


def garch_rows(variance, alpha, persistence):
    h, steps = variance, []
    for _ in range(70):
        steps.append(np.sqrt(h) * np.random.randn(len(h)))
        h = variance * (1 - persistence) + alpha * steps[-1] ** 2 + (persistence - alpha) * h
    return np.stack(steps[50:], 1)


def test_rows_of_a_garch_series():
    np.random.seed(0)
    x = garch_rows(*np.tile([1, 0.12, 0.95], (250, 1)).T)
    result = fit_numpy(garch_rows, box([0.1, 0.01, 0.5], [5, 0.4, 0.998]), x, num_simulations=100_000)
    exact, errors = np.array([0.992, 0.150, 0.938]), np.array([0.058, 0.015, 0.013])  # Computed outside this package.
    assert np.mean(((result.theta.numpy() - exact) / errors) ** 2) ** 0.5 < 1.5
    assert result.standard_errors().numpy() == pytest.approx(errors, rel=0.6)


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_under_a_wrong_model_the_advised_budget_works():
    returns = load_exchange_rate_returns()
    x = returns / returns.std()
    advised = inference_for(NORMAL).fit(x, seed=0, num_simulations=15_000).diagnostics.recommended_simulations
    result = inference_for(NORMAL).fit(x, seed=0, num_simulations=advised)
    assert 15_000 < advised < 1_000_000
    assert result.diagnostics.simulation_share.max() < 0.05
    assert ((result.theta - normal_mle(x)[0]) / result.standard_errors()).abs().max() < 0.4


def test_a_support_that_depends_on_a_parameter_is_named():
    x = stats.pareto.rvs(3, scale=2, size=500, random_state=0)
    result = fit_numpy(lambda shape, scale: stats.pareto.rvs(shape, scale=scale), box([0.5, 0.1], [10, 10]), x)
    assert any("support of the data depends on the parameters" in message for message in result.diagnostics.warnings)
    assert result.theta.tolist() == pytest.approx([1 / np.log(x / x.min()).mean(), x.min()], rel=0.05)


def test_a_circular_mean_near_its_cut_has_no_second_root():
    x = np.random.default_rng(0).vonmises(3.0, 3, 500)
    result = fit_numpy(np.random.vonmises, box([-np.pi, 0.1], [np.pi, 30]), x, num_simulations=100_000)
    assert result.diagnostics.warnings == ()
    assert abs(result.theta[0] - np.angle(np.exp(1j * x).mean())) < 0.03  # One standard error.


def test_a_faint_slope_is_blamed_on_the_budget_and_not_on_the_model():
    x = stats.t.rvs(6, size=3000, random_state=0)
    scant = fit_numpy(stats.t.rvs, box([3, -5, 0.1], [12, 5, 5]), x, num_simulations=1500).diagnostics
    assert re.search("too few simulations to show clearly how theta_1", " ".join(scant.warnings))
    assert "not identified" not in " ".join(scant.warnings)


def test_a_curved_ridge_of_equal_likelihood_is_not_identified():
    x = np.random.default_rng(0).normal(2, 1, 300)
    result = fit_numpy(lambda a, b: np.random.normal(a * b), box([0.1, 0.1], [5, 5]), x)
    assert any("involving theta_1, theta_2 is not identified" in message for message in result.diagnostics.warnings)
    assert result.standard_errors().min() > 0.5
