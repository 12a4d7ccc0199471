"""Fits on several threads. The other tests have one, so these run in a process of their own."""

import os
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import torch
from models import (
    NORMAL,
    SEED_OFFSET,
    SHIFT,
    assert_found,
    assert_rests_on,
    box,
    inference_for,
    mean_and_error,
    rng,
    shift_simulator,
)

from sbi_scorematch import StructuredScoreInference
from sbi_scorematch.benchmark.entry import Entry
from sbi_scorematch.benchmark.replicate import run_replicate

# MKL has a limit of its own, as on many clusters. A waiting thread sleeps, since other tests share the cores.
THREADS = {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}


def threads():
    """The sizes of torch's pools: OpenMP's and any MKL's."""
    return set(map(int, re.findall(r"_get_max_threads\(\) : (\d+)", torch.__config__.parallel_info())))


def torch_is_left_as_it_was():
    before, seen = threads(), set()
    x = NORMAL.observe(0, 100)
    assert_rests_on(inference_for(NORMAL).fit(x, seed=SEED_OFFSET, num_simulations=5000), 5000)

    def simulator(theta):
        seen.update(threads())
        return shift_simulator(theta)

    entry = Entry(replace(SHIFT, simulator=simulator), "ilsm", 1, 2000, {"num_steps": 5})
    assert run_replicate(entry, 0, 0, "cpu")["status"] == "ok"
    assert seen == {1} and threads() == before
    # After any call of `torch.set_num_threads`, this hangs or is wrong.
    matrices = rng().normal(size=(4, 160, 160)) + 30 * np.eye(160)
    np.testing.assert_allclose(torch.linalg.inv(torch.from_numpy(matrices)), np.linalg.inv(matrices), atol=1e-12)


def many_parameters_fit_after_the_user_sets_the_threads():
    torch.set_num_threads(2)
    x = rng().normal(np.linspace(-2, 2, 16), size=(30, 16))  # A quadratic in 16 parameters has 153 terms.
    prior = box([-3] * 16, [3] * 16)
    inference = StructuredScoreInference(prior, simulator=shift_simulator, show_progress_bars=False)
    result = inference.fit(x, seed=SEED_OFFSET, num_simulations=16_000)
    assert_found(result, *mean_and_error(x))


def test_on_two_threads():
    environment = {**os.environ, **THREADS, "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, __file__], env=environment, check=True, timeout=600)


if __name__ == "__main__":
    torch_is_left_as_it_was()
    many_parameters_fit_after_the_user_sets_the_threads()
