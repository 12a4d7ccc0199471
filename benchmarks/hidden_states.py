"""Hidden states, forecasts and classes from `predict`, against exact filters. It resumes if interrupted.

The exact laws are mixed over the same normal distribution of the estimate.
"""

from __future__ import annotations

import argparse
import json
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.stats import qmc

from sbi_scorematch import Estimate, StructuredScoreInference

STEPS, AHEAD, ROWS = 100, 10, 300
ESTIMATES = 32


@dataclass(frozen=True)
class Hidden:
    """A state that starts at zero and moves to `mean(state, theta)` plus normal noise of deviation `theta[0]`."""

    mean: Callable[..., Any]
    law: Callable[..., Any]
    box: list[tuple[float, float, float]]
    grid: np.ndarray
    structure: str | None = "series"
    size: int = 1

    def joint(self, theta: Any, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The observed steps, and the states of those and of the steps ahead."""
        theta = np.asarray(theta, float).T
        states = [np.zeros(theta.shape[1])]
        for _ in range(STEPS + AHEAD):
            states.append(rng.normal(self.mean(states[-1], theta), theta[0]))
        hidden = np.array(states[1:])
        return self.law(hidden[:STEPS], theta).rvs(random_state=rng).T * 1.0, {"state": hidden.T}

    def smoothed(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Each state's probabilities on the grid, by the forward and backward recursions."""
        law = self.law(self.grid, theta)
        cells = np.gradient(self.grid)
        seen = np.ones((STEPS + AHEAD, len(self.grid)))
        seen[:STEPS] = (law.pmf if hasattr(law.dist, "pmf") else law.pdf)(x[0, :, None]) + 1e-300
        moves = stats.norm.pdf(self.grid, self.mean(self.grid, theta)[:, None], theta[0]) * cells + 1e-300
        moves /= moves.sum(1, keepdims=True)
        ahead = stats.norm.pdf(self.grid, self.mean(0.0, theta), theta[0]) * cells
        found = np.empty_like(seen)
        for t, row in enumerate(seen):
            found[t] = ahead * row / (ahead @ row)
            ahead = found[t] @ moves
        later = np.ones(len(self.grid))
        for t in reversed(range(len(seen))):
            found[t] *= later / (found[t] @ later)
            later = moves @ (seen[t] * later)
            later /= later.max()
        return found

    def errors(self, x: np.ndarray, estimates: np.ndarray, ours: pd.DataFrame, truth: np.ndarray) -> dict[str, float]:
        """The medians' distance in exact deviations, the ratio of the widths, and the coverage."""
        laws = np.mean([self.smoothed(x, theta) for theta in estimates], 0)
        lower, median, upper = np.array([np.interp([0.025, 0.5, 0.975], p.cumsum() - p / 2, self.grid) for p in laws]).T
        deviations = np.sqrt(laws @ self.grid**2 - (laws @ self.grid) ** 2)
        return {
            "distance": np.sqrt(np.mean(((ours["median"] - median) / deviations) ** 2)),
            "width": np.median((ours["upper"] - ours["lower"]) / (upper - lower)),
            "coverage": np.mean((ours["lower"] <= truth) & (truth <= ours["upper"])),
            "exact coverage": np.mean((lower <= truth) & (truth <= upper)),
        }


class Mixture:
    """Two normal classes of rows."""

    box = ((0.05, 0.35, 0.95), (-3, 0, 1), (1, 2.5, 6), (0.3, 1, 3))
    structure = None
    size = ROWS

    def joint(self, theta: Any, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A row, and whether it is of the upper class."""
        share, low, high, sd = np.asarray(theta, float).T
        upper = rng.random(len(share)) < share
        return rng.normal(np.where(upper, high, low), sd), {"state": upper}

    def errors(self, x: np.ndarray, estimates: np.ndarray, ours: pd.DataFrame, truth: np.ndarray) -> dict[str, float]:
        """The same for probabilities, whose deviations stand in for widths."""
        share, low, high, sd = estimates.T[..., None]
        upper = share * stats.norm.pdf(x, high, sd)
        chance = np.mean(upper / (upper + (1 - share) * stats.norm.pdf(x, low, sd)), 0)
        deviations = np.sqrt(chance * (1 - chance))
        return {
            "distance": np.sqrt(np.mean((ours["mean"] - chance) ** 2) / np.mean(deviations**2)),
            "width": ours["sd"].mean() / deviations.mean(),
            "coverage": np.mean((ours["lower"] <= truth) & (truth <= ours["upper"])),
            "exact coverage": np.mean(np.where(truth, chance, 1 - chance) > 0.025),
        }


# fmt: off
MODELS: dict[str, Hidden | Mixture] = {
    "level": Hidden(lambda h, t: h, lambda h, t: stats.norm(h, t[1]), [(0.05, 0.3, 1.5), (0.2, 1, 3)],
                    np.linspace(-15, 15, 700)),
    "volatility": Hidden(lambda h, t: t[1] * h, lambda h, t: stats.norm(0, np.exp(h / 2)),
                         [(0.05, 0.4, 1), (0.5, 0.9, 0.99)], np.linspace(-9, 9, 400)),
    "ricker": Hidden(lambda h, t: t[1] + h - np.exp(h), lambda h, t: stats.poisson(t[2] * np.exp(h)),
                     [(0.1, 0.3, 0.8), (2.5, 3.8, 5), (4, 10, 20)],
                     np.r_[np.linspace(-60, -3, 600, endpoint=False), np.linspace(-3, 5, 500)]),
    "mixture": Mixture(),
}
# fmt: on


def fitted(model: Hidden | Mixture, seed: int) -> tuple[np.ndarray, np.ndarray, Estimate]:
    """A fresh data set, its hidden values and its default fit."""
    low, truth, high = np.array(model.box).T
    x, hidden = model.joint(np.tile(truth, (model.size, 1)), np.random.default_rng(seed))
    inference = StructuredScoreInference(
        [stats.uniform(*ends) for ends in zip(low, high - low, strict=True)],
        simulator=lambda theta, rng: model.joint(theta, rng)[0],
        structure=model.structure,
        show_progress_bars=False,
    )
    return x, hidden["state"].ravel(), inference.fit(x, seed=seed)


def measure(model: Hidden | Mixture, x: np.ndarray, hidden: np.ndarray, result: Estimate) -> dict[str, float]:
    """The `errors` of one prediction, and its seconds."""
    started = time.process_time()
    ours = result.predict(model.joint, show_progress_bars=False).summary()
    seconds = time.process_time() - started
    low, _, high = np.array(model.box).T
    estimates = qmc.MultivariateNormalQMC(result.theta.numpy(), result.covariance().numpy(), seed=0).random(ESTIMATES)
    return model.errors(x, estimates.clip(low, high), ours, hidden) | {"seconds": seconds}


def main() -> None:
    """Run what is not on record, and print the means."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build/hidden_states.jsonl"), help="the record")
    parser.add_argument("--data-sets", type=int, default=3, help="for each model")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    args.output.parent.mkdir(parents=True, exist_ok=True)
    args.output.touch()
    done = [json.loads(line) for line in args.output.read_text().splitlines()]
    for seed in range(100, 100 + args.data_sets):
        for name, model in MODELS.items():
            if not any((row["model"], row["seed"]) == (name, seed) for row in done):
                found = {key: round(float(value), 3) for key, value in measure(model, *fitted(model, seed)).items()}
                done.append({"model": name, "seed": seed, **found})
                with args.output.open("a") as file:
                    file.write(json.dumps(done[-1]) + "\n")
    print(pd.DataFrame(done).drop(columns="seed").groupby("model").mean().round(3))


if __name__ == "__main__":
    main()
