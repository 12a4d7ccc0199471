"""Progress bars, and the training summary that sbi's trainers keep and send to a tracker."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

from sbi_scorematch.fitting.learn import Progress
from sbi_scorematch.score.training import History

__all__ = ["describe", "empty_summary", "progress_bar", "record"]


@contextmanager
def progress_bar(show: bool) -> Iterator[Progress]:
    """One bar for a whole fit or training. Shares are estimates, so it is filled only at the end."""
    with tqdm(total=1.0, disable=not show, bar_format="{desc:<9} {percentage:3.0f}%|{bar}| {elapsed}") as bar:

        def progress(stage: str, share: float) -> None:
            if show and bar.desc != stage:
                bar.set_description_str(stage)
            bar.update(min(share, 0.99 - bar.n))

        yield progress
        if show:
            bar.n = 1.0
            bar.set_description_str("done")


def empty_summary() -> dict[str, list[Any]]:
    """The keys of NLE's `summary`: the first three get one value a training, the others one an epoch."""
    keys = (
        "epochs_trained",
        "best_validation_loss",
        "converged",
        "validation_loss",
        "training_loss",
        "epoch_durations_sec",
    )
    return {key: [] for key in keys}


def record(summary: dict[str, list[Any]], history: History, tracker: Any) -> None:
    """Add one training to `summary`, and log the new values to a tracker of sbi's protocol."""
    new: dict[str, list[Any]] = {
        "epochs_trained": [len(history.validation_loss)],
        "best_validation_loss": [min(history.validation_loss, default=float("nan"))],
        "converged": [not history.cut_short],
        "validation_loss": history.validation_loss,
        "training_loss": history.training_loss,
        "epoch_durations_sec": history.seconds,
    }
    for key, values in new.items():
        if tracker is not None and key != "converged":
            for step, value in enumerate(values, len(summary[key])):
                tracker.log_metric(name=key, value=value, step=step)
        summary[key] += values
    if tracker is not None:
        tracker.flush()


def describe(summary: dict[str, list[Any]]) -> str:
    """The last training in one line."""
    epochs, loss = summary["epochs_trained"][-1], summary["best_validation_loss"][-1]
    return f"Trained for {epochs} epochs; best validation loss {loss:.4f}."
