"""Each kind of troublesome input, through the front door."""

import numba
import numpy as np
import pandas as pd
import polars as pl
import pyro
import pyro.distributions as dist
import pytest
import torch
from exact_fits import assert_exact, fit_exactly, log_sd_density, normal_density, poisson_density
from exact_results import evenly
from models import (
    NORMAL,
    SHIFT,
    assert_follows,
    assert_rests_on,
    box,
    inference_for,
    mean_and_error,
    normal_mle,
    rng,
    shift_simulator,
    simulate,
)
from scipy import stats

from sbi_scorematch import Estimate, ScoreMatchWarning, StructuredScoreInference

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")


def quiet(prior, simulator):
    return StructuredScoreInference(prior, simulator=simulator, show_progress_bars=False)


def test_every_container_gives_the_same_estimate():
    x = SHIFT.observe(0, 40)
    values = x[:, 0].double().numpy()
    forms = x, values.tolist(), pd.DataFrame({"x": values})
    assert len({inference_for(SHIFT).fit(form, seed=0, num_simulations=1000).theta.item() for form in forms}) == 1


def test_scipy_priors_and_a_numpy_simulator(normal_data):
    inference = quiet(
        [stats.norm(0, 2), stats.uniform(-1, 3)],
        lambda theta: np.random.normal(theta[:, 0], np.exp(theta[:, 1])),
    )
    assert_exact(fit_exactly(inference, log_sd_density, normal_data.numpy()), *normal_mle(normal_data), "curvature")


def test_an_unbatched_simulator():
    inference = quiet(
        torch.distributions.Normal(torch.zeros(2), 1),
        lambda p: [p[1] + np.random.randn(), p[0] + np.random.randn()],
    )
    x = rng().normal([1, -1], size=(50, 2))
    result = fit_exactly(inference, lambda x, a, b: normal_density(x, torch.cat([b, a], 1)), x)
    assert_exact(result, *mean_and_error(x[:, ::-1]), "curvature")


def test_invalid_simulations():
    def simulator(theta):
        x = shift_simulator(theta)
        return x.where(x > 0, torch.nan)

    def density(x, mean):
        return normal_density(x, mean) - torch.special.log_ndtr(mean[:, 0])

    law = stats.truncnorm(-0.5, np.inf, 0.5)
    x = rng().permutation(evenly(law, 2000))
    inference = quiet(SHIFT.prior, simulator)
    with pytest.raises(ValueError, match="exclude_invalid_x"):
        inference.fit(x, seed=0, num_simulations=30_000)
    with pytest.warns(ScoreMatchWarning, match="conditional"):
        result = fit_exactly(inference, density, x, exclude_invalid_x=True)
    assert_exact(result, [0.5], [(2000 * law.var()) ** -0.5], "curvature")
    assert result.check_coverage(100).summary()["coverage"].min() > 0.75


def test_a_region_of_invalid_parameters_draws_one_warning():
    inference = quiet(SHIFT.prior, lambda theta: shift_simulator(theta).where(theta < 1.3, torch.nan))
    with pytest.warns(ScoreMatchWarning) as caught:
        inference.fit(SHIFT.observe(0), seed=0, num_simulations=5000, exclude_invalid_x=True)
    assert sum("conditional" in str(warning.message) for warning in caught) == 1


