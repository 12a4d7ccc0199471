"""The log ratio of two likelihoods of the same data, from telling their simulations apart.

With equally many simulations of each, the log odds of a logistic regression are the log ratio of the densities.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from sbi_scorematch._common import identity, inverse, permutation
from sbi_scorematch.answers.simulated import simulate_like
from sbi_scorematch.features.choice import fit_features, in_chunks
from sbi_scorematch.features.residuals import Residuals
from sbi_scorematch.features.selection import sparse_weights
from sbi_scorematch.fit.basis import CHUNK_ROWS, MAX_RESIDUALS
from sbi_scorematch.fit.patterns import Patterns, decorrelated
from sbi_scorematch.fit.solve import Fitted
from sbi_scorematch.simulation.simulator import Simulator
from sbi_scorematch.simulation.table import group_means

__all__ = ["Candidate", "LogRatio", "log_ratio", "num_copies"]

MAX_ROWS, LEAST_ROWS, LEAST_COPIES = 500_000, 4000, 20  # Simulations of each model, and of each observation.
FEATURE_ROWS, FEATURES, MAX_PRODUCTS = 8000, 70, 100
ROWS_PER_FEATURE = 100
MAX_ITERATIONS, TOLERANCE = 15, 1e-5  # The latter is a gain in the mean log-likelihood.
SELECTION_GAIN = 2.0  # A feature that is left out biases the ratio, so it needs less evidence than in a score.
RIDGE = 1e-3
REACH = 3.0  # So far the log odds are trusted beyond a model's simulations.
LEAST_OVERLAP = 5.0  # The rows that must be hard to tell apart. With fewer, the log odds only bound the ratio.


class LogRatio(NamedTuple):
    """Each observation's `terms` `(n,)`, and of their sum: its simulation `error`, its `variance` over the data sets
    of either model, and whether it is only a `bound`."""

    terms: Tensor
    error: float
    variance: float
    bound: bool


def num_copies(size: int, budget: int) -> int:
    """How many data sets of this `size` to simulate, for a fit that had this `budget`."""
    return max(min(max(3 * budget // 2, LEAST_ROWS), MAX_ROWS) // size, LEAST_COPIES)


@dataclass(frozen=True)
class Candidate:
    """A `fitted` model, with whole data sets `x` `(copies n, ...)` that were simulated from it."""

    fitted: Fitted
    x: Tensor

    @classmethod
    def simulate(cls, fitted: Fitted, simulator: Simulator, copies: int, rng: np.random.Generator) -> Candidate:
        """Simulate so many `copies` of the data."""
        return cls(fitted, simulate_like(fitted.data, simulator, fitted.coefficients, copies * len(fitted.data), rng))

    def context(self) -> Tensor:
        """Numbers `(n, L)` that tell the observations' distributions apart."""
        patterns, theta = self._parameters
        return torch.cat([patterns.context(theta, curved=True), theta], 1)[patterns.rows]

    def heights(self, x: Tensor, rows: Tensor) -> Tensor:
        """Any surface's log-likelihoods `(N, 1)` of `x` `(N, ...)`, as the observations numbered `rows`."""
        if (likelihood := self.fitted.likelihood) is None:
            return torch.empty(len(x), 0, device="cpu")
        patterns, theta = self._parameters
        own = patterns.rows[rows]
        return likelihood.heights(theta[own], x, patterns.conditions[own]).float()[:, None]

    @cached_property
    def _parameters(self) -> tuple[Patterns, Tensor]:
        return self.fitted.parameters()


