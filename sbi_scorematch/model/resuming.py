"""Check that the simulator of a resumed fit is still the model that made the stored rows.

Each fit keeps a *signature*: a few rows from a fixed seed. A simulator that repeats them is the same. One that does not
may only draw its random numbers in another way, so it is compared with the stored rows in distribution. So is one that
cannot be seeded, and so are rows that were appended.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sbi_scorematch._common import thinned, warn
from sbi_scorematch.model.budget import BudgetedSimulator
from sbi_scorematch.model.simulators.trials import SIGNATURE_ROWS
from sbi_scorematch.model.store import Batch
from sbi_scorematch.model.table import Table

__all__ = ["sign_and_check"]

CHANGED = (
    "The simulator has changed: it is not the model that made the stored simulations, and a resumed fit would mix the "
    "two. Pass the earlier simulator, or start again with a new StructuredScoreInference and a new checkpoint, if any."
)
KEPT_COLUMNS = 64  # Of a long row. Its level and roughness stand for the others.
PAIRED_SHARE, FEWEST_PAIRS, MOST_PAIRS = 0.2, 200, 4000  # Of the simulations that remain. The fit then uses them.
ROUNDING = 1e-5  # Of a value. Another processor may round differently.
FALSE_ALARM = 1e-5


def sign_and_check(simulate: BudgetedSimulator) -> None:
    """Give `simulate` its signature, and refuse it if the rows that it resumes from are another model's."""
    if simulate.simulator.reproducible:
        theta = simulate.complete(simulate.prior.sample(SIGNATURE_ROWS, np.random.default_rng(0)))
        simulate.signature = Table(theta, torch.from_numpy(_output(simulate, theta, 0)))
    repeated: dict[bytes, bool] = {}
    doubtful = []
    for batch in simulate.earlier:
        key = b"" if batch.signature is None else batch.signature.x.numpy().tobytes()
        if key not in repeated:
            repeated[key] = _repeats(simulate, batch.signature)
        if not repeated[key]:
            doubtful.append(batch)
    if doubtful:
        _compare(simulate, doubtful)


def _repeats(simulate: BudgetedSimulator, old: Table | None) -> bool:
    if old is None or (own := simulate.signature) is None:
        return False

    def again(seed: int) -> np.ndarray:
        simulate.remaining = max(simulate.remaining - len(old), 0)
        return _output(simulate, old.theta, seed)

    new = own.x.numpy() if torch.equal(own.theta, old.theta) else again(0)
    if _same_output(old.x.numpy(), new):
        return True
    if _share_noise(old.x.numpy(), new, again(1)):
        raise ValueError(CHANGED)
    return False


def _compare(simulate: BudgetedSimulator, batches: list[Batch]) -> None:
    """Simulate again at the parameters of the last rows of `batches`, and keep the new rows if they are alike."""
    rewritten, stored = any(batch.signature is not None for batch in batches), Batch.join(batches)
    wanted = min(max(int(PAIRED_SHARE * simulate.remaining), FEWEST_PAIRS), MOST_PAIRS, len(stored.table))
    if (count := min(wanted, simulate.remaining)) < wanted and rewritten:
        raise ValueError(
            "The simulator's output has changed, and too few simulations remain to tell whether it is still the same "
            f"model. Pass the earlier simulator, or raise num_simulations by {2 * wanted:,}."
        )
    if count == 0:
        return
    old, design, valid = stored.table.take(slice(-count, None)), simulate.design, list[Tensor]()
    patterns = None if stored.patterns is None else stored.patterns[-count:]
    covariates = None if design is None or patterns is None else design.conditions(patterns)
    simulate.remaining -= count
    new = Table(
        *simulate.simulator.run(old.theta, simulate.rng, lambda *chunk: valid.append(chunk[2]), covariates=covariates)
    )
    rows = torch.cat(valid)
    if _differ_in_distribution(new.theta, _summarised(old.x[rows]), _summarised(new.x)):
        raise ValueError(CHANGED)
    simulate.store.add(new, stored.design, None if patterns is None else patterns[rows], simulate.signature)
    simulate.earlier.append(simulate.store.batches[-1])
    if rewritten:
        warn(
            f"The simulator no longer repeats its earlier output from the same seed. {count:,} new simulations look "
            "like the stored ones, so the fit goes on, but they would not show a slight change of the model. If you "
            "made one, start again."
        )


def _output(simulate: BudgetedSimulator, theta: Tensor, seed: int) -> np.ndarray:
    design, covariates = simulate.design, None
    if design is not None:
        covariates = design.conditions(torch.linspace(0, len(design) - 1, len(theta), device="cpu").long())
    return _summarised(torch.from_numpy(simulate.simulator.sample(theta, seed, covariates))).numpy()


def _summarised(x: Tensor) -> Tensor:
    x = x.flatten(1).double()
    if x.shape[1] <= KEPT_COLUMNS:
        return x
    level, roughness = x.nanmean(1, keepdim=True), x.diff().abs().nanmean(1, keepdim=True)
    return torch.cat([thinned(x.T, KEPT_COLUMNS).T, level, roughness], 1)


def _same_output(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether two outputs `(B, p)` of one seed are equal but for rounding."""
    return bool((np.abs(new - old) <= ROUNDING * np.minimum(np.abs(old).max(0), 10 * np.ptp(old, axis=0))).all())


def _share_noise(old: np.ndarray, new: np.ndarray, reseeded: np.ndarray) -> bool:
    """Whether outputs `(B, p)` of one seed are far closer than `reseeded`, that of another, is to the `old`.

    If they are, and still differ, the same random numbers went through another model. Otherwise the simulator may only
    have been rewritten. By chance a row is so close about one time in five.
    """
    scale = np.abs(reseeded - old).mean(0) + 1e-300
    near, far = ((np.abs(x - old) / scale).sum(1) for x in (new, reseeded))
    return bool(np.mean(3 * near < far) > 0.8)


def _differ_in_distribution(theta: Tensor, old: Tensor, new: Tensor) -> bool:
    """Test pairs of simulations `(N, p)` at `theta` `(N, d)` for another level, spread or dependence of neighbours.

    Under one model, either of a pair is as likely to be the old one. So every difference below is symmetric, and
    Hoeffding's bound on the sums holds whatever the model is.
    """
    context = np.column_stack([np.ones(len(theta)), _ranks(theta.numpy())])
    values = _ranks(torch.cat([old, new]).nan_to_num(-math.inf).numpy())
    both = np.tile(context, (2, 1))
    residuals = _ranks(values - both @ np.linalg.lstsq(both, values, rcond=None)[0])
    parts = [values, residuals, np.abs(residuals), residuals * np.roll(residuals, 1, 1)]
    features = np.column_stack([*parts, *(part.mean(1) for part in parts)])
    differences = features[: len(theta)] - features[len(theta) :]
    sums, squares = context.T @ differences, np.square(context).T @ np.square(differences)
    return bool((np.square(sums) > 2 * math.log(2 * sums.size / FALSE_ALARM) * squares).any())


def _ranks(values: np.ndarray) -> np.ndarray:
    return (stats.rankdata(values, axis=0) - 0.5) / len(values) - 0.5
