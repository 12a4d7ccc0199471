"""The baselines, as methods of the benchmark."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch.baselines import ILSM, Amortised, Baseline, ExactMLE, Fit, Problem, SyntheticLikelihood
from sbi_scorematch.benchmark.method import LEVEL, Method, Outcome, Trial
from sbi_scorematch.tasks import Task
from sbi_scorematch.tasks.summaries import general_summaries

__all__ = ["RIVALS", "Rival"]


@dataclass(frozen=True)
class Rival:
    """A baseline, with intervals for the task's reported quantities.

    Attributes:
        baseline: The estimator.
        interval: The name of its kind of interval.
    """

    baseline: Baseline
    interval: str = "interval"

    @property
    def amortised(self) -> bool:
        """Whether one training can serve many data sets."""
        return isinstance(self.baseline, Amortised)

    def settings(self, task: Task) -> str:
        """Spell out the baseline's settings."""
        categorical = getattr(self.baseline, "categorical", 0)  # Only where used, so that saved results resume.
        return repr(self.baseline) + (f", categorical={categorical}" if categorical else "")

    def train(self, trial: Trial) -> Rival:
        """Spend the budget of an amortised baseline, and return a method that needs no simulations."""
        if not isinstance(self.baseline, Amortised):
            raise TypeError(f"{type(self.baseline).__name__} cannot be trained before it sees the data.")
        return Rival(self.baseline.train(_problem(trial), np.random.default_rng(trial.seed)), self.interval)

    def fit(self, trial: Trial, x: Tensor) -> Outcome:
        """Estimate the parameters from observations x `(n, p)`."""
        fit = self.baseline.fit(_problem(trial), x.reshape(len(x), -1), np.random.default_rng(trial.seed))
        has_intervals = fit.covariance is not None or fit.draws is not None
        intervals = {self.interval: partial(_intervals, trial.task, fit)} if has_intervals else {}
        return Outcome(fit.theta, fit.converged, intervals, fit.details)


@dataclass(frozen=True)
class _Exact:
    def settings(self, task: Task) -> str:
        if task.log_likelihood is None:
            raise ValueError(f"The task {task.name!r} has no exact likelihood. Leave out exact_mle.")
        return "Newton's method from the truth"

    def fit(self, trial: Trial, x: Tensor) -> Outcome:
        return Rival(ExactMLE(trial.task.exact_mle), "curvature").fit(trial, x)


def _problem(trial: Trial) -> Problem:
    prior = trial.task.resolved_prior

    def simulator(theta: Tensor) -> Tensor:
        return torch.as_tensor(trial.simulator(theta.to(prior.device, prior.dtype)))

    summaries = trial.task.summaries or general_summaries
    return Problem(prior.sample, prior.domain, simulator, trial.budget, summaries, trial.device)


def _intervals(task: Task, fit: Fit) -> Tensor:
    tail = (1 - LEVEL) / 2
    if fit.draws is not None:
        return torch.stack([task.reported(draw) for draw in fit.draws]).quantile(host([tail, 1 - tail]), 0).T
    errors = task.reported_covariance(fit.theta, host(fit.covariance)).diagonal().sqrt()
    return task.reported(fit.theta)[:, None] + NormalDist().inv_cdf(1 - tail) * errors[:, None] * host([-1, 1])


def _nle(name: str, **options: Any) -> Rival:
    from sbi_scorematch.baselines import (
        nle,  # sbi takes seconds to import, and adds to the memory of every other method
    )

    return Rival(getattr(nle, name)(**options), "sandwich")


def _synthetic_likelihood(**options: Any) -> Rival:
    return Rival(SyntheticLikelihood(**options), "quantile")


RIVALS: dict[str, Callable[..., Method]] = {
    "exact_mle": _Exact,
    "nle_skilled": partial(_nle, "SkilledNLE"),
    "nle_maf": partial(_nle, "PaperNLE"),
    "synthetic_likelihood": _synthetic_likelihood,
    "ilsm": lambda **options: Rival(ILSM(**options)),
}
