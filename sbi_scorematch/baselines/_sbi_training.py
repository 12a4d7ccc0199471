"""sbi's NLE trainer, with faster batching, an optional learning-rate schedule and no log files."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from sbi.inference import NLE
from torch import Tensor

__all__ = ["Trainer"]

_WARM_UP_SHARE = 0.1


class _NoTracker:
    """Stands in for sbi's default tracker, which creates ./sbi-logs."""

    log_dir = None

    def _ignore(self, *args: Any, **kwargs: Any) -> None:
        pass

    log_metric = log_metrics = log_params = add_figure = flush = _ignore


class _Batches:
    """Shuffled batches cut from whole tensors. A DataLoader would gather them row by row, slowly."""

    def __init__(self, tensors: list[Tensor], batch_size: int, before_batch: Callable[[float], None] | None):
        self.tensors = tensors
        self.batch_size = batch_size
        self.before_batch = before_batch

    def __len__(self) -> int:
        return len(self.tensors[0]) // self.batch_size

    def __iter__(self) -> Iterator[list[Tensor]]:
        order = torch.randperm(len(self.tensors[0]), device=self.tensors[0].device)
        for index, rows in enumerate(order.split(self.batch_size)[: len(self)]):
            if self.before_batch is not None:
                self.before_batch((index + 0.5) / len(self))
            yield [tensor[rows] for tensor in self.tensors]


class Trainer(NLE):
    """sbi's `NLE`, with its own loss, split, optimiser and early stopping.

    Args:
        density_estimator: One of sbi's estimator configurations, or a function of theta and x that builds one.
        device: Where to train.
        annealing_epochs: If given, the learning rate rises to its peak and falls to zero over these epochs.
    """

    def __init__(self, density_estimator: Any, device: str, annealing_epochs: int | None) -> None:
        super().__init__(None, density_estimator, device, tracker=_NoTracker(), show_progress_bars=False)
        self.device = device
        self.annealing_epochs = annealing_epochs

    def get_dataloaders(self, *args: Any, **kwargs: Any) -> Any:
        """Serve sbi's training and validation rows from whole tensors."""
        training, validation = super().get_dataloaders(*args, **kwargs)
        # Theta and x alone: NLE's loss does not read the prior's masks, which sbi leaves on the CPU.
        tensors = training.dataset.tensors[:2]  # type: ignore[attr-defined]
        return (
            _Batches([t[self.train_indices] for t in tensors], training.batch_size or 1, self._anneal),
            _Batches([t[self.val_indices] for t in tensors], validation.batch_size or 1, None),
        )

    def _anneal(self, share_of_epoch: float) -> None:
        if self.annealing_epochs is not None:
            progress = (self.epoch + share_of_epoch) / self.annealing_epochs
            factor = min(progress / _WARM_UP_SHARE, (1 + math.cos(math.pi * progress)) / 2)
            self.optimizer.param_groups[0]["lr"] = factor * self.optimizer.defaults["lr"]
