"""Every kind of prior gives the right box, density, gradient and draws, before and after storage."""

import math
import warnings

import numpy as np
import pyro.distributions as pyro_dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from models import FALSE_ALARM, rng
from sbi.utils import BoxUniform, MultipleIndependent
from sbi.utils.user_input_checks import process_prior
from scipy import stats
from torch import distributions as dist
from torch import tensor

from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.storage.priors import prior_from_state, prior_to_state


def processed(prior, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return process_prior(prior, options)[0]


def transformed(base, *transforms):
    return dist.TransformedDistribution(base, list(transforms))


def mixture(components):
    return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), components)


class Shifted(dist.Normal):
    """A user's subclass, which must not be taken for its parent."""

    def sample(self, sample_shape=()):
        return super().sample(sample_shape) + 5

    def log_prob(self, value):
        return super().log_prob(value - 5)


class NumpyUniform:
    mean, variance = 0.5, 1 / 12

    def sample(self, sample_shape=()):
        return torch.as_tensor(np.random.rand(*sample_shape, 1), dtype=torch.float32)

    def log_prob(self, value):
        return torch.as_tensor(stats.uniform.logpdf(value.numpy())[..., 0])


ZERO, ONE = torch.zeros(1), torch.ones(1)
UNIT, NORMAL = stats.uniform(), stats.norm()
STORABLE = {
    "scalar": (dist.Normal(1.0, 2.0), [stats.norm(1, 2)]),
    "batch": (dist.Normal(torch.zeros(2), 1), [NORMAL] * 2),
    "integer bounds": (dist.Uniform(tensor([0, 2]), tensor([1, 5])), [UNIT, stats.uniform(2, 3)]),
    "float64": (dist.Independent(dist.Gamma(3 * ONE.double(), ONE.double()), 1), [stats.gamma(3)]),
    "multivariate": (dist.MultivariateNormal(torch.zeros(2), torch.eye(2)), [NORMAL] * 2),
    "log-uniform": (transformed(dist.Uniform(0.0, 1.0), dist.ExpTransform()), [stats.loguniform(1, math.e)]),
    "reflected": (
        transformed(dist.Beta(2.0, 3.0), dist.AffineTransform(1.0, -2.0)),
        [stats.beta(3, 2, -1, 2)],
    ),
    "inverse": (transformed(dist.Exponential(1.0), dist.ExpTransform().inv), [stats.gumbel_l()]),
    "mixture": (mixture(dist.Uniform(tensor([0.0, 1]), tensor([1.0, 2]))), [stats.uniform(0, 2)]),
    "normal mixture": (mixture(dist.Independent(dist.Normal(torch.zeros(2, 3), 1.0), 1)), [NORMAL] * 3),
    "pyro": (pyro_dist.HalfCauchy(2.0).expand([2]).to_event(1), [stats.halfcauchy(0, 2)] * 2),
    "pyro's own": (pyro_dist.AffineBeta(2.0, 2.0, 1.0, 2.0), [stats.beta(2, 2, 1, 2)]),
    "pyro's inverse gamma": (pyro_dist.InverseGamma(3.0, 1.0), [stats.invgamma(3)]),
    "box": (BoxUniform(torch.zeros(2), torch.ones(2)), [UNIT] * 2),
    "multiple": (
        MultipleIndependent([dist.Uniform(ZERO, ONE), dist.LogNormal(ZERO, ONE)]),
        [UNIT, stats.lognorm(1)],
    ),
    "processed": (processed([dist.Uniform(ZERO, ONE), dist.Normal(ZERO, ONE)]), [UNIT, NORMAL]),
    "wrapped": (
        processed(transformed(dist.Normal(ZERO.double(), 1), dist.ExpTransform())),
        [stats.lognorm(1)],
    ),
    "scipy": (stats.truncnorm(-1, 2, scale=1e-6), [stats.truncnorm(-1, 2, scale=1e-6)]),
    "scipy vector": (stats.norm([0, 1e6], 1), [NORMAL, stats.norm(1e6)]),
    "scipy multivariate": (stats.multivariate_normal([0, 1], [1, 4]), [NORMAL, stats.norm(1, 2)]),
    "scipy t": (stats.multivariate_t([0.0], df=4), [stats.t(4)]),
    "list of one": ([dist.Exponential(1.0)], [stats.expon()]),
    "mixed list": ([stats.gamma(2), BoxUniform(ZERO, ONE)], [stats.gamma(2), UNIT]),
}
OPAQUE = {
    "subclass": (Shifted(0.0, 1.0), [stats.norm(5)]),
    "custom": (processed(NumpyUniform(), lower_bound=ZERO, upper_bound=ONE), [UNIT]),
}