def log_ratio(first: Candidate, second: Candidate, rng: np.random.Generator) -> LogRatio:
    """The log of the `first`'s likelihood over the `second`'s."""
    data = first.fitted.data
    x = torch.cat([first.x, second.x.to(first.x), data.x.to(first.x)])
    rows, count = torch.arange(len(x), device="cpu") % len(data), 2 * len(first.x)
    features = _features(first, second, x, rows, permutation(rng, count)[:FEATURE_ROWS])
    simulated, observed = features[:count], features[count:].double()
    labels = (torch.arange(count, device="cpu") < count // 2).float()

    weights, hessian = _logistic(simulated, labels)
    odds, terms = simulated @ weights.float(), observed @ weights
    # Far beyond the simulations of the model that they speak against, the log odds are cut off.
    kept = terms.clamp(min(float(odds[: count // 2].min()), 0) - REACH, max(float(odds[count // 2 :].max()), 0) + REACH)
    total, strata, variances = observed[kept == terms].sum(0), 2 * rows[:count] + labels.long(), []
    for chosen, ridge in ((weights != 0, 0.0), (weights.isfinite(), RIDGE)):
        lever, own = torch.zeros_like(weights), hessian[chosen][:, chosen]
        lever[chosen] = inverse(own + ridge * own.diagonal().diag()) @ total[chosen]
        # Each model simulates every observation equally often, so only the variance within those counts.
        influence = ((labels - odds.sigmoid()) * (simulated @ lever.float())).double()
        variances.append(float((influence - group_means(influence[:, None], strata)[0][strata, 0]).square().sum()))
    # A feature that was left out may still have a weight of about its own noise.
    error = max(variances[0], (variances[0] + variances[1]) / 2) ** 0.5
    variance = float(odds.view(2, -1, len(data)).sum(2).var(1).mean())
    overlap = float((odds.sigmoid() * (-odds).sigmoid()).sum())
    return LogRatio(
        kept, error, variance, overlap < LEAST_OVERLAP or float((terms - kept).abs().sum()) > max(error, 0.1)
    )


def _features(first: Candidate, second: Candidate, x: Tensor, rows: Tensor, sample: Tensor) -> Tensor:
    """A one and K standardised features `(N, 1 + K)` of `x`, chosen to suit its rows numbered `sample`."""
    data, context = first.fitted.data, torch.cat([first.context(), second.context()], 1)
    context = decorrelated(context, torch.full_like(context[:, 0], 1 / len(context)))
    most = min(FEATURES * (1 + bool(data.structure)), len(x) // ROWS_PER_FEATURE)
    own, residuals = fit_features(x[sample], data.structure, most), None
    if context.shape[1] and x[0].numel() <= MAX_RESIDUALS:
        residuals = Residuals.fit(x[sample], context[rows[sample]], most // 2, rough=False)

    def evaluate(values: Tensor, numbers: Tensor) -> Tensor:
        here, heights = context[numbers], [model.heights(values, numbers) for model in (first, second)]
        plain = in_chunks(own, values)
        parts = [plain] if residuals is None else [residuals(values, here), plain]
        leading = torch.cat(
            [part[:, : max(MAX_PRODUCTS // len(parts) // max(here.shape[1], 1), 2)] for part in parts], 1
        )
        return torch.cat([*parts, *heights, here.float(), (leading[:, :, None] * here.float()[:, None]).flatten(1)], 1)

    values = evaluate(x[sample], rows[sample])
    centre, scale = values.mean(0), values.std(0)
    varied = scale > 1e-6 * centre.abs()
    features = x.new_ones(len(x), 1 + int(varied.sum()), dtype=torch.float32)
    for out, *part in zip(*(whole.split(CHUNK_ROWS) for whole in (features, x, rows)), strict=True):
        out[:, 1:] = ((evaluate(*part) - centre) / scale)[:, varied]
    return features


def _logistic(features: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The weights of the features that stand out from the noise, by Newton's method, and the Hessian."""

    def loss(weights: Tensor) -> float:
        return float(
            functional.binary_cross_entropy_with_logits((features @ weights.float()).double(), labels.double())
        )

    unit = identity(features.shape[1])
    weights, best = 0 * unit[0], float(np.log(2))
    for _ in range(MAX_ITERATIONS):
        chance = (features @ weights.float()).sigmoid()
        parts = zip(features.split(CHUNK_ROWS), (chance * (1 - chance)).split(CHUNK_ROWS), strict=True)
        hessian = sum(((part.T * variance @ part).double() for part, variance in parts), 1e-3 * unit)
        hessian += 1e-6 * hessian.diagonal().diag()
        target = hessian @ weights + ((labels - chance) @ features).double()
        chosen = sparse_weights(hessian, target[:, None], unit[0, :1] / SELECTION_GAIN)[0][:, 0] != 0
        chosen |= (weights != 0) | (unit[0] > 0)
        step = -weights.clone()
        step[chosen] += inverse(hessian[chosen][:, chosen]) @ target[chosen]
        value, weights = min(
            ((loss(weights + share * step), weights + share * step) for share in (1, 0.3, 0.05)),
            key=lambda pair: pair[0],
        )
        gain, best = best - value, value
        if gain < TOLERANCE * best:
            break
    return weights, hessian
