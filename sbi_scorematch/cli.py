"""The `sbi-scorematch` command."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from importlib.metadata import version

from sbi_scorematch import demo
from sbi_scorematch.benchmark import command as benchmark

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    parser = argparse.ArgumentParser(
        prog="sbi-scorematch", description="Maximum-likelihood estimates and intervals from a simulator."
    )
    parser.add_argument("--version", action="version", version=version("sbi-scorematch"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module, purpose in (
        ("demo", demo, "fit a g-and-k distribution to exchange-rate returns"),
        ("benchmark", benchmark, "compare with NLE, synthetic likelihood and ILSM"),
    ):
        command = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(arguments)
    try:
        return args.run(args)
    except (ValueError, OSError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
