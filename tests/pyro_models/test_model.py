"""Pyro models give the right prior and simulator, checked against closed forms."""

import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from models import FALSE_ALARM, assert_follows, rng
from pyro.nn import PyroModule, PyroParam, PyroSample
from scipy import stats

from sbi_scorematch._common import ScoreMatchWarning
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.pyro.model import PyroModel
from sbi_scorematch.simulation.simulator import Simulator
from sbi_scorematch.storage.priors import prior_from_state, prior_to_state

pytestmark = pytest.mark.filterwarnings("error::sbi_scorematch._common.ScoreMatchWarning")

DATA = torch.linspace(-1, 1, 20)


def simulate(model, size=3000):
    """Simulate at distinct parameters, so that rows that are mixed up show."""
    theta = model.prior.sample((size,))
    return theta, model.simulator(theta)


def normal(data):
    mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
    sigma = pyro.sample("sigma", dist.LogNormal(0.0, 0.5))
    with pyro.plate("n", len(data)):
        pyro.sample("x", dist.Normal(mu, sigma), obs=data)


def test_normal_model():
    model = PyroModel(normal, (DATA,))
    assert model.parameter_names == ("mu", "sigma")
    assert model.site_shapes == {"mu": (), "sigma": ()}
    assert model.prior.event_shape == (2,)
    theta, x = simulate(model)
    assert x.shape == (3000, 1) and x.dtype == torch.float32
    assert_follows((x[:, 0] - theta[:, 0]) / theta[:, 1])
    assert_follows(theta[:, 1].log() / 0.5)
    expected = stats.norm(0, 3).logpdf(theta[:, 0]) + stats.lognorm(0.5).logpdf(theta[:, 1])
    np.testing.assert_allclose(model.prior.log_prob(theta), expected, rtol=1e-4)
    assert model.simulator(theta[0].numpy()).shape == (1,)
    assert pickle.loads(pickle.dumps(model)).simulator(theta[:20]).shape == (20, 1)


def test_prior_keeps_its_bounds_gradient_and_state():
    flat = PyroModel(normal, (DATA,)).prior
    prior = prior_from_state(prior_to_state(Prior(flat)))
    assert prior.domain.lower.tolist() == [-math.inf, 0.0]
    theta = torch.tensor([1.5, 1.0], requires_grad=True)
    flat.log_prob(theta).backward()
    torch.testing.assert_close(theta.grad, torch.tensor([-1.5 / 9, -1.0]))


def test_g_and_k_matches_its_quantile_function():
    def quantile(z, a, log_b, g, k):
        return a + log_b.exp() * (1 + 0.8 * torch.tanh(g * z / 2)) * z * (1 + z**2) ** k

    def g_and_k(data):
        box = dist.Uniform(torch.tensor([-1.0, -2, -5, 0]), torch.tensor([1.0, 1, 5, 0.5]))
        a, log_b, g, k = pyro.sample("theta", box.to_event(1))
        with pyro.plate("n", len(data)):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("x", dist.Delta(quantile(z, a, log_b, g, k)), obs=data)

    model = PyroModel(g_and_k, (DATA,))
    assert model.parameter_names == ("theta[0]", "theta[1]", "theta[2]", "theta[3]")
    theta, x = simulate(model, 20000)
    for level in (0.02, 0.3, 0.5, 0.9):
        below = x[:, 0] < quantile(torch.tensor(stats.norm.ppf(level)), *theta.T)
        assert below.float().mean() == pytest.approx(level, abs=0.02)


