"""Sobol noise leaves each simulation's distribution as it was, and goes only to simulators that can take it."""

import numpy as np
import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import box, rng, shift_simulator
from scipy import stats
from torch import distributions as dist

from sbi_scorematch import StructuredScoreInference
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.fit.sources import Simulated
from sbi_scorematch.fit.window import Window
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.quasi_random import SuppliedNoise, sobol_points
from sbi_scorematch.simulation.simulator import MAX_PROBE_SIMULATIONS, Simulator
from sbi_scorematch.simulation.store import Store

PRIOR = Prior(box([0.5, 0.5], [4, 4]))
POINT = torch.tensor([[1.5, 2.0]], dtype=torch.float64)
ROWS = 4096


def budgeted(function, quasi_random=True, **options):
    simulator = Simulator(function, PRIOR, **options)
    simulator.probe(rng())
    assert simulator.num_calls <= MAX_PROBE_SIMULATIONS
    return BudgetedSimulator(simulator, 10**6, Store(), rng(), quasi_random=quasi_random)


def evenly(simulate, rows, spread_share=0):
    """Simulate around `POINT` as a fit does."""
    window = Window.around(Patterns.alike(PRIOR.domain, 1), POINT[0]).sized(0.01 * torch.eye(2).double())
    return Simulated(simulate).extend(simulate.stored(), window, rows, spread_share)


@pytest.mark.parametrize(
    ("draw", "truth"),
    [
        (lambda a, b: a + b * torch.randn(len(a)), stats.norm(1.5, 2)),
        (lambda a, b: a + b * torch.rand_like(a), stats.uniform(1.5, 2)),
        (lambda a, b: a + torch.normal(1.0, 3.0, size=a.shape), stats.norm(2.5, 3)),
        (lambda a, b: torch.normal(mean=a, std=b), stats.norm(1.5, 2)),
        (lambda a, b: a + torch.empty_like(a).normal_(1, std=3), stats.norm(2.5, 3)),
        (lambda a, b: a + torch.empty_like(a).uniform_(-2, 3), stats.uniform(-0.5, 5)),
        (lambda a, b: a + torch.empty_like(a).exponential_(4), stats.expon(1.5, 0.25)),
        (lambda a, b: a + torch.empty_like(a).cauchy_(1, 3), stats.cauchy(2.5, 3)),
        (lambda a, b: dist.LogNormal(a, b).sample(), stats.lognorm(2, scale=np.exp(1.5))),
        (lambda a, b: dist.Laplace(a, b).sample(), stats.laplace(1.5, 2)),
        (lambda a, b: dist.Weibull(a, b).sample(), stats.weibull_min(2, scale=1.5)),
    ],
)
def test_each_kind_of_draw_matches_its_distribution_far_better_than_chance(draw, truth):
    x = evenly(budgeted(lambda theta: draw(*theta.T)), ROWS).x.flatten()
    assert stats.kstest(x, truth.cdf).statistic < 2 / ROWS  # Independent draws are 55 / ROWS off on average.


def test_several_draws_stay_independent_whichever_axis_holds_the_batch():
    def simulator(theta):
        across, down = torch.randn(2, len(theta)), torch.randn_like(theta)
        return torch.cat([across.T, down, torch.bernoulli(theta[:, :1] / 5)], 1)

    simulate = budgeted(simulator)
    x = evenly(simulate, ROWS).x.double()
    assert simulate.noise_columns == 5
    torch.testing.assert_close(x.mean(0), torch.tensor([0, 0, 0, 0, 0.3]).double(), atol=0.002, rtol=0)
    torch.testing.assert_close(x.T.corrcoef(), torch.eye(5).double(), atol=0.03, rtol=0)


def repeats_its_noise(theta):
    state, first = torch.get_rng_state(), torch.randn_like(theta)
    torch.set_rng_state(state)
    return theta + first + torch.randn_like(theta)


def draws_a_constant(theta):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        constant = torch.randn(64).mean()
    return theta + constant + torch.randn_like(theta)


GENERATOR = torch.Generator()


@pytest.mark.parametrize(
    "simulator",
    [
        lambda theta: np.asarray(theta) + np.random.randn(*theta.shape),
        lambda theta: dist.Gamma(theta, 1).sample() + torch.randn_like(theta),
        lambda theta: theta + torch.randn(theta.shape, generator=GENERATOR),
        lambda theta: theta[:, :1] + torch.randn(len(theta), 9),
        lambda theta: float(theta[0]) + torch.randn(1),
        repeats_its_noise,
        draws_a_constant,
    ],
)
def test_other_simulators_keep_their_own_noise(simulator):
    assert budgeted(simulator).noise_columns == 0


def test_it_can_be_turned_off():
    x = evenly(budgeted(shift_simulator, quasi_random=False), ROWS).x[:, 0]
    assert stats.kstest(x, stats.norm(1.5).cdf).statistic > 10 / ROWS


def test_a_pyro_model_takes_it():
    def model(data):
        location = pyro.sample("location", pyro.distributions.Uniform(0.0, 4.0))
        with pyro.plate("n", len(data)):
            latent = pyro.sample("latent", pyro.distributions.Normal(location, 3.0))
            pyro.sample("x", pyro.distributions.Normal(latent, 4.0), obs=data)

    function = StructuredScoreInference.from_pyro(model, (torch.zeros(30),)).simulator
    x = evenly(budgeted(lambda theta: function(theta[:, :1])), ROWS).x
    assert float(x.mean()) == pytest.approx(1.5, abs=0.005)  # Independent draws have an error of 0.08.
    assert float(x.std()) == pytest.approx(5, abs=0.02)


def test_workers_give_the_same_rows():
    one, two = (evenly(budgeted(lambda t: t + torch.randn_like(t), num_workers=k), 500) for k in (1, 2))
    assert torch.equal(one.x, two.x)


@given(st.sampled_from([256, 512, 2048]))
def test_a_sample_of_the_rows_is_fair(rows):
    x = evenly(budgeted(shift_simulator), 4096).sample(rows, rng()).x
    assert (x - POINT).mean(0).abs().max() < 5 / len(x) ** 0.5


def test_rows_on_opposite_sides_share_their_noise():
    table = evenly(budgeted(shift_simulator), 1000, spread_share=1)
    noise = table.x - table.theta
    torch.testing.assert_close(noise[::2], noise[1::2], atol=1e-5, rtol=0)
    assert ((table.theta[::2] - POINT) * (table.theta[1::2] - POINT) < 0).all()


def test_the_most_extreme_points_give_finite_noise():
    points = sobol_points(rng(), 2**16, 3)
    assert ((points > 0) & (points < 1)).all()
    with SuppliedNoise(np.array([[2.0**-31] * 2, [1 - 2.0**-31] * 2])):
        normal, exponential = torch.randn(2), torch.empty(2).exponential_()
    assert normal[0] < -6 and 5 < normal[1] < 7
    assert exponential[0] > 0 and 15 < exponential[1] < 22
