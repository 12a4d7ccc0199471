"""The account of dependence, and the chain rule from parameters to coefficients."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import rng

from sbi_scorematch._common import standard_normal
from sbi_scorematch.fit.dependence import long_run_covariance, multipliers
from sbi_scorematch.inputs.coefficients import ParameterMap
from sbi_scorematch.inputs.data import Data

NOISE = standard_normal(rng(), 8001, 1)
GROUPS = torch.arange(8000) // 4


@pytest.mark.parametrize(
    ("values", "dependence", "variance"),
    [
        (NOISE[1:], {}, 1),
        (NOISE[GROUPS], {"groups": GROUPS}, 4),  # Four copies of each value.
        (NOISE[1:] + NOISE[:-1], {"lags": 9}, 2 + 2 * 0.9),  # Bartlett's weight on the first lag is 0.9.
    ],
)
def test_the_sandwich_and_the_bootstrap_share_one_variance(values, dependence, variance):
    data = Data(values, **dependence)
    covariance = float(long_run_covariance(values, data))
    assert covariance == pytest.approx(variance, rel=0.2)
    assert float((multipliers(data, rng(1), 2000) @ values).var()) * len(data) == pytest.approx(covariance, rel=0.16)


@given(st.permutations(["identity", "log", "logit"]), st.integers(0, 1000))
def test_scores_are_pulled_back_by_the_chain_rule(links, seed):
    random = rng(seed)
    mapping = ParameterMap(
        tuple(standard_normal(random, 5, columns) for columns in (3, 2, 1)),
        tuple(links),
        standard_normal(random, 5, 3) / 10,
    )
    coefficients, scores = standard_normal(random, 6), standard_normal(random, 5, 3)
    jacobian = torch.autograd.functional.jacobian(mapping.parameters, coefficients)
    slopes = mapping.slopes(mapping.parameters(coefficients))
    pulled = mapping.pull_back(scores * slopes)
    torch.testing.assert_close(pulled, (scores[:, None] @ jacobian)[:, 0])
    torch.testing.assert_close(
        mapping.total((scores * slopes)[:, :, None] * (scores * slopes)[:, None]), pulled.T @ pulled
    )
    torch.testing.assert_close(mapping.nearest(mapping.parameters(coefficients)), coefficients)
