"""Whatever would run on an Apple GPU has a kernel there, by torch's own table. No such GPU is needed.

Work that stays on the CPU is in float64, which MPS lacks. So the operators on float32 are those that a device gets.
"""

from importlib import resources

import pytest
import torch
import yaml
from models import box, rng
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sbi_scorematch import StructuredScoreInference
from sbi_scorematch.tasks import TASK_NAMES, get_task

pytestmark = [
    pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning"),
    pytest.mark.skipif(torch.__version__ < "2.13", reason="older releases have fewer MPS kernels"),
]


@pytest.fixture(scope="module")
def lacking():
    """The operators that have a kernel for the CPU, and neither one for MPS nor one for any device."""
    text = (resources.files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    entries = {entry["func"].partition("(")[0]: entry for entry in yaml.load(text, yaml.CSafeLoader)}
    found = set()
    for name, entry in entries.items():
        delegate = entries.get(entry.get("structured_delegate"), {})
        backends = ", ".join([*entry.get("dispatch", ()), *delegate.get("dispatch", ())]).split(", ")
        if "CPU" in backends and not any(key == "MPS" or key.startswith("Composite") for key in backends):
            found.add(name)
    assert found
    return found


class SinglePrecision(TorchDispatchMode):
    """Notes the operators that get a float32 tensor."""

    def __init__(self):
        super().__init__()
        self.operators = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if any(getattr(leaf, "dtype", None) is torch.float32 for leaf in tree_leaves(args)):
            self.operators.add(operator.name().removeprefix("aten::"))
        return operator(*args, **(kwargs or {}))


def test_a_default_fit(lacking):
    inference = StructuredScoreInference(
        box([-3], [3], torch.float64), simulator=lambda theta, rng: rng.normal(theta), show_progress_bars=False
    )
    with SinglePrecision() as seen:
        inference.fit(rng().normal(size=30), seed=0, num_simulations=2000)
    assert {"mm", "addmm"} & seen.operators
    assert seen.operators & lacking == set()


@pytest.mark.parametrize("name", TASK_NAMES)
def test_a_built_in_simulator(name, lacking):
    task = get_task(name)
    theta = task.prior.sample((3,)).float()
    with SinglePrecision() as seen:
        task.simulator(theta)
    assert seen.operators and seen.operators & lacking == set()
