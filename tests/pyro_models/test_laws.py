"""A Pyro site must draw from the law that its `log_prob` states, and the refusals' advice leads to the MLE."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from exact_fits import assert_exact, fit_exactly, normal_density
from models import assert_follows, mean_and_error, rng
from scipy import stats
from torch.distributions import constraints, transforms

from sbi_scorematch import StructuredScoreInference

ZERO = torch.zeros(())


def adapt(model, *args, **options):
    return StructuredScoreInference.from_pyro(model, args, show_progress_bars=False, **options)


class PositiveCountsStated(dist.Poisson):
    def log_prob(self, value):
        return super().log_prob(value) - (1 - (-self.rate).exp()).log()


class PositiveCounts(PositiveCountsStated):
    def sample(self, sample_shape=()):
        """One event that is known to occur, and those in the time that is left after it."""
        rate = self.rate.expand(self._extended_shape(sample_shape))
        return 1 + torch.poisson((rate + (torch.rand_like(rate) * (-rate).expm1()).log1p()).clamp(min=0))


class CountsWithoutFactorial(dist.Poisson):
    def log_prob(self, value):
        return value * self.rate.log() - self.rate


class CensoredStated(dist.Exponential):
    def log_prob(self, value):
        return torch.where(value < 2, super().log_prob(value), -2 * self.rate)


class Censored(CensoredStated):
    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape).clamp(max=2.0)


class TruncatedStated(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) - (1 - self.cdf(ZERO)).log()


class TruncatedButNotForPyro(TruncatedStated):
    def sample(self, sample_shape=()):
        u = torch.rand(self._extended_shape(sample_shape))
        return self.icdf(torch.lerp(self.cdf(ZERO), torch.ones(()), u).clamp(1e-7, 1 - 1e-7))


class Truncated(TruncatedButNotForPyro):
    has_rsample, support = False, constraints.nonnegative


class Forbidding(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value).where(value > 0, -torch.inf)


class Tempered(dist.Normal):
    def log_prob(self, value):
        return 0.9 * super().log_prob(value)


class HeavyTailed(dist.Normal):
    def log_prob(self, value):
        return dist.StudentT(4.0, self.loc, self.scale).log_prob(value)


class Clipped(dist.Normal):
    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape).clamp(min=0.0)


class Unnormalised(dist.Normal):
    def log_prob(self, value):
        return -0.5 * ((value - self.loc) / self.scale) ** 2 - self.scale.log()


class Delayed(dist.TorchDistribution):
    """It declares no support, and its draws are `stretch` times as far from the onset as it states."""

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, onset, stretch=1.0):
        self.onset, self.stretch = onset, stretch
        super().__init__(onset.shape)

    def sample(self, sample_shape=()):
        return self.onset - self.stretch * (1 - torch.rand(self._extended_shape(sample_shape))).log()

    def log_prob(self, value):
        return self.onset - value


class ScalingWithoutJacobian(transforms.AffineTransform):
    def log_abs_det_jacobian(self, x, y):
        return torch.zeros_like(x)


def renamed(stock):
    return type("Own", (stock,), {})


def pair(a):
    return torch.stack([a, -a], -1)


def mixture(component):
    return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), component)


def with_site(law, role, spread=1.0):
    """Adapt a model whose site `x` is observed, or is noise that depends on the parameter, or is noise alone."""

    def model(n):
        a = pyro.sample("a", dist.Normal(0.0, spread))
        with pyro.plate("n", n):
            x = pyro.sample("x", law(torch.tensor(0.3) if role == "alone" else a))
            pyro.sample("y", dist.Normal(a + x.reshape(n, -1)[:, 0].tanh(), 1.0))

    return adapt(model, 20, observed="x" if role == "observed" else "y")


@pytest.mark.parametrize(
    ("law", "role"),
    [
        (lambda a: PositiveCountsStated(a.exp()), "observed"),
        (lambda a: PositiveCountsStated(4 + a.exp()), "observed"),
        (lambda a: PositiveCountsStated(a.exp()), "noise"),
        (lambda a: PositiveCountsStated(pair(a).exp()).to_event(1), "observed"),
        (lambda a: PositiveCountsStated(a.exp()).expand([3]).to_event(1), "noise"),
        (lambda a: CountsWithoutFactorial(a.exp()), "alone"),
        (lambda a: CensoredStated(a.exp()), "observed"),
        (lambda a: TruncatedStated(a, 1.0), "observed"),
        (lambda a: TruncatedButNotForPyro(a, 1.0), "observed"),
        (lambda a: mixture(TruncatedStated(pair(a), 1.0)), "observed"),
        (lambda a: Forbidding(a, 1.0), "observed"),
        (lambda a: Tempered(a, 1.0), "observed"),
        (lambda a: dist.TransformedDistribution(Tempered(a, 1.0), transforms.ExpTransform()), "noise"),
        (lambda a: HeavyTailed(a, 1.0), "alone"),
        (lambda a: Clipped(a, 1.0), "observed"),
        (lambda a: Clipped(a, 1.0), "alone"),
        (lambda a: Delayed(a, 1.2), "observed"),
        (lambda a: Delayed(a, 1.2), "alone"),
        (lambda a: dist.TransformedDistribution(dist.Normal(0, 1), ScalingWithoutJacobian(0, a.exp())), "observed"),
    ],
)
def test_a_site_that_draws_from_another_law_is_refused(law, role):
    with pytest.raises(ValueError, match="Site 'x' does not draw from the law"):
        with_site(law, role)


@pytest.mark.parametrize(
    ("law", "role", "spread"),
    [
        (lambda a: PositiveCounts(a.exp()), "observed", 10.0),
        (lambda a: CountsWithoutFactorial(a.exp()), "observed", 10.0),
        (lambda a: Censored(a.exp()), "noise", 3.0),
        (lambda a: Truncated(a, 1.0), "noise", 5.0),
        (lambda a: mixture(Unnormalised(pair(a), a.exp()[..., None])), "noise", 1.0),
        (Delayed, "noise", 1.0),
        (lambda a: renamed(dist.Pareto)(a.exp(), 2.0), "observed", 1.0),
        (lambda a: renamed(dist.Beta)(a.exp(), 0.5), "observed", 10.0),
        (lambda a: renamed(dist.Categorical)(logits=pair(a)), "noise", 1.0),
        (lambda a: renamed(dist.Dirichlet)(pair(a).exp()), "noise", 1.0),
    ],
)
@pytest.mark.filterwarnings("ignore:.*looped")
def test_a_sound_class_is_simulated(law, role, spread):
    x = with_site(law, role, spread).simulator(torch.zeros(50, 1))
    assert len(x) == 50 and x.isfinite().all()


def test_a_law_that_is_wrong_in_one_row_or_in_the_steps_of_a_series():
    def rows(power, y):
        class Weighted(dist.Normal):
            def log_prob(self, value):
                return power * super().log_prob(value)

        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("n", len(y)):
            pyro.sample("y", Weighted(mu, 1.0), obs=y)

    def steps(y):
        phi = pyro.sample("phi", dist.Uniform(-0.9, 0.9))
        for t in range(1, len(y)):
            pyro.sample(f"y_{t}", HeavyTailed(phi * y[t - 1], 1.0), obs=y[t])

    y = torch.linspace(-1, 1, 200)
    with pytest.raises(ValueError, match="Site 'y' does not draw"):
        adapt(rows, 1.0 + (torch.arange(200) == 77), y)
    with pytest.raises(ValueError, match=r"Site 'y_\d+' does not draw"):
        adapt(steps, y[:12])


def test_truncated_counts_are_simulated_once_the_class_has_a_sampler():
    def model(family, y):
        rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        with pyro.plate("n", len(y)):
            pyro.sample("y", family(rate), obs=y)

    counts = rng(1).poisson(1.5, 400)
    y = torch.tensor(counts[counts > 0]).float()
    with pytest.raises(ValueError, match=r"Site 'y'.*give the class a sampler"):
        adapt(model, PositiveCountsStated, y)
    x = adapt(model, PositiveCounts, y).simulator(torch.full((20_000, 1), 1.5))
    assert x.min() == 1
    assert x.mean() == pytest.approx(1.5 / -np.expm1(-1.5), abs=0.04)


RNG = rng(2)
LIFE, END = torch.tensor(RNG.exponential(4, 300)).float(), torch.tensor(RNG.uniform(1, 12, 300)).float()
TIME, DIED = torch.minimum(LIFE, END), LIFE < END


def by_masks(rate, time, died):
    with pyro.plate("n", len(time)):
        pyro.sample("time", dist.Exponential(rate).mask(died), obs=time)
        pyro.sample("alive", dist.Bernoulli((-rate * time).exp()).mask(~died), obs=torch.ones_like(time))


def by_a_factor(rate, time, died):
    with pyro.plate("n", len(time)):
        pyro.factor("likelihood", died * rate.log() - rate * time)


def by_two_plates(rate, time, died):
    with pyro.plate("dead", int(died.sum())):
        pyro.sample("time", dist.Exponential(rate), obs=time[died])
    with pyro.plate("living", int((~died).sum())):
        pyro.sample("alive", dist.Bernoulli((-rate * time[~died]).exp()), obs=torch.ones_like(time[~died]))


def by_the_outcome_as_limit(rate, time, died):
    with pyro.plate("n", len(time)):
        pyro.sample("time", dist.Delta(torch.minimum(pyro.sample("t", dist.Exponential(rate)), time)), obs=time)


def as_advised(rate, time, died, limit=None):
    leaving = pyro.sample("leaving", dist.LogNormal(-1.0, 1.0)) if limit is None else None
    with pyro.plate("n", len(time)):
        t = pyro.sample("t", dist.Exponential(rate))
        c = pyro.sample("c", dist.Exponential(leaving)) if limit is None else limit
        pyro.sample("time", dist.Delta(torch.minimum(t, c)), obs=time)
        pyro.sample("died", dist.Delta((t < c).float()), obs=died)


def survival(likelihood, *data):
    likelihood(pyro.sample("rate", dist.LogNormal(-1.0, 1.0)), *data)


@pytest.mark.parametrize("likelihood", [by_masks, by_a_factor, by_two_plates, by_the_outcome_as_limit])
def test_censoring_that_cannot_be_simulated_is_told_to_keep_its_rows(likelihood):
    with pytest.raises(ValueError, match=r"keep every row.*Delta\(torch.minimum\(t, c\)\)"):
        adapt(survival, likelihood, TIME, DIED)


@pytest.mark.parametrize("limit", [None, END])
def test_the_censoring_advice_gives_the_estimate(limit):
    exact = float(DIED.sum() / TIME.sum())
    standard_error = exact / float(DIED.sum()) ** 0.5

    def density(x, rate, leaving=None, covariates=None):
        time, died = x.split(1, 1)
        leaves = 0 if leaving is None else (1 - died) * leaving.log() - leaving * time
        return (died * rate.log() - rate * time + leaves).sum(1)

    result = fit_exactly(adapt(survival, as_advised, TIME, DIED, limit), density)
    assert_exact(result, [exact], [standard_error], "curvature")


Y = torch.tensor(rng(3).normal(2, 1, (200, 2))).float()


def location(y, prior=lambda: pyro.sample("mu", dist.Normal(0.0, 4.0))):
    mu = prior().reshape(())
    with pyro.plate("n", len(y)):
        pyro.sample("y", dist.Normal(mu, 1.0).expand([2]).to_event(1), obs=y)


@pytest.mark.parametrize(
    "prior",
    [
        pyro.poutine.mask(lambda: pyro.sample("mu", dist.Normal(0.0, 4.0)), mask=False),
        pyro.poutine.scale(lambda: pyro.sample("mu", dist.Normal(0.0, 4.0)), scale=0.01),
        lambda: pyro.sample("mu", dist.Normal(0.0, 4.0).mask(False)),
        lambda: pyro.sample("mu", dist.Normal(torch.zeros(1), 4.0).mask(torch.tensor([False])).to_event(1)),
        lambda: pyro.sample("mu", Tempered(0.0, 4.0)),
        lambda: pyro.sample("shift", dist.Delta(pyro.sample("mu", dist.Normal(0.0, 4.0)), log_density=1.0)),
    ],
)
def test_the_weight_of_a_prior_does_not_matter(prior):
    inference = adapt(location, Y, prior)
    assert inference.parameter_names in (["mu"], ["mu[0]"])
    theta = torch.linspace(-5, 5, 1000)[:, None]
    assert_follows(inference.simulator(theta) - theta)


def test_a_masked_prior_keeps_its_density():
    inference = adapt(location, Y, lambda: pyro.sample("mu", dist.Normal(0.0, 4.0).mask(False)))
    assert inference.prior.log_prob(torch.tensor([[4.0]])).item() == pytest.approx(stats.norm(0, 4).logpdf(4))


def test_the_advice_on_masks_and_scales_gives_the_estimates():
    seen, counts = torch.arange(400).reshape(200, 2) % 6 != 0, 1.0 + 3 * (Y[:, 0] > 2)
    with pytest.raises(ValueError, match=r"'y' is masked.*become NaN"):
        adapt(pyro.poutine.mask(location, mask=seen[:, 0]), Y)
    result = fit_exactly(adapt(location, Y.where(seen, np.nan)), normal_density, missing="ignore")
    assert_exact(result, *mean_and_error(Y[seen]), "curvature")
    with pytest.raises(ValueError, match=r"'y' is scaled.*weights="):
        adapt(pyro.poutine.scale(location, scale=counts), Y)
    repeated = Y.repeat_interleave(counts.long(), 0)
    result = fit_exactly(adapt(location, Y), normal_density, weights=counts)
    assert_exact(result, *mean_and_error(repeated.flatten()), "curvature")
