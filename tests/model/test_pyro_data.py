"""Data reach the fit as the Pyro model's own `obs=` values, however the model transforms its arguments."""

import dataclasses

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

from sbi_scorematch._common import ScoreMatchWarning
from sbi_scorematch.pyro.model import PyroModel
from sbi_scorematch.pyro.site_layout import SiteLayout
from sbi_scorematch.storage.archive import read_archives, write_archive

pytestmark = pytest.mark.filterwarnings("error::sbi_scorematch._common.ScoreMatchWarning")

Y, NEW = (torch.from_numpy(np.random.default_rng(n).lognormal(2.0, 0.5, n)).float() for n in (50, 31))


def observing(transform):
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with pyro.plate("n", len(y)):
            pyro.sample("z", dist.Normal(mu, 1.0), obs=transform(y))

    return model


def assert_reads(adapted, data, expected):
    x, covariates = adapted.read(data, None)
    assert covariates is None
    np.testing.assert_allclose(x, expected.reshape(len(expected), -1), rtol=1e-5, atol=1e-6)


@pytest.fixture(scope="module")
def logged():
    return PyroModel(observing(torch.log), (Y,))


@pytest.mark.parametrize(
    "data", [None, Y, Y.numpy(), Y.tolist(), Y.log(), {"z": Y}, {"y": Y}, {"z": Y.log()}, pd.DataFrame({"z": Y})]
)
def test_the_models_own_data_give_its_obs_value(logged, data):
    assert_reads(logged, data, Y.log())


def test_new_data_are_read_on_the_scale_that_they_resemble(logged):
    with pytest.warns(ScoreMatchWarning, match="taken as a raw `y`"):
        assert_reads(logged, NEW, NEW.log())
    with pytest.warns(ScoreMatchWarning, match="taken as already transformed"):
        assert_reads(logged, NEW.log(), NEW.log())
    assert_reads(logged, {"z": NEW.log()}, NEW.log())
    assert_reads(logged, {"y": NEW}, NEW.log())
    with pytest.warns(ScoreMatchWarning, match="resemble the raw data"):
        assert_reads(logged, {"z": NEW}, NEW)


def test_a_saved_layout_knows_the_raw_data(logged, tmp_path):
    write_archive(tmp_path / "file", "layout", dataclasses.asdict(logged.observations))
    layout = SiteLayout(**read_archives(tmp_path / "file", "layout")[0][2])
    for data in (Y, {"z": Y}, Y.log()):
        assert torch.equal(layout(data), Y.log()[:, None])
    assert torch.equal(layout({"z": NEW.log()}), NEW.log()[:, None])
    with pytest.raises(ValueError, match="resemble the model's raw data"):
        layout(NEW)


@pytest.mark.parametrize(
    ("transform", "own"),
    [
        (lambda y: (y - y.mean()) / y.std(), Y),
        (lambda y: torch.from_numpy(np.log(y)) if isinstance(y, np.ndarray) else y.log(), Y.numpy()),
        (lambda y: 2 * y, torch.zeros(50)),
    ],
)
def test_other_transformations(transform, own):
    with pytest.warns(ScoreMatchWarning, match="taken as a raw"):
        assert_reads(PyroModel(observing(transform), (own,)), NEW, transform(NEW))


def test_a_transformation_that_leaves_the_models_own_data_alone():
    adapted = PyroModel(observing(lambda y: y.clamp(min=Y.min())), (Y,))
    with pytest.warns(ScoreMatchWarning, match="taken as a raw"):
        assert_reads(adapted, NEW - 3, (NEW - 3).clamp(min=Y.min()))


def test_raw_data_of_another_shape():
    adapted = PyroModel(observing(lambda y: y[:, 1] - y[:, 0]), (torch.stack([Y, 3 * Y], 1),))
    assert_reads(adapted, torch.stack([NEW, 4 * NEW], 1), 3 * NEW)


def test_one_of_two_sites_is_transformed():
    def model(data):
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with pyro.plate("n", len(data["size"])):
            pyro.sample("log_size", dist.Normal(mu, 1.0), obs=data["size"].log())
            pyro.sample("count", dist.Poisson(mu.exp()), obs=data["count"])

    adapted = PyroModel(model, ({"size": Y, "count": Y.round()},))
    for y in (Y, NEW):
        assert_reads(adapted, {"size": y, "count": y.round()}, torch.stack([y.log(), y.round()], 1))


def test_a_cast_is_no_transformation_and_gaps_pass():
    adapted = PyroModel(observing(lambda y: y.float().squeeze(-1)), (Y.double()[:, None],))
    assert adapted.observations == SiteLayout((("z", (), 0),))
    assert_reads(adapted, [1.0, np.nan], torch.tensor([1.0, np.nan]))
    assert_reads(adapted, [1.0], torch.ones(1))


def test_raw_data_of_a_closure_draw_a_warning():
    adapted = PyroModel(lambda: observing(torch.log)(Y))
    assert_reads(adapted, None, Y.log())
    with pytest.warns(ScoreMatchWarning, match="are a transformation of them"):
        adapted.read(Y, None)


def test_what_cannot_be_read(logged):
    with pytest.raises(ValueError, match="no data for 'z'"):
        PyroModel(observing(lambda y: None), (Y,)).read(None, None)
    with pytest.raises(ValueError, match="Omit `covariates`"):
        logged.read(None, Y)

    def residuals(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with pyro.plate("n", len(y)):
            pyro.sample("z", dist.Normal(0.0, mu.exp()), obs=y - mu)

    with pytest.raises(ValueError, match="'z' depends on another site's draw"):
        PyroModel(residuals, (Y,))


@pytest.mark.parametrize("offset", [torch.tensor([7.0]), torch.linspace(5, 9, 50)])
def test_a_transformation_with_a_second_argument(offset):
    adapted = PyroModel(lambda y, offset: observing(lambda y: y - offset)(y), (Y, offset))
    for data in (Y, {"z": Y}):
        assert_reads(adapted, data, Y - offset)
    assert_reads(adapted, {"y": 2 * Y, "offset": offset}, 2 * Y - offset)


def test_small_integers_do_not_overflow_in_the_transformation_of_other_data():
    adapted = PyroModel(observing(lambda y: y * y), (torch.arange(50, dtype=torch.int8) % 10,))
    assert_reads(adapted, {"y": np.array([3, 100], dtype="int8")}, torch.tensor([9, 10_000]))


def test_sites_with_other_row_labels_are_refused_without_the_model():
    layout, series = SiteLayout((("a", (), 0), ("b", (), 0))), pd.Series(Y)
    with pytest.raises(ValueError, match=r"index of `x_o\['b'\]` differs"):
        layout({"a": series, "b": series[::-1]})
