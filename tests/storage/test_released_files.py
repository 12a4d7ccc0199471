"""What a release saved opens whole. The files in tests/data are never written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released
import statsmodels.formula.api as smf
import torch
from exact_results import evenly
from models import NORMAL, box, rng
from regressions import normal
from scipy import stats

from sbi_scorematch import Estimate, ScoreEstimator, StructuredScoreInference

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")

DATA = Path(__file__).parents[1] / "data"
METHODS = ("sandwich", "curvature", "outer_product", "bootstrap")
FIGURES = json.loads((DATA / "format_6_figures.json").read_text())


def intervals(result):
    return [result.confidence_intervals(method=method).tolist() for method in METHODS]


def format_5(name):
    return DATA / f"format_5_{name}.safetensors"


def format_6(name):
    return DATA / f"format_6_{name}.safetensors"


def opened(name):
    return Estimate.load(format_6(name), **released.FORMAT_6[name])


def test_files_of_format_1_still_open():
    # Saved from a fit of x ~ N(mu, 1) to these 50 values, whose mean is 1 and whose variance is 1.
    x = torch.special.ndtri((torch.arange(50) + 0.5) / 50)
    x = 1 + x / x.std(correction=0)
    inference = StructuredScoreInference.load(DATA / "format_1_inference.safetensors")
    results = (
        Estimate.load(DATA / "format_1_estimate.safetensors"),
        ScoreEstimator.load(DATA / "format_1_estimator.safetensors").estimate(x),
        inference.build_estimator().estimate(x),
    )
    saved = json.loads((DATA / "format_1_intervals.json").read_text())
    torch.testing.assert_close(intervals(results[0])[:3], saved, atol=1e-9, rtol=0)
    for result in results:
        assert result.parameter_names == ["mu"]
        # The files hold only 3,900 simulations, which leave the exact width of 0.55 in doubt.
        for ((low, high),) in intervals(result):
            assert (low + high) / 2 == pytest.approx(1, abs=50**-0.5)
            assert 0.42 < high - low < 0.85
    assert len(inference.get_simulations()[0]) == 3900


def test_an_estimate_of_format_1_gives_the_intervals_that_it_gave(tmp_path):
    # Neither the bootstrap nor the score intervals had been computed before saving.
    saved = json.loads((DATA / "format_1_normal_intervals.json").read_text())
    Estimate.load(DATA / "format_1_normal.safetensors").save(tmp_path / "again")
    for path in (DATA / "format_1_normal.safetensors", tmp_path / "again"):
        result = Estimate.load(path, simulator=NORMAL.simulator)
        found = [*intervals(result), result.confidence_intervals(method="score").tolist()]
        torch.testing.assert_close(found, saved, atol=1e-4, rtol=0)
        assert len(result.plot_training()) > 0


@pytest.mark.parametrize(("name", "options"), [*released.ESTIMATES.items(), ("dispersed", {})])
def test_an_estimate_of_format_5_gives_the_intervals_that_it_gave(name, options, tmp_path):
    saved = json.loads((DATA / "format_5_intervals.json").read_text())[name]
    Estimate.load(format_5(name), **options).save(tmp_path / "again")
    for path in (format_5(name), tmp_path / "again"):
        torch.testing.assert_close(released.answers(Estimate.load(path, **options)), saved, atol=1e-3, rtol=0)


def test_regressions_of_format_5_predict_and_simulate():
    table = released.table()
    result = Estimate.load(format_5("regression"), **released.ESTIMATES["regression"])
    pd.testing.assert_frame_equal(result.fitted_parameters(table[:7]), result.fitted_parameters()[:7])
    outcomes = Estimate.load(format_5("censored"), simulator=released.censored).simulate(num_datasets=200)
    assert outcomes.amax(0)[:, 0].numpy() == pytest.approx(table.end.to_numpy())


def test_estimators_of_format_5_estimate():
    x, table = rng().permutation(evenly(stats.norm(1), 50)), released.table()
    for estimator, data in (
        (ScoreEstimator.load(format_5("estimator")), x),
        (StructuredScoreInference.load(format_5("inference")).build_estimator(), x),
        (StructuredScoreInference.load(format_5("pyro_inference")).build_estimator(), {"log_y": x}),
    ):
        assert estimator.estimate(data).theta.item() == pytest.approx(x.mean(), abs=1.5 * 50**-0.5)
    sides = pd.DataFrame({"side": ["right"] * 35 + ["left"] * 15, "size": x})
    found = ScoreEstimator.load(format_5("labelled_estimator")).estimate(sides).theta.tolist()
    assert found == pytest.approx([x.mean(), np.log(35 / 15)], abs=0.25)
    result = ScoreEstimator.load(format_5("covariates_estimator")).estimate(table.time, covariates=table)
    assert result.theta.item() == pytest.approx(table.time.sum() / (table.time < table.end).sum(), abs=0.4)


def test_a_regression_resumes_from_a_file_of_format_5():
    inference, table = (
        StructuredScoreInference.load(format_5("regression_inference"), simulator=normal),
        released.table(),
    )
    options = {"formulas": released.FORMULAS, "fixed": {"sd": 1.5}, "weights": "count", "resume": True}
    result = inference.fit(table.y, covariates=table, seed=0, num_simulations=12_000, **options)
    assert len(inference.get_simulations()[0]) == 11_900
    exact = smf.wls("y ~ x + arm + band", table, weights=table["count"]).fit()
    assert float(result.theta[1]) == pytest.approx(exact.params["x"], abs=0.1)


def assert_same_figures(result, saved):
    """The bootstrap was not computed before saving, except for the transformed estimate."""
    assert result.parameter_names == saved["names"]
    assert result.num_observations == saved["num_observations"]
    assert result.num_simulations == saved["num_simulations"]
    assert result.theta.tolist() == pytest.approx(saved["theta"], abs=1e-9)
    for method, errors in saved["errors"].items():
        assert result.standard_errors(method=method).tolist() == pytest.approx(errors, abs=1e-4), method
    for method, limits in saved["intervals"].items():
        assert result.confidence_intervals(method=method).numpy() == pytest.approx(np.array(limits), abs=1e-3), method
    for name, value in saved["diagnostics"].items():
        assert np.asarray(getattr(result.diagnostics, name)).tolist() == pytest.approx(value), name
    if "fitted_parameters" in saved:
        fitted = result.fitted_parameters()
        assert len(fitted) == saved["rows"]
        expected = pd.DataFrame(saved["fitted_parameters"], [0, len(fitted) // 2, len(fitted) - 1])
        pd.testing.assert_frame_equal(fitted.iloc[expected.index], expected, check_dtype=False, atol=1e-4)
    if "random_effects" in saved:
        expected = pd.DataFrame(**saved["random_effects"])
        pd.testing.assert_frame_equal(result.random_effects(), expected, check_names=False, atol=1e-4)


@pytest.mark.parametrize("name", released.FORMAT_6)
def test_an_estimate_of_format_6_gives_the_figures_that_it_gave(name, tmp_path):
    opened(name).save(tmp_path / "again")
    assert_same_figures(opened(name), FIGURES[name])
    assert_same_figures(Estimate.load(tmp_path / "again"), FIGURES[name])


@pytest.mark.parametrize("name", ["plain", "paper", "regression", "weights", "clusters", "series", "image"])
def test_without_a_simulator_an_estimate_of_format_6_gives_the_score_intervals_that_it_gave(name):
    found = Estimate.load(format_6(name)).confidence_intervals(method="score")
    assert found.numpy() == pytest.approx(np.array(FIGURES[name]["chi_squared_intervals"]), abs=1e-3)


@pytest.mark.parametrize("name", [name for name, options in released.FORMAT_6.items() if options])
def test_an_estimate_of_format_6_simulates(name):
    outcomes = opened(name).simulate(num_datasets=2, seed=0)
    assert outcomes.shape[:2] == (2, FIGURES[name]["rows"])
    assert outcomes.isfinite().all() and not torch.equal(*outcomes)


@pytest.mark.parametrize(
    ("name", "quantity"), [("plain", "mean"), ("weights", "mean_x"), ("sets", "mean"), ("intercepts", "mean_x")]
)
def test_an_estimate_of_format_6_tests_and_profiles(name, quantity):
    result = opened(name)
    index = result.parameter_names.index(quantity)
    estimate = float(result.theta[index])
    error = float(result.standard_errors()[index])
    assert result.test({quantity: estimate + 0.3 * error}, seed=0).p_value > 0.3
    assert result.test({quantity: estimate + 5 * error}, seed=0).p_value < 0.01
    limits = result.profile(quantity, seed=0, show_progress_bars=False).interval()
    assert limits.tolist() == pytest.approx([estimate - 2 * error, estimate + 2 * error], abs=0.9 * error)


def test_random_effects_of_format_6_predict_for_known_and_new_groups():
    result = opened("slopes")
    intercept, slope = result.theta[:2].tolist()
    own = result.random_effects().loc["s3"]
    found = result.fitted_parameters({"subject": ["s3", "new"], "x": [2.0, 2.0]})["mean"]
    average = intercept + 2 * slope
    assert found.tolist() == pytest.approx([average + own["mean_1"] + 2 * own["mean_x"], average], abs=1e-4)


def test_an_estimator_of_format_6_estimates():
    x = 1 + (released.sample() - 1) / 1.5
    result = ScoreEstimator.load(format_6("estimator")).estimate(x)
    assert result.theta.item() == pytest.approx(x.mean(), abs=60**-0.5)
    assert result.standard_errors().item() == pytest.approx(FIGURES["estimator"]["errors"][0], rel=0.3)


@pytest.mark.parametrize(
    "name", ["inference", "pyro_inference", "constrained_inference", "checkpoint", "effects_checkpoint"]
)
def test_an_inference_object_of_format_6_keeps_its_simulations(name, tmp_path):
    """The two checkpoints were cut off in the middle of a chunk."""
    StructuredScoreInference.load(format_6(name)).save(tmp_path / "again")
    for path in (format_6(name), tmp_path / "again"):
        theta, x, _ = StructuredScoreInference.load(path).get_simulations()
        assert len(theta) == FIGURES[name]["rows"]
        assert theta.double().mean(0).tolist() == pytest.approx(FIGURES[name]["theta"])
        assert x.double().mean(0).tolist() == pytest.approx(FIGURES[name]["x"])


def test_a_pyro_inference_object_of_format_6_estimates():
    x = released.sample()
    estimator = StructuredScoreInference.load(format_6("pyro_inference")).build_estimator()
    assert estimator.estimate({"log_y": x}).theta.item() == pytest.approx(x.mean(), abs=0.25)


def resumed(name, folder, data, **options):
    """Run the job that wrote a checkpoint again, and check that it keeps the earlier simulations."""
    path = shutil.copy(format_6(name), folder)
    before = StructuredScoreInference.load(path).get_simulations()[1]
    inference = StructuredScoreInference(
        box([-20, 0.1], [20, 8]), simulator=released.gaussian, parameter_names=["mean", "sd"], show_progress_bars=False
    )
    result = inference.fit(data, seed=0, checkpoint=path, resume=True, **options)
    after = StructuredScoreInference.load(path).get_simulations()[1]
    assert len(after) > len(before) and torch.equal(after[: len(before)], before)
    return result


def test_a_checkpoint_of_format_6_resumes(tmp_path):
    x = released.sample()
    result = resumed("checkpoint", tmp_path, x)
    assert result.num_simulations <= 6000
    assert result.theta.tolist() == pytest.approx([x.mean(), x.std()], abs=0.2)


def test_a_checkpoint_of_random_effects_of_format_6_resumes(tmp_path):
    panel = released.panel()
    result = resumed("effects_checkpoint", tmp_path, panel.y, covariates=panel, formulas=released.INTERCEPTS)
    exact = smf.mixedlm("y ~ x", panel, groups=panel.subject).fit(reml=False)
    assert result.theta[:2].tolist() == pytest.approx(exact.fe_params.tolist(), abs=0.2)