def test_toy_model_matches_quadrature():
    def toy(data):
        theta = pyro.sample("theta", dist.Uniform(-5.0, 5.0).expand([2]).to_event(1))
        with pyro.plate("n", len(data)):
            z = pyro.sample("z", dist.MultivariateNormal(theta, torch.tensor([[1.0, 0.2], [0.2, 1.0]])))
            pyro.sample("x", dist.Delta(z[..., 0].exp() + z[..., 1]), obs=data)

    def cdf(x):
        u = np.linspace(-6, 6, 601)
        conditional = stats.norm.cdf(x[:, None], np.exp(1 + u) - 2 + 0.2 * u, math.sqrt(0.96))
        return np.average(conditional, axis=1, weights=stats.norm.pdf(u))

    x = PyroModel(toy, (DATA,)).simulator(torch.tensor([1.0, -2.0]).expand(3000, 2))
    assert stats.kstest(x[:, 0], cdf).pvalue > FALSE_ALARM


def sized_by_data(data):
    mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
    with pyro.plate("n", len(data)):
        z = pyro.sample("z", dist.Normal(torch.zeros(len(data)), 0.6))
        pyro.sample("x", dist.Normal(mu + z, 0.8), obs=data)


def without_data(n, data=None):
    mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
    with pyro.plate("n", n):
        z = pyro.sample("z", dist.Normal(mu, 0.6).expand([n]))
        pyro.sample("x", dist.Normal(z, 0.8), obs=data)


def deterministic(n, inside):
    mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
    pyro.deterministic("twice", 2 * mu)
    with pyro.plate("n", n):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        if inside:
            pyro.deterministic("x", mu + z)
    if not inside:
        pyro.deterministic("x", mu + z)


def unplated(data):
    pyro.sample("x", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 3.0)), 1.0), obs=data)


def one_observation():
    mu, z = pyro.sample("mu", dist.Normal(0.0, 3.0)), pyro.sample("z", dist.Normal(0.0, 1.0))
    pyro.deterministic("x", mu + z)


def summed(data):
    mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
    with pyro.plate("n", len(data)):
        pyro.sample("x", dist.Normal(mu.sum(), 1.0), obs=data)


def raw_noise(data):
    mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
    with pyro.plate("n", len(data)):
        pyro.sample("x", dist.Normal(mu + 0.6 * torch.randn(len(data)), 0.8), obs=data)


class DrawsOnly(dist.TorchDistribution):
    arg_constraints = {}  # noqa: RUF012

    def __init__(self, loc):
        self.loc = loc
        super().__init__(loc.shape)

    def expand(self, shape):
        return DrawsOnly(self.loc.expand(shape))

    def sample(self, sample_shape=()):
        return self.loc + torch.randn(self.loc.shape)


def no_density(data):
    mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
    with pyro.plate("n", len(data)):
        pyro.sample("x", DrawsOnly(mu), obs=data)


@pytest.mark.parametrize(
    ("model", "args", "options"),
    [
        (sized_by_data, (DATA,), {}),
        (without_data, (20,), {}),
        (without_data, (20,), {"model_kwargs": {"data": DATA}}),
        (without_data, (1,), {"observed": "x"}),
        (deterministic, (20, True), {"observed": ["x"]}),
        (deterministic, (20, False), {"observed": ["x"]}),
        (unplated, (DATA,), {}),
        (one_observation, (), {"parameters": ["mu"], "observed": ["x"]}),
        (summed, (DATA.numpy(),), {}),
        (raw_noise, (DATA,), {}),
        (no_density, (DATA,), {}),
        (pyro.condition(normal, {"sigma": torch.tensor(1.0)}), (DATA,), {}),
    ],
)
def test_ways_of_writing_a_normal_location_model(model, args, options):
    adapted = PyroModel(model, args, **options)
    assert adapted.parameter_names == ("mu",) and adapted.simulator.vectorised
    theta, x = simulate(adapted)
    assert_follows(x - theta)


