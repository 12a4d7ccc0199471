"""A killed fit goes on from its checkpoint, and only with the same model."""

import os
import re
import shutil
import signal
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from models import assert_rests_on, box, rng
from regressions import line_table

from sbi_scorematch import ScoreMatchWarning, StructuredScoreInference

Y = rng().normal(1, 2, 300)


def normal(theta, rng):
    return rng.normal(theta[:, 0], theta[:, 1])


@contextmanager
def recognised():
    """Fail on any doubt that the simulator is the same."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(earlier output|remain to check)")
        yield


def unseeded(theta):
    return normal(theta, rng(None))


def make(simulator=normal, names=("mean", "sd"), low=(-10, 0.1)):
    return StructuredScoreInference(
        box(low, [10, 8]), simulator=simulator, parameter_names=names, show_progress_bars=False
    )


def stored(path):
    return StructuredScoreInference.load(path).get_simulations()


JOB = """
import os, signal, sys
from test_checkpoints import Y, make, normal

rows = 0

def simulator(theta, rng):
    global rows
    if rows > 6000:
        print(rows, flush=True)
        os.kill(os.getpid(), signal.SIGTERM)
    x = normal(theta, rng)
    rows += len(x)
    return x

make(simulator).fit(Y, seed=0, num_simulations=20_000, checkpoint=sys.argv[1], resume=True)
"""


def test_a_killed_job_keeps_every_finished_batch(tmp_path, request):
    path, rows = tmp_path / "run.safetensors", []
    job = subprocess.run([sys.executable, "-c", JOB, path], capture_output=True, cwd=request.path.parent)
    assert job.returncode == -signal.SIGTERM
    before = stored(path)[1]
    assert int(job.stdout) - 100 <= len(before) < int(job.stdout)
    counted = make(lambda theta, rng: rows.append(len(theta)) or normal(theta, rng))
    with recognised():
        assert_rests_on(counted.fit(Y, seed=0, checkpoint=path, resume=True), 20_000)
    after = stored(path)[1]
    assert torch.equal(after[: len(before)], before) and len(after.unique()) == len(after) > 19_700
    assert sum(rows) <= 20_000 - len(before) and not list(tmp_path.glob("*.tmp"))


class Copier:
    """Keeps the checkpoint as it is at each call, which is what a kill at that moment would leave."""

    def __init__(self, path, simulator=normal):
        self.path, self.simulator, self.copies = path, simulator, []

    def __call__(self, theta, rng):
        if self.path.exists():
            self.copies.append(self.path.read_bytes())
        return self.simulator(theta, rng)


def test_a_checkpoint_only_grows_and_opens_wherever_a_write_stops(tmp_path):
    copier, cut = Copier(tmp_path / "run"), tmp_path / "cut"
    inference = make(copier)
    result = inference.fit(Y, seed=0, num_simulations=3000, checkpoint=copier.path)
    assert torch.equal(result.theta, make().fit(Y, seed=0, num_simulations=3000).theta)
    # Nothing is written twice during the fit, so the cost is in proportion to the budget.
    assert all(later.startswith(earlier) for earlier, later in zip(copier.copies, copier.copies[1:], strict=False))
    (earlier, later), counts = copier.copies[-2:], []
    for size in np.linspace(len(earlier), len(later), 12).astype(int):
        cut.write_bytes(later[:size])
        theta, x, _ = stored(cut)
        assert torch.equal(x, inference.get_simulations()[1][: len(x)])
        counts.append(len(theta))
    assert len(set(counts[:-1])) == 1 and 2000 < counts[0] < counts[-1]
    cut.write_bytes(earlier[:-1] + bytes([earlier[-1] ^ 1]) + later[len(earlier) :])
    with pytest.raises(ValueError, match="damaged"):
        stored(cut)


def test_a_power_cut_in_the_last_chunk_loses_only_that_chunk(tmp_path):
    path = tmp_path / "run"
    content = (Path(__file__).parent / "data" / "format_6_checkpoint.safetensors").read_bytes()
    *_, before_last, last, end = [match.start() - 8 for match in re.finditer(b'{"__metadata__"', content)]
    path.write_bytes(content[:last])
    expected = stored(path)[1]
    for first_zero in (last, last + 4, last + 100, end - 50):
        path.write_bytes(content[:first_zero].ljust(end, b"\0"))
        assert torch.equal(stored(path)[1], expected)
    path.write_bytes(content[:before_last].ljust(last, b"\0") + content[last:end])
    with pytest.raises(ValueError, match="damaged"):
        stored(path)


@pytest.mark.skipif(os.name != "posix", reason="only POSIX syncs a folder")
def test_the_folder_is_synced_once_the_file_has_its_name(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, (tmp_path / "run").exists())))
    make().save(tmp_path / "run")
    assert synced == [((tmp_path / "run").stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_a_second_job_on_a_checkpoint_is_refused(tmp_path):
    path = tmp_path / "run"

    def interrupted(theta, rng):
        if not path.exists():
            return normal(theta, rng)
        content = path.read_bytes()
        with pytest.raises(ValueError, match="Another fit is using the checkpoint"):
            make(lambda theta: 1 / 0).fit(Y, checkpoint=path, resume=True)
        assert path.read_bytes() == content
        raise KeyboardInterrupt

    for _ in range(2):  # The first job's lock ends with it.
        with pytest.raises(KeyboardInterrupt):
            make(interrupted).fit(Y, seed=0, num_simulations=3000, checkpoint=path, resume=True)


def test_a_regression_with_labels_goes_on_from_a_kill(tmp_path):
    def labelled(theta, rng):
        return {
            "y": normal(theta, rng),
            "coin": rng.choice(["heads", "tails", "edge"], len(theta), p=[0.5, 0.499, 0.001]),
        }

    table, copier = line_table(100), Copier(tmp_path / "run", labelled)
    data = pd.DataFrame({"coin": ["heads", "tails"] * 50, "y": table.y})
    options = {"covariates": table, "formulas": {"mean": "x"}, "seed": 0, "checkpoint": copier.path}
    make(copier).fit(data, num_simulations=15_000, **options)
    copier.path.write_bytes(copier.copies[-15])
    before = stored(copier.path)[1]
    result = make(labelled).fit(data, resume=True, **options)
    assert_rests_on(result, 15_000)
    after = stored(copier.path)[1]
    assert 3000 < len(before) < 14_700 < len(after) and set(after[:, 1].tolist()) == {0, 1, 2}


def test_a_finished_job_can_be_run_again(tmp_path):
    def scaled(theta, covariates, rng):
        rows.append(len(theta))
        return normal(theta, rng) * covariates["scale"]

    table, rows = pd.DataFrame({"scale": [1, 2] * 150, "y": Y}), []
    options = {"covariates": table, "num_simulations": 20_000, "checkpoint": tmp_path / "run", "resume": True}
    for seed in range(2):
        rows.clear()
        assert_rests_on(make(scaled).fit(Y * table.scale, seed=seed, **options), 20_000)
    assert sum(rows) < 300 and 19_700 < len(stored(tmp_path / "run")[0]) <= 19_900


def test_a_checkpoint_is_never_overwritten_by_mistake(tmp_path):
    path, options = tmp_path / "run", {"seed": 0, "num_simulations": 2000}
    inference, other = make(), make()
    inference.fit(Y, checkpoint=path, **options), other.fit(Y, seed=1, num_simulations=2000)
    inference.fit(Y, checkpoint=path, **options)
    content = path.read_bytes()
    for each, resume, message in [
        (make(), False, "already holds 3,800 simulations. Pass resume=True"),
        (other, True, "each hold simulations that the other lacks"),
        (make(names=["a", "b"]), True, "other parameters, mean, sd"),
        (make(low=(0, 0.1)), True, "outside this prior"),
        (make(lambda theta, rng: normal(theta, rng) + 0.01), True, "simulator has changed"),
    ]:
        with pytest.raises(ValueError, match=message):
            each.fit(Y, checkpoint=path, resume=resume, num_simulations=9000)
    assert path.read_bytes() == content
    path.write_text("a thesis")
    with pytest.raises(ValueError, match="not saved by sbi_scorematch"):
        make().fit(Y, checkpoint=path, resume=True)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        make(lambda theta: 1 / 0).fit(Y, checkpoint=tmp_path / "absent" / "run")
    assert path.read_text() == "a thesis"


def resumed(first, second, folder):
    inference = make(first)
    inference.fit(Y, seed=0, num_simulations=5000)
    inference.save(folder / "so_far")
    return StructuredScoreInference.load(folder / "so_far", simulator=second, show_progress_bars=False)


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (normal, lambda theta, rng: rng.normal(theta[:, 0], theta[:, 1] ** 0.5)),
        (normal, lambda theta, rng: rng.normal(theta[:, 0], 1.02 * theta[:, 1])),
        (normal, lambda theta: np.random.normal(theta[:, 0] + 1, theta[:, 1])),
        (unseeded, lambda theta: unseeded(theta ** np.array([1, 0.5]))),
    ],
)
def test_another_model_is_refused_and_adds_no_rows(first, second, tmp_path):
    inference = resumed(first, second, tmp_path)
    with pytest.raises(ValueError, match="simulator has changed"):
        inference.fit(Y, resume=True, num_simulations=20_000, seed=0)
    assert len(inference.get_simulations()[0]) == 4900


@pytest.mark.parametrize("change", [{"shift": 0.4}, {"lapse": 0.2}])
@pytest.mark.parametrize("torch_noise", [False, True])
def test_a_change_shows_in_binary_outcomes(change, torch_noise):
    settings = {"shift": 0.0, "lapse": 0.0}

    def simulator(theta, rng):
        chance = (1 - settings["lapse"]) * torch.sigmoid(torch.as_tensor(theta) + settings["shift"])
        return (torch.rand_like(chance) if torch_noise else torch.from_numpy(rng.random(chance.shape))) < chance

    inference = StructuredScoreInference(box([-5], [5]), simulator=simulator, show_progress_bars=False)
    heads = rng().permutation(100) < 60
    inference.fit(heads, seed=0, num_simulations=6000)
    with recognised():
        inference.fit(heads, resume=True, num_simulations=9000, seed=0)
    settings |= change
    with pytest.raises(ValueError, match="simulator has changed"):
        inference.fit(heads, resume=True, num_simulations=12_000, seed=0)


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_excluded_rows_are_replayed_too():
    limit = [3.0]
    inference = make(lambda theta, rng: np.where((x := normal(theta, rng)) < limit[0], x, np.nan))
    for budget in (3000, 6000):
        inference.fit(Y[Y < 3], seed=0, num_simulations=budget, resume=True, exclude_invalid_x=True)
    limit[0] = np.inf
    with pytest.raises(ValueError, match="simulator has changed"):
        inference.fit(Y[Y < 3], seed=0, num_simulations=9000, resume=True)


def test_a_simulator_that_cannot_be_checked_is_not_taken_on_trust(tmp_path):
    with pytest.warns(ScoreMatchWarning) as caught:
        resumed(unseeded, unseeded, tmp_path).fit(Y, resume=True)
    assert any("remain to check" in str(warning.message) for warning in caught)


def test_a_constant_that_changed_in_the_same_process_is_noticed():
    settings = {"lapse": 0.0}
    inference = make(lambda theta, rng: normal(theta, rng) + settings["lapse"])
    inference.fit(Y, seed=0, num_simulations=3000)
    settings["lapse"] = 0.1
    with pytest.raises(ValueError, match="simulator has changed"):
        inference.fit(Y, resume=True, num_simulations=6000)


def test_the_same_model_in_other_code_goes_on(tmp_path):
    inference = resumed(normal, lambda theta: torch.normal(theta[:, 0], theta[:, 1]), tmp_path)
    with pytest.raises(ValueError, match=r"too few simulations remain.*Raise num_simulations"):
        inference.fit(Y, resume=True)
    with pytest.warns(ScoreMatchWarning, match="no longer repeats its earlier output"):
        result = inference.fit(Y, resume=True, num_simulations=20_000, seed=0)
    assert_rests_on(result, 20_000)
    with recognised():
        assert_rests_on(inference.fit(Y, resume=True, num_simulations=30_000, seed=0), 30_000)


@pytest.mark.parametrize("shift", [0, 1.5])
def test_appended_simulations_are_compared_too(shift):
    inference = make()
    theta = torch.tensor(rng().uniform([-10, 0.1], [10, 8], (4000, 2)))
    inference.append_simulations(theta, normal(theta, rng(1)) + shift)
    if shift:
        with pytest.raises(ValueError, match="simulator has changed"):
            inference.fit(Y, resume=True, num_simulations=20_000, seed=0)
    else:
        assert_rests_on(inference.fit(Y, resume=True, num_simulations=20_000, seed=0), 20_000)


class Killed(BaseException):
    pass


def killing(simulator, rows, path):
    """Stops after so many rows, and keeps beside the checkpoint what a kill would leave of it."""
    counts = []

    def stopping(theta, rng):
        counts.append(len(theta))
        if sum(counts) > rows:
            shutil.copy(path, path.with_name("killed"))
            raise Killed
        return simulator(theta, rng)

    return stopping


def test_what_a_kill_leaves_can_be_trained_on(tmp_path):
    with pytest.raises(Killed):
        make(killing(normal, 1500, tmp_path / "run")).fit(Y, num_simulations=3000, checkpoint=tmp_path / "run")
    loaded = StructuredScoreInference.load(tmp_path / "killed", show_progress_bars=False)
    assert loaded.train(max_num_epochs=1)(torch.ones(3, 2), torch.ones(3, 1)).isfinite().all()


def test_a_default_fit_of_a_series_that_was_killed_still_tries_a_small_budget_first(tmp_path, monkeypatch):
    def series(theta, rng):
        return rng.normal(theta[:, :1], theta[:, 1:], (len(theta), 100))

    def model(simulator):
        prior = box([-5, 0.1], [5, 5])
        return StructuredScoreInference(prior, simulator=simulator, structure="series", show_progress_bars=False)

    def first_attempt(data, simulate, *others):
        raise Killed(simulate.remaining + len(simulate.stored()))

    with pytest.raises(Killed):
        model(killing(series, 700, tmp_path / "run")).fit(Y[:100], checkpoint=tmp_path / "run")
    assert stored(tmp_path / "killed")
    monkeypatch.setattr("sbi_scorematch.inference.fit", first_attempt)
    with pytest.raises(Killed, match="15000"):
        model(series).fit(Y[:100], checkpoint=tmp_path / "killed", resume=True)


def test_the_simulations_of_one_seed_count_once():
    inference = make()
    for _ in range(3):
        inference.fit(Y[:30], num_simulations=2000, seed=0)
    assert inference.fit(Y[:30], num_simulations=3000, resume=True).num_simulations > 2800


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_simulations_that_dropped_nan_are_not_mixed_with_those_that_kept_it():
    def censored(theta, rng):
        x = normal(theta, rng)
        return np.where(x > 3, np.nan, x)

    inference = make(censored)
    inference.fit(Y[Y < 3], exclude_invalid_x=True, num_simulations=2000)
    x = np.where(Y > 3, np.nan, Y)
    inference.fit(x, missing="outcome", num_simulations=2000)
    with pytest.raises(ValueError, match="two models"):
        inference.fit(x, missing="outcome", num_simulations=9000, resume=True)
    with pytest.raises(ValueError, match="two models"):
        inference.build_estimator()


def test_covariates_whose_labels_have_swapped_are_noticed():
    def by_site(theta, covariates, rng):
        return normal(theta, rng) + 10 * (covariates["site"] == "a").to_numpy()

    inference = make(by_site)
    sites = np.repeat(["a", "b"], [35, 25])
    inference.fit(Y[:60] + 10 * (sites == "a"), covariates={"site": sites}, num_simulations=3000)
    swapped = {"site": np.where(sites == "a", "b", "a")}
    with pytest.raises(ValueError, match="labels of the covariates"):
        inference.fit(Y[:60], covariates=swapped, num_simulations=6000, resume=True)
