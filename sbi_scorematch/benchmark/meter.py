"""The cost of a fit: simulations, time and memory."""

from __future__ import annotations

import gc
import threading
import time
from collections.abc import Callable
from typing import Any

import psutil
import torch

__all__ = ["BudgetExceeded", "CountedSimulator", "Meter"]

# Often enough to see any table that lives through a training step, at a cost below 0.5% of one core.
_SAMPLING_SECONDS = 0.05
# Garbage from a long fit would count towards the next one's memory. After a short one, collecting costs more.
_COLLECT_AFTER_SECONDS = 2.0


class BudgetExceeded(RuntimeError):
    """A method asked for more simulations than it was given."""


class CountedSimulator:
    """A simulator that counts its rows and refuses any beyond the budget."""

    def __init__(self, simulator: Callable[[Any], Any], budget: int) -> None:
        self.simulator = simulator
        self.budget = budget
        self.count = 0

    def __call__(self, theta: Any) -> Any:
        """Simulate at theta `(B, d)` or `(d,)`."""
        self.count += len(theta) if theta.ndim > 1 else 1
        if self.count > self.budget:
            raise BudgetExceeded(f"{self.count} simulations were requested on a budget of {self.budget}.")
        return self.simulator(theta)


class Meter:
    """A context that measures its block, and waits for the `device` to finish it.

    Attributes:
        seconds: Time by the clock.
        cpu_seconds: Time for which this process ran, which other work on the machine disturbs less.
        start_mb: The process's resident memory as the block began, in MB.
        peak_mb: The most resident memory seen during the block, libraries included.
        device_mb: The most memory in tensors on a GPU. CUDA counts it, and MPS is sampled.
    """

    seconds = cpu_seconds = start_mb = peak_mb = device_mb = 0.0

    def __init__(self, device: torch.device) -> None:
        self._device = device

    def __enter__(self) -> Meter:
        self._wait()
        if self._device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self._device)
        self._process = psutil.Process()
        self._done = threading.Event()
        self._sample()
        self.start_mb = self.peak_mb
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()
        self._began = time.perf_counter(), time.process_time()
        return self

    def __exit__(self, *exception: object) -> None:
        self._wait()
        self.seconds = time.perf_counter() - self._began[0]
        self.cpu_seconds = time.process_time() - self._began[1]
        self._done.set()
        self._watcher.join()
        self._sample()
        if self.cpu_seconds > _COLLECT_AFTER_SECONDS:
            gc.collect()

    def _sample(self) -> None:
        self.peak_mb = max(self.peak_mb, self._process.memory_info().rss / 1e6)
        if self._device.type == "cuda":
            self.device_mb = torch.cuda.max_memory_allocated(self._device) / 1e6
        elif self._device.type == "mps":
            self.device_mb = max(self.device_mb, torch.mps.current_allocated_memory() / 1e6)

    def _wait(self) -> None:
        if self._device.type != "cpu":
            torch.accelerator.synchronize(self._device)

    def _watch(self) -> None:
        while not self._done.wait(_SAMPLING_SECONDS):
            self._sample()
