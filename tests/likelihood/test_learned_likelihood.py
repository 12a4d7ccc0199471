"""The learned log-likelihood is a density, sees only earlier values, and has the derivatives that it states."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import rng

from sbi_scorematch._common import standard_normal
from sbi_scorematch.likelihood.layout import Layout
from sbi_scorematch.likelihood.mixture import Mixture, first_layers
from sbi_scorematch.likelihood.network import LearnedLikelihood
from sbi_scorematch.likelihood.outcomes import OutcomeTransform
from sbi_scorematch.likelihood.training import train_likelihood
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.simulation.table import Table

BOX = Domain(*torch.tensor([[-3, 0.2], [3, math.inf], [0, 1], [2, 1]]).double())
LAYOUTS = st.sampled_from(
    [((1,), None), ((2, 3), None), ((50,), None), ((7, 9), None), ((9, 8, 3), None), ((12, 2), "series"), ((6,), "set")]
).map(lambda pair: Layout(*pair))


def shaken(layers, random):
    return tuple(layer.double() + 0.1 * standard_normal(random, *layer.shape) for layer in layers)


def untrained(layout, x, theta):
    outcomes, none = OutcomeTransform.fit(x, x, layout.channels, False), theta[:, :0]
    return LearnedLikelihood.untrained(layout, outcomes, BOX, none, torch.device("cpu"), rng()).focused(theta)


def draws(random, count):
    return torch.from_numpy(random.uniform([-3, 0.5], [3, 2], (count, 2)))


@given(st.integers(0, 1000))
def test_the_written_derivatives_are_autograds(seed):
    random = rng(seed)
    layers = [layer.requires_grad_() for layer in shaken(first_layers(9, 3, 4, random), random)]
    inputs, z = standard_normal(random, 9, 20).requires_grad_(), standard_normal(random, 20)
    z[0] = torch.nan
    mixture = Mixture(layers, inputs, z)
    *by_layers, by_inputs = torch.autograd.grad(mixture.log_density.sum(), [*layers, inputs])
    # Autograd leaves out the components whose negligible densities are clamped.
    written = [*mixture.weight_gradients(), mixture.input_gradient(4)]
    torch.testing.assert_close(written, [*by_layers, by_inputs[:4]], atol=1e-4, rtol=1e-6)


@given(st.integers(0, 1000))
def test_each_value_has_a_density(seed):
    random, z = rng(seed), torch.linspace(-9, 9, 40_001).double().sinh()
    inputs = standard_normal(random, 5, 1).expand(-1, len(z))
    density = Mixture(shaken(first_layers(5, 0, 2, random), random), inputs, z).log_density.exp()
    assert float(torch.trapezoid(density, z)) == pytest.approx((2 * math.pi) ** 0.5, rel=1e-3)


@given(LAYOUTS, st.floats(0, 1, exclude_max=True))
def test_a_value_sees_only_those_before_it(layout, share):
    z = standard_normal(rng(), 1, math.prod(layout.shape))
    place, changed = int(share * z.shape[1]), z.clone()
    changed[0, place:] += 1
    before, after = (layout.extended(values)[0, layout.neighbours] for values in (z, changed))
    assert torch.equal(before[: place + 1], after[: place + 1])
    assert place > z.shape[1] - 1 - max(layout.channels, 1) or not torch.equal(before, after)


@given(LAYOUTS)
def test_the_score_is_the_slope_of_the_log_likelihood_wherever_the_focus_is(layout):
    random = rng()
    x, theta = standard_normal(random, 30, *layout.shape), draws(random, 30)
    likelihood, none, step = untrained(layout, x, theta), theta[:, :0], torch.tensor([0.01, -0.02]).double()
    moved = likelihood.focused(theta / 2 + 0.3)
    assert (moved.log_likelihoods(theta, x, none) - likelihood.log_likelihoods(theta, x, none)).abs().median() < 1e-3
    rise = (moved.log_likelihoods(theta + step, x, none) - moved.log_likelihoods(theta - step, x, none)) / 2
    for scores in (moved.shape_scores(theta, x, none)[0], moved.scores(theta, x, none).sum(1)):
        assert (scores @ step - rise).abs().median() < 0.02 * rise.abs().median()


def test_a_censored_value_and_a_count_get_room_of_their_own():
    random = rng()
    x = torch.from_numpy(np.column_stack([np.minimum(random.exponential(1, 2000), 1.5), random.poisson(2, 2000)]))
    outcomes = OutcomeTransform.fit(x, x, 2, False)
    points = torch.tensor([[1.499, 1], [1.5, 2]]).double()
    gaps = outcomes(points).diff(dim=0)[0]
    noise = outcomes.dequantisation(points)
    assert (noise[1] / gaps).tolist() == pytest.approx([0.35, 0.35], abs=0.02)
    assert noise[0, 0] < 0.01


def test_training_learns_the_score_of_a_normal_model():
    random = rng()
    theta = draws(random, 20_000)
    x = theta[:, :1] + theta[:, 1:] * standard_normal(random, len(theta), 1)
    likelihood, history = train_likelihood(
        untrained(Layout((1,), None), x, theta), Table(theta, x), theta[:, :0], random
    )
    z, point = standard_normal(random, 2000, 1).clamp(-2.5, 2.5), torch.tensor([[0.5, 1.0]]).double().expand(2000, -1)
    errors = likelihood.shape_scores(point, 0.5 + z, point[:, :0])[0] - torch.cat([z, z.square() - 1], 1)
    assert (errors.square().mean(0) < 0.1 * torch.tensor([1, 2])).all()
    assert len(history.validation_loss) < 15