def test_inference_mode():
    def estimate():
        return inference_for(SHIFT).fit(SHIFT.observe(0), seed=0, num_simulations=10_000).theta.item()

    assert torch.inference_mode()(estimate)() == estimate()


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_finished_simulations_survive_an_interruption(error):
    rows = []

    def simulator(theta):
        if sum(rows) > 6000:
            raise error("midway")
        rows.append(len(theta))
        return shift_simulator(theta)

    inference = quiet(SHIFT.prior, simulator)
    with pytest.raises(error, match="midway"):
        inference.fit(SHIFT.observe(0), seed=0, num_simulations=30_000)
    theta, x, _ = inference.get_simulations()
    assert sum(rows) - 100 <= len(theta) <= sum(rows)
    assert (x - theta).std() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([0.0, 1.0, np.nan, 2.0], {}, "row 2"),
        (np.zeros((9, 3)), {}, r"\(9, 3\).*\(1,\)"),
        ([], {}, "empty"),
        (np.arange(9), {"num_simulations": 50}, "at least 900"),
        (np.arange(9), {"num_rounds": 0}, "num_rounds"),
    ],
)
def test_refusals_come_before_any_training(x, options, message):
    inference = inference_for(NORMAL)
    with pytest.raises(ValueError, match=message):
        inference.fit(x, **options)
    assert len(inference.get_simulations()[0]) == 0


def test_fit_without_a_simulator():
    with pytest.raises(ValueError, match="fit needs a simulator"):
        inference_for(SHIFT, simulator=None).fit(SHIFT.observe(0))


def test_two_workers_give_the_same_estimate_and_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inference = quiet(SHIFT.prior, lambda theta: theta + torch.randn_like(theta))
    one, two = (inference.fit(SHIFT.observe(0), seed=0, num_simulations=10_000, num_workers=count) for count in (1, 2))
    assert torch.equal(one.theta, two.theta)
    assert list(tmp_path.iterdir()) == []


def test_a_pyro_model_with_two_observed_sites(tmp_path):
    def model(data):
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        with pyro.plate("n", len(data["y"])):
            noise = pyro.sample("noise", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Delta(mu + noise), obs=data["y"])
            pyro.sample("count", dist.Poisson(rate), obs=data["count"])

    data = {"y": 1 + torch.randn(200), "count": torch.poisson(torch.full((200,), 3.0))}
    inference = StructuredScoreInference.from_pyro(model, model_args=(data,), show_progress_bars=False)
    result = fit_exactly(
        inference, lambda x, mu, rate: normal_density(x[:, :1], mu) + poisson_density(x[:, 1:], rate), data
    )
    assert result.parameter_names == ["mu", "rate"]
    rate = data["count"].mean()
    assert_exact(result, [data["y"].mean(), rate], [200**-0.5, (rate / 200) ** 0.5], "curvature")
    inference.fit(data, seed=0, num_simulations=3000)
    inference.save(tmp_path / "inference")
    loaded = StructuredScoreInference.load(tmp_path / "inference").build_estimator().estimate(data)
    assert torch.equal(loaded.theta, inference.build_estimator().estimate(data).theta)


def use_everything(device, folder):
    """Run every stage, and check each estimate against the mean of the data."""
    x, simulations = DATA, SIMULATIONS
    inference = inference_for(SHIFT, None, device)
    result = inference.fit(x, seed=0, num_simulations=15_000)
    result.save(folder / "result")
    result = Estimate.load(folder / "result", device, simulator=SHIFT.simulator)
    result.goodness_of_fit(), result.check_coverage(20).summary(), result.proposal().sample((3,)), str(result)
    middles = [result.confidence_intervals(method=method).mean() for method in ("sandwich", "bootstrap", "score")]
    score = inference.append_simulations(*simulations).train(
        seed=0, effort=0.5, curvature_penalty=0.1, debias_curvature_penalty=0.1, trace="sliced"
    )
    assert {tensor.device.type for tensor in score.state_dict().values()} == {device}
    middles.append(inference.build_estimator().estimate(x).transform(lambda theta: theta).theta[0])
    assert [float(middle) for middle in middles] == pytest.approx([float(x.mean())] * 4, abs=0.45)  # Three errors.
    return inference


DATA, SIMULATIONS = SHIFT.observe(0, 50), simulate(SHIFT, 4000, repeats=4)


def test_no_tensor_strays_to_the_default_device(tmp_path):
    with torch.device("meta"):
        use_everything("cpu", tmp_path)


