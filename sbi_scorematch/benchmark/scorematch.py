"""Structured score matching and its variants, as methods of the benchmark."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from functools import cache, partial
from typing import Any

from torch import Tensor

from sbi_scorematch.answers.covariance import METHODS
from sbi_scorematch.benchmark.method import LEVEL, Outcome, Trial
from sbi_scorematch.fit.config import FitConfig
from sbi_scorematch.inference import StructuredScoreInference
from sbi_scorematch.score_network.config import NetworkConfig, TrainingConfig
from sbi_scorematch.tasks import Task

__all__ = ["VARIANTS", "ScoreMatch", "default_budget"]


_PENALTY = 0.1
_PAPER_EFFORT = 60.0  # Plans tens of epochs at the paper's batch sizes, so that validation ends the training.


def default_budget(task: Task) -> int:
    """Return the simulations that a default fit spends on the task, which every method then gets."""
    values = task.observe(0, 1).numel() if task.structure else 1
    return FitConfig().budget(task.num_observations, task.dim, values)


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
        return f"{StructuredScoreInference.__name__}: {replace(self, config=self._config())}"

    def fit(self, trial: Trial, x: Tensor) -> Outcome:
        """Estimate the parameters from observations x `(n, p)`."""
        task = trial.task
        inference = StructuredScoreInference(
            task.prior,
            self.score_estimator,
            trial.device,
            simulator=trial.simulator,
            parameter_names=list(task.parameter_names),
            structure=task.structure,
            show_progress_bars=False,
        )
        options = {**self.fit_options, **({} if self.num_rounds is None else {"num_rounds": self.num_rounds})}
        result = inference.fit(x, seed=trial.seed, num_simulations=trial.budget, config=self._config(), **options)

        @cache
        def reported() -> Any:
            return result if task.report is None else result.transform(task.report, names=list(task.report_names))

        def intervals(kind: str) -> Tensor:
            return reported().confidence_intervals(LEVEL, method=kind)

        return Outcome(
            result.theta, bool(result.converged), {kind: partial(intervals, kind) for kind in ("adaptive", *METHODS)}
        )

    def _config(self) -> Any:
        return _override(FitConfig(), {} if self.config is None else self.config)


def _override(default: Any, changes: Any) -> Any:
    if not (is_dataclass(default) and isinstance(changes, Mapping)):
        return changes
    fields = {name: _override(getattr(default, name, None), value) for name, value in changes.items()}
    return replace(default, **fields)  # type: ignore[type-var]


def paper_recipe(
    hidden_layers: int = 2,
    hidden_units: int = 32,
    tables: Sequence[int] = (6000, 1200, 500),
    batch_size: int = 5,
) -> ScoreMatch:
    """The paper's procedure: two equal rounds of an ELU network under Adam, with no pilot and no centring.

    The defaults are the toy model's. The paper gives neither its penalties nor its second proposal, so those
    are ours, as is the boundary weight, without which its loss is not valid for a uniform proposal.

    Args:
        hidden_layers: The paper's n_h.
        hidden_units: The paper's n_u.
        tables: The paper's (N, N_R, m_R). The budget is shared between the two tables in this proportion.
        batch_size: The paper's b.
    """
    singles, groups, size = tables
    training = TrainingConfig(
        training_batch_size=batch_size,
        learning_rate=1e-3,
        validation_fraction=1 / 6,
        stop_after_epochs=10,
        effort=_PAPER_EFFORT,
        optimizer="adam",
        curvature_penalty=_PENALTY,
        debias_curvature_penalty=_PENALTY,
        rows_per_group=0,
    )
    config = FitConfig(
        pilot_share=0,
        early_share=0.5,
        centring_share=0,
        grouped_share=groups * size / (singles + groups * size),
        group_size=size,
        training=training,
        solver="quasi_newton",
        quasi_random=False,
    )
    return ScoreMatch(NetworkConfig(hidden_units, hidden_layers, "elu"), config, num_rounds=2)


# Each variant is called with an entry's options, which override those given here.
VARIANTS: dict[str, Callable[..., ScoreMatch]] = {
    "scorematch": ScoreMatch,
    "scorematch_one_round": partial(ScoreMatch, num_rounds=1),
    "paper_recipe": paper_recipe,
}
