"""The log ratio of two simulators' likelihoods of the same data, from telling their simulations apart.

With equally many simulations of each, the log odds of a logistic regression are the log ratio of the densities.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from sbi_scorematch._common import HOST, host, identity, inverse, permutation
from sbi_scorematch.answers.record import Record
from sbi_scorematch.features.choice import fit_features, in_chunks
from sbi_scorematch.features.residuals import Residuals
from sbi_scorematch.features.selection import sparse_weights
from sbi_scorematch.fit.basis import CHUNK_ROWS, MAX_RESIDUALS
from sbi_scorematch.fit.evidence import outlying
from sbi_scorematch.fit.patterns import decorrelated
from sbi_scorematch.simulation.table import group_means

__all__ = ["Candidate", "LogRatio", "log_ratio", "num_copies"]

MAX_ROWS, LEAST_COPIES = 500_000, 4  # Simulations of each model, and of each observation.
FEATURE_ROWS = 8000
FEATURES = 70
MAX_PRODUCTS = 100
ROWS_PER_FEATURE = 100
MAX_ITERATIONS, TOLERANCE = 15, 1e-5  # The latter is a gain in the mean log-likelihood.
SELECTION_GAIN = 2.0  # A feature that is left out biases the ratio, so it needs less evidence than in a score.
RIDGE = 1e-3
LEAST_DAMPING = 1e-6
REACH = 3.0  # So far the log odds are trusted beyond a model's simulations.
LEAST_OVERLAP = 5.0  # The rows that must be hard to tell apart. With fewer, the log odds only bound the ratio.
BEYOND = 0.05  # Of the range of a model's simulations. By chance, an observation may lie just outside them.
ATOM_COUNT = 20  # A value that simulations take so often has a probability of its own.


class LogRatio(NamedTuple):
    """One model's log-likelihood less another's.

    Attributes:
        terms: Of the observations, `(n,)`.
        error: Of their sum, from the simulations.
        variance: Of that sum over the data sets of either model, if it is known.
        bound: Whether it is only a bound on the true one.
    """

    terms: Tensor
    error: float
    variance: float = math.nan
    bound: bool = False


def num_copies(size: int, budget: int) -> int:
    """How many data sets of this `size` to simulate on this `budget`."""
    return max(min(budget, MAX_ROWS) // size, LEAST_COPIES)


@dataclass(frozen=True)
class Candidate:
    """A fitted model, with whole data sets `x` `(C n, ...)` that were simulated from it, given any effects."""

    record: Record
    x: Tensor

    @classmethod
    def simulate(cls, record: Record, copies: int, rng: np.random.Generator) -> Candidate:
        """Simulate so many `copies` of the data."""
        rows = record.given_effects
        return cls(record, rows.replicate(rows.theta, copies * len(rows.data), "compare", rng))

    def context(self) -> Tensor:
        """Numbers `(n, L)` that tell the observations' distributions apart."""
        patterns, theta = self.record.patterns
        return torch.cat([patterns.context(theta, curved=True), theta], 1)[patterns.rows]

    def beyond(self) -> Tensor:
        """The numbers of the observations that lie beyond all its simulations."""
        return (outlying(self.record.data.x, self.x) > BEYOND).nonzero()[:, 0]

    def kinds(self) -> list[str]:
        """For each column, what its likelihood measures at the observed values."""
        data = self.record.data
        width = data.x[0].numel() // (data.x.shape[1] if data.structure else 1)
        kinds = []
        for observed, simulated in zip(*(host(x).reshape(-1, width).T for x in (data.x, self.x)), strict=True):
            values, counts = simulated[~simulated.isnan()].float().unique(return_counts=True)
            if (values == values.round()).all() or counts.min() >= ATOM_COUNT:
                kinds.append("whole numbers or categories")
            elif torch.isin(observed.float(), values[counts >= max(ATOM_COUNT, 1e-4 * len(simulated))]).any():
                kinds.append("a density with values that recur exactly")
            else:
                kinds.append("a density")
        return kinds