@pytest.mark.gpu
@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_on_an_accelerator(device, tmp_path):
    if not getattr(torch, device).is_available():
        pytest.skip(f"no {device} device")
    posterior = use_everything(device, tmp_path).build_posterior().set_default_x(DATA)
    assert posterior.map(num_iter=5, num_init_samples=200).item() == pytest.approx(DATA.mean().item(), abs=0.3)


@pytest.mark.parametrize(("device", "message"), [("cuda:99", "not available"), ("tpu", "device must be")])
def test_an_absent_device(device, message):
    with pytest.raises(ValueError, match=message):
        inference_for(SHIFT, None, device)


def located(theta):
    return theta[:, 0] + theta[:, 1] * torch.randn(len(theta), dtype=theta.dtype)


@pytest.mark.parametrize(
    ("low", "high", "shift", "simulator"),
    [
        (1.7e9 - 500, 1.7e9 + 500, 0, located),
        (-500, 500, 1.7e9, lambda theta: 1.7e9 + located(theta)),
        (1.7e9 - 1e5, 1.7e9 + 1e5, 0, lambda theta: located(theta.double())),
    ],
)
def test_float32_is_refused_where_it_is_too_coarse(low, high, shift, simulator):
    x = rng().normal(1.7e9, 30, 300)
    with pytest.raises(ValueError, match=r"float32.*float64"):
        quiet(box([low, 5], [high, 200]), simulator).fit(x, seed=0, num_simulations=20_000)
    inference = quiet(box([low, 5], [high, 200], torch.float64), simulator)
    assert_rests_on(inference.fit(x, seed=0, num_simulations=5000), 5000)
    theta, made, _ = inference.get_simulations()
    assert_follows((made[:, 0] - shift - theta[:, 0]) / theta[:, 1])


def test_a_numba_simulator_fits():
    @numba.njit
    def simulator(theta, rng):
        return theta[:, 0] + np.exp(theta[:, 1]) * rng.standard_normal(len(theta))

    x = NORMAL.observe(0)
    assert_exact(fit_exactly(quiet(NORMAL.prior, simulator), log_sd_density, x), *normal_mle(x), "curvature")


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no cuda device")
def test_a_simulator_that_converts_its_input_stays_on_the_device():
    devices = []

    def simulator(theta):
        theta = torch.as_tensor(theta)
        devices.append(theta.device.type)
        return shift_simulator(theta)

    prior = torch.distributions.Uniform(torch.tensor([-3.0], device="cuda"), torch.tensor([3.0], device="cuda"))
    quiet(prior, simulator).fit(DATA, seed=0, num_simulations=3000)
    assert set(devices) == {"cuda"}


def test_a_pyro_model_reads_the_same_tables_and_resumes(tmp_path):
    def model(dose, y):
        slope = pyro.sample("slope", dist.Normal(0.0, 3.0))
        with pyro.plate("n", len(y)):
            pyro.sample("y", dist.Normal(slope * dose, 1.0), obs=y)

    def make():
        return StructuredScoreInference.from_pyro(model, (torch.randn(9), torch.randn(9)), show_progress_bars=False)

    dose, noise = rng().normal(size=(2, 80))
    table = pl.DataFrame({"dose": dose, "y": 2 * dose + noise})
    options = {"covariates": table.select("dose"), "seed": 0, "checkpoint": tmp_path / "run", "resume": True}
    make().fit(table["y"], num_simulations=2000, **options)
    result = fit_exactly(
        make(),
        lambda x, slope, covariates: normal_density(x, slope * covariates),
        table["y"],
        num_simulations=5000,
        **options,
    )
    assert_exact(result, [2 + dose @ noise / (dose @ dose)], [(dose @ dose) ** -0.5], "curvature")
    with pytest.raises(ValueError, match="index of clusters differs"):
        make().fit(table["y"].to_pandas(), covariates={"dose": dose}, clusters=pd.Series(range(80))[::-1])
