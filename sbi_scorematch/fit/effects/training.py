"""Learn the likelihood of a row, and then its information, from simulations."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import draw_seed, one_thread, thinned
from sbi_scorematch._seeding import seeded
from sbi_scorematch.fit.effects.context import Context, Regressors, predictor_bounds
from sbi_scorematch.fit.effects.outcomes import Outcome
from sbi_scorematch.fit.effects.rows import Networks, RowLikelihood
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.inputs.data import Data
from sbi_scorematch.likelihood.layout import Layout
from sbi_scorematch.score_network.optimizer import Optimizer
from sbi_scorematch.score_network.training import History
from sbi_scorematch.simulation.table import PatternTable

__all__ = ["learn_rows", "minimise"]

REGRESSION_ROWS = 10_000  # Or steps.
LEAST_REGRESSED = 64  # In rows.
BATCH_VALUES, LEAST_BATCH = 1024, 20  # The latter is in rows.
STEPS, MAX_STEPS = 2.0, 1000  # The former is times the root of the number of values.
INFORMATION_STEPS = 100
INFORMATION_VALUES = 40_000
RATE = 0.01
WARM_UP = 10
MAX_NORM = 2.0
EPOCHS = 5
HELD_OUT = 20  # One row in so many.


def learn_rows(
    table: PatternTable, data: Data, patterns: Patterns, device: torch.device, rng: np.random.Generator
) -> tuple[RowLikelihood, History]:
    """Train new networks on the simulations of `table`, for rows like those of `data`."""
    table = table.sample(len(table), rng)
    predictors = patterns.mapping.linked(table.theta).clamp(*predictor_bounds(patterns.mapping, patterns.domain))
    conditions = patterns.conditions[table.patterns]
    regressors = Regressors.fit(patterns.mapping, patterns.domain, predictors, conditions)
    layout = Layout(tuple(table.x.shape[1:]), data.structure)
    context = Context.fit(layout, regressors, table.x, thinned(data.x, len(table)), data.nan_is_outcome)
    x = context.steps(table.x)
    width = x[0].numel()

    first = slice(max(REGRESSION_ROWS // x.shape[1], LEAST_REGRESSED))
    rows = _untrained(context, context(predictors[first], x[first], conditions[first]), x[first], rng)
    rows.networks.to(device)

    def loss(picks: Tensor) -> Tensor:
        return -rows.evaluate(context(predictors[picks], x[picks], conditions[picks]), x[picks]).mean() / width

    weights: list[Tensor] = [
        tensor for name, tensor in rows.networks.named_parameters() if not name.startswith("information")
    ]
    steps = min(int(STEPS * x.numel() ** 0.5), MAX_STEPS)
    history = minimise(loss, weights, len(x), steps, max(BATCH_VALUES // width, LEAST_BATCH), rng)

    first = slice(max(INFORMATION_VALUES // width, 2 * BATCH_VALUES))
    scores = rows.scores(predictors[first], x[first], conditions[first])[1]
    learned = _with_information(rows, regressors(predictors[first], conditions[first]), scores, rng)
    learned.networks.requires_grad_(False)
    return learned, history


def _untrained(context: Context, inputs: list[Tensor], x: Tensor, rng: np.random.Generator) -> RowLikelihood:
    """With the regressions of the values `x` `(N, T, p)` on their `inputs`."""
    columns = zip(context.supports, x.flatten(0, 1).T, inputs, strict=True)
    outcomes = tuple(Outcome.fit(support, values, own.flatten(0, 1), rng) for support, values, own in columns)
    dim = len(context.regressors.links)
    with seeded(draw_seed(rng)):
        networks = Networks(
            inputs=[own.shape[2] for own in inputs],
            outputs=[support.num_outputs for support in context.supports],
            regressors=len(context.regressors.centre),
            dim=dim,
            steps=bool(context.layout.grid),
        )
    return RowLikelihood(context, outcomes, networks, x.new_ones(dim))


def _with_information(
    rows: RowLikelihood, regressors: Tensor, scores: Tensor, rng: np.random.Generator
) -> RowLikelihood:
    """The information is the covariance of the `scores` `(N, d)`, and a normal likelihood estimates any covariance."""
    rows = replace(rows, score_scale=scores.square().mean(0).sqrt() + 1e-30)
    scores = (scores / rows.score_scale).float().to(rows.device)

    def loss(picks: Tensor) -> Tensor:
        logs, triangles = rows.whitening(regressors[picks])
        white = triangles @ (scores[picks.to(rows.device)] * (-logs).exp())[:, :, None]
        return (white[:, :, 0].square() / 2 + logs).sum(1).mean()

    minimise(
        loss, list(rows.networks.information.parameters()), len(scores), INFORMATION_STEPS, 4 * BATCH_VALUES, rng, 3
    )
    return rows


def minimise(
    loss: Callable[[Tensor], Tensor],
    weights: list[Tensor],
    count: int,
    steps: int,
    batch: int,
    rng: np.random.Generator,
    speed: float = 1.0,
) -> History:
    """Lower the `loss` of batches of `count` numbered rows, at a rate that falls to zero."""
    optimizer = Optimizer([(weight,) for weight in weights])
    held_out = torch.arange(min(count // HELD_OUT + 1, 4 * batch), device="cpu")
    history = History()
    with one_thread():
        for epoch in np.array_split(np.arange(steps), EPOCHS):
            started = time.perf_counter()
            losses = []
            for step in epoch.tolist():
                value = loss(torch.from_numpy(rng.integers(len(held_out), count, batch)))
                value.backward()
                rate = speed * RATE * min((step + 1) / WARM_UP, 1 - step / steps)
                optimizer.step(rate, rate, MAX_NORM)
                losses.append(value.detach())
            with torch.no_grad():
                validation = float(loss(held_out))
            history.add(step + 1, float(torch.stack(losses).mean()), validation, time.perf_counter() - started)
    return replace(history, curve=list(zip(history.epoch_steps, history.training_loss, strict=True)))
