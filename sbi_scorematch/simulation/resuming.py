"""Check that the simulator of a resumed fit is still the model that made the stored rows.

A simulator that repeats some of them from their seeds is the same. One that does not may only draw its random numbers
in another way, so it is compared with the stored rows in distribution. So is one that cannot be seeded, and so are rows
that were appended.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sbi_scorematch._common import thinned, warn
from sbi_scorematch.inputs.validity import valid_rows
from sbi_scorematch.simulation.budget import BudgetedSimulator
from sbi_scorematch.simulation.store import Batch, Replay
from sbi_scorematch.simulation.table import Table

__all__ = ["differ_in_distribution", "require_same_model"]

CHANGED = (
    "The simulator has changed, or the labels of the covariates that it reads: it is not the model that made the "
    "stored simulations, and a resumed fit would mix the two. Pass the earlier ones, or start again with a new "
    "StructuredScoreInference and a new checkpoint, if any."
)
REPLAYED_SHARE = 0.1  # Of the simulations that remain. These are lost to the fit.
MOST_REPLAYED = 190
PAIRED_SHARE = 0.2  # Likewise. The fit uses these.
FEWEST_PAIRS = 200
MOST_PAIRS = 4000
KEPT_COLUMNS = 64  # Of a long row. Its level and roughness stand for the others.
KEPT_COVARIATES = 24
ROUNDING = 1e-5  # Of a value. Another processor may round differently.
FALSE_ALARM = 1e-5


def require_same_model(simulate: BudgetedSimulator) -> None:
    """Refuse the simulator if the rows that it resumes from are another model's."""
    seeded = [(batch, batch.replay) for batch in simulate.earlier if batch.replay is not None]
    rewritten = bool(seeded) and not _repeats(simulate, seeded)
    if doubtful := [batch for batch in simulate.earlier if rewritten or batch.replay is None]:
        _compare(simulate, Batch.join(doubtful), rewritten)


def _repeats(simulate: BudgetedSimulator, seeded: list[tuple[Batch, Replay]]) -> bool:
    """Replay the first batch, which may be an earlier fit's, and the last ones, which are nearest to the root."""
    room = min(REPLAYED_SHARE * simulate.remaining, MOST_REPLAYED)
    chosen = []
    for batch, replay in [seeded[-1], *seeded[:-1][:1], *seeded[-2:0:-1]]:
        if len(replay.theta) <= room:
            chosen.append((batch, replay))
            room -= len(replay.theta)
    chosen = chosen or [min(seeded, key=lambda pair: len(pair[1].theta))]

    def again(replay: Replay, reseeded: bool) -> Tensor:
        simulate.remaining = max(simulate.remaining - len(replay.theta), 0)
        noise = (replay.seed + 1, None) if reseeded else (replay.seed, replay.uniforms)
        x = simulate.simulator.sample(replay.theta, simulate.conditions(replay.patterns), *noise)
        return _summarised(x).nan_to_num(0.0) * valid_rows(x, simulate.simulator.nan_is_outcome)[:, None]

    def stored(batch: Batch, replay: Replay) -> Tensor:
        x = _summarised(batch.table.x[: len(replay.valid)]).nan_to_num(0.0)
        return x.new_zeros(len(replay.theta), x.shape[1]).index_copy_(0, replay.valid, x)

    old = torch.cat([stored(*pair) for pair in chosen])
    new = torch.cat([again(replay, False) for _, replay in chosen])
    if ((new - old).abs() <= ROUNDING * old.abs().amax(0).minimum(10 * (old.amax(0) - old.amin(0)))).all():
        return True
    if _share_noise(old, new, torch.cat([again(replay, True) for _, replay in chosen])):
        raise ValueError(CHANGED)
    return False


def _share_noise(old: Tensor, new: Tensor, reseeded: Tensor) -> bool:
    """Whether outputs `(B, p)` of the same seeds are far closer than those of others are to the `old` ones.

    If they are, and still differ, the same random numbers went through another model. By chance, either is as likely to
    be the closer.
    """
    scale = (reseeded - old).abs().mean(0) + 1e-300
    near, far = (((x - old).abs() / scale).sum(1) for x in (new, reseeded))
    return stats.binom.sf(int((near < far).sum()) - 1, int((near != far).sum()), 0.5) < FALSE_ALARM


