"""The study of random models: its exact answers against independent ones, and its verdicts."""

import importlib
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, optimize, special, stats

from sbi_scorematch import ScoreMatchWarning

FOLDER = Path(__file__).parents[2] / "benchmarks" / "random_models"


@pytest.fixture(scope="module")
def study():
    names = [path.stem for path in FOLDER.glob("*.py")]
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(FOLDER)
        yield SimpleNamespace(**{name: importlib.import_module(name) for name in names})
    for name in names:
        del sys.modules[name]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def exact_fit(study, law, y, x=None, **design):
    law = study.laws.LAWS[law]
    model = study.model.Model(law, law.location.link, None if x is None else "x", **design)
    y = np.reshape(y, (len(y), -1)).astype(float)
    covariates = {} if x is None else {"x": np.reshape(x, y.shape)}
    data = study.model.Data(y, covariates, np.ones(y.shape, bool))
    start = {"level": 0.5, "slope": 0.0, "spread": 1.0, "shape": 1.0}
    return study.exact.Exact(model, data, study.priors.widest_bounds(model), [start])


@pytest.fixture
def case(study, rng):
    """A hundred normal rows, and the model whose deviation is fixed."""
    y = rng.normal(size=100)
    y = (y - y.mean()) / y.std()
    main = exact_fit(study, "normal", y)
    nested = exact_fit(study, "normal", y, fixed={"shape": 1.2})
    fits = {"main": study.cases.Fit({}, main), "nested": study.cases.Fit({}, nested)}
    return study.cases.Case(0, "plain", "", main.likelihood.data, None, None, None, fits, "level", ("level", 0.2))


def passed(checks):
    return all(check.passed for check in checks)


def test_each_sampler_draws_from_its_density(study, rng):
    for law in study.laws.LAWS.values():
        location = law.location.draw(rng)
        shape = law.shape and law.shape.draw(rng)
        draws = law.draw(rng, np.full(50_000, location), shape)
        # By Dvoretzky, Kiefer and Wolfowitz, a right sampler breaks this bound once in a billion times.
        bound = np.sqrt(np.log(2e9) / (2 * len(draws)))
        if np.issubdtype(draws.dtype, np.integer):
            values = np.arange(draws.max() + 1)
            expected = np.exp(law.log_density(values, location, shape)).cumsum()
            observed = np.bincount(draws).cumsum() / len(draws)
        else:
            values, counts = np.unique(draws, return_counts=True)
            atoms = counts > 10
            masses = np.exp(law.log_density(values, location, shape))
            assert masses[atoms] == pytest.approx(counts[atoms] / len(draws), abs=2 * bound), law.name
            inner = slice(500, -500)  # The draws in the tails are too far apart to integrate between.
            expected = integrate.cumulative_trapezoid(masses[~atoms][inner], values[~atoms][inner], initial=0)
            observed = np.arange(len(expected)) / len(draws)
        assert np.abs(observed - expected).max() < 2 * bound, law.name


def test_a_poisson_regression_matches_statsmodels(study, rng):
    x = rng.normal(size=200)
    y = rng.negative_binomial(3, 3 / (3 + np.exp(1 + 0.3 * x)))
    exact = exact_fit(study, "poisson", y, x)
    model = sm.GLM(y, sm.add_constant(x), family=sm.families.Poisson())
    theirs = model.fit()
    assert list(exact.theta.values()) == pytest.approx(theirs.params, abs=1e-3)
    assert exact.maximum == pytest.approx(theirs.llf, abs=1e-4)
    assert list(exact.errors.values()) == pytest.approx(theirs.bse, rel=1e-3)
    assert list(exact.sandwich_errors.values()) == pytest.approx(model.fit(cov_type="HC0").bse, rel=1e-3)
    assert exact.root("slope", 0.0) ** 2 == pytest.approx(2 * (theirs.llf - theirs.llnull), abs=1e-3)


def test_a_normal_profile_and_score_test_match_their_closed_forms(case, rng):
    exact = case.fits["main"].exact
    end = np.sqrt(np.expm1(stats.chi2.isf(0.05, 1) / 100))
    assert exact.interval("level") == pytest.approx([-end, end], abs=1e-3)
    assert exact.score_test("level", 0.1, rng) == pytest.approx(2 * stats.norm.sf(1 / np.sqrt(1.01)), abs=0.07)


