"""A negative binomial regression, and NLE conditioned on each row's parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from cases import Case, Model
from scipy import stats
from torch import Tensor

from sbi_scorematch._common import normal_draws
from sbi_scorematch.baselines import Fit, Problem
from sbi_scorematch.baselines.learned_likelihood import LearnedLikelihood
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.priors.proposal import capped_covariance
from sbi_scorematch.tasks import Task

ROWS = 1000
COVARIATES = ["dose", "age", "treated", "female"]
# The lower bound, the truth and the upper bound of the log mean's intercept and slopes, and of the size.
COEFFICIENTS = [(-2, 1.5, 5), (-2, 0.5, 2), (-2, -0.3, 2), (-2, 0.4, 2), (-2, 0, 2), (0.2, 2, 20)]
LOW, HIGH = torch.tensor([0.1, 0.2]), torch.tensor([150.0, 20.0])  # Of one row's mean and size.


def simulate(theta: Any) -> np.ndarray:
    """One count for each row (mean, size) of theta `(B, 2)`."""
    mean, size = np.asarray(theta, float).T
    return np.random.negative_binomial(size, size / (size + mean))


def case() -> Case:
    """Data sets are `(n, 5)`: the count, then the covariates."""
    model = Model("regression", simulate, _log_density, COEFFICIENTS)
    task = Task("regression", torch.distributions.Uniform(LOW, HIGH), simulate, [4.5, 2], ROWS, ["mean", "size"])
    return Case(task, lambda x: model.exact(x.numpy()), keywords=_keywords, draw=lambda seed: _draw(model.truth, seed))


def fit_nle(nle: Any, problem: Problem, x: Tensor, rng: np.random.Generator) -> Fit:
    """Learn a count's density given its log mean and log size, and maximise it over the coefficients.

    As in `SkilledNLE`, the first round draws from the whole box, and the second around the rows' fitted values.
    """
    box = Prior(torch.distributions.Uniform(LOW.log(), HIGH.log()))
    rows = replace(problem, simulator=lambda theta: problem.simulator(theta.exp()))
    low, _, high = torch.tensor(COEFFICIENTS).T
    search = Prior(torch.distributions.Uniform(low, high))
    starts = search.sample(256, rng)
    starts[:, 1:-1] /= 4  # Slopes from the whole box would put most rows outside theirs.

    def learn(theta: Tensor) -> LearnedLikelihood:
        single = nle.learn(rows, theta, rng)
        return LearnedLikelihood(
            lambda beta, x: single.log_density(box.domain.clamp(_row_logs(beta, x)), x[:, :1]),
            starts,
            lambda x, rng: torch.cat([single.prepare(x[:, :1], rng), x[:, 1:]], 1),
        )

    first, whole = int(nle.first_share * problem.budget), replace(problem, domain=search.domain)
    rough = learn(box.sample(first, rng))
    beta = rough.fit(whole, x, rng).theta
    # A row's information about its log mean and log size is that about the intercept and, rescaled, the size.
    units = torch.tensor([1, beta[-1]])
    information = rough.information(beta, x, rng)[[0, -1]][:, [0, -1]] * units.outer(units)
    centres = _row_logs(beta.expand(len(x), -1), x)[rng.integers(len(x), size=problem.budget - first)]
    noise = normal_draws(rng, capped_covariance(information / nle.spread, box.domain.scale), len(centres))
    return learn(box.domain.clamp(centres + noise)).fit(whole, x, rng)


def _row_logs(beta: Tensor, x: Tensor) -> Tensor:
    return torch.stack([beta[:, 0] + (beta[:, 1:-1] * x[:, 1:]).sum(1), beta[:, -1].log()], 1)


def _draw(truth: np.ndarray, seed: int) -> Tensor:
    rng = np.random.default_rng(seed)
    covariates = np.column_stack([rng.normal(size=(ROWS, 2)), rng.random((ROWS, 2)) < 0.5])
    mean, size = np.exp(truth[0] + covariates @ truth[1:-1]), truth[-1]
    return torch.from_numpy(np.column_stack([rng.negative_binomial(size, size / (size + mean)), covariates]))


def _log_density(x: np.ndarray, intercept: float, *rest: float) -> np.ndarray:
    mean, size = np.exp(intercept + x[:, 1:] @ rest[:-1]), rest[-1]
    return stats.nbinom.logpmf(x[:, 0], size, size / (size + mean))


def _keywords(x: Tensor) -> dict[str, Any]:
    table = pd.DataFrame(x[:, 1:].numpy(), columns=COVARIATES)
    return {"x_o": x[:, 0], "covariates": table, "formulas": {"mean": " + ".join(COVARIATES)}, "links": {"mean": "log"}}
