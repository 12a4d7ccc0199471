"""Resuming, the forecast of a long fit, and the limits on size."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from models import NORMAL, SHIFT, assert_rests_on, box, inference_for, normal_simulator
from regressions import LINE, line_table, normal

from sbi_scorematch import FitConfig, ScoreMatchWarning, StructuredScoreInference, monitor

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")


class Counted:
    """Records each row that it finishes, and is interrupted once after `limit` of them."""

    def __init__(self, simulator, limit=np.inf):
        self.simulator, self.limit, self.rows = simulator, limit, []

    def __call__(self, theta):
        if len(self.rows) >= self.limit:
            self.limit = np.inf
            raise KeyboardInterrupt
        x = self.simulator(theta)
        self.rows += np.asarray(x).ravel().tolist()
        return x


@pytest.mark.parametrize("limit", [300, 2000, 5000, 9000])
def test_an_interrupted_fit_goes_on(limit, tmp_path):
    x, simulator = (
        NORMAL.observe(1, 200),
        Counted(lambda theta: normal(torch.stack([theta[:, 0], theta[:, 1].exp()], 1)), limit),
    )
    inference = inference_for(NORMAL, simulator=simulator)
    with pytest.raises(KeyboardInterrupt):
        inference.fit(x, seed=0, num_simulations=10_000)
    inference.save(tmp_path / "half")
    before = inference.get_simulations()[1]
    inference = StructuredScoreInference.load(tmp_path / "half", simulator=simulator, show_progress_bars=False)
    result = inference.fit(x, seed=0, resume=True)
    after = inference.get_simulations()[1]
    assert_rests_on(result, 10_000)
    assert torch.equal(after[: len(before)], before)
    assert len(after.unique()) == len(after) > 9600
    assert len(simulator.rows) <= 10_100  # The first probe's rows are not stored.


def test_resuming_raises_the_budget():
    x, simulator = NORMAL.observe(1, 200), Counted(normal_simulator)
    inference = inference_for(NORMAL, simulator=simulator)
    inference.fit(x, seed=0, num_simulations=1500)
    large = inference.fit(x, seed=0, num_simulations=20_000, resume=True)
    assert 19_700 < len(simulator.rows) <= 20_000
    assert_rests_on(large, 20_000)
    done = len(simulator.rows)
    assert_rests_on(inference.fit(x, seed=0, resume=True), 20_000)
    assert len(simulator.rows) <= done + 250  # It replays a few, and makes up for those that the last call replayed.
    with pytest.raises(ValueError, match="is the total"):
        inference.fit(x, num_simulations=5000, resume=True)


@pytest.mark.parametrize("limit", [500, 6000, np.inf])
def test_a_regression_goes_on(limit, tmp_path):
    table, simulator = line_table(150), Counted(normal, limit)
    inference, options = LINE(simulator=simulator), {"covariates": table, "formulas": {"mean": "x"}, "seed": 0}
    try:
        inference.fit(table.y, num_simulations=10_000, **options)
    except KeyboardInterrupt:
        inference.save(tmp_path / "half")
        inference = StructuredScoreInference.load(tmp_path / "half", simulator=simulator, show_progress_bars=False)
    assert_rests_on(inference.fit(table.y, resume=True, **options), 10_000)
    assert len(simulator.rows) <= 10_100


@pytest.mark.parametrize(("per_row", "per_call", "warns"), [(0.01, 0, True), (1e-5, 0.2, False)])
def test_a_long_default_budget_is_announced_at_once(monkeypatch, recwarn, capsys, per_row, per_call, warns):
    now = [0.0]
    monkeypatch.setattr(monitor, "time", type("Clock", (), {"perf_counter": lambda: now[0]}))

    def simulator(theta):
        now[0] += per_call + per_row * len(theta)
        if now[0] > 5:
            raise KeyboardInterrupt
        return SHIFT.simulator(theta)

    with pytest.raises(KeyboardInterrupt):
        StructuredScoreInference(SHIFT.prior, simulator=simulator).fit(SHIFT.observe(0), seed=0)
    messages = [str(warning.message) for warning in recwarn if warning.category is ScoreMatchWarning]
    assert len(messages) == warns
    assert " left" in capsys.readouterr().err
    if warns:
        assert "about 42 minutes" in messages[0]
        assert "num_simulations=30000" in messages[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda inference: inference.fit(np.zeros(9), num_simulations=10**12), "100,000,000"),
        (lambda inference: inference.fit(np.broadcast_to(0.0, (30, 3_000_000))), "values in one observation"),
        (lambda inference: inference.fit(np.broadcast_to(0.0, 10**9)), "observations, and the limit"),
        (lambda inference: FitConfig(num_bootstrap=10**10), "num_bootstrap.*1,000,000"),
        (lambda inference: StructuredScoreInference(box([0] * 10**5, [1] * 10**5)), "100,000 parameters"),
        (
            lambda inference: inference.fit(
                np.zeros(10**5), covariates={"id": np.arange(10**5)}, formulas={"mu": "C(id)"}
            ),
            "100,000 coefficients",
        ),
    ],
)
def test_oversized_input_is_refused_before_any_simulation(call, message):
    simulator = Counted(SHIFT.simulator)
    with pytest.raises(ValueError, match=message):
        call(inference_for(SHIFT, simulator=simulator))
    assert simulator.rows == []


CAPPED = """
import resource
import numpy as np, psutil, pytest
from models import box
from sbi_scorematch import StructuredScoreInference

def make(simulator, **options):
    return StructuredScoreInference(box([-1], [1]), simulator=simulator, parameter_names=["mu"], **options)

cap = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
with pytest.raises(ValueError, match="100,001 values in one observation"):
    make(lambda t, rng: rng.normal(t, size=(len(t), 100_001)), structure="series").fit(np.arange(100_001))
rows = np.arange(9000)
with pytest.raises(ValueError, match="810,000 coefficients"):
    make(np.random.normal).fit(rows, covariates={"a": rows % 900, "b": rows // 10}, formulas={"mu": "C(a)*C(b)"})
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space as Linux does")
def test_oversized_input_is_refused_within_a_gigabyte(request):
    subprocess.run([sys.executable, "-c", CAPPED], check=True, cwd=request.config.rootpath / "tests", timeout=600)


def test_long_rows_get_a_smaller_default_budget():
    assert FitConfig().budget(500, 2) == 500_000
    assert FitConfig().budget(30, 2, 200) == 100_000
    assert FitConfig().budget(1, 3, 1000) == 20_000
