"""The regression behind centring, against functions whose level and slope are known."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import rng

from sbi_scorematch._common import identity, standard_normal
from sbi_scorematch.fitting.quadratic import fit_quadratic


@given(st.integers(1, 4), st.integers(0, 1000))
def test_a_quadratic_is_recovered_and_its_tangent_is_its_linear_part(dim, seed):
    random = rng(seed)
    theta, centre, slope = (standard_normal(random, *shape) for shape in ((300, dim), (dim,), (2, dim)))
    linear = 3 + (theta - centre) @ slope.T
    values = linear + (theta - centre).square().sum(1, keepdim=True)
    fit = fit_quadratic(theta, values, centre, identity(dim), (1e4, 1e4))
    torch.testing.assert_close(fit(theta), values, atol=1e-4, rtol=0)
    torch.testing.assert_close(fit.tangent(0.3)(theta), linear, atol=1e-4, rtol=0)


def test_a_strong_cubic_does_not_bias_the_slope_once_the_spread_is_given():
    random, spread = rng(), 0.1
    theta = spread * standard_normal(random, 1000, 1).repeat_interleave(400, 0)
    values, centre = theta + 20 * theta**3 + standard_normal(random, len(theta), 1), 0 * theta[0]
    plain, aware = (
        float(fit_quadratic(theta, values, centre, identity(1), (1.0, 1.0), spread=given).jacobian(centre))
        for given in (None, spread)
    )
    assert plain == pytest.approx(1 + 3 * 20 * spread**2, abs=0.15)
    assert aware == pytest.approx(1, abs=0.08)
