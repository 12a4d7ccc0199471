import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import rng
from scipy import optimize

from sbi_scorematch._common import standard_normal
from sbi_scorematch.fit.roots import SOLVERS, find_roots
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.priors.proposal import TruncatedNormal
from sbi_scorematch.score_network.network import Moments


def cube(dim, edge):
    ones = torch.ones(dim).double()
    return Domain(-edge * ones, edge * ones, 0 * ones, 3 * ones)


def climb(score, start, information, domain, **options):
    def evaluate(theta, rows, derivatives):
        return Moments(
            torch.vmap(score)(theta),
            None,
            torch.vmap(torch.func.jacrev(score))(theta) if derivatives else None,
        )

    return find_roots(evaluate, torch.as_tensor(start).double(), information.double(), domain, 10_000, **options)


@given(st.integers(1, 5), st.integers(0, 999), st.sampled_from(SOLVERS))
def test_finds_the_maximum_of_a_quadratic_in_a_box(dim, seed, solver):
    random = rng(seed)
    factor, peak = standard_normal(random, 2 * dim + 2, dim), standard_normal(random, dim)
    information = factor.T @ factor / len(factor)
    roots = climb(
        lambda theta: information @ (peak - theta),
        torch.zeros(1, dim),
        information,
        cube(dim, 1),
        solver=solver,
    )
    expected = optimize.lsq_linear(factor.numpy(), (factor @ peak).numpy(), (-1, 1), method="bvls").x
    assert roots.theta[0].tolist() == pytest.approx(expected, abs=1e-3)
    assert bool(roots.converged) == bool(peak.abs().max() < 1)
    assert roots.iterates.abs().max() <= 1


@pytest.mark.parametrize("solver", SOLVERS)
def test_climbs_where_a_plain_newton_step_would_run_away(solver):
    starts = [[-6.0], [0.875], [8.0]]
    roots = climb(lambda theta: -2 * theta / (1 + theta**2), starts, torch.tensor([[2.0]]), cube(1, 50), solver=solver)
    assert roots.converged.all()
    assert roots.theta.abs().max() < 1e-4
    assert roots.iterates[0].tolist() == starts


def test_second_order_methods_need_far_fewer_steps():
    information = torch.tensor([[1.0, 0.0], [0.0, 0.05]]).double()
    steps = {
        solver: int(
            climb(lambda theta: -information @ theta, [[0.3, 0.3]], information, cube(2, 5), solver=solver).iterations
        )
        for solver in SOLVERS
    }
    assert steps["newton"] == steps["quasi_newton"] == 1
    assert steps["gradient"] > 100


def test_no_root_is_reported_as_such():
    roots = climb(lambda theta: 1 + theta.sin() / 2, [[0.0]], torch.ones(1, 1), cube(1, torch.inf))
    assert not roots.settled.any()


def test_fixed_parameters_stay():
    information = torch.tensor([[1.0, 0.5], [0.5, 1.0]]).double()
    roots = climb(
        lambda theta: -information @ theta,
        [[1.0, 1.0]],
        information,
        cube(2, 5),
        fixed=torch.tensor([True, False]),
    )
    assert roots.theta[0].tolist() == pytest.approx([1, -0.5])


def test_truncated_normal_against_scipy():
    from scipy.stats import truncnorm

    proposal, exact = (
        TruncatedNormal(torch.tensor([0.8]), torch.tensor([[0.25]]), cube(1, 1)),
        truncnorm(-3.6, 0.4, 0.8, 0.5),
    )
    assert proposal.draw(50_000, rng()).mean() == pytest.approx(exact.mean(), abs=0.006)
    points = torch.tensor([[-0.5], [0.9], [1.1]])
    assert proposal.log_prob(points).tolist() == pytest.approx(exact.logpdf(points[:, 0]), abs=0.01)


def test_truncated_normal_can_be_sampled_in_a_corner_of_many_dimensions():
    draws = TruncatedNormal(torch.ones(30), 0.01 * torch.eye(30), cube(30, 1)).draw(2000, rng())
    assert 0.4 < draws.min() < draws.max() <= 1
