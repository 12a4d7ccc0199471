"""The mean-zero structure: a regression of the score's mean under the model on the parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from sbi_scorematch._common import HOST, host, permutation, standard_normal
from sbi_scorematch.score_network.losses import debias_curvature_penalty

__all__ = ["MeanRegression", "fit_mean_regression"]

# More rows afford more and steeper units. Too many would add wiggles that local centring must then undo.
MIN_UNITS = 64
MAX_UNITS = 192
ROWS_PER_UNIT = 1250
STEEPNESS = 0.7  # Of a unit among the fewest, per proposal deviation.
RIDGES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 10.0)  # Candidates, per row; validation picks one.
VALIDATION_SHARE = 6  # One part in six, as in the paper.
PENALTY_POINTS = 2000
CHUNK_ROWS = 8192


class MeanRegression(nn.Module):
    """`h(u) = [1, u, tanh(u @ directions + shifts)] @ coefficients`: one hidden layer with fixed weights.

    Being linear in its coefficients, it is fitted by least squares in a fraction of a second.
    """

    directions: Tensor
    shifts: Tensor
    coefficients: Tensor

    def __init__(self, directions: Tensor, shifts: Tensor, coefficients: Tensor) -> None:
        super().__init__()
        self.register_buffer("directions", directions.float())
        self.register_buffer("shifts", shifts.float())
        self.register_buffer("coefficients", coefficients.float())

    @classmethod
    def zero(cls, dim: int) -> MeanRegression:
        """The regression that subtracts nothing."""
        return cls(torch.zeros(dim, 0, **HOST), torch.zeros(0, **HOST), torch.zeros(1 + dim, dim, **HOST))

    def basis(self, u: Tensor) -> Tensor:
        """The regressors `(..., K)` at `u` `(..., d)`."""
        return torch.cat([torch.ones_like(u[..., :1]), u, self._units(u)], -1)

    def forward(self, u: Tensor) -> Tensor:
        return self.basis(u) @ self.coefficients

    def jacobian(self, u: Tensor) -> Tensor:
        """The Jacobians `(..., d, d)` at `u` `(..., d)`."""
        dim = u.shape[-1]
        products = self.coefficients[1 + dim :, :, None] * self.directions.T[:, None, :]
        curved = (1 - self._units(u).square()) @ products.flatten(1)
        return self.coefficients[1 : 1 + dim].T + curved.unflatten(-1, (dim, dim))

    def _units(self, u: Tensor) -> Tensor:
        return (u @ self.directions + self.shifts).tanh()


def fit_mean_regression(
    u: Tensor, means: Tensor, weights: Tensor, curvature_penalty: float, rng: np.random.Generator
) -> MeanRegression:
    """Fit the paper's debiasing regression.

    Args:
        u: Distinct whitened parameters, `(G, d)`, on the device.
        means: The mean score of the rows simulated at each, `(G, d)`.
        weights: The weight of each mean, such as the number of those rows, `(G,)`.
        curvature_penalty: The paper's lambda_2.
        rng: The source of the hidden layer and of the validation split.
    """
    count, dim = u.shape
    units = min(max(count // ROWS_PER_UNIT, MIN_UNITS), MAX_UNITS)
    directions = standard_normal(rng, dim, units) * STEEPNESS * (units / MIN_UNITS) ** 0.7 / dim**0.5
    blank = torch.zeros(1 + dim + units, dim, **HOST)
    regression = MeanRegression(directions, standard_normal(rng, units), blank).to(u.device)

    def normal_equations(rows: Tensor) -> tuple[Tensor, Tensor]:
        total = torch.zeros(len(blank), len(blank) + dim, **HOST)
        for part in rows.split(CHUNK_ROWS):
            basis = regression.basis(u[part])
            total += host((basis * weights[part, None]).T @ torch.cat([basis, means[part]], 1))
        return total[:, : len(blank)], total[:, len(blank) :]

    def solve(gram: Tensor, target: Tensor, ridges: Sequence[float]) -> Tensor:
        # Rounding in the float32 sums can leave slightly negative eigenvalues.
        values, vectors = torch.linalg.eigh(gram)
        return (vectors / (values.clamp(min=0) + host(ridges)[:, None, None] * gram[0, 0])) @ (vectors.T @ target)

    order = permutation(rng, count).to(u.device)
    check, check_target = normal_equations(order[: count // VALIDATION_SHARE])
    gram, target = normal_equations(order[count // VALIDATION_SHARE :])
    fits = solve(gram, target, RIDGES)
    ridge = RIDGES[int((fits * (check @ fits - 2 * check_target)).sum((1, 2)).argmin())]
    gram = gram + check
    target = target + check_target
    regression.coefficients = solve(gram, target, [ridge])[0].float().to(u.device)
    if curvature_penalty > 0:
        points = order[:PENALTY_POINTS]
        _penalise(regression, gram / gram[0, 0], ridge, u[points], curvature_penalty)
    return regression


def _penalise(regression: MeanRegression, gram: Tensor, ridge: float, u: Tensor, weight: float) -> None:
    """Move the least-squares coefficients to the minimum of the penalised loss."""
    start = regression.coefficients
    # The fitted mean stands in for the simulated one, which is a single noisy score where no rows share a theta.
    means = regression(u)
    values, vectors = torch.linalg.eigh(gram)
    unit = (vectors * (values.clamp(min=0) + ridge).rsqrt()).float().to(u.device)
    scale = float(means.square().mean().sqrt()) + 1e-12
    move = torch.zeros_like(start, requires_grad=True)  # In these units the least-squares loss is |move|^2.
    optimizer = torch.optim.LBFGS([move], max_iter=50, line_search_fn="strong_wolfe")

    def objective() -> Tensor:
        optimizer.zero_grad()
        regression.coefficients = start + scale * unit @ move
        penalty = debias_curvature_penalty(regression(u), regression.jacobian(u), means)
        loss = move.square().sum() + weight * penalty / scale**2
        loss.backward()
        return loss

    optimizer.step(objective)
    regression.coefficients = start + scale * unit @ move.detach()
