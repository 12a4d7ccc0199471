"""Columns are matched by name, labels have one coding, and a misread file is told by its cause."""

import collections
import dataclasses
import io

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
import xarray as xr
from exact_fits import assert_exact, bernoulli_density, fit_exactly, normal_density
from models import box, rng

from sbi_scorematch import ScoreMatchWarning, StructuredScoreInference
from sbi_scorematch.answers.to_arviz import draws_to_arviz
from sbi_scorematch.inputs.columns import Columns
from sbi_scorematch.inputs.values import as_observations, as_simulations
from sbi_scorematch.model import Model
from sbi_scorematch.priors.prior import Prior
from sbi_scorematch.simulation.simulator import Simulator

BOX = box([-3, -3], [3, 3])
PRIOR = Prior(BOX, ["a", "b"])
THETA = PRIOR.sample(200, rng())
Pair = collections.namedtuple("Pair", "u v")
NAN = np.nan


def model_of(function=None, **options):
    simulator = function and Simulator(function, PRIOR, **options)
    if simulator:
        simulator.probe(rng(1))
    return Model(PRIOR.names, PRIOR.domain, PRIOR.dtype, PRIOR.device, simulator)


def read(model, data, missing="raise", **options):
    model.observations(data, None, missing)
    return model.observations(data, model.simulator.event_shape, missing, **options)


def named(theta):
    x = np.random.normal(theta, 0.01)
    return {"u": x[..., 0], "v": x[..., 1]}


def one_named(theta):
    a, b = map(float, theta)
    return dict(list(named(np.array([a, b])).items())[:: 1 if a > 0 else -1])


@pytest.mark.parametrize(
    "function",
    [
        named,
        lambda theta: {name: torch.as_tensor(column)[:, None] for name, column in named(theta).items()},
        lambda theta: pd.DataFrame(named(theta)),
        lambda theta: pd.DataFrame(named(theta)).to_records(index=False),
        lambda theta: pd.DataFrame(named(theta)).to_dict("records"),
        lambda theta: Pair(**named(theta)),
        one_named,
        lambda theta: pd.Series(one_named(theta)),
        lambda theta: pd.DataFrame([one_named(theta)]),
    ],
)
def test_any_named_output_meets_any_named_data(function):
    model, frame = model_of(function), pd.DataFrame({"v": THETA[:, 1].numpy(), "u": THETA[:, 0].numpy()})
    x = model.simulator.run(THETA, rng())[1]
    for data in (frame, frame.to_dict("list"), frame.to_records(index=False), frame.to_dict("records")):
        torch.testing.assert_close(read(model, data), x.double(), atol=0.07, rtol=0)
    torch.testing.assert_close(read(model, frame.iloc[0]), x[:1].double(), atol=0.07, rtol=0)


def by_name(theta, rng):
    return dict(zip("ab", rng.normal(theta, 0.01).T, strict=True))


SWAPPED = pd.DataFrame(THETA.flip(1).numpy(), columns=["b", "a"])


@pytest.mark.parametrize(
    ("data", "simulator"),
    [
        (xr.DataArray(SWAPPED), by_name),
        (xr.DataArray(SWAPPED.to_numpy()[:, None], dims=list("nts"), coords={"s": ["b", "a"]}), by_name),
        (SWAPPED.to_xarray(), lambda theta, rng: pl.DataFrame(by_name(theta, rng))),
        (pa.table(SWAPPED), by_name),
        (xr.DataArray(SWAPPED.to_numpy(), dims=["n", "s"], coords={"name": ("s", [b"b", b"a"])}), by_name),
        (
            SWAPPED.set_axis([20, 10], axis=1),
            lambda theta, rng: dict(zip((10, 20), rng.normal(theta, 0.01).T, strict=True)),
        ),
        (pa.RecordBatch.from_pandas(SWAPPED), by_name),
        (pl.from_pandas(SWAPPED), lambda theta, rng: pa.table(by_name(theta, rng))),
        (SWAPPED, lambda theta, rng: xr.DataArray(pd.DataFrame(by_name(theta, rng)))),
    ],
)
def test_labelled_data_and_output_of_other_libraries_are_matched_by_name(data, simulator):
    model = model_of(simulator)
    x = model.simulator.run(THETA, rng())[1]
    torch.testing.assert_close(read(model, data).flatten(1), x.double(), atol=0.07, rtol=0)


