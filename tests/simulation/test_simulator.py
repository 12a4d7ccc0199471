"""Every kind of simulator gives independent, reproducible rows, or a message that names the cause."""

import ctypes
import functools
import importlib
import itertools
import random
import sys

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from models import FALSE_ALARM, rng
from numpy.random import standard_normal
from sbi.utils.user_input_checks import process_simulator
from scipy import stats

from sbi_scorematch._common import ScoreMatchWarning
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.simulation.calling import Convention
from sbi_scorematch.simulation.chunks import plan_chunks
from sbi_scorematch.simulation.simulator import MAX_PROBE_SIMULATIONS, Simulator

pytestmark = pytest.mark.filterwarnings("error::sbi_scorematch._common.ScoreMatchWarning")

BOX = torch.distributions.Independent(torch.distributions.Uniform(torch.full((2,), -5.0), 5.0), 1)
PRIOR = Prior(BOX, ["a", "b"])
THETA = PRIOR.sample(400, rng())
MODULE_GENERATOR = np.random.default_rng(0)


def run(function, seed=0, **options):
    return Simulator(function, PRIOR, **options).run(THETA, rng(seed))[1]


def assert_independent_normal(noise):
    assert stats.kstest(noise.flatten(), stats.norm.cdf).pvalue > FALSE_ALARM
    assert len(noise.unique()) > 0.97 * noise.numel()


def gaussian(theta):
    return theta + torch.randn_like(theta)


def numpy_in_place(theta):
    theta += np.random.randn(*theta.shape)
    return theta.astype(float)


def unpacking(theta):
    a, b = theta
    return random.gauss(a, 1), random.gauss(b, 1)


class Model:
    def __init__(self):
        self.generator = torch.Generator().manual_seed(0)

    def simulate(self, theta):
        return theta + torch.randn(theta.shape, generator=self.generator)


def with_generator(theta, generator):
    return generator.normal(theta)


def carried_generators():
    normal, frozen = np.random.default_rng(0).normal, stats.norm()
    return [
        lambda theta: normal(theta),
        lambda theta: MODULE_GENERATOR.normal(theta),
        lambda theta: theta + 0.6 * frozen.rvs(theta.shape) + 0.8 * standard_normal(theta.shape),
        functools.partial(with_generator, generator=np.random.RandomState(0)),
        Model().simulate,
    ]


@pytest.mark.parametrize(
    "function",
    [
        gaussian,
        lambda theta: theta.add_(torch.randn_like(theta)),
        numpy_in_place,
        unpacking,
        lambda theta: theta + np.random.normal(size=theta.shape),
        lambda theta: pd.DataFrame(np.random.normal(theta)),
        lambda theta: gaussian(theta).tolist(),
        lambda theta: gaussian(theta).squeeze(),
        lambda theta: gaussian(theta.reshape(1, 2)),
        lambda theta: np.array([np.random.normal(column) for column in theta.T]),
        lambda p: [p[0] + np.random.randn(), p[1] + np.random.randn()],
        lambda theta: theta + (torch.randn(theta.shape) + torch.from_numpy(np.random.randn(*theta.shape))) / 2**0.5,
        process_simulator(gaussian, BOX, False),
        process_simulator(lambda p: np.array(unpacking(p.reshape(2))), BOX, True),
        *carried_generators(),
    ],
)
def test_kinds_of_simulator(function):
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    simulator, before = Simulator(function, PRIOR), THETA.clone()
    theta, x = simulator.run(THETA, rng())
    assert torch.equal(theta, before) and simulator.event_shape == (2,)
    assert_independent_normal(x - theta)
    assert 400 < simulator.num_calls <= 400 + MAX_PROBE_SIMULATIONS
    assert torch.equal(x, simulator.run(THETA, rng())[1])
    assert torch.equal(states[0], torch.get_rng_state()) and states[2] == random.getstate()
    assert np.array_equal(states[1], np.random.get_state()[1])


def test_callers_generator_is_restored():
    generator = np.random.default_rng(5)
    run(lambda theta: generator.normal(theta))
    assert generator.random() == np.random.default_rng(5).random()


@pytest.mark.parametrize(
    ("function", "shape", "dtype"),
    [
        (lambda theta: gaussian(theta)[:, 0], (1,), torch.float32),
        (lambda theta: np.random.poisson(np.exp(theta[:, 0] / 5)), (1,), torch.float64),
        (lambda theta: float(theta[0]) + random.random(), (1,), torch.float64),
        (lambda theta: theta[0] + torch.randn(4), (4,), torch.float32),
        (
            lambda theta: theta[:, :1, None] + torch.randn_like(theta[:, :1, None].expand(-1, 3, 5)),
            (3, 5),
            torch.float32,
        ),
    ],
)
def test_shapes_and_dtypes(function, shape, dtype):
    x = run(function)
    assert x.shape == (400, *shape) and x.dtype == dtype