def log_ratio(first: Candidate, second: Candidate, rng: np.random.Generator) -> LogRatio:
    """The log of the `first`'s likelihood over the `second`'s, given any effects."""
    data = first.record.data
    x = torch.cat([first.x, second.x.to(first.x), data.x.to(first.x)])
    rows = torch.arange(len(x), device="cpu") % len(data)
    count = 2 * len(first.x)
    features = _features(first, second, x, rows, permutation(rng, count)[:FEATURE_ROWS])
    simulated = features[:count]
    observed = features[count:].double()
    labels = (torch.arange(count, device="cpu") < count // 2).float()

    known = _learned_ratio(first.record, second.record, x, rows)
    offsets = known[:count].float()
    weights, hessian = _logistic(simulated, labels, offsets)
    fitted = simulated @ weights.float()
    odds = offsets + fitted
    terms = observed @ weights
    # Far beyond the simulations of the model that they speak against, the fitted log odds are cut off.
    own, others = fitted.chunk(2)
    kept = terms.clamp(min(float(own.min()), 0) - REACH, max(float(others.max()), 0) + REACH)
    total = observed[kept == terms].sum(0)
    strata = 2 * rows[:count] + labels.long()
    variances = []
    for chosen, ridge in ((weights != 0, 0.0), (weights.isfinite(), RIDGE)):
        own = hessian[chosen][:, chosen]
        lever = torch.zeros_like(weights)
        lever[chosen] = inverse(own + ridge * own.diagonal().diag()) @ total[chosen]
        # Each model simulates every observation equally often, so only the variance within those counts.
        influence = ((labels - odds.sigmoid()) * (simulated @ lever.float())).double()
        variances.append(float((influence - group_means(influence[:, None], strata)[0][strata, 0]).square().sum()))
    # A feature that was left out may still have a weight of about its own noise.
    error = max(variances) ** 0.5
    variance = float(odds.view(2, -1, len(data)).sum(2).var(1).mean())
    overlap = float((odds.sigmoid() * (-odds).sigmoid()).sum())
    is_cut = float((terms - kept).abs().sum()) > max(error, 0.1)
    return LogRatio(known[count:] + kept, error, variance, overlap < LEAST_OVERLAP or is_cut)


def _learned_ratio(first: Record, second: Record, x: Tensor, rows: Tensor) -> Tensor:
    """Two fits with random effects have learned the ratio `(N,)`, which the regression then only corrects."""
    own, other = (
        one.learned_log_likelihoods(x, rows) if first.effects and second.effects else None for one in (first, second)
    )
    return torch.zeros(len(x), **HOST) if own is None or other is None else own - other


def _features(first: Candidate, second: Candidate, x: Tensor, rows: Tensor, sample: Tensor) -> Tensor:
    """A one and K standardised features `(N, 1 + K)` of `x`, chosen to suit its rows numbered `sample`."""
    structure = first.record.data.structure
    context = torch.cat([first.context(), second.context()], 1)
    context = decorrelated(context, torch.full_like(context[:, 0], 1 / len(context)))
    most = min(2 * FEATURES if structure else FEATURES, len(x) // ROWS_PER_FEATURE)
    own = fit_features(x[sample], structure, most)
    residuals = None
    if context.shape[1] and x[0].numel() <= MAX_RESIDUALS:
        residuals = Residuals.fit(x[sample], context[rows[sample]], most // 2, rough=False)

    def evaluate(values: Tensor, numbers: Tensor) -> Tensor:
        here = context[numbers]
        learned = [model.record.learned_log_likelihoods(values, numbers) for model in (first, second)]
        parts = [in_chunks(own, values)]
        if residuals is not None:
            parts.insert(0, residuals(values, here))
        width = max(MAX_PRODUCTS // len(parts) // max(here.shape[1], 1), 2)
        products = torch.cat([part[:, :width] for part in parts], 1)[:, :, None] * here.float()[:, None]
        parts += [part.float()[:, None] for part in learned if part is not None]
        return torch.cat([*parts, here.float(), products.flatten(1)], 1)

    scale, centre = torch.std_mean(evaluate(x[sample], rows[sample]), 0)
    varied = scale > 1e-6 * centre.abs()
    features = x.new_ones(len(x), 1 + int(varied.sum()), dtype=torch.float32)
    for out, *part in zip(*(whole.split(CHUNK_ROWS) for whole in (features, x, rows)), strict=True):
        out[:, 1:] = ((evaluate(*part) - centre) / scale)[:, varied]
    return features


def _logistic(features: Tensor, labels: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """The weights of the features that stand out from the noise, by Newton's method, and the Hessian."""

    def loss(weights: Tensor) -> float:
        odds = (offsets + features @ weights.float()).double()
        return float(functional.binary_cross_entropy_with_logits(odds, labels.double()))

    unit = identity(features.shape[1])
    weights = 0 * unit[0]
    best = loss(weights)
    damping = LEAST_DAMPING
    for _ in range(MAX_ITERATIONS):
        chance = (offsets + features @ weights.float()).sigmoid()
        parts = zip(features.split(CHUNK_ROWS), (chance * (1 - chance)).split(CHUNK_ROWS), strict=True)
        hessian = sum(((part.T * variance @ part).double() for part, variance in parts), 1e-3 * unit)
        hessian += damping * hessian.diagonal().diag()
        target = hessian @ weights + ((labels - chance) @ features).double()
        chosen = sparse_weights(hessian, target[:, None], unit[0, :1] / SELECTION_GAIN)[0][:, 0] != 0
        chosen |= (weights != 0) | (unit[0] > 0)
        step = -weights
        step[chosen] += inverse(hessian[chosen][:, chosen]) @ target[chosen]
        trials = [weights + share * step for share in (1, 0.3, 0.05)]
        losses = [loss(trial) for trial in trials]
        if not min(losses) <= best:  # In single precision, features that are nearly alike can spoil the Hessian.
            damping *= 30
            continue
        weights = trials[int(np.argmin(losses))]
        gain = best - min(losses)
        best = min(losses)
        if gain < TOLERANCE * best:
            break
    return weights, hessian
