"""The harness from end to end, on a normal mean."""

import argparse
import json
import mmap
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch

from sbi_scorematch.baselines import Fit
from sbi_scorematch.benchmark import command, report, run_benchmark, task_from_pyro
from sbi_scorematch.benchmark.entry import Entry
from sbi_scorematch.benchmark.meter import Meter
from sbi_scorematch.benchmark.replicate import data_seed
from sbi_scorematch.benchmark.rivals import RIVALS, Rival
from sbi_scorematch.benchmark.runner import run_entries
from sbi_scorematch.benchmark.scorematch import VARIANTS
from sbi_scorematch.benchmark.store import read
from sbi_scorematch.benchmark.suite import load_suite
from sbi_scorematch.tasks import Task

SUITES = Path(__file__).parents[2] / "benchmarks" / "suites"
PLOT = report.plot_error
TASK = Task(
    "mean",
    torch.distributions.Uniform(torch.tensor([-3.0]), torch.tensor([3.0])),
    lambda theta: theta + torch.randn_like(theta),
    [1.0],
    25,
    ["=mu|"],
    log_likelihood=lambda theta, x: -(x - theta).square().sum(1) / 2,
)


@dataclass(frozen=True)
class SampleMean:
    """The MLE of TASK, with a chosen flaw on data sets whose first value is above the truth."""

    flaw: str = ""
    spend: int = 7

    def fit(self, problem, x, rng):
        if self.spend:
            problem.simulate(problem.draw_prior(self.spend, rng))
        flaw = self.flaw if x[0] > 1 else ""
        if flaw == "raise":
            raise ArithmeticError("no luck")
        if flaw == "warn":
            warnings.warn("take care", stacklevel=1)
        theta, covariance = x.double().mean(0), torch.eye(1).double() / len(x)
        return Fit(theta * (np.nan if flaw == "nan" else 1), covariance * (-1 if flaw == "interval" else 1))


class TrainedMean(SampleMean):
    def train(self, problem, rng):
        if self.flaw:
            raise MemoryError("too large")
        problem.simulate(problem.draw_prior(problem.budget, rng))
        return SampleMean(spend=0)


@pytest.fixture(autouse=True)
def quick_methods(monkeypatch):
    monkeypatch.setitem(RIVALS, "mean", lambda **options: Rival(SampleMean(**options)))
    monkeypatch.setitem(RIVALS, "trained", lambda **options: Rival(TrainedMean(**options)))
    monkeypatch.setattr(report, "plot_error", lambda *args: b"")


def run(folder, method="mean", replicates=6, task=TASK, budget=100, trainings=None, options=None, **settings):
    entry = Entry(task, method, replicates, budget, options or {}, trainings)
    return run_entries([entry], folder, show_progress_bar=False, **settings)


def records(folder, label="mean", task="mean"):
    return list(read(folder / task / f"{label}.jsonl").replicates.values())


def data(replicate):
    return TASK.observe(data_seed(0, replicate)).double()


def cli(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args([*map(str, words), "--quiet"]))


def test_every_method_sees_the_same_data_and_the_figures_are_right(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "plot_error", PLOT)
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    result = run_benchmark(
        TASK,
        tmp_path,
        ["exact_mle", "mean"],
        replicates=6,
        num_simulations=[50, 100],
        show_progress_bar=False,
    )
    assert torch.equal(state, torch.get_rng_state()) and torch.get_num_threads() == threads
    errors = np.array([data(i).mean() - 1 for i in range(6)])
    assert list(result.methods.label) == ["exact_mle", "mean_50", "mean_100"]
    assert list(result.methods.simulations) == [0, 7, 7]
    np.testing.assert_allclose(result.methods.distance, 0, atol=1e-6)
    expected = [np.abs(errors).mean(), (np.abs(errors) < 1.96 / 5).mean(), 3.92 / 5, 3.92 / 5]
    figures = result.parameters[["error", "coverage", "width", "cramer_rao_width"]]
    np.testing.assert_allclose(figures, [expected] * 3, rtol=1e-4)
    assert r"| =mu\| |" in (tmp_path / "report.md").read_text()
    assert ",'=mu|," in (tmp_path / "parameters.csv").read_text()
    assert (tmp_path / "error_against_time.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flaw", "failed", "missing", "message"),
    [
        ("raise", 1, 1, "ArithmeticError: no luck"),
        ("nan", 1, 1, "estimate is not finite"),
        ("interval", 0, 1, "bounds are not finite"),
        ("warn", 0, 0, "UserWarning: take care"),
    ],
)
def test_flaws_are_counted_and_explained(tmp_path, flaw, failed, missing, message):
    affected = sum(data(i)[0].item() > 1 for i in range(6))
    assert 0 < affected < 6
    result = run(tmp_path, options={"flaw": flaw})
    assert (result.methods.replicates[0], result.methods.failed[0]) == (6, failed * affected)
    assert result.coverage.missing[0] == missing * affected
    assert f"{affected} run(s)" in result.markdown and message in result.markdown


def test_overspending_is_a_failure(tmp_path):
    result = run(tmp_path, budget=6)
    assert result.methods.failed[0] == 6 and "budget of 6" in result.markdown


def test_a_shared_training_is_charged_to_each_data_set(tmp_path):
    result = run(tmp_path, "trained", trainings=2)
    saved = records(tmp_path, "trained")
    assert result.methods.trainings[0] == 2 and all(r["simulations"] == 100 for r in saved)
    assert [r["training_cpu_seconds"] for r in saved] == [r["training_cpu_seconds"] for r in saved[:2]] * 3
    failed = run(tmp_path, "trained", trainings=2, options={"flaw": "memory"}, overwrite=True)
    assert failed.methods.failed[0] == 6


