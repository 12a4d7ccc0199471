"""Settings of the score network and of its training."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from torch import nn

from sbi_scorematch._checks import check_choice, check_count, check_range
from sbi_scorematch.score_network.activations import ACTIVATIONS

__all__ = ["AMORTISED_TRAINING", "NetworkConfig", "TrainingConfig"]


@dataclass(frozen=True)
class NetworkConfig:
    """The shape of the built-in score network. Pass it as `score_estimator`.

    Attributes:
        hidden_features: Units in each hidden layer. By default about 16 and 8 a parameter, from 39 to 127.
        num_layers: Hidden layers. With two, the exact trace costs the same for any d.
        activation: `"silu"`, `"elu"` (the paper's), `"tanh"` or `"softplus"`.
        embedding_net: A module that maps a batch of standardised observations, in their own shape, to
            `(batch, k)`, such as one of `sbi.neural_nets.embedding_nets`. A copy is trained with the score.
    """

    hidden_features: int | None = None
    num_layers: int = 2
    activation: str = "silu"
    embedding_net: nn.Module | None = None

    def __post_init__(self) -> None:
        check_count("hidden_features", self.hidden_features, optional=True)
        check_count("num_layers", self.num_layers)
        check_choice("activation", self.activation, ACTIVATIONS)
        if not isinstance(self.embedding_net, nn.Module | None):
            raise TypeError(f"embedding_net must be a torch.nn.Module, got {type(self.embedding_net).__name__}.")

    def width(self, dim: int) -> int:
        """The hidden layers' width for `dim` parameters."""
        # With the bias as a last column, the optimiser's matrices then fill a processor's vector registers.
        return self.hidden_features or min(max(16 * ((dim + 3) // 2), 40), 128) - 1


@dataclass(frozen=True)
class TrainingConfig:
    """How a score network is trained and debiased. `train` takes these fields as keywords.

    Attributes:
        training_batch_size: Rows in a step. By default it grows with the table, from 64 to 1,024.
        learning_rate: The peak of a schedule that rises briefly and then falls linearly to zero.
        validation_fraction: The share of distinct parameters that is held out.
        stop_after_epochs: Stop after this many epochs without a lower validation loss.
        max_num_epochs: A cap on the passes over the table.
        clip_max_norm: A cap on the gradient's norm, or None.
        effort: Multiplies the planned number of steps, which grows with the numbers of rows, parameters and
            columns of x, and up to four times more with a smaller batch or rate than the default.
        optimizer: `"soap"`, Adam in the eigenbasis of each layer's gradients, or plain `"adam"`.
        trace: `"exact"`, or `"sliced"` for one random direction a row. Slicing pays with many parameters
            and a deep or custom network.
        curvature_penalty: The paper's lambda_1. It acts on rows that share a parameter.
        debias: Whether to subtract a regression of the score's mean on the parameters.
        debias_curvature_penalty: The paper's lambda_2.
        boundary_weight: Whether to weight the loss so that it stays valid for a bounded proposal.
        rows_per_group: How many of the rows that share a parameter enter the score-matching term. More
            would let the network memorise those parameters. With 0 they serve only the paper's second table.
        solve_last_layer: Whether to finish by solving for the last layer. It takes 40,000 training rows and
            the built-in network, with no embedding and no curvature penalty.
    """

    training_batch_size: int | None = None
    learning_rate: float = 2e-2
    validation_fraction: float = 0.1
    stop_after_epochs: int = 20
    max_num_epochs: int | None = None
    clip_max_norm: float | None = 5.0
    effort: float = 1.0
    optimizer: Literal["soap", "adam"] = "soap"
    trace: Literal["exact", "sliced"] = "exact"
    curvature_penalty: float = 0.0
    debias: bool = True
    debias_curvature_penalty: float = 0.0
    boundary_weight: bool = True
    rows_per_group: int = 32
    solve_last_layer: bool = True

    def __post_init__(self) -> None:
        check_count("training_batch_size", self.training_batch_size, optional=True)
        check_count("stop_after_epochs", self.stop_after_epochs)
        check_count("max_num_epochs", self.max_num_epochs, optional=True)
        check_count("rows_per_group", self.rows_per_group, least=0)
        check_range("learning_rate", self.learning_rate)
        check_range("validation_fraction", self.validation_fraction, below=1)
        check_range("effort", self.effort)
        if self.clip_max_norm is not None:
            check_range("clip_max_norm", self.clip_max_norm)
        check_range("curvature_penalty", self.curvature_penalty, zero=True)
        check_range("debias_curvature_penalty", self.debias_curvature_penalty, zero=True)
        check_choice("optimizer", self.optimizer, ("soap", "adam"))
        check_choice("trace", self.trace, ("exact", "sliced"))

    def updated(self, settings: Mapping[str, Any]) -> TrainingConfig:
        """A copy with `settings` changed, refusing unknown ones by name."""
        known = [field.name for field in fields(self)]
        for name in settings.keys() - known:
            raise TypeError(f"{name!r} is not a training setting. The settings are {', '.join(known)}.")
        return replace(self, **settings)

    def batch_size(self, rows: int) -> int:
        """The rows in one step, for a table of `rows`."""
        return min(self.training_batch_size or min(max(int(2 * math.sqrt(rows)), 64), 1024), rows)

    def num_steps(self, rows: int, dim: int, columns: int = 1) -> int:
        """The planned number of steps, for a table of `rows`, `dim` parameters and `columns` of x."""
        # Scripts written for NLE ask for smaller batches and rates, which take more steps to get as far.
        usual = TrainingConfig()
        slowness = usual.learning_rate / self.learning_rate * usual.batch_size(rows) / self.batch_size(rows)
        needed = 120 + 0.42 * math.sqrt(rows * min(dim, 6) * min(columns, 6) ** 0.5)
        planned = min(needed, max(rows / 12 - 4, 1))  # Tiny tables soon overfit.
        steps = math.ceil(self.effort * planned * math.sqrt(min(max(slowness, 1), 16)))
        return min(steps, (self.max_num_epochs or steps) * (rows // self.batch_size(rows)))


# A score for a whole prior is harder to learn than a local one, and needs held-out rows near every root.
AMORTISED_TRAINING = TrainingConfig(effort=3.0, validation_fraction=0.2)
