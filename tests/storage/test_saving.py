import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from models import NORMAL, SHIFT, inference_for, rng, simulate
from regressions import LINE, line_table, normal
from released import Linear
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn

from sbi_scorematch import Estimate, NetworkConfig, ScoreEstimator, ScoreMatchWarning, StructuredScoreInference, compare

METHODS = ("sandwich", "curvature", "outer_product", "bootstrap")


def intervals(result):
    return [result.confidence_intervals(method=method).tolist() for method in METHODS]


def test_a_result_loads_in_a_fresh_process(tmp_path):
    result = inference_for(SHIFT, simulator=lambda theta: theta + torch.randn_like(theta)).fit(
        SHIFT.observe(0), seed=0, num_simulations=10_000
    )
    result.save(tmp_path / "result")
    script = (
        "import sys, sbi_scorematch; result = sbi_scorematch.Estimate.load(sys.argv[1]);"
        f"print([result.confidence_intervals(method=method).tolist() for method in {METHODS}])"
    )
    output = subprocess.run([sys.executable, "-c", script, tmp_path / "result"], capture_output=True, check=True).stdout
    torch.testing.assert_close(json.loads(output), intervals(result), atol=1e-6, rtol=0)


def test_checks_need_the_simulator_again(normal_result, tmp_path):
    normal_result.save(tmp_path / "result")
    loaded = Estimate.load(tmp_path / "result", map_location="cpu", simulator=NORMAL.simulator)
    assert str(loaded) == str(normal_result)
    assert loaded.goodness_of_fit() == normal_result.goodness_of_fit()
    with pytest.raises(ValueError, match="needs a simulator"):
        Estimate.load(tmp_path / "result").check_coverage()
    with pytest.warns(ScoreMatchWarning, match="had a simulator"):
        assert Estimate.load(tmp_path / "result").test(NORMAL.truth).null == "chi-squared"


def test_profile_intervals_are_kept(tmp_path):
    result = inference_for(SHIFT).fit(SHIFT.observe(0), seed=0, num_simulations=5000)
    result.confidence_intervals(method="profile")
    result.save(tmp_path / "result")
    for level in (0.95, 0.8):
        found = Estimate.load(tmp_path / "result").confidence_intervals(level, "profile")
        assert torch.equal(found, result.confidence_intervals(level, "profile"))


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
@pytest.mark.parametrize("formula", ["x", "x + (1 | unit)"])
def test_a_file_holds_nothing_of_a_row_that_was_left_out(formula, tmp_path):
    table = pd.DataFrame({"unit": pd.Categorical([f"unit_{g}" for g in range(8)] * 5), "x": rng().normal(size=40)})
    table = table.assign(y=rng(1).normal(size=40), weight=(table.unit != "unit_0") * 1)
    options = {"covariates": table, "formulas": {"mean": formula}, "weights": "weight", "num_simulations": 20_000}
    result = LINE().fit(table.y, seed=0, **options)
    result.save(tmp_path / "result")
    content = (tmp_path / "result").read_bytes()
    assert table.x[1].tobytes() in content
    assert not any(secret in content for secret in (b"unit_0", table.x[0].tobytes(), table.y[0].tobytes()))
    loaded = Estimate.load(tmp_path / "result", simulator=normal, formulas=options["formulas"])
    pd.testing.assert_frame_equal(loaded.fitted_parameters(), result.fitted_parameters().where(table.weight > 0))
    pd.testing.assert_frame_equal(loaded.fitted_parameters(table), result.fitted_parameters(table))
    assert np.array_equal(loaded.simulate()[0, :, 0].isnan(), table.weight == 0)


def test_rows_that_were_left_out_do_not_change_the_codes_of_a_category(tmp_path):
    def simulator(theta, covariates):
        return normal(theta) + 3 * (covariates["arm"] == "b").to_numpy()

    table = pd.DataFrame({"arm": ["a"] * 18 + ["b"] * 22})
    y = (rng().normal(size=40) + 3 * (table.arm == "b")).where(table.index < 35)
    options = {"covariates": table, "missing": "ignore", "num_simulations": 5000, "seed": 0}
    large, small = (LINE(simulator=simulator).fit(y, fixed=fixed, **options) for fixed in ({}, {"mean": 0}))
    small.save(tmp_path / "result")
    loaded = Estimate.load(tmp_path / "result", simulator=simulator)
    pd.testing.assert_frame_equal(*(compare({"large": large, "small": own}) for own in (small, loaded)))