def test_only_zeros_give_the_likelihood_ratios_interval(study):
    exact = exact_fit(study, "poisson", np.zeros(8))
    assert exact.irregular == ["level"]
    assert exact.interval("level") == pytest.approx([0, stats.chi2.isf(0.05, 1) / 16], abs=0.01)


@pytest.mark.parametrize("spread", [0, 1, 30])
def test_normal_random_effects_match_the_analysis_of_variance(study, rng, spread):
    noise = rng.normal(size=(10, 5))
    y = noise - noise.mean(1, keepdims=True) + spread * np.linspace(-2, 2, 10)[:, None]
    exact = exact_fit(study, "normal", y, grouped=True)
    within = y.var(1, ddof=1).mean() if spread else y.var()
    between = y.mean(1).var() - within / 5 if spread else 0.0
    assert exact.theta == pytest.approx({"level": 0, "spread": between**0.5, "shape": within**0.5}, rel=0.01, abs=0.1)
    assert exact.maximum == pytest.approx(stats.multivariate_normal(cov=between + within * np.eye(5)).logpdf(y).sum())
    assert exact.errors["level"] == pytest.approx(np.sqrt((between + within / 5) / 10), rel=0.01)


@pytest.mark.parametrize("spread", [0.3, 3, 30])
@pytest.mark.parametrize("name", ["censored normal", "cauchy", "bernoulli"])
def test_quadrature_matches_a_fine_grid(study, rng, name, spread):
    law = study.laws.LAWS[name]
    model = study.model.Model(law, law.location.link, grouped=True)
    theta = {"level": 0.5, "spread": spread, "shape": 1.0}
    present = np.arange(5) < rng.integers(1, 6, (8, 1))
    data = study.model.Data(np.zeros((8, 5)), {}, present)
    data = replace(data, y=model.draw(theta, data, rng))
    effects, step = np.linspace(-9, 9, 8001, retstep=True)
    rows = law.log_density(data.y[..., None], model.location(0.5 + spread * effects), 1.0)
    heights = rows.sum(1, where=present[..., None]) + stats.norm.logpdf(effects)
    expected = special.logsumexp(heights, 1) + np.log(step)
    assert study.model.Likelihood(model, data).terms(theta)[:, 0] == pytest.approx(expected, abs=1e-3)


def test_a_series_is_a_regression_on_its_own_past(study, rng):
    feedback = study.model.Feedback(centre=0.0, scale=2.0, decay=0.0)
    model = study.model.Model(study.laws.NORMAL, study.links.IDENTITY, feedback=feedback)
    y = model.draw_series({"level": 1.0, "slope": -2.0, "shape": 0.5}, (1, 500), rng)
    theirs = sm.OLS(y[0], sm.add_constant(np.tanh(np.append(0, y[0, :-1]) / 2))).fit()
    exact = exact_fit(study, "normal", y, feedback=feedback)
    assert exact.maximum == pytest.approx(theirs.llf, abs=1e-3)
    assert (np.abs(theirs.params - [1, -2]) < 6 * theirs.bse).all()


@pytest.mark.parametrize("design", ["plain", "regression", "random_effects", "series"])
def test_a_drawn_cases_exact_fit_is_a_maximum(study, design):
    case = study.cases.draw_case(0, design)
    exact = case.fits["main"].exact

    def loss(values):
        return -exact.likelihood.terms(dict(zip(exact.names, values, strict=True))).sum()

    start = list(exact.theta.values())
    found = optimize.minimize(loss, start, method="Nelder-Mead", bounds=exact.bounds.values(), options={"maxfev": 40})
    assert -found.fun < exact.maximum + 0.01


def test_a_seed_repeats(study):
    first = study.cases.draw_case(1, "regression")
    second = study.cases.draw_case(1, "regression")
    assert (first.data.y == second.data.y).all()
    assert first.null == second.null


@pytest.mark.parametrize(("level", "share", "right"), [(0.02, 0, True), (0.05, 0, False), (0.05, 0.1, True)])
def test_an_estimate_may_be_off_by_its_declared_error(study, case, level, share, right):
    checks = study.criteria.check_estimate(case, {"level": level, "shape": 1.0}, {"level": share, "shape": 0.0})
    assert passed(checks) == right


def test_vagueness_is_no_excuse(study, case):
    shares = {"level": 0.9999, "shape": 0.0}
    assert not passed(study.criteria.check_estimate(case, {"level": 0.3, "shape": 1.0}, shares))
    assert not passed(study.criteria.check_errors(case, {"level": 10.0, "shape": 0.07}, {}, shares))
    assert not passed(study.criteria.check_comparison(case, "nested", 50.0, 100.0, 0.0))


