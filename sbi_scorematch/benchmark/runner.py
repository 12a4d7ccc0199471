"""Run entries, saving each replicate as it ends."""

from __future__ import annotations

import itertools
import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from tqdm.auto import tqdm

from sbi_scorematch._checks import resolve_device
from sbi_scorematch.benchmark import store
from sbi_scorematch.benchmark.entry import Entry
from sbi_scorematch.benchmark.provenance import describe_run
from sbi_scorematch.benchmark.replicate import Training, run_replicate, run_training
from sbi_scorematch.benchmark.report import Report, write_report
from sbi_scorematch.benchmark.settings import (
    check_resumable,
    describe_entry,
    describe_reference,
    describe_task,
)
from sbi_scorematch.inputs.values import positive_integer
from sbi_scorematch.tasks import Task, get_task

__all__ = ["plan_entries", "run_benchmark", "run_entries"]

_DEFAULT_METHODS = ("scorematch", "exact_mle", "nle_skilled", "synthetic_likelihood", "ilsm")


def run_benchmark(
    tasks: str | Task | Sequence[str | Task],
    output: str | os.PathLike[str],
    methods: str | Sequence[str] | None = None,
    *,
    replicates: int = 10,
    num_simulations: int | Sequence[int] | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    seed: int = 0,
    device: str = "cpu",
    num_workers: int = 1,
    show_progress_bar: bool = True,
    overwrite: bool = False,
) -> Report:
    """Compare methods on the same data sets with the same budget, and write tables and plots.

    Calling it again with the same `output` runs only the replicates that are missing.

    Args:
        tasks: Names of built-in tasks, or `Task`s of your own. `task_from_pyro` makes one of a Pyro model.
        output: The folder for results and reports.
        methods: By default scorematch, nle_skilled, synthetic_likelihood, ilsm and, for a task with a
            likelihood, exact_mle. There are also nle_maf and the variants of scorematch.
        replicates: The number of data sets.
        num_simulations: The budget of a fit, or a list of budgets for a curve of error against budget.
            By default it is that of a default `fit`.
        options: Keyword arguments by the name of the method.
        seed: Determines the data sets and every fit.
        device: Where networks and the built-in simulators run. Yours runs where its prior lives.
        num_workers: Replicates run at once, each on one thread; -1 for every core.
        show_progress_bar: Whether to show one.
        overwrite: Whether to discard earlier results of these methods on these tasks.

    Returns:
        The report on everything in `output`.

    Example:
        >>> report = run_benchmark("toy", "results", ["scorematch", "exact_mle"])  # doctest: +SKIP
        >>> report.methods[["label", "distance", "cpu_seconds"]]  # doctest: +SKIP
    """
    entries = plan_entries(tasks, methods, replicates, num_simulations, options)
    return run_entries(
        entries,
        output,
        seed=seed,
        device=device,
        num_workers=num_workers,
        show_progress_bar=show_progress_bar,
        overwrite=overwrite,
    )


def plan_entries(
    tasks: str | Task | Sequence[str | Task],
    methods: str | Sequence[str] | None,
    replicates: int,
    num_simulations: int | Sequence[int] | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
) -> list[Entry]:
    """List every method on every task at every budget. The arguments are those of `run_benchmark`."""
    options = options or {}
    names = _DEFAULT_METHODS if methods is None else _listed(methods)
    if unused := set(options) - set(names):
        raise ValueError(f"There are options for {sorted(unused)}, but the methods are {list(names)}.")
    entries = []
    for given, name in itertools.product(_listed(tasks), names):
        task = get_task(given) if isinstance(given, str) else given
        if name == "exact_mle" and methods is None and task.log_likelihood is None:
            continue
        is_curve = isinstance(num_simulations, list | tuple) and name != "exact_mle"
        for budget in _listed(num_simulations)[: None if is_curve else 1]:
            label = f"{name}_{budget}" if is_curve else name
            entries.append(Entry(task, name, replicates, budget, options.get(name, {}), label=label))
    return entries


