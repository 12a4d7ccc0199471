"""The account of dependence, and the chain rule from parameters to coefficients."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import rng

from sbi_scorematch._common import standard_normal
from sbi_scorematch.model.coefficients import ParameterMap
from sbi_scorematch.model.data import Data
from sbi_scorematch.uncertainty.terms import Terms, multipliers

NOISE = standard_normal(rng(), 20_001, 1)
GROUPS = torch.arange(20_000) // 4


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
    covariance = float(Terms(values, data).covariance())
    assert covariance == pytest.approx(variance, rel=0.07)
    assert float((multipliers(data, rng(1), 600) @ values).var()) * len(data) == pytest.approx(covariance, rel=0.15)


@given(st.permutations(["identity", "log", "logit"]), st.integers(0, 1000))
def test_scores_are_pulled_back_by_the_chain_rule(links, seed):
    random = rng(seed)
    designs = tuple(standard_normal(random, 5, columns) for columns in (3, 0, 1))
    mapping = ParameterMap(designs, tuple(links), (0.0, 0.0, 0.3))
    coefficients, scores = standard_normal(random, 4), standard_normal(random, 5, 3)
    jacobian = torch.autograd.functional.jacobian(mapping.parameters, coefficients)
    torch.testing.assert_close(mapping.pull_back(coefficients, scores), (scores[:, None] @ jacobian)[:, 0])
    assert mapping.parameters(coefficients)[:, 1].tolist() == [{"identity": 0, "log": 1, "logit": 0.5}[links[1]]] * 5
