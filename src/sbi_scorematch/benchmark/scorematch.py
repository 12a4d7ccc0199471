"""Structured score matching and its variants, as methods of the benchmark."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, is_dataclass, replace
from functools import cache, partial
from typing import Any

from torch import Tensor

import sbi_scorematch
from sbi_scorematch.benchmark.method import LEVEL, Outcome, Trial
from sbi_scorematch.tasks import Task

__all__ = ["VARIANTS", "ScoreMatch", "default_budget"]

_INTERVALS = ("sandwich", "curvature", "outer_product", "bootstrap")


def default_budget(task: Task) -> int:
    """Return the simulations that a default fit spends on the task, which every method then gets."""
    return sbi_scorematch.FitConfig().budget(task.num_observations, task.dim)


@dataclass(frozen=True)
class ScoreMatch:
    """`StructuredScoreInference.fit`, with the harness's seed and budget.

    Attributes:
        score_estimator: As for `StructuredScoreInference`.
        config: A `FitConfig`, or a mapping of the fields that differ from its defaults. Mappings nest.
        num_rounds: As for `fit`; its default if None.
        fit_options: Further keyword arguments of `fit`.
    """

    score_estimator: Any = None
    config: Any = None
    num_rounds: int | None = None
    fit_options: Mapping[str, Any] = field(default_factory=dict)

    def settings(self, task: Task) -> str:
        """Spell out the configuration with its defaults, so that results of different defaults never mix."""
        return f"{sbi_scorematch.StructuredScoreInference.__name__}: {replace(self, config=self._config())}"

    def fit(self, trial: Trial, x: Tensor) -> Outcome:
        """Estimate the parameters from observations x `(n, p)`."""
        task = trial.task
        inference = sbi_scorematch.StructuredScoreInference(
            task.prior,
            self.score_estimator,
            trial.device,
            simulator=trial.simulator,
            parameter_names=list(task.parameter_names),
            show_progress_bars=False,
        )
        options = {**self.fit_options, **({} if self.num_rounds is None else {"num_rounds": self.num_rounds})}
        result = inference.fit(
            x, seed=trial.seed, num_simulations=trial.budget, config=self._config(), **options
        )

        @cache
        def reported() -> Any:
            return (
                result
                if task.report is None
                else result.transform(task.report, names=list(task.report_names))
            )

        def intervals(kind: str) -> Tensor:
            return reported().confidence_intervals(LEVEL, method=kind)

        return Outcome(
            result.theta, bool(result.converged), {kind: partial(intervals, kind) for kind in _INTERVALS}
        )

    def _config(self) -> Any:
        return _override(sbi_scorematch.FitConfig(), {} if self.config is None else self.config)


def _override(default: Any, changes: Any) -> Any:
    if not (is_dataclass(default) and isinstance(changes, Mapping)):
        return changes
    fields = {name: _override(getattr(default, name, None), value) for name, value in changes.items()}
    return replace(default, **fields)  # type: ignore[type-var]


# Each variant is called with an entry's options, which override those given here.
VARIANTS: dict[str, Callable[..., ScoreMatch]] = {
    "scorematch": ScoreMatch,
    "scorematch_one_round": partial(ScoreMatch, num_rounds=1),
}
