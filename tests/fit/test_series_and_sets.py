"""What the result of series or sets offers."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from exact_fits import fit_exactly, normal_density
from exact_results import evenly, no_doubts
from models import in_box, rng
from scipy import stats
from series import TRUTH, autoregression, series_model, sets_with_means, trials

from sbi_scorematch import Estimate, ScoreMatchWarning, StructuredScoreInference
from sbi_scorematch.features.series import SeriesFeatures
from sbi_scorematch.fit.attempts import fit_until_precise
from sbi_scorematch.fit.fit import Fit

pytestmark = pytest.mark.filterwarnings("ignore::sbi_scorematch.ScoreMatchWarning")

SERIES, OTHER = autoregression([TRUTH] * 2, rng())


@pytest.fixture(scope="module")
def inference():
    return series_model()


@pytest.fixture(scope="module")
def result(inference):
    return inference.fit(SERIES, seed=0, num_simulations=2000)


def test_the_bootstrap_of_one_series_has_the_models_variance(result):
    ratios = result.bootstrap_draws().quantile(torch.tensor([0.16, 0.84]).double(), 0).diff(dim=0) / 2
    assert (ratios[0] / result.standard_errors("sandwich")).log().abs().max() < np.log(1.5)
    with pytest.warns(ScoreMatchWarning, match="outer_product variance is not valid.*too few"):
        result.standard_errors("outer_product")


def test_a_file_of_stored_series_serves_another_series(inference, result, tmp_path):
    inference.save(tmp_path / "inference")
    loaded = StructuredScoreInference.load(tmp_path / "inference")
    found, expected = (own.build_estimator().estimate(OTHER) for own in (loaded, inference))
    assert found.num_observations == 1
    assert repr(found) == repr(expected)


def test_the_test_of_fit_sees_the_wrong_dependence():
    def white_noise(theta, rng):
        return rng.normal(theta, size=(len(theta), 120))

    values = np.sort(evenly(stats.norm, 120))
    # The same values, in random order, and so that neighbours are unrelated while those two apart are opposite.
    halves = [rng(seed).permutation(values[seed:60:2]) for seed in range(2)]
    lagged = np.column_stack([*halves, *np.negative(halves)]).ravel()
    patterned, *shuffled = (
        fit_exactly(in_box(white_noise, [-3], [3], structure="series"), normal_density, x).goodness_of_fit().p_value
        for x in (lagged, *(rng(seed).permutation(values) for seed in range(3)))
    )
    assert patterned < 0.01 < max(shuffled)  # A right model fails now and then, but not on three series.


def test_the_plot_of_a_series(result):
    trace, values, _ = result.plot_series()
    assert trace.lines[-1].get_ydata() == pytest.approx(SERIES)
    centred = SERIES - SERIES.mean()
    assert values.lines[0].get_ydata()[0] == pytest.approx(centred[1:] @ centred[:-1] / (centred @ centred), abs=0.02)


def test_the_plot_numbers_series_as_the_user_did():
    x = autoregression(np.tile([0, 0.5, 1], (4, 1)), rng(), 8)
    result = series_model(8).fit(x, weights=[3, 0, 1, 1], num_simulations=3000, seed=0)
    assert result.plot_series(index=2)[0].lines[-1].get_ydata() == pytest.approx(x[2])
    with pytest.raises(ValueError, match="no series number 1"):
        result.plot_series(index=1)


def test_files_of_a_series(result, tmp_path):
    result.save(tmp_path / "fit")
    loaded = Estimate.load(tmp_path / "fit")
    assert repr(loaded) == repr(result)
    assert torch.equal(loaded.bootstrap_draws(), result.bootstrap_draws())


def test_a_file_of_unequal_sets(tmp_path):
    x = sets_with_means(np.linspace(-1, 1, 6))
    x[:3, 5:] = np.nan
    result = in_box(trials, [-5], [5], structure="set").fit(x, missing="ignore", seed=0, num_simulations=2000)
    result.save(tmp_path / "fit")
    assert torch.equal(Estimate.load(tmp_path / "fit").bootstrap_draws(), result.bootstrap_draws())


def test_a_default_fit_that_is_imprecise_goes_on_from_its_first_estimate(result):
    budgets = []
    simulate = SimpleNamespace(prior=SimpleNamespace(dim=3), earlier=[], remaining=100_000)
    solution = result._record.solution

    def attempt(start):
        budgets.append((simulate.remaining, start))
        return Fit(solution, None, None, no_doubts(solution, score_doubt=0.2), [])

    fit_until_precise(attempt, solution.data, simulate, {})
    assert budgets == [(20_000, {}), (80_000, dict(enumerate(result.theta.tolist())))]


def test_a_structure_needs_steps():
    with pytest.raises(ValueError, match="needs its steps along the first axis"):
        in_box(torch.poisson, [0.1], [5], structure="series").fit(np.arange(50))
    with pytest.raises(ValueError, match="'series', 'set'"):
        in_box(torch.poisson, [0.1], [5], structure="time")


def test_the_steps_of_a_series_add_up_to_its_features():
    x = torch.from_numpy(autoregression([TRUTH] * 50, rng(), 80))
    x[:10, 20:30] = torch.nan
    features = SeriesFeatures.fit(x, 40)
    weights = torch.from_numpy(rng(1).standard_normal((len(features.products), 3)))
    torch.testing.assert_close(features.steps(x, weights).sum(1), features(x).double() @ weights, atol=1e-2, rtol=1e-4)
