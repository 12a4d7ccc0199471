"""Neural likelihood estimation with sbi: as the paper ran it, and as a skilled user would."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from sbi.neural_nets import MAFConfig, MixedConfig, ZukoNSFConfig
from sbi.neural_nets.net_builders.categorial import build_categoricalmassestimator
from torch import Tensor

from sbi_scorematch._common import host
from sbi_scorematch.baselines._sbi_training import Trainer
from sbi_scorematch.baselines._scaling import Squash
from sbi_scorematch.baselines.learned_likelihood import LearnedLikelihood
from sbi_scorematch.baselines.protocol import Fit, Problem
from sbi_scorematch.priors.proposal import TruncatedNormal, capped_covariance

__all__ = ["PaperNLE", "SkilledNLE"]

_SIMULATION_BLOCK = 1_000_000
_KEPT_PARAMETERS = 1024


@dataclass(frozen=True)
class PaperNLE:
    """One round of sbi's masked autoregressive flow: five transforms of two layers of 50 units.

    For scalar x this flow is exactly normal. The defaults are the paper's, and sbi's own.

    Attributes:
        batch_size: Simulations in a batch.
        learning_rate: Adam's step.
        patience: Epochs with no better validation loss before training stops.
        max_epochs: A cap on the epochs, if any.
        anneal: Whether the learning rate falls to zero at that cap, to make the most of a short training.
    """

    batch_size: int = 200
    learning_rate: float = 5e-4
    patience: int = 20
    max_epochs: int | None = None
    anneal: bool = False

    def __post_init__(self) -> None:
        if min(self.batch_size, self.patience, self.learning_rate) <= 0:
            raise ValueError(f"Every setting must be positive: {self}.")
        _check_epochs(self.max_epochs)
        if self.anneal and self.max_epochs is None:
            raise ValueError("anneal needs to know when training ends. Give max_epochs.")

    def train(self, problem: Problem, rng: np.random.Generator) -> LearnedLikelihood:
        """Spend the whole budget on the prior and learn the likelihood."""
        theta = problem.draw_prior(problem.budget, rng)
        trainer = Trainer(MAFConfig(), problem.device, self.max_epochs if self.anneal else None)
        options = {"learning_rate": self.learning_rate, "stop_after_epochs": self.patience}
        x = _simulate(problem, theta)
        return _learn(trainer, theta, x, _unchanged, rng, self.batch_size, self.max_epochs, options)

    def fit(self, problem: Problem, x: Tensor, rng: np.random.Generator) -> Fit:
        """Train, then estimate the parameters from observations x `(n, p)`."""
        return self.train(problem, rng).fit(problem, x, rng)


@dataclass(frozen=True)
class SkilledNLE:
    """Two rounds of sbi's neural spline flow, set up for a maximum-likelihood estimate.

    Beyond sbi's defaults: x is standardised robustly and counts are dequantised; the activation is smooth,
    so that the likelihood is smooth in theta; batches are large and the learning rate is annealed; and the
    second round draws from far wider than the posterior, which would leave no slope in theta to learn.

    Attributes:
        first_share: The share of the budget drawn from the prior, which only has to find the neighbourhood.
        spread: The second proposal's covariance, as a multiple of one observation's inverse information.
        num_transforms: Spline transforms in the flow.
        hidden_features: The layers of each transform's network.
        num_bins: Bins in each spline.
        batch_size: The most simulations in a batch; a small budget lowers it to keep 100 steps an epoch.
        learning_rate: Adam's peak step.
        epochs: Passes over each round's simulations.
        categorical: How many of x's last columns are categories. With any, the density is that of sbi's MNLE: a
            categorical network for those, and the flow for the rest given them.
    """

    first_share: float = 0.15
    spread: float = 0.25
    num_transforms: int = 2
    hidden_features: tuple[int, ...] = (64, 64)
    num_bins: int = 10
    batch_size: int = 2000
    learning_rate: float = 5e-3
    epochs: int = 10
    categorical: int = field(default=0, repr=False)  # `Rival.settings` adds it where it is used.

    def __post_init__(self) -> None:
        counts = (self.num_transforms, *self.hidden_features, self.num_bins, self.batch_size)
        if min(counts) < 1 or min(self.spread, self.learning_rate) <= 0 or not 0 < self.first_share < 1:
            raise ValueError(f"Every setting must be positive, and first_share below 1: {self}.")
        _check_epochs(self.epochs)

    def fit(self, problem: Problem, x: Tensor, rng: np.random.Generator) -> Fit:
        """Estimate the parameters from observations x `(n, p)`."""
        first = int(self.first_share * problem.budget)
        rough = self.learn(problem, problem.draw_prior(first, rng), rng)
        centre = rough.fit(problem, x, rng).theta
        precision = rough.information(centre, x, rng) / self.spread
        proposal = TruncatedNormal(centre, capped_covariance(precision, problem.domain.scale), problem.domain)
        fine = self.learn(problem, proposal.draw(problem.budget - first, rng), rng)
        fit = fine.fit(problem, x, rng)
        return replace(fit, details={**fit.details, "first_round": centre.tolist()})

    def learn(self, problem: Problem, theta: Tensor, rng: np.random.Generator) -> LearnedLikelihood:
        """Run one round: simulate at each row of theta `(B, d)` and train a new density."""
        x = _simulate(problem, theta)
        if not 0 <= self.categorical <= x.shape[1]:
            raise ValueError(f"categorical must count some of x's {x.shape[1]} columns, not {self.categorical}.")
        kept = torch.arange(x.shape[1]) >= x.shape[1] - self.categorical
        prepare = partial(_condition, Squash.of(x), (x == x.round()).all(0) & ~kept, kept)
        batch_size = min(self.batch_size, math.ceil(len(x) / 100))
        # Annealing replaces early stopping, so validation only guards against a diverged last epoch.
        options = {"learning_rate": self.learning_rate, "validation_fraction": 0.02}
        options["stop_after_epochs"] = self.epochs
        trainer = Trainer(self._mixed if self.categorical else self._flow(), problem.device, self.epochs)
        return _learn(trainer, theta, x, prepare, rng, batch_size, self.epochs, options)

    def _flow(self) -> ZukoNSFConfig:
        return ZukoNSFConfig(
            hidden_features=list(self.hidden_features),
            num_transforms=self.num_transforms,
            num_bins=self.num_bins,
            extra_kwargs={"activation": torch.nn.SiLU},
        )

    def _mixed(self, theta: Tensor, x: Tensor) -> Any:
        width = self.hidden_features[0]
        counts = torch.tensor([len(column.unique()) for column in x.T[-self.categorical :]])
        if self.categorical == x.shape[1]:
            return build_categoricalmassestimator(x, theta, num_hidden=width, num_categories_per_variable=counts)
        return MixedConfig(
            self._flow(),
            num_categories_per_variable=counts,
            combined_embedding_net=torch.nn.Identity(),  # The flow's own layers are smooth; sbi's here are not.
            discrete_hidden_features=width,
        ).build(x, theta)


def _check_epochs(epochs: int | None) -> None:
    if epochs is not None and epochs < 2:
        raise ValueError(f"sbi trains for at least 2 epochs, so it cannot stop after {epochs}.")


def _simulate(problem: Problem, theta: Tensor) -> Tensor:
    if len(theta) < 100:
        raise ValueError(f"A budget of {problem.budget} simulations is too small to train a flow. Raise it.")
    return torch.cat([problem.simulate(block)[:, 0].cpu() for block in theta.split(_SIMULATION_BLOCK)])


def _unchanged(x: Tensor, rng: np.random.Generator) -> Tensor:
    return x


def _condition(squash: Squash, discrete: Tensor, kept: Tensor, x: Tensor, rng: np.random.Generator) -> Tensor:
    """Spread each count over its unit interval, which leaves the likelihood as it is, then standardise.

    The `kept` columns stay as they are.
    """
    if discrete.any():
        x = x + discrete * host(rng.uniform(-0.5, 0.5, tuple(x.shape))).to(x.dtype)
    return torch.where(kept, x, squash(x))


def _log_density(flow: Any, theta: Tensor, x: Tensor) -> Tensor:
    return flow.log_prob(x[None], condition=theta)[0]


def _learn(
    trainer: Trainer,
    theta: Tensor,
    x: Tensor,
    prepare: Callable[[Tensor, np.random.Generator], Tensor],
    rng: np.random.Generator,
    batch_size: int,
    epochs: int | None,
    options: dict[str, Any],
) -> LearnedLikelihood:
    if epochs is not None:
        options = {**options, "max_num_epochs": epochs - 1}  # sbi counts its last epoch from zero
    with warnings.catch_warnings():
        # Reaching the cap is the plan, and `details` says whether it was reached.
        warnings.filterwarnings("ignore", message="Maximum number of epochs")
        warnings.filterwarnings("ignore", message=r"Unknown `extra_kwargs` .*\['activation'\]")  # zuko's own
        warnings.filterwarnings("ignore", message="The mixed neural density estimator assumes")
        trainer.append_simulations(theta.float().to(trainer.device), prepare(x, rng).to(trainer.device))
        flow = trainer.train(training_batch_size=batch_size, **options)
    losses = trainer.summary["validation_loss"]
    details = {"epochs": len(losses), "stopped_early": len(losses) != epochs, "validation_loss": min(losses)}
    flow = flow.cpu().double().eval().requires_grad_(False)
    return LearnedLikelihood(partial(_log_density, flow), theta[:_KEPT_PARAMETERS].clone(), prepare, details)
