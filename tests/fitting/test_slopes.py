"""What is done to a measured slope, against means and slopes that are known in closed form."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import rng

from sbi_scorematch._common import identity, standard_normal
from sbi_scorematch.fit.bend import MILD, Bend
from sbi_scorematch.fit.local_score import _denoised
from sbi_scorematch.fit.quadratic import monomials


def measured_bend(mean, dim):
    """The mean slope of `mean` over a standard normal window, by quadrature, and its `Bend`."""
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(15))
    z = torch.cartesian_prod(*[nodes] * dim)
    roots = torch.cartesian_prod(*[weights] * dim).prod(1, keepdim=True).sqrt()
    fit = torch.linalg.lstsq(roots * monomials(z), roots * mean(z)).solution
    slope, curvatures = fit[1 : 1 + dim].T, fit[1 + dim :]
    return slope, Bend(slope, curvatures, identity(dim), 0 * curvatures[:, 0])


@given(st.integers(0, 10_000), st.floats(0.3, 0.95))
def test_exponential_growth_in_any_direction_is_undone(seed, rate):
    random = rng(seed)
    axes, mixing = torch.linalg.qr(standard_normal(random, 3, 3)).Q, 4 * identity(3) + standard_normal(random, 3, 3) / 2

    def mean(z):
        turned = z @ axes
        return torch.cat([(rate * turned[:, :1]).exp() / rate, turned[:, 1:]], 1) @ mixing.T

    slope, bend = measured_bend(mean, 3)
    left = torch.tensor([min(rate**2, MILD) / 2, 0, 0]).double().exp()  # Mild growth is left as it is.
    torch.testing.assert_close(slope @ bend.flattening(), mixing * left @ axes.T, atol=1e-4, rtol=0)
    torch.testing.assert_close(bend.metric, rate**2 * torch.outer(axes[:, 0], axes[:, 0]), atol=1e-4, rtol=0)


def test_a_mean_that_curves_off_a_ridge_keeps_its_slope():
    slope, bend = measured_bend(lambda z: torch.stack([z[:, 0], z[:, 1] + 2 * z[:, 0] ** 2], 1), 2)
    torch.testing.assert_close(slope @ bend.flattening(), identity(2), atol=1e-6, rtol=0)


def test_a_curvature_within_its_noise_is_no_growth():
    bend = Bend(identity(1), 0.4 * identity(1), identity(1), torch.tensor([0.5**2]).double())
    assert (float(bend.flattening()), float(bend.metric)) == (1, 0)


@pytest.mark.parametrize(("crossing", "most_error"), [(0.0, 0.45), (0.5, 1.02)])
def test_denoising_helps_a_slope_that_meets_the_identity_and_spares_one_that_does_not(crossing, most_error):
    random, dim, leverage, errors = rng(), 12, 0.01 * identity(12), []
    for _ in range(20):
        variances = torch.from_numpy(random.uniform(0.5, 2, dim))
        true = variances.diag() + crossing * standard_normal(random, dim, dim)
        noisy = true + 0.1 * variances.sqrt()[:, None] * standard_normal(random, dim, dim)
        errors.append((_denoised(noisy, variances.diag(), leverage) - true).norm() / (noisy - true).norm())
    assert np.mean(errors) < most_error


def test_a_direction_with_no_slope_has_no_growth():
    # The second parameter does not act, as in rows that lack its column. Its slope and curvatures are noise.
    slope, curvatures = (
        torch.tensor([1.0, 0.01]).double().diag(),
        torch.tensor([[0.2, 0.03]] + [[0, 0.03]] * 2).double(),
    )
    bend = Bend(slope, curvatures, identity(2), torch.full((3,), 0.01**2).double())
    torch.testing.assert_close(bend.metric, torch.tensor([0.4**2, 0]).double().diag(), atol=1e-3, rtol=0)