def test_without_names_on_one_side_columns_go_by_position():
    assert read(model_of(named), [[1, 2], [3, 4]]).tolist() == [[1, 2], [3, 4]]
    assert read(model_of(named), pd.DataFrame([[1, 2], [3, 4]])).tolist() == [[1, 2], [3, 4]]
    assert read(model_of(np.random.normal), {"v": [1, 3], "u": [2, 4]}).tolist() == [[1, 2], [3, 4]]
    assert read(model_of(lambda theta: {"u": named(theta)["u"]}), {"count": [1, 2]}).tolist() == [[1], [2]]


def test_named_series_and_fields_of_unequal_shapes():
    def paths(theta):
        return {name: np.random.normal(theta[:, j, None], size=(len(theta), 3)) for j, name in enumerate("uv")}

    model, frame = model_of(paths), pd.DataFrame({"v": [4, 5, 6], "u": [1, 2, 3]})
    whole = [[1, 4], [2, 5], [3, 6]]
    assert read(model, frame).tolist() == [whole]
    short = [[1, 4], [2, 5], [NAN, NAN]]
    for data in ([frame, frame[["u", "v"]][:2]], {"v": [[4, 5, 6], [4, 5]], "u": [[1, 2, 3], [1, 2]]}):
        np.testing.assert_array_equal(read(model, data, "ignore"), [whole, short])
    unequal = model_of(lambda theta: {"u": paths(theta)["u"], "v": named(theta)["v"]})
    assert read(unequal, {"v": [4, 8], "u": [[1, 2, 3], [5, 6, 7]]}).tolist() == [[1, 2, 3, 4], [5, 6, 7, 8]]


CALLS = []


@pytest.fixture(autouse=True)
def forget_calls():
    CALLS.clear()


def trial(theta):
    """A few responses are late, but none of the first hundred, so a probe does not see that label."""
    u = np.random.uniform(0.03 if sum(CALLS) < 100 else 0, 1, len(theta))
    CALLS.append(len(theta))
    choice = np.where(u < 0.03, "late", np.where(np.random.normal(theta[:, 1]) > 0, "right", "left"))
    return pd.DataFrame({"time": np.random.normal(theta[:, 0]), "choice": choice, "u": u})


def as_list(theta):
    a, b = map(float, theta)
    return trial(np.array([[a, b]])).iloc[0].tolist()


@pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")
def test_a_fit_and_its_stored_rows_match_names_and_labels(tmp_path):
    def simulator(theta):
        heads = np.random.rand(len(theta)) < 1 / (1 + np.exp(-theta[:, 1]))
        return {"size": np.random.normal(theta[:, 0]), "side": np.where(heads, "heads", "tails")}

    data = pd.DataFrame({"side": pd.Categorical(["tails"] * 60 + ["heads"] * 140), "size": rng().normal(-1, 1, 200)})
    exact = [data["size"].mean(), np.log(140 / 60)], np.array([200, 200 * 0.21]) ** -0.5
    inference = StructuredScoreInference(BOX, simulator=simulator, show_progress_bars=False)

    def density(x, mean, odds):
        return normal_density(x[:, :1], mean) + bernoulli_density(x[:, 1:], (-odds).sigmoid())

    assert_exact(fit_exactly(inference, density, data), *exact, "curvature")
    inference.fit(data, seed=0, num_simulations=3000)
    inference.save(tmp_path / "inference")
    found = StructuredScoreInference.load(tmp_path / "inference").build_estimator().estimate(data)
    assert torch.equal(found.theta, inference.build_estimator().estimate(data[["size", "side"]]).theta)


@pytest.mark.parametrize(
    "function", [trial, lambda t: trial(t).astype({"choice": "category"}), lambda t: trial(t).to_numpy(), as_list]
)
def test_a_rare_label_has_one_code_everywhere(function):
    model, theta = model_of(function), PRIOR.sample(700, rng())
    assert "late" not in model.known_columns.labels[1]
    x = model.simulator.run(theta, rng())[1]
    data = pd.DataFrame({"time": 0.0, "choice": ["late", "left", "right"], "u": 0.0})
    late, left, right = codes = read(model, data)[:, 1]
    assert torch.equal(x[:, 1] == late, x[:, 2] < 0.03) and torch.isin(x[:, 1], codes).all()
    assert theta[x[:, 1] == left, 1].mean() < -1 and theta[x[:, 1] == right, 1].mean() > 1

    for again in (None, function):
        loaded = Model.from_state(model.state(), again)
        assert torch.equal(loaded.observations(data, (3,))[:, 1], codes)
    x = loaded.simulator.run(theta, rng(1))[1]
    assert torch.equal(x[:, 1] == late, x[:, 2] < 0.03)