def test_exact_answers_are_right_and_others_are_not(study, case):
    criteria = study.criteria
    shares = {"level": 0.0, "shape": 0.0}
    assert passed(criteria.check_errors(case, {"level": 0.1, "shape": 0.07}, {}, shares))
    assert not passed(criteria.check_errors(case, {"level": 0.06, "shape": 0.07}, {}, shares))
    assert not passed(criteria.check_errors(case, {"level": np.nan, "shape": 0.07}, {}, shares))
    assert passed(criteria.check_profile(case, [-0.2, 0.2], shares))
    for wrong in ([-0.2, 0.15], [-0.3, 0.2], [0.19, 0.2], [-0.2, np.inf]):
        assert not passed(criteria.check_profile(case, wrong, shares))
    assert passed(criteria.check_test(case, 0.06, [0.048], shares))
    assert not passed(criteria.check_test(case, 0.2, [0.048], shares))
    ratio = 100 * (np.log(1.2) + (1.2**-2 - 1) / 2)
    p_value = stats.chi2.sf(2 * ratio, 1)
    assert passed(criteria.check_comparison(case, "nested", ratio, 0.0, p_value))
    assert not passed(criteria.check_comparison(case, "nested", ratio + 1, 0.1, p_value))
    assert not passed(criteria.check_comparison(case, "nested", ratio, 0.0, 0.5))


def test_only_a_true_cause_excuses_a_wrong_answer(study, case):
    verdicts = study.verdicts

    def verdict(case, text, faults=("too far",)):
        warning = {"from": "main", "text": text, "true_causes": verdicts.true_causes(case, "main")}
        return verdicts.verdict({"faults": faults, "warnings": [warning]})

    assert verdict(case, "The solver did not converge.") == verdicts.WARNED
    assert verdict(case, "The solver did not converge.", faults=()) == verdicts.RIGHT
    assert verdict(case, "Simulations at the estimate look nothing like the data.") == verdicts.SILENT
    assert verdict(case, "Words that the table lacks.") == verdicts.SILENT
    assert verdict(case, "There are too few simulations.") == verdicts.SILENT
    assert verdict(replace(case, budget=4000), "There are too few simulations.") == verdicts.WARNED
    assert verdicts.verdict({"failure": "ValueError"}) == verdicts.FAILED


@pytest.mark.parametrize(("ratio", "expected"), [(20, "wrong, warned"), (-20, "wrong in silence")])
def test_a_rivals_misfit_does_not_excuse_its_win(study, ratio, expected):
    warning = {"from": "non-nested", "text": "They look nothing like the data.", "true_causes": ["misfit"]}
    assert (
        study.verdicts.verdict({"faults": ["too far"], "warnings": [warning], "ours": ratio, "exact": 50}) == expected
    )


def test_a_call_keeps_its_warnings_and_survives_errors_and_time_outs(study):
    def endless():
        warnings.warn("Slow.", ScoreMatchWarning, stacklevel=1)
        while True:
            pass

    assert study.answers.attempt(lambda: 1 / 0, 10).failure.startswith("ZeroDivisionError")
    call = study.answers.attempt(endless, 0.1)
    assert call.failure.startswith("OutOfTime")
    assert call.warnings == ["Slow."]


def test_a_failed_answer_does_not_lose_the_others(study, case, monkeypatch):
    def refuse(*_, **__):
        raise ValueError("Refused.")

    result = SimpleNamespace(
        parameter_names=["location", "shape"],
        theta=np.array([0.0, 1.0]),
        diagnostics=SimpleNamespace(simulation_share=np.zeros(2)),
        standard_errors=lambda: np.array([0.01, 0.07]),
        confidence_intervals=lambda: np.array([[-0.02, 0.02], [0.9, 1.1]]),
        profile=refuse,
        test=lambda null: SimpleNamespace(p_value=0.05),
    )
    monkeypatch.setattr(study.answers, "fit", lambda case, role="main": result if role == "main" else refuse())
    record = study.answers.Examination(case, 10).record() | {"seconds": 1.0}
    assert {name: study.verdicts.verdict(answer) for name, answer in record["answers"].items()} == {
        "estimate": "right",
        "errors": "wrong in silence",
        "profile": "refused or crashed",
        "test": "right",
        "nested": "refused or crashed",
    }
    assert "errors, wrong in silence: the error of level is 0.01" in study.report.report([record])
