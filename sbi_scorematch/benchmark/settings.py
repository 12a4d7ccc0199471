"""The settings that head a file of results, and the rule that different ones never mix."""

from __future__ import annotations

import re
from dataclasses import asdict
from pathlib import Path
from statistics import NormalDist
from typing import Any

from sbi_scorematch._common import host
from sbi_scorematch.benchmark import store
from sbi_scorematch.benchmark.entry import Entry
from sbi_scorematch.benchmark.method import LEVEL
from sbi_scorematch.benchmark.provenance import without_paths
from sbi_scorematch.benchmark.replicate import data_seed
from sbi_scorematch.tasks import Task

__all__ = ["check_resumable", "describe_entry", "describe_reference", "describe_task"]

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def describe_task(task: Task, seed: int) -> dict[str, Any]:
    """Describe the data sets and where methods look for their parameters."""
    domain = task.resolved_prior.domain
    if not domain.contains(task.truth):
        raise ValueError(f"The truth of {task.name!r}, {task.truth.tolist()}, is outside its prior's support.")
    first = host(task.observe(data_seed(seed, 0)))
    return {
        "name": task.name,
        "seed": seed,
        "num_observations": task.num_observations,
        "theta": task.truth.tolist(),
        "names": list(task.report_names),
        "truth": task.reported(task.truth).tolist(),
        "prior": [bound.tolist() for bound in (domain.lower, domain.upper, domain.centre, domain.scale)],
        # A changed simulator shows here, though its name and its truth stay the same.
        "first_data_set": [float(part.abs().log1p().mean()) for part in first.chunk(3)],
    }


def describe_entry(entry: Entry, device: str) -> dict[str, Any]:
    """Describe the method, with its defaults spelled out."""
    return {
        "label": entry.label,
        "method": entry.method,
        "budget": entry.budget,
        "trainings": entry.trainings,
        "device": device,
        "options": without_paths(_ADDRESS.sub("", entry.build().settings(entry.task))),
    }


def describe_reference(task: Task) -> dict[str, Any]:
    """Collect what tables show beside the results, so that they can be rebuilt from the files alone."""
    widths = None
    if task.log_likelihood is not None:
        covariance = task.reported_covariance(task.truth, task.information().inverse() / task.num_observations)
        widths = (2 * NormalDist().inv_cdf((1 + LEVEL) / 2) * covariance.diagonal().sqrt()).tolist()
    return {"cramer_rao_widths": widths, "paper": {name: asdict(row) for name, row in task.paper.items()}}


def check_resumable(path: Path, saved: store.Results, wanted: dict[str, dict[str, Any]]) -> None:
    """Refuse to go on if any of the `wanted` parts of the settings differs from that saved at `path`."""
    changes = [text for part in wanted for text in store.differences(saved.settings[part], wanted[part])]
    if changes and saved.replicates:
        raise ValueError(
            f"{path} holds results from other settings: {'; '.join(changes)}. Choose another output folder, "
            "or run that method again with overwrite."
        )