def run_entries(
    entries: Sequence[Entry],
    output: str | os.PathLike[str],
    *,
    seed: int = 0,
    device: str = "cpu",
    num_workers: int = 1,
    show_progress_bar: bool = True,
    overwrite: bool = False,
    command: str | None = None,
) -> Report:
    """Run the missing replicates of each entry, in order, and report on everything in `output`.

    Several processes may share `output` so long as no two run the same label on the same task. `command` is
    recorded with the results; the other arguments are those of `run_benchmark`.
    """
    folder = Path(output)
    device = str(resolve_device(device))
    _check_arguments(entries, seed, num_workers)
    paths = [folder / entry.task.name / f"{entry.label}.jsonl" for entry in entries]
    missing = _open_files(entries, paths, seed, device, overwrite)
    command = command or f"sbi_scorematch.benchmark.run_entries(..., seed={seed}, device={device!r})"
    run = describe_run(command, device, effective_n_jobs(num_workers))

    total = sum(entry.replicates for entry in entries)
    done = total - sum(map(len, missing))
    with tqdm(total=total, initial=done, unit="fit", disable=not show_progress_bar) as bar:
        for entry, path, replicates in zip(entries, paths, missing, strict=True):
            if not replicates:
                continue
            bar.set_description(f"{entry.task.name}, {entry.label}")
            store.append(path, {"run": run})
            trainings = _train(entry, replicates, seed, device, num_workers)
            jobs = (delayed(run_replicate)(entry, i, seed, device, trainings.get(i)) for i in replicates)
            for record in Parallel(num_workers, return_as="generator_unordered", batch_size=1)(jobs):
                store.append(path, record)
                bar.update()
    return write_report(folder)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _check_arguments(entries: Sequence[Entry], seed: int, num_workers: int) -> None:
    if not entries:
        raise ValueError("There is nothing to run. Give at least one task and one method.")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise ValueError(f"seed must be an integer of at least 0, not {seed!r}.")
    if num_workers != -1:
        positive_integer("num_workers", num_workers)
    keys = [(entry.task.name, entry.label) for entry in entries]
    if repeated := sorted({key for key in keys if keys.count(key) > 1}):
        raise ValueError(f"These tasks and labels occur twice: {repeated}. Give each entry its own label.")


def _open_files(
    entries: Sequence[Entry], paths: Sequence[Path], seed: int, device: str, overwrite: bool
) -> list[list[int]]:
    """Check every entry before any file changes, then ready the files; return the replicates each lacks."""
    tasks: dict[str, dict[str, Any]] = {}
    references: dict[str, dict[str, Any]] = {}
    plans = []
    for entry, path in zip(entries, paths, strict=True):
        name = entry.task.name
        wanted = {"task": describe_task(entry.task, seed), "entry": describe_entry(entry, device)}
        if store.differences(tasks.setdefault(name, wanted["task"]), wanted["task"]):
            raise ValueError(f"Two different tasks are called {name!r}. Rename one.")
        # Other methods' results are compared with these, so they must be of the same data sets.
        for other in sorted(path.parent.glob("*.jsonl")):
            if not (overwrite and other in paths) and (results := store.read(other)):
                check_resumable(other, results, wanted if other == path else {"task": wanted["task"]})
                if results.replicates:
                    references[name] = results.settings["reference"]
        saved = None if overwrite else store.read(path)
        plans.append((wanted, saved.replicates if saved else {}))

    for entry, path, (wanted, finished) in zip(entries, paths, plans, strict=True):
        if entry.task.name not in references:
            references[entry.task.name] = describe_reference(entry.task)
        store.prepare(path, None if finished else {**wanted, "reference": references[entry.task.name]})
    return [
        [i for i in range(entry.replicates) if i not in finished]
        for entry, (_, finished) in zip(entries, plans, strict=True)
    ]


def _train(entry: Entry, replicates: list[int], seed: int, device: str, num_workers: int) -> dict[int, Training]:
    """Run the shared trainings that `replicates` need, if any, and return each replicate's."""
    if entry.trainings is None:
        return {}
    needed = sorted({i % entry.trainings for i in replicates})
    trained = Parallel(num_workers)(delayed(run_training)(entry, index, seed, device) for index in needed)
    return {i: trained[needed.index(i % entry.trainings)] for i in replicates}
