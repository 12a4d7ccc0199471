"""Where and with what a benchmark ran, in words that hold no private path."""

from __future__ import annotations

import contextlib
import os
import platform
import re
import sys
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import psutil
import torch

__all__ = ["describe_run", "without_paths"]

_FOLDERS = re.compile(r"(?<![\w/.])(?:[A-Za-z]:\\|/)(?:[^\s/\\'\"]+[/\\])+")


def without_paths(text: str) -> str:
    """Cut every absolute path in `text` down to its last part."""
    return _FOLDERS.sub("", text)


def describe_run(command: str, device: str, num_workers: int) -> dict[str, str]:
    """Record the command, the date, the hardware and the versions."""
    memory = psutil.virtual_memory().total / 2**30
    accelerator = torch.cuda.get_device_name(device) if device.startswith("cuda") else device
    packages = ", ".join(f"{name} {version(name)}" for name in ("sbi-scorematch", "torch", "sbi"))
    return {
        "command": without_paths(command),
        "date": datetime.now(UTC).date().isoformat(),
        "hardware": f"{_processor()}, {os.cpu_count()} logical cores, {memory:.0f} GiB; "
        f"device {accelerator}; {num_workers} worker(s) of one thread",
        "software": f"{platform.system()}, Python {platform.python_version()}, {packages}",
    }


def _processor() -> str:
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            if found := re.search(r"^model name\s*: (.+)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
                return found[1]
    return platform.processor() or platform.machine()
