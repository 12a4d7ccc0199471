"""What a release saved opens whole. The files in tests/data are never written again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released
import statsmodels.formula.api as smf
import torch
from models import NORMAL, rng
from regressions import normal

from sbi_scorematch import Estimate, ScoreEstimator, StructuredScoreInference

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")

DATA = Path(__file__).parents[1] / "data"
METHODS = ("sandwich", "curvature", "outer_product", "bootstrap")


def intervals(result):
    return [result.confidence_intervals(method=method).tolist() for method in METHODS]


def format_5(name):
    return DATA / f"format_5_{name}.safetensors"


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
        # The files hold only 3,900 simulations, so the intervals are somewhat wider than the exact 0.55.
        for ((low, high),) in intervals(result):
            assert (low + high) / 2 == pytest.approx(1, abs=50**-0.5)
            assert 0.5 < high - low < 0.85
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
    x, table = rng(1).normal(1, 1, 50), released.table()
    for estimator, data in (
        (ScoreEstimator.load(format_5("estimator")), x),
        (StructuredScoreInference.load(format_5("inference")).build_estimator(), x),
        (StructuredScoreInference.load(format_5("pyro_inference")).build_estimator(), {"log_y": x}),
    ):
        assert estimator.estimate(data).theta.item() == pytest.approx(x.mean(), abs=50**-0.5)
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
