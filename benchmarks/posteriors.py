"""Compare our posteriors and those of sbi's NLE with exact ones, by the classifier two-sample test (C2ST).

Both learn from the same simulations and sample by sbi's MCMC, all with their defaults. A C2ST of 0.5 means that the
draws cannot be told from exact ones, and 1 that they always can.
"""

import argparse
import contextlib
import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch
from sbi.inference import NLE
from sbi.utils import BoxUniform
from sbi.utils.metrics import c2st
from torch import Tensor
from torch.distributions import Normal

from sbi_scorematch import StructuredScoreInference

SIMULATIONS = 10_000
OBSERVATIONS = 5
DRAWS = 1000
CANDIDATES = 1_000_000
METROPOLIS_STEPS = 1000
METHODS = {"ours": StructuredScoreInference, "nle": NLE}


class Task(NamedTuple):
    """A uniform prior, a simulator, and the log-likelihoods `(N,)` of one observation at `theta` `(N, d)`."""

    prior: BoxUniform
    simulate: Callable[[Tensor], Tensor]
    log_likelihood: Callable[[Tensor, Tensor], Tensor]


def box(dim: int, bound: float) -> BoxUniform:
    return BoxUniform(-bound * torch.ones(dim), bound * torch.ones(dim))


def moon_centre(theta: Tensor) -> Tensor:
    first, second = theta.T / math.sqrt(2)
    return torch.stack([0.25 - (first + second).abs(), second - first], 1)


def moons(theta: Tensor) -> Tensor:
    angle = math.pi * (torch.rand(len(theta)) - 0.5)
    radius = 0.1 + 0.01 * torch.randn(len(theta), 1)
    return moon_centre(theta) + radius * torch.stack([angle.cos(), angle.sin()], 1)


def moons_log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
    offset = x - moon_centre(theta)
    radius = offset.norm(dim=1)
    return torch.where(offset[:, 0] > 0, Normal(0.1, 0.01).log_prob(radius) - radius.log(), -math.inf)


def slcp(theta: Tensor) -> Tensor:
    correlation = theta[:, 4:].tanh()
    first, own = torch.randn(2, len(theta), 4)
    second = correlation * first + (1 - correlation**2).sqrt() * own
    return (theta[:, None, :2] + theta[:, None, 2:4] ** 2 * torch.stack([first, second], 2)).flatten(1)


def slcp_log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
    correlation = theta[:, 4:].tanh()
    unexplained = 1 - correlation**2
    scales = theta[:, None, 2:4] ** 2 + 1e-12
    first, second = ((x.view(4, 2) - theta[:, None, :2]) / scales).unbind(2)
    squares = first**2 + (second - correlation * first) ** 2 / unexplained
    return (-squares / 2 - scales.log().sum(2) - unexplained.log() / 2).sum(1)


def mixture(theta: Tensor) -> Tensor:
    return theta + torch.where(torch.rand(len(theta), 1) < 0.5, 1.0, 0.1) * torch.randn_like(theta)


def mixture_log_likelihood(theta: Tensor, x: Tensor) -> Tensor:
    wide, narrow = (Normal(theta, scale).log_prob(x).sum(1) for scale in (1.0, 0.1))
    return torch.logaddexp(wide, narrow)


TASKS = {
    "two_moons": Task(box(2, 1), moons, moons_log_likelihood),
    "slcp": Task(box(5, 3), slcp, slcp_log_likelihood),
    "gaussian_mixture": Task(box(2, 10), mixture, mixture_log_likelihood),
}


def exact_draws(task: Task, x: Tensor) -> Tensor:
    """Resampling from the prior weighs the modes. Metropolis steps then part the draws that it repeats."""
    candidates = task.prior.sample((CANDIDATES,))
    starts = candidates[task.log_likelihood(candidates, x).softmax(0).multinomial(DRAWS, replacement=True)]
    draws = starts
    for _ in range(METROPOLIS_STEPS):
        differences = starts[torch.randperm(DRAWS)] - starts[torch.randperm(DRAWS)]
        proposed = draws + 0.01 ** torch.rand(DRAWS, 1) * differences
        gain = task.log_likelihood(proposed, x) - task.log_likelihood(draws, x)
        accepted = task.prior.support.check(proposed) & (torch.rand(DRAWS).log() < gain)
        draws = torch.where(accepted[:, None], proposed, draws)
    return draws


def measure(name: str, method: str) -> pd.DataFrame:
    """One row an observation."""
    task = TASKS[name]
    torch.manual_seed(0)
    theta = task.prior.sample((SIMULATIONS,))
    x = task.simulate(theta)
    observed = task.simulate(task.prior.sample((OBSERVATIONS,)))
    exact = [exact_draws(task, one) for one in observed]

    started = time.process_time()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # NLE writes logs.
        inference = METHODS[method](task.prior, show_progress_bars=False)
        inference.append_simulations(theta, x).train()
        posterior = inference.build_posterior()
    trained = time.process_time()
    draws = posterior.sample_batched((DRAWS,), x=observed, show_progress_bars=False)
    sampled = time.process_time()
    return pd.DataFrame(
        {
            "task": name,
            "method": method,
            "observation": range(OBSERVATIONS),
            "c2st": [float(c2st(*pair)) for pair in zip(exact, draws.unbind(1), strict=True)],
            "training_seconds": trained - started,
            "sampling_seconds": sampled - trained,
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results" / "posteriors.csv")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    record = pd.read_csv(options.output) if options.output.exists() else pd.DataFrame()
    for name in TASKS:
        for method in options.methods:
            if record.empty or not ((record.task == name) & (record.method == method)).any():
                record = pd.concat([record, measure(name, method).round(3)])
                record.to_csv(options.output, index=False)
    print(record.drop(columns="observation").groupby(["task", "method"]).mean().round(3))


if __name__ == "__main__":
    main()
