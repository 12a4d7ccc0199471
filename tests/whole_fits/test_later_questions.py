"""Questions that match the score again, away from the estimate of a whole fit."""

import numpy as np
import pytest
import torch
from exact_results import evenly
from models import in_box, rng
from regressions import LINE, even_line, exact_fit
from scipy import stats

from sbi_scorematch import compare

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")


def test_a_nested_ratio_and_a_profile_are_integrals_of_the_score():
    table = even_line(20)
    table["y"] -= 1.6 * table.x
    options = {"covariates": table, "seed": 0, "num_simulations": 60_000}
    fits = {formula: LINE().fit(table.y, formulas={"mean": formula}, **options) for formula in ("x", "1")}
    variance = np.var(table.y - 0.4 * table.x)
    ratio = 50 * np.log(np.var(table.y) / variance)
    assert -compare(fits, num_simulations=200_000).log_likelihood["1"] == pytest.approx(ratio, rel=0.3)
    half = (variance * np.expm1(3.841 / 100) / 2) ** 0.5
    found = fits["x"].profile("mean_x", num_simulations=100_000).interval()
    assert found.tolist() == pytest.approx([0.4 - half, 0.4 + half], abs=0.4 * half)


def test_the_score_interval_of_one_count_is_exact():
    result = in_box(torch.poisson, [0.01], [30]).fit([2.0], seed=0, num_simulations=40_000)
    lower, upper = result.confidence_intervals(method="score")[0].tolist()
    assert lower == pytest.approx(0.335, abs=0.2)  # By mid-p. Wald's interval is from -0.8 to 4.8.
    assert upper == pytest.approx(6.608, abs=1.2)


def test_a_small_scale_is_rejected_on_ten_heavy_tailed_rows():
    def simulator(theta, rng):
        return stats.t.rvs(3, *np.asarray(theta, float).T, random_state=rng)

    # The exact score test gives both under 0.01. The score at the estimate has no power so far from it.
    result = in_box(simulator, [-20, 0.05], [20, 50]).fit(evenly(stats.t(3, 1, 2), 10), seed=0, num_simulations=60_000)
    assert all(result.test({"theta_2": scale}).p_value < 0.05 for scale in (0.5, 0.65))


def test_a_wrong_model_gets_the_datas_own_slope():
    # For a Cauchy location on these data, the slope is 1.5 times the model's information.
    x = rng().permutation(evenly(stats.norm(0, 0.9), 500))
    _, errors = exact_fit(lambda b: stats.cauchy.logpdf(x, b[0]), [0.0])
    inference = in_box(lambda theta, rng: np.asarray(theta) + rng.standard_cauchy(theta.shape), [-5], [5])
    result = inference.fit(x, seed=0, num_simulations=2_000_000)
    assert 0.7 * errors[0] < float(result.standard_errors()) < float(result.standard_errors("sandwich"))
    assert result.diagnostics.fit_p_value < 0.01
