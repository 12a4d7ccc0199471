"""Progress bars, and the training summary that sbi's trainers keep and send to a tracker."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import optimize
from tqdm.auto import tqdm

from sbi_scorematch._common import warn
from sbi_scorematch.score_network.training import History

__all__ = ["describe", "empty_summary", "progress_bar", "record"]

LONG_WAIT = 300.0  # Seconds of simulation that deserve a warning, if no budget was given.
FIRST_FORECAST, CALLS = 0.5, 200  # The seconds of simulation before a first forecast; about how many calls a fit makes.


class Monitor:
    """Follows a fit or a training: shows its stage and the time left, and warns of a long default budget.

    Args:
        bar: The progress bar.
        budget: The default budget, if the user chose none.
    """

    def __init__(self, bar: Any, budget: int | None = None) -> None:
        self._bar = bar
        self._budget = budget
        self._share = 0.0
        self._simulating_left = 0.0
        self._started = self._last = time.perf_counter()
        self._totals = [(0, 0, 0.0)]
        self._next_forecast = FIRST_FORECAST

    def __call__(self, stage: str, share: float) -> None:
        """Note the `share` of the computing, apart from simulation, that was just done."""
        self._share = min(self._share + share, 0.95)
        self._show(stage)

    def rows(self, finished: int, remaining: int) -> None:
        """Note a chunk of `finished` simulations; or, with none, that a request for some begins."""
        elapsed = time.perf_counter() - self._last
        self._last = time.perf_counter()
        if finished == 0:
            return
        calls, rows, seconds = self._totals[-1]
        self._totals.append((calls + 1, rows + finished, seconds + elapsed))
        if seconds + elapsed < self._next_forecast or calls < 1:
            return
        self._next_forecast = seconds + elapsed + FIRST_FORECAST
        # A call has a fixed cost, which in the small first chunks must not pass for the cost of their rows.
        totals = np.array(self._totals[:: len(self._totals) // 200 + 1])
        per_call, per_row = optimize.nnls(totals[:, :2], totals[:, 2])[0]
        self._simulating_left = per_row * remaining + per_call * max(CALLS - calls, 0)
        if self._budget is not None and per_row * remaining > LONG_WAIT - seconds and per_row * rows > seconds / 2:
            affordable = int(float(f"{LONG_WAIT / per_row:.1g}"))
            warn(
                f"At {1000 * per_row:.2g} ms a row, the default budget of {self._budget:,} simulations will take about "
                f"{(seconds + self._simulating_left) / 60:,.0f} minutes. To stop sooner, interrupt and pass "
                f"num_simulations={max(affordable, 2000)} (about {max(affordable, 2000) * per_row / 60:,.0f} minutes), "
                "with resume=True to keep what is done; num_workers= simulates in parallel."
            )
            self._budget = None
        self._show(self._bar.desc if not self._bar.disable else "")

    def _show(self, stage: str) -> None:
        if self._bar.disable:
            return
        elapsed = time.perf_counter() - self._started
        computing = (elapsed - self._totals[-1][2]) * (1 - self._share) / max(self._share, 0.1)
        left = self._simulating_left + computing
        self._bar.set_description_str(stage, refresh=self._bar.desc != stage)
        self._bar.set_postfix_str(f"about {tqdm.format_interval(left)} left", refresh=False)
        self._bar.update(max(min(elapsed / (elapsed + left + 1e-9), 0.99) - self._bar.n, 0))


@contextmanager
def progress_bar(show: bool, budget: int | None = None) -> Iterator[Monitor]:
    """One bar for a whole fit or training. Its times are forecasts, so it is filled only at the end."""
    shape = "{desc:<9} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(total=1.0, disable=not show, bar_format=shape, miniters=0) as bar:
        yield Monitor(bar, budget)
        if show:
            bar.n = 1.0
            bar.set_postfix_str("", refresh=False)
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
    epochs = summary["epochs_trained"][-1]
    loss = summary["best_validation_loss"][-1]
    return f"Trained for {epochs} epochs; best validation loss {loss:.4f}."