@pytest.mark.parametrize(
    ("family", "reference"),
    [
        (lambda s: dist.Exponential(1 / s), stats.expon()),
        (lambda s: dist.Gamma(2.0, 1 / s), stats.gamma(2)),
        (lambda s: dist.Cauchy(0.0, s), stats.cauchy()),
        (lambda s: dist.Laplace(0.0, s), stats.laplace()),
        (lambda s: dist.StudentT(3.0, 0.0, s), stats.t(3)),
        (lambda s: dist.Uniform(0.0, s), stats.uniform()),
        (lambda s: dist.Weibull(s, 2.0), stats.weibull_min(2)),
        (
            lambda s: dist.TransformedDistribution(dist.Beta(2.0, 3.0), dist.transforms.AffineTransform(0, s)),
            stats.beta(2, 3),
        ),
        (
            lambda s: dist.TransformedDistribution(dist.VonMises(0.0, 2.0), dist.transforms.AffineTransform(0, s)),
            stats.vonmises(2),
        ),
    ],
)
def test_scale_families_are_vectorised(family, reference):
    def model(data):
        scale = pyro.sample("scale", dist.Uniform(0.5, 5.0))
        with pyro.plate("n", len(data)):
            pyro.sample("x", family(scale), obs=data)

    theta, x = simulate(PyroModel(model, (DATA,)))
    assert_follows(x / theta, reference.cdf)


@pytest.mark.parametrize(
    "noise",
    [
        dist.Poisson(3.0),
        dist.Binomial(9, 0.3),
        dist.Categorical(torch.ones(4)),
        dist.Beta(2.0, 3.0),
        dist.Gamma(2.0, 1.0),
    ],
)
def test_noise_that_ignores_the_parameters_differs_between_rows(noise):
    def model(data):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("n", len(data)):
            pyro.sample("x", dist.Delta(mu + pyro.sample("z", noise)), obs=data)

    theta, x = simulate(PyroModel(model, (DATA,)))
    assert 0.75 < (x - theta).var() / noise.sample((20000,)).float().var() < 1.25


