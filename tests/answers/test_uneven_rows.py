"""The default intervals of whole fits, where rows have high leverage or the model is wrong."""

import numpy as np
import pytest
import statsmodels.api as sm
from exact_results import evenly
from models import box, rng
from regressions import exact_fit
from scipy import special, stats

from sbi_scorematch import StructuredScoreInference


def fit(draw, low, high, x, **options):
    def simulator(theta, rng):
        return draw(rng, *np.asarray(theta, float).T)

    inference = StructuredScoreInference(box(low, high), simulator=simulator, show_progress_bars=False)
    return inference.fit(x, **{"seed": 0, "num_simulations": 30_000, **options})


def test_a_table_of_six_doses_gets_the_models_errors():
    dose = np.linspace(-2, 2, 6)
    dead = np.round(60 * special.expit(0.2 + dose))  # So close to the curve that a sandwich is nearly zero.
    options = {"covariates": {"dose": dose}, "formulas": {"theta_1": "dose"}, "links": {"theta_1": "logit"}}
    result = fit(lambda rng, p: rng.binomial(60, p), [0.001], [0.999], dead, **options)
    exact = sm.GLM(np.column_stack([dead, 60 - dead]), sm.add_constant(dose), sm.families.Binomial()).fit()
    assert result.standard_errors().numpy() == pytest.approx(exact.bse, rel=0.35)
    assert (result.standard_errors("sandwich").numpy() < exact.bse / 2).all()


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_a_wrong_model_gets_the_datas_own_slope():
    # For a Cauchy location on these data, the slope is 1.5 times the model's information.
    x = rng().permutation(evenly(stats.norm(0, 0.9), 500))
    _, errors = exact_fit(lambda b: stats.cauchy.logpdf(x, b[0]), [0.0])
    result = fit(lambda rng, place: place + rng.standard_cauchy(len(place)), [-5], [5], x, num_simulations=200_000)
    assert 0.7 * errors[0] < float(result.standard_errors()) < float(result.standard_errors("sandwich"))
    assert result.diagnostics.fit_p_value < 0.01


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_the_score_interval_when_every_observation_is_zero():
    result = fit(lambda rng, p: rng.binomial(1, p), [0], [1], np.zeros(30))
    clopper_pearson = 1 - 0.025 ** (1 / 30)
    assert result.confidence_intervals(method="score")[0].tolist() == pytest.approx([0, clopper_pearson], abs=0.05)
    assert result.test([0.0]).p_value > 0.5


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_a_small_scale_is_rejected_on_ten_heavy_tailed_rows():
    # The exact score test gives both under 0.01. The score at the estimate has no power so far from it.
    x = evenly(stats.t(3, 1, 2), 10)
    result = fit(lambda rng, place, scale: place + scale * rng.standard_t(3, len(place)), [-20, 0.05], [20, 50], x)
    assert all(result.test({"theta_2": scale}).p_value < 0.03 for scale in (0.5, 0.65))
