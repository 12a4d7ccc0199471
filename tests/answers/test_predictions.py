"""Hidden quantities given the data, against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from exact_fits import fit_exactly, normal_density
from exact_results import NORMAL, evenly, exact_result
from models import in_box, rng
from scipy import stats

from sbi_scorematch import Estimate, ScoreMatchWarning, StructuredScoreInference
from sbi_scorematch.answers.hidden.function import Joint, with_sites

STEPS, AHEAD = 12, 3
QUIET = {"num_simulations": 6000, "show_progress_bars": False}


def assert_laws(table, means, deviations):
    """A sound prediction is about a tenth of a deviation off."""
    assert np.sqrt(np.mean(((table["median"] - means) / deviations) ** 2)) < 0.4
    assert np.mean((table["upper"] - table["lower"]) / (3.92 * deviations)) == pytest.approx(1, abs=0.3)


def halves(theta, rng):
    """A normal row is the sum of two halves with equal noise."""
    mean, sd = np.asarray(theta, float).T
    first, second = rng.normal(mean / 2, sd / 2**0.5, (2, len(mean)))
    side = np.where(first > second, "first", "second")
    return first + second, {"half": first, "positive": first > 0, "larger": side, "mean": mean}


@pytest.fixture(scope="module")
def rows():
    x = evenly(stats.norm(0.5, 1), 40)
    return np.asarray(x), exact_result(NORMAL, x)


@pytest.fixture(scope="module")
def of_rows(rows):
    return rows[1].predict(halves, **QUIET)


def test_a_quantity_of_each_row(rows, of_rows):
    x = rows[0]
    assert_laws(of_rows.summary().loc["half"], x / 2, x.std() / 2)


def test_the_mean_of_a_flag_or_a_label_is_its_probability(rows, of_rows):
    x, means = rows[0], of_rows.summary()["mean"]
    assert np.abs(means["positive"] - stats.norm.cdf(x / x.std())).mean() < 0.05
    assert np.abs(means["larger=first"] - 0.5).mean() < 0.08


def test_intervals_include_the_uncertainty_of_the_estimate(rows, of_rows):
    x, result = rows
    assert_laws(of_rows.summary().loc["mean"], x.mean(), result.standard_errors()[0].item())


def test_the_summary_and_its_level(of_rows):
    table = of_rows.summary(level=0.5)
    assert table.columns.tolist() == ["mean", "sd", "lower", "median", "upper"]
    assert table.index.names == ["name", "observation", "position"]
    half = table.loc["half"]
    assert np.mean((half["upper"] - half["lower"]) / half["sd"]) == pytest.approx(1.35, abs=0.2)
    assert of_rows.plot("half").lines[0].get_ydata() == pytest.approx(half["median"].to_numpy())


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda theta, rng: halves(theta * 2, rng), ValueError, "differ from the fitted simulator's"),
        (lambda theta, rng: halves(theta, rng)[0], TypeError, "an observation and a dict"),
        (
            lambda theta, rng: (rng.normal(theta), halves(theta, rng)[1]),
            ValueError,
            "has 2 values, and the fit's have 1",
        ),
        (lambda theta, rng: (halves(theta, rng)[0], {"z": rng.random((len(theta), 20_000))}), ValueError, "predicted"),
        (["z"], TypeError, "Only a model from from_pyro"),
    ],
)
def test_a_wrong_function_is_refused(rows, function, error, message):
    with pytest.raises(error, match=message):
        rows[1].predict(function, **QUIET)


def test_without_a_simulator_the_score_checks_the_function(rows):
    result = exact_result(NORMAL, rows[0], simulator=False)
    with pytest.raises(ValueError, match="differ from the fitted simulator's"):
        result.predict(lambda theta, rng: halves(theta * 2, rng), **QUIET)


def test_data_outside_the_simulations_are_named():
    x = np.asarray(evenly(stats.norm(0.5, 1), 400))
    x[17] = 15
    with pytest.warns(ScoreMatchWarning, match="1 observation lie outside .* number 17"):
        exact_result(NORMAL, x).predict(halves, num_simulations=1000)


def walk(theta, rng):
    """A random walk with a drift, seen through noise."""
    states = rng.normal(theta, 0.5, (len(theta), STEPS + AHEAD)).cumsum(1)
    seen = rng.normal(states)
    return seen[:, :STEPS], {"state": states, "next": seen[:, STEPS:], "complete": seen[:, :STEPS]}


@pytest.fixture(scope="module")
def of_a_walk(tmp_path_factory):
    x = walk(np.array([[0.3]]), rng())[0][0]
    x[4:7] = np.nan
    inference = in_box(lambda theta, rng: walk(theta, rng)[0], [-3], [3], structure="series")
    result = inference.fit(x, missing="ignore", num_simulations=2000, seed=0)
    result.save(path := tmp_path_factory.mktemp("walk") / "fit")
    return x, result, Estimate.load(path).predict(walk, **QUIET | {"num_simulations": 12_000})


def test_states_forecasts_and_gaps_of_a_loaded_series(of_a_walk):
    x, result, prediction = of_a_walk
    time, seen = np.arange(1.0, STEPS + AHEAD + 1), np.flatnonzero(~np.isnan(x))
    walked = 0.25 * np.minimum.outer(time, time)
    gain = walked[:, seen] @ np.linalg.inv(walked[seen][:, seen] + np.eye(len(seen)))
    slopes = time - gain @ time[seen]
    means = gain @ x[seen] + slopes * result.theta.item()
    variances = (walked - gain @ walked[seen]).diagonal() + slopes**2 * result.covariance().item()

    table = prediction.summary()
    assert_laws(table.loc["state"], means, variances**0.5)
    assert_laws(table.loc["next"], means[STEPS:], (variances[STEPS:] + 1) ** 0.5)
    assert_laws(table.loc["complete"][4:7], means[4:7], (variances[4:7] + 1) ** 0.5)
    assert table.loc["complete", "median"].to_numpy()[seen] == pytest.approx(x[seen], abs=0.25)


def test_the_plot_has_the_data_the_median_and_a_band(of_a_walk):
    x, _, prediction = of_a_walk
    ax = prediction.plot("state")
    median, data = (line for axes in ax.figure.axes for line in axes.lines)
    assert median.get_ydata() == pytest.approx(prediction.summary().loc["state", "median"].to_numpy())
    np.testing.assert_array_equal(data.get_ydata(), x)
    assert len(ax.collections) == 1


def test_a_group_is_given_its_own_data():
    def simulator(theta, rng):
        return rng.normal(theta), {"mean": theta}

    groups = np.arange(40).repeat(4)  # So many leave no doubt that they differ.
    y = rng().normal(np.asarray(evenly(stats.norm(0, 2), 40))[groups])
    inference = in_box(lambda theta, rng: simulator(theta, rng)[0], [-20], [20])
    result = inference.fit(y, covariates={"g": groups}, formulas={"theta_1": "(1 | g)"}, num_simulations=20_000, seed=0)
    own = pd.Series(y).groupby(groups).transform("mean").to_numpy()
    mean, spread = result.theta.tolist()
    weight = spread**2 / (spread**2 + 0.25)
    assert_laws(result.predict(simulator, **QUIET).summary(), mean + weight * (own - mean), 0.5 * weight**0.5)


def test_the_sites_of_a_pyro_model():
    def model(error, y):
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        with pyro.plate("schools", len(y)):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            effect = pyro.deterministic("effect", mean + 2 * z)
            pyro.sample("y", dist.Normal(effect, error), obs=y)

    error = torch.tensor([1.0, 3.0]).repeat(4)
    y = torch.normal(3.0, (4 + error**2).sqrt())
    result = fit_exactly(
        StructuredScoreInference.from_pyro(model, (error, y), show_progress_bars=False),
        lambda x, mean, covariates: normal_density(x, mean, (4 + covariates**2).sqrt()),
    )
    weight = (4 / (4 + error**2)).numpy()
    means = result.theta.item() + weight * (y.numpy() - result.theta.item())
    variances = 4 * (1 - weight) + (1 - weight) ** 2 * result.covariance().item()
    prediction = result.predict(**QUIET)
    assert prediction.names == ["z", "effect"]
    assert_laws(prediction.summary().loc["effect"], means, variances**0.5)
    with pytest.raises(ValueError, match=r"no site 'mean' to predict.* are 'z', 'effect'"):
        result.predict("mean")


def test_numbered_sites_are_one_quantity():
    def model(y):
        state = pyro.sample("start", dist.Normal(0.0, 3.0))
        for t in range(len(y)):
            state = pyro.sample(f"h_{t}", dist.Normal(state, 1.0))
            pyro.sample(f"y_{t}", dist.Normal(state, 0.01), obs=y[t])

    simulator = StructuredScoreInference.from_pyro(model, (torch.randn(10),)).simulator
    x, sites = simulator.with_sites(None)(torch.zeros(5, 1))
    assert list(sites) == ["h"]
    torch.testing.assert_close(sites["h"], x, atol=0.1, rtol=0)


def test_a_quantity_may_read_a_column_that_the_fit_did_not():
    def function(theta, covariates, rng):
        return rng.normal(theta), {"price": rng.normal(covariates["price"])}

    table = pd.DataFrame({"g": [0, 1] * 15, "price": np.arange(30.0)})
    inference = in_box(lambda theta, rng: rng.normal(theta), [-5], [5])
    result = fit_exactly(inference, normal_density, rng().normal(size=30), covariates=table, formulas={"theta_1": "g"})
    assert_laws(result.predict(function, **QUIET).summary(), table.price.to_numpy(), 1)


def test_an_infinite_quantity_is_refused(rows):
    def function(theta, rng):
        return halves(theta, rng)[0], {"time": np.where(rng.random(len(theta)) < 0.5, np.inf, 1.0)}

    with pytest.raises(ValueError, match="'time' is infinite at times"):
        rows[1].predict(function, **QUIET)


def test_the_data_count_beside_a_strong_covariate():
    def function(theta, rng):
        own, noise = rng.normal(size=(2, len(theta)))
        return np.asarray(theta)[:, 0] + own + noise, {"own": own}

    x = rng().normal(size=100)
    y = 1000 * x + rng(1).normal(0, 2**0.5, 100)
    inference = in_box(lambda theta, rng: function(theta, rng)[0], [-5000], [5000])
    options = {"covariates": {"x": x}, "formulas": {"theta_1": "x"}}
    result = fit_exactly(inference, lambda x, mean: normal_density(x, mean, 2**0.5), y, **options)
    residuals = y - result.fitted_parameters()["theta_1"].to_numpy()
    assert_laws(result.predict(function, **QUIET).summary(), residuals / 2, 0.5**0.5)


def test_a_quantity_that_is_nan_at_times_has_a_law_in_every_row():
    def function(theta, rng):
        x, quantities = halves(theta, rng)
        return x, {"half": np.where(rng.random(len(x)) < 0.3, quantities["half"], np.nan)}

    result = exact_result(NORMAL, evenly(stats.norm(0.5, 1), 300))
    assert len(result.predict(function, num_simulations=1500).summary()) == 300


def test_the_check_of_a_result_without_a_simulator_is_within_the_budget():
    counts = []

    def counted(theta, rng):
        counts.append(len(theta))
        return halves(theta, rng)

    exact_result(NORMAL, evenly(stats.norm(0.5, 1), 100), simulator=False).predict(counted, num_simulations=1500)
    assert 1000 < sum(counts) <= 1500


@pytest.mark.parametrize(("shape", "widths"), [((6, 6), [36]), ((7, 7, 1), [49]), ((5, 5, 2), [25, 25])])
def test_an_image_is_one_quantity_for_each_channel(rows, shape, widths):
    def function(theta, rng):
        clean = rng.normal(size=(len(theta), *shape))
        return rng.normal(clean), {"clean": clean}

    record = rows[1]._record
    record = record.with_data(replace(record.data, x=torch.zeros(40, *shape)))
    assert list(Joint(record, function, 1000, rng()).widths.values()) == widths


def test_a_column_that_is_rarely_set_is_seen_to_be_read():
    def function(theta, covariates, rng):
        return rng.normal(theta), {"cost": rng.normal(covariates.to_numpy()[:, 1])}

    table = pd.DataFrame({"g": [0.0, 1] * 150, "rare": np.arange(300) == 77}).astype(float)
    inference = in_box(lambda theta, rng: rng.normal(theta), [-5], [5])
    result = fit_exactly(inference, normal_density, rng().normal(size=300), covariates=table, formulas={"theta_1": "g"})
    for seed in range(5):
        assert Joint(result._record, function, 1000, rng(seed)).conditions[:, 0].tolist() == table.rare.tolist()


def offered(model, *arguments):
    """The sites that `predict` would give, as the simulator returns them."""
    inference = StructuredScoreInference.from_pyro(model, arguments)
    function = with_sites(inference._model, None)
    theta = inference.prior.sample((3,))
    return list(
        (function(theta, torch.ones(3, 1)) if inference._model.simulator.takes_covariates else function(theta))[1]
    )


def test_sites_that_one_row_cannot_give_are_not_offered():
    def model(x, price, y):
        mean = pyro.deterministic("mean", pyro.sample("slope", dist.Normal(0.0, 5.0)) * x)
        with pyro.plate("n", len(y)):
            z = pyro.sample("z", dist.Normal(mean, 1.0))
            pyro.deterministic("cost", z + price)
            pyro.deterministic("residual", y - z)
            pyro.deterministic("departure", z - z.mean())
            pyro.sample("y", dist.Normal(z, 1.0), obs=y)
        pyro.deterministic("total", z.sum())

    assert offered(model, *torch.randn(3, 12)) == ["mean", "z"]


def test_sites_that_see_the_stand_in_for_a_spread_are_not_offered():
    def model(group, y):
        spread = pyro.sample("spread", dist.HalfNormal(3.0))
        with pyro.plate("groups", 4):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("n", len(y)):
            pyro.deterministic("standard", z[group])
            pyro.sample("y", dist.Normal(pyro.deterministic("own", spread * z[group]), 1.0), obs=y)

    assert offered(model, torch.arange(4).repeat(3), torch.randn(12)) == ["own"]