def test_a_killed_run_resumes_without_repeating_or_losing_a_replicate(tmp_path):
    run(tmp_path, replicates=3)
    path = tmp_path / "mean" / "mean.jsonl"
    before = records(tmp_path)
    path.write_bytes(path.read_bytes()[:-20])
    run(tmp_path, replicates=4)
    assert records(tmp_path)[:2] == before[:2]
    assert [json.loads(line).get("replicate") for line in path.read_text().splitlines()].count(1) == 1
    np.testing.assert_allclose([r["theta"][0] for r in records(tmp_path)], [data(i).mean() for i in range(4)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budget": 200}, "budget was 100 and is now 200"),
        ({"options": {"spend": 8}}, "options was"),
        ({"seed": 1, "method": "exact_mle"}, "seed was 0"),
        ({"task": replace(TASK, simulator=lambda t: t + 2 * torch.randn_like(t))}, "first_data_set"),
    ],
)
def test_different_settings_never_mix(tmp_path, change, message):
    run(tmp_path, replicates=1)
    before = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    with pytest.raises(ValueError, match=message):
        run(tmp_path, **change)
    assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == before


def test_workers_change_no_estimate(tmp_path):
    for workers in 1, 2:
        run(tmp_path / str(workers), "ilsm", 2, budget=2000, options={"num_steps": 20}, num_workers=workers)
    one, two = ([r["theta"] for r in records(tmp_path / name, "ilsm")] for name in "12")
    assert one == two and one[0] != one[1]


def test_a_pyro_model_is_a_task(tmp_path):
    import pyro
    import pyro.distributions as dist

    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y)

    task = task_from_pyro(model, {"mu": 1.0}, 25, model_args=(torch.zeros(25),))
    run(tmp_path, "synthetic_likelihood", 1, task, budget=50_000)
    (record,) = records(tmp_path, "synthetic_likelihood", "pyro_model")
    assert record["theta"][0] == pytest.approx(task.observe(data_seed(0, 0)).mean().item(), abs=0.3)
    with pytest.raises(ValueError, match=r"sites \['mu'\]"):
        task_from_pyro(model, {"m": 1.0}, 25, model_args=(torch.zeros(25),))


def test_the_meter_sees_memory():
    with Meter(torch.device("cpu")) as meter:
        block = np.frombuffer(mmap.mmap(-1, 100_000_000))  # The allocator might hand out memory that it already holds.
        block[:] = 1
    assert meter.peak_mb - meter.start_mb > 0.8 * block.nbytes / 1e6


def test_the_command_runs_a_users_file_from_a_suite_and_records_no_path(tmp_path, capsys):
    (tmp_path / "model.py").write_text(
        "from dataclasses import replace\nfrom sbi_scorematch.tasks import get_task\n"
        "task = replace(get_task('cauchy'), name='mine', log_likelihood=None)\n"
    )
    suite, output = tmp_path / "suite.toml", tmp_path / "out"
    suite.write_text(
        f"[budgets]\nmine = 200_000\n[[run]]\ntasks = ['{tmp_path / 'model.py'}:task']\n"
        "methods = ['ilsm', 'mean']\nreplicates = 10\n"
    )
    assert cli("--suite", suite, "--methods", "ilsm", "--scale", 0.1, "--output", output) == 0
    assert [path.name for path in (output / "mine").iterdir()] == ["ilsm.jsonl"]
    (record,) = records(output, "ilsm", "mine")
    assert 19_000 < record["simulations"] <= 20_000
    text = (output / "report.md").read_text()
    assert "--suite suite.toml" in text and str(tmp_path) not in text
    (output / "report.md").unlink()
    assert cli("--report-only", "--output", output) == 0 and (output / "report.md").read_text() == text
    assert "ilsm" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "--suite or --tasks"),
        ("--report-only", "no benchmark results"),
        ("--suite absent", "no suite 'absent'"),
        ("--tasks absent.py:task", "no file"),
        ("--tasks math:pi", "must point to a Task"),
        ("--tasks toy --methods nlee --num-simulations 9", "no method 'nlee'"),
        ("--tasks queue --methods exact_mle --num-simulations 9", "no exact likelihood"),
        ("--tasks toy toy --methods ilsm", "occur twice"),
        ("--tasks toy --methods ilsm --replicates 0", "replicates"),
        ("--tasks toy --methods ilsm --device abacus", "device must be"),
        ("--tasks toy --methods ilsm --device cuda:99", "not available"),
        ("--tasks toy --methods ../up", "cannot name a file"),
    ],
)
def test_the_command_explains_bad_input_and_writes_nothing(tmp_path, capsys, words, message):
    assert cli(*words.split(), "--output", tmp_path / "out") == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["smoke", "gpu", "laptop", "paper"])
def test_suites_give_baselines_valid_options(name):
    for entry in load_suite(SUITES / f"{name}.toml"):
        if entry.method not in {*VARIANTS, "paper_recipe"}:
            assert entry.build().settings(entry.task)


def test_the_paper_suite_has_the_papers_budgets():
    rows = {"paper_recipe": "sandwich", "nle_maf": "nle", "synthetic_likelihood": "synthetic_likelihood"}
    entries = [entry for entry in load_suite(SUITES / "paper.toml") if entry.method in rows]
    assert len(entries) == 12
    assert all((e.budget, e.replicates) == (e.task.paper[rows[e.method]].simulations, 100) for e in entries)
