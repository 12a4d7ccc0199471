"""Each simulation gets its own row of covariates, in the form that the simulator works with."""

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import FALSE_ALARM, box, rng
from scipy import stats

from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.simulation.calling import Convention
from sbi_scorematch.simulation.chunks import plan_chunks
from sbi_scorematch.simulation.simulator import MAX_PROBE_SIMULATIONS, Simulator

pytestmark = pytest.mark.filterwarnings("error::sbi_scorematch._common.ScoreMatchWarning")

PRIOR = Prior(box([-1, -1], [1, 1]))
THETA = PRIOR.sample(300, rng())
DOSE = rng(1).normal(size=300) * 10
FRAME = pd.DataFrame(
    {"dose": DOSE, "arm": rng(2).choice(["drug", "placebo"], 300), "site": rng(3).integers(3, size=300)},
    index=rng(4).permutation(300) + 1000,
)


def from_frame(theta, covariates):
    assert list(covariates.index) == list(range(len(theta)))
    covariates["dose"] += theta[:, 0]
    return np.random.normal(covariates["dose"])


def from_tensor(theta, covariates):
    assert covariates.dtype == theta.dtype and covariates.shape == (len(theta), 1, 2)
    return theta[:, 0] + covariates[:, 0, 1] + torch.randn(len(theta))


def from_array(theta, covariates):
    covariates += theta[:, 0]
    return np.random.normal(covariates)


def from_series(theta, covariates):
    assert isinstance(covariates, pd.Series) and covariates["arm"] in ("drug", "placebo")
    return float(theta[0]) + covariates["dose"] + np.random.randn()


class Module(torch.nn.Module):
    def forward(self, theta, *, covariates):
        return theta[:, 0] + covariates + torch.randn(len(theta))


@pytest.mark.parametrize(
    ("function", "covariates"),
    [
        (from_frame, FRAME),
        (from_series, FRAME),
        (from_tensor, np.stack([0 * DOSE, DOSE], 1)[:, None]),
        (from_array, DOSE),
        (Module(), DOSE),
        (lambda p, covariates: float(p[0]) + float(covariates[1]) + np.random.randn(), np.c_[0 * DOSE, DOSE]),
    ],
)
def test_each_row_gets_its_own_covariates(function, covariates):
    simulator, before = Simulator(function, PRIOR), covariates.copy()
    simulator.probe(rng(), covariates[:2])
    assert simulator.takes_covariates and simulator.needs_covariates and simulator.num_calls <= MAX_PROBE_SIMULATIONS
    x = simulator.run(THETA, rng(), covariates=covariates)[1]
    assert stats.kstest((x[:, 0] - THETA[:, 0]).numpy() - DOSE, stats.norm.cdf).pvalue > FALSE_ALARM
    assert np.array_equal(covariates, before)
    simulator.num_workers = 2
    with joblib.parallel_config(backend="threading"):
        assert torch.equal(x, simulator.run(THETA, rng(), covariates=covariates)[1])


def test_optional_absent_and_unwanted_covariates():
    def optional(theta, covariates=None):
        return np.random.normal(theta[:, 0] + (0 if covariates is None else covariates["dose"].to_numpy()))

    simulator = Simulator(optional, PRIOR)
    assert simulator.takes_covariates and not simulator.needs_covariates
    plain, shifted = (simulator.run(THETA, rng(), covariates=given)[1] for given in (None, FRAME))
    assert (shifted - plain)[:, 0].numpy() == pytest.approx(DOSE, abs=1e-4)
    assert len(Simulator(lambda theta: optional(theta), PRIOR).run(THETA, rng(), covariates=FRAME)[1]) == 300
    with pytest.raises(ValueError, match="Pass covariates="):
        Simulator(from_frame, PRIOR).probe(rng())
    with pytest.raises(ValueError, match="7 rows of covariates for 300"):
        simulator.run(THETA, rng(), covariates=FRAME[:7])


def test_covariates_leave_the_noise_to_be_supplied():
    simulator = Simulator(Module(), PRIOR)
    simulator.probe(rng(), DOSE)
    assert simulator.noise_columns == 1


