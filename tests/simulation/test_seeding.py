"""A seed fixes every simulator that can be seeded, on any device and in any thread; the rest draw a warning."""

import functools
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numba
import numpy as np
import pytest
import torch
from models import FALSE_ALARM, SHIFT, box, inference_for, rng
from scipy import stats
from ssms.basic_simulators.simulator import simulator as sequential_sampling

from sbi_scorematch import NetworkConfig, ScoreMatchWarning
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.simulation.simulator import MAX_PROBE_SIMULATIONS, Simulator

pytestmark = pytest.mark.filterwarnings("error::sbi_scorematch._common.ScoreMatchWarning")

PRIOR = Prior(box([-5, -5], [5, 5]))
THETA = PRIOR.sample(300, rng())


def run(function, seed=0, **options):
    with joblib.parallel_config(backend="threading"):
        return Simulator(function, PRIOR, **options).run(THETA, rng(seed))[1]


def ddm(theta, seed):
    output = sequential_sampling(np.asarray(theta), model="ddm", n_samples=1, random_state=seed)
    return np.column_stack([output["rts"].ravel(), output["choices"].ravel()])


@pytest.mark.filterwarnings("ignore:The simulator's noise cannot be seeded")  # true of old versions with no seed
@pytest.mark.parametrize("function", [ddm, lambda theta: ddm(theta, None)])
def test_the_drift_diffusion_model_is_batched_on_every_seed(function):
    prior = Prior(box([-3, 0.3, 0.1, 0], [3, 2.5, 0.9, 2]))
    for seed in range(15):
        simulator = Simulator(function, prior)
        simulator.probe(rng(seed))  # Looping would warn.
        assert simulator.event_shape == (2,) and simulator.num_calls <= MAX_PROBE_SIMULATIONS


@pytest.mark.parametrize(
    "function",
    [
        lambda theta, rng: rng.normal(theta + 0.3 * theta.mean(0)),
        lambda theta, seed: np.random.default_rng(seed).normal(theta.cumsum(0)),
        lambda theta: theta / (1 + theta.square().sum(0)).sqrt() + torch.randn_like(theta),
        lambda theta: np.random.gamma(np.exp((theta + theta.mean(0)) / 5)),
    ],
)
def test_rows_that_do_mix_are_caught(function):
    with pytest.warns(ScoreMatchWarning, match="affect another") as caught:
        for seed in range(20):
            simulator = Simulator(function, PRIOR)
            simulator.probe(rng(seed))
            assert simulator.num_calls <= MAX_PROBE_SIMULATIONS
    assert len(caught) >= 17  # Up to one nudge in a hundred changes a rejection step, or is lost in rounding.


def test_a_long_series_whose_rows_use_unequal_noise_is_batched_on_every_seed():
    def series(theta, rng):
        rates = np.exp(np.asarray(theta)[:, 0] / 2 + 3)
        return np.column_stack([rng.poisson(rates) + rng.normal(size=len(theta)) for _ in range(1000)])

    for seed in range(12):
        simulator = Simulator(series, PRIOR)
        simulator.probe(rng(seed))  # Looping would warn.
        assert simulator.event_shape == (1000,)


def with_int(theta, seed):
    assert type(seed) is int and 0 < seed < 2**31
    return np.random.default_rng(seed).normal(theta)


def unbatched(theta, random_state):
    generator = random.Random(random_state)
    return [generator.gauss(float(theta[0]), 1), generator.gauss(float(theta[1]), 1)]


def reseeds_torch(theta, seed):
    torch.manual_seed(seed)
    return theta + torch.randn_like(theta)


shifted = numba.njit(lambda theta, noise: theta + noise)
compiled_with_generator = numba.njit(lambda theta, rng: theta + rng.standard_normal(theta.shape))


@numba.njit
def compiled_with_seed(theta, seed):
    np.random.seed(seed)
    return theta + np.random.standard_normal(theta.shape)


def two_scipy_draws(theta, random_state=None):
    return np.stack([stats.norm.rvs(theta[:, j], random_state=random_state) for j in range(2)], 1)


