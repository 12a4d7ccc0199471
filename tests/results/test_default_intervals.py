"""The default intervals where rows are few or uneven, or the model is wrong; and the verdicts that go with them."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from models import box, rng
from regressions import LINE, exact_fit, line_table, quietly
from scipy import special, stats

from sbi_scorematch import Estimate, ScoreMatchWarning, StructuredScoreInference
from sbi_scorematch.tasks import load_exchange_rate_returns


def fit(draw, low, high, x, **options):
    def simulator(theta, rng):
        return draw(rng, *np.asarray(theta, float).T)

    inference = StructuredScoreInference(box(low, high), simulator=simulator, show_progress_bars=False)
    return inference.fit(x, **{"seed": 0, "num_simulations": 30_000, **options})


def poisson(rng, rate):
    return rng.poisson(rate)


def herd(rng, odds, spread):
    return rng.binomial(40, special.expit(rng.normal(odds, spread)))


def test_a_table_of_six_doses_gets_the_models_errors():
    dose = np.linspace(-2, 2, 6)
    dead = np.round(60 * special.expit(0.2 + dose))  # So close to the curve that a sandwich is nearly zero.
    options = {"covariates": {"dose": dose}, "formulas": {"theta_1": "dose"}, "links": {"theta_1": "logit"}}
    with quietly():
        result = fit(lambda rng, p: rng.binomial(60, p), [0.001], [0.999], dead, **options)
    exact = sm.GLM(np.column_stack([dead, 60 - dead]), sm.add_constant(dose), sm.families.Binomial()).fit()
    assert result.standard_errors().numpy() == pytest.approx(exact.bse, rel=0.2)
    assert (result.standard_errors("sandwich").numpy() < exact.bse / 3).all()


def test_a_category_of_three_rows_gets_the_models_error():
    site, y = ["a"] * 100 + ["b"] * 100 + ["c"] * 3, np.r_[rng().poisson(8, 200), 7, 8, 9]
    options = {"covariates": {"site": site}, "formulas": {"theta_1": "site"}, "links": {"theta_1": "log"}}
    result = fit(poisson, [0.1], [50], y, **options)
    assert float(result.standard_errors()[2]) == pytest.approx((1 / 24 + 1 / y[:100].sum()) ** 0.5, rel=0.2)


def test_five_normal_rows_get_about_students_and_the_chi_squared_intervals():
    x = rng().normal(1, 2, 5)
    with quietly():
        mean, sd = fit(np.random.Generator.normal, [-30, 0.01], [30, 30], x).confidence_intervals().numpy()
    assert np.ptp(mean) == pytest.approx(np.ptp(stats.t.interval(0.95, 4, scale=stats.sem(x))), rel=0.2)
    assert sd[1] == pytest.approx(x.std() * (5 / stats.chi2.ppf(0.025, 4)) ** 0.5, rel=0.3)
    assert 0.15 * x.std() < sd[0] < x.std() * (5 / stats.chi2.ppf(0.975, 4)) ** 0.5


def test_a_few_counts_need_no_degrees_of_freedom():
    x = np.array([3, 5, 4, 6, 2])
    exact = stats.gamma.ppf([0.025, 0.975], x.sum() + 0.5) / 5  # Jeffreys', which is close to the mid-p interval.
    assert fit(poisson, [0.01], [50], x).confidence_intervals()[0].numpy() == pytest.approx(exact, abs=0.3)


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_seven_herds_are_covered():
    truth, covered = torch.tensor([-1, 0.7]), []
    for seed in range(20):
        x = herd(rng(seed), np.full(7, -1), 0.7)
        lower, upper = fit(herd, [-6, 0.01], [6, 3], x, seed=seed, num_simulations=3000).confidence_intervals().T
        covered += ((lower < truth) & (truth < upper)).tolist()
    assert np.mean(covered) > 0.85


def test_few_clusters_get_students_quantile():
    table = line_table(120).assign(site=np.arange(120) // 20)
    with quietly():
        result = LINE().fit(table.y, covariates=table, clusters="site", seed=0, num_simulations=20_000)
    quantile = result.confidence_intervals().diff()[0] / result.standard_errors()[0] / 2
    assert stats.t.ppf(0.975, 5) < quantile < stats.t.ppf(0.975, 3)


@pytest.mark.filterwarnings("ignore:.*outside all that:sbi_scorematch.ScoreMatchWarning")
def test_many_rows_under_a_wrong_model_get_the_sandwich():
    x = rng().negative_binomial(2, 0.25, 1000)
    result = fit(poisson, [0.1], [50], x, num_simulations=100_000)
    assert float(result.standard_errors()) == pytest.approx(stats.sem(x), rel=0.2)
    assert float(result.theta) == pytest.approx(x.mean(), abs=0.5 * stats.sem(x))
    assert "Model: does NOT fit the data (p = 0.001)" in str(result)


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_a_wrong_model_gets_the_datas_own_slope():
    # For a Cauchy location on these data, the slope is 1.5 times the model's information.
    x = stats.norm.ppf((np.arange(500) + 0.5) / 500, scale=0.9)
    _, errors = exact_fit(lambda b: stats.cauchy.logpdf(x, b[0]), [0.0])
    result = fit(lambda rng, place: place + rng.standard_cauchy(len(place)), [-5], [5], x, num_simulations=400_000)
    assert 0.85 * errors[0] < float(result.standard_errors()) < float(result.standard_errors("sandwich"))


def test_a_spread_whose_estimate_is_zero_converges_on_its_bound(tmp_path):
    x = stats.norm.ppf((np.arange(100) + 0.5) / 100, scale=0.95)
    with quietly():
        result = fit(lambda rng, extra: rng.normal(0, np.sqrt(1 + extra)), [0], [5], x, num_simulations=100_000)
    ((lower, upper),) = result.confidence_intervals()
    assert result.converged and result.theta == lower == 0
    assert upper == pytest.approx(1.96 * (2 / 100) ** 0.5, rel=0.35)
    result.save(tmp_path / "fit")
    assert "converged on the bound for theta_1" in str(Estimate.load(tmp_path / "fit"))


def test_p_values_and_regions_agree_with_the_intervals():
    result = fit(np.random.Generator.normal, [-30, 0.01], [30, 30], rng().normal(1, 2, 8))
    level = 1 - result.summary(tests=True).p_value.iloc[0]
    assert result.confidence_intervals(level)[0].abs().min() < 1e-6
    mean = result.transform(lambda theta: theta[0])
    lower = mean.confidence_intervals()[0, 0]
    assert mean.confidence_region().contains(torch.stack([lower - 1e-4, lower + 1e-4])[:, None]).tolist() == [
        False,
        True,
    ]


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_the_test_of_fit_holds_its_level_and_sees_heavy_tails():
    fits = (
        fit(np.random.Generator.normal, [-9, 0.1], [9, 9], rng(s).normal(1, 2, 200), seed=s, num_simulations=5000)
        for s in range(15)
    )
    assert (
        stats.ks_1samp([one.diagnostics.fit_p_value for one in fits], stats.uniform.cdf, alternative="greater").pvalue
        > 0.002
    )
    returns = 100 * load_exchange_rate_returns()[::4]
    assert fit(np.random.Generator.normal, [-9, 0.01], [9, 9], returns).diagnostics.fit_p_value < 0.01


@pytest.mark.parametrize("value", [-1, 2.5])
def test_an_observation_that_the_model_cannot_produce_is_named(value):
    x = np.r_[rng().poisson(3, 50), value, rng().poisson(3, 50)]
    with pytest.warns(ScoreMatchWarning, match="cannot produce 1 observation, the first in row 50"):
        fit(poisson, [0.1], [50], x, num_simulations=5000)


def test_a_parameter_with_no_visible_effect_is_not_called_unidentified():
    with pytest.warns(ScoreMatchWarning, match="No effect of theta_2 on the simulations could be seen") as caught:
        result = fit(lambda rng, mean, idle: rng.normal(mean), [-5, 0], [5, 1], rng().normal(1, 1, 50))
    assert len(caught) == 1
    assert result.confidence_intervals()[1].tolist() == [0, 1]


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_a_concave_likelihood_has_no_second_root():
    for seed in range(10):
        x = rng(seed).gamma(3, 2, 100)
        result = fit(np.random.Generator.gamma, [0.1, 0.1], [20, 20], x, seed=seed, num_simulations=5000)
        assert "second" not in "".join(result.diagnostics.warnings)