@pytest.mark.parametrize("dim", [1, 3, 4, 5, 7])
def test_any_number_of_parameters_within_the_probes_budget(dim):
    prior = Prior(stats.norm(np.zeros(dim)))
    theta = prior.sample(200, rng())
    unbatched = Simulator(lambda p: [float(p[j]) + random.gauss(0, 1) for j in range(dim)], prior)
    assert_independent_normal(unbatched.run(theta, rng(1))[1] - theta)
    costliest = Simulator(lambda t: t.copy() + t.sum(0) + np.random.randn(*t.shape), prior)
    with pytest.warns(ScoreMatchWarning, match="affect another"):
        costliest.probe(rng(2))
    assert costliest.num_calls <= MAX_PROBE_SIMULATIONS


def test_another_default_device_and_no_rows():
    with torch.device("meta"):
        assert_independent_normal(run(gaussian) - THETA)
        assert Simulator(gaussian, PRIOR).run(THETA[:0], rng())[1].shape == (0, 2)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda theta: theta + torch.randn(2), "shares its noise"),
        (lambda t: torch.stack([gaussian(t[:, 0]), t[:, 1] + torch.randn(())], 1), "shares its noise"),
        (lambda theta: theta + 0.96 * torch.randn(2) + 0.28 * torch.randn_like(theta), "shares its noise"),
        (process_simulator(lambda theta: theta + torch.randn(2), BOX, False), "shares its noise"),
        (lambda theta: gaussian(theta) + theta[0] - theta.flatten()[0], "affect another"),
    ],
)
def test_dependent_rows_are_looped(function, cause):
    with pytest.warns(ScoreMatchWarning, match=cause):
        assert_independent_normal(run(function) - THETA)


def test_a_transposed_batch_is_looped():
    x = run(lambda theta: np.array([np.random.normal(np.asarray(theta).T[0]) for _ in range(20)]))
    assert_independent_normal(x - THETA[:, :1])


@pytest.mark.parametrize(
    "function",
    [
        lambda theta: torch.bernoulli(torch.sigmoid(4 * theta)),
        lambda theta: torch.bernoulli(torch.sigmoid(theta[:, :1]).expand(-1, 200)),
        lambda theta: np.random.default_rng(np.random.randint(2**31)).poisson(np.exp(theta)),
        lambda theta: torch.poisson(torch.distributions.Gamma(theta.exp(), 1.0).sample()),
        lambda theta: torch.cat([gaussian(theta), theta.exp(), torch.ones_like(theta)], 1),
        lambda theta: gaussian(theta).clamp(min=3),
    ],
)
def test_no_false_alarms(function):
    for seed in range(15):
        Simulator(function, PRIOR).probe(rng(seed))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda theta: (torch.manual_seed(0), gaussian(theta))[1], "reseeds torch"),
        (lambda theta: (np.random.seed(0), gaussian(theta) + np.random.randn())[1], "reseeds numpy"),
        (lambda theta: (random.seed(0), unpacking(theta))[1], "reseeds random"),
        (lambda theta: np.random.default_rng(0).normal(theta), "reseeds a generator"),
        (lambda p: [float(p[0]) + np.random.default_rng(0).normal()], "reseeds a generator"),
        (lambda theta: 2 * theta, "no noise"),
        (lambda theta: torch.randn(random.randint(8, 99)), "must return shape|same shape"),
    ],
)
def test_refusals(function, message):
    with pytest.raises(ValueError, match=message):
        run(function)


def test_simulators_own_error_surfaces():
    def broken(theta):
        a, b = theta
        raise KeyError(a + b)

    with pytest.raises(KeyError):
        run(broken)
    with pytest.raises(TypeError, match="complex"):
        run(lambda theta: gaussian(theta) * 1j)


@pytest.mark.parametrize("num_workers", [1, 2])
def test_an_error_names_its_parameters(num_workers):
    fatal = THETA[300]

    def batched(theta):
        assert not (theta[:, 0] == float(fatal[0])).any()
        return theta + torch.randn_like(theta)

    with pytest.raises(AssertionError, match=r"a in \[.*\], b in \[") as caught:
        run(batched, num_workers=num_workers)
    assert fatal.tolist() in caught.value.theta.tolist()
    with pytest.raises(ZeroDivisionError, match=f"a = {fatal[0]:.7g}, b = {fatal[1]:.7g}"):
        run(lambda p: random.random() / (float(p[0]) - float(fatal[0])))


