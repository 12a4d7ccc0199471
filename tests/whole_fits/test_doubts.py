"""Whole fits of ill-posed problems, which must find the cause and name its parameters."""

import numpy as np
import pytest
import torch
from exact_results import evenly
from models import SHIFT, Task, box, in_box, inference_for, rng, simulate
from scipy import stats
from torch.distributions import Normal

from sbi_scorematch import ScoreMatchWarning

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")


def mean_model(mean, low, high):
    names = ("a", "b", "c")[: len(low)]
    middle = np.mean([low, high], 0)
    return Task("model", box(low, high), lambda theta: mean(theta) + torch.randn_like(mean(theta)), middle, 1, names)


def rows(size, *means):
    """Columns with exactly these means."""
    return np.column_stack([rng(j).permutation(evenly(stats.norm(mean), size)) for j, mean in enumerate(means)])


def fitted(task, x):
    return inference_for(task).fit(x, seed=0, num_simulations=100_000)


def estimated(task, x):
    inference = inference_for(task).append_simulations(*simulate(task, 20_000))
    inference.train(seed=0, effort=0.3)
    return inference.build_estimator().estimate(x)


def causes(result):
    return " ".join(result.diagnostics.causes)


def test_a_root_beyond_the_boundary():
    result = fitted(mean_model(lambda theta: theta, [0, -3], [3, 3]), rows(300, -0.8, 0))
    assert "prior's boundary in a." in causes(result)
    assert result.theta[0] == result.confidence_intervals()[0, 0] == 0
    assert not result.converged


@pytest.mark.parametrize("estimate", [fitted, estimated])
def test_an_unidentified_direction(estimate):
    task = mean_model(lambda theta: torch.stack([theta[:, 0] + theta[:, 1], theta[:, 2]], 1), [-3] * 3, [3] * 3)
    result = estimate(task, rows(100, 1, 1))
    # Stored rows may be too few to tell no effect from a faint one.
    is_faint = estimate is estimated and "show clearly how a, b act" in causes(result)
    assert is_faint or "involving a, b is not identified" in causes(result)
    for method in ("adaptive", "sandwich", "curvature", "outer_product", "bootstrap", "score"):
        assert result.confidence_intervals(method=method)[:2].diff().min() > 4
    assert result.theta[:2].sum().item() == pytest.approx(1, abs=0.6)
    assert result.standard_errors()[2] < 1  # Those of the other two are several times that.


def test_a_curved_ridge_of_equal_likelihood_is_not_identified():
    result = fitted(mean_model(lambda theta: theta.prod(1, keepdim=True), [0.1, 0.1], [5, 5]), rows(300, 2))
    # At an end of the ridge, all that shows is that one of the two has no effect.
    assert "involving a, b is not identified" in causes(result) or "No effect of" in causes(result)
    assert result.theta.prod() == pytest.approx(2, abs=0.4)
    assert result.confidence_intervals().diff().max() > 2


def test_a_parameter_with_no_visible_effect_is_not_called_unidentified():
    result = fitted(mean_model(lambda theta: theta[:, :1], [-5, 0], [5, 1]), rows(50, 1))
    assert result.diagnostics.warnings[0].startswith("No effect of b on the simulations could be seen")
    assert result.confidence_intervals()[1].tolist() == [0, 1]


def test_a_faint_effect_is_blamed_on_the_budget_and_not_on_the_model():
    task = mean_model(lambda theta: theta * torch.tensor([1, 0.01]), [-3, -3], [3, 3])
    with pytest.warns(ScoreMatchWarning, match="too few simulations to show clearly how .*b act"):
        inference_for(task).fit(rows(200_000, 0, 0), seed=0, num_simulations=1500)


def test_a_second_root_is_named_and_shows_in_the_profile():
    result = fitted(mean_model(torch.square, [-3], [3]), rows(100, 1.44))
    assert "second, distant root fits the data as well, near a = " in causes(result)
    assert result.theta.abs().item() == pytest.approx(1.2, abs=0.04)  # One standard error.
    profile = result.profile("a")
    for side in (profile.values < 0, profile.values > 0):
        assert profile.log_likelihood[side].max() > -1.5
        assert abs(profile.values[side][profile.log_likelihood[side].argmax()]) == pytest.approx(1.2, abs=0.05)


def test_a_root_outside_the_trained_region():
    proposal = Normal(-0.1 * torch.ones(1), 0.25)
    inference = inference_for(SHIFT).append_simulations(*simulate(SHIFT, 10_000, proposal=proposal), proposal)
    inference.train(seed=0, effort=0.3)
    result = inference.build_estimator().estimate(rows(200, 1.3))
    assert "outside the region that was trained on, in mu" in causes(result)


def test_a_model_that_cannot_resemble_the_data():
    assert "look nothing like the data" in causes(fitted(SHIFT, 1 + 0.05 * rows(200, 0)))


def test_a_support_that_depends_on_a_parameter():
    inference = in_box(lambda theta, rng: np.asarray(theta) + rng.exponential(size=theta.shape), [0], [5])
    result = inference.fit(rng().permutation(evenly(stats.expon(2), 200)), seed=0, num_simulations=100_000)
    assert "support of the data depends on the parameters" in causes(result)
    assert result.theta.item() == pytest.approx(2, abs=0.15)


def test_nothing_but_zeros_gets_the_likelihood_ratios_interval():
    result = in_box(torch.bernoulli, [0], [1]).fit(np.zeros(30), seed=0, num_simulations=100_000)
    assert not result.diagnostics.warnings
    assert result.confidence_intervals()[0].tolist() == pytest.approx([0, -np.expm1(-1.92 / 30)], abs=0.02)
    clopper_pearson = 1 - 0.025 ** (1 / 30)
    assert result.confidence_intervals(method="score")[0].tolist() == pytest.approx([0, clopper_pearson], abs=0.05)
    assert result.test([0.0]).p_value > 0.5
