"""Per-row covariates among a Pyro model's arguments reach each simulated row, or the model is refused."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from models import assert_follows, rng

from sbi_scorematch._common import ScoreMatchWarning
from sbi_scorematch.pyro.model import PyroModel

pytestmark = pytest.mark.filterwarnings("error::sbi_scorematch._common.ScoreMatchWarning")

X, Y = (torch.from_numpy(rng().normal(size=shape)).float() for shape in [(40, 3), (3, 40)])
Y, GROUP = Y[2], torch.arange(40) % 3


def simulate(adapted, size=3000):
    table = adapted.read(None, None)[1]
    theta, covariates = adapted.prior.sample((size,)), table[torch.randint(len(table), (size,))]
    return theta, covariates, adapted.simulator(theta, covariates)


def observe(mean, y, rows=None):
    beta = pyro.sample("beta", dist.Normal(0.0, 2.0).expand([3]).to_event(1))
    with pyro.plate("n", rows or len(y)) as index:
        pyro.sample("y", dist.Normal(mean(beta, index), 1.0), obs=y)


def linear(X, y):
    observe(lambda beta, index: X @ beta, y)


@pytest.mark.parametrize(
    ("model", "args", "kwargs"),
    [
        (linear, (X,), {"y": Y}),
        (lambda X, y: observe(lambda b, i: b @ X, y), (X.T, Y), {}),
        (lambda n, X, y: observe(lambda b, i: X[i] @ b + torch.zeros(n), y[:n], n), (40, X, Y), {}),
        (lambda data: linear(data["X"], data["y"]), (), {"data": {"X": X, "y": Y, "id": torch.arange(40)}}),
        (lambda X, y: linear(torch.tensor(X, dtype=torch.float32), torch.tensor(y)), (X.numpy(), Y.numpy()), {}),
        (lambda data: linear(data[:, :3], data[:, 3]), (torch.cat([X, Y[:, None]], 1),), {}),
        (lambda a, b, y: linear(torch.cat([a[:, None], b], 1), y), (X[:, 0], X[:, 1:], Y), {}),
    ],
)
def test_ways_of_writing_a_linear_regression(model, args, kwargs):
    adapted = PyroModel(model, args, kwargs)
    assert list(inspect.signature(adapted.simulator).parameters) == ["theta", "covariates"]
    x, table = adapted.read(None, None)
    assert torch.equal(x, Y[:, None]) and torch.equal(table, X) and adapted.structure is None
    theta, covariates = adapted.prior.sample((3000,)), 3 * torch.randn(3000, 3)
    assert_follows(adapted.simulator(theta, covariates)[:, 0] - (theta * covariates).sum(1))


def test_a_data_frame_is_looped():
    def model(frame):
        linear(torch.tensor(frame[["a", "b", "c"]].values), torch.tensor(frame["y"].values))

    frame = pd.DataFrame(X.numpy(), columns=["a", "b", "c"]).assign(y=Y.numpy(), label="text")
    with pytest.warns(ScoreMatchWarning, match="looped"):
        adapted = PyroModel(model, (frame,))
    theta, covariates, x = simulate(adapted, 200)
    assert_follows(x[:, 0] - (theta * covariates).sum(1))
    x, table = adapted.read(frame[:7], None)
    assert torch.equal(x[:, 0], Y[:7]) and torch.equal(table, X[:7])


def test_a_square_design_matrix():
    adapted = PyroModel(lambda X, y: observe(lambda b, i: b @ X, y), (X[:3].T, Y[:3]))
    assert torch.equal(adapted.read(None, None)[1], X[:3])


def test_index_column_and_replaced_covariates():
    adapted = PyroModel(lambda g, x, y: observe(lambda b, i: b[g] + x, y), (GROUP, X[:, 0], Y))
    theta, covariates, x = simulate(adapted)
    assert_follows(x[:, 0] - theta[range(3000), covariates[:, 0].long()] - covariates[:, 1])
    expected = torch.stack([GROUP[:5], X[:5, 1]], 1).double()
    by_name = {"x": X[:5, 1], "g": GROUP[:5]}
    for data, given in [
        (Y[:5], by_name),
        (Y[:5], pd.DataFrame(by_name)),
        (Y[:5], expected),
        (by_name | {"y": Y[:5]}, None),
    ]:
        assert torch.equal(adapted.read(data, given)[1], expected)
    for given, message in [
        (None, "`g` has 40 rows, but the data have 5"),
        ({"g": GROUP[:5]}, "`x` has 40 rows"),
        ({"z": Y}, "key 'z', but the model's covariates are `g`, `x`"),
        (by_name | {"g": Y[:5]}, "`g` must hold whole numbers"),
        (by_name | {"x": Y[:5] * np.nan}, "`x` has a gap in row 0"),
        (X[:5], r"array \(n, 2\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            adapted.read(Y[:5], given)


def test_logistic_regression_with_many_rows():
    def model(X, y):
        beta = pyro.sample("beta", dist.Normal(0.0, 10.0).expand([X.shape[1]]).to_event(1))
        with pyro.plate("n", X.shape[0]):
            pyro.sample("y", dist.Bernoulli(logits=X @ beta), obs=y)

    adapted = PyroModel(model, (torch.randn(2000, 10), torch.randint(2, (2000,)).float()))
    theta, covariates = torch.randn(100_000, 10) / 3, torch.randn(100_000, 10)
    chance, x = (theta * covariates).sum(1).sigmoid(), adapted.simulator(theta, covariates)[:, 0]
    for part in (chance < 0.3, chance > 0.7):
        assert x[part].mean() == pytest.approx(chance[part].mean().item(), abs=0.018)


@pytest.mark.parametrize(
    ("family", "mean", "variance"),
    [
        (lambda eta: dist.Normal(1000 * eta, 0.01), lambda eta: 1000 * eta, lambda eta: 1e-4),
        (lambda eta: dist.Poisson(eta.exp()), torch.exp, torch.exp),
        (lambda eta: dist.Gamma(2.0, 2 / eta.exp()), torch.exp, lambda eta: (2 * eta).exp() / 2),
        (
            lambda eta: dist.Binomial(10, logits=eta),
            lambda eta: 10 * eta.sigmoid(),
            lambda eta: 10 * eta.sigmoid() * (-eta).sigmoid(),
        ),
    ],
)
def test_families_are_vectorised_despite_rounding_under_a_wide_prior(family, mean, variance):
    def model(X, y):
        beta = pyro.sample("beta", dist.Normal(0.0, 10.0).expand([10]).to_event(1))
        with pyro.plate("n", len(y)):
            pyro.sample("y", family(X @ beta), obs=y)

    adapted = PyroModel(model, (torch.randn(303, 10), torch.ones(303)))
    theta, covariates = torch.randn(20_000, 10) / 5, torch.randn(20_000, 10)
    eta = (theta * covariates).sum(1)
    z = (adapted.simulator(theta, covariates)[:, 0] - mean(eta)) / variance(eta) ** 0.5
    assert z.mean() == pytest.approx(0, abs=0.04) and z.var() == pytest.approx(1, abs=0.12)


def censored(follow_up, y):
    rate = pyro.sample("rate", dist.Gamma(20.0, 10.0))
    with pyro.plate("n", len(y)):
        pyro.sample("y", dist.Delta(torch.minimum(pyro.sample("t", dist.Exponential(rate)), follow_up)), obs=y)


@pytest.mark.parametrize("least", [2.0, 100.0])
def test_a_censoring_time_that_few_draws_reach(least):
    follow_up = least + 3 * torch.rand(40)
    adapted = pickle.loads(pickle.dumps(PyroModel(censored, (follow_up, Y.abs()))))
    assert torch.equal(adapted.read(Y.abs(), None)[1], follow_up[:, None])
    limit = 1 + 3 * torch.rand(20_000, 1)
    x = adapted.simulator(torch.full((20_000, 1), 0.3), limit)
    assert (x <= limit).all() and (x < limit).sum() / x.sum() == pytest.approx(0.3, rel=0.055)


def test_an_exposure_in_both_the_distribution_and_the_data():
    def model(weight, total):
        mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
        with pyro.plate("n", len(total)):
            pyro.sample("mean", dist.Normal(mu, weight.rsqrt()), obs=total / weight)

    adapted = PyroModel(model, (GROUP + 1.0, Y))
    theta, covariates, x = simulate(adapted)
    assert_follows((x - theta) * covariates.sqrt())
    torch.testing.assert_close(adapted.read(Y, None)[0][:, 0], Y / (GROUP + 1))
    with pytest.raises(ValueError, match="computes its `obs=` values from `weight` too"):
        adapted.read(Y, {"weight": torch.full((40,), 2.0)})


@pytest.mark.parametrize("other", [torch.ones(40), X[:, 0]])
def test_constant_or_summarised_arguments_are_no_covariates(other):
    def model(other, y):
        observe(lambda b, i: b.sum() + (other if other.min() == other.max() else other.mean()), y)

    adapted = PyroModel(model, (other, Y))
    assert list(inspect.signature(adapted.simulator).parameters) == ["theta"]
    theta = adapted.prior.sample((3000,))
    assert_follows(adapted.simulator(theta)[:, 0] - theta.sum(1) - other.mean())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x, y: linear(x - x.mean(0), y), "covariates `x` are cut to one row.*outside the model"),
        (lambda x, y: linear(x / x.std(0), y), "covariates `x` are cut to one row"),
        (lambda x, y: linear(x.cumsum(0), y), "'y' differs between the rows"),
        (lambda x, y: linear(X, y), "not among the model's arguments"),
        (lambda x, y: observe(lambda b, i: x @ b + (i == 7), y), "the row's index"),
        (lambda x, y: observe(lambda b, i: x @ b + y, y), "uses the data `y`"),
        (lambda x, y: observe(lambda b, i: x @ b + torch.randn(len(y)), y), "outside `pyro.sample`"),
        (lambda x, y: censored(4 + X[:, 0].sigmoid(), y), "'y' differs between the rows"),
    ],
)
def test_covariates_that_cannot_be_cut_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        PyroModel(model, (X, Y))


def from_tables(x, y):
    observe(lambda b, i: b.sum() * torch.tensor(np.asarray(x)), torch.tensor(np.asarray(y)))


def test_rows_with_other_labels_are_refused_and_not_paired_by_position():
    table = pd.DataFrame({"x": X[:, 0], "y": Y}, index=np.arange(40) + 100)
    turned = table[::-1]
    with pytest.warns(ScoreMatchWarning, match="looped"):
        adapted = PyroModel(from_tables, (table.x, table.y))
    for data, given in [
        ({"y": turned.y, "x": table.x}, None),
        (turned.y, {"x": table.x}),
        (turned[["y"]], table[["x"]]),
        (turned.y, None),
        (None, turned.x),
    ]:
        with pytest.raises(ValueError, match=r"The index of .* differs"):
            adapted.read(data, given)
    for data, given in [(turned, None), (turned.y, {"x": turned.x}), (turned.y, turned.x.to_numpy())]:
        assert torch.equal(torch.cat(adapted.read(data, given), 1), torch.stack([Y, X[:, 0]], 1).flip(0))


@pytest.mark.parametrize("dtype", [torch.int8, torch.uint8, torch.int16, torch.uint16])
def test_small_integers_do_not_overflow_on_other_covariates(dtype):
    adapted = PyroModel(lambda age, y: observe(lambda b, i: b[0] + age * age, y), (GROUP.to(dtype), Y))
    ages = adapted.read(Y, {"age": np.arange(40) * 8})[1]
    assert_follows(adapted.simulator(torch.zeros(40, 3), ages) - (8 * torch.arange(40)[:, None]) ** 2)


def test_small_integers_that_overflow_in_the_model_are_refused():
    with pytest.raises(ValueError, match=r"`age` is int64 than with its torch\.int8"):
        PyroModel(lambda age, y: observe(lambda b, i: b[0] + age**2, y), (torch.arange(40, dtype=torch.int8), Y))
