"""A simulator's text stays text."""

import numpy as np
import pytest
from models import box, rng

from sbi_scorematch import StructuredScoreInference


def sides(theta, rng):
    return np.where(rng.logistic(np.asarray(theta)[:, 0]) > 0, "right", "left")


SIMULATORS = {
    "alone": (sides, 1, 0),
    "beside a number": (lambda theta, rng: {"size": rng.normal(theta[:, 0]), "side": sides(theta, rng)}, 2, 1),
    "after a curve": (
        lambda theta, rng: {"curve": rng.normal(theta, size=(len(theta), 3)), "side": sides(theta, rng)},
        4,
        3,
    ),
}


@pytest.mark.parametrize("name", SIMULATORS)
def test_simulate_returns_the_labels(name):
    simulator, width, place = SIMULATORS[name]
    inference = StructuredScoreInference(box([-3], [3]), simulator=simulator, show_progress_bars=False)
    result = inference.fit(simulator(np.ones((50, 1)), rng()), seed=0, num_simulations=3000)
    outcomes = result.simulate(num_datasets=200)
    assert outcomes.shape == (200, 50, width)
    assert set(outcomes[..., place].flat) == {"left", "right"}
    assert (outcomes[..., place] == "right").mean() == pytest.approx(result.theta.sigmoid().item(), abs=0.04)
    assert all(isinstance(value, float) for value in outcomes[..., :place].flat)