@pytest.mark.parametrize("name", [None, "patient"])
def test_fitted_parameters_have_the_index_of_the_data_and_a_file_only_its_row_numbers(name, tmp_path):
    table = line_table(40).rename_axis(name).sort_values("x")
    result = LINE().fit(table.y, covariates=table, formulas={"mean": "x"}, num_simulations=5000, seed=0)
    pd.testing.assert_frame_equal(result.fitted_parameters(), result.fitted_parameters(table))
    result.save(tmp_path / "result")
    index = Estimate.load(tmp_path / "result").fitted_parameters().index
    assert index.tolist() == (list(range(40)) if name else table.index.tolist())


def test_a_transformed_result(normal_result, tmp_path):
    result = normal_result.transform(lambda theta: theta.exp())
    result.save(tmp_path / "result")
    assert intervals(Estimate.load(tmp_path / "result")) == intervals(result)


def test_estimator_and_inference_carry_on_as_before(tmp_path):
    inference, x = inference_for(SHIFT).append_simulations(*simulate(SHIFT, 10_000)), SHIFT.observe(0)
    inference.train(seed=0, effort=0.2)
    inference.save(tmp_path / "inference")
    inference.build_estimator().save(tmp_path / "estimator")
    loaded = StructuredScoreInference.load(tmp_path / "inference", show_progress_bars=False)
    expected = intervals(inference.build_estimator().estimate(x))
    assert intervals(ScoreEstimator.load(tmp_path / "estimator").estimate(x)) == expected
    assert intervals(loaded.build_estimator().estimate(x)) == expected
    torch.testing.assert_close(loaded.get_simulations(), inference.get_simulations(), atol=0, rtol=0)
    assert loaded.prior.log_prob(torch.zeros(1)).exp() == pytest.approx(1 / 6)
    more = simulate(SHIFT, 2000, seed=1)
    scores = [
        each.append_simulations(*more).train(seed=1, effort=0.2, resume_training=True) for each in (inference, loaded)
    ]
    assert torch.equal(scores[0]([0.0], x), scores[1]([0.0], x))


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
@pytest.mark.parametrize("make", [Linear, lambda: NetworkConfig(embedding_net=nn.Linear(1, 2))])
def test_users_modules_keep_their_weights_but_not_their_code(make, tmp_path):
    result = inference_for(SHIFT, make()).fit(SHIFT.observe(0), seed=0, num_simulations=5000)
    result.save(tmp_path / "first")
    bare = Estimate.load(tmp_path / "first")
    assert intervals(bare) == intervals(result)
    with pytest.raises(ValueError, match="same score_estimator"):
        Estimate.load(tmp_path / "first", simulator=SHIFT.simulator).test([1.0])
    bare.save(tmp_path / "second")
    assert Estimate.load(tmp_path / "second", simulator=SHIFT.simulator, score_estimator=make()).test(
        [1.0]
    ) == result.test([1.0])


def test_bad_files(normal_result, tmp_path):
    path = tmp_path / "result"
    normal_result.save(path)
    with pytest.raises(ValueError, match=r"Open it with Estimate\.load"):
        ScoreEstimator.load(path)
    with safe_open(path, "pt") as file:
        save_file(load_file(path), tmp_path / "newer", {**file.metadata(), "version": "99"})
        save_file(load_file(path), tmp_path / "unreleased", {**file.metadata(), "version": "3"})
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        Estimate.load(tmp_path / "newer")
    with pytest.raises(ValueError, match="version 3, which no release has written"):
        Estimate.load(tmp_path / "unreleased")
    (tmp_path / "cut").write_bytes(path.read_bytes()[:-10])
    (tmp_path / "empty").touch()
    torch.save({"theta": 1}, tmp_path / "pickle")
    save_file({"theta": torch.ones(1)}, tmp_path / "foreign")
    for name in ("cut", "empty", "pickle", "foreign"):
        with pytest.raises(ValueError, match="not saved by sbi_scorematch, or it is truncated"):
            Estimate.load(tmp_path / name)


def test_a_failed_save_leaves_the_old_file(normal_result, tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "result").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        normal_result.save(tmp_path / "result")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_any_flipped_bit_is_refused(normal_result, tmp_path):
    normal_result.save(tmp_path / "result")
    content = (tmp_path / "result").read_bytes()
    for place in range(8, len(content), len(content) // 60):
        (tmp_path / "flipped").write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        with pytest.raises(ValueError, match=r"damaged|Upgrade"):
            Estimate.load(tmp_path / "flipped")


def test_saving_over_a_private_file_keeps_it_private(normal_result, tmp_path):
    (tmp_path / "result").touch(0o600)
    normal_result.save(tmp_path / "result")
    assert (tmp_path / "result").stat().st_mode & 0o777 == 0o600
