"""Data reach the fit as the Pyro model's own `obs=` values, however the model transforms its arguments."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from models import rng

from sbi_scorematch import ScoreMatchWarning, StructuredScoreInference
from sbi_scorematch.pyro.model import PyroModel
from sbi_scorematch.pyro.site_layout import SiteLayout

pytestmark = pytest.mark.filterwarnings("error::sbi_scorematch._common.ScoreMatchWarning")

Y, NEW = (torch.from_numpy(rng(n).lognormal(2.0, 0.5, n)).float() for n in (50, 31))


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


@pytest.mark.parametrize("data", [NEW, NEW.log(), {"y": NEW}, pd.DataFrame({"y": NEW})])
def test_other_data_are_never_guessed_to_be_raw_or_transformed(logged, data):
    with pytest.raises(ValueError, match=r"a new `from_pyro`, or the sites' values in a dict with the keys 'z'"):
        logged.read(data, None)


def test_other_data_by_site_name_are_taken_as_they_are(logged):
    for values in (NEW.log(), NEW):
        assert_reads(logged, {"z": values}, values)
        assert_reads(logged, pd.DataFrame({"z": values}), values)


def test_an_argument_that_equals_the_number_of_rows_is_left_alone():
    def model(y, trials):
        observing(lambda y: y / trials)(y)

    with pytest.raises(ValueError, match="a new `from_pyro`"):
        PyroModel(model, (Y, len(Y))).read({"y": NEW}, None)
    assert_reads(PyroModel(model, (NEW, len(Y))), None, NEW / len(Y))


def test_a_name_of_both_a_site_and_its_raw_data_draws_a_warning():
    adapted = PyroModel(lambda z: observing(torch.log)(z), (Y,))
    with pytest.warns(ScoreMatchWarning, match="`z` names both a site and an argument"):
        assert_reads(adapted, {"z": NEW}, NEW)


def test_a_loaded_estimator_reads_data_by_the_same_rule():
    path = Path(__file__).parents[1] / "data" / "format_6_pyro_inference.safetensors"
    with pytest.raises(ValueError, match="a dict with the keys 'log_y'"):
        StructuredScoreInference.load(path).build_estimator().estimate(NEW.log())


@pytest.mark.parametrize(
    ("transform", "own"),
    [
        (lambda y: (y - y.mean()) / y.std(), Y),
        (lambda y: torch.from_numpy(np.log(y)), Y.numpy()),
        (lambda y: 2 * y, torch.zeros(50)),
        (lambda y: y.clamp(min=Y.min()), Y),
        (lambda y: y[:, 1] - y[:, 0], torch.stack([Y, 3 * Y], 1)),
    ],
)
def test_other_transformations(transform, own):
    adapted = PyroModel(observing(transform), (own,))
    assert_reads(adapted, own, transform(own))
    with pytest.raises(ValueError, match="may transform its data"):
        adapted.read(NEW, None)


def test_one_of_two_sites_is_transformed():
    def model(data):
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with pyro.plate("n", len(data["size"])):
            pyro.sample("log_size", dist.Normal(mu, 1.0), obs=data["size"].log())
            pyro.sample("count", dist.Poisson(mu.exp()), obs=data["count"])

    adapted = PyroModel(model, ({"size": Y, "count": Y.round()},))
    assert_reads(adapted, {"size": Y, "count": Y.round()}, torch.stack([Y.log(), Y.round()], 1))
    assert_reads(adapted, {"log_size": NEW, "count": NEW.round()}, torch.stack([NEW, NEW.round()], 1))


def test_a_cast_is_no_transformation_and_gaps_pass():
    adapted = PyroModel(observing(lambda y: y.float().squeeze(-1)), (Y.double()[:, None],))
    assert adapted.observations == SiteLayout((("z", (), 0),))
    assert_reads(adapted, [1.0, np.nan], torch.tensor([1.0, np.nan]))
    assert_reads(adapted, [1.0], torch.ones(1))


def test_a_model_that_takes_only_its_own_kind_of_values_is_read_plainly():
    def checked(y):
        assert (y > 0).all()
        return y

    assert_reads(PyroModel(observing(checked), (Y / Y.max(),)), NEW, NEW)


def test_a_closure_may_hide_a_transformation():
    adapted = PyroModel(lambda: observing(torch.log)(Y))
    assert_reads(adapted, None, Y.log())
    assert_reads(adapted, Y.log(), Y.log())
    with pytest.raises(ValueError, match="may transform its data"):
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


def test_sites_with_other_row_labels_are_refused_without_the_model():
    layout, series = SiteLayout((("a", (), 0), ("b", (), 0))), pd.Series(Y)
    with pytest.raises(ValueError, match=r"index of `x_o\['b'\]` differs"):
        layout({"a": series, "b": series[::-1]})