@pytest.mark.parametrize("kind", STORABLE | OPAQUE)
def test_agrees_with_scipy(kind):
    prior_like, marginals = (STORABLE | OPAQUE)[kind]
    state = torch.get_rng_state()
    with torch.device("meta"):
        prior = Prior(prior_like)
        theta = prior.sample(500, rng())
        log_prob, gradient = prior.log_prob(theta), prior.log_prob_gradient(theta)
    assert torch.equal(state, torch.get_rng_state())
    assert theta.dtype == torch.float64 and theta.shape == (500, len(marginals))
    columns, domain = theta.numpy().T, prior.domain
    np.testing.assert_allclose(log_prob, sum(m.logpdf(c) for m, c in zip(marginals, columns, strict=True)), atol=1e-4)
    for j, (marginal, column) in enumerate(zip(marginals, columns, strict=True)):
        scale = (marginal.ppf(0.75) - marginal.ppf(0.25)) / 1.349
        assert stats.kstest(column, marginal.cdf).pvalue > FALSE_ALARM
        np.testing.assert_allclose([domain.lower[j], domain.upper[j]], marginal.support(), rtol=1e-6)
        assert domain.centre[j] == pytest.approx(marginal.median(), abs=0.1 * scale)
        assert domain.scale[j] == pytest.approx(scale, rel=0.1)
        step = 1e-6 * scale
        slope = (marginal.logpdf(column + step) - marginal.logpdf(column - step)) / (2 * step)
        np.testing.assert_allclose(gradient[:, j] * scale, slope * scale, rtol=2e-3, atol=1e-3)
    edges = torch.stack([torch.where(b.isinf(), domain.centre, b) for b in (domain.lower, domain.upper)])
    assert prior.log_prob_gradient(edges).isfinite().all() and prior.log_prob(edges).isfinite().all()


@pytest.mark.parametrize("kind", STORABLE)
def test_state_restores_the_prior(kind):
    def is_plain(state):
        if isinstance(state, dict | list):
            return all(map(is_plain, state.values() if isinstance(state, dict) else state))
        return isinstance(state, str | int | float | torch.Tensor)

    with torch.device("meta"):
        prior = Prior(STORABLE[kind][0])
        state = prior_to_state(prior)
        loaded = prior_from_state(state)
    assert is_plain(state) and (loaded.names, loaded.dtype) == (prior.names, prior.dtype)
    torch.testing.assert_close(*(p.sample(5, rng(1)) for p in (prior, loaded)), rtol=0, atol=0)


def test_unknown_classes_are_neither_stored_nor_loaded():
    assert all(prior_to_state(Prior(prior)) is None for prior, _ in OPAQUE.values())
    state = prior_to_state(Prior(NORMAL))
    for block in ({"class": "register_kl", "arguments": {}}, {"scipy": "describe"}, {"class": "Normal"}):
        with pytest.raises(ValueError, match=r"can be loaded|damaged"):
            prior_from_state({**state, "blocks": [block]})


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("box", "float32"),
        ("integer bounds", "float32"),
        ("wrapped", "float32"),
        ("float64", "float64"),
        ("scipy", "float64"),
    ],
)
def test_dtype(kind, dtype):
    assert Prior(STORABLE[kind][0]).dtype == getattr(torch, dtype)


def test_callers_prior_is_unchanged():
    prior = dist.Uniform(ZERO, ONE, validate_args=True)
    before = dict(vars(prior))
    assert Prior(prior).log_prob(tensor([[2.0]])) == -math.inf
    assert vars(prior) == before


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (dist.Poisson(1.0), "is discrete"),
        (dist.Categorical(torch.ones(3)), "is discrete"),
        (stats.binom(3, 0.5), "is discrete"),
        (dist.Dirichlet(ONE), "has the support Simplex"),
        (stats.dirichlet([1.0]), "has the support Simplex"),
        (mixture(dist.Uniform(tensor([0.0, 2]), tensor([1.0, 3]))), "is a mixture"),
        (NumpyUniform(), "has zero density inside its declared support"),
        (pyro_dist.Delta(ONE), "has (no finite, positive spread|zero density)"),
    ],
)
def test_unusable_support_is_refused_by_name(bad, message):
    with pytest.raises(ValueError, match=f"prior of k {message}"):
        Prior([NORMAL, bad], ["mu", "k"])


@pytest.mark.parametrize(
    ("prior", "names", "error", "message"),
    [
        ([NORMAL] * 2, ["a"], ValueError, "1 parameter names.*2 parameters"),
        ([NORMAL] * 2, ["a", "a"], ValueError, "a is repeated"),
        ([NORMAL] * 2, "ab", TypeError, "list of strings"),
        ([], None, ValueError, "empty"),
        ((0, 1), None, TypeError, "BoxUniform"),
        (stats.gamma, None, TypeError, "frozen"),
    ],
)
def test_bad_arguments(prior, names, error, message):
    with pytest.raises(error, match=message):
        Prior(prior, names)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.floats(-1e3, 1e3), st.floats(1e-2, 1e6), st.floats(-1, 2))
def test_representable_values_survive_rounding_strictly_inside(low, width, position):
    prior = Prior(dist.Uniform(low, low + width))
    theta = prior.representable(tensor([[low + position * width], [low], [low + width]], dtype=torch.float64))
    assert torch.equal(theta, theta.float().double()) and torch.equal(theta, prior.representable(theta))
    assert ((theta > prior.domain.lower) & (theta < prior.domain.upper)).all()