@pytest.mark.parametrize(
    "function",
    [
        with_int,
        unbatched,
        reseeds_torch,
        two_scipy_draws,
        functools.wraps(with_int)(lambda *args, **kwargs: with_int(*args, **kwargs)),
        functools.wraps(with_int)(lambda theta: with_int(theta, np.random.randint(1, 2**31))),
        functools.wraps(with_int)(lambda theta, **kwargs: with_int(theta, np.random.randint(1, 2**31), **kwargs)),
        compiled_with_seed,
        compiled_with_generator,
        lambda theta, rng: shifted(np.asarray(theta), rng.normal(size=theta.shape)),
        lambda theta, rng: rng.normal(theta),
        lambda theta, *, rng=None, seed=None: np.random.default_rng(rng or seed).normal(theta),
        lambda theta, rng=None: theta + torch.randn(theta.shape, generator=rng),
        lambda theta, rng=None: theta + (rng or np.random).randn(*theta.shape),
        lambda theta, rng=np.random.RandomState(0): theta + rng.randn(*theta.shape),  # noqa: B008
    ],
)
def test_a_seed_argument_gives_independent_rows_that_repeat(function):
    x = run(function)
    noise = (x - THETA).numpy()
    assert stats.kstest(noise.ravel(), stats.norm.cdf).pvalue > FALSE_ALARM and abs(np.corrcoef(noise.T)[0, 1]) < 0.3
    assert len(np.unique(noise.round(5))) > 0.97 * noise.size
    assert torch.equal(x, run(function, num_workers=2)) and not torch.equal(x, run(function, seed=1))


def test_a_seed_of_none_keeps_two_generators_apart():
    def function(theta, seed=None):
        return theta + sum(np.random.default_rng(seed).normal(size=theta.shape) for _ in range(2))

    with pytest.warns(ScoreMatchWarning, match="will not repeat"):
        noise = run(function) - THETA
    assert noise.std() == pytest.approx(2**0.5, abs=0.25)  # One seed for both would give 2.


@pytest.mark.parametrize("function", [functools.partial(with_int, seed=7), functools.partial(reseeds_torch, seed=0)])
def test_a_default_that_freezes_the_noise_is_refused_with_its_cure(function):
    with pytest.raises(ValueError, match=r"reseeds.*`seed` that has no default"):
        run(function)


def test_a_seed_that_is_a_constant_of_the_model_is_kept():
    with pytest.warns(ScoreMatchWarning, match="`seed` keeps its default"):
        x = run(lambda theta, seed=10: seed + theta + torch.randn_like(theta))
    assert (x - THETA).mean() == pytest.approx(10, abs=0.25)


@pytest.mark.parametrize(
    "function",
    [
        lambda theta: np.random.default_rng().normal(theta),
        lambda theta, seed=None: np.random.default_rng(seed).normal(theta),
        numba.njit(lambda theta: theta + np.random.standard_normal(theta.shape)),
        lambda theta: [random.SystemRandom().gauss(float(theta[0]), 1)],
    ],
)
def test_noise_that_cannot_be_seeded_draws_a_warning(function):
    with pytest.warns(ScoreMatchWarning, match="`seed=` will not repeat.*`rng`.*`seed`.*no default"):
        run(function)


class Accelerator:
    """Stands in for CUDA, whose generators exist only once it is initialised, and start from entropy."""

    def __init__(self, monkeypatch):
        self.patch, self.local, self.generator = monkeypatch, threading.local(), torch.Generator()
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "is_initialized", lambda: hasattr(self.local, "ready"))
        monkeypatch.setattr(torch.cuda, "init", self.init)
        monkeypatch.setattr(torch.cuda, "default_generators", (self.generator,))

    def init(self):
        self.local.ready = True

    def simulate(self, theta):
        if not torch.cuda.is_initialized():  # Each thread is a fresh worker.
            self.init()
            self.generator.seed()
        return theta + torch.randn(theta.shape, generator=self.generator)


def test_the_first_chunk_on_cuda_is_seeded(monkeypatch):
    # Hidden from the search for generators that a simulator carries, as the real ones are.
    monkeypatch.setattr(torch, "on_device", Accelerator(monkeypatch).simulate, raising=False)
    assert torch.equal(*(run(lambda theta: torch.on_device(theta), num_workers=count) for count in (1, 2)))


def test_mps_is_seeded_although_the_prior_is_on_the_cpu(monkeypatch):
    generator = torch.Generator()
    before = generator.get_state()
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.mps, "_get_default_mps_generator", lambda: generator)

    def function(theta):
        return theta + torch.randn(theta.shape, generator=torch.mps._get_default_mps_generator())

    assert torch.equal(run(function), run(function)) and torch.equal(generator.get_state(), before)


@pytest.mark.filterwarnings("ignore::sbi_scorematch._common.ScoreMatchWarning")
def test_fits_in_threads_repeat_and_leave_the_generators_alone():
    x, dropout = SHIFT.observe(0), NetworkConfig(embedding_net=torch.nn.Dropout(0.02))

    def estimate(job):
        return inference_for(SHIFT, dropout if job % 2 else None).fit(x, seed=job, num_simulations=2000).theta.item()

    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    alone, before = [estimate(job) for job in range(4)], states()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(estimate, range(4))) == alone
    assert states() == before