def scaled(values):
    return np.asarray((values - values.mean()) / values.std())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("function", "covariates"),
    [
        (lambda t, covariates: t[:, 0] * (covariates - covariates.mean()) + torch.randn(len(t)), DOSE),
        (lambda t, covariates: np.random.normal(t[:, 0] + scaled(covariates["dose"])), FRAME),
        (lambda t, covariates: np.random.normal(t[:, 0] + covariates - covariates.mean()), np.arange(18, 80)),
        (lambda t, covariates: np.random.poisson(np.exp(t[:, 0] * scaled(covariates))), np.arange(18, 80)),
        (lambda t, covariates: np.random.normal(np.eye(3)[0, covariates.site] + covariates.dose.mean()), FRAME),
    ],
)
def test_standardising_within_the_batch_is_refused(function, covariates):
    for seed in range(5):
        with pytest.raises(ValueError, match="other rows' covariates"):
            Simulator(function, PRIOR).probe(rng(seed), covariates)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, covariates: np.random.gamma(1 + covariates.dose.abs()) + np.random.normal(t[:, 0]),
        lambda t, covariates, rng: [rng.normal(a, size=1 + k).sum() for a, k in zip(t[:, 0], covariates.site)],  # noqa: B905
        lambda t, covariates, rng: [rng.normal(size=int(500 * abs(dose)) + 1)[-1] for dose in covariates.dose],
        lambda t, covariates: np.where(np.random.rand(len(t)) < 0.8, np.nan, np.random.normal(covariates.dose)),
    ],
)
def test_covariates_that_shift_the_noise_are_not_refused(function):
    for seed in range(15):
        simulator = Simulator(function, PRIOR)
        simulator.probe(rng(seed), FRAME)
        assert simulator.num_calls <= MAX_PROBE_SIMULATIONS


def test_the_probe_stays_within_the_ranges_of_the_covariates():
    shares, seen = np.linspace(0, 1, 4), []
    simulator = Simulator(lambda t, covariates: seen.extend(covariates.tolist()) or np.random.normal(t[:, 0]), PRIOR)
    simulator.probe(rng(), shares)
    assert min(seen) >= 0 and max(seen) <= 1 and len(set(seen)) > 4


def test_nan_as_an_outcome():
    def function(theta):
        x = (theta + torch.randn_like(theta)).masked_fill(theta[:, :1] > 0.5, torch.nan)
        return x.masked_fill(theta[:, :1] < -0.9, torch.inf)

    simulator = Simulator(function, PRIOR)
    with pytest.raises(ValueError, match='missing="outcome"'):
        simulator.run(THETA, rng())
    simulator.nan_is_outcome = True
    with pytest.raises(ValueError, match=f"{(THETA[:, 0] < -0.9).sum()} of 300 simulations hold inf"):
        simulator.run(THETA, rng())
    theta, x = simulator.run(THETA[THETA[:, 0] > -0.9], rng())
    assert torch.equal(x[:, 0].isnan(), theta[:, 0] > 0.5)


@given(st.integers(1, 10**5), st.integers(1, 30_000), st.sampled_from([1, 1000, 2**20]))
def test_chunks_are_no_smaller_than_asked_unless_memory_forbids(num_rows, least, length):
    plan = plan_chunks(num_rows, Convention("batch", False, PRIOR.device, PRIOR.dtype, (length,)), least)
    sizes, fitting = [rows.stop - rows.start for rows in plan], 2**22 // length
    assert [rows.start for rows in plan] + [num_rows] == [0] + [rows.stop for rows in plan]
    assert max(sizes) <= fitting and min(sizes[:-1], default=least) >= min(least, fitting)
    assert sizes[-1] >= min(least, num_rows) or sum(sizes[-2:]) > fitting


def test_least_chunk_reaches_the_simulator():
    simulator, sizes = Simulator(lambda theta: theta + torch.randn_like(theta), PRIOR), []
    simulator.least_chunk = 128
    simulator.run(THETA, rng(), lambda theta, *rest: sizes.append(len(theta)))
    assert sizes == [128, 172]
