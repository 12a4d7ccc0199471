"""Ill-posed problems are named, with the parameters concerned."""

import exact_results as exact
import numpy as np
import pytest
import torch
from models import NORMAL, SHIFT, Task, box, inference_for, rng, simulate
from torch.distributions import Normal

from sbi_scorematch import ScoreMatchWarning
from sbi_scorematch.fit import equation


def mean_model(mean, prior, truth):
    names = ("a", "b", "c")[: len(truth)]
    return Task("model", prior, lambda theta: mean(theta) + torch.randn_like(mean(theta)), truth, 300, names)


SUM = mean_model(lambda t: torch.stack([t[:, 0] + t[:, 1], t[:, 2]], 1), box([-3] * 3, [3] * 3), [1, 0, 1])
SQUARE = mean_model(torch.square, box([-3], [3]), [1.2])
BEYOND = mean_model(lambda t: t, box([0, -3], [3, 3]), [-0.8, 0])


def estimate(task, x, path):
    inference = inference_for(task)
    if path == "fit":
        return inference.fit(x, seed=0, num_simulations=60_000)
    inference.append_simulations(*simulate(task, 20_000)).train(seed=0, effort=0.3)
    return inference.build_estimator().estimate(x)


@pytest.fixture(params=["fit", "amortised"])
def path(request):
    return request.param


def test_root_beyond_the_boundary(path):
    with pytest.warns(ScoreMatchWarning, match="prior's boundary in a\\.|outside all that was simulated"):
        result = estimate(BEYOND, BEYOND.observe(0), path)
    assert result.confidence_intervals()[0, 0] == 0
    if path == "fit":  # Stored rows all lie to one side, and may show no slope on the bound.
        assert result.theta[0] == 0
        assert any("prior's boundary in a." in cause for cause in result.diagnostics.causes)
        assert not result.converged


def test_unidentified_direction(path):
    x = SUM.observe(0, 100)  # Only an ample budget for each row can tell no effect from a faint one.
    with pytest.warns(ScoreMatchWarning, match="involving a, b is not identified"):
        result = estimate(SUM, x, path)
    for method in ("adaptive", "sandwich", "curvature", "outer_product", "bootstrap", "score"):
        assert result.confidence_intervals(method=method)[:2].diff().min() > 4
    assert result.theta[:2].sum().item() == pytest.approx(x[:, 0].mean().item(), abs=0.2)
    assert result.standard_errors()[2] < 1  # Those of the other two are several times that.


def test_second_root(path):
    x = SQUARE.observe(0)
    with pytest.warns(ScoreMatchWarning, match="second, distant root .* near a = ") as caught:
        result = estimate(SQUARE, x, path)
    assert result.theta.abs().item() == pytest.approx(x.mean().sqrt().item(), abs=0.1)
    assert caught[0].filename == __file__


def test_data_outside_the_simulations(path):
    x = SHIFT.observe(0)
    x[:8] = 300
    with pytest.warns(ScoreMatchWarning, match="8 of the 200 observations lie outside"):
        estimate(SHIFT, x, path)


def test_root_outside_the_trained_region():
    proposal = Normal(-0.1 * torch.ones(1), 0.25)
    inference = inference_for(SHIFT).append_simulations(*simulate(SHIFT, 10_000, proposal=proposal), proposal)
    inference.train(seed=0, effort=0.3)
    with pytest.warns(ScoreMatchWarning):  # Some of the data may lie beyond the simulations too, which comes first.
        result = inference.build_estimator().estimate(SHIFT.observe(0))
    assert any("outside the region that was trained on, in mu" in cause for cause in result.diagnostics.causes)


def test_a_model_that_cannot_resemble_the_data():
    with pytest.warns(ScoreMatchWarning, match="look nothing like the data"):
        estimate(SHIFT, 1 + 0.05 * SHIFT.observe(0), "fit")


def test_a_wrong_setup_is_named_first_and_draws_no_budget():
    with pytest.warns(ScoreMatchWarning):
        result = inference_for(SHIFT).fit(SHIFT.observe(0) + 500, seed=0, num_simulations=3000)
    assert "200 of the 200 observations lie outside" in result.diagnostics.warnings[0]
    assert len(result.diagnostics.warnings) == 1
    assert "resume=True" not in str(result)


def test_failure_to_converge(monkeypatch, normal_data):
    solve = equation.find_roots
    monkeypatch.setattr(equation, "find_roots", lambda *args, **options: solve(*args, **{**options, "tolerance": 0}))
    with pytest.warns(ScoreMatchWarning, match="did not converge"):
        assert not estimate(NORMAL, normal_data, "fit").converged


def test_a_poor_score_is_named():
    result = exact.exact_result(exact.POISSON, rng().poisson(4, 30), doubt=0.4)
    assert "score is poor: 40%" in result.diagnostics.warnings[0]
    assert "POOR" in str(result)
    assert result.diagnostics.recommended_simulations >= 4 * result.num_simulations


def test_every_cause_is_kept_though_only_the_first_warns():
    diagnostics = exact.exact_result(exact.POISSON, rng().poisson(4, 30), doubt=0.4, noise=1.0).diagnostics
    assert diagnostics.warnings == diagnostics.causes[:1]
    assert "centred too coarsely" in diagnostics.causes[1]


def test_the_recommended_budget_brings_simulation_error_under_a_twentieth():
    x = SHIFT.observe(0, 1500)
    first = inference_for(SHIFT).fit(x, seed=0, num_simulations=15_000).diagnostics
    second = inference_for(SHIFT).fit(x, seed=0, num_simulations=first.recommended_simulations).diagnostics
    assert first.simulation_share > 0.1
    assert 0.02 < second.simulation_share < 0.05


def test_a_sound_fit_has_small_residuals(normal_result):
    diagnostics = normal_result.diagnostics
    assert diagnostics.warnings == ()
    assert all(verdict in str(diagnostics) for verdict in ("converged", "Model:", "score: good", "error: negligible"))
    assert diagnostics.mean_residual.abs().max() < 0.1
    assert 0 < diagnostics.curvature_residual < 0.25


@pytest.mark.parametrize("value", [-1, 2.5])
def test_an_observation_that_the_model_cannot_produce_is_named(value):
    task = Task("counts", box([0.1], [50]), torch.poisson, [3.0], 100)
    with pytest.warns(ScoreMatchWarning, match="cannot produce 1 observation, the first in row 50"):
        inference_for(task).fit(np.insert(rng().poisson(3, 100) * 1.0, 50, value), seed=0, num_simulations=5000)


def test_a_parameter_with_no_visible_effect_is_not_called_unidentified():
    task = mean_model(lambda theta: theta[:, :1], box([-5, 0], [5, 1]), [1, 0.5])
    with pytest.warns(ScoreMatchWarning, match="No effect of b on the simulations could be seen") as caught:
        result = estimate(task, task.observe(0, 50), "fit")
    assert len(caught) == 1
    assert result.confidence_intervals()[1].tolist() == [0, 1]