def test_workers_agree_on_labels_that_each_meets_in_another_order():
    def words(theta, covariates, rng):
        return {"word": [f"w{k}" for k in covariates["k"]], "noise": rng.normal(theta[:, 0])}

    covariates = pd.DataFrame({"k": rng().integers(60, size=200)})
    simulators = [Simulator(words, PRIOR, num_workers=count) for count in (1, 2)]
    with joblib.parallel_config(backend="threading"):
        one, two = (simulator.run(THETA, rng(), covariates=covariates)[1] for simulator in simulators)
    assert torch.equal(one, two)
    assert [simulators[1].columns.labels[0][int(code)] for code in two[:, 0]] == [f"w{k}" for k in covariates["k"]]


def test_a_label_of_the_data_waits_for_the_simulator():
    model = model_of(trial)
    data, slip = (pd.DataFrame({"u": 0.0, "time": 0.0, "choice": ["left", last]}) for last in ("late", "rihgt"))
    code = read(model, data, await_labels=True)[1, 1]
    read(model, slip, await_labels=True)
    x = model.simulator.run(PRIOR.sample(2000, rng()), rng())[1]
    assert torch.equal(x[:, 1] == code, x[:, 2] < 0.03) and read(model, data)[1, 1] == code
    with pytest.raises(
        ValueError, match=r"'choice'.*'rihgt', first in row 1.*('left', 'right'|'right', 'left'), 'late'\."
    ):
        read(model, slip)
    for labels in (["L", "R"], ["left", "right "]):
        with pytest.raises(ValueError, match="no simulation has shown"):
            read(model, data.assign(choice=labels), await_labels=True)
    with pytest.raises(TypeError, match=r"'choice'.*numbers.*'left'"):
        read(model, data.assign(choice=[0, 1]))
    assert read(model, data.assign(choice=["left", None]), "outcome")[:, 1].isnan().tolist() == [False, True]


def test_plain_text_and_too_much_of_it():
    model = model_of(lambda theta: np.where(np.random.normal(theta) > 0, "yes", "no"))
    assert read(model, pd.DataFrame({"p": ["yes", "no"], "q": ["no", "no"]})).tolist() == [[1, 0], [0, 0]]
    with pytest.raises(ValueError, match="an array turns them into text"):
        model_of(lambda theta: np.column_stack([np.random.normal(theta[:, 0]), trial(theta)["choice"].tolist()]))
    with pytest.raises(ValueError, match="over 1,000 labels"):
        model_of().with_simulations([f"id{k}" for k in range(1001)])


