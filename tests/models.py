"""Models with closed-form answers, and shorthands for fitting them."""

import os
import random
import warnings

import numpy as np
import torch
from scipy import stats
from torch.distributions import Independent, Uniform

from sbi_scorematch import ScoreMatchWarning, StructuredScoreInference, tasks

# The environment's TEST_SEED moves every seed of the suite, so that a test cannot pass by the luck of one.
# Draw data through `rng`, `reseed` or a `Task` of this file; conftest.py moves the seeds of the fits.
SEED_OFFSET = 1000 * int(os.environ.get("TEST_SEED", "0"))

FALSE_ALARM = 1e-6  # The level of a test of random draws. The suite has hundreds, and none may fail by chance.


def rng(seed=0):
    """A generator. With a seed of None, it starts from entropy."""
    return np.random.default_rng(None if seed is None else seed + SEED_OFFSET)


def reseed(seed=0):
    """Seed the global generators, each apart: torch and NumPy would draw the same bits from one seed."""
    torch.manual_seed(seed + SEED_OFFSET)
    np.random.seed(rng(seed).integers(2**32))
    random.seed(seed + SEED_OFFSET)


class Task(tasks.Task):
    def observe(self, seed, n=None):
        return super().observe(seed + SEED_OFFSET, n)


def box(low, high, dtype=torch.float32):
    return Independent(Uniform(torch.tensor(low, dtype=dtype), torch.tensor(high, dtype=dtype)), 1)


def normal_simulator(theta):
    return theta[:, :1] + theta[:, 1:].exp() * torch.randn_like(theta[:, :1])


def shift_simulator(theta):
    return theta + torch.randn_like(theta)


NORMAL = Task("normal", box([-3, -1], [3, 1.5]), normal_simulator, [0.5, 0.2], 400, ("mu", "log_sigma"))
SHIFT = Task("shift", box([-3], [3]), shift_simulator, [1.0], 200, ("mu",))


def normal_mle(x):
    """The MLE of (mu, log sigma) and its standard errors."""
    x = torch.as_tensor(x).double().flatten()
    sigma = x.std(correction=0)
    return torch.stack([x.mean(), sigma.log()]), torch.tensor([float(sigma), 0.5**0.5]).double() / len(x) ** 0.5


def normal_score(theta, x):
    z = (x[:, 0] - theta[..., 0]) / theta[..., 1].exp()
    return torch.stack([z / theta[..., 1].exp(), z**2 - 1], 1)


def against(result, exact, errors, method="adaptive"):
    """The gaps of the leading estimates, and their standard errors, both over the exact standard errors."""
    exact = np.asarray(exact, float)
    errors = np.asarray(errors, float)
    gaps = (result.theta.numpy()[: len(exact)] - exact) / errors
    return gaps, result.standard_errors(method).numpy()[: len(exact)] / errors


def assert_accurate(result, exact, errors, distance=0.6, factor=1.35):
    """For a fit on an ample budget: it is within `distance` errors, and its own are right within a `factor`.

    A sound fit is some 0.15 errors off. The factor is under the root of 2, so it shows rows that are counted twice.
    """
    gaps, ratios = against(result, exact, errors)
    assert np.sqrt(np.mean(gaps**2)) < distance, gaps
    assert ((1 / factor < ratios) & (ratios < factor)).all(), ratios


def assert_found(result, exact, errors):
    """For a fit on which the tests can afford only a small budget. How close it comes is for the panel to say."""
    gaps, ratios = against(result, exact, errors)
    assert np.abs(gaps).max() < 2.5, gaps
    assert ((ratios > 0.5) & (ratios < 3)).all(), ratios


def assert_rests_on(result, simulations):
    """For a small fit, whatever its accuracy: it has counted all its `simulations`, and its numbers are numbers."""
    assert 0.95 * simulations < result.num_simulations <= simulations
    assert result.confidence_intervals().isfinite().all()


def assert_follows(values, cdf=stats.norm.cdf):
    """The `values` look like draws from the distribution with this `cdf`."""
    assert stats.kstest(np.asarray(values).ravel(), cdf).pvalue > FALSE_ALARM


def mean_and_error(x, sd=1.0):
    """The MLE of the means of the columns of x, and their standard errors, if the deviation is known."""
    x = np.asarray(x, float).reshape(len(x), -1)
    return x.mean(0), np.full(x.shape[1], sd / len(x) ** 0.5)


def in_box(simulator, low, high, *args, **options):
    """An inference with a uniform prior."""
    return StructuredScoreInference(box(low, high), *args, simulator=simulator, show_progress_bars=False, **options)


def inference_for(task, *args, **options):
    options = {"simulator": task.simulator, "parameter_names": task.parameter_names, **options}
    return StructuredScoreInference(task.prior, *args, show_progress_bars=False, **options)


def fit(task, x, *args, seed=0, num_simulations=30_000, **options):
    """Fit, and fail on any warning of ours."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", ScoreMatchWarning)
        return inference_for(task, *args).fit(x, seed=seed, num_simulations=num_simulations, **options)


def simulate(task, count, seed=0, proposal=None, repeats=1):
    reseed(seed)
    theta = (task.prior if proposal is None else proposal).sample((count,)).repeat_interleave(repeats, 0)
    return theta, task.simulator(theta)