def test_discrete_noise_and_several_observed_sites():
    def model(counts, pairs):
        rate = pyro.sample("rate", dist.Gamma(3.0, 1.0))
        mu = pyro.sample("mu", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        with pyro.plate("n", len(counts)):
            on = pyro.sample("on", dist.Bernoulli(0.25))
            count = pyro.sample("count", dist.Poisson(rate * on), obs=counts)
            pyro.sample("pair", dist.MultivariateNormal(mu + count[..., None], torch.eye(2)), obs=pairs)

    counts, pairs = torch.arange(20), torch.randn(20, 2)
    adapted = PyroModel(model, (counts, pairs))
    theta, x = simulate(adapted, 10000)
    assert (x[:, 0] / theta[:, 0]).mean() == pytest.approx(0.25, abs=0.03)
    assert_follows(x[:, 1:] - x[:, :1] - theta[:, 1:])
    table = adapted.observations({"pair": pairs.numpy(), "count": pd.Series(counts.numpy())})
    torch.testing.assert_close(table, torch.cat([counts[:, None], pairs], 1).double())
    torch.testing.assert_close(adapted.observations(table), table)
    for data, message in [
        (counts, "pass a dict"),
        ({"count": counts}, "keys 'count', but the model observes 'count', 'pair'"),
        ({"count": counts[:5], "pair": pairs}, "same number of rows"),
        ({"count": counts, "pair": torch.zeros(20, 3)}, r"'pair'.*\(20, 3\).*\(2,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            adapted.observations(data)


@pytest.mark.parametrize("rows_first", [True, False])
def test_nested_plates(rows_first):
    def model(data):
        groups = pyro.plate("groups", 3, dim=-1 if rows_first else -2)
        with groups:
            mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with groups, pyro.plate("n", 20, dim=-2 if rows_first else -1):
            pyro.sample("x", dist.Normal(mu, 1.0), obs=data)

    rows = torch.randn(20, 3)
    data = rows if rows_first else rows.T
    adapted = PyroModel(model, (data,))
    theta, x = simulate(adapted)
    assert theta.shape == x.shape == (3000, 3)
    assert_follows(x - theta)
    assert torch.equal(adapted.observations(data), rows)


def test_cost_does_not_grow_with_the_data():
    sizes = []

    def model(data):
        mu = pyro.sample("mu", dist.Normal(0.0, data.std()))
        with pyro.plate("n", len(data)):
            sizes.append(pyro.sample("x", dist.Normal(mu, data.std()), obs=data).numel())

    data = 2 * torch.randn(5000)
    adapted = PyroModel(model, (data,))
    sizes.clear()
    theta, x = simulate(adapted)
    assert sizes == [1]
    assert_follows((x - theta) / data.std())


def test_plate_that_cannot_be_cut_is_still_right():
    with pytest.warns(ScoreMatchWarning, match="'n' cannot be cut"):
        adapted = PyroModel(lambda: sized_by_data(DATA))
    theta, x = simulate(adapted)
    assert_follows(x - theta)


@pytest.mark.parametrize(
    "location",
    [lambda mu: mu if mu > 0 else -mu, lambda mu: abs(mu.item()), lambda mu: mu if (mu > 0).all() else -mu],
)
def test_control_flow_is_looped(location):
    def model(data):
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with pyro.plate("n", len(data)):
            pyro.sample("x", dist.Normal(location(mu), 1.0), obs=data)

    with pytest.warns(ScoreMatchWarning, match="looped"):
        adapted = PyroModel(model, (DATA,))
    theta, x = simulate(adapted, 200)
    assert_follows(x - theta.abs())


def test_numpy_noise_is_looped_and_fresh_for_each_row():
    def model(data):
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with pyro.plate("n", len(data)):
            pyro.sample("x", dist.Delta(mu + torch.tensor(np.random.randn(len(data)))), obs=data)

    with pytest.warns(ScoreMatchWarning, match="looped"):
        theta, x = simulate(PyroModel(model, (DATA,)), 200)
    assert_follows(x - theta)


def hierarchical(data):
    tau = pyro.sample("tau", dist.Gamma(5.0, 5.0))
    mu = pyro.sample("mu", dist.Normal(0.0, tau))
    with pyro.plate("n", len(data)):
        pyro.sample("x", dist.Normal(mu, tau if data.dtype == torch.float32 else 1.0), obs=data)


def test_hierarchical_prior():
    model = PyroModel(hierarchical, (DATA,), parameters=["mu", "tau"])
    prior = Prior(model.prior, model.parameter_names)
    theta = prior.sample(3000, rng())
    mu, tau = theta.T
    assert_follows(mu / tau)
    expected = stats.gamma(5, scale=0.2).logpdf(tau) + stats.norm(0, tau).logpdf(mu)
    np.testing.assert_allclose(prior.log_prob(theta), expected, atol=1e-4)
    gradient = torch.stack([-mu / tau**2, 3 / tau - 5 + mu**2 / tau**3], 1)
    torch.testing.assert_close(prior.log_prob_gradient(theta), gradient, rtol=1e-3, atol=1e-3)
    assert prior.domain.lower.tolist() == [-math.inf, 0.0]
    assert prior_to_state(prior) is None


def test_hyperparameter_that_the_data_cannot_inform():
    with pytest.warns(ScoreMatchWarning, match="do not seem to depend on 'tau'"):
        PyroModel(hierarchical, (DATA.double(),))
    with pytest.raises(ValueError, match=r"depends on 'tau'.*`prior=`"):
        PyroModel(hierarchical, (DATA.double(),), parameters=["mu"])
    theta, x = simulate(PyroModel(hierarchical, (DATA.double(),), parameters=["mu"], prior=stats.norm(0, 2)))
    assert_follows(x - theta)


def test_prior_can_be_replaced():
    for prior in ([dist.Normal(0.0, 3.0), stats.uniform(1, 1)], {"sigma": dist.Uniform(1.0, 2.0)}):
        domain = Prior(PyroModel(normal, (DATA,), prior=prior).prior).domain
        assert domain.upper.tolist() == [math.inf, 2.0]


def test_global_state_is_untouched():
    def model(data):
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with pyro.plate("n", len(data)):
            pyro.sample("x", dist.Normal(mu, pyro.param("width", torch.tensor(2.0))), obs=data)

    state, validating = torch.get_rng_state(), torch.distributions.Distribution._validate_args
    with pytest.warns(ScoreMatchWarning, match="'width'.* held"), pyro.poutine.trace() as outer:
        adapted = PyroModel(model, (DATA,))
    assert torch.equal(state, torch.get_rng_state()) and not outer.trace.nodes
    theta, x = simulate(adapted)
    assert_follows((x - theta) / 2)
    assert "width" not in pyro.get_param_store()
    assert torch.distributions.Distribution._validate_args == validating


class Widths(PyroModule):
    """Its three kinds of parameter multiply to a standard deviation of 2 * 3 * 0.5."""

    def __init__(self):
        super().__init__()
        self.mu = PyroSample(dist.Normal(0.0, 3.0))
        self.first = PyroParam(torch.tensor(2.0), constraint=dist.constraints.positive)
        self.second = torch.nn.Parameter(torch.tensor(3.0))
        self.third = torch.nn.Linear(1, 1, bias=False)
        torch.nn.init.constant_(self.third.weight, 0.5)

    def forward(self, data):
        mu, width = self.mu, self.first * self.second * self.third.weight[0, 0]
        with pyro.plate("n", len(data)):
            pyro.sample("x", dist.Normal(mu, width), obs=data)


@pytest.mark.parametrize(
    ("stored", "local", "width"), [({}, False, 3.0), ({"first": 4.0}, False, 6.0), ({"first": 4.0}, True, 3.0)]
)
def test_a_module_and_the_parameter_store_are_untouched(stored, local, width):
    with pyro.get_param_store().scope(), pyro.settings.context(module_local_params=local):
        module, store = Widths(), pyro.get_param_store()
        for name, value in stored.items():
            pyro.param(name, torch.tensor(value), constraint=dist.constraints.positive)
        before = [(p, p.clone()) for p in module.parameters()]
        with pytest.warns(ScoreMatchWarning, match="'first'.* held"):
            theta, x = simulate(PyroModel(module, (DATA,)))
        assert_follows((x - theta) / width)
        assert {name: value.item() for name, value in store.items()} == pytest.approx(stored)
        assert all(p is old and p.equal(copy) for p, (old, copy) in zip(module.parameters(), before, strict=True))


@pytest.mark.parametrize("function", [normal, hierarchical])
def test_works_with_our_simulator_under_another_default_device(function):
    with torch.device("meta"):
        model = PyroModel(function, (DATA,), parameters=["mu", "sigma" if function is normal else "tau"])
        prior = Prior(model.prior, model.parameter_names)
        theta, x = Simulator(model.simulator, prior).run(prior.sample(1000, rng()), rng(1))
        assert model.observations([1, 2, 3]).shape == (3, 1)
    assert_follows((x[:, 0] - theta[:, 0]) / theta[:, 1])


def test_works_with_sbi(tmp_path, monkeypatch):
    from sbi.inference import NLE, simulate_for_sbi
    from sbi.utils.user_input_checks import process_prior, process_simulator

    monkeypatch.chdir(tmp_path)
    model = PyroModel(normal, (DATA,))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        prior, dim, is_numpy = process_prior(model.prior)
        simulator = process_simulator(model.simulator, prior, is_numpy)
        theta, x = simulate_for_sbi(simulator, prior, 200, simulation_batch_size=50, show_progress_bar=False)
        inference = NLE(model.prior, density_estimator="mdn", show_progress_bars=False)
        inference.append_simulations(theta, x).train(max_num_epochs=1)
        posterior = inference.build_posterior().set_default_x(model.observations(DATA))
        assert posterior.map(num_iter=2, num_init_samples=10, init_method="proposal").numel() == dim == 2
    assert_follows((x[:, 0] - theta[:, 0]) / theta[:, 1])
