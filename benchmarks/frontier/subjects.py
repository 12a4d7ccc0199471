"""Subjects with their own parameters, and one NLE of a trial that serves them all."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from cases import HARD, Case
from torch import Tensor

from sbi_scorematch.baselines import Fit, Problem
from sbi_scorematch.priors.proposal import TruncatedNormal, capped_covariance
from sbi_scorematch.tasks import Task

MODEL = next(model for model in HARD if model.name == "each_subject")


def case() -> Case:
    """Data sets are `(n, 3)`: the response time, the subject's number, and the seed that gives the exact answer."""

    def draw(seed: int) -> Tensor:
        x, keywords = MODEL.data(seed)
        return torch.from_numpy(np.column_stack([x, keywords["covariates"]["who"], np.full(len(x), seed)]))

    def keywords(x: Tensor) -> dict[str, Any]:
        return {"x_o": x[:, 0], "covariates": pd.DataFrame({"who": x[:, 1].long()}), "formulas": MODEL.formulas}

    task = Task(MODEL.name, MODEL.prior, MODEL.simulator, MODEL.prior.mean, MODEL.size, list(MODEL.box))
    return Case(task, lambda x: MODEL.case(int(x[0, 2]))[2], keywords=keywords, draw=draw)


def fit_nle(nle: Any, problem: Problem, x: Tensor, rng: np.random.Generator) -> Fit:
    """As `SkilledNLE.fit`, but the second round draws around every subject's first estimate."""
    subjects, first = [x[x[:, 1] == who, :1] for who in x[:, 1].unique()], int(nle.first_share * problem.budget)
    rough, draws = nle.learn(problem, problem.draw_prior(first, rng), rng), []
    for own in subjects:
        centre = rough.fit(problem, own, rng).theta
        covariance = capped_covariance(rough.information(centre, own, rng) / nle.spread, problem.domain.scale)
        proposal = TruncatedNormal(centre, covariance, problem.domain)
        draws.append(proposal.draw((problem.budget - first) // len(subjects), rng))
    fine = nle.learn(problem, torch.cat(draws), rng)
    fits = [replace(fine, candidates=near).fit(problem, own, rng) for own, near in zip(subjects, draws, strict=True)]
    theta = torch.stack([fit.theta for fit in fits], 1).flatten()
    variances = torch.stack([fit.covariance.diagonal() for fit in fits], 1).flatten()
    return Fit(theta, variances.diag(), converged=all(fit.converged for fit in fits))