def test_invalid_rows():
    def function(theta):
        return gaussian(theta).masked_fill(theta[:, :1] > 2, torch.nan)

    simulator = Simulator(function, PRIOR)
    valid = THETA[:, 0] <= 2
    with pytest.raises(ValueError, match=rf"{(~valid).sum()} of 400 .* where a is in \[2"):
        simulator.run(THETA, rng())
    simulator.exclude_invalid_x = True
    for _ in range(2):
        chunks = []
        with pytest.warns(ScoreMatchWarning, match="conditional on validity"):
            theta, x = simulator.run(THETA, rng(), lambda *chunk, chunks=chunks: chunks.append(chunk))
        assert torch.equal(theta, THETA[valid]) and torch.equal(x, torch.cat([x for _, x, *_ in chunks]))
        assert torch.equal(torch.cat([rows for _, _, rows, *_ in chunks]), valid.nonzero()[:, 0])
        simulator.run(THETA, rng())
        simulator.reset_warnings()


@pytest.mark.parametrize("num_workers", [1, 2])
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_finished_chunks_survive_an_error(error, num_workers):
    fatal = float(THETA[300, 0])

    def function(theta):
        if (theta == fatal).any():
            raise error("midway")
        return theta + torch.randn_like(theta)

    chunks, simulator = [], Simulator(function, PRIOR, num_workers=num_workers)
    with pytest.raises(error, match="midway"), joblib.parallel_config(backend="threading"):
        simulator.run(THETA, rng(1), lambda theta, *rest: chunks.append(theta))
    finished = torch.cat(chunks)
    assert len(finished) > 250 and torch.equal(finished, THETA[: len(finished)])


class Unloadable:
    def __call__(self, theta):
        return gaussian(theta)

    def __reduce__(self):
        return importlib.import_module, ("module_that_workers_lack",)


def assert_workers_change_nothing():
    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # workers cannot import a test module
    for function in [gaussian, *carried_generators()]:
        assert torch.equal(run(function), run(function, num_workers=2))


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers(backend):
    with joblib.parallel_config(backend=backend):
        assert_workers_change_nothing()


def test_backend_that_returns_only_lists():
    class ListBackend(joblib.parallel.ThreadingBackend):
        supports_return_generator = False

    with joblib.parallel_config(backend=ListBackend()):
        assert torch.equal(run(gaussian), run(gaussian, num_workers=2))


def test_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    # The scheduler serves its health routes even with no dashboard, by default on every interface.
    scheduler = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(**options, scheduler_kwargs=scheduler) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert_workers_change_nothing()
        with pytest.raises(ModuleNotFoundError, match="module_that_workers_lack"):
            run(Unloadable(), num_workers=2)


def test_state_that_workers_would_replay_stays_in_this_process():
    seeds = itertools.count()
    with pytest.warns(match="will not repeat"), pytest.warns(ScoreMatchWarning, match="every worker would repeat"):
        x = run(lambda theta: np.random.default_rng(next(seeds)).normal(theta), num_workers=2)
    assert_independent_normal(x - THETA)


@pytest.mark.skipif(sys.platform == "win32", reason="finds the C library as POSIX does")
def test_workers_do_not_repeat_the_noise_of_compiled_code():
    def function(theta):
        return np.array([ctypes.CDLL(None).rand() for _ in theta[:, 0]])

    with pytest.warns(match="will not repeat"), pytest.warns(ScoreMatchWarning, match="would repeat.*srand"):
        assert len(run(function, num_workers=2).unique()) >= 399


def test_fresh_entropy_may_use_workers():
    with joblib.parallel_config(backend="threading"), pytest.warns(ScoreMatchWarning, match="will not repeat.*`rng`"):
        assert len(run(lambda theta: np.random.default_rng().normal(theta), num_workers=2).unique()) == 800


def test_bad_arguments():
    with pytest.raises(TypeError, match="function of theta"):
        Simulator(None, PRIOR)
    with pytest.raises(ValueError, match="num_workers"):
        Simulator(gaussian, PRIOR).num_workers = 0


@settings(derandomize=True, max_examples=50, deadline=None, database=None)
@given(st.integers(1, 10**6), st.sampled_from(["batch", "vector"]))
def test_chunks_tile_the_rows_and_share_them_out(num_rows, layout):
    plan = plan_chunks(num_rows, Convention(layout, False, PRIOR.device, PRIOR.dtype, (2,)))
    assert [rows.start for rows in plan] + [num_rows] == [0] + [rows.stop for rows in plan]
    assert plan[0].stop <= 64 and all(0 < rows.stop - rows.start <= num_rows / 12 + 1 for rows in plan)
