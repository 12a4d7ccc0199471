"""One method on one data set: run it, measure it, and record it even if it fails."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import host, one_thread
from sbi_scorematch._seeding import seeded
from sbi_scorematch.benchmark.entry import Entry
from sbi_scorematch.benchmark.meter import CountedSimulator, Meter
from sbi_scorematch.benchmark.method import Outcome, Trial
from sbi_scorematch.benchmark.provenance import without_paths
from sbi_scorematch.tasks import Task, on_device

__all__ = ["Training", "data_seed", "run_replicate", "run_training"]

_DATA, _FIT, _TRAINING = range(3)
_MAX_TEXT = 400


@dataclass(frozen=True)
class Training:
    """An amortised method after its training, or None if that failed, and the record of its cost."""

    method: Any
    record: dict[str, Any]


def data_seed(seed: int, replicate: int) -> int:
    """Return the seed for `Task.observe` that gives every method's data set number `replicate`."""
    return _seed(seed, replicate, _DATA)


def run_training(entry: Entry, index: int, seed: int, device: str) -> Training:
    """Train an amortised method for the `index`th time."""
    method: Any = entry.build()
    with _level_field(device):
        return Training(*_measure(method.train, entry, _seed(seed, index, _TRAINING), device))


def run_replicate(
    entry: Entry, replicate: int, seed: int, device: str, training: Training | None = None
) -> dict[str, Any]:
    """Fit data set number `replicate` and return the record, as plain numbers, lists and text."""
    task = entry.task
    method = entry.build()
    method.settings(task)
    with _level_field(device):
        x = task.observe(data_seed(seed, replicate))
        if training is not None and training.method is None:
            return {"replicate": replicate, **training.record}
        fit = (method if training is None else training.method).fit
        outcome, record = _measure(lambda t: fit(t, x.clone()), entry, _seed(seed, replicate, _FIT), device)
        if training is not None:
            _charge(record, training.record)
        if outcome is not None:
            _describe(record, outcome, task)
        if "theta" in record and task.log_likelihood is not None:
            record.update(_exact(task, x))
    return {"replicate": replicate, **record}


def _seed(seed: int, index: int, purpose: int) -> int:
    return int(np.random.SeedSequence([seed, index, purpose]).generate_state(1)[0])


@contextmanager
def _level_field(device: str) -> Iterator[None]:
    """Give every method one core, so that times compare and do not depend on the number of workers."""
    with one_thread():
        _warm_up(device)
        yield


@cache
def _warm_up(device: str) -> None:
    # A process's first optimiser imports torch's compiler, and its first product starts a GPU's libraries. Either
    # would add seconds to one replicate.
    square = torch.zeros(2, 2, device=device)
    torch.optim.Adam([square @ square]).step()


@contextmanager
def _noting_warnings(record: dict[str, Any]) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        finally:
            texts = [_text(warning.message) for warning in caught]
            record["num_warnings"] += len(texts)
            record["warnings"] = list(dict.fromkeys(record["warnings"] + texts))


def _text(problem: object) -> str:
    return without_paths(f"{type(problem).__name__}: {problem}")[:_MAX_TEXT]


def _measure(work: Callable[[Trial], Any], entry: Entry, seed: int, device: str) -> tuple[Any, dict[str, Any]]:
    simulator = CountedSimulator(entry.task.simulator, entry.budget)
    trial = Trial(on_device(entry.task, device), simulator, entry.budget, seed, device)
    record: dict[str, Any] = {"status": "ok", "num_warnings": 0, "warnings": []}
    result = None
    meter = Meter(torch.device(device))
    try:
        with _noting_warnings(record), seeded(seed, torch.device(device)), meter:
            result = work(trial)
    except Exception as error:  # whatever a method raises is a result of the benchmark
        record.update(status="error", error=_text(error))
    record.update(simulations=simulator.count, seconds=meter.seconds, cpu_seconds=meter.cpu_seconds)
    record.update(start_mb=round(meter.start_mb), peak_mb=round(meter.peak_mb), device_mb=round(meter.device_mb))
    return result, record


def _charge(record: dict[str, Any], training: dict[str, Any]) -> None:
    for key in "simulations", "seconds", "cpu_seconds", "num_warnings", "warnings":
        record[key] = training[key] + record[key]
    record["start_mb"] = training["start_mb"]
    record["peak_mb"] = max(training["peak_mb"], record["peak_mb"])
    record["device_mb"] = max(training["device_mb"], record["device_mb"])
    record["training_cpu_seconds"] = training["cpu_seconds"]


def _describe(record: dict[str, Any], outcome: Outcome, task: Task) -> None:
    theta = host(outcome.theta)
    estimate = task.reported(theta)
    if not (theta.isfinite().all() and estimate.isfinite().all()):
        record.update(status="error", error=f"The estimate is not finite: {theta.tolist()}.")
        return
    record.update(status="ok" if outcome.converged else "unconverged", details=dict(outcome.details))
    record.update(theta=theta.tolist(), estimate=estimate.tolist(), intervals={}, interval_cpu_seconds={})
    for kind, compute in outcome.intervals.items():
        began = time.process_time()
        try:
            with _noting_warnings(record):
                bounds = host(compute())
            if not bounds.isfinite().all():
                raise ValueError("The bounds are not finite.")
            record["intervals"][kind] = bounds.tolist()
        except Exception as error:  # one kind of interval may fail where the others do not
            record["intervals"][kind] = None
            record["error"] = f"{kind} interval: {_text(error)}"
        record["interval_cpu_seconds"][kind] = time.process_time() - began


def _exact(task: Task, x: Tensor) -> dict[str, Any]:
    try:
        theta, covariance = task.exact_mle(x)
    except RuntimeError:  # this data set has no MLE to be near; the tables count those that have
        return {}
    return {"exact_theta": theta.tolist(), "exact_errors": covariance.diagonal().sqrt().tolist()}
