"""Each method's fit of one data set, with its standard errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import npe
import numpy as np
import regression
import subjects
import torch
from cases import Case
from plan import CATEGORICAL_COLUMNS, MNLE, SIZES, Job
from torch import Tensor

from sbi_scorematch import StructuredScoreInference
from sbi_scorematch.baselines import Problem, SyntheticLikelihood
from sbi_scorematch.baselines.nle import SkilledNLE

WOODS_DATA_SETS = 500  # Simulated at each step of the chain.


def fit(job: Job, case: Case, simulator: Callable[[Any], Any], x: Tensor) -> dict[str, Any]:
    """Return `theta`, its standard `errors`, and the method's own verdict."""
    if job.method == "exact":
        exact = case.exact(x)
        return {"theta": exact.theta, "errors": exact.errors, "interior": exact.interior}
    return (_ours if job.method == "ours" else _baseline)(job, case, simulator, x)


def _ours(job: Job, case: Case, simulator: Callable[[Any], Any], x: Tensor) -> dict[str, Any]:
    task = case.task
    inference = StructuredScoreInference(
        task.prior,
        simulator=simulator,
        parameter_names=task.parameter_names,
        structure=task.structure,
        show_progress_bars=False,
    )
    result = inference.fit(**case.keywords(x), seed=job.data_set, num_simulations=job.budget or None)
    return {"theta": result.theta, "errors": result.standard_errors(), "converged": bool(result.converged)}


def _baseline(job: Job, case: Case, simulator: Callable[[Any], Any], x: Tensor) -> dict[str, Any]:
    def recoded(theta: Tensor) -> Tensor:
        return case.for_flows(torch.as_tensor(simulator(theta)))

    prior, rng = case.task.resolved_prior, np.random.default_rng(job.data_set)
    problem, x = Problem(prior.sample, prior.domain, recoded, job.budget, case.task.summaries), case.for_flows(x)
    if job.method == "synthetic_likelihood":
        found = SyntheticLikelihood(WOODS_DATA_SETS).fit(problem, x, rng)
        return {"theta": found.theta, "errors": found.draws.std(0), "converged": found.converged}
    if job.method == "npe_cnn":
        draws = npe.posterior_draws(problem, x)
        return {"theta": draws.mean(0), "errors": draws.std(0), "converged": True}
    categorical = CATEGORICAL_COLUMNS[job.model] if job.method in MNLE else 0
    nle = SkilledNLE(**SIZES[job.method.partition("_")[2]], categorical=categorical)
    run = {"regression": regression.fit_nle, "each_subject": subjects.fit_nle}.get(job.model, SkilledNLE.fit)
    found = run(nle, problem, x, rng)
    return {"theta": found.theta, "errors": found.covariance.diagonal().sqrt(), "converged": found.converged}
