"""Sequential Pyro models are series and nested plates are sets, checked against their closed forms."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from models import assert_follows, rng
from pyro.infer.reparam import LocScaleReparam

from sbi_scorematch._common import ScoreMatchWarning
from sbi_scorematch.pyro.model import PyroModel

pytestmark = pytest.mark.filterwarnings("error::sbi_scorematch._common.ScoreMatchWarning")

PANEL = torch.from_numpy(rng().normal(size=(5, 12))).float()
Y = PANEL[0]


def simulate(adapted, size=2000):
    theta = adapted.prior.sample((size,))
    return theta, adapted.simulator(theta)


def innovations(x, phi, start):
    return x - phi * torch.cat([start * torch.ones(len(x), 1), x[:, :-1]], 1)


def coefficient():
    return pyro.sample("phi", dist.Uniform(-0.95, 0.95))


def returned(y, steps=12):
    phi, last = coefficient(), 0.0
    for t in pyro.markov(range(steps)):
        last = pyro.sample(f"y_{t}", dist.Normal(phi * last, 1.0), obs=None if y is None else y[t])


def lagged(y):
    phi = coefficient()
    for t in range(1, len(y)):
        pyro.sample(f"y_{t}", dist.Normal(phi * y[t - 1], 1.0), obs=y[t])


def buffered(y):
    phi, path = coefficient(), torch.zeros(len(y) + 1)
    for t in range(len(y)):
        path[t + 1] = pyro.sample(f"y[{t}]", dist.Normal(phi * path[t], 1.0), obs=y[t])


@pytest.mark.parametrize(
    ("model", "args", "start", "data"),
    [
        (returned, (Y,), 0.0, Y),
        (returned, (Y[:4], 4), 0.0, Y[:4]),
        (buffered, (Y,), 0.0, Y),
        (pyro.condition(returned, {f"y_{t}": Y[t] for t in range(12)}), (None,), 0.0, Y),
        (lagged, (Y + 3,), Y[0] + 3, Y[1:] + 3),
        (lagged, (Y.numpy(),), Y[0], Y[1:]),
        (lagged, (list(Y),), Y[0], Y[1:]),
        (lambda y: lagged(y.log()), (Y.exp(),), Y[0], Y[1:]),
    ],
)
def test_ways_of_writing_an_autoregression(model, args, start, data):
    before = repr(args)
    adapted = PyroModel(model, args)
    assert (adapted.structure, adapted.parameter_names) == ("series", ("phi",))
    theta, x = simulate(adapted)
    assert x.shape == (2000, len(data))
    assert_follows(innovations(x, theta, start))
    assert_follows(innovations(x, theta, start)[:, 0])
    for given in (None, args[0], data, {"y": data}):
        torch.testing.assert_close(adapted.read(given, None)[0].float(), data[None])
    assert repr(args) == before


def test_new_series():
    adapted = PyroModel(returned, (None,))
    assert torch.equal(adapted.read(PANEL, None)[0], PANEL)
    assert torch.equal(adapted.observations({f"y_{t}": Y[t] for t in range(12)}), Y[None])
    with pytest.warns(ScoreMatchWarning, match="Simulations start from"):
        series = PyroModel(lambda path: lagged(path), (Y,)).read({"y": PANEL[1, 1:]}, None)[0]
    assert torch.equal(series, PANEL[1:2, 1:])


def test_hidden_states_and_two_columns():
    def model(a, b):
        phi, scale = pyro.sample("b_0", dist.Uniform(-0.9, 0.9)), pyro.sample("b_1", dist.Uniform(0.5, 2.0))
        x = pyro.sample("x_0", dist.Normal(0.0, (1 - phi**2) ** -0.5))
        for t in pyro.markov(range(len(a))):
            x = pyro.sample(f"x_{t + 1}", dist.Normal(phi * x, 1.0))
            pyro.sample(f"y1_{t}", dist.Normal(x, scale), obs=a[t])
            pyro.sample(f"y2_{t}", dist.Normal(-x, 1.0), obs=b[t])

    adapted = PyroModel(model, (PANEL[0], PANEL[1]))
    assert adapted.parameter_names == ("b_0", "b_1")
    assert torch.equal(adapted.read(None, None)[0], PANEL[:2].T[None])
    assert torch.equal(adapted.read({"y1": PANEL[2], "y2": PANEL[3]}, None)[0], PANEL[2:4].T[None])
    x = adapted.simulator(torch.tensor([0.6, 1.5]).expand(20_000, 2))
    state = 0.6 ** (torch.arange(12)[:, None] - torch.arange(12)).abs() / (1 - 0.36)
    covariance = torch.kron(state, torch.tensor([[1.0, -1], [-1, 1]])) + torch.tensor([2.25, 1]).repeat(12).diag()
    torch.testing.assert_close(x.flatten(1).T.cov(), covariance, atol=0.22, rtol=0)


def test_hidden_markov_model_in_a_plate():
    def model(y):
        stay = pyro.sample("stay", dist.Uniform(0.5, 1.0))
        moves, state = torch.eye(2) * (2 * stay - 1) + 1 - stay, 0
        with pyro.plate("series", y.shape[1]):
            for t in pyro.markov(range(len(y))):
                state = pyro.sample(f"x_{t}", dist.Categorical(moves[state]), infer={"enumerate": "parallel"})
                pyro.sample(f"y_{t}", dist.Normal(torch.tensor([-9.0, 9.0])[state], 1.0), obs=y[t])

    adapted = PyroModel(model, (PANEL.T,))
    assert adapted.structure == "series" and torch.equal(adapted.read(PANEL.T[:, :3], None)[0], PANEL[:3])
    x = adapted.simulator(torch.full((2000, 1), 0.8))
    assert (x[:, 1:] * x[:, :-1] > 0).float().mean() == pytest.approx(0.8, abs=0.015)


def test_the_starts_of_several_series_are_covariates():
    def model(y):
        phi = coefficient()
        with pyro.plate("series", len(y)):
            for t in range(1, y.shape[1]):
                pyro.sample(f"y_{t}", dist.Normal(phi * y[:, t - 1], 1.0), obs=y[:, t])

    adapted = PyroModel(lambda paths: model(paths), (PANEL,))
    other = 2 * PANEL[:3]
    for data, given, panel in [(None, None, PANEL), ({"y": other[:, 1:]}, other[:, :1], other)]:
        x, starts = adapted.read(data, given)
        assert torch.equal(x, panel[:, 1:]) and torch.equal(starts, panel[:, :1])
    theta, starts = adapted.prior.sample((2000,)), 5 * torch.randn(2000, 1)
    assert_follows(innovations(adapted.simulator(theta, starts), theta, starts))


def test_a_vectorised_series_must_be_declared():
    def model(y):
        drift = pyro.sample("drift", dist.Normal(0.0, 1.0))
        steps = pyro.sample("steps", dist.Normal(drift, 1.0).expand([12]).to_event(1))
        pyro.sample("y", dist.Delta(steps.cumsum(-1), event_dim=1), obs=y)

    adapted = PyroModel(model, (Y,), parameters=["drift"], structure="series")
    theta, x = simulate(adapted)
    assert_follows(innovations(x, 1.0, 0.0) - theta)
    assert torch.equal(adapted.read(Y, None)[0], Y[None])


def steps(mean, obs=lambda y, t: y[t]):
    def model(y):
        phi = coefficient()
        for t in range(1, 11):
            pyro.sample(f"y_{t}", dist.Normal(phi * mean(y, t), 1.0), obs=obs(y, t))

    return model


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (steps(lambda y, t: y[t - 1] - y.mean()), Y, "'y_1' depends on the data `y`"),
        (steps(lambda y, t: y[t + 1]), Y, "depends on the data `y`"),
        (steps(lambda y, t: y[t - 1], lambda y, t: y[t] - y[t - 1]), Y, "depends on the data `y`"),
        (lambda y: lagged(Y), Y, "not among the model's arguments"),
        (lagged, torch.arange(12), "cannot hold its draws"),
    ],
)
def test_other_uses_of_a_series_are_refused(model, data, message):
    with pytest.raises(ValueError, match=message):
        PyroModel(model, (data,))


def test_a_few_numbered_sites_stay_columns():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("n", len(y)):
            for j in range(3):
                pyro.sample(f"y{j}", dist.Normal(j * mu, 1.0), obs=y[:, j])

    for structure in (None, "series"):
        adapted = PyroModel(model, (PANEL[:, :3],), structure=structure)
        theta, x = simulate(adapted)
        assert adapted.structure == structure and torch.equal(adapted.read(None, None)[0], PANEL[:, :3])
        assert_follows(x - theta * torch.arange(3))


def random_effects(y, trend=0.0):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    with pyro.plate("groups", y.shape[0], dim=-2):
        effect = pyro.sample("effect", dist.Normal(mu, 1.0))
        with pyro.plate("repeats", y.shape[1], dim=-1):
            pyro.sample("y", dist.Normal(effect + trend, 1.0), obs=y)


def assert_random_effects(residuals):
    size = residuals.shape[1]
    assert_follows(residuals @ torch.linalg.inv(torch.linalg.cholesky(torch.eye(size) + 1)).T)
    assert_follows(residuals.mean(1) / (1 + 1 / size) ** 0.5)


REPARAMETERISED = pyro.poutine.reparam(random_effects, {"effect": LocScaleReparam(0.0)})


@pytest.mark.parametrize(
    ("model", "size", "options", "structure"),
    [
        (random_effects, 12, {"parameters": ["mu"]}, "set"),
        (random_effects, 12, {"plate": "groups"}, "set"),
        (random_effects, 12, {}, "set"),
        (random_effects, 5, {}, None),
        (random_effects, 3, {"structure": "set"}, "set"),
        (REPARAMETERISED, 2, {}, None),
        (REPARAMETERISED, 12, {}, "set"),
    ],
)
def test_random_effects(model, size, options, structure):
    adapted = PyroModel(model, (PANEL[:, :size],), **options)
    assert (adapted.structure, adapted.parameter_names) == (structure, ("mu",))
    assert torch.equal(adapted.read(None, None)[0], PANEL[:, :size])
    theta, x = simulate(adapted)
    assert_random_effects(x - theta)


def test_trials_that_differ_stay_a_plain_row():
    trend = torch.arange(12.0)
    adapted = PyroModel(random_effects, (PANEL, trend))
    theta, x = simulate(adapted)
    assert adapted.structure is None
    assert_random_effects(x - theta - trend)


def test_sets_with_a_covariate_two_sites_and_trials_first():
    def model(dose, pairs, third):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        with pyro.plate("subjects", len(dose), dim=-1):
            effect = pyro.sample("effect", dist.Normal(slope * dose, 1.0))
            with pyro.plate("trials", 12, dim=-2):
                pyro.sample("pair", dist.Normal(effect[..., None] + torch.tensor([0, 50]), 1.0).to_event(1), obs=pairs)
                pyro.sample("third", dist.Normal(-effect, 1.0), obs=third)

    data = torch.randn(12, 5, 3)
    adapted = PyroModel(model, (PANEL[:, 0], data[..., :2], data[..., 2]))
    assert adapted.structure == "set" and torch.equal(adapted.read(None, None)[0], data.transpose(0, 1))
    theta, dose = adapted.prior.sample((2000,)), 3 * torch.randn(2000, 1)
    x = (adapted.simulator(theta, dose) - torch.tensor([0, 50, 0])) * torch.tensor([1, 1, -1])
    assert_random_effects(x.flatten(1) - theta * dose)


def test_effects_that_may_be_fixed_or_random_draw_a_warning():
    def model(y, is_spread):
        scale = pyro.sample("scale", dist.Uniform(0.5, 2.0))
        with pyro.plate("groups", 5, dim=-2):
            effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
            with pyro.plate("repeats", 12, dim=-1):
                pyro.sample("y", dist.Normal(scale * effect, 1.0) if is_spread else dist.Normal(effect, scale), obs=y)

    with pytest.warns(ScoreMatchWarning, match="pass `plate='groups'`"):
        assert len(PyroModel(model, (PANEL, False)).parameter_names) == 6
    with pytest.warns(ScoreMatchWarning), pytest.raises(ValueError, match=r"not understood.*`plate=`"):
        PyroModel(model, (PANEL, True))
    assert PyroModel(model, (PANEL, True), plate="groups").parameter_names == ("scale",)


@pytest.mark.parametrize(
    ("model", "args", "options", "message"),
    [
        (random_effects, (PANEL, torch.arange(12.0)), {"structure": "set"}, "'y' changes with the order"),
        (returned, (Y,), {"structure": "set"}, "'y_0' draws shape"),
        (random_effects, (PANEL[:, :1],), {"structure": "set"}, "Nest two plates"),
        (random_effects, (PANEL[:, :1],), {"structure": "series"}, "A series needs numbered sites"),
        (random_effects, (PANEL,), {"structure": "rows"}, "must be None, 'series' or 'set'"),
        (random_effects, (PANEL,), {"plate": "n"}, "`plate` is 'n'.*'groups', 'repeats'"),
    ],
)
def test_a_structure_that_does_not_fit_is_refused(model, args, options, message):
    with pytest.raises(ValueError, match=message):
        PyroModel(model, args, **options)


def test_a_placeholder_series_does_not_hide_the_lag():
    theta, x = simulate(PyroModel(lagged, (torch.zeros(12),)))
    assert_follows(innovations(x, theta, 0.0))


def test_a_long_garch_series_takes_a_few_dozen_runs():
    runs = []

    def garch(y):
        runs.append(None)
        a, variance = pyro.sample("a", dist.Uniform(0.0, 0.4)), torch.tensor(1.0)
        for t in range(len(y)):
            pyro.sample(f"y_{t}", dist.Normal(0.0, variance.sqrt()), obs=y[t])
            variance = 0.2 + a * y[t] ** 2 + 0.5 * variance

    adapted = PyroModel(garch, (torch.randn(200),))
    theta, x = simulate(adapted, 200)
    assert len(runs) < 100
    variance = torch.ones_like(x)
    for t in range(199):
        variance[:, t + 1] = 0.2 + theta[:, 0] * x[:, t] ** 2 + 0.5 * variance[:, t]
    assert_follows(x / variance.sqrt())


def test_draws_do_not_overflow_a_series_of_small_integers():
    def counts(y):
        rate = pyro.sample("rate", dist.Uniform(1.0, 5.0))
        for t in range(1, len(y)):
            pyro.sample(f"y_{t}", dist.Poisson(rate + 0.5 * y[t - 1]), obs=y[t])

    x = PyroModel(counts, (torch.arange(12, dtype=torch.int8),)).simulator(torch.full((500, 1), 200.0))
    assert x[:, -1].mean() == pytest.approx(400, rel=0.02)
