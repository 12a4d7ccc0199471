"""Fit a case's models with the package, as a user would."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from cases import Case
from laws import Law
from model import Feedback, Model
from numpy.random import Generator
from scipy import stats

from sbi_scorematch import Estimate, StructuredScoreInference


def fit(case: Case, role: str = "main") -> Estimate:
    """The package's fit of one of the case's models."""
    prior = case.fits[role].prior
    model = case.fits[role].exact.model
    data = case.data
    inference = StructuredScoreInference(
        [stats.uniform(low, high - low) for low, high in prior.values()],
        simulator=_simulator(model.law, model.feedback, data.y.shape[1]),
        parameter_names=list(prior),
        structure="series" if model.feedback else None,
        show_progress_bars=False,
    )
    options: dict[str, Any] = {"seed": case.seed, "num_simulations": case.budget}
    if model.fixed:
        options["fixed"] = model.fixed
    if model.has_formula:
        columns = data.covariates | {"group": np.indices(data.y.shape)[0]}
        options["covariates"] = pd.DataFrame({name: column[data.present] for name, column in columns.items()})
        options["formulas"] = {"location": (model.covariate or "1") + (" + (1 | group)" if model.grouped else "")}
        options["links"] = {"location": model.link.name}
    return inference.fit(data.y if model.feedback else data.y[data.present], **options)


def label(model: Model, name: str) -> str:
    """The package's name for a parameter."""
    if not model.has_formula:
        return "location" if name == "level" else name
    labels = {"level": "location_Intercept", "slope": f"location_{model.covariate}", "spread": "location_1|group_sigma"}
    return labels.get(name, name)


@functools.cache  # Nested models must have the very same function.
def _simulator(law: Law, feedback: Feedback | None, steps: int) -> Callable[[Any, Generator], np.ndarray]:
    model = Model(law, law.location.link, feedback=feedback)

    def simulator(theta: Any, rng: Generator) -> np.ndarray:
        columns = dict(zip(model.names, np.asarray(theta, float).T, strict=True))
        if feedback:
            return model.draw_series(columns, (len(theta), steps), rng)
        return law.draw(rng, columns["level"], columns.get("shape")).astype(float)

    return simulator
