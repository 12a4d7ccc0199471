"""Random effects, against the marginal likelihoods of statsmodels and of a quadrature."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import statsmodels.formula.api as smf
import torch
from models import box
from scipy import optimize, special, stats

from sbi_scorematch import Estimate, StructuredScoreInference, compare


def normal(theta):
    return theta[:, 0] + theta[:, 1] * torch.randn(len(theta))


def fit(table, formula, **options):
    inference = StructuredScoreInference(
        box([-10, 0.1], [10, 5]), simulator=normal, parameter_names=["mean", "sd"], show_progress_bars=False
    )
    return inference.fit(table.y, covariates=table, formulas={"mean": formula}, seed=0, **options)


def study(sizes, intercept=0.8, slope=0.0):
    rng, groups = np.random.default_rng(0), np.arange(len(sizes)).repeat(sizes)
    x, (a, b) = rng.normal(size=len(groups)), rng.normal(size=(2, len(sizes)))[:, groups]
    y = rng.normal(1 + intercept * a + (0.5 + slope * (0.5 * a + 0.87 * b)) * x)
    return pd.DataFrame({"subject": [f"s{g:02}" for g in groups], "x": x, "y": y})


def linear(table, random="1"):
    return smf.mixedlm("y ~ x", table, groups="subject", re_formula=random).fit(reml=False)


def distance(result, exact):
    return np.abs((result.theta.numpy() - exact) / result.standard_errors().numpy()).max()


TABLE = study(np.arange(1, 25))


@pytest.fixture(scope="module")
def result():
    return fit(TABLE, "x + (1 | subject)", num_simulations=100_000)


def test_groups_of_any_size_give_the_marginal_mle(result):
    exact = linear(TABLE)
    assert result.parameter_names == ["mean_Intercept", "mean_x", "mean_1|subject_sigma", "sd"]
    assert distance(result, [*exact.fe_params, exact.cov_re.iloc[0, 0] ** 0.5, exact.scale**0.5]) < 0.4
    assert result.standard_errors()[:2].numpy() == pytest.approx(exact.bse_fe.to_numpy(), rel=0.3)


def test_each_groups_effect(result):
    exact, effects = linear(TABLE), result.random_effects()
    means = [exact.random_effects[name].iloc[0] for name in effects.index]
    errors = np.sqrt([exact.random_effects_cov[name].iloc[0, 0] for name in effects.index])
    assert np.abs((effects["mean_1"] - means) / errors).max() < 0.5
    assert effects["mean_1_std_error"].to_numpy() == pytest.approx(errors, rel=0.2)
    assert len(result.plot_random_effects()) == 1


def test_a_known_group_keeps_its_effect_and_a_new_one_draws_it(result):
    rows = pd.DataFrame({"subject": ["s23", "new"], "x": 0.0})
    (intercept, _, spread, sd), effect = result.theta.tolist(), result.random_effects().loc["s23", "mean_1"]
    assert result.fitted_parameters(rows)["mean"].tolist() == pytest.approx([intercept + effect, intercept])
    draws = result.simulate(rows, 4000, seed=0).reshape(4000, 2)
    assert draws.std(0).tolist() == pytest.approx([sd, np.hypot(sd, spread)], rel=0.06)


@pytest.mark.filterwarnings("ignore:The rows' score terms are autocorrelated")
def test_tests_profiles_and_comparisons_use_the_marginal_likelihood(result):
    ratio = linear(TABLE).llf - smf.ols("y ~ x", TABLE).fit().llf
    assert result.test({"mean_1|subject_sigma": 0}).statistic == pytest.approx(2 * ratio, rel=0.2)
    table = compare({"mixed": result, "plain": fit(TABLE, "x", num_simulations=20_000)}, seed=0)
    assert table["log_likelihood"]["mixed"] - table["log_likelihood"]["plain"] == pytest.approx(ratio, rel=0.15)
    lower, upper = linear(TABLE).conf_int().loc["x"]
    assert result.profile("mean_x").interval().tolist() == pytest.approx([lower, upper], abs=0.15 * (upper - lower))


def test_a_saved_result_answers_as_before(result, tmp_path):
    result.save(tmp_path / "fit")
    loaded = Estimate.load(tmp_path / "fit")
    assert str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.random_effects(), result.random_effects())


def test_correlated_slopes():
    table = study([10] * 40, slope=0.7)
    exact, result = linear(table, "x"), fit(table, "x + (1 + x | subject)", num_simulations=100_000)
    spreads = np.sqrt(np.diag(exact.cov_re))
    assert (
        distance(result, [*exact.fe_params, *spreads, exact.cov_re.iloc[0, 1] / spreads.prod(), exact.scale**0.5]) < 0.6
    )


def test_groups_that_do_not_differ_have_a_spread_of_zero():
    table = study([10] * 12, 0.0)
    table["y"] -= table.groupby("subject").y.transform("mean")
    result = fit(table, "1 + (1 | subject)", num_simulations=40_000)
    lower, upper = result.confidence_intervals()[1]
    assert result.converged and result.diagnostics.warnings == ()
    assert result.theta[1] == lower == 0 and 0.05 < upper < 0.7


def test_binary_outcomes_on_a_link():
    rng, nodes = np.random.default_rng(0), special.roots_hermitenorm(60)
    y = rng.binomial(1, special.expit(rng.normal(-0.5, 1.2, (60, 1))), (60, 8))

    def cost(theta):
        terms = stats.binom.pmf(y.sum(1)[:, None], 8, special.expit(theta[0] + theta[1] * nodes[0]))
        return -np.log(terms @ nodes[1]).sum()

    inference = StructuredScoreInference(
        box([0.001], [0.999]), simulator=torch.bernoulli, parameter_names=["p"], show_progress_bars=False
    )
    options = {"formulas": {"p": "(1 | g)"}, "links": {"p": "logit"}, "num_simulations": 100_000, "seed": 0}
    result = inference.fit(y.ravel(), covariates=pd.DataFrame({"g": np.arange(480) // 8}), **options)
    assert distance(result, optimize.minimize(cost, [0, 1]).x) < 0.5


def long_form(group, x, y, centred=True, law=dist.Normal):
    mean, spread = pyro.sample("mean", dist.Normal(0.0, 3.0)), pyro.sample("spread", dist.HalfNormal(2.0))
    slope, sd = pyro.sample("slope", dist.Normal(0.0, 2.0)), pyro.sample("sd", dist.Uniform(0.2, 3.0))
    with pyro.plate("groups", 24):
        effect = pyro.sample("effect", law(mean, spread) if centred else law(0.0, 1.0))
    effect = effect if centred else mean + spread * effect
    with pyro.plate("n", len(y)):
        pyro.sample("y", dist.Normal(effect[group] + slope * x, sd), obs=y)


ARGUMENTS = torch.tensor(pd.factorize(TABLE.subject)[0]), *torch.tensor(TABLE[["x", "y"]].to_numpy()).float().T


@pytest.mark.parametrize("centred", [True, False])
def test_pyros_long_form_is_the_same_model(centred):
    inference = StructuredScoreInference.from_pyro(long_form, (*ARGUMENTS, centred), show_progress_bars=False)
    result, exact = inference.fit(seed=0, num_simulations=50_000), linear(TABLE)
    assert result.parameter_names == ["mean", "spread", "slope", "sd"]
    (mean, slope), spread = exact.fe_params, exact.cov_re.iloc[0, 0] ** 0.5
    assert distance(result, [mean, spread, slope, exact.scale**0.5]) < 0.6


def test_effects_that_are_not_normal_are_refused():
    with pytest.raises(ValueError, match=r"'effect' holds random effects in a form that is not understood"):
        StructuredScoreInference.from_pyro(long_form, (*ARGUMENTS, True, dist.Laplace))
