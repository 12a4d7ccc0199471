"""Each confidence construction against its formula."""

import math

import pytest
import torch
from models import normal_mle, rng
from scipy import optimize, stats

from sbi_scorematch._common import normal_draws
from sbi_scorematch.answers.bootstrap import bootstrap_roots
from sbi_scorematch.answers.terms import multipliers
from sbi_scorematch.inputs.data import Data


@pytest.fixture(scope="module")
def psi(normal_result, normal_data):
    """The equation's terms, rebuilt from its parts so that autograd can differentiate them."""
    equation = normal_result._origin.solution.equation
    scores = equation.score.encode(normal_data)
    return lambda theta: (scores - equation.centring(theta)) @ equation.multiplier.T


def test_plug_in_covariances(normal_result, psi):
    theta, equation, n = normal_result.theta, normal_result._origin.solution.equation, 400
    terms = psi(theta).detach()
    assert terms.mean(0).abs().max() < 1e-4
    outer, jacobian = terms.T @ terms / n, torch.autograd.functional.jacobian(lambda t: psi(t).mean(0), theta)
    bread = jacobian.inverse()
    noise = equation.centring.variance(theta) + equation.shape_variance
    simulation = bread @ equation.multiplier @ noise @ equation.multiplier.T @ bread.T
    expected = {
        "sandwich": bread @ outer @ bread.T / n,
        "curvature": (-(jacobian + jacobian.T) / 2).inverse() / n,
        "outer_product": outer.inverse() / n,
    }
    for method, covariance in expected.items():
        torch.testing.assert_close(normal_result.covariance(method), covariance + simulation, atol=1e-7, rtol=1e-3)
    share = simulation.diagonal() / normal_result.covariance().diagonal()
    torch.testing.assert_close(normal_result.diagnostics.simulation_share, share, atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("method", ["adaptive", "sandwich", "curvature", "outer_product", "bootstrap", "score"])
def test_intervals_agree_with_the_exact_ones(method, normal_result, normal_data):
    exact, errors = normal_mle(normal_data)
    expected = exact[:, None] + errors[:, None] * torch.tensor([-1.645, 1.645])
    assert ((normal_result.confidence_intervals(0.9, method) - expected) / errors[:, None]).abs().max() < 0.4


def test_wald_interval_and_region(normal_result):
    theta, covariance = normal_result.theta, normal_result.covariance("sandwich")
    half = stats.norm.ppf(0.9) * covariance.diagonal().sqrt()
    torch.testing.assert_close(
        normal_result.confidence_intervals(0.8, "sandwich"), torch.stack([theta - half, theta + half], 1)
    )
    edge = torch.linalg.cholesky(covariance) @ torch.tensor([0.6, 0.8]).double() * stats.chi2.ppf(0.8, 2) ** 0.5
    inside = normal_result.confidence_region(0.8, "sandwich").contains(
        torch.stack([theta + 0.999 * edge, theta + 1.001 * edge])
    )
    assert inside.tolist() == [True, False]


def test_bootstrap_roots_solve_their_weighted_equations(normal_result, psi):
    solution, random = normal_result._origin.solution, rng(3)
    draws, failures = bootstrap_roots(solution, 4, rng(3))
    weights = multipliers(solution.data, random, 4)
    noise = normal_draws(random, solution.equation.added_variance(solution.theta), 4)
    for draw, weight, shift in zip(draws, weights, noise, strict=True):
        root = optimize.root(
            lambda theta, w=weight, s=shift: (w @ psi(torch.tensor(theta)).detach() + s).numpy(),
            solution.theta.numpy(),
            options={"eps": 1e-6},
        ).x
        assert ((draw - torch.tensor(root)) / normal_result.standard_errors()).abs().max() < 0.015
    assert failures == 0


def test_multipliers_are_exponential():
    assert stats.kstest(multipliers(Data(torch.zeros(20_000)), rng(), 1)[0] * 20_000, "expon").pvalue > 0.05


def test_bootstrap_region_holds_its_share_of_the_draws(normal_result):
    region = normal_result.confidence_region(0.9, "bootstrap")
    assert region.contains(normal_result.bootstrap_draws()).double().mean() == pytest.approx(0.9, abs=0.002)


@pytest.mark.parametrize("exp", [torch.exp, math.exp])
def test_transform(exp, normal_result):
    sigma = normal_result.transform(lambda theta: exp(theta[1]), names=["sigma"])
    value = normal_result.theta[1].exp()
    assert sigma.summary().loc["sigma", "estimate"] == pytest.approx(float(value))
    assert sigma.standard_errors().item() == pytest.approx(float(value * normal_result.standard_errors()[1]))
    expected = normal_result.confidence_intervals(method="bootstrap")[1:].exp()
    torch.testing.assert_close(sigma.confidence_intervals(method="bootstrap"), expected, atol=1e-5, rtol=0)


def test_transform_through_single_precision(normal_result):
    shifted = normal_result.transform(lambda theta: theta.float()[0] + 1000, names="shifted")
    assert shifted.standard_errors().item() == pytest.approx(normal_result.standard_errors()[0].item(), rel=0.01)


def test_names_stay_text(normal_result):
    renamed = normal_result.transform(lambda theta: theta, names=["<b>a</b>", "$\\frac$"])
    assert "&lt;b&gt;a&lt;/b&gt;" in renamed._repr_html_()
    assert "<b>a</b>" in str(renamed)
    renamed.plot_regions()[0, 0].figure.canvas.draw()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.confidence_intervals(95), "level must be above 0 and below 1"),
        (lambda r: r.covariance("score"), "method must be one of"),
        (lambda r: r.confidence_region().contains([1.0]), r"shape \(..., 2\)"),
        (lambda r: r.transform(lambda t: (t - 9).log()), "not finite"),
        (lambda r: r.transform(lambda t: t, names=["a"]), "1 parameter names"),
        (lambda r: r.transform(lambda t: t[[0, 0]]).confidence_region(), "no joint region"),
        (lambda r: r.transform(lambda t: t).goodness_of_fit(), "transformed estimate"),
        (lambda r: r.test({"mu": 9}), "outside the prior's support"),
        (lambda r: r.test({"nu": 0}), "Unknown parameter 'nu'"),
    ],
)
def test_bad_requests(call, message, normal_result):
    with pytest.raises(ValueError, match=message):
        call(normal_result)
