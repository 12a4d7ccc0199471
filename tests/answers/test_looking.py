"""Plots and ArviZ show the result's own numbers."""

import arviz
import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy import stats


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_interval_plot(normal_result):
    axes = normal_result.plot_intervals(0.9)
    assert [ax.get_xlabel() for ax in axes] == ["mu", "log_sigma"]
    assert axes[1].lines[0].get_xdata() == pytest.approx(normal_result.confidence_intervals(0.9)[1].numpy())


def test_region_plot_draws_the_regions_edge(normal_result):
    edge = torch.tensor(normal_result.plot_regions()[0, 0].patches[0].get_xy()) - normal_result.theta
    region = normal_result.confidence_region()
    assert region.contains(normal_result.theta + 0.99 * edge).all()
    assert not region.contains(normal_result.theta + 1.01 * edge).any()


def test_qq_plot_sets_the_data_against_the_fitted_quantiles(normal_result, normal_data):
    fitted, observed = normal_result.plot_qq().lines[0].get_data()
    assert observed == pytest.approx(np.sort(normal_data[:, 0]))
    expected = stats.norm.ppf((np.arange(400) + 0.5) / 400, normal_result.theta[0], normal_result.theta[1].exp())
    assert np.abs(fitted - expected).mean() < 0.05


def test_training_and_solver_plots(normal_result):
    losses = normal_result.plot_training()[0].lines[0].get_ydata()
    assert losses[-10:].mean() < losses[0]
    trace = normal_result.plot_solver().lines[0].get_ydata()
    assert (len(trace), trace[-1]) == (len(normal_result.iterates), 0)


def test_arviz(normal_result, tmp_path):
    result = normal_result.transform(lambda theta: [*theta, theta.sum()], names=["w[0]", "w[1]", "km/h"])
    data = result.to_arviz()
    assert data["posterior"]["w"].shape == (1, 1000, 2)
    assert "bootstrap" in data["posterior"].attrs["draws"]
    table = arviz.summary(data, kind="stats", round_to="none")
    assert table["sd"].to_numpy(float) == pytest.approx(result.standard_errors("bootstrap").numpy())
    arviz.plot_forest(data)
    data.to_netcdf(str(tmp_path / "draws.nc"))
    assert arviz.from_netcdf(str(tmp_path / "draws.nc"))["posterior"]["w"].equals(data["posterior"]["w"])
