"""The law of hidden quantities given the data, mixed over the uncertainty of the estimate and of any effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_scorematch._common import cholesky, counted, host, permutation, warn
from sbi_scorematch._limits import check_limit
from sbi_scorematch.answers.hidden.function import Joint
from sbi_scorematch.answers.hidden.network import Given, Laws, learn_laws
from sbi_scorematch.answers.hidden.prediction import Prediction
from sbi_scorematch.answers.record import Record
from sbi_scorematch.fit.effects.context import MAX_LOGIT
from sbi_scorematch.fit.evidence import outlying
from sbi_scorematch.fit.patterns import Patterns
from sbi_scorematch.likelihood.layout import Layout, of_steps, of_whole_rows
from sbi_scorematch.simulation.quasi_random import sobol_points
from sbi_scorematch.simulation.simulator import MAX_PROBE_SIMULATIONS

__all__ = ["predict"]

SIMULATED_VALUES = 1_500_000  # More would hardly help the network, unless they are in fewer than
USEFUL_ROWS = (4000, 100_000)  # the least simulations. The other number is the most.
LEAST_ROWS = 300
CHECK_SHARE = 0.1  # Of the simulations. So many check the function, and so many calibrate the laws.
CHECK_ROWS = 2000
ESTIMATES = (16, 256)  # The least and the most that are drawn,
EVALUATED_VALUES = 1_000_000  # for the network to evaluate about so many values.
INTEGRALS = 32  # With random effects, the most estimates that get an integral of their own.
DRAWS = (200, 4096)  # The least and the most of each value,
DRAWN_VALUES = 20_000_000  # for about so many in all.
LEVEL = 0.95  # At which the laws are calibrated.
STRETCHES = (0.85, 1.0, 1.15, 1.4, 2.0)
CALIBRATION_DRAWS = 128
CALIBRATION_VALUES = 10_000
ABSENT = 1e-9  # The chance of losing a value that does exist at times.
BEYOND = 0.2  # Of the simulations' range. By chance, a value may lie just outside them.


def predict(
    record: Record,
    function: Callable[..., Any],
    budget: int,
    rng: np.random.Generator,
    progress: Callable[[float], object],
) -> Prediction:
    """Learn from at most `budget` simulations of `function`. `progress` is told each share of the work."""
    data = record.data
    joint = Joint(record, function, budget, rng)
    numbers, shown = data.distinct_rows()  # A row with a weight is shown once.
    width = sum(joint.widths.values())
    check_limit("predicted values", len(shown) * width, "The prediction")
    longest = max(data.x[0].numel(), *joint.widths.values())
    count = min(max(SIMULATED_VALUES // longest, USEFUL_ROWS[0]), USEFUL_ROWS[1])
    count = min(count, max(int((budget - joint.num_calls - MAX_PROBE_SIMULATIONS) / (1 + 2 * CHECK_SHARE)), LEAST_ROWS))
    check_limit("simulated values", 40 * count * longest, "Learning these quantities")
    checked = min(int(CHECK_SHARE * count), CHECK_ROWS)

    known = _Known(record, Patterns.of(data, record.model.domain), joint.conditions)
    estimates = min(max(EVALUATED_VALUES // (len(data) * longest), ESTIMATES[0]), ESTIMATES[1])
    parameters = known.draw_parameters(estimates, rng)
    rows = permutation(rng, count) * len(data) // count
    theta = known.widened(parameters, rows, rng)
    valid, x, quantities = joint(theta[:checked], rows[:checked])
    joint.require_like_the_simulator(theta[valid], rows[valid], x)
    valid, x, quantities = joint(theta, rows)
    progress(0.1)
    _warn_of_outliers(record, x)

    places = torch.searchsorted(shown, rows[valid], right=True) - 1
    defined = {name: _defined(values, places, len(shown)) for name, values in quantities.items()}
    given = known.given(x, rows[valid], theta[valid])
    training = [y[checked:] for y in quantities.values()]
    held_out = [y[:checked] for y in quantities.values()]
    device = record.model.network_device
    laws = learn_laws(given.take(slice(checked, None)), training, device, rng, lambda share: progress(0.7 * share))
    stretches = _calibrated(laws, given.take(slice(checked)), held_out, rng)

    total = min(max(DRAWN_VALUES // (len(shown) * width), DRAWS[0]), DRAWS[1])
    uniforms = sobol_points(rng, total, 3)[permutation(rng, total)].tensor_split(min(estimates, total))
    observed = data.x[shown]
    draws = []
    for own, noise in zip(parameters, uniforms, strict=False):
        draws.append(laws.draws(known.given(observed, shown, own[shown]), noise, stretches))
        progress(0.2 / len(uniforms))
    mixed = {name: torch.cat(parts, 2) for name, parts in zip(quantities, zip(*draws, strict=True), strict=True)}
    return Prediction(mixed, defined, observed, numbers)


@dataclass(frozen=True)
class _Known:
    """What a `record`, whose data have these `patterns` and `conditions`, knows of each observation."""

    record: Record
    patterns: Patterns
    conditions: Tensor

    def draw_parameters(self, count: int, rng: np.random.Generator) -> Tensor:
        """The observations' free parameters `(count, n, d)`, from the estimate's distribution and their effects'."""
        record = self.record
        mapping = self.patterns.mapping
        distinct = min(count, INTEGRALS) if record.effects else count
        normal = torch.special.ndtri(sobol_points(rng, distinct, len(record.theta)))
        estimates = record.coordinates.possible(record.theta + normal @ cholesky(record.covariance).T)
        if record.marginal is None:
            return self.patterns.domain.clamp(mapping.parameters(estimates))[:, self.patterns.rows]
        predictors = torch.cat([record.marginal.draw_predictors(own, -(-count // distinct), rng) for own in estimates])
        return self.patterns.domain.clamp(mapping.unlinked(predictors))[permutation(rng, len(predictors))[:count]]

    def widened(self, parameters: Tensor, rows: Tensor, rng: np.random.Generator) -> Tensor:
        """Parameters `(N, d)` for simulations of `rows`. Each mixes two of the `parameters`, so that all differ."""
        first, second = (parameters[rng.integers(len(parameters), size=len(rows)), rows] for _ in range(2))
        weights = torch.from_numpy(rng.uniform(-0.3, 0.3, (len(rows), 1)))
        theta = first + weights * (second - first)
        return theta.where(self.patterns.domain.contains(theta)[:, None], first)

    def given(self, x: Tensor, rows: Tensor, theta: Tensor) -> Given:
        """What the network is told of `x` `(N, ...)`, as the observations numbered `rows`, at `theta` `(N, d)`."""
        layout = Layout(tuple(x.shape[1:]), self.record.data.structure)
        steps = host(x).reshape(len(x), -1, layout.channels)
        conditions = self.conditions[rows]
        linked = self.patterns.mapping.linked(theta).nan_to_num(0.0, MAX_LOGIT, -MAX_LOGIT)
        parameters = [theta, linked, of_whole_rows(conditions)]
        return Given(steps, of_steps(conditions, steps.shape[1]).double(), torch.cat(parameters, 1))


def _defined(values: Tensor, rows: Tensor, size: int) -> Tensor:
    """Which `(size, W)` values of a quantity exist: all but those that are NaN in more of a row's simulations than
    chance explains, as after the end of a series."""
    if values.isnan().all():
        raise ValueError("A quantity is NaN in every simulation. Check the function.")
    tries = torch.bincount(rows, minlength=size)[:, None]
    found = values.new_zeros(size, values.shape[1]).index_add_(0, rows, (~values.isnan()).double())
    # The chance that a value which exists in one simulation of its row exists in another.
    again = ((found * (found - 1)).sum() / (found * (tries - 1)).sum()).nan_to_num(0.0)
    return (found > 0) | ((1 - again) ** tries > ABSENT)


def _calibrated(laws: Laws, given: Given, values: list[Tensor], rng: np.random.Generator) -> list[float]:
    """For each quantity, the factor on its spread with which intervals cover held-out `values` as they should."""
    uniforms = sobol_points(rng, CALIBRATION_DRAWS, 3)
    rows = slice(max(CALIBRATION_VALUES // laws.reader.length, 50))
    coverage = []
    for stretch in STRETCHES:
        draws = laws.draws(given.take(rows), uniforms, [stretch] * len(values))
        coverage.append([_coverage(own, y[rows]) for own, y in zip(draws, values, strict=True)])
    by_quantity = np.maximum.accumulate(np.nan_to_num(coverage, nan=LEVEL)).T
    return [float(np.interp(LEVEL, shares + 1e-9 * np.array(STRETCHES), STRETCHES)) for shares in by_quantity]


def _coverage(draws: Tensor, y: Tensor) -> float:
    """The share of `y` `(N, W)` in the middle of its `draws` `(N, W, S)`. A tie is spread over its ranks."""
    ranks = draws.shape[2] + 1
    margin = (1 - LEVEL) / 2 * ranks
    low = (draws < y[..., None]).sum(2).double()
    high = (draws <= y[..., None]).sum(2) + 1.0
    inside = high.clamp(max=ranks - margin) - low.clamp(min=margin)
    return float((inside.clamp(min=0) / (high - low))[~y.isnan()].mean())


def _warn_of_outliers(record: Record, x: Tensor) -> None:
    data = record.data
    rows = (outlying(data.x, x) > BEYOND).nonzero()[:, 0]
    if not len(rows):
        return
    values = x.flatten(1).numpy()
    first = data.x[rows[0]].flatten().numpy()
    place = int(np.nanargmax(np.maximum(np.fmin.reduce(values) - first, first - np.fmax.reduce(values))))
    where = f", at step {place // data.x[0, 0].numel()}" if data.structure == "series" else ""
    numbers = (rows if data.sources is None else data.sources[rows]).unique().tolist()
    warn(
        f"The data of {counted(len(numbers), 'observation')} lie outside all that was simulated: number "
        f"{numbers[0]}{where}{''.join(f', {number}' for number in numbers[1:10])}. Do not trust what is predicted from "
        "them. Check those values, or give the model more noise."
    )
