"""Every hand-written derivative against autograd."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import NORMAL, inference_for, rng, simulate
from torch import nn

from sbi_scorematch._common import standard_normal
from sbi_scorematch.priors.domain import Domain
from sbi_scorematch.score_network.activations import ACTIVATIONS
from sbi_scorematch.score_network.bodies import MLP, CustomBody
from sbi_scorematch.score_network.debias import MeanRegression
from sbi_scorematch.score_network.losses import boundary_weight


def row_jacobians(function, u):
    return torch.autograd.functional.jacobian(lambda point: function(point).sum(0), u).transpose(0, 1)


@given(st.sampled_from(sorted(ACTIVATIONS)), st.integers(1, 4), st.integers(1, 5), st.integers(0, 99))
def test_mlp_jacobian_and_divergence(activation, depth, dim, seed):
    random = rng(seed)
    body = MLP([dim + 3, *[7] * depth, dim], activation, random).double()
    u, x = standard_normal(random, 5, dim), standard_normal(random, 5, 3)
    expected = row_jacobians(lambda point: body(point, x), u)
    torch.testing.assert_close(body.with_jacobian(u, x), (body(u, x), expected))
    torch.testing.assert_close(body.with_divergence(u, x), (body(u, x), expected.diagonal(dim1=1, dim2=2).sum(1)))


def test_users_module_is_differentiated_by_torch_func():
    class Swirl(nn.Module):
        def forward(self, theta, x):
            return torch.stack([theta[:, 0] * theta[:, 1], x[:, 0] * theta[:, 0].sin()], 1)

    u, x = torch.tensor([[0.5, 2.0]]), torch.tensor([[3.0]])
    expected = torch.tensor([[[2.0, 0.5], [3 * u[0, 0].cos(), 0.0]]])
    torch.testing.assert_close(CustomBody(Swirl()).with_jacobian(u, x)[1], expected)


def test_debiasing_regression_jacobian():
    random = rng()
    regression = MeanRegression(*(standard_normal(random, *shape) for shape in ((3, 6), (6,), (10, 3))))
    u = standard_normal(random, 4, 3).float()
    torch.testing.assert_close(regression.jacobian(u), row_jacobians(regression, u))


def test_boundary_weight_vanishes_on_faces_and_has_the_stated_gradient():
    lower, upper = torch.tensor([[0.0, 1.0, -torch.inf], [2.0, torch.inf, torch.inf]]).double()
    support, ramp = Domain(lower, upper, lower, upper), torch.tensor([0.3, 0.5, 1.0]).double()
    theta = torch.tensor([[0.1, 1.2, 5], [1.9, 3.0, -2], [0, 2, 0], [1, 1, 0]]).double().requires_grad_()
    expected = (theta[:, 0] / 0.3).tanh() * ((2 - theta[:, 0]) / 0.3).tanh() * ((theta[:, 1] - 1) / 0.5).tanh()
    weight, gradient = boundary_weight(theta.detach(), support, ramp)
    torch.testing.assert_close(weight, expected.detach() ** 2)
    torch.testing.assert_close(gradient, torch.autograd.grad(expected.square().sum(), theta)[0])
    assert weight[2:].tolist() == pytest.approx([0, 0])


def test_moments_in_users_units(normal_data):
    network = inference_for(NORMAL).append_simulations(*simulate(NORMAL, 5000)).train(seed=0, effort=0.2)
    theta = NORMAL.truth.double()
    moments = network.moments(theta[None], network.encode(normal_data)[None], derivatives=True)
    scores = network(theta, normal_data).detach()
    jacobian = torch.autograd.functional.jacobian(lambda point: network(point, normal_data).mean(0), theta)
    expected = scores.mean(0), scores.T.cov(correction=0), jacobian
    torch.testing.assert_close(tuple(value[0] for value in moments), expected, atol=1e-4, rtol=1e-4)
