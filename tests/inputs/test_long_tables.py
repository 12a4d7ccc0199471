"""Series in long tables: what is read, what the simulator gets, and two whole fits."""

import numpy as np
import pandas as pd
import polars as pl
import pyro
import pyro.distributions as dist
import pytest
import torch
from exact_fits import assert_exact, fit_exactly, normal_density
from models import in_box, rng

from sbi_scorematch import Estimate, StructuredScoreInference, compare, inference

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")

NAN = np.nan
TRIALS = pd.DataFrame(
    {
        "who": ["b", "a", "b", "a", "b", "c", "c"],
        "group": [1, 0, 1, 0, 1, 2, 2],
        "dose": [1.0, 2, 3, 4, 5, 6, 7],
        "cue": list("xyxxyyx"),
        "y": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7],
    }
)
SERIES = [[0.1, 0.3, 0.5], [0.2, 0.4, NAN], [0.6, 0.7, NAN]]


def dosed(theta, covariates, rng):
    return rng.normal(np.asarray(theta) * np.asarray(covariates["dose"]))


def undosed(theta, rng):
    return rng.normal(theta, size=(len(theta), 5))


class Read(Exception):
    """Ends a fit once its data are read."""


@pytest.fixture
def read(monkeypatch):
    """Gives the data as a fit gets them."""

    def stop(data, *args, **keywords):
        raise Read(data)

    def data_of(simulator, x, structure="series", **options):
        with pytest.raises(Read) as caught:
            in_box(simulator, [-3], [3], structure=structure).fit(x, num_simulations=30_000, **options)
        return caught.value.args[0]

    monkeypatch.setattr(inference, "fit", stop)
    return data_of


@pytest.mark.parametrize("by", ["who", ["group", "who"], TRIALS.who, TRIALS.who.to_numpy()])
@pytest.mark.parametrize("table", [TRIALS, pl.DataFrame(TRIALS.to_dict("list"))])
def test_the_rows_of_a_label_are_one_series(read, table, by):
    data = read(dosed, table["y"], covariates=table, by=by)
    np.testing.assert_array_equal(data.x, SERIES)
    assert data.design.read == ["dose"]
    doses = np.array([[1, 3, 5], [2, 4, NAN], [6, 7, NAN]])
    np.testing.assert_allclose(data.steps[..., 0], np.nan_to_num((doses - 4) / 2), atol=0.02)


def test_the_simulator_gets_each_column_by_step(read):
    seen = {}

    def simulator(theta, covariates, rng):
        for dose, cue in zip(np.asarray(covariates["dose"]), covariates["cue"], strict=True):
            seen[round(dose[0])] = pd.Series(cue).fillna("-").sum(), np.isnan(dose).tolist()
        return dosed(theta, covariates, rng) + (covariates["cue"] == "x")

    assert read(simulator, TRIALS.y, covariates=TRIALS, by="who").design.read == ["dose", "cue"]
    assert seen == {1: ("xxy", [0, 0, 0]), 2: ("yx-", [0, 0, 1]), 6: ("yx-", [0, 0, 1])}


def test_a_simulator_in_torch_or_of_one_series_at_a_time(read):
    def in_torch(theta, covariates):
        return torch.normal(theta * covariates["dose"], 1.0)

    def single(theta, covariates, rng):
        return [rng.normal(float(theta[0]) * float(dose)) for dose in covariates["dose"]]

    for simulator in (in_torch, single):
        np.testing.assert_array_equal(read(simulator, TRIALS.y, covariates=TRIALS, by="who").x, SERIES)


def test_text_outcomes_are_matched_by_name(read):
    def simulator(theta, covariates, rng):
        y = dosed(theta, covariates, rng)
        return {"y": y, "cue": np.where(np.isnan(y), None, np.where(rng.random(y.shape) < 0.5, "x", "y"))}

    data = read(simulator, TRIALS[["cue", "y"]], covariates=TRIALS, by="who")
    np.testing.assert_array_equal(data.x, np.stack([SERIES, [[0, 0, 1], [1, 0, NAN], [1, 0, NAN]]], 2))


def test_a_simulator_without_covariates_may_run_on(read):
    data = read(undosed, TRIALS.y, by=TRIALS.who)
    np.testing.assert_array_equal(data.x, np.pad(SERIES, [(0, 0), (0, 2)], constant_values=NAN))
    assert torch.equal(data.design.gaps[data.design.patterns], data.x.isnan())


def test_formulas_and_weights_take_one_value_a_series(read):
    data = read(dosed, TRIALS.y, covariates=TRIALS, by="who", formulas={"theta_1": "group"}, weights="group")
    np.testing.assert_array_equal(data.x, np.array(SERIES)[[0, 2, 2]])
    assert data.design.rows.designs[0][:, 1].tolist() == [1, 0, 2]
    saved = data.for_saving().design.covariates.long.table
    assert saved.to_dict("list") == TRIALS[TRIALS.who != "a"][["who", "group", "dose"]].to_dict("list")


@pytest.mark.parametrize("x", [TRIALS.y, TRIALS[["y"]], TRIALS.y.to_numpy()[None]])
def test_one_series_takes_a_row_for_each_step(read, x):
    data = read(dosed, x, covariates=TRIALS)
    np.testing.assert_array_equal(data.x, [TRIALS.y])
    assert data.steps.shape == (1, 7, 1)


