"""Fresh simulations must expose the false roots of a debiased score, and keep the true ones."""

import copy
import functools
from dataclasses import replace

import pytest
import torch
from models import SHIFT, box, fit, inference_for, rng, simulate
from scipy import stats
from torch.distributions import StudentT

from sbi_scorematch.estimation.climb import Climber
from sbi_scorematch.model.priors.prior import Prior
from sbi_scorematch.model.simulators.simulator import Simulator
from sbi_scorematch.model.store import BudgetedSimulator, Store
from sbi_scorematch.tasks import Task

SQUARE = Task("square", box([-2], [2]), lambda theta: theta**2 + torch.randn_like(theta), [1.2], 500)


def reference_for(task):
    inference = inference_for(task).append_simulations(*simulate(task, 20_000))
    inference.train(seed=0, effort=1)
    return inference._trained.reference


def summit(task, reference, x, root, rivals=(), rows=2000):
    simulator = BudgetedSimulator(Simulator(task.simulator, Prior(task.prior)), 200_000, Store(), rng())
    root, *rivals = (torch.tensor([float(value)], dtype=torch.float64) for value in (root, *rivals))
    return Climber(reference, reference.network.encode(x), simulator, rows).summit(root, rivals)


@pytest.fixture(scope="module")
def shift():
    return reference_for(SHIFT)


def test_a_root_made_by_bad_debiasing_is_left_for_the_true_one(shift):
    x, network = SHIFT.observe(0), copy.deepcopy(shift.network)
    network.regression.coefficients[0] += 2 * network.whitener.factor[0].float()
    false_root = x.mean() - 2
    assert abs(network(false_root[None], x).mean()) < 0.2
    found = summit(SHIFT, replace(shift, network=network), x, false_root)
    assert float(found.theta) == pytest.approx(float(x.mean()), abs=0.1)
    assert float(found.information) == pytest.approx(1, abs=0.25)


def test_a_rival_that_climbs_to_the_same_root_is_dropped(shift):
    x = SHIFT.observe(0)
    assert summit(SHIFT, shift, x, x.mean(), [-0.5]).rivals == []


def test_with_too_few_simulations_the_root_and_its_rivals_stand(shift):
    found = summit(SHIFT, shift, SHIFT.observe(0), 0.3, [-0.5], rows=20)
    assert (found.theta.tolist(), [rival.tolist() for rival in found.rivals]) == ([0.3], [[-0.5]])


def test_a_mirror_image_stays_a_rival_but_the_dip_between_does_not():
    x = SQUARE.observe(0)
    exact = float(x.mean().sqrt())
    found = summit(SQUARE, reference_for(SQUARE), x, 1.0, [-1.0, 0.0])
    assert [float(found.theta), *map(float, found.rivals)] == pytest.approx([exact, -exact], abs=0.06)


@functools.cache
def student_fit(budget):
    """The fit's distances from the exact MLE, and its standard errors, both over the exact standard errors."""

    def simulator(theta):
        return StudentT(*theta.unbind(1)).sample()[:, None]

    task = Task("student", box([1, -5, 0.1], [15, 5, 5]), simulator, [3.0, 1.0, 0.7], 3000)
    x = task.observe(0)
    result = fit(task, x, num_simulations=budget)
    exact = torch.tensor(stats.t.fit(x.double().numpy().ravel()))
    information = -torch.func.hessian(lambda theta: StudentT(*theta, validate_args=False).log_prob(x).sum())(exact)
    errors = information.inverse().diagonal().sqrt()
    return (result.theta - exact) / errors, result.standard_errors() / errors


@pytest.mark.parametrize("budget", [200_000, None])
def test_student_t_is_fitted_although_large_degrees_of_freedom_say_almost_nothing(budget):
    assert student_fit(budget)[0].abs().max() < 0.5


UNSTEADY = pytest.mark.xfail(reason="On this budget about half of all seeds miss for the freedom.", strict=False)


@pytest.mark.parametrize("budget", [pytest.param(200_000, marks=UNSTEADY), None])
def test_student_t_gets_the_exact_standard_errors(budget):
    assert (student_fit(budget)[1] - 1).abs().max() < 0.25