def _compare(simulate: BudgetedSimulator, stored: Batch, rewritten: bool) -> None:
    """Simulate again at the parameters of the last `stored` rows, and keep the new rows if they are alike."""
    count = min(max(int(PAIRED_SHARE * simulate.remaining), FEWEST_PAIRS), MOST_PAIRS, len(stored.table))
    if count > simulate.remaining:
        advice = f"Raise num_simulations by {3 * FEWEST_PAIRS} to compare it with the stored ones."
        if rewritten:
            raise ValueError(
                f"The simulator's output has changed, and too few simulations remain to tell how. {advice}"
            )
        warn(f"Too few simulations remain to check that the simulator is still the same model. {advice}")
        return
    old = stored.table.take(slice(-count, None))
    valid: list[Tensor] = []
    patterns = None if stored.patterns is None else stored.patterns[-count:]
    simulate.remaining -= count
    covariates = simulate.conditions(patterns)
    run = simulate.simulator.run
    new = Table(*run(old.theta, simulate.rng, lambda *chunk: valid.append(chunk[2]), covariates=covariates))
    rows = torch.cat(valid)
    context = new.theta
    if simulate.design is not None and patterns is not None:  # A digest does not tell one text label from another.
        numbers = thinned(simulate.design.passed_numbers.T, KEPT_COVARIATES).T.nan_to_num()
        context = torch.cat([context, numbers[patterns[rows]]], 1)
    if differ_in_distribution(context, old.x[rows], new.x):
        raise ValueError(CHANGED)
    simulate.store.add(new, stored.design, None if patterns is None else patterns[rows])
    simulate.earlier.append(simulate.store.batches[-1])
    if rewritten:
        # Beside those of the new code, the old seeds would later look like a slight change.
        outdated = set(map(id, simulate.earlier))
        simulate.store.batches = [replace(b, replay=None) if id(b) in outdated else b for b in simulate.store.batches]
        warn(
            f"The simulator no longer repeats its earlier output from the same seed. {count:,} new simulations look "
            "like the stored ones, so the fit goes on, but they would not show a slight change of the model. If you "
            "made one, start again."
        )


def _summarised(x: Tensor) -> Tensor:
    x = x.flatten(1).double()
    if x.shape[1] <= KEPT_COLUMNS:
        return x
    level = x.nanmean(1, keepdim=True)
    roughness = x.diff().abs().nanmean(1, keepdim=True)
    return torch.cat([thinned(x.T, KEPT_COLUMNS).T, level, roughness], 1)


def differ_in_distribution(theta: Tensor, old: Tensor, new: Tensor) -> bool:
    """Test pairs of simulations `(N, ...)` at `theta` `(N, d)` for another level, spread or dependence of neighbours.

    Under one model, either of a pair is as likely to be the old one. So every difference below is symmetric, and
    Hoeffding's bound on the sums holds whatever the model is.
    """
    context = np.column_stack([np.ones(len(theta)), _ranks(theta.numpy())])
    values = _ranks(torch.cat([_summarised(old), _summarised(new)]).nan_to_num(-math.inf).numpy())
    both = np.tile(context, (2, 1))
    residuals = _ranks(values - both @ np.linalg.lstsq(both, values, rcond=None)[0])
    parts = [values, residuals, np.abs(residuals), residuals * np.roll(residuals, 1, 1)]
    features = np.column_stack([*parts, *(part.mean(1) for part in parts)])
    differences = features[: len(theta)] - features[len(theta) :]
    sums = context.T @ differences
    squares = np.square(context).T @ np.square(differences)
    return bool((np.square(sums) > 2 * math.log(2 * sums.size / FALSE_ALARM) * squares).any())


def _ranks(values: np.ndarray) -> np.ndarray:
    return (stats.rankdata(values, axis=0) - 0.5) / len(values) - 0.5
