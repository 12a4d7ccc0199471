"""`sbi-scorematch demo`: the paper's real-data example, checked against the exact likelihood."""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

from sbi_scorematch._common import HOST
from sbi_scorematch.estimate import Estimate
from sbi_scorematch.inference import StructuredScoreInference
from sbi_scorematch.tasks import get_task, load_exchange_rate_returns

__all__ = ["add_arguments", "run"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("exchange_rates_qq.png"),
        help="where to save the Q-Q plot (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=0, help="the fit's seed (default: %(default)s)")
    parser.add_argument("--num-simulations", type=int, help="a cap on the simulations (default: 1,000,000)")
    parser.add_argument("--device", default="cpu", help="cpu, cuda or mps (default: %(default)s)")


def run(args: argparse.Namespace) -> int:
    """Fit, print the estimates beside the exact ones, and save the plot."""
    if not args.output.parent.is_dir():
        raise ValueError(f"The folder {args.output.parent} does not exist. Create it, or change --output.")
    task = get_task("g_and_k")
    returns = load_exchange_rate_returns()
    # The g-and-k family is closed under scaling, so the paper's prior serves for standardised returns.
    spread = returns.std()
    data = returns / spread
    print(f"Fitting a g-and-k distribution to {len(returns):,} daily log returns of the Canadian dollar, 1980-87.")
    inference = StructuredScoreInference(
        task.prior, device=args.device, simulator=task.simulator, parameter_names=task.parameter_names
    )
    started = time.perf_counter()
    result = inference.fit(data, lags="auto", seed=args.seed, num_simulations=args.num_simulations)
    seconds = time.perf_counter() - started

    def in_data_units(theta: Tensor) -> Tensor:
        return task.reported(theta) * torch.tensor([spread, spread, 1, 1], **HOST)

    reported = result.transform(in_data_units, names=task.report_names)
    exact = in_data_units(task.exact_mle(data, start=result.theta)[0])
    table = reported.summary().rename_axis(None)
    table["exact MLE"] = exact.numpy()
    table["gap (s.e.)"] = ((reported.theta - exact) / reported.standard_errors()).numpy()
    print(f"\n{result.num_simulations:,} simulations in {seconds:.0f} s; 95% sandwich intervals in the data's units:")
    print(table.to_string(float_format="{:.4g}".format, formatters={"gap (s.e.)": "{:+.2f}".format}))
    print(result.diagnostics)
    clustering = pd.Series(returns.abs().numpy()).autocorr()
    print(
        f"\nThe returns' sizes are autocorrelated ({clustering:.2f} at lag 1). The intervals allow for that,\n"
        'because the fit was given lags="auto".'
    )
    _save_plot(result, data, args.output)
    print(f"Saved the Q-Q plot to {args.output}")
    return 0


def _save_plot(result: Estimate, data: Tensor, path: Path) -> None:
    from matplotlib.figure import Figure  # Without pyplot, no display is needed.

    figure = Figure(figsize=(5.2, 5), layout="constrained")
    ax = result.plot_qq(ax=figure.add_subplot(), label="g-and-k")
    normal = data.mean() + data.std() * torch.special.ndtri((torch.arange(len(data), **HOST) + 0.5) / len(data))
    ax.plot(normal.numpy(), data.sort().values.numpy(), ".", markersize=4, label="normal")
    ax.set_title("Canadian dollar log returns, in standard deviations", fontsize="medium")
    ax.legend()
    figure.savefig(path, dpi=130)