def test_appended_simulations_give_their_names_and_labels():
    model, x = model_of().with_simulations(pd.DataFrame({"v": [1.0, 2.0], "u": ["b", "c"]}))
    model, more = model.with_simulations({"u": ["a", "c"], "v": [3, 4]})
    assert model.columns == Columns(("v", "u"), ((), ("b", "c", "a")))
    assert (x.tolist(), more.tolist()) == ([[1, 0], [2, 1]], [[3, 2], [4, 1]])
    assert model.observations({"u": ["a", "b"], "v": [5, 6]}, (2,)).tolist() == [[5, 2], [6, 0]]
    assert model_of().with_simulations(np.ones((2, 2)))[0].state()["columns"] is None

    model = dataclasses.replace(model_of().with_simulations({"v": [1], "u": [2]})[0], simulator=Simulator(named, PRIOR))
    torch.testing.assert_close(model.simulator.run(THETA, rng())[1], THETA.flip(1), atol=0.07, rtol=0)
    assert as_simulations({"b": [1, 2], "a": [0, 0]}, [5, 6], PRIOR)[0].tolist() == [[0, 1], [0, 2]]


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize("function", [named, np.random.normal])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (csv(",u,v\n0,1.5,2\n1,2.5,3\n2,1,1\n"), "'Unnamed: 0'.*index column"),
        (csv(",u\n7,1.5\n3,2.5\n"), "'Unnamed: 0'.*index column"),
        (csv("id,u,v\n1,1.5,2\n2,2.5,3\n3,1,1\n"), "index column"),
        (np.c_[np.arange(5), np.ones((5, 2))], "index column"),
        (csv("u,v,\n1,2,\n3,4,\n"), "ends with a separator"),
        (csv("u,v\n1,2\n3,4\n,\n"), "blank last row"),
        (csv("u,v\n1,2\n3,4\n , \n"), "blank last row"),
        (csv("u;v\n1,5;2,25\n3,0;4,5\n", sep=";"), "decimal commas"),
        (csv("u;v\n1,5;2,25\n3,0;4,5\n"), "separator"),
        (csv("1,5,2,25\n3,0,4,5\n", header=None), "decimal commas"),
        (csv("u,v\n1,2\n3,?\n5,6\n"), r"'\?' in row 1.*na_values"),
        (csv("u,v\n1,2\n3,\n5,6\n"), 'row 1.*can bias.*missing="outcome".*missing="ignore"'),
        ({"u": [1, 2], "v": [1]}, "unequal lengths"),
    ],
)
def test_a_misread_file_is_told_by_its_cause(function, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(model_of(function), data)


@pytest.mark.filterwarnings("error")
def test_decimal_commas_in_a_file_of_one_column():
    model = model_of(lambda theta: np.random.normal(theta[:, 0]))
    data = csv("x\n" + "\n".join(f"{value:.2f}".replace(".", ",") for value in rng().normal(5, 2, 100)))
    with pytest.warns(ScoreMatchWarning, match="decimal commas"):
        read(model, data)
    counts = pd.Series(rng().poisson(5, 100))
    for sound in (counts.sample(100, replace=True, random_state=0), counts.repeat(3), pd.concat([counts[:5]] * 9)):
        assert read(model, sound)[:, 0].tolist() == sound.tolist()


def test_extra_and_missing_columns_are_named():
    with pytest.raises(ValueError, match=r"lacks column 'v' and has the extra columns 'V', 'w'\."):
        read(model_of(named), {"u": [1, 2], "V": [1, 2], "w": [1, 2]})


@pytest.mark.parametrize(
    ("data", "shape", "missing", "expected"),
    [
        ([1, 2, 3], (3,), "raise", [[1, 2, 3]]),
        ([[1], [2], [3]], (3,), "raise", [[1, 2, 3]]),
        ([[1, 2], [3, 4]], (2, 2), "raise", [[[1, 2], [3, 4]]]),
        ([1, NAN], (1,), "outcome", [[1], [NAN]]),
        ([1, 2], (3,), "ignore", [[1, 2, NAN]]),
        ([[1, 2], [3]], None, "ignore", [[1, 2], [3, NAN]]),
        ([[1, 2], [3]], (3,), "ignore", [[1, 2, NAN], [3, NAN, NAN]]),
        ([[1, 2], [3, 4]], (3, 2), "ignore", [[[1, 2], [3, 4], [NAN, NAN]]]),
        ([torch.ones(2, 2), torch.ones(1, 2)], (2, 2), "ignore", [[[1, 1], [1, 1]], [[1, 1], [NAN, NAN]]]),
    ],
)
def test_single_observations_and_gaps(data, shape, missing, expected):
    x = as_observations(data, shape, missing)
    assert x.shape == np.shape(expected)
    np.testing.assert_array_equal(x, expected)


@pytest.mark.parametrize(
    ("data", "missing", "message"),
    [
        ([1, 2, np.inf], "ignore", "inf in row 0"),
        ([1, NAN, np.inf], "outcome", "inf in row 0"),
        ([[1, 2, 3], [1]], "outcome", 'ragged.*missing="ignore"'),
        ([[1, 2, 3, 4], [1]], "ignore", r"shape \(2, 4\)"),
        (np.c_[np.arange(4), np.ones(4)], "ignore", "index column"),
        ([1, 2, 3], "drop", "missing"),
    ],
)
def test_what_no_kind_of_gap_allows(data, missing, message):
    with pytest.raises(ValueError, match=message):
        as_observations(data, (3,), missing)


def test_appended_nan_as_an_outcome():
    theta, x, failed = as_simulations(THETA[:2], [NAN, 1], PRIOR, nan_is_outcome=True)
    assert (len(theta), len(failed), x[:, 0].isnan().tolist()) == (2, 0, [True, False])


@pytest.mark.parametrize(
    "names",
    [
        ["chain", "chain_", "chain__", "draw_", "draw"],
        ["a/b", "a\N{DIVISION SLASH}b"],
        ["w[0]", "w[1]", "w_dim_0"],
        ["chain[0]", "chain[1]", "chain_", "chain___dim_0"],
        ["w[0,0]", "w[0, 0]", "v[0]", "v[00]"],
    ],
)
def test_arviz_keeps_parameters_whose_names_collide(names):
    posterior = draws_to_arviz(np.tile(np.arange(len(names)) + 0.5, (4, 1)), names, {})["posterior"]
    kept = np.concatenate([variable.values[0, 0].ravel() for variable in posterior.data_vars.values()])
    assert kept.tolist() == [index + 0.5 for index in range(len(names))]
    assert "chain_" not in names or posterior["chain_"].values[0, 0] == names.index("chain_") + 0.5
