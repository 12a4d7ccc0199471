"""The recurrent state of a series. It depends on the parameters, as a learner's values or a filter's forecast do."""

from __future__ import annotations

import copy

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from sbi_scorematch._common import draw_seed, squashed
from sbi_scorematch._seeding import seeded

__all__ = ["STATE", "Memory", "State"]

STATE = 16
DIFFERENCE = 0.01  # In deviations of a parameter's input.

State = tuple[Tensor, Tensor]


class Memory(nn.Module):
    """Sums up the earlier steps of a series. On a CPU, torch trains an LSTM six times as fast as a GRU.

    Args:
        dim: The number of parameters.
        inputs: The numbers in each of the `steps`.
    """

    def __init__(self, dim: int, inputs: int) -> None:
        super().__init__()
        self.sizes = {"dim": dim, "inputs": inputs}
        self.cell = nn.LSTM(dim + inputs, STATE, bias=False, batch_first=True, device="cpu")

    @classmethod
    def untrained(cls, dim: int, inputs: int, rng: np.random.Generator) -> Memory:
        """One whose states forget at all rates, from one step to some thirty."""
        with seeded(draw_seed(rng)):
            memory = cls(dim, inputs).requires_grad_(False)
        forgetting = torch.linspace(0, 3.4, STATE, device="cpu")
        gates = next(memory.parameters())
        gates[:STATE, dim] = -forgetting
        gates[STATE : 2 * STATE, dim] = forgetting
        return memory

    @staticmethod
    def steps(z: Tensor, described: Tensor, covariates: Tensor) -> Tensor:
        """What it reads `(N, T, inputs)`, of which the first is a one.

        Args:
            z: The series, `(N, T, p)`. Each step gets the one before.
            described: Their conditions, after a one, `(N, m)`.
            covariates: Of their steps, `(N, T, c)`.
        """
        values = z.nan_to_num(0.0)
        views = torch.cat([squashed(values), values.square().log1p() - 0.5, z.isnan()], 2)
        earlier = functional.pad(views, (0, 0, 1, -1))
        return torch.cat([described[:, None].expand(-1, z.shape[1], -1), earlier, covariates], 2)

    def forward(self, theta: Tensor, steps: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """The states `(N, T, STATE)` for the inputs `theta` `(N, d)`, and the `state` to go on from."""
        self.cell.flatten_parameters()  # cuDNN wants the weights side by side, which a copy's are not.
        return self.cell(torch.cat([theta[:, None].expand(-1, steps.shape[1], -1), steps], 2), state)

    def slopes(self, theta: Tensor, steps: Tensor, states: Tensor) -> Tensor:
        """Those `(d, N, T, STATE)` of the `states` in `theta`, by differences.

        Each step's score is wanted. Autograd gives only their sum, since torch's fused LSTM has no forward mode.
        """
        moves = DIFFERENCE * torch.eye(theta.shape[1], dtype=theta.dtype, device=theta.device)
        moved = self((theta + moves[:, None]).flatten(0, 1), steps.repeat(len(moves), 1, 1))[0]
        return (moved.unflatten(0, (len(moves), -1)) - states).div_(DIFFERENCE)

    def rescaled(self, factors: Tensor, shifts: Tensor) -> Memory:
        """The same function of new inputs for the parameters. The old ones are `factors` times those plus `shifts`."""
        memory = copy.deepcopy(self)
        gates = next(memory.parameters())
        gates[:, len(factors)] += gates[:, : len(factors)] @ shifts.float().to(gates.device)
        gates[:, : len(factors)] *= factors.float().to(gates.device)
        return memory