def test_the_simulator_tells_one_series_of_pairs_from_many_short_ones(read):
    def pairs(theta, covariates, rng):
        return np.stack([dosed(theta, covariates, rng), dosed(theta, covariates, rng)], 2)

    def short(theta, covariates, rng):
        return rng.normal(np.asarray(theta) * covariates[["dose"]].to_numpy(), size=(len(theta), 2))

    x = rng().normal(size=(7, 2))
    assert read(pairs, x, covariates=TRIALS).x.shape == (1, 7, 2)
    assert read(short, x, covariates=TRIALS).x.shape == (7, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formulas": {"theta_1": "dose"}}, "'dose' changes within a series, first in row 2"),
        ({"formulas": {"theta_1": "(1 | dose)"}}, "'dose' changes within a series"),
        ({"clusters": "cue"}, "clusters changes within a series"),
        ({"by": "name"}, "by='name' names no column"),
        ({"by": "dose"}, "Every label of by= has one row"),
        ({"structure": None}, 'structure="series"'),
        ({"x": TRIALS.y.to_numpy()[:6]}, "x_o has 6 rows"),
        ({"x": TRIALS.y.where(TRIALS.dose != 5)}, "NaN in row 4"),
        ({"covariates": TRIALS.replace({"dose": {4.0: NAN}})}, "'dose' has a gap .* in row 3"),
        ({"covariates": TRIALS.replace({"who": {"c": None}})}, "'who' has a gap .* in row 5"),
        ({"covariates": TRIALS[::-1]}, "index of covariates differs"),
        ({"simulator": lambda theta, rng: undosed(theta, rng)[:, :2]}, "returns 2 steps, but the longest series has 3"),
        (
            {
                "simulator": lambda theta, covariates, rng: (
                    dosed(theta, covariates, rng) - covariates["dose"][:, 0].mean()
                )
            },
            "depends on other rows' covariates",
        ),
    ],
)
def test_a_mistake_is_named(read, change, message):
    with pytest.raises(ValueError, match=message):
        read(**{"simulator": dosed, "x": TRIALS.y, "covariates": TRIALS, "by": "who", **change})


def test_a_pyro_series_tells_the_fit_which_arguments_its_steps_read(read):
    def model(dose, unread, y):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        for t in range(len(y)):
            pyro.sample(f"y_{t}", dist.Normal(slope * dose[t], 1.0), obs=y[t])

    dose, y = torch.tensor([1.0, -1.0]).repeat(5), torch.randn(10)
    with pytest.raises(Read) as caught:
        StructuredScoreInference.from_pyro(model, (dose, y + 1, y)).fit(num_simulations=5000)
    torch.testing.assert_close(caught.value.args[0].steps, dose[None, :, None], atol=0.01, rtol=0)


def test_a_fit_of_unequal_series_and_its_file(tmp_path):
    table = pd.DataFrame({"who": np.arange(4).repeat([12, 5, 8, 12]), "dose": rng().normal(size=37)})
    y = rng(1).normal(1.5 * table.dose)
    inference = in_box(dosed, [-3], [3], structure="series")

    def density(x, effect, covariates):
        return normal_density(x, effect * torch.as_tensor(covariates.columns["dose"]).nan_to_num())

    squares = table.dose @ table.dose
    result = fit_exactly(inference, density, y, covariates=table, by="who")
    assert_exact(result, [table.dose @ y / squares], [squares**-0.5], "curvature")

    result = inference.fit(y, covariates=table, by="who", num_simulations=2000, seed=0)
    result.save(tmp_path / "fit")
    loaded = Estimate.load(tmp_path / "fit", simulator=dosed)
    assert loaded.test([1.0]).p_value == result.test([1.0]).p_value
    new = loaded.simulate(pd.DataFrame({"who": [7, 7, 8], "dose": [100.0, -100, 200]}), num_datasets=1)[0]
    np.testing.assert_allclose(new, result.theta.item() * np.array([[100, -100], [200, NAN]]), atol=6)

    def with_doses(theta, covariates, rng):
        doses = np.asarray(covariates["dose"])
        x = np.where(np.isnan(doses), np.inf, dosed(theta, covariates, rng))  # What follows an end is ignored.
        return x, {"dose": doses, "time": rng.normal(np.arange(12), 0.1, doses.shape)}

    medians = loaded.predict(with_doses, num_simulations=1000).summary()["median"]
    assert medians["dose"].to_numpy() == pytest.approx(table.dose, abs=0.3)  # It is NaN after a series' end.
    assert medians["time"].to_numpy() == pytest.approx(np.tile(np.arange(12), 4), abs=0.5)


def test_bic_counts_the_observed_steps_of_unequal_series():
    table = pd.DataFrame({"who": np.arange(4).repeat([12, 3, 3, 4]), "dose": rng().normal(size=22)})
    table["group"] = table.who % 2
    y = rng(1).normal(1.5 * table.dose)
    model = in_box(dosed, [-3], [3], structure="series")
    options = {"covariates": table, "by": "who", "num_simulations": 2000, "seed": 0}
    found = compare({"one": model.fit(y, **options), "two": model.fit(y, formulas={"theta_1": "group"}, **options)})
    penalties = found.bic + 2 * found.log_likelihood
    assert penalties["two"] - penalties["one"] == pytest.approx(np.log(22))


def test_the_default_budget_suffices_for_random_effects_across_long_series(monkeypatch):
    def stop(data, simulate, *args):
        raise Read(simulate.remaining)

    monkeypatch.setattr(inference, "fit_effects", stop)
    table = pd.DataFrame({"who": np.arange(5).repeat(1500), "dose": rng().normal(size=7500)})
    with pytest.raises(Read) as caught:
        in_box(dosed, [-3], [3], structure="series").fit(
            table.dose, covariates=table, by="who", formulas={"theta_1": "(1 | who)"}
        )
    assert 19_000 < caught.value.args[0] <= 20_000
