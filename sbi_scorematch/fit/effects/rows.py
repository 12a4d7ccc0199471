"""The learned likelihood of one row, as a function of its predictors: its parameters on the scales of their links."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional

from sbi_scorematch._common import host, identity, squashed, tapered
from sbi_scorematch.fit.effects.context import Context
from sbi_scorematch.fit.effects.outcomes import Outcome

__all__ = ["Head", "Networks", "RowLikelihood", "Rows"]

WIDTH = 48
STATE = 24
INFORMATION_WIDTH = 16
CHUNK_VALUES = 8192
LINEAR_RANGE = 6.0  # In deviations. The hidden layers level off, so that only the linear terms extrapolate.


class Rows(Protocol):
    """What the integral over the effects needs to know of N rows. All tensors are on the host."""

    def log_likelihoods(self, predictors: Tensor, x: Tensor, conditions: Tensor) -> Tensor:
        """Those `(N,)` of `x` `(N, ...)`, given their `predictors` `(N, d)` and the `conditions` `(N, c)`."""

    def scores(self, predictors: Tensor, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """The same, and their gradients `(N, d)` in the predictors."""

    def information(self, predictors: Tensor, conditions: Tensor) -> Tensor:
        """Fisher's information `(N, d, d)` about the predictors."""


class Head(nn.Module):
    """Two hidden layers beside a linear map. The first input is a one, and stands in for biases."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, width, bias=False, device="cpu")
        self.second = nn.Linear(width, width, bias=False, device="cpu")
        self.last = nn.Linear(width, outputs, bias=False, device="cpu")
        self.direct = nn.Linear(inputs, outputs, bias=False, device="cpu")
        nn.init.normal_(self.last.weight, std=0.01)
        nn.init.zeros_(self.direct.weight)
        nn.init.normal_(self.direct.weight[:, 0], std=0.3)  # The mixture's components must start apart.

    def forward(self, inputs: Tensor) -> Tensor:
        """The outputs `(N, outputs)`."""
        hidden = functional.silu(self.first(squashed(inputs)))
        hidden = hidden + functional.silu(self.second(hidden))
        return self.last(hidden) + self.direct(tapered(inputs, LINEAR_RANGE))


class Networks(nn.Module):
    """A head for each column, a memory of earlier steps if rows have `steps`, and a head for the information.

    Args:
        inputs: The number that each column's head gets, beside the memory.
        outputs: The number that each returns.
        regressors: m.
        dim: d.
        steps: Whether a row is a series, a set, a curve or an image.
    """

    def __init__(self, inputs: list[int], outputs: list[int], regressors: int, dim: int, steps: bool) -> None:
        super().__init__()
        self.sizes = {"inputs": inputs, "outputs": outputs, "regressors": regressors, "dim": dim, "steps": steps}
        self.memory = nn.LSTM(inputs[0], STATE, bias=False, batch_first=True, device="cpu") if steps else None
        state = STATE if steps else 0
        self.heads = nn.ModuleList(Head(size + state, WIDTH, out) for size, out in zip(inputs, outputs, strict=True))
        self.information = Head(1 + regressors, INFORMATION_WIDTH, dim * (dim + 1))


@dataclass(frozen=True)
class RowLikelihood:
    """A row's log-likelihood is the sum of its values', each given the earlier ones. It serves as `Rows`.

    Attributes:
        context: Gives all that a value may depend on.
        outcomes: The law of each column.
        networks: On their device.
        score_scale: The typical size `(d,)` of a row's score.
    """

    context: Context
    outcomes: tuple[Outcome, ...]
    networks: Networks
    score_scale: Tensor

    @property
    def device(self) -> torch.device:
        """Where the networks compute."""
        return next(self.networks.parameters()).device

    def evaluate(self, inputs: list[Tensor], x: Tensor) -> Tensor:
        """The log-likelihoods `(N,)` of `x` `(N, T, p)` given its `inputs`, on the device."""
        sent = [part.float().to(self.device) for part in inputs]
        if self.networks.memory is not None:
            state = self.networks.memory(squashed(sent[0]))[0]
            sent = [torch.cat([part, state], 2) for part in sent]
        terms = []
        for column, (outcome, head) in enumerate(zip(self.outcomes, self.networks.heads, strict=True)):
            outputs = head(sent[column].flatten(0, 1))
            terms.append(outcome.log_probability(x[..., column].flatten(), inputs[column].flatten(0, 1), outputs))
        return torch.stack(terms).view(len(terms), len(x), -1).sum((0, 2))

    @torch.no_grad()
    def log_likelihoods(self, predictors: Tensor, x: Tensor, conditions: Tensor) -> Tensor:
        """As `Rows.log_likelihoods`."""
        chunks = self._chunks(predictors, x, conditions)
        return torch.cat([host(self.evaluate(self.context(*chunk), chunk[1])) for chunk in chunks])

    def scores(self, predictors: Tensor, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """As `Rows.scores`."""
        values = []
        gradients = []
        # cuDNN differentiates a recurrent layer only in training mode, which these networks never leave.
        with torch.inference_mode(False), torch.enable_grad():
            for own, rows, given in self._chunks(predictors, x, conditions):
                own = own.clone().requires_grad_()
                value = self.evaluate(self.context(own, rows, given), rows)
                gradients.append(torch.autograd.grad(value.sum(), own)[0])
                values.append(host(value))
        return torch.cat(values), torch.cat(gradients).nan_to_num(0.0, 0.0, 0.0)

    def whitening(self, regressors: Tensor) -> tuple[Tensor, Tensor]:
        """For rows with these `regressors` `(N, m)`, the law of their scores over `score_scale`, on the device.

        Returns:
            Log deviations `(N, d)`, and the unit triangles `(N, d, d)` that then leave the scores uncorrelated.
        """
        dim = len(self.score_scale)
        inputs = functional.pad(regressors.float(), (1, 0), value=1.0).to(self.device)
        logs, entries = self.networks.information(inputs).split([dim, dim * dim], 1)
        return logs.clamp(-15, 15), entries.view(-1, dim, dim).tril(-1) + identity(dim).float().to(self.device)

    @torch.no_grad()
    def information(self, predictors: Tensor, conditions: Tensor) -> Tensor:
        """As `Rows.information`."""
        logs, triangles = map(host, self.whitening(self.context.regressors(predictors, conditions)))
        inside = predictors == predictors.clamp(*self.context.regressors.bounds)
        root = torch.linalg.solve_triangular(triangles, identity(len(self.score_scale)), upper=False)
        root = (inside * self.score_scale * logs.exp())[:, :, None] * root
        return root @ root.mT

    def _chunks(self, predictors: Tensor, x: Tensor, conditions: Tensor) -> list[tuple[Tensor, ...]]:
        size = max(CHUNK_VALUES // x[0].numel(), CHUNK_VALUES // 32)
        return list(zip(predictors.split(size), self.context.steps(x).split(size), conditions.split(size), strict=True))
