"""What simulation cannot honour in a Pyro model is refused by name."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from sbi_scorematch.pyro.model import PyroModel

DATA = torch.linspace(-1, 1, 20)


def build(before=lambda mu: 0.0, inside=lambda mu, rows: mu, plate=None, obs=None, **options):
    """Adapt a normal location model with something put before or inside its plate."""

    def model(data):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        mu = mu + (0.0 if (shift := before(mu)) is None else shift)
        with pyro.plate("n", len(data), **(plate or {})) as rows:
            pyro.sample("x", dist.Normal(inside(mu, rows), 1.0), obs=data[rows], **(obs or {}))

    return PyroModel(model, (DATA,), **options)


def noise():
    return pyro.sample("z", dist.Normal(0.0, 1.0))


def scaled(mu, rows):
    with pyro.poutine.scale(scale=2.0):
        return mu + noise()


def bounded_by_another(mu):
    return pyro.sample("b", dist.Uniform(0.0, mu.exp()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"before": lambda mu: pyro.factor("penalty", -(mu**2))}, "'penalty' is a `pyro.factor`"),
        ({"before": lambda mu: pyro.sample("d", dist.Delta(mu, -(mu**2)))}, "'d' is a `Delta` with a `log_density`"),
        ({"inside": lambda mu, rows: pyro.sample("d", dist.Delta(mu, noise()[0]))}, "'d' is a `Delta` with"),
        ({"inside": lambda mu, rows: mu + torch.randn(())}, "'x' uses a random number .* that all rows share"),
        ({"inside": lambda mu, rows: mu + np.random.randn()}, "'x' uses a random number .* that all rows share"),
        ({"obs": {"obs_mask": DATA > 0}}, "'x_observed' is masked"),
        ({"inside": lambda mu, rows: pyro.sample("z", dist.Normal(mu, 1.0).mask(DATA > 0))}, "'z' is masked"),
        ({"inside": scaled}, "'z' is scaled"),
        ({"plate": {"subsample_size": 5}}, "'n' subsamples 5 of 20"),
        ({"inside": lambda mu, rows: mu * DATA}, "'x' differs between the rows.*covariate"),
        ({"inside": lambda mu, rows: mu + (rows == 7)}, "'x' differs between the rows"),
        ({"inside": lambda mu, rows: mu * DATA + torch.randn(20)}, "'x' differs between the rows"),
        ({"inside": lambda mu, rows: mu * DATA[rows] + torch.randn(rows.shape)}, "'x' differs between"),
        ({"inside": lambda mu, rows: mu + noise().cumsum(0)}, "'x' depends on other rows"),
        ({"inside": lambda mu, rows: mu + noise().mean()}, "'x' depends on other rows"),
        ({"inside": lambda mu, rows: mu + np.random.default_rng().normal()}, "'x' uses random numbers"),
        ({"before": lambda mu: pyro.sample("k", dist.Poisson(30.0))}, "'k' is discrete"),
        ({"before": lambda mu: pyro.sample("w", dist.ProjectedNormal(torch.ones(3)))[0]}, "'w' has the support"),
        ({"before": bounded_by_another}, "support of 'b' depends on another site"),
        ({"before": lambda mu: noise(), "parameters": ["mu"]}, "'z' is shared by all observations"),
        (
            {"before": lambda mu: pyro.sample("y", dist.Normal(mu, 1.0), obs=DATA[0])},
            "'y' has data that depend",
        ),
        ({"before": lambda mu: noise() if mu > 0 else 0.0}, "'z' changes from run to run"),
        (
            {"before": lambda mu: pyro.sample("f", dist.ImproperUniform(dist.constraints.real, (), ()))},
            "'f' cannot",
        ),
        ({"parameters": ["nu"]}, "unknown site 'nu'. The sites are 'mu', 'x'"),
        ({"observed": ["y"]}, "unknown site 'y'"),
        ({"parameters": ["mu", "mu"]}, "each once"),
        ({"inside": lambda mu, rows: mu + noise(), "parameters": ["z"]}, "'z' cannot be a parameter"),
        ({"prior": {"nu": dist.Normal(0.0, 1.0)}}, "`prior` names 'nu'"),
        ({"prior": {"mu": dist.Normal(torch.zeros(2), 1.0)}}, "has 2 parameters"),
        ({"prior": dist.Normal(torch.zeros(2), 1.0)}, "has 2 parameters"),
        (
            {
                "before": lambda mu: pyro.sample("s", dist.HalfNormal(1.0)),
                "prior": {"s": dist.Normal(0.0, 1.0)},
            },
            r"lets s range over \[-inf, inf\], outside its site's support \[0, inf\]",
        ),
    ],
)
def test_refusal_names_the_site(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)
    assert not pyro.poutine.runtime._PYRO_STACK


def sequential(mu):
    for i in pyro.plate("n", 3):
        pyro.sample(f"x_{i}", dist.Normal(mu, 1.0), obs=DATA[i])


def two_plates(mu):
    for name in "xy":
        with pyro.plate(f"{name}_rows", 20):
            pyro.sample(name, dist.Normal(mu, 1.0), obs=DATA)


def two_leaves(mu):
    with pyro.plate("n", 20):
        for name in "xy":
            pyro.sample(name, dist.Normal(mu, 1.0))


def one_event(mu):
    pyro.sample("x", dist.Normal(mu, 1.0).expand([20]).to_event(1), obs=DATA)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (sequential, "sequential plate 'n'"),
        (two_plates, "'x', 'y' share no plate"),
        (two_leaves, "`observed=`"),
        (one_event, r"'x' draws shape \(20,\)"),
    ],
)
def test_rows_must_lie_in_one_plate(likelihood, message):
    with pytest.raises(ValueError, match=message):
        PyroModel(lambda: likelihood(pyro.sample("mu", dist.Normal(0.0, 1.0))))


def test_arguments_must_be_a_tuple():
    with pytest.raises(TypeError, match=r"\(data,\)"):
        PyroModel(one_event, DATA)
