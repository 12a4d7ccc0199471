"""Users' arrays become the right tensors, or are refused with the cause."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from models import rng

from sbi_scorematch._common import ScoreMatchWarning
from sbi_scorematch._seeding import as_generator
from sbi_scorematch.inputs.values import (
    as_observations,
    as_parameter,
    as_simulations,
    positive_integer,
)
from sbi_scorematch.priors.prior import Prior

PRIOR = Prior(torch.distributions.Uniform(torch.full((2,), 0.1), torch.ones(2)), ["a", "b"])
THETA = PRIOR.sample(200, rng())


@pytest.mark.parametrize(
    "data",
    [
        [1, 0, 1],
        (True, False, True),
        [[1], [0], [1]],
        list(torch.tensor([1, 0, 1])),
        np.array([[[1], [0], [1]]]),
        np.array([1, 0, 1], dtype=">f2")[::-1],
        np.ma.array([1, 0, 1]),
        torch.tensor([1.0, 0, 1], dtype=torch.float64, requires_grad=True),
        torch.tensor([1, 0, 1], dtype=torch.bfloat16),
        pd.Series([1, 0, 1], dtype="Int64", index=[7, 8, 9]),
        pd.Series([np.ones(1), np.zeros(1), np.ones(1)]),
        pd.DataFrame({"x": [True, False, True]}),
    ],
)
def test_kinds_of_data(data):
    with torch.device("meta"):
        x = as_observations(data, (1,))
    assert x.dtype == torch.float64 and x.tolist() == [[1], [0], [1]] and not x.requires_grad


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(arrays.arrays(st.sampled_from(["f4", "f8", "i4"]), arrays.array_shapes(min_dims=2), elements=st.integers(-9, 9)))
def test_values_and_shape_are_kept_in_a_copy(data):
    x = as_observations(data)
    assert np.array_equal(x, data) and not np.shares_memory(x.numpy(), data)
    assert (x.dtype == torch.float32) == (data.dtype == np.float32)
    assert torch.equal(as_observations(data.reshape(len(data), -1), data.shape[1:]), x)


@pytest.mark.parametrize(
    ("data", "shape", "error", "message"),
    [
        ([0, 1, np.nan, np.inf], None, ValueError, r"row 2 \(2 of 4"),
        ([0, None, 1], None, ValueError, "row 1"),
        (pd.DataFrame({"x": pd.array([True, None, False])}), None, ValueError, "row 1"),
        (np.ma.array([1, 2, 3], mask=[0, 0, 1]), None, ValueError, "masked values, first in row 2"),
        (["1", "2", "3"], None, TypeError, "text"),
        (pd.DataFrame({"x": [1], "city": ["Rome"]}), None, TypeError, "'city'.*text"),
        (pd.Series(pd.date_range("2020", periods=3)), None, TypeError, "datetime"),
        (torch.ones(3, dtype=torch.complex64), None, TypeError, "complex"),
        ({"x": [1, 2, 3]}, None, TypeError, "dict"),
        ([[1, 2], [3]], None, ValueError, "ragged"),
        ([], None, ValueError, "empty"),
        (np.ones((5, 3)), (2,), ValueError, r"\(5, 3\).*\(2,\)"),
        (np.ones((5, 3, 2)), (2, 3), ValueError, r"\(5, 3, 2\).*\(2, 3\)"),
    ],
)
def test_bad_data(data, shape, error, message):
    with pytest.raises(error, match=message):
        as_observations(data, shape)


def test_simulations_are_matched_by_name_and_allow_rounded_bounds():
    theta, x, _ = as_simulations(pd.DataFrame({"b": [0.5], "a": [0.1]}), [3], PRIOR)
    assert theta.tolist() == [[float(np.float32(0.1)), 0.5]] and x.tolist() == [[3.0]]


@pytest.mark.parametrize(
    ("theta", "message"),
    [
        ([[0.5, 0.5], [0.5, np.nan]], "NaN or inf in row 1: b"),
        ([[0.5, 0.5], [2.0, 0.5]], "outside the prior's support in row 1: a is 2"),
        ([[0.5, 0.5]], r"\(1, 2\).*\(2, 1\)"),
        ([[0.5], [0.5]], r"\(2, 1\).*\(2,\)"),
    ],
)
def test_bad_theta(theta, message):
    with pytest.raises(ValueError, match=message):
        as_simulations(theta, [1, 2], PRIOR)


def test_invalid_simulations():
    failed = THETA[:, 1] > 0.8
    x = THETA[:, :1].masked_fill(failed[:, None], torch.nan)
    with pytest.raises(ValueError, match=rf"{failed.sum()} of 200 .* where b is in \[0\.8\d*, (0\.9\d*|1)\]\. "):
        as_simulations(THETA, x, PRIOR)
    with pytest.warns(ScoreMatchWarning, match="conditional on validity"):
        theta, kept, _ = as_simulations(THETA, x, PRIOR, exclude_invalid_x=True)
    assert torch.equal(theta, THETA[~failed]) and torch.equal(kept, theta[:, :1])
    with pytest.raises(ValueError, match="Nothing is left"):
        as_simulations(THETA, x * torch.nan, PRIOR, exclude_invalid_x=True)


def test_parameter():
    for theta0 in ([1, 2], torch.tensor([[1, 2]]), pd.Series([1, 2]), pd.Series({"b": 2, "a": 1})):
        assert as_parameter(theta0, PRIOR.names) == {0: 1.0, 1: 2.0}
    assert as_parameter({"b": torch.tensor(2)}, PRIOR.names) == {1: 2.0}
    for theta0, message in [({"c": 1}, "'c'"), ([1], "shape"), ({}, "one number"), ([1, np.nan], "b is nan")]:
        with pytest.raises(ValueError, match=message):
            as_parameter(theta0, PRIOR.names)


def test_generator():
    def unseeded():
        torch.manual_seed(0)
        return as_generator(None).random(), as_generator(None).random()

    assert unseeded() == unseeded() and len(set(unseeded())) == 2
    assert as_generator(np.int64(3)).random() == np.random.default_rng(3).random()
    for seed in (-1, 0.5, True, "0"):
        with pytest.raises((TypeError, ValueError), match="seed"):
            as_generator(seed)


def test_positive_integer():
    assert [repr(positive_integer("n", v)) for v in (1e5, np.int32(2), torch.tensor(3))] == [
        "100000",
        "2",
        "3",
    ]
    for value in (0, 1.5, np.nan, np.inf, True, "3", None):
        with pytest.raises((TypeError, ValueError), match="`n` must be a positive integer"):
            positive_integer("n", value)
