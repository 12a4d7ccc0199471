"""Models with many modes, or with their information where no fixed feature looks, against their exact MLEs."""

import numpy as np
import pandas as pd
import pytest
import torch
from models import box, rng
from regressions import LINE, assert_close, exact_fit, line_table, quietly
from scipy import signal, stats
from statsmodels.tsa.arima.model import ARIMA
from torch import nn

from sbi_scorematch import Estimate, NetworkConfig, StructuredScoreInference


def make(simulator, low, high, **options):
    return StructuredScoreInference(box(low, high), simulator=simulator, show_progress_bars=False, **options)


def wave(theta, covariates, rng):
    amplitude, frequency = np.asarray(theta, float).T
    return rng.normal(amplitude * np.sin(frequency * covariates["t"].to_numpy()), 0.5)


def wave_case(times):
    y = rng(1).normal(1.5 * np.sin(2.3 * times), 0.5)
    exact, errors = exact_fit(lambda b: stats.norm.logpdf(y, b[0] * np.sin(b[1] * times), 0.5), [1.5, 2.3])
    return y, pd.DataFrame({"t": times}), exact, errors


def test_an_unknown_frequency_is_found_among_its_false_roots(tmp_path):
    y, table, exact, errors = wave_case(rng().uniform(0, 15, 100))
    with quietly():
        result = make(wave, [0, 0.5], [4, 5]).fit(y, covariates=table, seed=0)
    assert_close(result, exact, errors, 0.5, 0.35)
    result.save(tmp_path / "fit")
    torch.testing.assert_close(Estimate.load(tmp_path / "fit").bootstrap_draws(), result.bootstrap_draws())


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_a_start_leads_to_a_peak_that_the_search_would_miss():
    def resonance(theta, rng):
        """Its two outputs respond only within a few thousandths of the prior."""
        offsets = np.asarray(theta, float) - [60, 62]
        return rng.normal(4 * np.exp(-(offsets**2) / 4))

    x = resonance(np.full((100, 1), 60.7), rng())
    result = make(resonance, [0], [2000]).fit(x, start={"theta_1": 62}, seed=0, num_simulations=10_000)
    assert float(result.theta) == pytest.approx(60.7, abs=0.2)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"slope": 1}, "Unknown parameter 'slope'.*mean_x"),
        ({"sd": 99}, "start has sd = 99, outside"),
        ({"sd": np.nan}, "start must be finite"),
    ],
)
def test_a_bad_start_is_refused(start, message):
    table = line_table()
    with pytest.raises(ValueError, match=message):
        LINE().fit(table.y, covariates=table, formulas={"mean": "x"}, start=start)


def test_a_narrow_peak_on_a_wide_background():
    def events(theta, rng):
        share, mass, width = np.asarray(theta, float).T
        return np.where(rng.random(len(share)) < share, rng.normal(mass, width), rng.exponential(2.5, len(share)))

    x = events(np.tile([0.1, 3.1, 0.05], (1000, 1)), rng())
    exact, errors = exact_fit(
        lambda b: np.log(
            b[0] / 10 * stats.norm.pdf(x, b[1], b[2] / 100) + (1 - b[0] / 10) * stats.expon.pdf(x, 0, 2.5)
        ),
        [1, 3.1, 5],
    )
    with quietly():
        result = make(events, [0, 2, 0.01], [0.5, 4, 0.5]).fit(x, seed=0, num_simulations=400_000)
    assert_close(result, exact / [10, 1, 100], errors / [10, 1, 100], 0.9, 1.1)


def test_both_axes_of_a_spot_in_an_image():
    rows, columns = np.mgrid[:12, :12]

    def mean(theta):
        row, column = np.asarray(theta, float).T[..., None, None]
        return np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 4.5)

    x = rng().normal(mean(np.tile([4.3, 7.6], (30, 1))), 0.3)
    exact, errors = exact_fit(lambda b: stats.norm.logpdf(x, mean(b), 0.3).ravel(), [4.3, 7.6])
    with quietly():
        result = make(lambda theta, rng: rng.normal(mean(theta), 0.3), [2, 2], [10, 10]).fit(
            x, seed=0, num_simulations=10_000
        )
    assert_close(result, exact, errors, 0.8, 0.4)


def test_a_lag_beyond_the_fixed_features():
    def seasonal(theta, rng):
        shocks = rng.standard_normal((len(theta), 112))
        return shocks[:, 12:] + np.asarray(theta, float) * shocks[:, :-12]

    x = signal.lfilter([1, *[0] * 11, -0.5], 1, rng().standard_normal(112))[12:]
    exact = ARIMA(x, seasonal_order=(0, 0, 1, 12), trend="n", enforce_invertibility=False).fit_constrained(
        {"sigma2": 1}
    )
    with quietly():
        result = make(seasonal, [-0.9], [0.9], structure="series").fit(x, seed=0, num_simulations=10_000)
    assert_close(result, exact.params[:1], [((1 - exact.params[0] ** 2) / 88) ** 0.5], 0.6, 0.4)


def test_each_subject_has_an_edge_of_their_own():
    def delayed(theta, rng):
        level, delay = np.asarray(theta, float).T
        return delay + rng.lognormal(level, 0.5)

    who, truth = np.arange(4).repeat(200), np.array([[-1.2, 0.5], [-0.8, 0.2], [-0.4, 0.35], [-1, 0.3]])
    x = delayed(truth[who], rng())
    fits = [
        exact_fit(
            lambda b, own=own: stats.lognorm.logpdf(own, 0.5, b[1] / 10, np.exp(b[0])).clip(-1e3), start * [1, 10]
        )
        for own, start in zip(x.reshape(4, -1), truth, strict=True)
    ]
    exact, errors = (np.array(fits) / [1, 10]).transpose(1, 2, 0).reshape(2, -1)
    formulas = dict.fromkeys(["theta_1", "theta_2"], "0 + C(who)")
    result = make(delayed, [-3, 0], [1, 0.8]).fit(
        x, covariates={"who": who}, formulas=formulas, seed=0, num_simulations=200_000
    )
    assert np.sqrt(np.mean(((result.theta.numpy() - exact) / errors) ** 2)) < 0.8
    assert 0.8 < np.median(result.standard_errors().numpy() / errors) < 2


def test_plain_rows_and_an_intercept_give_the_same_numbers():
    table, options = line_table(), {"seed": 0, "num_simulations": 40_000}
    plain, formula = (
        LINE().fit(table.y, **options),
        LINE().fit(table.y, covariates=table, formulas={"mean": "1"}, **options),
    )
    assert formula.parameter_names == ["mean_Intercept", "sd"]
    torch.testing.assert_close(formula.confidence_intervals(), plain.confidence_intervals())


def test_an_embedding_serves_a_regression():
    table, spec = line_table(), NetworkConfig(embedding_net=nn.Sequential(nn.Linear(1, 8), nn.Tanh()))
    inference = StructuredScoreInference(
        box([-10, 0.3], [10, 5]), spec, simulator=LINE().simulator, show_progress_bars=False
    )
    with quietly():
        result = inference.fit(table.y, covariates=table, formulas={"theta_1": "x"}, seed=0, num_simulations=30_000)
    exact, errors = exact_fit(lambda b: stats.norm.logpdf(table.y, b[0] + b[1] * table.x, b[2]), [1, 2, 1.5])
    assert_close(result, exact, errors, 0.5, 0.25)
    assert result._origin.solution.equation.network.body.has_embedding
